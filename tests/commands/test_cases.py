"""Small files that each stand for a kind of fault, against Dynare's figures for them."""

import json
import warnings

import numpy as np
import pytest

import qbjax as qb
from tests.problems import DATA

CASES = DATA / "mod" / "cases"
ANSWERS = json.loads((CASES / "answers.json").read_text())["files"]
QUICK = ("base.mod", "after_simul_param.mod", "d_block_comment.mod", "d_extra_mat.mod", "no_bounds.mod")
"""They share one program."""


def cases(command):
    return [
        pytest.param(name, marks=() if name in QUICK or name.startswith("m_") else pytest.mark.slow)
        for name, answers in ANSWERS.items()
        if answers[-1]["command"] == command
    ]


def run(name):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*(qz_criterium|true and false equal no number|empty row)")
        return qb.run_mod(CASES / name, progress=False)


@pytest.mark.parametrize("name", [*cases("estimation"), *cases("stoch_simul")])
def test_each_command_gives_dynares_figures(name):
    commands = run(name).commands
    assert [(one.command, one.status.name) for one in commands] == [(x["command"], "ok") for x in ANSWERS[name]]
    for one, answer in zip(commands, ANSWERS[name], strict=True):
        if one.command == "estimation":
            assert list(one.results["start"].values()) == [answer["x"]]
            digits = 1e-4 if name in ("covariance.mod", "sigma_direct.mod") else 1e-6  # Dynare 5.3 printed four
            assert one.results["initial"] == pytest.approx(answer["initial"], abs=digits)
            continue
        for moment in ("mean", "sd"):
            np.testing.assert_allclose(list(one.results[moment].values()), answer[moment], atol=1e-10)
        if "irfs" in answer:
            np.testing.assert_allclose(one.results["irfs"]["e"]["y"], answer["irfs"]["y_e"], atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("name", [case.values[0] for case in cases("estimation")])
def test_the_model_alone_gives_the_right_number_or_a_warning(name):
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        warnings.filterwarnings("ignore", ".*(loglinear|empty row)")
        model = qb.read_mod(CASES / name)
        start, own = model.file.start, model.file.posterior()
        assert not said
        by_hand = qb.QuasiPosterior(qb.Likelihood(model), model.file.priors)
    expected = pytest.approx(ANSWERS[name][-1]["initial"], abs=1e-4)
    assert own.log_density(start) == expected
    if name in ("after_simul.mod", "after_simul_param.mod", "restrict.mod"):
        assert "model.file.posterior()" in str(said[0].message)
    else:
        assert (by_hand.log_density(start), said) == (expected, [])


@pytest.mark.parametrize("name", ["prior_trunc_out.mod", pytest.param("irf_calibration.mod", marks=pytest.mark.slow)])
def test_a_start_without_prior_mass(name):
    file = qb.read_mod(CASES / name).file
    assert file.posterior().log_prior(file.start) == -np.inf
    assert np.isfinite(file.posterior().log_prior({"rho": 0.4}))


def test_a_normal_prior_is_cut_at_its_third_and_fourth_parameters():
    prior = qb.read_mod(CASES / "p_normal_cut.mod").file.priors["rho"]
    assert np.isfinite(prior.log_prob(np.array([-0.01, 0.01, 0.79, 0.81]))).tolist() == [False, True, True, False]


@pytest.mark.slow
@pytest.mark.parametrize("name", ["mom_file", "mom_relative", "mom_importdata"])
def test_matching_finds_the_root_of_the_responses(name):
    assert list(run(f"{name}.mod")[name].mode.params.values()) == pytest.approx([0.5], abs=1e-6)

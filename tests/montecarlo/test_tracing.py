"""The fronts inside an experiment give what they give when they are called directly."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import qbjax as qb
from benchmarks import selection, small_dsge_selection, static_model, static_selection
from qbjax import montecarlo as mc
from qbjax.montecarlo._outputs import flatten
from tests import problems


def assert_same_as_direct(function, design, replications=3, direct=None, **tolerance):
    values = mc.run(function, design, replications=replications).values()
    for index in range(replications):
        own = direct(index) if direct else design
        for name, (expected, _) in flatten(function(mc.replication_key(0, index), own)).items():
            np.testing.assert_allclose(values[name][index], expected, err_msg=name, **tolerance)
    return values


@pytest.mark.slow
def test_the_static_experiment():
    sample = assert_same_as_direct(static_model.sample_moments, 200, rtol=1e-9)
    design = static_selection._design("five: sigma; kappa=0.5", 200, sample, "optimal", 8000)

    def direct(index):
        return design | {"target": {name: rows[index] for name, rows in sample.items()}, "periods": 200}

    assert_same_as_direct(static_selection.qml, design, direct=direct, atol=1e-5)


@pytest.mark.slow
def test_a_var_whose_lags_are_chosen_in_each_replication():
    def replicate(key, _):
        sample = qb.models.small_new_keynesian().solve().simulate(key, 40)
        var = qb.VAR(sample[:, :2] + jnp.roll(sample[:, :2], 3, 0) / 2, lags="aic", min_lags=2, max_lags=4)
        target = var.target(key, max_horizon=3, replications=300)
        assert len(target) == 15
        return {
            "lags": var.lags,
            "root": var.largest_root,
            "irf": var.irf(1),
            "target": [target.estimate, target.covariance],
        }

    assert len(set(assert_same_as_direct(replicate, None, 8, atol=1e-9)["lags"])) > 1


@pytest.mark.slow
def test_a_var_with_an_instrument():
    def replicate(key, _):
        shocks = jax.random.normal(key, (150, 3))
        scheme = qb.identification.External({"shock": "y1"}, instrument=shocks[:, 0] + shocks[:, 2])
        var = qb.VAR(shocks[:, :2] @ np.array([[1, 0.5], [0.3, 1]]), lags=1, identification=scheme)
        target = var.target(
            key, max_horizon=1, normalisation=[("shock", "y1", 0, 1)], bootstrap="block", replications=50
        )
        return [target.estimate, target.se]

    assert_same_as_direct(replicate, None, atol=1e-9)


@pytest.mark.slow
def test_gmm_with_its_sandwich():
    def replicate(key, _):
        criterion = qb.GMM(lambda p, y: [y - p.m, (y - p.m) ** 3], jax.random.normal(key, (200,)), weighting="identity")
        posterior = qb.QuasiPosterior(criterion, {"m": qb.priors.Flat(-2, 2)})
        mode = qb.find_mode(posterior, key, explore=False)
        first = qb.minimise(posterior, key, mode=mode)
        errors = qb.sandwich(criterion.weighted_at(first.params), first.params)
        return {
            "m": first.params["m"],
            "se": errors.se["m"],
            "statuses": {"value": first.value, "a": first.status, "b": errors.status},
        }

    assert_same_as_direct(replicate, None, atol=1e-7)


@pytest.mark.slow
def test_estimate_chooses_each_replications_route():
    """A smooth posterior, one with two modes, and one whose mode is on an edge, all in one program."""
    cases = [problems.two_modes(), problems.edge(), problems._on_box(np.eye(3, 4), [1, 0, 1], 0.2, [(-3, 3), (-2, 2)])]
    parts = [(c.posterior.criterion.f, c.posterior.criterion.target, c.posterior.priors) for c in cases]
    stacked = jax.tree.map(lambda *x: np.stack(x), *parts)

    def replicate(key, row):
        posterior = qb.QuasiPosterior(qb.MinimumDistance(*row[:2], weighting="optimal"), row[2])
        fit = qb.estimate(posterior, key, evidence=["auto", "quadrature"], draws=400)
        qml, figures = fit.evidence, fit.evidence.estimates
        return {"log_qml": qml.log_qml, "se": qml.se, "grid": figures["quadrature"].log_qml, "status": qml.status} | {
            "mean": fit.draws.params["a"].mean(),
            "has_errors": fit.sandwich.status.ok,
        }

    values = mc.run(replicate, mc.PerReplication(stacked), replications=3).values()
    exact = [case.log_qml for case in cases]
    assert np.all(np.abs(values["log_qml"] - exact) < 4 * values["se"] + 1e-3)
    np.testing.assert_allclose(values["grid"], exact, atol=1e-4)
    np.testing.assert_allclose(values["mean"], [case.mean["a"] for case in cases], atol=0.05)
    assert values["has_errors"].tolist() == [1, 0, 1]


def test_a_front_can_be_mapped_without_jit():
    criterion = problems.skewed().posterior.criterion
    errors = jax.vmap(lambda a: qb.sandwich(criterion, {"a": a, "b": 0.5}))(np.array([0.3, 0.7]))
    assert errors.se["a"][1] == pytest.approx(qb.sandwich(criterion, {"a": 0.7, "b": 0.5}).se["a"])


def test_filling_up_a_target_leaves_the_likelihood_alone():
    generator, labels = np.random.default_rng(0), [x for x in small_dsge_selection.LABELS if x[2] <= 2]
    root = generator.normal(size=(1, 11, 11))
    sample = {"estimate": generator.normal(size=(1, 11)), "covariance": root @ root.mT, "periods": np.array([50])}
    design = small_dsge_selection.design_of("free", "technology", 2, sample, "optimal", 100)
    filled = {name: rows[0] for name, rows in design["target"].rows.items()}
    short = qb.Target(sample["estimate"][0, :6], sample["covariance"][0, :6, :6], nobs=50, labels=labels[:6])
    expected = qb.MinimumDistance(qb.models.small_new_keynesian().responses(short), short, weighting="optimal")
    ours = small_dsge_selection.criterion_of(design | {"target": filled})
    assert ours.log_likelihood({"kappa": 0.1, "inverse_sigma": 2, "rho_r": 0.5}) == pytest.approx(
        expected.log_likelihood({"kappa": 0.1, "sigma": 0.5, "rho_r": 0.5})
    )


def test_a_selection_frequency_counts_what_it_leaves_out():
    def replicate(key, row):
        return {"swz": {"value": row["value"], "status": qb.Status(row["code"])}}

    ok, unreliable = (qb.Status.named(name).code + 0 for name in ("ok", "unreliable"))
    designs = {
        "A": mc.PerReplication({"value": [2.0, 0.0, np.nan, 2.0, 2.0], "code": [ok, ok, ok, unreliable, ok]}),
        "B": mc.PerReplication({"value": np.ones(5), "code": [ok] * 5}),
    }
    with pytest.warns(qb.QbjaxWarning):
        experiment = mc.sweep(replicate, designs, replications=5)
    cell = selection.frequency("2", "T=50", 0.9, experiment, ["A", "B"], "swz")
    assert cell == pytest.approx(("2", "T=50, swz", 0.9, 0.75, np.sqrt(0.75 * 0.25 / 4), 1, 1))

"""`se=` sets the effort: little for an easy posterior, and as much as a hard one or a small error needs."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, stats

import qbjax as qb
from qbjax.posterior import evaluation
from qbjax.posterior.optimize import exploration
from qbjax.runtime import progress
from qbjax.selection import precision
from tests import problems


@pytest.fixture
def evaluations(monkeypatch):
    counts, run = [], evaluation._run

    def counted(*arguments, **options):
        counts.append(arguments[-1].uniform.size)
        return run(*arguments, **options)

    monkeypatch.setattr(evaluation, "_run", counted)
    return counts


@pytest.fixture
def explorations(monkeypatch):
    lengths, explore = [], exploration.explore_from
    monkeypatch.setattr(exploration, "explore_from", lambda *x: lengths.append(x[-1].length) or explore(*x))
    return lengths


def assert_right(result, problem, se):
    assert result.status.ok
    assert result.se <= se
    assert result.log_qml == pytest.approx(problem.log_qml, abs=4 * result.se)


def test_a_loose_error_on_an_easy_posterior_takes_a_fraction_of_the_work(evaluations, explorations):
    problem = problems.gaussian()
    assert_right(qb.evidence(problem.posterior, 0, se=0.05), problem, 0.05)
    brief = sum(evaluations)
    assert explorations == [exploration.GLANCE.length]
    qb.evidence(problem.posterior, 0)
    assert brief < (sum(evaluations) - brief) / 2.5


def test_a_tight_error_lengthens_the_chains():
    problem = problems.skewed()
    fit = qb.estimate(problem.posterior, 0, se=0.0008, modified=False)
    assert_right(fit.evidence, problem, 0.0008)
    assert fit.draws.log_density.shape[1] > 1000


@pytest.mark.parametrize(("method", "se"), [("geweke", 0.003), ("smc", 0.012), (["bridge", "geweke"], 0.002)], ids=str)
def test_the_method_that_gives_the_result_is_held_to_it(method, se):
    problem = problems.gaussian()
    assert_right(qb.evidence(problem.posterior, 0, method=method, se=se), problem, se)


def test_given_draws_serve_if_they_are_enough(evaluations):
    problem = problems.gaussian()
    draws = qb.sample(problem.posterior, 0, draws=200)
    evaluations.clear()
    loose = qb.evidence(problem.posterior, 1, method="bridge", draws=draws, se=0.05)
    assert sum(evaluations) < draws.log_density.size
    assert_right(
        qb.evidence(problem.posterior, 1, method="bridge", draws=draws, se=loose.se / 2), problem, loose.se / 2
    )


def test_two_modes_get_the_full_exploration(explorations):
    problem = problems.two_modes()
    result = qb.evidence(problem.posterior, 0, se=0.02)
    assert_right(result, problem, 0.02)
    assert (explorations, result.method) == ([exploration.GLANCE.length, exploration.EXPLORE.length], "smc+bridge")


def test_smc_grows_if_its_figure_is_the_one_that_stands(monkeypatch):
    """Chains that are taken not to have mixed leave no bridge to sharpen it."""
    monkeypatch.setattr("qbjax.posterior.draws._HIGHEST_RHAT", 0.0)
    problem = problems.two_modes()
    result = qb.evidence(problem.posterior, 0, se=0.025)
    assert result.method == "smc"
    assert_right(result, problem, 0.025)


def test_the_error_of_renormalising_counts_towards_it():
    problem = problems.skewed(wall=1.3)
    result = qb.evidence(problem.posterior, 0, se=0.005, renormalise=True)
    kept = integrate.quad(lambda a: stats.beta(6, 2).pdf(a) * stats.gamma(2, scale=0.25).cdf(1.3 - a), 0, 1)[0]
    assert_right(result, dataclasses.replace(problem, log_qml=problem.log_qml - np.log(kept)), 0.005)


def test_an_error_that_is_out_of_reach_is_a_status(monkeypatch):
    monkeypatch.setattr(precision, "MOST_DRAWS", 32_000)
    with pytest.warns(qb.QbjaxWarning, match="and 1e-200 was wanted"):
        result = qb.evidence(problems.gaussian().posterior, 0, se=1e-200)
    assert result.status == "unreliable"
    assert result.log_qml == pytest.approx(problems.gaussian().log_qml, abs=4 * result.se)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"se": 0}, "se must be"),
        ({"se": "small"}, "se must be"),
        ({"se": 0.1, "method": "laplace"}, "no Monte Carlo error"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(qb.InputError, match=message):
        qb.evidence(problems.gaussian().posterior, 0, **options)


def test_the_mode_is_shown_before_the_chains_run(monkeypatch, evaluations):
    shown = []
    monkeypatch.setattr(progress, "log", lambda line: shown.append((line, sum(evaluations))))
    with progress.announcing(True):
        fit = qb.estimate(problems.gaussian().posterior, 0, se=0.05, modified=False)
    ((line, so_far),) = shown
    assert f"a={fit.mode.params['a']:.4g}" in line
    assert so_far < sum(evaluations) - fit.draws.log_density.size


@pytest.mark.slow
def test_a_traced_estimate_takes_the_same_path():
    def run(key):
        result = qb.evidence(problems.gaussian().posterior, key, method=["bridge", "laplace"], se=0.05)
        return jnp.array([result.log_qml, result.se, result.estimates["laplace"].log_qml])

    np.testing.assert_allclose(eqx.filter_jit(run)(jax.random.key(3)), run(jax.random.key(3)), rtol=1e-6)

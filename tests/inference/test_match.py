import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.optimize

import qbjax as qb
from qbjax.studies.catalogue import find_study
from qbjax.studies.study import read_study
from tests.problems import COVARIANCE, DATA, LINEAR, Polynomial, gaussian, posterior_of, ridge, two_modes

KEY = jax.random.key(0)
OPEN = {"a": (-np.inf, np.inf), "b": (None, None)}
TIMES = np.arange(12.0)


def decay(p):
    return p["level"] + p["size"] * p["rho"] ** np.arange(12) * jnp.cos(p["angle"] * TIMES)


def test_linear_moments_give_generalised_least_squares():
    criterion = gaussian().posterior.criterion
    weights, estimate = np.linalg.inv(criterion.target.covariance), criterion.target.estimate
    covariance = np.linalg.inv(LINEAR.T @ weights @ LINEAR)
    expected = covariance @ LINEAR.T @ weights @ estimate
    result, gap = qb.match(criterion, OPEN, KEY), estimate - LINEAR @ expected
    assert result.status.ok
    np.testing.assert_allclose(list(result.params.values()), expected, atol=1e-8)
    np.testing.assert_allclose(result.sandwich.covariance, covariance)
    assert result.value == pytest.approx(gap @ weights @ gap / 2)
    assert "32 of 32" in repr(result)


@pytest.mark.parametrize("weighting", ["diagonal", "optimal"])
def test_many_bounded_estimates_in_one_call_agree_with_scipy(weighting):
    """The residuals are large, and most estimates have some parameter on a bound."""
    bounds = {"level": (0, np.inf), "size": (0, 1.05), "rho": (0, 0.85), "angle": (0.1, 1.5)}
    truth = {"level": 0.0, "size": 1.0, "rho": 0.8, "angle": 0.6}
    covariance = 0.02 * 0.6 ** np.abs(TIMES - TIMES[:, None])
    estimates = np.random.default_rng(0).multivariate_normal(np.asarray(decay(truth)), covariance, 100)

    def one(estimate):
        criterion = qb.MinimumDistance(decay, qb.Target(estimate, covariance, nobs=100), weighting=weighting)
        result = qb.match(criterion, bounds, KEY, start=truth, starts=1)
        return jnp.stack(list(result.params.values())), result.status

    found, status = jax.jit(jax.vmap(one))(estimates)
    root = np.linalg.inv(np.linalg.cholesky(covariance if weighting == "optimal" else 0.02 * np.eye(12)))
    for estimate, ours, name in zip(estimates, found, status.name, strict=True):
        theirs = scipy.optimize.least_squares(
            lambda x, y=estimate: root @ (x[0] + x[1] * x[2] ** TIMES * np.cos(x[3] * TIMES) - y),
            [0.01, 1, 0.8, 0.6],
            bounds=np.transpose(list(bounds.values())),
            **dict.fromkeys(("ftol", "xtol", "gtol"), 1e-14),
        )
        np.testing.assert_allclose(ours, theirs.x, atol=1e-4)
        assert name == ("at edge" if theirs.active_mask.any() else "ok")
    assert 30 < np.sum(status == "at edge") < 100


def test_the_lower_of_two_minima_is_found_from_the_other():
    result = qb.match(two_modes().posterior.criterion, OPEN, KEY, start={"a": -1.0})
    assert result.params["a"] == pytest.approx(1, abs=0.02)


def test_an_estimate_on_a_bound_says_so_and_keeps_its_errors():
    result = qb.match(gaussian().posterior.criterion, OPEN | {"a": (2, 3)}, KEY)
    assert (result.params["a"], result.status, result.sandwich.status) == (2, "at edge", "unreliable")
    assert "a=2" in result.status.message
    assert np.isfinite(result.to_frame()["se"]).all()


def test_a_ridge_and_a_wall_are_named():
    assert (
        "a combination of" in qb.match(ridge().posterior.criterion, {"a": (0.2, 3), "b": (0.2, 3)}, KEY).status.message
    )
    walled = posterior_of([[1, 0, 0, 0], [0, 1, 0, 0], [1, 1, 0, 0]], [1, 1, 2], 0.2, gaussian().posterior.priors, 1.0)
    stalled = qb.match(walled.criterion, OPEN, KEY)
    assert stalled.status == "not converged"
    assert "unique stable solution" in stalled.status.message
    with pytest.raises(qb.InputError, match="undefined at all 32 starts"):
        qb.match(walled.criterion, {"a": (2, 3), "b": (2, 3)}, KEY)


def test_a_parameter_that_runs_off_is_named():
    target = qb.Target([-0.1, 1.0], np.eye(2), nobs=50)
    criterion = qb.MinimumDistance(lambda p: jnp.stack([1 / p["a"], p["b"]]), target)
    result = qb.match(criterion, {"a": (0, np.inf), "b": (0, 2)}, KEY)
    assert result.status == "not identified"
    assert "keeps falling" in result.status.message
    assert result.params["b"] == pytest.approx(1)


@pytest.mark.parametrize(
    ("bounds", "start", "message"),
    [
        ({}, None, "bounds must give"),
        (OPEN | {"a": (1, 0)}, None, "Put the lower first"),
        (OPEN | {"a": 1.0}, None, "two numbers"),
        (OPEN | {"a": (0, np.nan)}, None, "Put the lower first"),
        ({"a": (0, 1)}, None, "reads the parameter 'b'"),
        (OPEN | {"a": (0, 1)}, {"a": 2}, "outside its bounds"),
        (OPEN, {"c": 2}, "Unknown free parameter 'c'"),
    ],
)
def test_bad_input(bounds, start, message):
    with pytest.raises(qb.InputError, match=message):
        qb.match(gaussian().posterior.criterion, bounds, KEY, start=start)


@pytest.mark.parametrize(("weighting", "holds"), [("diagonal", True), ("optimal", False)])
def test_results_say_what_holds_when_responses_outnumber_the_var(weighting, holds):
    f = Polynomial(np.pad(LINEAR, ((0, 0), (0, 2))), np.array(np.inf))
    target = qb.Target([1.2, -0.4, 1.9], 0.04 * COVARIANCE, nobs=100, var_parameters=2)
    criterion = qb.MinimumDistance(f, target, weighting=weighting)
    result, fit = (
        qb.match(criterion, OPEN, KEY),
        qb.estimate(qb.QuasiPosterior(criterion, gaussian().posterior.priors), KEY),
    )
    assert result.sandwich.status.ok == holds
    assert list(fit.sandwiches) == ["mode", "median", "mean"] * holds
    for remarks in (result._remarks(), fit.notes):
        assert sum("3 responses outnumber the 2 parameters" in remark for remark in remarks) == 1
    for point, summary in [("median", np.median), ("mean", np.mean)] * holds:
        assert fit.sandwiches[point].params == {name: summary(x) for name, x in fit.draws.params.items()}


def test_the_us_estimates_agree_with_the_published_table():
    study = read_study(find_study("us-inference"))
    variant, target = study.variants["15 horizons"], study.matchings["15 horizons"].make_target(KEY)
    bounds = {
        name: tuple(map(float, prior._bounds())) for name, prior in variant.priors.items()
    } | study.inference.bounds
    result = qb.match(qb.MinimumDistance(variant.model.responses(target), target), bounds, KEY)
    table = pd.read_csv(DATA.parents[1] / "benchmarks/published/us_inference.csv").query("max_horizon == 14")
    table, ours = table.set_index("parameter"), result.to_frame()
    assert (target.var_parameters, len(target), len(table)) == (497, 397, 13)
    assert ((ours["estimate"] - table["estimate"]).abs() <= 0.25 * table["se"]).all()
    assert ((ours["se"] / table["se"] - 1).abs() <= 0.25).all()

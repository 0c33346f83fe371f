import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.optimize

import qbjax as qb
from qbjax.priors.base import bounds_of
from qbjax.studies.catalogue import find_study
from qbjax.studies.study import read_study
from qbjax.target import largest_rank_of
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
@pytest.mark.slow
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


@pytest.mark.slow
def test_the_search_slides_along_the_edge_of_determinacy():
    """The Taylor principle gives that edge in closed form, so SciPy can minimise along it."""
    model = qb.models.small_new_keynesian()
    labels = [("technology", name, horizon) for name in ("pi", "R", "x") for horizon in range(4)]
    f = model.responses(qb.Target(np.zeros(12), np.eye(12), nobs=100, labels=labels))
    near, far = (f({"phi_pi": value, "phi_x": 0.5}) for value in (0.81, 1.0))
    criterion = qb.MinimumDistance(f, qb.Target(near + (near - far) * np.arange(12) / 6, 1e-3 * np.eye(12), nobs=100))
    result = qb.match(criterion, {"phi_pi": (0, 3), "phi_x": (0, 2), "kappa": (0.001, 1)}, KEY, starts=1)
    distance = jax.jit(criterion.distance)
    along = scipy.optimize.minimize(
        lambda x: distance({"phi_pi": 1 + 1e-4 - 0.01 * x[0] / x[1], "phi_x": x[0], "kappa": x[1]}),
        [0.5, 0.025],
        method="Nelder-Mead",
        options={"xatol": 1e-7, "fatol": 1e-7},
    )
    phi_pi, phi_x, kappa = result.params.values()
    assert (result.status, phi_pi + 0.01 * phi_x / kappa) == ("at edge", pytest.approx(1, abs=1e-3))
    assert "unique stable solution" in result.status.message
    assert result.value == pytest.approx(along.fun, rel=1e-3)
    assert [phi_x, kappa] == pytest.approx(along.x, rel=1e-2)


def test_the_size_of_a_weighting_matrix_does_not_matter():
    estimate = np.asarray(decay({"level": 0.1, "size": 1.0, "rho": 0.8, "angle": 0.6})) + 0.1 * np.sin(TIMES**2)
    target, bounds = (
        qb.Target(estimate, 0.01 * np.eye(12), nobs=100),
        dict.fromkeys(("level", "size", "rho", "angle"), (0, 2)),
    )
    usual, tiny = (
        qb.match(qb.MinimumDistance(decay, target, weighting=k * np.eye(12)), bounds, KEY) for k in (1, 1e-12)
    )
    assert tiny.params == pytest.approx(usual.params, abs=1e-6)
    assert tiny.value == pytest.approx(1e-12 * usual.value, rel=1e-6, abs=0)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("lags", "shocks", "responses"),
    [
        (1, ["c"], None),
        (2, ["a"], {"b": "b"}),
        (3, ["a", "b"], {"c": "c"}),
        (2, ["a", "b"], {"b": "b", "c": "c"}),
        (1, list("abc"), None),
    ],
)
def test_the_count_behind_chi_squared_is_the_jacobians_rank(lags, shocks, responses):
    rng = np.random.default_rng(0)
    data = dict(zip("abc", rng.normal(size=(3, 100)), strict=True))
    scheme = qb.identification.Recursive(dict(zip(shocks, shocks, strict=True)))
    target = qb.VAR(data, lags=lags, identification=scheme).target(
        KEY, max_horizon=23, responses=responses, replications=16
    )

    def of_parameters(x):
        transition = np.vstack([x[6:].reshape(3, -1), np.eye(3 * lags - 3, 3 * lags)])
        impact = np.zeros((3 * lags, 3), x.dtype)
        impact[np.tril_indices(3)] = x[:6]
        paths = [np.linalg.matrix_power(transition, h) @ impact for h in range(24)]
        return np.array([paths[h]["abc".index(name), "abc".index(shock)] for shock, name, h in target.labels])

    point = np.r_[
        1 + rng.uniform(size=6), (np.linalg.qr(rng.normal(size=(3, 3)))[0] @ np.eye(3, 3 * lags, 3 * lags - 3)).ravel()
    ]
    point += 0.1 * rng.normal(size=len(point))
    jacobian = np.array([of_parameters(point + 1e-30j * way).imag * 1e30 for way in np.eye(len(point))])
    assert (target.var_parameters, largest_rank_of(target)) == (len(point), np.linalg.matrix_rank(jacobian))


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


@pytest.mark.slow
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
    for remarks in (result.notes, fit.notes):
        assert sum("3 responses outnumber the 2 parameters" in remark for remark in remarks) == 1
    for point, summary in [("median", np.median), ("mean", np.mean)] * holds:
        assert fit.sandwiches[point].params == {name: summary(x) for name, x in fit.draws.params.items()}


@pytest.mark.slow
def test_the_us_estimates_agree_with_the_published_table():
    study = read_study(find_study("us-inference"))
    variant, target = study.variants["15 horizons"], study.matchings["15 horizons"].make_target(KEY)
    bounds = {
        name: tuple(map(float, bounds_of(prior))) for name, prior in variant.priors.items()
    } | study.inference.bounds
    result = qb.match(qb.MinimumDistance(variant.model.responses(target), target), bounds, KEY)
    table = pd.read_csv(DATA.parents[1] / "benchmarks/published/us_inference.csv").query("max_horizon == 14")
    table, ours = table.set_index("parameter"), result.to_frame()
    assert (target.var_parameters, len(target), len(table)) == (497, 397, 13)
    assert ((ours["estimate"] - table["estimate"]).abs() <= 0.25 * table["se"]).all()
    assert ((ours["se"] / table["se"] - 1).abs() <= 0.25).all()

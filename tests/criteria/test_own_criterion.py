"""A user's subclass of `qb.Criterion` gets every method. The model is a regression with a known variance, so the
posterior and its integral have closed forms."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats

import qbjax as qb
from tests.composites import assert_mean

KEY = jax.random.key(0)
RNG = np.random.default_rng(0)
X = RNG.normal(size=100)
Y = 0.5 + 0.8 * X + RNG.normal(size=100) * (0.5 + 0.6 * abs(X))
DESIGN = sm.add_constant(X)
PRIORS = {"a": qb.priors.Normal(0.0, 1.0), "b": qb.priors.Normal(0.0, 1.0)}
COVARIANCE = np.linalg.inv(DESIGN.T @ DESIGN + np.eye(2))
MEAN = COVARIANCE @ DESIGN.T @ Y
LOG_QML = stats.multivariate_normal(np.zeros(100), np.eye(100) + DESIGN @ DESIGN.T).logpdf(Y)


def terms(criterion, params):
    return jax.scipy.stats.norm.logpdf(criterion.y, params["a"] + params["b"] * criterion.x)


class ValueOnly(qb.Criterion):
    y: jax.Array
    x: jax.Array

    def evaluate(self, params):
        return terms(self, params).sum()


class Regression(ValueOnly):
    def contributions(self, params):
        return terms(self, params)


POSTERIOR = qb.QuasiPosterior(Regression(Y, X), PRIORS)


@functools.cache
def fit():
    return qb.estimate(POSTERIOR, KEY)


def least_squares(**options):
    """Its sandwich, with statsmodels' HAC or White errors."""
    result = sm.OLS(Y, DESIGN).fit(**options)
    return dict(zip("ab", result.params, strict=True)), result.cov_params()


def test_estimate_gives_the_conjugate_posterior():
    assert fit().status.ok
    assert list(fit().mode.params.values()) == pytest.approx(MEAN, abs=1e-8)
    assert fit().evidence.log_qml == pytest.approx(LOG_QML, abs=4 * fit().evidence.se)
    assert fit().identifiability.rank == 2
    assert fit().sandwich.status.ok
    assert qb.minimise(POSTERIOR, KEY, mode=fit().mode).params == pytest.approx(least_squares()[0], abs=1e-8)


@pytest.mark.parametrize(
    "method",
    [
        "mixture",
        "rwmh",
        pytest.param("hmc", marks=pytest.mark.slow),
        pytest.param("nuts", marks=pytest.mark.slow),
        pytest.param(qb.RandomWalk(), id="from the mode", marks=pytest.mark.slow),
    ],
)
def test_every_sampler(method):
    draws = qb.sample(POSTERIOR, KEY, method=method, mode=fit().mode)
    for name, mean, variance in zip("ab", MEAN, COVARIANCE.diagonal(), strict=True):
        assert_mean(draws.params[name], mean)
        assert_mean((draws.params[name] - mean) ** 2, variance)


@pytest.mark.slow
def test_every_estimator_of_the_qml():
    simulated = ["bridge", "geweke", "swz", "chib-jeliazkov", "chib-jeliazkov-estimated", "smc"]
    methods = [*simulated, "laplace", "laplace-criterion", "quadrature"]
    found = qb.evidence(POSTERIOR, KEY, method=methods, mode=fit().mode, draws=fit().draws).estimates
    assert all(figure.status.ok for figure in found.values())
    for name in simulated:
        assert found[name].log_qml == pytest.approx(LOG_QML, abs=4 * found[name].se), name
    assert [found[name].log_qml for name in ("laplace", "quadrature")] == pytest.approx([LOG_QML] * 2, abs=1e-4)
    without_prior = np.linalg.slogdet(COVARIANCE @ DESIGN.T @ DESIGN)[1] / 2
    assert found["laplace-criterion"].log_qml == pytest.approx(LOG_QML - without_prior, abs=1e-8)


def test_contributions_give_the_sandwich_of_newey_and_west():
    params, expected = least_squares(cov_type="HAC", cov_kwds={"maxlags": 4})
    np.testing.assert_allclose(qb.sandwich(Regression(Y, X), params).covariance, expected, rtol=1e-9)


def test_a_composite_of_one_sets_the_lags():
    params, expected = least_squares(cov_type="HC0")
    composite = qb.Composite({"mine": Regression(Y, X)}, shared="all", hac_lags=0)
    np.testing.assert_allclose(qb.sandwich(composite, params).covariance, expected, rtol=1e-9)


def test_a_composite_lines_up_the_periods_of_two():
    """Two copies of one data set hold no more information than one."""
    params, expected = least_squares(cov_type="HC0")
    composite = qb.Composite({"one": Regression(Y, X), "two": Regression(Y, X)}, shared="all", hac_lags=0)
    errors = qb.sandwich(composite, params)
    assert errors.status.ok
    np.testing.assert_allclose(errors.covariance, expected, rtol=1e-9)


def test_a_fixed_parameter_reaches_both_methods():
    fixed = Regression(Y, X).fix(a=0.0)
    theirs = sm.OLS(Y, X).fit(cov_type="HAC", cov_kwds={"maxlags": 4})
    assert fixed.log_likelihood({"b": 1.0}) == pytest.approx(stats.norm.logpdf(Y - X).sum())
    assert qb.sandwich(fixed, {"b": theirs.params[0]}).se["b"] == pytest.approx(theirs.bse[0])


def test_without_contributions_the_remedy_is_named():
    with pytest.raises(qb.InputError, match=r"ValueOnly has no scores.*contributions\(params\)"):
        qb.sandwich(ValueOnly(Y, X), {"a": 0.5, "b": 0.8})


def test_contributions_on_another_scale_are_flagged():
    class Averaged(Regression):
        def evaluate(self, params):
            return self.contributions(params).mean()

    status = qb.sandwich(Averaged(Y, X), least_squares()[0]).status
    assert (status.name, "do not add up" in status.message) == ("unreliable", True)


def test_it_is_compared_saved_and_reported(tmp_path):
    """The rival has another regressor. Its data have the same shapes, so it compiles nothing."""
    rival = qb.estimate(qb.QuasiPosterior(Regression(Y, X**2), PRIORS), KEY)
    qb.save({"square": rival, "linear": fit()}, tmp_path)
    run = qb.load(tmp_path)
    assert (run.comparison.best, run.status.name) == ("linear", "ok")
    pd.testing.assert_frame_equal(run["linear"].to_frame(), fit().to_frame())
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert ("linear ranks first" in page, "modified qml" in page.lower().replace(" log ", " ")) == (True, False)
    other = qb.evidence(qb.QuasiPosterior(Regression(2 * Y, 2 * X), PRIORS), KEY, method="laplace")
    with pytest.warns(qb.QbjaxWarning, match="different targets"):
        qb.compare({"linear": fit(), "other data": other})


@pytest.mark.slow
def test_an_experiment_maps_it():
    def replication(key, _):
        y = 0.5 + 0.8 * X + jax.random.normal(key, (100,))
        posterior = qb.QuasiPosterior(Regression(y, X), PRIORS)
        mode = qb.find_mode(posterior, key, starts=2, explore=False)
        se = qb.sandwich(posterior.criterion, mode.params).se["b"]
        return {"y": y, "b": mode.params["b"], "se": se, "status": mode.status}

    found = qb.montecarlo.run(replication, replications=64).values()
    np.testing.assert_allclose(found["b"], (found["y"] @ DESIGN @ COVARIANCE)[:, 1], atol=1e-8)
    assert found["se"].mean() == pytest.approx(np.linalg.inv(DESIGN.T @ DESIGN)[1, 1] ** 0.5, rel=0.15)


@pytest.mark.parametrize("value", [np.nan, np.inf, -np.inf])
def test_a_value_that_is_not_finite_is_a_likelihood_of_zero(value):
    class Broken(qb.Criterion):
        def evaluate(self, params):
            return jnp.where(params["a"] > 0, value, params["a"])

    assert [Broken().log_likelihood({"a": a}) for a in (-1.0, 1.0)] == [-1.0, -np.inf]
    assert [Broken().status({"a": a}).name for a in (-1.0, 1.0)] == ["ok", "undefined"]


def test_a_subclass_may_have_its_own_constructor():
    class Demeaned(ValueOnly):
        def __init__(self, frame):
            self.y, self.x = (frame - frame.mean()).to_numpy().T

    criterion = Demeaned(pd.DataFrame({"y": Y, "x": X})).fix(a=0.0)
    assert criterion.log_likelihood({"b": 0.0}) == pytest.approx(stats.norm.logpdf(Y - Y.mean()).sum())


def test_a_subclass_of_the_first_release_still_works():
    class Old(qb.Criterion):
        def _log_likelihood(self, params):
            return -(params["a"] ** 2) - params["b"] ** 2

    assert qb.QuasiPosterior(Old(), PRIORS).log_density({"a": 1.0, "b": 0.0}) == pytest.approx(-1.5 - np.log(2 * np.pi))


@pytest.mark.parametrize("name", ["status", "fixed", "contributions"])
def test_a_field_may_not_hide_a_method(name):
    with pytest.raises(qb.InputError, match=f"field '{name}'.*Rename"):
        type("Mine", (ValueOnly,), {"__annotations__": {name: jax.Array}})


def test_missing_data_are_named():
    with pytest.raises(qb.InputError, match=r"No feasible start.*field 'y' holds NaN"):
        qb.find_mode(qb.QuasiPosterior(Regression(np.r_[np.nan, Y[1:]], X), PRIORS), KEY)


@pytest.mark.slow
def test_derivatives_that_are_not_finite_are_named():
    class Skipping(ValueOnly):
        def evaluate(self, params):
            return jnp.nansum(terms(self, params))

    mode = qb.find_mode(qb.QuasiPosterior(Skipping(np.r_[np.nan, Y[1:]], X), PRIORS), KEY, explore=False)
    assert (mode.status.name, "derivatives are not finite" in mode.status.message) == ("not converged", True)


def subclass(**methods):
    return type("Mine", (ValueOnly,), methods)(Y, X)


@pytest.mark.parametrize(
    ("criterion", "message"),
    [
        (subclass(evaluate=terms), r"Mine.evaluate returns an array of shape \(100,\).*add up"),
        (subclass(evaluate=lambda self, params: None), "returns a NoneType"),
        (subclass(evaluate=lambda self, params: np.log(self.y).sum()), "must be written in JAX"),
        (subclass(evaluate=lambda self, params: params["a"] + params["c"]), "'c', which has no prior"),
        (subclass(contributions=ValueOnly.evaluate), "a vector with a term for each period"),
        (subclass(evaluate=lambda self, params: self.y[self.y > 0].sum()), "by a condition.*Select the data"),
        (subclass(evaluate=lambda self, params: self.y @ jnp.ones(2)), r"[^.]\. Check its arrays' shapes"),
        (ValueOnly(pd.Series(Y), X), "The field 'y' of ValueOnly holds a Series"),
        (ValueOnly(Y, X.astype(object)), "The field 'x'.*of type object.*array of numbers"),
    ],
)
def test_mistakes_show_when_the_posterior_is_built(criterion, message):
    with pytest.raises(qb.InputError, match=message):
        qb.QuasiPosterior(criterion, PRIORS)


def test_the_packages_own_criteria_keep_their_fixed_values_in_evaluate():
    model, target = qb.models.small_new_keynesian(), qb.Target([0.2], [[1.0]], nobs=9, labels=[("technology", "pi", 0)])
    free = qb.MinimumDistance(model.responses(target), target)
    assert free.fix(kappa=0.5).evaluate({}) == free.log_likelihood({"kappa": 0.5}) != free.evaluate({})

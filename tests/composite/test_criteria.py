import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.stats
from statsmodels.stats.sandwich_covariance import S_hac_simple

import qbjax as qb
from qbjax.composite.calendar import line_up
from qbjax.criteria.scores import long_run
from qbjax.priors import Dirichlet, Flat, Gamma, InvGamma1, Normal, Uniform
from tests.composites import ar1, ar_sample, ar_terms, both, likelihood, linear, linear_priors, ma1, maximum

KEY = jax.random.key(0)
LONG, SHORT = ar_sample(0, 90), ar_sample(1, 40, 0.3, 2.0)


def pair(first=LONG, second=SHORT, **options):
    parts = {"a": likelihood(ar1, first), "b": likelihood(ar1, second)}
    return qb.Composite(parts, **{"shared": ["rho"], "weights": [0.7, 0.3]} | options)


AT = {"rho": 0.5, "a.sigma": 1.1, "b.sigma": 1.8}


def regression(p, data):
    return (data["y"][1:] - p["slope"] * data["y"][:-1]) * data["y"][:-1]


class TestValue:
    def test_it_is_the_weighted_sum(self):
        first, second = float(ar_terms(LONG, 0.5, 1.1).sum()), float(ar_terms(SHORT, 0.5, 1.8).sum())
        assert pair().log_likelihood(AT) == pytest.approx(0.7 * first + 0.3 * second, abs=1e-9)
        assert pair().log_likelihoods(AT) == pytest.approx({"a": first, "b": second}, abs=1e-9)

    def test_parameters_are_shared_by_some_and_under_other_names(self):
        parts = {
            "ar": likelihood(ar1, LONG),
            "ma": likelihood(ma1, SHORT),
            "gmm": qb.GMM(regression, {"y": LONG}, weighting="identity"),
        }
        composite = qb.Composite(parts, shared={"sigma": "all", "root": {"ar": "rho", "gmm": "slope"}})
        assert composite.shared == {"sigma": {"ar": "sigma", "ma": "sigma"}, "root": {"ar": "rho", "gmm": "slope"}}
        own = [{"rho": 0.4, "sigma": 1.2}, {"theta": 0.3, "sigma": 1.2}, {"slope": 0.4}]
        expected = np.mean([part.log_likelihood(x) for part, x in zip(parts.values(), own, strict=True)])
        assert composite.fix(sigma=1.2).log_likelihood({"root": 0.4, "ma.theta": 0.3}) == pytest.approx(expected)

    def test_a_failure_names_its_model_unless_that_has_no_weight(self):
        composite, params = pair(shared=["sigma"]), {"sigma": 1.0, "a.rho": 0.5, "b.rho": 1.5}
        assert composite.log_likelihood(params) == -np.inf
        assert composite.status(params).message.startswith("In b: The model has a unit root")
        assert composite.with_weights([1, 0]).log_likelihood(params) == pytest.approx(ar_terms(LONG, 0.5, 1.0).sum())

    def test_weights_may_be_traced(self):
        slope = jax.grad(lambda w: pair().with_weights([w, 1 - w]).log_likelihood(AT))(0.4)
        assert slope == pytest.approx(ar_terms(LONG, 0.5, 1.1).sum() - ar_terms(SHORT, 0.5, 1.8).sum())

    def test_dirichlet_weights_have_the_dirichlet_distribution(self):
        composite = linear(Dirichlet({"a": 1.0, "b": 2.0, "c": 4.0}, least=0.1), "abc")
        with pytest.warns(qb.QbjaxWarning, match="units and the length"):
            priors = qb.QuasiPosterior(composite, linear_priors("abc")).priors
        sticks = {
            x: priors[x].sample(jax.random.fold_in(KEY, k), (4000,)) for k, x in enumerate(["a:share", "b:share"])
        }
        for weights, size in zip(composite.weights_at(sticks).values(), (1, 2, 4), strict=True):
            assert scipy.stats.kstest(weights, scipy.stats.beta(size, 7 - size, 0.1, 0.7).cdf).pvalue > 0.001


class TestTwoAutoregressions:
    """Section 5.1 of Canova and Matthes (2017), where each likelihood is conditional on its first value."""

    @pytest.mark.slow
    def test_the_maximum_is_the_closed_form(self):
        omega, delta, gamma = 0.6, 0.5, 2.0

        def scaled(p):
            return qb.StateSpace(p["delta"] * p["rho"], p["gamma"] * p["sigma"], 1.0)

        parts = {"A": likelihood(ar1, LONG, presample=1), "B": likelihood(scaled, SHORT, presample=1)}
        composite = qb.Composite(parts, shared=["rho", "sigma"], weights=[omega, 1 - omega])
        known = composite.fix(**{"B.delta": delta, "B.gamma": gamma})
        found = maximum(known, {"rho": Flat(-0.99, 0.99), "sigma": Flat(0.1, 5)})
        (a, a_lag), (b, b_lag), odds = (LONG[1:], LONG[:-1]), (SHORT[1:], SHORT[:-1]), (1 - omega) / omega
        phi = odds * delta / gamma**2
        rho = (a @ a_lag + phi * b @ b_lag) / (a_lag @ a_lag + phi * delta * b_lag @ b_lag)
        squares = np.sum((a - rho * a_lag) ** 2) + odds / gamma**2 * np.sum((b - delta * rho * b_lag) ** 2)
        assert found.params == pytest.approx(
            {"rho": rho, "sigma": (squares / (len(a) + odds * len(b))) ** 0.5}, abs=1e-7
        )


class TestIdentification:
    """Section 5.2. The second model shows only `gamma / (1 - beta rho)`, and the first has no trace of `beta`."""

    @pytest.mark.slow
    def test_only_the_composite_identifies_beta(self):
        def static(ahead, now, past, e, p):
            return [
                p.tau * ahead.pi + e.e1 - now.R,
                p.delta * ahead.y - p.sigma * (now.R - ahead.pi) + e.e2 - now.y,
                p.beta * ahead.pi + p.gamma * now.y + e.e3 - now.pi,
            ]

        def curve(ahead, now, past, e, p):
            return [p.beta * ahead.pi + p.gamma * now.y + e.u2 - now.pi, p.rho * past.y + e.u1 - now.y]

        truth = {"beta": 0.9, "gamma": 0.4}
        first = truth | {"tau": 1.5, "delta": 0.9, "sigma": 0.5}
        models = {
            "A": qb.Model(
                static, variables=["R", "y", "pi"], shocks=["e1", "e2", "e3"], parameters=first, steady_state=0.0
            ),
            "B": qb.Model(
                curve, variables=["y", "pi"], shocks=["u1", "u2"], parameters=truth | {"rho": 0.8}, steady_state=0.0
            ),
        }
        parts = {}
        for k, (name, model) in enumerate(models.items()):
            blank = likelihood(model, np.zeros((2000, len(model.variables))), observables=model.variables)
            parts[name] = likelihood(model, blank.simulate({}, jax.random.key(k)), observables=model.variables)
        assert "does not identify beta" in qb.sandwich(parts["A"], truth).status.message
        ridge = [{"beta": beta, "gamma": 0.4 * (1 - 0.8 * beta) / (1 - 0.8 * 0.9)} for beta in (0.9, 0.5)]
        assert abs(parts["B"].log_likelihood(ridge[0]) - parts["B"].log_likelihood(ridge[1])) < 1e-7
        composite = qb.Composite(parts, shared=["beta", "gamma"], weights=[0.8, 0.2], independent=True)
        assert composite.log_likelihood(ridge[0]) > composite.log_likelihood(ridge[1]) + 50
        # The delta method for beta = (1 - gamma / slope) / rho, from two regressions with known regressors' variances.
        slope = 0.4 / 0.28
        se = np.hypot((1 / 1.25) ** 0.5 / slope, 0.4 * 0.36**0.5 / slope**2) / 0.8 / 2000**0.5
        assert qb.sandwich(composite, truth).se["beta"] == pytest.approx(se, rel=0.15)


class TestSandwich:
    def expected(self, first, second, rows, count, lags):
        """From closed-form scores, added up by hand in the periods `rows`."""
        x = np.array([*AT.values()])
        terms = [lambda x: 0.7 * ar_terms(first, x[0], x[1]), lambda x: 0.3 * ar_terms(second, x[0], x[2])]
        curvature = -jax.hessian(lambda x: sum(own(x).sum() for own in terms))(x)
        sums = np.zeros((count, 3))
        for own, places in zip(terms, rows, strict=True):
            scores = np.array(jax.jacfwd(own)(x))
            np.add.at(sums, places, scores - scores.mean(0))
        return curvature, S_hac_simple(sums, lags)

    @pytest.mark.slow
    def test_monthly_and_quarterly_scores_are_lined_up_by_date(self):
        monthly = pd.Series(LONG, pd.date_range("2000-02-29", periods=90, freq="ME"))
        quarterly = pd.Series(SHORT, pd.period_range("2001Q1", periods=40, freq="Q"))
        composite = pair(monthly, quarterly, hac_lags=2)
        curvature, spread = self.expected(LONG, SHORT, [(1 + np.arange(90)) // 3, 4 + np.arange(40)], 44, 2)
        result, inverse = qb.godambe(composite, AT), np.linalg.inv(curvature)
        assert result.status.ok
        np.testing.assert_allclose(result.sensitivity, curvature, rtol=1e-8, atol=1e-9)
        np.testing.assert_allclose(result.variability, spread, rtol=1e-8)
        np.testing.assert_allclose(result.information, curvature @ np.linalg.solve(spread, curvature), rtol=1e-7)
        np.testing.assert_allclose(qb.sandwich(composite, AT).covariance, inverse @ spread @ inverse, rtol=1e-7)
        fit, dimension = -2 * float(composite.log_likelihood(AT)), np.trace(spread @ inverse)
        assert (result.aic, result.bic) == pytest.approx((fit + 2 * dimension, fit + 2 * dimension * np.log(2)))

    @pytest.mark.slow
    def test_data_that_cannot_be_lined_up_get_a_bound_and_say_so(self):
        bound, apart = qb.sandwich(pair(), AT), qb.sandwich(pair(independent=True), AT)
        assert (bound.status, apart.status) == ("unreliable", "ok")
        assert "independent=True" in bound.status.message
        lined_up = qb.sandwich(pair(pd.Series(LONG), pd.Series(SHORT, range(50, 90))), AT)
        assert lined_up.status.ok
        assert bound.se["rho"] > max(apart.se["rho"], lined_up.se["rho"])

    @pytest.mark.slow
    @pytest.mark.parametrize(
        ("calendars", "expected"),
        [
            ([pd.RangeIndex(1960, 1963), 3], [[0, 1, 2], [0, 1, 2]]),
            ([pd.RangeIndex(1960, 1963), pd.RangeIndex(3)], [[0, 1, 2], [0, 1, 2]]),
            ([pd.RangeIndex(1960, 1963), pd.RangeIndex(1962, 1964), None], [[0, 1, 2], [2, 3], None]),
            ([pd.RangeIndex(2), pd.RangeIndex(2, 4)], [[0, 1], [2, 3]]),
            ([pd.RangeIndex(1, 4), 4], [None, None]),
            ([pd.RangeIndex(3), pd.RangeIndex(4)], [None, None]),
        ],
    )
    def test_rows_without_dates_are_lined_up_only_where_that_is_clear(self, calendars, expected):
        assert [None if own is None else own.tolist() for own in line_up(calendars)] == expected

    def test_periods_without_data_do_not_add_to_the_spread(self):
        scores = 3 + LONG[:, None]
        np.testing.assert_allclose(
            long_run(np.pad(scores, ((30, 0), (0, 0))), 4), S_hac_simple(scores - scores.mean(), 4)
        )

    @pytest.mark.slow
    def test_two_criteria_with_one_score_gain_nothing_from_each_other(self):
        # Up to its scale, the moment condition is the likelihood's score.
        exact = likelihood(ar1, LONG, presample=1).fix(sigma=1.0)
        parts = {"ar": exact, "gmm": qb.GMM(regression, {"y": LONG}, weighting="identity")}
        composite = qb.Composite(parts, shared={"rho": {"ar": "rho", "gmm": "slope"}}, hac_lags=3)
        assert qb.sandwich(composite, {"rho": 0.5}).se == pytest.approx(qb.sandwich(exact, {"rho": 0.5}).se)


class TestFiniteMixture:
    def test_it_mixes_the_densities_period_by_period(self):
        parts = {"a": likelihood(ar1, LONG), "b": likelihood(ar1, LONG)}
        mixture = qb.FiniteMixture(parts, shared=["rho"], weights=[0.7, 0.3])

        def expected(x):
            return jnp.log(0.7 * jnp.exp(ar_terms(LONG, x[0], x[1])) + 0.3 * jnp.exp(ar_terms(LONG, x[0], x[2])))

        x = np.array([*AT.values()])
        np.testing.assert_allclose(mixture.contributions(AT), expected(x), atol=1e-10)
        assert mixture.log_likelihood(AT) > pair(LONG, LONG).log_likelihood(AT)
        priors = {"rho": Uniform(0, 1), "a.sigma": Gamma(1, 0.5), "b.sigma": Gamma(1, 0.5)}
        posterior = qb.QuasiPosterior(mixture, priors)
        assert posterior.log_prior(AT) == pytest.approx(sum(priors[name].log_prob(AT[name]) for name in AT))

    def test_it_refuses_different_data(self):
        with pytest.raises(qb.InputError, match="same series in the same periods"):
            qb.FiniteMixture({"a": likelihood(ar1, LONG[:40]), "b": likelihood(ar1, SHORT)}, shared=["rho"])


class TestBadInput:
    @pytest.mark.parametrize(
        ("options", "message"),
        [
            ({"weights": [1.2, -0.2]}, "weight of 'b' is -0.2"),
            ({"weights": [0.5, 0.6]}, "add up to 1.1"),
            ({"weights": [np.nan, 1.0]}, "weight of 'a' is nan"),
            ({"weights": {"a": 1.0}}, "none for the model 'b'"),
            ({"weights": "equal"}, "weights must be numbers"),
            ({"weights": Normal(0.5, 0.1)}, "reaches outside 0 to 1"),
            ({"weights": Dirichlet(least=0.5)}, "least must be .* below 0.5"),
            ({"shared": ["rhoo"]}, "No model uses the shared parameter 'rhoo'.*Did you mean 'rho'"),
            ({"shared": {"x": {"a": "root"}}}, "Unknown parameter 'root' in 'a'"),
            ({"shared": {"x": {"c": "rho"}}}, "Unknown model 'c'"),
            ({"shared": {"x": {"a": "rho"}, "rho": "all"}}, "shared twice"),
            ({"shared": "rho"}, 'must be "all", a list'),
        ],
    )
    def test_of_the_composite(self, options, message):
        with pytest.raises(qb.InputError, match=message):
            pair(**options)

    @pytest.mark.parametrize(
        ("weights", "changes", "message"),
        [
            (Dirichlet(least=0), {}, "improper: the weight of a can be as low as 0"),
            (Uniform(0.1, 1), {}, "improper: the weight of b"),
            (Dirichlet(least=0.01), {}, "improper: .* nothing holds a.sigma in"),
            (None, {"a.rho": Uniform(0, 0.9)}, "'rho' has two priors"),
            (None, {"b": {"rho": Uniform(0, 0.9)}}, "two priors: .* from those of b"),
            (None, {"a": {"sigma": Gamma(1, 1)}}, "'a.sigma' has two priors"),
            (Uniform(0.2, 0.8), {"a:share": Uniform(0, 1)}, "two priors: .* from the weights"),
            (None, {"sigma": Gamma(1, 1)}, "not shared.*'a.sigma'"),
            (None, {"rho": None}, "shared parameter 'rho' has no prior"),
            (None, {"rho": lambda p: Normal(0, 1)}, "Only a composite's private"),
            (None, {"a.sigma": lambda p: 1.0}, "must return a prior"),
            (None, {"a.sigma": lambda p: Gamma(p["b.sigma"], 1.0)}, "reads the parameter 'b.sigma'"),
        ],
    )
    def test_of_the_priors(self, weights, changes, message):
        priors = {"rho": Uniform(0, 1), "a.sigma": InvGamma1(1, np.inf), "b.sigma": Gamma(1, 0.5)} | changes
        with pytest.raises(qb.InputError, match=message):
            qb.QuasiPosterior(pair(weights=weights), {name: x for name, x in priors.items() if x is not None})

    def test_a_weight_may_reach_zero_if_every_private_parameter_is_bounded(self):
        priors = {"sigma": Gamma(1, 0.5), "a": {"rho": Uniform(0, 1)}, "b": {"rho": Uniform(0, 1)}}
        posterior = qb.QuasiPosterior(pair(LONG, LONG, shared=["sigma"], weights=Dirichlet(least=0)), priors)
        assert posterior.names == ("sigma", "a.rho", "b.rho", "a:share")

    def test_a_dirichlet_that_cannot_be_normalised(self):
        with pytest.raises(qb.InputError, match="improper"):
            Dirichlet(0.0)

    def test_a_target_without_covariances_names_its_model(self):
        bare = qb.MinimumDistance(both, qb.Target(np.ones(2), se=np.ones(2), nobs=50))
        with pytest.raises(qb.InputError, match="In bare: The target has standard errors but no covariances"):
            qb.sandwich(qb.Composite({"bare": bare}, shared="all"), {"m": 0.0, "own": 0.0})

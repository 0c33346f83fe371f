import jax
import numpy as np
import pandas as pd
import pytest
import scipy.linalg
import scipy.optimize
import scipy.stats
from statsmodels.stats.sandwich_covariance import S_hac_simple

import qbjax as qb
from qbjax.priors import Flat
from qbjax.runtime.user_code import operations
from tests.composites import ar1, ar_sample, ar_terms, likelihood, maximum


def moving_average(y, now, before):
    row = np.r_[now**2 + before**2, now * before, np.zeros(len(y) - 2)]
    root = np.linalg.cholesky(scipy.linalg.toeplitz(row))
    return (
        scipy.stats.norm.logpdf(scipy.linalg.solve_triangular(root, y, lower=True)).sum()
        - np.log(root.diagonal()).sum()
    )


@pytest.fixture(scope="module")
def economy():
    def equations(ahead, now, past, shock, p):
        return [p.sigma * shock.news - now.e, now.e - p.zeta * past.e - now.d, now.d + p.beta * ahead.p - now.p]

    truth = {"zeta": 0.4, "beta": 0.6, "sigma": 1.0}
    model = qb.Model(equations, variables=["e", "d", "p"], shocks=["news"], parameters=truth, steady_state=0.0)
    e = np.random.default_rng(0).normal(size=401)
    return model, pd.DataFrame({"d": e[1:] - 0.4 * e[:-1], "p": (1 - 0.6 * 0.4) * e[1:] - 0.4 * e[:-1]}), truth


class TestAssetPrices:
    """Section 5.3 of Canova and Matthes (2017): one shock moves both the dividend and the price."""

    def test_the_joint_likelihood_is_refused_with_the_remedy(self, economy):
        with pytest.raises(qb.InputError, match=r"singular.*qb\.Blocks"):
            qb.Likelihood(*economy[:2])
        with pytest.raises(qb.InputError, match="singular: there are 2 series, and only 1 shocks"):
            qb.Blocks(*economy[:2], blocks=["d", "p"], given="others")

    @pytest.mark.slow
    def test_the_blocks_find_the_maximum_of_the_two_exact_likelihoods(self, economy):
        model, data, truth = economy

        def exact(x):
            zeta, beta, sigma = x
            dividends = moving_average(data["d"], sigma, -zeta * sigma)
            return 0.3 * dividends + 0.7 * moving_average(data["p"], (1 - beta * zeta) * sigma, -zeta * sigma)

        blocks = qb.Blocks(model, data, blocks={"dividend": ["d"], "price": ["p"]}, weights=[0.3, 0.7], sequential=True)
        assert blocks.log_likelihood(truth) == pytest.approx(exact([*truth.values()]), abs=1e-8)
        priors = {"zeta": Flat(0, 0.5), "beta": Flat(0, 0.999), "sigma": Flat(0.2, 3)}
        mode = maximum(blocks, priors)
        best = scipy.optimize.minimize(lambda x: -exact(x), [*truth.values()], method="Nelder-Mead", tol=1e-7)
        assert [*mode.params.values()] == pytest.approx(best.x, abs=1e-5)
        errors = qb.sandwich(blocks, mode.params)
        assert all(abs(mode.params[name] - truth[name]) < 3 * errors.se[name] for name in truth)
        marginals = {name: likelihood(model, data[[name]]) for name in data}
        separate = qb.sandwich(qb.Composite(marginals, shared="all", weights=[0.3, 0.7]), mode.params)
        np.testing.assert_allclose(errors.covariance, separate.covariance, rtol=1e-6)


class TestConditionalBlocks:
    def test_each_block_is_conditional_on_the_whole_path_of_the_others(self):
        transition, impact = np.array([[0.5, 0.2], [-0.3, 0.4]]), np.array([[1.0, 0.0], [0.6, 0.8]])
        data = np.random.default_rng(1).normal(size=(20, 2))
        data[4, 1] = np.nan
        variance, power = scipy.linalg.solve_discrete_lyapunov(transition, impact @ impact.T), np.linalg.matrix_power
        lower = np.block([[power(transition, abs(t - s)) @ variance * (t > s) for s in range(20)] for t in range(20)])
        joint, y = lower + lower.T + np.kron(np.eye(20), variance), data.ravel()

        def conditional(series):
            own, rest = (np.flatnonzero((np.arange(40) % 2 == k) & ~np.isnan(y)) for k in (series, 1 - series))
            slopes = np.linalg.solve(joint[np.ix_(rest, rest)], joint[np.ix_(rest, own)]).T
            spread = joint[np.ix_(own, own)] - slopes @ joint[np.ix_(rest, own)]
            return scipy.stats.multivariate_normal(slopes @ y[rest], spread).logpdf(y[own])

        def model(p):
            return qb.StateSpace(transition, p["scale"] * impact, np.eye(2))

        blocks = qb.Blocks(model, data, blocks=["y2", "y1"], given="others", weights={"y1": 0.25, "y2": 0.75})
        assert blocks.log_likelihood({"scale": 1.0}) == pytest.approx(0.25 * conditional(0) + 0.75 * conditional(1))

    @pytest.mark.parametrize(
        ("options", "message"),
        [
            ({"blocks": "y"}, "blocks must list"),
            ({"blocks": ["y", "y"]}, "one block twice"),
            ({"blocks": [["y"], ["z"]], "observables": ["y"]}, "Unknown series 'z' in blocks"),
            ({"blocks": ["y"], "given": {"y": ["y"]}}, "none twice or among those given"),
            ({"blocks": ["y"], "weights": [0.5]}, "add up to 0.5"),
        ],
    )
    def test_bad_blocks(self, options, message):
        with pytest.raises(qb.InputError, match=message):
            qb.Blocks(ar1, {"y": np.ones(10)}, **options)


class TestPanel:
    """Section 5.5."""

    @pytest.mark.slow
    def test_many_short_series_give_the_pooled_regression_and_its_clustered_error(self):
        y = np.array([ar_sample(unit, 6) for unit in range(300)])
        panel = qb.Panel(ar1, y, presample=1)
        found = maximum(panel, {"rho": Flat(-0.99, 0.99), "sigma": Flat(0.1, 5)}).params
        now, before = y[:, 1:], y[:, :-1]
        rho = (now * before).sum() / (before**2).sum()
        errors = now - rho * before
        assert found == pytest.approx({"rho": rho, "sigma": np.mean(errors**2) ** 0.5}, abs=1e-7)
        clustered = (((errors * before).sum(1) ** 2).sum() * 300 / 299) ** 0.5 / (before**2).sum()
        assert (panel.cluster, qb.sandwich(panel, found).se["rho"]) == ("unit", pytest.approx(clustered, rel=1e-6))

    @pytest.mark.slow
    def test_units_with_their_own_dates_and_weights(self):
        spans, weights = {"fr": (0, 30), "de": (8, 40), "it": (3, 25)}, {"fr": 0.5, "de": 0.3, "it": 0.2}
        dates = pd.period_range("1990Q1", periods=40, freq="Q")
        units = {x: pd.DataFrame({"y": ar_sample(a, b - a)}, dates[a:b]) for x, (a, b) in spans.items()}
        panel = qb.Panel(ar1, pd.concat(units), weights=weights, presample=2, hac_lags=1)

        def terms(x):
            own = {unit: weights[unit] * ar_terms(units[unit]["y"].to_numpy(), *x)[2:] for unit in units}
            return sum(jax.numpy.pad(own[unit], (a, 40 - b)) for unit, (a, b) in spans.items())

        x, params = np.array([0.5, 1.1]), {"rho": 0.5, "sigma": 1.1}
        assert panel.log_likelihood(params) == pytest.approx(terms(x).sum())
        scores, result = np.array(jax.jacfwd(terms)(x)), qb.godambe(panel, params)
        np.testing.assert_allclose(result.variability, S_hac_simple(scores - scores.mean(0), 1), rtol=1e-8)
        assert (panel.cluster, result.components) == ("period", 3)

    def test_the_program_does_not_grow_with_the_units(self):
        def size(units):
            panel = qb.Panel(ar1, np.ones((units, 20)))
            return len([*operations(jax.make_jaxpr(panel.log_likelihood)({"rho": 0.5, "sigma": 1.0}))])

        assert size(1000) == size(10)

    def test_traced_data_give_the_same_value(self):
        y, params = np.array([ar_sample(unit, 12) for unit in range(4)]), {"rho": 0.5, "sigma": 1.1}
        value = jax.jit(lambda y: qb.Panel(ar1, y).log_likelihood(params))(y)
        assert value == pytest.approx(np.mean([ar_terms(row, 0.5, 1.1).sum() for row in y]))

    @pytest.mark.parametrize("years", [[2000, 2001, 2003], [2002, 2001, 2000]])
    def test_years_must_run_forward_without_a_gap(self, years):
        with pytest.raises(qb.InputError, match="'b' goes from the period"):
            qb.Panel(ar1, {"a": pd.Series(1.0, range(2000, 2004)), "b": pd.Series(1.0, years)})

    def test_a_bad_unit_is_named(self):
        with pytest.raises(qb.InputError, match=r"In the unit 'b': .*'y'"):
            qb.Panel(ar1, {"a": {"y": np.ones(5)}, "b": {"z": np.ones(5)}})

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
import scipy.special
import scipy.stats

import qbjax as qb
from qbjax.composite import gibbs
from qbjax.composite.diagnostics import improper_tails
from qbjax.posterior.density import Points
from qbjax.posterior.quasi_posterior import density_of
from qbjax.posterior.samplers.metropolis import first_moves
from qbjax.priors import Dirichlet, Gamma, Normal
from tests.composites import ESTIMATES, VARIANCE, assert_mean, both, linear, linear_answer, linear_priors

KEY = jax.random.key(0)
UNITS = pytest.mark.filterwarnings("ignore:The weights are random, and the models describe different data")


def assert_moments(draws, mean, covariance):
    values = np.array([*draws.params.values()])[: len(mean)]
    for i, j in itertools.combinations_with_replacement(range(len(mean)), 2):
        assert_mean((values[i] - mean[i]) * (values[j] - mean[j]), covariance[i, j])
    for own, expected in zip(values, mean, strict=True):
        assert_mean(own, expected)


def assert_agree(first, second):
    for name in first.names:
        for power in (1, 2):
            means = [(draws.params[name] ** power).mean(1) for draws in (first, second)]
            assert abs(scipy.stats.ttest_ind(*means, equal_var=False).statistic) < 4


class TestFixedWeights:
    @pytest.mark.slow
    def test_the_kernel_raises_private_priors_to_the_weights(self):
        posterior = qb.QuasiPosterior(linear([0.3, 0.7]), linear_priors())
        mean, covariance, log_integral = linear_answer([0.3, 0.7])
        fit = qb.estimate(posterior, KEY, sampler="gibbs", evidence=["bridge", "laplace", "smc"])
        assert [*fit.mode.params.values()] == pytest.approx(mean, abs=1e-7)
        assert posterior.log_density(fit.mode.params) == pytest.approx(fit.mode.log_density)
        assert fit.evidence.estimates["laplace"].log_qml == pytest.approx(log_integral, abs=1e-7)
        for figure in (fit.evidence, fit.evidence.estimates["smc"]):
            assert abs(figure.log_qml - log_integral) < 4 * figure.se
        assert_moments(fit.draws, mean, covariance)
        nuts = qb.sample(posterior, KEY, method="nuts", draws=300, mode=fit.mode)
        assert_moments(nuts, mean, covariance)
        assert_agree(fit.draws, nuts)

    def test_the_maximum_of_the_criterion_ignores_the_priors(self):
        found = qb.minimise(qb.QuasiPosterior(linear([0.3, 0.7]), linear_priors()), KEY)
        rows = np.array([[1, 1, 0], [1, -2, 0], [1, 0, 1], [1, 0, -2]]) * np.repeat([0.3, 0.7], 2)[:, None] ** 0.5
        expected = np.linalg.lstsq(rows, np.r_[ESTIMATES["a"], ESTIMATES["b"]] * np.repeat([0.3, 0.7], 2) ** 0.5)[0]
        assert [*found.params.values()] == pytest.approx(expected, abs=1e-7)

    @pytest.mark.slow
    def test_a_weight_of_one_gives_the_single_posterior(self):
        posterior = qb.QuasiPosterior(linear({"a": 0, "b": 1}), linear_priors())
        single = qb.QuasiPosterior(posterior.criterion.criteria["b"], {"m": Normal(0, 1), "own": Normal(0.5, 0.7)})
        assert posterior.names == ("m", "b.own")
        assert posterior.log_density({"m": 0.3, "b.own": 2.0}) == pytest.approx(
            single.log_density({"m": 0.3, "own": 2})
        )
        ours, theirs = qb.sample(posterior, KEY), qb.sample(single, KEY)
        np.testing.assert_allclose([*ours.params.values()], [*theirs.params.values()], atol=1e-6)

    @pytest.mark.slow
    @pytest.mark.parametrize("family", [Normal, dist.Normal])
    def test_a_private_prior_may_depend_on_the_shared_parameters(self, family):
        given = dict.fromkeys(["a.own", "b.own"], lambda p: family(0.5 + 1.5 * p["m"], 0.7))
        posterior = qb.QuasiPosterior(linear([0.3, 0.7]), linear_priors() | given)
        mean, covariance, log_integral = linear_answer([0.3, 0.7], slope=1.5)
        for x in (mean, mean + 1):
            expected = log_integral + scipy.stats.multivariate_normal(mean, covariance).logpdf(x)
            params = dict(zip(posterior.names, x, strict=True))
            assert posterior.log_density(params) == pytest.approx(expected)
            without = posterior.fix(m=params.pop("m")).log_density(params)
            assert without == pytest.approx(expected - scipy.stats.norm.logpdf(x[0]))
        if family is Normal:
            assert_moments(qb.sample(posterior, KEY, method="gibbs"), mean, covariance)

    def test_a_dependent_prior_is_zero_where_its_settings_are_impossible(self):
        posterior = qb.QuasiPosterior(linear([0.3, 0.7]), linear_priors() | {"a.own": lambda p: Gamma(2 + p["m"], 1)})
        assert posterior.log_density({"m": -3.0, "a.own": 1.0, "b.own": 0.0}) == -np.inf
        with pytest.raises(qb.InputError, match="support that moves"):
            qb.QuasiPosterior(linear(None), linear_priors() | {"a.own": lambda p: dist.Uniform(p["m"], 9.0)})


@UNITS
@pytest.mark.slow
class TestRandomWeights:
    @pytest.mark.slow
    def test_gibbs_and_nuts_agree_with_quadrature_over_the_simplex(self):
        sizes, least = np.array([2.0, 3.0, 2.0]), 0.1
        composite = linear(Dirichlet(dict(zip("abc", sizes, strict=True)), least=least), "abc")
        posterior = qb.QuasiPosterior(composite, linear_priors("abc"))
        nodes, widths = scipy.special.roots_sh_legendre(24)
        shares = np.array([[s, (1 - s) * t, (1 - s) * (1 - t)] for s in nodes for t in nodes])
        weights = least + (1 - 3 * least) * shares
        means, _, log_integrals = map(np.array, zip(*(linear_answer(w, "abc") for w in weights), strict=True))
        mass = np.outer(widths * (1 - nodes), widths).ravel() * scipy.stats.dirichlet(sizes).pdf(shares.T)
        mass *= np.exp(log_integrals)
        blocks, nuts = (
            qb.sample(posterior, KEY, method="gibbs"),
            qb.sample(posterior, KEY, method="nuts", chains=32, draws=300),
        )
        for draws in (blocks, nuts):
            assert draws.status.ok
            found = [*[*draws.params.values()][:4], *composite.weights_at(draws.params).values()]
            for own, expected in zip(found, mass @ np.c_[means, weights] / mass.sum(), strict=True):
                assert_mean(own, expected)
        assert_agree(blocks, nuts)

    def test_weights_that_collapse_get_a_warning(self):
        def model(estimate):
            return qb.MinimumDistance(both, qb.Target(estimate, VARIANCE * np.eye(2), nobs=100)).fix(own=0.0)

        parts = {"fits": model(np.array([1.0, 1.1])), "misses": model(np.array([-4.0, 5.0]))}
        posterior = qb.QuasiPosterior(qb.Composite(parts, shared=["m"], weights=Dirichlet()), {"m": Normal(0, 1)})
        with pytest.warns(qb.QbjaxWarning, match="collapsed on fits"):
            qb.sample(posterior, KEY, method="gibbs")
        with pytest.raises(qb.InputError, match="with_weights"):
            qb.minimise(posterior, KEY)


@pytest.mark.slow
@UNITS
def test_a_sweep_evaluates_each_model_for_its_own_block_and_for_the_shared_one():
    calls = dict.fromkeys("abc", 0)

    def counted(model):
        def note(_):
            calls[model] += 1

        def f(p):
            jax.debug.callback(note, p["own"] + p["m"])
            return both(p)

        return qb.MinimumDistance(f, qb.Target(ESTIMATES[model], np.eye(2), nobs=100))

    composite = qb.Composite({x: counted(x) for x in calls}, shared={"m": ["a", "b"]}, weights=Dirichlet())
    density = density_of(qb.QuasiPosterior(composite, linear_priors("abc") | {"c.m": Normal(0, 1)}))
    layout, size = gibbs.Layout.of(density), len(density.names)
    moves = tuple(first_moves(len(slots)) for slots in layout.slots)
    plan = gibbs.SweepSettings(moves, np.zeros((size, size)), np.ones(3), np.int64(1))
    run = gibbs.run_sweeps(density, np.zeros((2, size)), plan, KEY, 1)
    jax.effects_barrier()
    assert run.tried.shape[1] == 2 * 3 + 1
    assert calls == {"a": 2 * (1 + 2 * 50), "b": 2 * (1 + 2 * 50), "c": 2 * (1 + 50)}


def tail_warnings(posterior):
    return improper_tails(density_of(posterior), posterior.priors, Points(np.zeros((1, 1, 2)), None, None))


@pytest.mark.parametrize(("weight", "proper"), [(0.2, False), (0.5, True)])
def test_a_tail_that_the_weight_lifts_too_far_is_reported(weight, proper):
    # The criterion levels off in `own`, whose prior falls as its cube.
    flat = qb.MinimumDistance(lambda p: p["m"] + p["own"][None] / (1 + p["own"]), qb.Target([1.0], np.eye(1), nobs=100))
    composite = qb.Composite({"a": flat, "b": flat.fix(own=1.0)}, shared=["m"], weights=[weight, 1 - weight])
    posterior = qb.QuasiPosterior(composite, {"m": Normal(0, 1), "a.own": qb.priors.InvGamma1(0.1, np.inf)})
    assert ["holds a.own in" in warning for warning in tail_warnings(posterior)] == [True] * (not proper)


def test_a_gap_in_a_light_tail_is_not_taken_for_a_heavy_one():
    def f(p):
        return p["m"] + jnp.where((p["own"] > 1e3) & (p["own"] < 1e6), jnp.nan, p["own"])[None]

    gapped = qb.MinimumDistance(f, qb.Target([1.0], np.eye(1), nobs=100))
    composite = qb.Composite({"a": gapped, "b": gapped.fix(own=1.0)}, shared=["m"])
    posterior = qb.QuasiPosterior(composite, {"m": Normal(0, 1), "a.own": Normal(0, 1)})
    assert tail_warnings(posterior) == []


def test_gibbs_needs_a_composite():
    with pytest.raises(qb.InputError, match=r"takes its blocks from a qb\.Composite"):
        qb.sample(qb.QuasiPosterior(linear(None).criteria["a"].fix(own=0), {"m": Normal(0, 1)}), KEY, method="gibbs")

"""A model or a posterior means one function for its whole life, whatever becomes of the globals that it reads."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import qbjax as qb
from qbjax.posterior.evaluation import evaluate
from qbjax.posterior.quasi_posterior import density_of

K = np.array(1.0)
Y = np.array([0.3, -0.2, 0.9, 0.4])
TARGET = qb.Target(Y, se=np.ones(4), nobs=100)
PRIORS = {"a": qb.priors.Normal(0.0, 1.0)}


@pytest.fixture(autouse=True)
def _restored():
    yield
    globals()["K"] = np.array(1.0)


def rebind(value):
    globals()["K"] = np.array(value)


def overwrite(value):
    K[...] = value


def moments(p):
    return K * p["a"] * jnp.ones(4)


def conditions(p, y):
    return y - K * p["a"]


def space(p):
    return qb.StateSpace(0.0, 1.0, 1.0, constant=K * p["a"])


class Own(qb.Criterion):
    y: jax.Array

    def contributions(self, params):
        return jax.scipy.stats.norm.logpdf(self.y, K * params["a"])

    def evaluate(self, params):
        return self.contributions(params).sum()


def normal(mean):
    return stats.norm.logpdf(Y, mean).sum()


CRITERIA = {
    "distance": (lambda: qb.MinimumDistance(moments, TARGET), normal),
    "own": (lambda: Own(Y), normal),
    "state space": (lambda: qb.Likelihood(space, Y), normal),
    "composite": (lambda: qb.Composite({"one": Own(Y), "two": Own(Y)}, shared=["a"]), normal),
    "gmm": (lambda: qb.GMM(conditions, Y, weighting="identity"), lambda mean: stats.norm.logpdf(Y.mean(), mean, 0.5)),
}


def compiled_value(posterior, a):
    return float(evaluate(density_of(posterior), np.array([[a]])).log_likelihood[0])


@pytest.mark.parametrize("kind", CRITERIA)
@pytest.mark.parametrize("change", [rebind, overwrite])
def test_a_posterior_keeps_the_globals_that_it_was_built_with(kind, change):
    build, expected = CRITERIA[kind]
    first = qb.QuasiPosterior(build(), PRIORS)
    change(2.0)
    second = qb.QuasiPosterior(build(), PRIORS)
    assert compiled_value(first, 0.5) == pytest.approx(expected(0.5))
    assert first.criterion.log_likelihood({"a": 0.5}) == pytest.approx(expected(0.5))
    change(1.0)
    assert compiled_value(second, 0.5) == pytest.approx(expected(1.0))
    assert compiled_value(qb.QuasiPosterior(build(), PRIORS), 0.5) == pytest.approx(expected(0.5))


def test_the_scores_are_of_the_same_function():
    posterior = qb.QuasiPosterior(Own(Y), PRIORS)
    before = qb.sandwich(posterior.criterion, {"a": Y.mean()}).se
    rebind(2.0)
    assert qb.sandwich(posterior.criterion, {"a": Y.mean()}).se == before
    assert qb.sandwich(Own(Y), {"a": Y.mean() / 2}).se["a"] == pytest.approx(before["a"] / 2)


def test_a_match_keeps_the_function_that_it_minimised():
    matched = qb.match(qb.MinimumDistance(moments, TARGET), {"a": (-1, 1)}, 0)
    rebind(2.0)
    assert matched.criterion.distance(matched.params) == pytest.approx(np.sum((Y - Y.mean()) ** 2) / 2)


def test_a_conditional_prior_keeps_them_too():
    both = qb.MinimumDistance(lambda p: (p["a"] + p["b"]) * jnp.ones(4), TARGET)
    composite = qb.Composite({"one": both}, shared=["a"])
    posterior = qb.QuasiPosterior(composite, PRIORS | {"one": {"b": lambda p: qb.priors.Normal(K * p["a"], 1.0)}})
    rebind(2.0)
    expected = stats.norm.logpdf(0.5) + stats.norm.logpdf(0.1, 0.5)
    assert posterior.log_prior(dict(zip(posterior.names, [0.5, 0.1], strict=True))) == pytest.approx(expected)


def equations(ahead, now, past, shock, p):
    return [now.x - K / 4 * past.x - shock.e, now.y - K - now.x]


def model():
    options = {"parameters": {}, "steady_state": lambda p: {"y": K}}
    return qb.Model(equations, variables=["x", "y"], shocks=["e"], **options)


@pytest.mark.parametrize("change", [rebind, overwrite])
def test_a_model_keeps_the_globals_that_it_was_built_with(change):
    first = model()
    change(2.0)
    second, solution = model(), first.solve()
    assert (solution.irf(1)[1, 0, 0], solution.steady_state[1]) == pytest.approx((0.25, 1.0))
    change(1.0)
    assert (second.solve().irf(1)[1, 0, 0], second.solve().steady_state[1]) == pytest.approx((0.5, 2.0))
    assert model().solve().irf(1)[1, 0, 0] == pytest.approx(0.25)


def test_a_copy_that_must_trace_again_refuses_a_changed_global():
    stored = pickle.dumps(qb.QuasiPosterior(Own(Y), PRIORS))
    assert pickle.loads(stored).criterion.log_likelihood({"a": 0.5}) == pytest.approx(normal(0.5))
    rebind(2.0)
    with pytest.raises(qb.InputError, match="has changed since"):
        pickle.loads(stored).criterion.log_likelihood({"a": 0.5})

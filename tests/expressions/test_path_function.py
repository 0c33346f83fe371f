import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import qbjax as qb
from qbjax.runtime import trace_cache

HORIZONS = np.arange(6)
TARGET = qb.Target(np.zeros(12), se=np.ones(12), labels=[(shock, "z", h) for shock in "eu" for h in range(6)])
DATA = dict(zip("ab", np.random.default_rng(0).normal(size=(2, 80)), strict=True))
WEIGHTS = np.ones(6)


def equations(ahead, now, past, shock, p):
    return [now.y - p.rho * past.y - shock.e - 2 * shock.u, now.w - p.level]


MODEL = qb.Model(
    equations,
    variables=["y", "w"],
    shocks=["e", "u"],
    parameters={"rho": 0.5, "level": 3.0},
    steady_state=lambda p: {"w": p.level},
)


def share(x):
    return x.total / x["total"][-1] * x["steady_state(w)"] + x.rho * x.y


def weighted(x):
    return WEIGHTS * x.y


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["plain", "jitted"])
def test_a_function_gets_one_shock_with_the_parameters_and_earlier_responses(wrap):
    def by_hand(rho):
        common = 3 * (1 - rho ** (HORIZONS + 1)) / (1 - rho**6)
        return -np.concatenate([common + size * rho ** (HORIZONS + 1) for size in (1, 2)])

    f = MODEL.replace(responses={"total": "cumsum(y)", "share": wrap(share), "z": "-share"}).responses(TARGET)
    rhos = np.array([0.3, 0.8])
    slopes, values = jax.jit(jax.vmap(jax.jacrev(lambda rho: (f({"rho": rho}),) * 2, has_aux=True)))(rhos)
    np.testing.assert_allclose(values, [by_hand(rho) for rho in rhos], rtol=1e-12)
    np.testing.assert_allclose(slopes, [(by_hand(x + 1e-6) - by_hand(x - 1e-6)) / 2e-6 for x in rhos], atol=1e-8)


def test_each_f_keeps_what_the_function_computed_when_it_was_made(monkeypatch):
    model, plain = MODEL.replace(responses={"z": weighted}), np.outer([1, 2], 0.5**HORIZONS)
    used, unused = model.responses(TARGET), model.responses(TARGET)
    np.testing.assert_allclose(used(), plain.ravel())
    copy = pickle.dumps(used.formulas)
    monkeypatch.setitem(globals(), "WEIGHTS", HORIZONS + 1.0)
    np.testing.assert_allclose(model.responses(TARGET)(), (plain * WEIGHTS).ravel())
    np.testing.assert_allclose(unused({"rho": 0.9}), np.outer([1, 2], 0.9**HORIZONS).ravel())
    with pytest.raises(qb.InputError, match="has changed since"):
        pickle.loads(copy).evaluate(["z"], np.ones((6, 1, 2)), {})


def test_a_model_notices_a_change_before_its_function_is_used():
    factor = 2.0
    model = MODEL.replace(responses={"z": lambda x: factor * x.y})
    factor = 3.0
    with pytest.raises(qb.InputError, match=r"response 'z' reads a global .* has changed"):
        model.responses(TARGET)


def test_a_program_that_holds_a_function_is_not_kept_on_disk():
    held = [MODEL.replace(responses={"z": z}).responses(TARGET).formulas for z in ("2*y", weighted)]
    assert [trace_cache._pickled(formulas) is None for formulas in held] == [False, True]


@pytest.mark.parametrize("estimator", ["VAR", "LocalProjections"])
def test_a_target_follows_its_function_and_the_arrays_that_it_reads(estimator):
    def target(response):
        options = {"key": 0, "replications": 16} if estimator == "VAR" else {}
        return getattr(qb, estimator)(DATA, lags=1).target(max_horizon=3, responses={"z": response}, **options)

    def moving(x):
        return jnp.convolve(x["b"], window)[:4]

    window, expected = np.ones(2), target("sum(b, 2)")
    for factor in (1, 3):
        window *= factor
        found = target(moving)
        np.testing.assert_allclose(found.estimate, factor * expected.estimate, rtol=1e-10)
        np.testing.assert_allclose(found.covariance, factor**2 * expected.covariance, rtol=1e-8, atol=1e-14)


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda x: x.y[1:], r"shape \(5,\)\. Return one value for each horizon, in the shape \(6,\)"),
        (lambda x: x.y.sum(), r"shape \(\)"),
        (lambda x: {"y": x.y}, "returns a dict"),
        (lambda x: None, "returns a NoneType"),
        (lambda x: jnp.fft.fft(x.y), "complex"),
        (lambda x: x["rh0"] * x.y, "Did you mean 'rho'"),
        (lambda x: np.exp(x.y), "response 'z' must be written in JAX"),
        (lambda y, w: y, "Check the arguments"),
        (lambda x: x.rho * jnp.ones(6), "uses no variable"),
    ],
)
def test_bad_functions(function, message):
    with pytest.raises(qb.InputError, match=message):
        MODEL.replace(responses={"z": function}).responses(TARGET)


def test_a_function_may_not_close_over_a_traced_value():
    with pytest.raises(qb.InputError, match="Make that a parameter"):
        jax.grad(lambda k: MODEL.replace(responses={"z": lambda x: k * x.y}).responses(TARGET)().sum())(1.0)


def test_observables_refuse_only_the_functions_that_they_need():
    model, data = MODEL.replace(responses={"z": weighted, "twice": "2*z", "v": "y"}), {"v": DATA["a"]}
    innovations = DATA["a"] - 0.5 * np.r_[0, DATA["a"][:-1]]
    expected = jax.scipy.stats.norm.logpdf(innovations, scale=np.sqrt(np.r_[5 / 0.75, np.full(79, 5)])).sum()
    assert qb.Likelihood(model, data).evaluate({}) == pytest.approx(expected)
    with pytest.raises(qb.InputError, match=r"uses the response 'z'\. That is a function"):
        qb.Likelihood(model, data, observables={"v": "diff(twice)"})
    with pytest.raises(qb.InputError, match="observable 'v' is a function"):
        qb.Likelihood(model, data, observables={"v": weighted})

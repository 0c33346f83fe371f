import jax
import jax.numpy as jnp
import numpy as np
import pytest

import qbjax as qb
from tests.problems import central_difference

CALIBRATION = {"alpha": 0.3, "beta": 0.96, "rho": 0.8, "sigma": 0.02}


def growth(ahead, now, past, shock, p):
    """Brock and Mirman's model, whose exact policy is k = alpha beta exp(z) k(-1)^alpha."""
    return {
        "euler": 1 / now.c - p.beta * p.alpha * jnp.exp(ahead.z) * now.k ** (p.alpha - 1) / ahead.c,
        "budget": now.c + now.k - jnp.exp(now.z) * past.k**p.alpha,
        "technology": now.z - p["rho"] * past.z - shock.e,
    }


def growth_steady_state(p):
    k = (p.alpha * p.beta) ** (1 / (1 - p.alpha))
    return {"k": k, "c": k**p.alpha - k}


def growth_model(equations=growth, **options):
    declared = {"variables": ["c", "k", "z"], "shocks": ["e"], "parameters": CALIBRATION, "shock_sd": {"e": "sigma"}}
    if "guess" not in options:
        declared["steady_state"] = growth_steady_state
    return qb.Model(equations, **(declared | options))


def exact_capital(x, horizon=4):
    alpha, beta, rho = x
    k = (alpha * beta) ** (1 / (1 - alpha))
    return k * sum(alpha ** (horizon - j) * rho**j for j in range(horizon + 1))


STEADY_STATES = pytest.mark.parametrize("options", [{}, {"guess": {"c": 1.0, "k": 1.0}}], ids=["closed form", "Newton"])


@STEADY_STATES
def test_matches_the_exact_policy(options):
    model = growth_model(**options)
    solution = model.solve()
    k = (0.3 * 0.96) ** (1 / 0.7)
    assert solution.ok
    assert solution.status == "unique"
    assert (model.variables, model.shocks, model.parameters) == (("c", "k", "z"), ("e",), CALIBRATION)
    np.testing.assert_allclose(solution.steady_state, [k**0.3 - k, k, 0], atol=1e-12)
    np.testing.assert_allclose(solution.transition[1], [0, 0.3, 0.8 * k], atol=1e-11)
    expected = [exact_capital((0.3, 0.96, 0.8), horizon) for horizon in range(7)]
    np.testing.assert_allclose(solution.irf(6, size="unit")[:, 1, 0], expected, rtol=1e-10)
    np.testing.assert_allclose(solution.irf(6)[:, 1, 0], 0.02 * np.array(expected), rtol=1e-10)
    np.testing.assert_allclose(solution.irf(0, size="unit")[0], solution.impact)


@STEADY_STATES
@pytest.mark.slow
def test_derivatives_pass_through_the_steady_state(options):
    model, x = growth_model(**options), np.array([0.33, 0.95, 0.7])

    def capital(x):
        return model.solve(dict(zip(("alpha", "beta", "rho"), x, strict=True))).irf(4, size="unit")[4, 1, 0]

    def slope(x):
        gradient = jax.grad(capital)(x)
        return gradient, gradient

    hessian, gradient = jax.jit(jax.jacfwd(slope, has_aux=True))(x)
    np.testing.assert_allclose(gradient, central_difference(exact_capital, x), rtol=1e-8)
    np.testing.assert_allclose(hessian, jax.hessian(exact_capital)(x), rtol=1e-8)


def test_a_batch_has_a_status_for_each_draw():
    solution = jax.vmap(lambda rho: growth_model().solve({"rho": rho}))(np.array([0.5, 1.0, 1.2]))
    assert list(solution.status.name) == ["unique", "unique", "explosive"]
    assert np.isnan(solution.impact).any((1, 2)).tolist() == [False, False, True]


def test_failures_say_why():
    explosive = growth_model().solve({"rho": 1.2})
    assert not explosive.status
    assert "rho=1.2: 3 explosive roots for 2 forward-looking variables" in explosive.status.message
    assert np.isnan(explosive.irf(2)).all()
    wrong = growth_model(steady_state={"c": 1.0, "k": 1.0}).solve()
    assert wrong.status == "no steady state"
    assert "'euler'" in wrong.status.message
    assert np.isnan(wrong.steady_state).all()


def walk(ahead, now, past, shock, p):
    return [now.level - past.level - now.growth - p.drift, now.growth - p.rho * past.growth - shock.e]


def test_unit_roots_are_allowed_but_a_drift_has_no_steady_state():
    model = qb.Model(walk, variables=["level", "growth"], shocks=["e"], parameters={"rho": 0.5, "drift": 0.0})
    np.testing.assert_allclose(model.solve().irf(3)[:, 0, 0], [1, 1.5, 1.75, 1.875])
    np.testing.assert_allclose(model.solve({"rho": 1.0}).irf(3)[:, 0, 0], [1, 2, 3, 4], rtol=1e-7)
    assert model.solve({"drift": 0.1}).status == "no steady state"


def test_models_without_lags_or_without_leads():
    def static(ahead, now, past, shock, p):
        return jnp.stack([now.x - 2 * shock.e, now.y - now.x - p.beta * ahead.y])

    model = qb.Model(static, variables=["x", "y"], shocks=["e"], parameters={"beta": 0.5}, steady_state=0)
    np.testing.assert_allclose(model.solve().irf(1)[..., 0], [[2, 2], [0, 0]], atol=1e-12)
    assert model.solve({"beta": 1.5}).status == "indeterminate"


def economy(ahead, now, past, shock, p):
    return {
        "demand": now.y - ahead.y + now.r - ahead.pi - 0.3 * (past.y - now.y),
        "supply": now.pi - 0.99 * ahead.pi - 0.1 * now.y,
        "rule": now.r - 0.7 * past.r - 0.3 * (1.5 * ahead.pi + 0.2 * now.y) - shock.money,
    }


def economy_written_twice(ahead, now, past, shock, p):
    """Output is set a period ahead, as `plan`. Inflation and the rate see the shock."""
    return [
        now.y - past.plan,
        ahead.y - ahead.plan + ahead.r - ahead.expected - 0.3 * (now.y - ahead.y),
        now.expected - ahead.pi,
        now.pi - 0.99 * ahead.pi - 0.1 * now.y,
        now.r - 0.7 * past.r - 0.3 * (1.5 * ahead.pi + 0.2 * now.y) - shock.money,
    ]


def test_information_restriction_equals_a_model_with_plans():
    common = {"shocks": ["money"], "parameters": {}, "steady_state": 0}
    restricted = qb.Model(economy, variables=["y", "pi", "r"], information={"money": {"r": "rule", "pi": 1}}, **common)
    planned = qb.Model(economy_written_twice, variables=["y", "pi", "r", "plan", "expected"], **common)
    responses = restricted.solve().irf(8)
    assert responses[0, 0, 0] == 0
    np.testing.assert_allclose(responses, planned.solve().irf(8)[:, :3], atol=1e-11)


def test_responses_follow_the_targets_order():
    model = growth_model(responses={"stock": "100*cumsum(k)/alpha", "twice": "2*stock"})
    labels = [("e", "twice", 2), ("e", "z", 0), ("e", "stock", 1)]
    f = model.responses(qb.Target(np.zeros(3), se=np.ones(3), nobs=9, labels=labels))
    stock = 100 / 0.3 * 0.02 * np.cumsum([exact_capital((0.3, 0.96, 0.8), horizon) for horizon in range(3)])
    np.testing.assert_allclose(f({}), [2 * stock[2], 0.02, stock[1]])
    assert np.isnan(f({"rho": 1.2})).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"parameters": {"alfa": 0.3, "beta": 0.96, "rho": 0.8, "sigma": 1}}, "'alpha'.*Did you mean 'alfa'"),
        ({"variables": ["c", "k", "z", "w"]}, "3 equations for 4 variables"),
        ({"variables": ["c", "k", "z", "e"]}, "'e' is declared 2 times"),
        ({"variables": "c k z"}, "must be a list"),
        ({"parameters": CALIBRATION | {"rho": np.nan}}, "'rho' is nan"),
        ({"shock_sd": {"e": "sigm"}}, "Did you mean 'sigma'"),
        ({"shock_sd": {"e": -1}}, "cannot be negative"),
        ({"information": {"e": {"z": "tecnology"}}}, "Did you mean 'technology'"),
        ({"information": {"e": {"c": "euler"}}}, "appears in none"),
        ({"responses": {"y": "cumsum(kk)"}}, "Did you mean 'k'"),
        ({"steady_state": {"kk": 1}}, "Did you mean 'k'"),
        ({"steady_state": 0, "guess": 1}, "not both"),
        ({"equations": lambda a, n, *_: [n.c, n.k, np.exp(n.z)]}, "must be written in JAX"),
        ({"equations": lambda a, n, *_: [n.c, n.k, n.z == 1]}, "left - right"),
        ({"equations": lambda a, n, *_: [n.c, n.k, n.k]}, "'z' appears in no equation"),
    ],
)
def test_bad_declarations(options, message):
    with pytest.raises(qb.InputError, match=message):
        growth_model(**options)


def test_bad_calls():
    with pytest.raises(qb.InputError, match="Did you mean 'rho'"):
        growth_model().solve({"roh": 0.5})
    with pytest.raises(qb.InputError, match=r"jax\.vmap"):
        growth_model().solve({"rho": np.ones(3)})
    with pytest.raises(qb.InputError, match="Unknown response 'output'"):
        growth_model().responses(qb.Target([0.0], se=[1.0], nobs=9, labels=[("e", "output", 0)]))
    with pytest.raises(qb.InputError, match="labels"):
        growth_model().responses(qb.Target([0.0], se=[1.0], nobs=9))


def test_a_twice_integrated_variable_is_stable():
    def trend(ahead, now, past, shock, p):
        return [now.x - (1 + p.rho) * past.x + p.rho * past.lagged - shock.e, now.lagged - past.x]

    model = qb.Model(trend, variables=["x", "lagged"], shocks=["e"], parameters={"rho": 1.0}, steady_state=0)
    np.testing.assert_allclose(model.solve().irf(3)[:, 0, 0], [1, 2, 3, 4])
    codes = jax.vmap(lambda rho: model.solve({"rho": rho}).status)(np.array([0.9, 1, 1.0001, 1.1]))
    assert list(codes.name) == ["unique", "unique", "explosive", "explosive"]


def test_correlated_and_normalised_shocks():
    def noise(ahead, now, past, shock, p):
        return [now.a - 0.5 * past.a - shock.e, now.b - shock.u]

    options = {"shock_sd": {"e": 2.0, "u": 3.0}, "shock_correlations": {("e", "u"): "r"}, "steady_state": 0}
    model = qb.Model(noise, variables=["a", "b"], shocks=["e", "u"], parameters={"r": 0.6}, **options)
    np.testing.assert_allclose(model.solve().irf(0)[0], np.linalg.cholesky([[4, 3.6], [3.6, 9]]))
    assert model.solve({"r": 1.2}).status == "undefined"
    labels = [("e", "b", 0), ("u", "b", 0)]
    target = qb.Target([0, 0], se=[1, 1], nobs=9, labels=labels, normalisation=[("e", "a", 1, 0.25)])
    np.testing.assert_allclose(model.responses(target)({}), [1.8 / 4, 2.4])


def test_responses_keep_their_digits_when_large_coefficients_cancel():
    """The transition has entries near 2e4 and the roots 0.5 and 0, and the shock moves along the first root."""

    def cancelling(ahead, now, past, shock, p):
        gap = 2e4 * (past.a - past.b) / 3
        return [now.a - 0.5 * past.a - gap - shock.e, now.b - 0.5 * past.a - gap - shock.e]

    model = qb.Model(cancelling, variables=["a", "b"], shocks=["e"], parameters={}, steady_state=0)
    np.testing.assert_allclose(model.solve().irf(12)[:, 0, 0], 0.5 ** np.arange(13), rtol=1e-9)

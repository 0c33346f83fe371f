import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg

import qbjax as qb
from tests.problems import central_difference

KEY = jax.random.key(0)
OBSERVABLES = {"growth": "diff(level) + 0.5", "mix": "2*y - lag(x)*theta", "y": "y + lag(lag(x))"}


def _equations(ahead, now, past, shock, p):
    return [
        p.rho * past.x + shock.e + p.theta * past.m - now.x,
        shock.e - now.m,
        0.5 * ahead.y + 0.3 * past.y + now.x + shock.u - now.y,
        0.4 * past.g + shock.v + 0.5 * shock.u - now.g,
    ]


MODEL = qb.Model(
    _equations,
    variables=["x", "m", "y", "g"],
    shocks=["e", "u", "v"],
    parameters={"rho": 0.6, "theta": 0.7},
    steady_state=0.0,
    responses={"level": "cumsum(g) + x"},
)


def noise_target(names, lags=2, **options):
    data = dict(zip(names, np.random.default_rng(0).normal(size=(len(names), 100)), strict=True))
    return qb.VAR(data, lags=lags).target(KEY, max_horizon=5, replications=16, **options)


def test_an_arma_gives_its_yule_walker_autoregression():
    rho, theta = 0.6, 0.7
    first = (1 + rho * theta) * (rho + theta) / (1 - rho**2)
    gammas = np.array([(1 + 2 * rho * theta + theta**2) / (1 - rho**2), first, rho * first])
    slopes = scipy.linalg.solve_toeplitz(gammas[:2], gammas[1:])
    expected = [0, np.sqrt(gammas[0] - slopes @ gammas[1:])]
    for _ in range(5):
        expected.append(slopes @ expected[:-3:-1])
    np.testing.assert_allclose(MODEL.var_responses(noise_target(["x"]))(), expected[1:], rtol=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("scheme", ["Recursive", "LongRun", "Mixed", "External"])
def test_a_long_sample_comes_close(scheme):
    x, e, y, g = MODEL.solve().simulate(KEY, 400_000).T
    data = {"growth": g[2:] + np.diff(x)[1:] + 0.5, "mix": 2 * y[2:] - 0.7 * x[1:-1], "y": y[2:] + x[:-2]}
    instrument = e[2:] + np.random.default_rng(0).normal(size=len(e) - 2)
    arguments = {"Mixed": {"long_run": 1}, "External": {"shocks": {"e": "mix"}, "instrument": instrument}}.get(
        scheme, {}
    )
    identification = getattr(qb.identification, scheme)(**arguments)
    short = {name: values[:300] for name, values in data.items()}
    if scheme == "External":
        arguments["instrument"] = instrument[:300]
    target = qb.VAR(short, lags=2, identification=getattr(qb.identification, scheme)(**arguments)).target(
        KEY, max_horizon=5, replications=16, responses={"level": "cumsum(growth)", "mix": "mix"}
    )
    var = qb.VAR(data, lags=2, identification=identification)
    paths = var.irf(5)
    paths = {"level": paths[:, 0].cumsum(0), "mix": paths[:, 1]}
    expected = [paths[name][horizon, var.shocks.index(shock)] for shock, name, horizon in target.labels]
    ours = MODEL.var_responses(target, observables=OBSERVABLES)()
    np.testing.assert_allclose(ours, expected, atol=0.01 * np.abs(expected).max())


@pytest.mark.slow
def test_derivatives_to_second_order():
    f = MODEL.var_responses(noise_target(["growth", "mix"]), observables={k: OBSERVABLES[k] for k in ("growth", "mix")})
    value, point = jax.jit(lambda x: jnp.sum(f({"rho": x[0], "theta": x[1]}) ** 2)), np.array([0.6, 0.7])
    gradient = jax.jit(jax.grad(value))
    np.testing.assert_allclose(gradient(point), central_difference(value, point), rtol=1e-7)
    np.testing.assert_allclose(jax.jit(jax.hessian(value))(point), central_difference(gradient, point), rtol=1e-6)


def test_a_unit_root_has_a_status():
    f = MODEL.var_responses(noise_target(["x"]))
    assert np.isnan(f({"rho": 1.0})).all()
    assert "unit root" in f.status({"rho": 1.0}).message


@pytest.mark.parametrize(
    ("names", "observables", "message"),
    [
        (["x", "m", "y", "g"], None, "4 variables and the model only 3 shocks"),
        (["x", "levl"], None, "no variable or response 'levl'.*Did you mean 'level'"),
        (["x", "level"], None, "cumulates"),
        (["x", "y"], {"y": "exp(y)"}, "not linear"),
        (["x", "y"], {"z": "y"}, "Unknown variable of the VAR 'z'"),
    ],
)
def test_bad_input(names, observables, message):
    with pytest.raises(qb.InputError, match=message):
        MODEL.var_responses(noise_target(names), observables=observables)

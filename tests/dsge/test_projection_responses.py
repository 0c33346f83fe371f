import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg

import qbjax as qb
from qbjax.target import Derivation, with_derivation
from tests.dsge.test_var_responses import KEY, MODEL, OBSERVABLES
from tests.problems import central_difference

RHO, THETA = 0.6, 0.7
NOISE = np.random.default_rng(0).normal(size=(6, 100))
MEASURE = NOISE[0] + NOISE[5]


def noise_target(names, lags=2, target=None, **options):
    data = dict(zip(names, NOISE, strict=False))
    return qb.LocalProjections(data, lags=lags, **options).target(max_horizon=4, **(target or {}))


def instrumented(variable, shock="e", **options):
    return qb.identification.External({shock: variable}, instrument=MEASURE, **options)


def arma(theta):
    """The true responses of x, its autocovariances, and the slopes and residual variance of its AR(2)."""
    first = (1 + RHO * theta) * (RHO + theta) / (1 - RHO**2)
    gammas = np.array([(1 + 2 * RHO * theta + theta**2) / (1 - RHO**2), *first * RHO ** np.arange(6)])
    slopes = scipy.linalg.solve_toeplitz(gammas[:2], gammas[1:3])
    return np.array([1, *(RHO + theta) * RHO ** np.arange(4)]), gammas, slopes, gammas[0] - slopes @ gammas[1:3]


def test_a_recursive_projection_of_an_arma():
    f = MODEL.projection_responses(noise_target(["x"], lags=1, augment=True, bias_correction=True))
    np.testing.assert_allclose(f({"theta": 0.0}), RHO ** np.arange(5), rtol=1e-10)
    true, gammas, slopes, variance = arma(THETA)
    expected = [(gammas[h] - slopes @ gammas[h + 1 : h + 3]) / variance**0.5 for h in range(5)]
    np.testing.assert_allclose(f(), expected, rtol=1e-10)
    assert np.abs(f() - true).max() > 0.01
    assert np.isnan(f({"rho": 1.0})).all()
    assert "unit root" in f.status({"rho": 1.0}).message


def test_an_instrument_overstates_a_shock_that_is_not_invertible():
    f = MODEL.projection_responses(noise_target(["x"], identification=instrumented("x", flip=["e"])))
    true, _, _, variance = arma(2.0)
    np.testing.assert_allclose(f({"theta": 2.0}), -true * variance**0.5, rtol=1e-10)
    assert variance > 4


def test_an_observed_shock_has_no_bias_whatever_the_variables_and_roots():
    target = noise_target(["x", "m", "y", "g"], shocks={"e": MEASURE}, target={"normalisation": [("e", "y", 1, 2)]})
    f = MODEL.projection_responses(target)
    for params in ({}, {"rho": 1.0}):
        np.testing.assert_allclose(f(params), MODEL.responses(target)(params), atol=1e-12, equal_nan=False)


def test_controls_that_are_exact_functions_of_others_are_passed_over():
    """Given the lags of x and of e, which is also m, the innovation in `mix` is e + 2 times that of g."""
    observables = {"mix": "x + 2*g"}
    target = noise_target(["x", "m", "g", "mix"], shocks={"e": MEASURE}, contemporaneous=["mix"])
    f = MODEL.projection_responses(target, observables=observables)
    found = dict(zip(target.labels, f(), strict=True))
    left = (1 - 1 / (1 + 4 * 1.25)) ** 0.5  # the standard deviation of e, given that innovation
    np.testing.assert_allclose([found["e", "x", h] for h in range(5)], left * arma(THETA)[0], rtol=1e-9)
    np.testing.assert_allclose([found["e", "g", h] for h in range(5)], -left / 2 * 0.4 ** np.arange(5), rtol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("names", "options"),
    [
        (["x", "m"], {}),
        (["g", "x"], {"identification": instrumented("g")}),
        (["x", "y"], {"shocks": {"e": MEASURE}, "contemporaneous": ["x"]}),
        (["x", "g"], {"shocks": {"e": MEASURE}, "target": {"normalisation": [("e", "g", 0, 1)]}}),
    ],
)
def test_a_projection_that_the_model_leaves_undefined_has_a_status(names, options):
    f = MODEL.projection_responses(noise_target(names, **options))
    assert np.isnan(f()).all()
    assert "explain its shock exactly" in f.status().message


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["recursive", "external", "external, current", "observed", "observed, current"])
def test_a_long_sample_comes_close(kind):
    x, e, y, g = np.asarray(MODEL.solve().simulate(KEY, 400_000)).T
    data = {"growth": g[2:] + np.diff(x)[1:] + 0.5, "mix": 2 * y[2:] - 0.7 * x[1:-1]}
    first, second = e[2:] + np.random.default_rng(0).normal(size=(2, len(e) - 2))
    options = {"contemporaneous": ["growth"]} if "current" in kind else {}
    if "observed" in kind:
        options["shocks"] = {"e": e[2:]}
    if "external" in kind:
        options["identification"] = qb.identification.External({"e": "mix"}, instrument={"a": first, "b": -second})
    target = qb.LocalProjections(data, lags=1, **options).target(
        max_horizon=4, responses={"level": "cumsum(growth)", "mix": "mix"}
    )
    ours = MODEL.projection_responses(target, observables={name: OBSERVABLES[name] for name in data})()
    assert np.abs((ours - target.estimate) / target.se).max() < 4


@pytest.mark.slow
@pytest.mark.parametrize(
    ("names", "options"),
    [
        (["x", "y"], {}),
        (["y", "m", "x"], {"identification": instrumented("y")}),
        (["x", "m", "y"], {"shocks": {"e": MEASURE}, "contemporaneous": ["y"]}),
    ],
)
def test_derivatives_to_second_order(names, options):
    f = MODEL.projection_responses(noise_target(names, **options))
    value, point = jax.jit(lambda x: jnp.sum(f({"rho": x[0], "theta": x[1]}) ** 2)), np.array([RHO, THETA])
    gradient = jax.jit(jax.grad(value))
    np.testing.assert_allclose(gradient(point), central_difference(value, point), rtol=1e-7, equal_nan=False)
    np.testing.assert_allclose(jax.jit(jax.hessian(value))(point), central_difference(gradient, point), rtol=1e-6)


@pytest.mark.slow
def test_in_an_experiment_the_bands_cover_the_counterpart_and_miss_the_models_own_responses():
    def replication(key, periods):
        x = MODEL.solve().simulate(key, periods)[:, 0]
        scheme = qb.identification.Recursive({"e": "x"})
        target = qb.LocalProjections({"x": x}, lags=1, identification=scheme).target(max_horizon=3)
        counterparts = {"implied": MODEL.projection_responses(target), "own": MODEL.responses(target)}
        return {name: abs(f() - target.estimate) < 1.645 * target.se for name, f in counterparts.items()}

    covered = qb.montecarlo.run(replication, 2000, replications=256).values()
    # From 256 samples the coverage is uncertain by 0.019. This allows 3.5 times as much.
    np.testing.assert_allclose(covered["implied"].mean(0), 0.9, atol=0.066)
    assert covered["own"][:, 0].mean() < 0.1


def test_bad_input():
    target = noise_target(["x"])
    for other in (None, Derivation(np.arange(98), "")):
        with pytest.raises(qb.InputError, match=r"not one from a VAR.*aggregated or joined"):
            MODEL.projection_responses(with_derivation(target, other))
    with pytest.raises(qb.InputError, match=r"must be a qb\.Target"):
        MODEL.projection_responses(target.estimate)
    with pytest.raises(qb.InputError, match="Unknown shock 'money'"):
        MODEL.projection_responses(noise_target(["x"], shocks={"money": MEASURE}))
    with pytest.raises(qb.InputError, match="no variable or response 'levl', which is in the projections"):
        MODEL.projection_responses(noise_target(["levl"]))
    with pytest.raises(qb.InputError, match="needs the VAR"):
        MODEL.var_responses(target)

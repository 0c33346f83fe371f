import functools

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.linalg
import statsmodels.api as sm
from statsmodels.tsa.statespace.initialization import Initialization

import qbjax as qb
from qbjax.linalg.invariant import unit_root_projector

AT = {"rho": 0.8, "size": 0.7, "slope": 1.5, "root": 1.0}
ERRORS = np.array([0.3, 0.0])
STATES = ["x1", "x2", "x3", "x4"]
TURN = np.linalg.qr(np.random.default_rng(0).normal(size=(4, 4)))[0]


def matrices(p, xp=jnp):
    """A local linear trend that two series share, and two cycles."""
    root = p["root"]
    transition = xp.array([[root, 1, 0.2, 0], [0, root, 0, 0], [0, 0, p["rho"], 0.1], [0, 0, 0, 0.4]])
    impact = xp.array([[0.3, 0, 0.1], [0, 0.1, 0], [0, 0, p["size"]], [0.5, 0.2, 0]])
    return transition, impact, xp.array([[1, 0, 1, 0], [p["slope"], 0, 0, 1]])


def written(p):
    """The states are rotated by an angle that moves with a parameter, and with them the unit roots' subspace."""
    transition, impact, loading = matrices(p)
    cos, sin = jnp.cos(p["rho"]), jnp.sin(p["rho"])
    turn = TURN @ jnp.array([[cos, 0, -sin, 0], [0, 1, 0, 0], [sin, 0, cos, 0], [0, 0, 0, 1]])
    return qb.StateSpace(turn @ transition @ turn.T, turn @ impact, loading @ turn.T, measurement_error=ERRORS)


def turn_at(p):
    cos, sin = np.cos(p["rho"]), np.sin(p["rho"])
    return TURN @ np.array([[cos, 0, -sin, 0], [0, 1, 0, 0], [sin, 0, cos, 0], [0, 0, 0, 1]])


def in_statsmodels(data, p=AT):
    transition, impact, loading = matrices(p, np)
    model = sm.tsa.statespace.MLEModel(data, k_states=4, k_posdef=3)
    model["transition"], model["selection"], model["state_cov"] = transition, impact, np.eye(3)
    model["design"], model["obs_cov"] = loading, np.diag(ERRORS**2)
    start = Initialization(4)
    if p["root"] == 1:
        start.set((0, 2), "diffuse")
        start.set((2, 4), "stationary")
    else:
        start.set(None, "stationary")
    model.ssm.initialization, model.ssm.tolerance = start, 0
    return model


DATA = np.random.default_rng(1).normal(size=(40, 2)).cumsum(0)
DATA[0, 0] = DATA[1] = DATA[2, 1] = DATA[30, 0] = np.nan


@functools.cache
def likelihood():
    return qb.Likelihood(written, pd.DataFrame(DATA, columns=["a", "b"]), initial="diffuse")


@pytest.mark.parametrize("root", [1.0, 0.9])
def test_the_likelihood_agrees_with_statsmodels_with_and_without_unit_roots(root):
    theirs = in_statsmodels(DATA, AT | {"root": root}).ssm.loglikeobs()
    assert likelihood().log_likelihood(AT | {"root": root}) == pytest.approx(theirs.sum(), abs=1e-8, rel=0)


def test_the_smoother_agrees_with_statsmodels():
    paths, theirs, turn = likelihood().smooth(AT), in_statsmodels(DATA).ssm.smooth(), turn_at(AT)
    np.testing.assert_allclose(paths.to_frame()[STATES] @ turn, theirs.smoothed_state.T, atol=1e-8)
    np.testing.assert_allclose(turn.T @ paths.covariance[:, :4, :4] @ turn, theirs.smoothed_state_cov.T, atol=1e-8)
    np.testing.assert_allclose(paths.mean["e3"][1:], theirs.smoothed_state_disturbance[2, :-1], atol=1e-8)


@pytest.mark.slow
def test_filtered_values_and_contributions_agree_with_statsmodels():
    theirs, turn = in_statsmodels(DATA).ssm.filter(), turn_at(AT)
    np.testing.assert_allclose(likelihood().contributions(AT), theirs.llf_obs, atol=1e-8)
    updated, ahead = likelihood().filter(AT), likelihood().filter(AT, ahead=1)
    np.testing.assert_allclose(updated.to_frame()[STATES] @ turn, theirs.filtered_state.T, atol=1e-8)
    np.testing.assert_allclose(ahead.to_frame()[STATES] @ turn, theirs.predicted_state.T[1:], atol=1e-8)
    np.testing.assert_allclose(ahead.sd["a"][2:-1] ** 2, theirs.forecasts_error_cov[0, 0, 3:], atol=1e-8)
    assert list(ahead.to_frame().index) == list(range(1, 41))
    # One observation gives the trend's level, and its slope takes a second.
    assert np.isinf(ahead.sd["b"][:2]).all()
    assert updated.sd["b"][0] < 1e-6


@pytest.mark.slow
def test_derivatives_of_two_orders_agree_with_differences_of_statsmodels():
    names = ["rho", "size", "slope"]
    x = np.array([AT[name] for name in names])

    def ours(x):
        return likelihood().log_likelihood(AT | dict(zip(names, x, strict=True)))

    def theirs(x):
        return in_statsmodels(DATA, AT | dict(zip(names, x, strict=True))).ssm.loglike()

    def both(x):
        return jax.jacfwd(lambda x: (jax.grad(ours)(x),) * 2, has_aux=True)(x)

    hessians, gradients = jax.jit(jax.vmap(both))(np.tile(x, (2, 1)))
    np.testing.assert_allclose(gradients[1], sm.tools.numdiff.approx_fprime(x, theirs, centered=True), rtol=1e-6)
    np.testing.assert_allclose(hessians[1], sm.tools.numdiff.approx_hess3(x, theirs), rtol=1e-4)


def test_it_lowers_for_a_gpu():
    text = jax.jit(likelihood().log_likelihood).trace(AT).lower(lowering_platforms=("cuda",)).as_text()
    assert "lapack" not in text


def jordan(size, root=1.0):
    return root * np.eye(size) + np.eye(size, k=1)


@pytest.mark.parametrize(
    ("unit", "stable"),
    [
        (jordan(4), [0.9, 0.5]),
        (jordan(3), [0.99, 0.0, -0.7]),
        (jordan(2), [0.9995, 0.3, 0.3, 0.0]),
        (jordan(1), [0.99999, 0.3, 0.3, 0.0, 0.1]),
        (scipy.linalg.block_diag([[0, 1], [-1, 0]], -1, 1), [0.8, 0.2]),
        (jordan(1, 1.02), [0.998, 0.3, 0.3, 0.0, 0.1]),
        (np.eye(6), []),
        (np.eye(0), [0.9999, 0.5, 0.0, 0.0, -0.99, 0.2]),
    ],
)
def test_unit_roots_of_any_multiplicity_are_told_from_stable_ones(unit, stable):
    basis = np.random.default_rng(2).normal(size=(6, 6))
    matrix = basis @ scipy.linalg.block_diag(unit, np.diag(stable)) @ np.linalg.inv(basis)
    columns = basis[:, : len(unit)]
    np.testing.assert_allclose(jax.jit(unit_root_projector)(matrix), columns @ np.linalg.pinv(columns), atol=1e-7)

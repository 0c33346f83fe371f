"""A whole model on the native kernels and on the JAX path."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import qbjax as qb
from qbjax.expressions.responses import NamedResponses
from tests.kernels import VARIANTS, assert_close, needs_kernels, on

NAMES = ("xi_p", "r_pi", "rho_psi", "b")
POINTS = np.array(
    [[0.7, 1.5, 0.7, 0.6], [0.7, 0.5, 0.7, 0.6], [0.9, 2.5, 1.0, 0.1], [0.7, 1.5, 1.1, 0.6], [np.nan] * 4]
)


@pytest.fixture(scope="module")
def responses():
    """The model has an information restriction, formulas, and exogenous and static variables."""
    model = qb.models.medium_scale()
    labels = list(itertools.product(model.shocks, ("R", "gdp", "pi"), range(6)))[::-2]
    f = model.responses(qb.Target(np.ones(len(labels)), se=np.ones(len(labels)), nobs=100, labels=labels))
    return lambda x: f(dict(zip(NAMES, x, strict=True)))


def distance(responses):
    return lambda x: jnp.sum(jnp.nan_to_num(responses(x)) ** 2)


@pytest.mark.slow
@needs_kernels
def test_the_paths_agree_on_responses_failures_and_gradients(responses):
    def both(points):
        return jax.vmap(responses)(points), jax.vmap(jax.grad(distance(responses)))(points[:4])

    found = on(VARIANTS[0], both, POINTS)
    np.testing.assert_array_equal(np.isnan(found[0]).all(1), [False, True, False, True, True])
    assert_close(found, on("jax", both, POINTS), 1e-8)


@needs_kernels
@pytest.mark.parametrize("derivative", [lambda f: f, jax.grad, jax.jacfwd, jax.hessian])
def test_a_criterion_and_its_derivatives_leave_xla_no_loop(responses, derivative):
    traced = jax.jit(jax.vmap(derivative(distance(responses)))).trace(POINTS)
    text = traced.lower().as_text()
    assert "@qbjax_" in text
    assert not any(word in text for word in ("stablehlo.while", "stablehlo.scatter", "lapack"))


@pytest.mark.slow
def test_the_hessian_exports_for_cuda_without_our_kernels(responses):
    exported = jax.export.export(jax.jit(jax.vmap(jax.hessian(distance(responses)))), platforms=["cuda"])(POINTS)
    assert not any(word in exported.mlir_module() for word in ("@qbjax_", "lapack"))


@pytest.mark.parametrize(
    ("names", "variables"), [(["z"], "z"), (["y"], "xy"), (["sum"], "y"), (["twice", "z"], "yz"), (["x", "sum"], "xy")]
)
def test_responses_need_only_the_variables_that_they_use(names, variables):
    """The response y hides a variable, which later formulas still mean by that name."""
    every = NamedResponses.parse({"y": "x + y", "sum": "cumsum(y)", "twice": "2*sum"}, ["x", "y", "z"])
    few, paths = every.narrowed(names), np.random.default_rng(0).normal(size=(4, 3, 2))
    assert few.variables == tuple(variables)
    rows = [every.variables.index(name) for name in few.variables]
    np.testing.assert_array_equal(few.evaluate(names, paths[:, rows], {}), every.evaluate(names, paths, {}))

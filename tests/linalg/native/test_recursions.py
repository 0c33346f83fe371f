"""The native Stein equation, test of explosiveness and responses, against NumPy and the JAX path."""

import functools
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from qbjax.linalg.pick import pick
from qbjax.linalg.stein import is_explosive, solve_stein
from qbjax.statespace.responses import propagate
from tests.kernels import VARIANTS, assert_close, each_variant, needs_kernels, on
from tests.problems import central_difference

pytestmark = needs_kernels


def with_radius(rng, radii, size):
    matrices = rng.normal(size=(len(radii), size, size))
    return matrices * (radii / np.abs(np.linalg.eigvals(matrices)).max(1, initial=1e-9))[:, None, None]


@pytest.mark.sanitised
@each_variant
@pytest.mark.parametrize(("count", "m", "n"), [(1, 5, 3), (11, 4, 9), (3, 21, 18), (5, 0, 2), (5, 2, 0), (0, 2, 2)])
def test_the_stein_equation_holds_for_right_hand_sides_that_share_their_matrices(variant, count, m, n):
    rng, radii = np.random.default_rng(0), np.linspace(0.1, 0.999, count)
    left, right, c = with_radius(rng, radii, m), with_radius(rng, radii, n), rng.normal(size=(3, count, m, n))
    x = on(variant, jax.vmap(jax.vmap(solve_stein), (None, None, 0)), left, right, c)
    assert_close(x, left @ x @ right + c)


@pytest.mark.sanitised
@each_variant
def test_a_stein_equation_without_a_solution_spoils_only_itself(variant):
    rng = np.random.default_rng(0)
    a, c = with_radius(rng, np.array([0.5, 3, 0.9, 1, 0.2, 0.5, 0.5, 0.7]), 4), rng.normal(size=(8, 4, 4))
    a[5, 0, 0], a[6, 1, 2], good = np.nan, np.inf, [0, 2, 4, 7]
    x = on(variant, jax.vmap(solve_stein), a, a.mT, c)[good]
    assert_close(x, a[good] @ x @ a[good].mT + c[good])


@pytest.mark.sanitised
@each_variant
@pytest.mark.parametrize("size", [1, 5, 19])
def test_explosiveness_agrees_with_eigenvalues(variant, size):
    radii = np.array([0.1, 0.9, 0.9999, 1.0001, 1.1, 1e9, 1e-9, 0.5, 0.5, 0.99, 3])
    matrices = with_radius(np.random.default_rng(0), radii, size)
    matrices[7, 0, 0], matrices[8, -1, 0], radii[7:9] = np.nan, np.inf, np.inf
    np.testing.assert_array_equal(on(variant, jax.vmap(is_explosive), matrices), radii > 1)
    np.testing.assert_array_equal(on(variant, is_explosive, np.moveaxis(matrices, 0, -1)), radii > 1)


def by_powers(policy, impact, first, horizon, rows):
    paths = [impact]
    for _ in range(horizon):
        paths.append(policy @ paths[-1][first : first + policy.shape[1]])
    return jnp.stack(paths)[:, np.array(rows, int)]


@pytest.mark.sanitised
@each_variant
@pytest.mark.parametrize(
    ("count", "size", "states", "shocks", "horizon", "rows"),
    [
        (7, 6, 3, 2, 4, (5, 0, 2, 5)),
        (1, 23, 19, 9, 2, range(23)),
        (5, 3, 2, 1, 0, (0,)),
        (5, 3, 0, 2, 2, (1, 2)),
        (5, 3, 2, 0, 2, ()),
    ],
)
def test_responses_and_their_first_derivatives(variant, count, size, states, shocks, horizon, rows):
    rng = np.random.default_rng(0)
    point, change = ([rng.normal(size=(count, size, columns)) / 2 for columns in (states, shocks)] for _ in range(2))

    def both_modes(function, point, change):
        mapped = jax.vmap(lambda *operands: function(*operands, 1, horizon, rows))
        value, pushed = jax.jvp(mapped, point, change)
        return value, pushed, jax.vjp(mapped, *point)[1](pushed)

    found = on(variant, functools.partial(both_modes, propagate), point, change)
    assert_close(found, both_modes(by_powers, point, change))


@pytest.mark.sanitised
@each_variant
def test_picked_entries_and_their_derivatives(variant):
    x, places = np.random.default_rng(0).normal(size=(5, 7)), np.array([6, 0, 3])

    def expansion(take):
        def value(x):
            return jnp.prod(jnp.sin(take(x, places)) + np.arange(3))

        return jax.vmap(lambda x: (take(x, places), jax.grad(value)(x), jax.jacrev(jax.grad(value))(x)))

    assert_close(on(variant, expansion(pick), x), on("jax", expansion(jnp.take), x))


def criterion(x):
    """It maps over one operand of each kernel and not the other, so that reversing it must sum over a broadcast."""
    rng = np.random.default_rng(0)
    policy, impacts = jnp.tensordot(x, rng.normal(size=(3, 5, 3)), 1), jnp.sin(rng.normal(size=(2, 5, 2, 3)) @ x)
    paths = jax.vmap(lambda impact: propagate(policy, impact, 1, 4, [4, 1]))(impacts)
    sums = jax.vmap(lambda impact: solve_stein(policy[:3], policy[3:, 1:], impact[:3]))(impacts)
    return jnp.sum(jnp.cos(paths)) + jnp.sum(jnp.cos(sums))


AT = np.array([0.2, -0.15, 0.1])


@pytest.mark.sanitised
@each_variant
def test_second_derivatives_of_a_batch_agree_with_the_jax_path(variant):
    points = AT * np.linspace(0.5, 1, 5)[:, None]
    assert_close(on(variant, HESSIANS, points), on("jax", HESSIANS, points))


HESSIANS = jax.vmap(jax.hessian(criterion))


@pytest.mark.parametrize(
    "modes", [(jax.jacfwd,) * 2, (jax.jacrev,) * 2, (jax.jacrev, jax.jacfwd), (jax.jacrev, jax.jacfwd, jax.grad)]
)
def test_higher_derivatives_agree_with_differences_and_hold_no_loop(modes):
    lower = jax.jit(functools.reduce(lambda function, mode: mode(function), reversed(modes[1:]), criterion))
    higher = jax.jit(modes[0](lower))
    assert_close(higher(AT), central_difference(lower, AT), 1e-6)
    assert "while" not in higher.lower(AT).as_text()


def test_threads_do_not_disturb_each_other():
    rng, solve = np.random.default_rng(0), jax.jit(jax.vmap(solve_stein))
    cases = [(with_radius(rng, np.full(64, 0.99), n), rng.normal(size=(64, n, n))) for n in (3, 9, 17, 30)]
    expected = [np.asarray(solve(a, a, c)) for a, c in cases]
    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(lambda case: np.asarray(solve(case[0], *case)), cases * 10))
    assert_close(found, expected * 10, 0)


@pytest.mark.sanitised
def test_a_lack_of_memory_is_an_error():
    """The derivative keeps the states' path, which here would fill petabytes although no row is wanted."""

    def change(policy):
        return jax.grad(lambda p: propagate(p, jnp.ones((2, 1)), 0, 2**50, ()).sum())(policy)

    with pytest.raises(jax.errors.JaxRuntimeError, match="ran out of memory"):
        on(VARIANTS[0], change, np.eye(2))

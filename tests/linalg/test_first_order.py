import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from qbjax.linalg.doubling import StructuralForm, VariablePartition
from qbjax.linalg.stein import is_stable, solve_stein, spectral_radius
from qbjax.results.status import Code
from tests.linalg.systems import BLOCKS, SIZE, assert_agrees, by_qz, random_system, solve_dense, solver, stack
from tests.problems import central_difference

pytestmark = pytest.mark.usefixtures("each_path")


@settings(max_examples=300)
@given(st.integers(0, 2**32), st.sampled_from([0.0, 1.0, 4.0]), st.sampled_from([0.0, 0.3]))
def test_agrees_with_qz(seed, strength, zeros):
    system = random_system(np.random.default_rng(seed), strength=strength, zeros=zeros)
    assume(by_qz(system, BLOCKS)[2] > 1e-6)
    assert_agrees(system, BLOCKS, *solver(BLOCKS)(system))


def test_a_batch_agrees_with_qz_on_every_verdict():
    rng = np.random.default_rng(0)
    systems = [random_system(rng, strength=k % 4) for k in range(1001)]
    policies, codes = jax.device_get(solver(BLOCKS, batch=True)(stack(systems)))
    assert min(np.sum(codes == code) for code in (Code.UNIQUE, Code.INDETERMINATE, Code.EXPLOSIVE)) > 50
    for system, policy, code in zip(systems, policies, codes, strict=True):
        assert_agrees(system, BLOCKS, policy, code)


def test_a_large_batch_agrees_with_qz():
    blocks, rng = VariablePartition(10, 40, 30), np.random.default_rng(1)
    systems = [random_system(rng, 60, blocks, strength) for strength in (1, 5, 20, 30)]
    for system, *result in zip(systems, *solver(blocks, batch=True)(stack(systems)), strict=True):
        assert_agrees(system, blocks, *result)


@settings(max_examples=50)
@given(st.integers(0, 2**32))
def test_units_of_equations_and_variables_do_not_matter(seed):
    rng = np.random.default_rng(seed)
    system = random_system(rng, strength=4.0)
    verdict, expected, margin = by_qz(system, BLOCKS)
    assume(verdict == Code.UNIQUE and margin > 1e-4)
    rows, units = 10 ** rng.uniform(-6, 6, (SIZE, 1)), 10 ** rng.uniform(-4, 4, SIZE)
    columns = (units[BLOCKS.forward], units, units[BLOCKS.states], 1.0)
    policy, code = solver(BLOCKS)(StructuralForm(*(rows * m * c for m, c in zip(system, columns, strict=True))))
    assert code == Code.UNIQUE
    np.testing.assert_allclose(policy * units[:, None] / np.r_[units[BLOCKS.states], 1, 1], expected, atol=1e-8)


def two_variables(lead, current, lag):
    """A state k and a forward-looking y."""
    system = StructuralForm(
        np.array(lead, float)[:, None], np.array(current, float), np.array(lag, float)[:, None], np.ones((2, 1))
    )
    policy, code = solver(VariablePartition(0, 1, 1))(system)
    return np.asarray(policy), Code(int(code))


@pytest.mark.parametrize("root", [1.0, -1.0, 1 + 5e-7, 0.0, 0.7219])
def test_roots_up_to_the_threshold_are_stable(root):
    policy, code = two_variables([0, -0.5], [[1, 0], [-1, 1]], [-root, 0])
    assert code == Code.UNIQUE
    np.testing.assert_allclose(policy[:, 0], [root, root / (1 - 0.5 * root)], atol=1e-10)


@pytest.mark.parametrize(
    ("lead", "current", "lag", "verdict"),
    [
        ([0, -0.5], [[1, 0], [-1, 1]], [-1.00001, 0], Code.EXPLOSIVE),
        ([0, -1.0], [[1, 0], [-1, 1]], [-0.5, 0], Code.INDETERMINATE),  # a unit root in y
        ([0, -2.0], [[1, 0], [-1, 1]], [-1.0, 0], Code.INDETERMINATE),  # beside a unit root in k
        ([0, -2.0], [[1, 0], [-1, 1]], [-2.0, 0], Code.EXPLOSIVE),  # the counts agree, but y cannot offset k
        ([0.3, 0.6], [[1, 0.7], [2, 1.4]], [-0.5, -1.0], Code.INDETERMINATE),  # one equation twice
        ([0, np.nan], [[1, 0], [-1, 1]], [-0.5, 0], Code.NOT_CONVERGED),
    ],
)
def test_special_failures(lead, current, lag, verdict):
    policy, code = two_variables(lead, current, lag)
    assert code == verdict
    assert not policy.any()


def test_a_jump_can_offset_an_explosive_stock():
    """k = 2 k(-1) + y with y(+1) = y/2, as under an active fiscal rule."""
    policy, code = two_variables([0, 1], [[1, -1], [0, -0.5]], [-2, 0])
    assert code == Code.UNIQUE
    np.testing.assert_allclose(policy[:, 0], [0.5, -1.5])


def stock_that_no_jump_depends_on(rng):
    """Three states and three jumps, with an explosive combination of the states that enters no jump's equation."""
    basis = np.linalg.qr(rng.normal(size=(3, 3)))[0]
    own = np.triu(rng.normal(size=(3, 3)), 1) + np.diag([rng.uniform(1.02, 1.3), *rng.uniform(0.5, 1, 2)])
    felt = 0.1 * rng.normal(size=(3, 3)) * [0, 1, 1]
    lead = np.vstack([0.1 * rng.normal(size=(3, 3)), np.diag([rng.uniform(1.02, 1.3), *rng.uniform(0.5, 1, 2)])])
    return StructuralForm(-lead, np.eye(6), -np.vstack([basis @ own, felt]) @ basis.T, rng.normal(size=(6, 2)))


@pytest.mark.parametrize("batch", [False, True])
def test_an_iteration_that_rounding_has_taken_over_gives_no_verdict(batch):
    """From a first guess of zero, Y grows without bound in these systems, and what follows is noise."""
    rng, blocks = np.random.default_rng(0), VariablePartition(0, 3, 3)
    systems = [stock_that_no_jump_depends_on(rng) for _ in range(4000)]
    results = map(solver(blocks), systems)
    if batch:
        results = zip(*jax.device_get(solver(blocks, True)(stack(systems))), strict=True)
    unique = 0
    for system, (policy, code) in zip(systems, results, strict=True):
        if by_qz(system, blocks)[2] > 1e-4:
            assert_agrees(system, blocks, policy, code)
            unique += code == Code.UNIQUE
    assert unique > 100


def test_an_equation_without_current_variables():
    """y(+1) = 0.9 k(-1) and k = y/3."""
    system = StructuralForm(
        np.array([[1.0], [0]]), np.array([[0, 0], [1, -1 / 3]]), np.array([[-0.9], [0]]), np.ones((2, 1))
    )
    assert_agrees(system, VariablePartition(0, 1, 1), *solver(VariablePartition(0, 1, 1))(system))


@pytest.mark.slow
def test_derivatives_of_both_orders_in_both_modes():
    rng = np.random.default_rng(3)
    base, *directions = (random_system(rng, strength=strength) for strength in (5, 0, 0, 0))
    weights = rng.normal(size=(SIZE, 5))

    @jax.jit
    def value(x):
        system = jax.tree.map(lambda m, *changes: m + jnp.tensordot(x, jnp.stack(changes), 1), base, *directions)
        return jnp.sum(weights * solve_dense(system, BLOCKS)[0])

    x, gradient = np.zeros(3), jax.jit(jax.grad(value))
    assert value(x) != 0
    np.testing.assert_allclose(gradient(x), central_difference(value, x), rtol=1e-7)
    np.testing.assert_allclose(jax.jit(jax.jacfwd(value))(x), gradient(x), rtol=1e-10)
    expected = central_difference(gradient, x)
    for outer, inner in [(jax.jacfwd, jax.jacrev), (jax.jacrev, jax.jacrev), (jax.jacfwd, jax.jacfwd)]:
        np.testing.assert_allclose(jax.jit(outer(inner(value)))(x), expected, rtol=1e-6)


def test_stein_equation_agrees_with_scipy():
    rng = np.random.default_rng(0)
    a, c = rng.normal(size=(2, 5, 5))
    a *= 0.999 / np.abs(np.linalg.eigvals(a)).max()
    np.testing.assert_allclose(solve_stein(a, a.T, c), scipy.linalg.solve_discrete_lyapunov(a, c), rtol=1e-8)


def test_spectral_radius_agrees_with_eigenvalues():
    matrices = np.random.default_rng(0).normal(size=(20, 6, 6))
    expected = np.abs(np.linalg.eigvals(matrices)).max(1)
    np.testing.assert_allclose(jax.vmap(spectral_radius)(matrices), expected, rtol=1e-6)


@pytest.mark.parametrize(("root", "stable"), [(1 - 1e-6, True), (-1 + 1e-6, True), (1 + 1e-6, False), (1.01, False)])
def test_stability_with_a_repeated_root_near_the_circle(root, stable):
    jordan = np.array([[root, 1, 0, 0], [0, root, 0, 0], [0, 0, 0.5, 1], [0, 0, 0, 0]])
    bases = np.linalg.qr(np.random.default_rng(0).normal(size=(20, 4, 4)))[0]
    assert np.all(is_stable(bases @ jordan @ bases.mT) == stable)


def test_an_ill_conditioned_solution_is_refined_or_refused():
    """Systems built around a known policy with entries near 1e4 that almost cancel."""
    rng, blocks, accepted = np.random.default_rng(0), VariablePartition(0, 3, 0), 0
    for _ in range(100):
        basis = np.linalg.qr(rng.normal(size=(3, 3)))[0]
        policy = basis @ np.array([[0.5, 1e4, 0], [0, 0.2, 0], [0, 0, 0.1]]) @ basis.T
        lead, impact = 0.1 * rng.normal(size=(3, 3)), np.eye(3)
        found, code = solver(blocks)(StructuralForm(lead, impact - lead @ policy, -impact @ policy, np.eye(3)[:, :2]))
        if code == Code.UNIQUE:
            accepted += 1
            np.testing.assert_allclose(found[:, :3], policy, atol=1e-2, rtol=0)
    assert accepted

"""The native solver against QZ and against the JAX path, on models with exogenous and static variables."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from qbjax.linalg.doubling import StructuralForm, VariablePartition
from qbjax.linalg.sparse_form import Sparsity, exogenous_pairs, shortcuts
from qbjax.results.status import Code
from tests.kernels import VARIANTS, assert_close, each_variant, needs_kernels, on
from tests.linalg.systems import assert_agrees, by_qz, random_system, solve_dense, stack
from tests.problems import central_difference

pytestmark = needs_kernels


class Shape:
    """A random pattern with so many static, backward, mixed and forward variables, of which some are exogenous."""

    def __init__(self, counts, exogenous, seed=0, zeros=0.3, with_leads=1.0):
        rng, self.size = np.random.default_rng(seed), sum(counts)
        self.blocks = VariablePartition(counts[0], sum(counts[:3]), sum(counts[:2]))
        lead, current, lag = rng.random((3, self.size, self.size)) >= zeros
        current |= np.eye(self.size, dtype=bool)
        self.exogenous = rng.permutation(self.size)[:exogenous]
        for k, variable in enumerate(self.exogenous):
            earlier = np.isin(np.arange(self.size), self.exogenous[: k + 1])
            lead[variable], current[variable], lag[variable] = False, current[variable] & earlier, earlier
        lead &= (rng.random(self.size) < with_leads)[:, None]
        self.equations = rng.permutation(self.size)
        parts = lead[:, self.blocks.forward], current, lag[:, self.blocks.states], np.ones((self.size, 2), bool)
        self.pattern = np.hstack(parts)[self.equations]
        self.solve = functools.partial(solve_dense, blocks=self.blocks, pattern=self.pattern)
        self.solve_many = jax.vmap(self.solve)

    def draw(self, rng, strength):
        system = random_system(rng, self.size, self.blocks, strength=0.0)
        system.current[np.arange(self.size), self.equations] += strength
        splits = np.cumsum([part.shape[1] for part in system[:3]])
        return StructuralForm(*np.split(np.hstack(system) * self.pattern, splits, 1))

    def draws(self, count, strengths=(0, 1, 2, 4, 8)):
        rng = np.random.default_rng(1)
        return [self.draw(rng, strengths[k % len(strengths)]) for k in range(count)]


MIXED = Shape((2, 3, 2, 2), 3)


def check(shape, systems, policies, codes):
    """Against QZ, for the systems that are not close to a boundary. It returns their codes."""
    checked = []
    for system, policy, code in zip(systems, policies, codes, strict=True):
        verdict, _, margin = by_qz(system, shape.blocks)
        roots = [system.lag[row, v - shape.blocks.first_state] / system.current[row, v] for row, v in own_lags(shape)]
        if np.any(np.abs(roots) > 1 + 1e-5):  # nothing can offset such a root, whatever the count of roots says
            assert code == Code.EXPLOSIVE
        elif margin > 1e-6:
            assert_agrees(system, shape.blocks, policy, code)
            checked.append(verdict)
        assert code == Code.UNIQUE or not policy.any()
    return checked


def own_lags(shape):
    sparsity = Sparsity.of(shape.blocks, 2, shape.pattern, np.eye(shape.pattern.shape[1]))
    pairs = np.reshape(exogenous_pairs(sparsity, shape.size), (-1, 2))
    assert set(pairs[:, 1]) >= set(shape.exogenous)
    return [(row, v) for row, v in pairs if shape.blocks.first_state <= v < shape.blocks.states_end]


@pytest.mark.sanitised
@each_variant
def test_a_batch_agrees_with_qz_on_every_verdict(variant):
    systems = MIXED.draws(203)
    checked = check(MIXED, systems, *on(variant, MIXED.solve_many, stack(systems)))
    assert min(checked.count(code) for code in (Code.UNIQUE, Code.INDETERMINATE, Code.EXPLOSIVE)) > 3


def test_the_paths_agree_on_policies_and_on_which_draws_fail():
    systems = stack(MIXED.draws(500))
    expected, verdicts = on("jax", MIXED.solve_many, systems)
    for variant in VARIANTS:
        policies, codes = on(variant, MIXED.solve_many, systems)
        np.testing.assert_array_equal(codes == Code.UNIQUE, verdicts == Code.UNIQUE)
        for policy, reference in zip(policies, expected, strict=True):
            assert_close(policy, reference, 1e-8)


@pytest.mark.sanitised
@each_variant
def test_a_model_with_few_equations_that_hold_leads_agrees_with_qz(variant):
    shape = Shape((1, 2, 3, 4), 2, with_leads=0.4)
    sparsity = Sparsity.of(shape.blocks, 2, shape.pattern, np.eye(shape.pattern.shape[1]))
    assert 0 < len(shortcuts(sparsity, shape.size)["summed"]) < 5
    systems = shape.draws(203)
    checked = check(shape, systems, *on(variant, shape.solve_many, stack(systems)))
    assert {Code.UNIQUE, Code.INDETERMINATE, Code.EXPLOSIVE} <= set(checked)


@pytest.mark.sanitised
@settings(max_examples=20)
@given(st.tuples(*[st.integers(0, 5)] * 4), st.integers(0, 20), st.integers(0, 2**32), st.sampled_from([1, 2, 5, 11]))
def test_any_shape_agrees_with_qz(counts, exogenous, seed, count):
    """Any block may be empty, and every variable may be exogenous."""
    assume(sum(counts))
    shape = Shape(counts, exogenous % (sum(counts) + 1), seed, with_leads=0.4)
    systems = shape.draws(count, strengths=(8, 3, 1))
    check(shape, systems, *on(VARIANTS[seed % len(VARIANTS)], shape.solve_many, stack(systems)))


@pytest.mark.sanitised
@each_variant
def test_a_large_model_agrees_with_qz(variant):
    shape = Shape((17, 19, 21, 10), 9, zeros=0.9)
    systems = shape.draws(3, strengths=(12, 1, 20))
    assert Code.UNIQUE in check(shape, systems, *on(variant, shape.solve_many, stack(systems)))


@pytest.mark.sanitised
@each_variant
def test_a_draw_is_solved_alike_whatever_its_neighbours(variant):
    """Among them are draws that fail, that need another attempt, and that hold NaN, infinities or only zeros."""
    systems = stack(MIXED.draws(37))
    policies, codes = on(variant, MIXED.solve_many, systems)
    spoiled = StructuralForm(*(matrix.copy() for matrix in systems))
    spoiled.current[0], spoiled.lead[5], spoiled.shock[10], spoiled.lag[15] = np.nan, np.inf, -np.inf, 1e308
    spoiled.current[20] = 0
    for matrix in spoiled:
        matrix[25] = 0
    found, verdicts = on(variant, MIXED.solve_many, spoiled)
    np.testing.assert_array_equal(verdicts[[0, 5, 10, 25]], [*[Code.NOT_CONVERGED] * 3, Code.INDETERMINATE])
    assert not found[[0, 5, 10, 25]].any()
    rest = np.arange(37) % 5 != 0
    np.testing.assert_array_equal(found[rest], policies[rest])
    np.testing.assert_array_equal(verdicts[rest], codes[rest])
    one_by_one = on(variant, lambda batch: jax.lax.map(MIXED.solve, batch), spoiled)
    np.testing.assert_array_equal(one_by_one[1], verdicts)
    assert_close(one_by_one[0][rest], found[rest])


@pytest.mark.sanitised
@each_variant
def test_an_empty_batch_gives_empty_results(variant):
    systems = StructuralForm(*(matrix[:0] for matrix in stack(MIXED.draws(1))))
    assert [x.shape for x in on(variant, MIXED.solve_many, systems)] == [(0, 9, 7), (0,)]


@pytest.mark.sanitised
@each_variant
@pytest.mark.parametrize("count", [1, 9])
@pytest.mark.parametrize(("root", "verdict"), [(1.0, Code.UNIQUE), (1.0001, Code.EXPLOSIVE)])
def test_a_repeated_unit_root_is_stable(variant, count, root, verdict):
    """A stock that is integrated twice, in a basis that hides the triangle, and a price that discounts it."""
    blocks, bases = VariablePartition(0, 2, 2), np.linalg.qr(np.random.default_rng(0).normal(size=(count, 2, 2)))[0]
    current, lead = np.array([[1.0, 0, 0], [0, 1, 0], [-1, 0, 1]]), np.array([[0], [0], [-0.5]])
    transitions = bases @ np.array([[root, 1], [0, root]]) @ bases.mT
    systems = stack([StructuralForm(lead, current, -np.eye(3, 2) @ a, np.eye(3, 2)) for a in transitions])
    policies, codes = on(variant, jax.vmap(functools.partial(solve_dense, blocks=blocks)), systems)
    np.testing.assert_array_equal(codes, verdict)
    assert_close(policies[:, :2, :2], transitions * (verdict == Code.UNIQUE))


@pytest.mark.parametrize(
    ("now", "before", "verdict"),
    [
        (1, -1, Code.UNIQUE),
        (1, 1 + 5e-7, Code.UNIQUE),
        (1, 0, Code.UNIQUE),
        (1, -1.00001, Code.EXPLOSIVE),
        (0, 1, Code.EXPLOSIVE),
        (0, 0, Code.INDETERMINATE),
    ],
)
def test_the_paths_agree_on_an_exogenous_root(now, before, verdict):
    parts = [[0], [-0.5]], [[now, 0], [-1, 1]], [[before], [0]], [[1], [0]]
    system = StructuralForm(*(np.array(part, float) for part in parts))
    policy, code = on(VARIANTS[0], solve_with_an_exogenous_state, system)
    assert code == verdict
    assert_close((policy, code), on("jax", solve_with_an_exogenous_state, system))


def solve_with_an_exogenous_state(system):
    return solve_dense(system, VariablePartition(0, 1, 1), np.array([[0, 1, 0, 1, 1], [1, 1, 1, 0, 0]], bool))


def criterion():
    """A function of three numbers. The system is indeterminate once the first is large."""
    rng = np.random.default_rng(2)
    base, *directions = (MIXED.draw(rng, strength) for strength in (6, 0, 0, 0))
    directions[0] = StructuralForm(base.lead, *(0 * matrix for matrix in base[1:]))
    weights = rng.normal(size=(9, 7))

    def value(x):
        system = jax.tree.map(lambda m, *changes: m + jnp.tensordot(x, jnp.stack(changes), 1), base, *directions)
        return jnp.sum(weights * jnp.sin(MIXED.solve(system)[0]))

    return value


POINTS = 0.1 * np.random.default_rng(0).normal(size=(7, 3)) + 100 * np.outer(np.arange(7) == 2, [1, 0, 0])


@functools.cache
def slopes_by_differences():
    value = jax.jit(criterion())
    return np.array([central_difference(value, x) for x in POINTS])


@pytest.mark.sanitised
@each_variant
def test_first_derivatives_agree_with_differences_and_vanish_on_failure(variant):
    value = criterion()

    def every_way(points):
        by_draw = jax.vmap(jax.grad(value))(points), jax.vmap(jax.jacfwd(value))(points)
        return *by_draw, jax.grad(lambda x: jax.vmap(value)(x).sum())(points), jax.lax.map(jax.grad(value), points)

    expected = slopes_by_differences()
    np.testing.assert_array_equal(expected.any(1), np.arange(7) != 2)
    assert_close(on(variant, every_way, POINTS), [expected] * 4, 1e-7)


@pytest.mark.sanitised
@each_variant
def test_the_hessian_agrees_with_differences_and_needs_only_kernels(variant):
    value = criterion()
    gradient, hessian = jax.jit(jax.grad(value)), jax.hessian(value)
    expected = np.array([central_difference(gradient, x) for x in POINTS])
    assert_close(on(variant, lambda x: (jax.vmap(hessian)(x), hessian(x[0])), POINTS), (expected, expected[0]), 1e-6)
    assert "qbjax_stein" not in str(jax.make_jaxpr(hessian)(POINTS[0]))


@pytest.mark.parametrize(
    ("outer", "inner"), [(jax.jacfwd, jax.jacfwd), (jax.jacrev, jax.grad), (jax.jacrev, jax.jacfwd)]
)
def test_second_derivatives_agree_with_differences_and_hold_no_loop(outer, inner):
    value = criterion()
    gradient, hessian = jax.jit(jax.grad(value)), jax.jit(jax.vmap(outer(inner(value))))
    assert_close(hessian(POINTS), np.array([central_difference(gradient, x) for x in POINTS]), 1e-6)
    assert "while" not in hessian.lower(POINTS).as_text()

"""Random rational-expectations systems, and their solution by QZ."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg

from qbjax.linalg.doubling import STABLE_BELOW, StructuralForm, VariablePartition
from qbjax.linalg.first_order import first_order
from qbjax.linalg.sparse_form import SparseForm, Sparsity
from qbjax.results.status import Code

SIZE, BLOCKS = 6, VariablePartition(first_state=1, states_end=4, first_forward=3)


def by_qz(system, blocks):
    """Klein's method on the companion pencil: the verdict, the policy, and how close the case is to a boundary."""
    lead, current, lag, shock = system
    size, states = len(current), lag.shape[1]
    pick = np.eye(size)
    later = np.block([[np.zeros((size, states)), lead @ pick[blocks.forward]], [np.eye(states, states + size)]])
    now = np.block([[-lag, -current], [np.zeros((states, states)), pick[blocks.states]]])
    _, _, top, bottom, _, z = scipy.linalg.ordqz(
        now, later, sort=lambda a, b: np.abs(a) < STABLE_BELOW * np.abs(b), output="complex"
    )
    stable = np.sum(np.abs(top) < STABLE_BELOW * np.abs(bottom))
    margin = np.min(np.abs(np.abs(top) - STABLE_BELOW * np.abs(bottom)) / (np.abs(top) + np.abs(bottom)))
    if stable != states:
        return (Code.INDETERMINATE if stable > states else Code.EXPLOSIVE), None, margin
    p = (z[states:, :states] @ np.linalg.pinv(z[:states, :states])).real
    q = -np.linalg.lstsq(current + lead @ p[blocks.forward] @ pick[blocks.states], shock)[0]
    return Code.UNIQUE, np.hstack([p, q]), min(margin, 1 / np.linalg.cond(z[:states, :states]) if states else 1)


def random_system(rng, size=SIZE, blocks=BLOCKS, strength=1.0, zeros=0.0):
    def matrix(columns):
        return rng.normal(size=(size, columns)) * (rng.random((size, columns)) >= zeros)

    current = matrix(size) + strength * np.eye(size)[rng.permutation(size)]
    return StructuralForm(
        matrix(size - blocks.first_forward), current, matrix(blocks.states_end - blocks.first_state), matrix(2)
    )


def solve_dense(system, blocks, pattern=None):
    """Each column has a slot of its own. Without a pattern, the solver is told of no zeros."""
    entries = jnp.concatenate(system, 1)
    pattern = np.ones(entries.shape, bool) if pattern is None else pattern
    sparsity = Sparsity.of(blocks, system.shock.shape[1], pattern, np.eye(entries.shape[1]))
    return first_order(SparseForm(entries, sparsity))


@functools.cache
def solver(blocks, batch=False):
    solve = functools.partial(solve_dense, blocks=blocks)
    return jax.jit(jax.vmap(solve) if batch else solve)


def stack(systems):
    return StructuralForm(*map(np.stack, zip(*systems, strict=True)))


def assert_agrees(system, blocks, policy, code):
    verdict, expected, _ = by_qz(system, blocks)
    assert Code(int(code)) == verdict
    if verdict == Code.UNIQUE:
        np.testing.assert_allclose(policy, expected, atol=1e-8 * max(1, np.abs(expected).max()), rtol=0)

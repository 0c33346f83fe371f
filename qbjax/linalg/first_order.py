"""The first-order solution as a differentiable function of the system's matrices."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_batching import sequential_vmap
from jaxtyping import Array

from qbjax.linalg import lanes
from qbjax.linalg.doubling import STABLE_BELOW, StructuralForm, VariablePartition, solve_by_doubling, unscale
from qbjax.linalg.native.primitive import Kernel
from qbjax.linalg.native.tangent import tangent_kernel
from qbjax.linalg.small import LARGEST_IN_LANES, invert
from qbjax.linalg.sparse_form import SparseForm, Sparsity, shortcuts
from qbjax.linalg.stein import solve_stein
from qbjax.results.status import Code
from qbjax.runtime import kernels
from qbjax.runtime.arguments import on_a_cpu

_LARGEST_ON_A_CPU = 32  # variables in lanes; with more, a block of lanes spills from the cache and LAPACK wins


def first_order(system: SparseForm) -> tuple[Array, Array]:
    """The policy `[P, Q]` in `y(t) = P y[states](t-1) + Q e(t)`, which is zero on failure, and a `Code`.

    Derivatives of any order come from the equations that the policy solves, not from the iteration.
    They are zero where there is no unique solution.
    """
    entries, sparsity = system
    if not kernels.are_native():
        return first_order_in_jax(system.dense(), sparsity.blocks)
    policy, code = _native(entries, **shortcuts(sparsity, len(entries)), **sparsity._asdict())
    return policy, code


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def first_order_in_jax(system: StructuralForm, blocks: VariablePartition) -> tuple[Array, Array]:
    most = _LARGEST_ON_A_CPU if on_a_cpu() else LARGEST_IN_LANES
    policy, code, scales = _solver(blocks, len(system.current) <= most)(*system)
    return unscale(policy, scales, blocks), code


@functools.cache
def _solver(blocks: VariablePartition, small: bool) -> Any:
    def kernel(*matrices: Array) -> tuple[Array, Array, Array]:
        return solve_by_doubling(StructuralForm(*matrices), blocks)

    if small:
        return jax.jit(lanes.with_lanes(kernel))
    # A CPU factorises large matrices one by one anyway. In a loop, no draw waits for a slower one.
    return jax.jit(sequential_vmap(kernel) if on_a_cpu() else kernel)


def impact_matrix(system: StructuralForm, blocks: VariablePartition, policy: Array) -> Array:
    """The derivative of the equations by y(t), once expectations follow the policy."""
    expectations = system.lead @ policy[blocks.forward, : system.lag.shape[1]]
    return system.current + jnp.pad(expectations, ((0, 0), (blocks.first_state, len(policy) - blocks.states_end)))


def determinacy_margin(system: StructuralForm, blocks: VariablePartition, policy: Array, ok: Array) -> Array:
    """A smooth number that falls to zero as an explosive root comes down to the unit circle. It has first derivatives.

    The inverses of those roots are the eigenvalues of F below. The margin is one over the sum of its squared powers.
    """
    if not system.lead.shape[1]:
        return jnp.ones(())
    inverse, _ = invert(jnp.where(ok, impact_matrix(system, blocks, policy), jnp.eye(len(policy))))
    f = -STABLE_BELOW * (inverse @ jnp.where(ok, system.lead, 0.0))[blocks.forward]
    fixed, one = jax.lax.stop_gradient(f), jnp.eye(len(f))
    right, left = solve_stein(fixed, fixed.T, one), solve_stein(fixed.T, fixed, one)
    return 1 / (jnp.trace(right) + 2 * jnp.sum(left @ fixed @ right * (f - fixed)))


@first_order_in_jax.defjvp
def _first_order_jvp(
    blocks: VariablePartition, primals: tuple[StructuralForm], tangents: tuple[StructuralForm]
) -> tuple[Any, Any]:
    (system,), (change,) = primals, tangents
    policy, code = first_order_in_jax(system, blocks)
    return (policy, code), (
        _policy_change(system, blocks, policy, code, change),
        np.zeros(code.shape, jax.dtypes.float0),
    )


def _policy_change(
    system: StructuralForm, blocks: VariablePartition, policy: Array, code: Array, change: StructuralForm
) -> Array:
    s, f, states, ok = blocks.states, blocks.forward, system.lag.shape[1], code == int(Code.UNIQUE)

    # With M the impact matrix, M dG + lead dP[f] G[s] = -(terms in the matrices' changes). Its rows f
    # and its state columns are a Stein equation in dP[f].
    inverse, _ = invert(jnp.where(ok, impact_matrix(system, blocks, policy), jnp.eye(len(policy))))
    gain = -inverse @ jnp.where(ok, system.lead, 0.0)
    moved = (
        change.lead @ (policy[f, :states] @ policy[s])
        + change.current @ policy
        + jnp.concatenate([change.lag, change.shock], 1)
    )
    direct = -inverse @ jnp.where(ok, moved, 0.0)
    forward_change = solve_stein(gain[f], policy[s, :states], direct[f, :states])
    return direct + gain @ (forward_change @ policy[s])


def _policy_shape(entries: tuple[int, ...], *_: Any, blocks: VariablePartition, shocks: int, **__: Any) -> Any:
    return entries[0], blocks.states_end - blocks.first_state + shocks


def _solve_entries(entries: Array, exogenous: Any, summed: Any, **settings: Any) -> tuple[Array, Array]:
    sparsity = Sparsity(**settings)
    return first_order_in_jax(sparsity.expand(entries), sparsity.blocks)


def _change_for_entries(entries: Array, policy: Array, code: Array, change: Array, **settings: Any) -> Array:
    sparsity = Sparsity(**settings)
    return _policy_change(sparsity.expand(entries), sparsity.blocks, policy, code, sparsity.expand(change))


_native = Kernel(
    "first_order",
    [2],
    lambda entries, **settings: [_policy_shape(entries, **settings), jax.ShapeDtypeStruct((), jnp.result_type(int))],
    _solve_entries,
)
_native_change = tangent_kernel(
    "policy_change", _change_for_entries, fixed=[2, 2, 0], inputs=[2], result=2, shape=_policy_shape, flags=1
)


@_native.define_jvp
def _native_jvp(primals: Any, tangents: Any, exogenous: Any, summed: Any, **settings: Any) -> Any:
    policy, code = _native(*primals, exogenous=exogenous, summed=summed, **settings)
    return (policy, code), (*_native_change(*primals, policy, code, *tangents, **settings), None)

"""A JAX primitive from a kernel in C++ and the same function in JAX."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import ShapedArray
from jax.extend.core import Primitive
from jax.extend.mlir import ir
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array

from qbjax.runtime import kernels

Shape = tuple[int, ...]


class Kernel:
    """The C++ kernel `name` on a CPU, and `reference` on other platforms and in users' exports.

    `ranks` gives the number of axes of each operand in one draw. Any axes before those are a batch, and broadcast as
    in NumPy. `vmap` adds to them, so any nesting makes one call, and an operand that is not mapped is not copied.

    `reference(*operands, **settings)` takes one draw and returns a sequence of arrays. `results(*shapes, **settings)`
    gives their shapes, or a `jax.ShapeDtypeStruct` for one that is not of floats. A setting is an int, a bool, a float
    or a tuple of ints.
    """

    def __init__(
        self, name: str, ranks: Sequence[int], results: Callable[..., Sequence[Any]], reference: Callable[..., Any]
    ) -> None:
        self.name, self._ranks, self._results, self._reference = name, tuple(ranks), results, reference
        self.primitive = primitive = Primitive(f"qbjax_{name}")
        primitive.multiple_results = True
        primitive.def_impl(lambda *operands, **settings: _eagerly(primitive, tuple(settings.items()), *operands))
        primitive.def_abstract_eval(self._abstract)
        batching.primitive_batchers[primitive] = self._batch
        mlir.register_lowering(primitive, mlir.lower_fun(self.in_jax))
        mlir.register_lowering(primitive, self._lower_for_cpu, platform="cpu")

    def __call__(self, *operands: Any, **settings: Any) -> Sequence[Array]:
        arrays = [jnp.asarray(x, float if jnp.issubdtype(jnp.result_type(x), np.floating) else None) for x in operands]
        depth = max(x.ndim - rank for x, rank in zip(arrays, self._ranks, strict=True))
        aligned = (
            jax.lax.expand_dims(x, range(depth + rank - x.ndim)) for x, rank in zip(arrays, self._ranks, strict=True)
        )
        results: Sequence[Array] = self.primitive.bind(*aligned, **settings)
        return results

    def define_jvp(self, rule: Callable[..., Any]) -> Callable[..., Any]:
        """`rule(primals, tangents, **settings)` gives the results and their tangents. None stands for a zero tangent.

        The arrays may have batch axes. Unlike that of `jax.custom_jvp`, the rule survives the linearising of a loop.
        """

        def jvp(primals: Any, tangents: Any, **settings: Any) -> Any:
            results, changes = rule(primals, [None if type(t) is ad.Zero else t for t in tangents], **settings)
            return list(results), [
                ad.Zero(jax.typeof(x).to_tangent_aval()) if change is None else jnp.broadcast_to(change, x.shape)
                for x, change in zip(results, changes, strict=True)
            ]

        ad.primitive_jvps[self.primitive] = jvp
        return rule

    def define_transpose(self, rule: Callable[..., Any]) -> Callable[..., Any]:
        """`rule(cotangents, *operands, **settings)` gives a cotangent or None for each operand.

        The operands in which the kernel is linear arrive as None. Sums over broadcast axes are taken here.
        """

        def transpose(cotangents: Any, *operands: Any, **settings: Any) -> Any:
            known = [None if ad.is_undefined_primal(x) else x for x in operands]
            pulled = rule([ad.instantiate_zeros(c) for c in cotangents], *known, **settings)
            return [
                _sum_to(c, x.aval.shape) if c is not None and ad.is_undefined_primal(x) else None
                for x, c in zip(operands, pulled, strict=True)
            ]

        ad.primitive_transposes[self.primitive] = transpose
        return rule

    def reference_jvp(self, primals: Sequence[Array], tangents: Sequence[Array | None], **settings: Any) -> Any:
        """A rule for `define_jvp` that differentiates the reference, which may itself call other kernels."""
        moving = [k for k, tangent in enumerate(tangents) if tangent is not None]

        def function(*moved: Array) -> list[Array]:
            replaced = dict(zip(moving, moved, strict=True))
            return self.in_jax(*(replaced.get(k, x) for k, x in enumerate(primals)), **settings)

        return jax.jvp(function, [primals[k] for k in moving], [tangents[k] for k in moving])

    def _batch_shape(self, operands: Sequence[Any]) -> Shape:
        return jnp.broadcast_shapes(*(x.shape[: x.ndim - r] for x, r in zip(operands, self._ranks, strict=True)))

    def _abstract(self, *operands: Any, **settings: Any) -> list[ShapedArray]:
        batch, floats = self._batch_shape(operands), jnp.result_type(float)
        results = self._results(*(x.shape[len(batch) :] for x in operands), **settings)
        typed = [(r, floats) if isinstance(r, tuple) else (r.shape, np.dtype(r.dtype)) for r in results]
        # Inside `shard_map`, a result varies over the devices if any operand does.
        model = max(operands, key=lambda x: len(x.manual_axis_type.varying))
        sharding = model.sharding.update(spec=jax.sharding.PartitionSpec())
        return [model.update(shape=(*batch, *s), dtype=d, weak_type=False, sharding=sharding) for s, d in typed]

    def _batch(self, operands: Any, axes: Any, **settings: Any) -> Any:
        moved = [x[None] if axis is None else jnp.moveaxis(x, axis, 0) for x, axis in zip(operands, axes, strict=True)]
        results = self.primitive.bind(*moved, **settings)
        return results, [0] * len(results)

    def in_jax(self, *operands: Array, **settings: Any) -> list[Array]:
        """The reference, on operands that have equally many batch axes."""
        batch, function = self._batch_shape(operands), functools.partial(self._reference, **settings)
        expected = self._abstract(*map(jax.typeof, operands), **settings)
        if any(isinstance(length, int) and length == 0 for length in batch):
            return [jnp.zeros(x.shape, x.dtype) for x in expected]
        for axis in reversed(range(len(batch))):
            if batch[axis] != 1:
                function = jax.vmap(function, [None if x.shape[axis] == 1 else 0 for x in operands])
        squeezed = (jnp.squeeze(x, [axis for axis in range(len(batch)) if x.shape[axis] == 1]) for x in operands)
        return [jnp.asarray(x, e.dtype).reshape(e.shape) for x, e in zip(function(*squeezed), expected, strict=True)]

    def _lower_for_cpu(self, context: Any, *operands: Any, **settings: Any) -> Any:
        target = kernels.target(exporting=context.module_context.lowering_parameters.for_export)
        if target is None or any(x.dtype not in _TYPES for x in (*context.avals_in, *context.avals_out)):
            return mlir.lower_fun(self.in_jax)(context, *operands, **settings)
        settings |= {"batch_rank": len(self._batch_shape(context.avals_in))}
        attributes = {name: _attribute(value) for name, value in settings.items()}
        return jax.ffi.ffi_lowering(target, backend_config=attributes)(context, *operands, kernel=self.name)


_TYPES = (np.float64, np.int32, np.int64, np.bool_)


@functools.partial(jax.jit, static_argnums=(0, 1))
def _jitted(primitive: Primitive, settings: Any, *operands: Array) -> Any:
    return primitive.bind(*operands, **dict(settings))


def _eagerly(*arguments: Any) -> Any:
    with jax.disable_jit(False):  # otherwise the primitive would call itself without end
        return _jitted(*arguments)


def _attribute(value: Any) -> Any:
    if isinstance(value, tuple):
        return ir.DenseI64ArrayAttr.get([int(entry) for entry in value])
    return mlir.ir_attribute(np.float64(value) if isinstance(value, float) else np.int64(value))


def _sum_to(values: Array, shape: Shape) -> Array:
    if math.prod(values.shape) == math.prod(shape):
        return values.reshape(shape)
    return values.sum([axis for axis, length in enumerate(shape) if length != values.shape[axis]], keepdims=True)

"""A native kernel's tangent map as a further kernel, so that a gradient, a Jacobian or a Hessian takes few calls."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from qbjax.linalg.native.primitive import Kernel, Shape


def tangent_kernel(
    name: str,
    reference: Callable[..., Array],
    *,
    fixed: Sequence[int],
    inputs: Sequence[int],
    result: int,
    shape: Callable[..., Shape],
    flags: int = 0,
) -> Kernel:
    """The kernel `name(*fixed, *inputs)`, which is linear in its inputs. The keywords give the arrays' ranks.

    The inputs are changes in the first fixed operands, and have their shapes. `shape` gives that of the one result,
    from those of the fixed operands and the settings. The last `flags` fixed operands are integers.

    Two more kernels must exist. `name_transposed(*fixed, cotangent)` gives gradients, and `name_curvature` the change
    in that for changes in its floats. Other derivatives come from the reference.
    """
    count = len(fixed)
    floats = [*range(count - flags), count]

    def input_shapes(*shapes: Shape, **_: Any) -> Sequence[Shape]:
        return shapes[: len(inputs)]

    def transposed(*operands: Array, **settings: Any) -> Any:
        zeros = map(jnp.zeros_like, operands[: len(inputs)])
        return jax.vjp(functools.partial(reference, *operands[:count], **settings), *zeros)[1](operands[count])

    def of_floats(function: Callable[..., Any], operands: Sequence[Array]) -> tuple[Callable[..., Any], list[Array]]:
        def replaced(*moved: Array) -> Any:
            return list(function(*(dict(enumerate(operands)) | dict(zip(floats, moved, strict=True))).values()))

        return replaced, [operands[k] for k in floats]

    def curved(*operands: Array, **settings: Any) -> Any:
        function, at = of_floats(functools.partial(transposed, **settings), operands[: count + 1])
        return jax.jvp(function, at, list(operands[count + 1 :]))[1]

    forward = Kernel(
        name,
        [*fixed, *inputs],
        lambda *shapes, **settings: [shape(*shapes[:count], **settings)],
        lambda *operands, **settings: [reference(*operands, **settings)],
    )
    backward = Kernel(f"{name}_transposed", [*fixed, result], input_shapes, transposed)
    curvature = Kernel(f"{name}_curvature", [*fixed, result, *fixed[: count - flags], result], input_shapes, curved)

    @forward.define_jvp
    def _(primals: Any, tangents: Any, **settings: Any) -> Any:
        if any(tangent is not None for tangent in tangents[:count]):
            return forward.reference_jvp(primals, tangents, **settings)
        changes = or_zeros(primals[count:], tangents[count:])
        return forward(*primals, **settings), forward(*primals[:count], *changes, **settings)

    @forward.define_transpose
    def _(cotangents: Any, *operands: Any, **settings: Any) -> Any:
        return [*[None] * count, *backward(*operands[:count], *cotangents, **settings)]

    @backward.define_jvp
    def _(primals: Any, tangents: Any, **settings: Any) -> Any:
        if all(tangent is None for tangent in tangents[:count]):
            return backward(*primals, **settings), backward(*primals[:count], tangents[count], **settings)
        changes = or_zeros([primals[k] for k in floats], [tangents[k] for k in floats])
        return backward(*primals, **settings), curvature(*primals, *changes, **settings)

    @backward.define_transpose
    def _(cotangents: Any, *operands: Any, **settings: Any) -> Any:
        return [*[None] * count, *forward(*operands[:count], *cotangents, **settings)]

    @curvature.define_transpose
    def _(cotangents: Any, *operands: Any, **settings: Any) -> Any:
        # Each draw of the batch needs its own cotangents, so the operands are broadcast before they are differentiated.
        batch = cotangents[0].shape[: cotangents[0].ndim - inputs[0]]
        full = [jnp.broadcast_to(x, batch + x.shape[len(batch) :]) for x in operands[: count + 1]]
        function, at = of_floats(functools.partial(backward.in_jax, **settings), full)
        return [*[None] * (count + 1), *jax.vjp(function, *at)[1](list(cotangents))]

    curvature.define_jvp(curvature.reference_jvp)
    return forward


def or_zeros(primals: Sequence[Array], tangents: Sequence[Array | None]) -> list[Array]:
    return [jnp.zeros_like(x) if tangent is None else tangent for x, tangent in zip(primals, tangents, strict=True)]

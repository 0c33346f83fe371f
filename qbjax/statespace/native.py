"""The Kalman filter's native kernels as JAX functions, with their rules of differentiation.

Gradients, Jacobians and Hessians are calls of kernels, so their programs hold no loop for the filter. Higher orders
differentiate the JAX code. The method is in `linalg/native/kalman.h`.
"""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from qbjax.linalg.native.primitive import Kernel, Shape
from qbjax.statespace import spans
from qbjax.statespace.kalman import Data, run_filter
from qbjax.statespace.system import Belief, System, predict, stationary_variance

_TOTAL, _TERMS, _SETTLED_VARIANCE = range(3)

# Every kernel's operands begin with a point: the series' scale, which has no derivative, and then the lag, noise,
# variance, mean, constant and data. Directions of those six may follow, and last the weights of the results.
_RANKS = (1, 2, 2, 2, 1, 1, 2)
_POINT = len(_RANKS)


def log_likelihood(
    system: System, first: Belief, data: Data, scale: Array, presample: int, stretch: tuple[int, int]
) -> Array:
    """The periods of the `stretch` are complete, and are joined in spans.

    A `first` without a variance has the stationary one, which must exist, and the `scale` is then taken from that.
    """
    return _run(_TOTAL, system, first, data, scale, presample, stretch)[0]


def contributions(system: System, first: Belief, data: Data, scale: Array, presample: int) -> Array:
    """They are all -inf if the forecast errors of any period are singular."""
    return _run(_TERMS, system, first, data, scale, presample)


def settled_variance(system: System, variance: Array) -> Array:
    n = system.states
    states = Belief(np.zeros(n), variance)
    scale = jnp.diagonal(predict(system, states).variance)[n:]
    return _run(_SETTLED_VARIANCE, system, states, np.zeros((0, len(scale))), scale).reshape(n, n)


def _run(
    output: int, system: System, first: Belief, data: Any, scale: Any, presample: int = 0, stretch: Any = (0, 0)
) -> Array:
    variance, (start, stop) = first.variance, stretch
    if stationary := variance is None:
        scale, variance = np.zeros(len(system.constant)), np.zeros((0, 0))
    point = jax.lax.stop_gradient(scale), system.lag, system.noise, variance, first.mean, system.constant, data
    settings = {"output": output, "stationary": stationary, "presample": presample, "start": start, "stop": stop}
    return _value(*(jnp.asarray(x, float) for x in point), **settings)[0]


def _value_in_jax(
    scale: Array, *moving: Array, output: int, stationary: int, presample: int, start: int, stop: int
) -> list[Array]:
    lag, noise, variance, mean, constant, data = moving
    system = System(lag, noise, constant)
    if output == _SETTLED_VARIANCE:
        return [spans.settled_variance(system, variance).ravel()]
    if stationary:
        before = Belief(np.zeros(system.states), stationary_variance(*system.matrices()[:2])[0])
        variance = predict(system, before).variance
        scale = jnp.diagonal(variance)[system.states :]
    head = run_filter(system, Belief(mean, variance), data[:start] if start < stop else data, scale)
    terms = jnp.where(head.gains.regular.all(), head.contributions[presample:], -jnp.inf)
    if output == _TERMS:
        return [terms]
    total = jnp.where(head.gains.regular.all(), terms.sum(), -jnp.inf)
    if start < stop:
        total += spans.join_and_finish(system, head.last, data[start:], stop - start, scale)
    return [jnp.where(jnp.isfinite(total), total, -jnp.inf)[None]]


def _gradient_in_jax(scale: Array, *moving: Array, **settings: int) -> list[Array]:
    value, pull = jax.vjp(functools.partial(_value_in_jax, scale, **settings), *moving)
    return [*value, *pull([jnp.ones(1)])]


def _push_in_jax(*operands: Array, **settings: int) -> Any:
    function = functools.partial(_value_in_jax, operands[0], **settings)
    return jax.jvp(function, operands[1:_POINT], operands[_POINT:])[1]


def _pull_in_jax(*operands: Array, **settings: int) -> Any:
    return jax.vjp(functools.partial(_value_in_jax, operands[0], **settings), *operands[1:_POINT])[1]([operands[-1]])


def _curvature_in_jax(*operands: Array, **settings: int) -> Any:
    def gradients(*moving: Array) -> Any:
        return _pull_in_jax(operands[0], *moving, operands[-1], **settings)

    return jax.jvp(gradients, operands[1:_POINT], operands[_POINT:-1])[1]


def _value_shapes(*shapes: Shape, output: int, presample: int, **_: int) -> list[Shape]:
    states, periods = shapes[1][1], shapes[_POINT - 1][0]
    return [({_TOTAL: 1, _TERMS: periods - presample, _SETTLED_VARIANCE: states**2}[output],)]


def _gradient_shapes(*shapes: Shape, **_: int) -> list[Shape]:
    return list(shapes[1:_POINT])


_value = Kernel("kalman_value", _RANKS, _value_shapes, _value_in_jax)
_gradient = Kernel("kalman_gradient", _RANKS, lambda *shapes, **_: [(1,), *shapes[1:]], _gradient_in_jax)
_push = Kernel("kalman_push", _RANKS + _RANKS[1:], _value_shapes, _push_in_jax)
_pull = Kernel("kalman_pull", (*_RANKS, 1), _gradient_shapes, _pull_in_jax)
_curvature = Kernel("kalman_curvature", (*_RANKS, *_RANKS[1:], 1), _gradient_shapes, _curvature_in_jax)
_push.define_jvp(_push.reference_jvp)
_curvature.define_jvp(_curvature.reference_jvp)


def _directions(primals: Sequence[Array], tangents: Sequence[Any]) -> list[Any]:
    """One draw of zeros serves for an operand that does not move."""
    moving = zip(primals[1:_POINT], tangents[1:_POINT], _RANKS[1:], strict=True)
    return [jnp.zeros(x.shape[-rank:]) if tangent is None else tangent for x, tangent, rank in moving]


def _along(gradients: Sequence[Array], tangents: Sequence[Any]) -> Any:
    moving = zip(gradients, tangents[1:], _RANKS[1:], strict=True)
    parts = [(g * tangent).sum(range(-rank, 0))[..., None] for g, tangent, rank in moving if tangent is not None]
    return functools.reduce(jnp.add, parts) if parts else None


@_value.define_jvp
def _value_jvp(primals: Sequence[Array], tangents: Sequence[Any], **settings: int) -> Any:
    if settings["output"] == _TOTAL:  # one sweep back serves every direction, and reverse mode filters only once
        value, *gradients = _gradient(*primals, **settings)
        return [value], [_along(gradients, tangents)]
    return _value(*primals, **settings), _push(*primals, *_directions(primals, tangents), **settings)


@_gradient.define_jvp
def _gradient_jvp(primals: Sequence[Array], tangents: Sequence[Any], **settings: int) -> Any:
    results = _gradient(*primals, **settings)
    changes = _curvature(*primals, *_directions(primals, tangents), np.ones(1), **settings)
    return results, [_along(results[1:], tangents), *changes]


@_pull.define_jvp
def _pull_jvp(primals: Sequence[Array], tangents: Sequence[Any], **settings: int) -> Any:
    point, parts = primals[:_POINT], []
    if any(tangent is not None for tangent in tangents[:_POINT]):
        parts.append(_curvature(*point, *_directions(primals, tangents), primals[-1], **settings))
    if tangents[-1] is not None:
        parts.append(_pull(*point, tangents[-1], **settings))
    return _pull(*primals, **settings), [functools.reduce(jnp.add, own) for own in zip(*parts, strict=True)]


@_push.define_transpose
def _push_transpose(cotangents: Sequence[Array], *operands: Any, **settings: int) -> list[Any]:
    return [*[None] * _POINT, *_pull(*operands[:_POINT], *cotangents, **settings)]


@_pull.define_transpose
def _pull_transpose(cotangents: Sequence[Array], *operands: Any, **settings: int) -> list[Any]:
    return [*[None] * _POINT, *_push(*operands[:_POINT], *cotangents, **settings)]


@_curvature.define_transpose
def _curvature_transpose(cotangents: Sequence[Array], *operands: Any, **settings: int) -> list[Any]:
    return [*[None] * _POINT, *_curvature(*operands[:_POINT], *cotangents, operands[-1], **settings), None]

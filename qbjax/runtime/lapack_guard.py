"""Keeping LAPACK calls on the thread that makes them, while every core is running a device.

jaxlib from 0.10.0 to 0.11.0 splits a large batched LAPACK call into tasks for its thread pool, and waits for them on
a thread of that same pool. Once every thread waits, the process hangs. Small batches are not split, so under those
versions programs are rewritten to loop over small ones. That covers users' own functions too.
"""

import functools
import math
import re
import threading
from collections.abc import Callable
from typing import Any

import jax
import jaxlib
import scipy.linalg  # noqa: F401  (loads the BLAS that jaxlib calls, so that threadpoolctl finds it)
import threadpoolctl
from jax.extend.core import ClosedJaxpr, Jaxpr

from qbjax.runtime.arguments import on_a_cpu

_FACTORISATIONS = {
    *("cholesky", "lu", "triangular_solve"),
    *("geqp3", "geqrf", "householder_product", "ormqr", "qr"),
    *("eig", "eigh", "hessenberg", "schur", "svd", "tridiagonal"),
}
_MAPPED_BY_EQUINOX = "vprim"  # lineax's solves, and so those of optimistix, show their LAPACK calls only when opened
_LARGEST_WORK = 10_000  # matrices times their size cubed; jaxlib starts to split at several times this


def splits_batches(version: str) -> bool:
    """Whether this version of jaxlib can hang so."""
    return (0, 10, 0) <= tuple(map(int, re.findall(r"\d+", version)[:3])) < (0, 11, 1)


def guarded(program: ClosedJaxpr) -> ClosedJaxpr:
    """The program, made safe to run on every core at once."""
    needed = on_a_cpu() and splits_batches(jaxlib.__version__)
    return _in_small_batches(program) if needed else program


def _in_small_batches(value: Any) -> Any:
    """A jaxpr, or an equation's parameter that may hold some, with its large batched factorisations in loops."""
    if isinstance(value, ClosedJaxpr):
        inner = _in_small_batches(value.jaxpr)
        return value if inner is value.jaxpr else ClosedJaxpr(inner, value.consts)
    if isinstance(value, Jaxpr):
        equations = [_rewrite(equation) for equation in value.eqns]
        return value if _same(equations, value.eqns) else value.replace(eqns=equations)
    if isinstance(value, tuple | list):
        parts = [_in_small_batches(part) for part in value]
        return (
            value if _same(parts, value) else type(value)(*parts) if hasattr(value, "_fields") else type(value)(parts)
        )
    return value


def _same(new: Any, old: Any) -> bool:
    return all(a is b for a, b in zip(new, old, strict=True))


def _as_call(equation: Any, function: Callable[..., Any]) -> Any:
    """The equation, carried out by another function of its operands."""
    shapes = [jax.ShapeDtypeStruct(atom.aval.shape, atom.aval.dtype) for atom in equation.invars]
    (call,) = jax.make_jaxpr(jax.jit(function))(*shapes).eqns
    return call.replace(invars=equation.invars, outvars=equation.outvars)


def _rewrite(equation: Any) -> Any:
    if equation.primitive.name == _MAPPED_BY_EQUINOX:
        equation = _as_call(equation, lambda *operands: equation.primitive.impl(*operands, **equation.params))
    if equation.primitive.name not in _FACTORISATIONS:
        params = {name: _in_small_batches(value) for name, value in equation.params.items()}
        return equation if _same(params.values(), equation.params.values()) else equation.replace(params=params)
    shapes = [atom.aval for atom in equation.invars]
    batch = shapes[0].shape[:-2]
    count, work = (
        math.prod(batch),
        max(size for shape in shapes for size in shape.shape[-2:]) * math.prod(shapes[0].shape[-2:]),
    )
    if count == 1 or count * work <= _LARGEST_WORK:
        return equation
    chunk = max(
        size for size in range(1, count + 1) if count % size == 0 and (size == 1 or size * work <= _LARGEST_WORK)
    )

    def looped(*operands: Any) -> Any:
        chunks = [x.reshape(count // chunk, chunk, *x.shape[len(batch) :]) for x in operands]
        results = jax.lax.map(lambda part: equation.primitive.bind(*part, **equation.params), chunks)
        return jax.tree.map(lambda x: x.reshape(*batch, *x.shape[2:]), results)

    return _as_call(equation, looped)


@functools.cache
def _libraries() -> threadpoolctl.ThreadpoolController:
    return threadpoolctl.ThreadpoolController()


class _BlasLimit:
    """The limit holds for the whole process, so the first to enter sets it and the last to leave lifts it."""

    def __init__(self) -> None:
        self._lock, self._depth = threading.Lock(), 0
        self._limit: Any = None

    def __enter__(self) -> None:
        with self._lock:
            if not self._depth:
                self._limit = _libraries().limit(limits=1, user_api="blas")
            self._depth += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._depth -= 1
            if not self._depth:
                self._limit.restore_original_limits()


_BLAS_LIMIT = _BlasLimit()


def single_threaded_blas() -> _BlasLimit:
    """A context without BLAS's own threads, which spin while they wait for cores that the devices hold."""
    return _BLAS_LIMIT

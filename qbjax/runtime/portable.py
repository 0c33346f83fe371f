"""Array code that runs in NumPy when it is called directly, and traces under `jit`.

What does not hold the model is written so. An estimate then compiles none of it, and an experiment maps the same lines.
The functions here behave alike in both cases. In particular a factorisation that fails gives NaN, as in JAX.
"""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special

from qbjax.runtime.lapack_guard import single_threaded_blas
from qbjax.runtime.tracing import is_traced, namespace

P = ParamSpec("P")
T = TypeVar("T")


def portable(function: Callable[P, T]) -> Callable[P, T]:
    """Keep NumPy as quiet about infinities as JAX is, and off the cores that the devices need."""

    @functools.wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        with np.errstate(all="ignore"), single_threaded_blas():
            return function(*args, **kwargs)

    return call


def special(*values: Any) -> Any:
    """The special functions that go with `namespace`."""
    return jax.scipy.special if is_traced(*values) else scipy.special


def log_sigmoid(z: Any) -> Any:
    return jax.nn.log_sigmoid(z) if is_traced(z) else scipy.special.log_expit(z)


def logsumexp(values: Any, axis: int | None = None) -> Any:
    """SciPy's takes longer to check its arguments than to add up a few thousand terms."""
    if is_traced(values):
        return jax.scipy.special.logsumexp(values, axis)
    top = np.max(values, axis, keepdims=True)
    top = np.where(np.isfinite(top), top, 0.0)
    return np.log(np.exp(values - top).sum(axis)) + top.squeeze(axis)


def softmax(values: Any, axis: int = -1) -> Any:
    weights = namespace(values).exp(values - values.max(axis, keepdims=True))
    return weights / weights.sum(axis, keepdims=True)


def _or_nan(function: Callable[[Any], Any], matrices: Any) -> Any:
    try:
        return function(matrices)
    except np.linalg.LinAlgError:
        if matrices.ndim == 2:
            return np.full_like(matrices, np.nan)
        return np.stack([_or_nan(function, matrix) for matrix in matrices])


def cholesky(matrices: Any) -> Any:
    return jnp.linalg.cholesky(matrices) if is_traced(matrices) else _or_nan(np.linalg.cholesky, matrices)


def inverse(matrices: Any) -> Any:
    return jnp.linalg.inv(matrices) if is_traced(matrices) else _or_nan(np.linalg.inv, matrices)


def inverse_of_lower(factors: Any) -> Any:
    """Of lower-triangular matrices."""
    if is_traced(factors):
        identity = jnp.broadcast_to(jnp.eye(factors.shape[-1]), factors.shape)
        return jax.scipy.linalg.solve_triangular(factors, identity, lower=True)
    return inverse(factors.mT).mT  # LAPACK exchanges no rows of an upper-triangular matrix


def eigh(matrices: Any) -> tuple[Any, Any]:
    """The eigenvalues, in rising order, and the eigenvectors."""
    if is_traced(matrices):
        values, vectors = jnp.linalg.eigh(matrices)
        return values, vectors
    finite = np.isfinite(matrices).all((-2, -1), keepdims=True)
    values, vectors = np.linalg.eigh(np.where(finite, matrices, 0.0))
    return np.where(finite[..., 0], values, np.nan), np.where(finite, vectors, np.nan)


def where_rows(chosen: Any, if_true: T, if_false: T) -> T:
    """Two like trees, mixed along the leading axes that `chosen` has."""
    xp = namespace(chosen)

    def mix(first: Any, second: Any) -> Any:
        return xp.where(chosen.reshape(chosen.shape + (1,) * (first.ndim - chosen.ndim)), first, second)

    mixed: T = jax.tree.map(mix, if_true, if_false)
    return mixed


def at_rows(needed: Any, function: Callable[[Any], T], rows: Any) -> T:
    """`function(rows)`, whose other rows mean nothing. A direct call computes only those that are `needed`."""
    if is_traced(rows) or needed.all() or not needed.any():
        return function(rows)
    places = np.maximum(np.cumsum(needed) - 1, 0)
    results: T = jax.tree.map(lambda values: values[places], function(rows[needed]))
    return results

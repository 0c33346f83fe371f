"""Jacobians as users give them, checked and brought to one form."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np
import scipy.sparse

from qbjax.results.errors import InputError, check_count

Jacobians = dict[str, dict[str, Any]]
"""`[output][input][t, s]` is the derivative of the output in period t by the input in period s."""

FEWEST_PERIODS = 10

_FORM = 'Give the Jacobians by output and then by input, such as {"c": {"r": J_r, "y": J_y}}'


def as_jacobians(given: Any, periods: int | None = None) -> Jacobians:
    """Square arrays of one size, from nested dicts or the `JacobianDict` of sequence-jacobian. Tracers pass through."""
    nested = getattr(given, "nesteddict", given)
    if not isinstance(nested, Mapping) or not nested:
        raise InputError(
            f"{_FORM}, not {'an empty dict' if isinstance(nested, Mapping) else f'a {type(given).__name__}'}."
        )
    for output, row in nested.items():
        if not isinstance(row, Mapping) or not row or not all(isinstance(name, str) for name in (output, *row)):
            raise InputError(f"The output {output!r} has no Jacobians by the names of inputs. {_FORM}.")
    dense = {(o, i): _as_array(x, o, i) for o, row in nested.items() for i, x in row.items() if not _is_operator(x)}
    size = _common_size(dense, periods, getattr(given, "T", None))
    return {
        o: {
            i: dense[o, i][:size, :size] if (o, i) in dense else np.array(x.matrix(size), float) for i, x in row.items()
        }
        for o, row in nested.items()
    }


def periods_of(jacobians: Jacobians) -> int:
    return len(jax.tree.leaves(jacobians)[0])


def each_jacobian(function: Callable[[Any], Any], given: Any) -> Any:
    """Apply the function to one Jacobian, or to all of a block's."""
    if not isinstance(getattr(given, "nesteddict", given), Mapping):
        return function(as_jacobians({"the output": {"the input": given}})["the output"]["the input"])
    return {o: {i: function(x) for i, x in row.items()} for o, row in as_jacobians(given).items()}


def _is_operator(value: Any) -> bool:
    """The sparse Jacobians of sequence-jacobian's simple blocks have no size until they are asked for a matrix."""
    return callable(getattr(value, "matrix", None))


def _as_array(value: Any, output: str, name: str) -> Any:
    which = f"The Jacobian of {output} by {name}"
    if not isinstance(value, jax.core.Tracer):
        try:
            value = np.asarray(value.toarray() if scipy.sparse.issparse(value) else value)
        except ValueError:
            raise InputError(f"{which} has rows of different lengths. Give a square matrix.") from None
    if value.dtype.kind not in "fiub":
        raise InputError(f"{which} must hold real numbers, and its type is {value.dtype}.")
    if value.ndim != 2 or value.shape[0] != value.shape[1]:
        raise InputError(
            f"{which} has shape {value.shape}. It must be square, with a row for each period of the output and a "
            "column for each period of the input."
        )
    if isinstance(value, np.ndarray) and not np.isfinite(value).all():
        row, column = np.argwhere(~np.isfinite(value))[0]
        raise InputError(f"{which} is {value[row, column]} in row {row} and column {column}. It must be finite.")
    return value.astype(float)


def _common_size(dense: Mapping[tuple[str, str], Any], periods: int | None, stated: Any) -> int:
    sizes = {len(matrix): "{} by {}".format(*names) for names, matrix in dense.items()}
    if periods is not None:
        periods = check_count(periods, "periods", FEWEST_PERIODS)
        if sizes and periods > min(sizes):
            raise InputError(
                f"periods is {periods}, and the Jacobian of {sizes[min(sizes)]} has only {min(sizes)}. Lower periods, "
                "or compute longer Jacobians."
            )
        return periods
    if len(sizes) > 1:
        listed = ", and ".join(f"that of {name} has {size}" for size, name in sizes.items())
        raise InputError(f"The Jacobians differ in their periods: {listed}. Cut them alike, or give periods=.")
    if not sizes and not isinstance(stated, int):
        raise InputError("These Jacobians are all sparse, and have no size of their own. Give periods=.")
    return next(iter(sizes), stated)

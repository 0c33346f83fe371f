"""Moment conditions for each observation, with the data that they are evaluated on."""

from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float

from qbjax.criteria.scale import digest
from qbjax.results.errors import InputError
from qbjax.runtime.parameters import Params, replace_field
from qbjax.runtime.snapshot import Snapshot, apply, hashable
from qbjax.runtime.user_code import SCALAR, names_read

SIGNATURE = "moments(params, data)"


class Conditions(eqx.Module):
    function: Callable[..., Any]
    data: Any
    snapshot: Snapshot | None = eqx.field(static=True)

    def __init__(self, function: Callable[..., Any], data: Any) -> None:
        if not callable(function):
            raise InputError(f"moments must be a function {SIGNATURE}, which gives a row for each observation.")
        self.snapshot = None
        self.function = hashable(function)
        if isinstance(data, pd.DataFrame):
            if not data.columns.is_unique:
                raise InputError("data needs a different name for each column.")
            data = {str(name): column for name, column in data.items()}
        self.data = jax.tree.map_with_path(_numbers, data, is_leaf=lambda node: isinstance(node, list))

    def __call__(self, params: Params) -> Float[Array, "observation moment"]:
        terms: Array = apply(self.snapshot, _checked_terms, params, self.function, self.data)
        return terms

    def pinned(self, names: Sequence[str]) -> "Conditions":
        """A copy that holds the function to what it computes now, for these parameters."""
        taken = Snapshot.take(_checked_terms, names, self.function, self.data, name=SIGNATURE, earlier=self.snapshot)
        taken.check_reads(names)
        return replace_field(self, "snapshot", taken)

    def reads(self) -> Sequence[str] | None:
        return names_read(_checked_terms, self.function, self.data, name=SIGNATURE)

    @property
    def rows(self) -> int:
        """Of the longest array in the data."""
        return max((len(leaf) for leaf in jax.tree.leaves(self.data) if leaf.ndim), default=0)

    def shape(self, names: Sequence[str]) -> tuple[int, ...]:
        """The numbers of observations and of conditions."""
        return jax.eval_shape(lambda params: self(params), dict.fromkeys(names, SCALAR)).shape

    def digest(self, names: Sequence[str]) -> str:
        return "".join([*sorted(digest(leaf) for leaf in jax.tree.leaves(self.data)), str(self.shape(names))])


def _checked_terms(params: Params, function: Callable[..., Any], data: Any) -> Array:
    values = function(params, jax.tree.map(jnp.asarray, data))
    if isinstance(values, list | tuple):
        if len({jnp.shape(column)[:1] for column in values}) != 1:
            raise InputError(f"The conditions in the list that {SIGNATURE} returns must have the same length.")
        values = jnp.column_stack(values)
    values = jnp.asarray(values, float)
    values = values[:, None] if values.ndim == 1 else values
    if values.ndim != 2 or not 0 < values.shape[1] < len(values):
        raise InputError(
            f"{SIGNATURE} returns shape {values.shape}. It must give a row for each observation and a column "
            "for each condition, with more rows than columns. Do not average them."
        )
    return values


def _numbers(path: Any, values: Any) -> Any:
    if isinstance(values, jax.core.Tracer):
        return values
    name = f"data{jax.tree_util.keystr(path)}"
    try:
        array = np.asarray(values)
        array = array if array.dtype.kind in "iub" else np.array(values, float)
    except (TypeError, ValueError):
        raise InputError(f"{name} does not hold numbers. Drop it, or make it the index if it has dates.") from None
    if len(missing := np.argwhere(~np.isfinite(np.atleast_1d(array)))):
        raise InputError(f"{name} is missing or infinite in row {missing[0, 0]}. Choose a sample without such values.")
    return array

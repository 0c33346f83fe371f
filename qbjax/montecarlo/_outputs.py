"""Flattens what a replication returns into named numbers, each with the status that governs it."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from qbjax.results.errors import InputError
from qbjax.results.status import Code, Status, inherited, verdict


class Outcomes(NamedTuple):
    """For some replications, each output's values and `Code`s. Every array has a row for each replication."""

    indices: np.ndarray
    values: dict[str, np.ndarray]
    codes: dict[str, np.ndarray]


def merge(parts: Sequence[Outcomes], below: int) -> Outcomes:
    """In the order of the indices, once each."""
    if not parts:
        return Outcomes(np.zeros(0, int), {}, {})
    indices, rows = np.unique(np.concatenate([part.indices for part in parts]), return_index=True)
    rows = rows[indices < below]
    values = {name: np.concatenate([part.values[name] for part in parts])[rows] for name in parts[0].values}
    codes = {name: np.concatenate([part.codes[name] for part in parts])[rows] for name in values}
    return Outcomes(indices[indices < below], values, codes)


def flatten(result: Any) -> dict[str, tuple[Any, Any]]:
    """Each output's value and code. Nested names are joined by dots."""
    outputs: dict[str, tuple[Any, Any]] = {}

    def visit(node: Any, path: tuple[str, ...], status: Status) -> None:
        entries = _entries(node)
        if entries is None:
            name = ".".join(path) or "value"
            if name in outputs:
                raise InputError(f"The function returns two outputs named {name!r}. Rename one.")
            outputs[name] = _number(node, name), jnp.asarray(status.code + 0, np.int8)
            return
        statuses = {name: entry for name, entry in entries if isinstance(entry, Status)}
        for name, entry in statuses.items():
            if np.ndim(entry.code):
                raise InputError(f"The status {name!r} holds many outcomes. Return each beside its own numbers.")
            if len(statuses) == len(entries):
                raise InputError(f"The status {name!r} stands alone. Put it beside the numbers that it is about.")
        status = verdict(*map(inherited, [status, *statuses.values()]))
        for name, entry in entries:
            if name not in statuses:
                visit(entry, (*path, name), status)

    visit(result, (), Status(Code.OK))
    if not outputs:
        raise InputError('The function returns nothing. Return its results by name, such as {"estimate": x}.')
    return outputs


def _entries(node: Any) -> list[tuple[str, Any]] | None:
    if isinstance(node, Mapping):
        return [(str(name), entry) for name, entry in node.items()]
    if isinstance(node, tuple | list):
        return list(zip(getattr(node, "_fields", map(str, range(len(node)))), node, strict=True))
    return None if node is not None else []


def _number(value: Any, name: str) -> Any:
    if eqx.is_array_like(value) and any(
        jnp.issubdtype(jnp.asarray(value).dtype, kind) for kind in (bool, np.integer, np.floating)
    ):
        return jnp.asarray(value)
    raise InputError(
        f"The output {name!r} is a {type(value).__name__}. Return real numbers, arrays and statuses, such as "
        '{"log_qml": result.log_qml, "status": result.status}.'
    )

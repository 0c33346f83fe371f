"""An experiment's design: which of its parts are data, and which have a row for each replication."""

from collections import OrderedDict
from typing import Any

import equinox as eqx
import jax
import numpy as np

from qbjax.results.errors import InputError


class PerReplication(eqx.Module):
    """A part of a design that has a row for each replication, such as samples made elsewhere.

    The function receives its own row in its place.

    Parameters
    ----------
    rows : array_like or dict of array_like
        Numbers whose first axis has a row for each replication. There may be more rows than replications.

    Examples
    --------
    >>> import qbjax as qb
    >>> samples = qb.montecarlo.PerReplication([[1.0, 3.0], [2.0, 6.0]])
    >>> experiment = qb.montecarlo.run(lambda key, sample: {"mean": sample.mean()}, samples, replications=2)
    >>> experiment.values()["mean"].tolist()
    [2.0, 4.0]
    """

    rows: Any

    def __init__(self, rows: Any) -> None:
        self.rows = jax.tree.map(
            lambda x: x if is_data(x) else np.asarray(x), ordered(rows), is_leaf=lambda x: isinstance(x, list)
        )
        if not all(is_data(x) and x.ndim for x in jax.tree.leaves(self.rows)):
            raise InputError(
                "PerReplication takes an array of numbers with a row for each replication, or a dict of them."
            )


def _recast(tree: Any, old: type[dict[Any, Any]], new: type[dict[Any, Any]]) -> Any:
    def convert(node: Any) -> Any:
        return new((key, _recast(value, old, new)) for key, value in node.items()) if type(node) is old else node

    return jax.tree.map(convert, tree, is_leaf=lambda node: type(node) is old)


def ordered(design: Any) -> Any:
    """JAX would sort the keys of its dicts, and the order of a VAR's series identifies the shocks."""
    return _recast(design, dict, OrderedDict)


def _varies(node: Any) -> bool:
    return isinstance(node, PerReplication)


def check_rows(design: Any, replications: int) -> None:
    for rows in jax.tree.leaves([node for node in jax.tree.leaves(ordered(design), is_leaf=_varies) if _varies(node)]):
        if len(rows) < replications:
            raise InputError(
                f"PerReplication has {len(rows)} rows, for {replications} replications. Give it one for each."
            )


def own_rows(design: Any, index: Any) -> Any:
    def pick(node: Any) -> Any:
        return jax.tree.map(lambda rows: rows[index], node.rows) if _varies(node) else node

    return _recast(jax.tree.map(pick, design, is_leaf=_varies), OrderedDict, dict)


def is_data(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array) or (isinstance(leaf, np.ndarray) and leaf.dtype.kind in "biufc")

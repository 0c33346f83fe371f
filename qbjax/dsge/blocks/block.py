"""One block of Jacobians: fixed arrays, or a function of the parameters."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax

from qbjax.results.errors import InputError
from qbjax.runtime.parameters import Params
from qbjax.runtime.snapshot import Snapshot, hashable
from qbjax.sequence.jacobians import FEWEST_PERIODS, Jacobians, as_jacobians, periods_of
from qbjax.sequence.system import PathMaps


class JacobianBlock(eqx.Module):
    """Its arrays are data, those of a function that is an equinox module too."""

    fixed: PathMaps | None
    function: Any
    snapshot: Snapshot | None = eqx.field(static=True)
    inputs: tuple[tuple[str, tuple[str, ...]], ...] = eqx.field(static=True)
    """Of each output, in the order of the Jacobians."""
    rows: tuple[int, ...] = eqx.field(static=True)
    """The equations that it replaces."""
    periods: int = eqx.field(static=True)
    cut_to: int | None = eqx.field(static=True)
    """The `periods` that the function was traced with."""

    @classmethod
    def of(cls, given: Any, rows: Sequence[int], names: Sequence[str], periods: int | None) -> "JacobianBlock":
        """`names` are the parameters that a function may read."""
        if callable(given):
            function = hashable(given)
            snapshot = Snapshot.take(_evaluate, names, function, periods, name="The block's function")
            jacobians = jax.eval_shape(lambda p: snapshot(p, function, periods), dict.fromkeys(names, 0.0))
        else:
            jacobians, function, snapshot = as_jacobians(given, periods), None, None
        if (size := periods_of(jacobians)) < FEWEST_PERIODS:
            raise InputError(f"The Jacobians have {size} periods. Give at least {FEWEST_PERIODS}, and usually 300.")
        inputs = tuple((output, tuple(sorted(jacobians[output]))) for output in sorted(jacobians))
        return cls(None if snapshot else _prepared(jacobians), function, snapshot, inputs, tuple(rows), size, periods)

    def cut(self, periods: int) -> "JacobianBlock":
        fixed = self.fixed and PathMaps.of([matrix[:periods, :periods] for matrix in self.fixed.matrices])
        return dataclasses.replace(self, fixed=fixed, periods=periods)

    def maps(self, params: Params) -> PathMaps:
        if self.snapshot is None:
            assert self.fixed is not None
            return self.fixed
        own = {name: params[name] for name in self.snapshot.names}
        return _prepared(self.snapshot(own, self.function, self.cut_to), self.periods)


def _prepared(jacobians: Jacobians, periods: int | None = None) -> PathMaps:
    return PathMaps.of([matrix[:periods, :periods] for matrix in jax.tree.leaves(jacobians)])


def _evaluate(params: Params, function: Any, periods: int | None) -> Jacobians:
    return as_jacobians(function(params), periods)

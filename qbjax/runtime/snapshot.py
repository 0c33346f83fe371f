"""A user's function, held to what it computes now.

Programs are compiled long after a model or a posterior is built. A Python function may read a global that has changed
in between, so the object keeps the function's trace and replays that.
"""

import dataclasses
import functools
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Literal, jaxpr_as_fun

from qbjax.results.errors import InputError, nearest, warn
from qbjax.runtime.parameters import Params, WatchedParams, as_scalars
from qbjax.runtime.user_code import SCALAR, fingerprint, operations, trace


class _Signature(NamedTuple):
    """All of a call's arguments but the values of their arrays, which have their shapes in `leaves`."""

    tree: Any
    leaves: tuple[Any, ...]

    @classmethod
    def of(cls, arguments: Any) -> "_Signature":
        leaves, tree = jax.tree.flatten(arguments)
        return cls(tree, tuple(jax.ShapeDtypeStruct(x.shape, x.dtype) if eqx.is_array(x) else x for x in leaves))


class _Record(NamedTuple):
    traced: ClosedJaxpr
    outputs: tuple[Any, list[Any]]
    """Their tree, and their leaves, with None for each that the trace computes."""
    asked: frozenset[str]


@dataclasses.dataclass(frozen=True)
class Snapshot:
    """`call(params, *arguments)` as it was when this was taken. The arrays among the arguments stay free to vary.

    Equal snapshots compute the same, so one may serve to look up a compiled program.
    """

    call: Callable[..., Any]
    """A function of the package's, which finds the user's code among its arguments."""
    signature: _Signature
    name: str
    """Of the user's function, for messages."""
    version: str = dataclasses.field(init=False)

    def __post_init__(self) -> None:
        vars(self)["_record"] = record = self._trace()
        object.__setattr__(self, "version", fingerprint(record.traced, constants=record.outputs[1]))

    @classmethod
    def take(
        cls,
        call: Callable[..., Any],
        names: Sequence[str],
        *arguments: Any,
        name: str,
        earlier: "Snapshot | None" = None,
    ) -> "Snapshot":
        """For the parameters `names`. An `earlier` snapshot of the same function is kept, or else must agree."""
        signature = _Signature.of((dict.fromkeys(names, SCALAR), *arguments))
        if earlier is not None and earlier.signature == signature:
            return earlier
        if earlier is not None:
            earlier._refuse_if_changed()
        return cls(call, signature, name)

    @property
    def traced(self) -> ClosedJaxpr:
        """Its inputs are the parameters in alphabetical order, and then the arrays among the arguments."""
        return self._record.traced

    @property
    def names(self) -> tuple[str, ...]:
        """Of the parameters, in alphabetical order."""
        return tuple(jax.tree.unflatten(*self.signature)[0])

    @property
    def results(self) -> Any:
        """What the function returns, with None for each array that it computes."""
        return jax.tree.unflatten(*self._record.outputs)

    def __call__(self, params: Params, *arguments: Any) -> Any:
        params = as_scalars(params)
        if _Signature.of((params, *arguments)) != self.signature:
            self._refuse_if_changed()
            return self.call(WatchedParams(params), *arguments)
        tree, leaves = self._record.outputs
        computed = iter(jaxpr_as_fun(self.traced)(*filter(eqx.is_array, jax.tree.leaves((params, *arguments)))))
        return jax.tree.unflatten(tree, [next(computed) if leaf is None else leaf for leaf in leaves])

    @property
    def reads(self) -> frozenset[str]:
        """The parameters that the function asks for."""
        return self._record.asked

    @property
    def inputs_used(self) -> list[bool]:
        """For each input of `traced`, whether anything reads it."""
        program = self.traced.jaxpr
        atoms = [*program.outvars, *(atom for line in program.eqns for atom in line.invars)]
        used = {atom for atom in atoms if not isinstance(atom, Literal)}
        return [atom in used for atom in program.invars]

    def check_reads(self, names: Sequence[str], optional: Sequence[str] = ()) -> None:
        """Object to any of these parameters that the function never reads, unless it is `optional`."""
        asked, own_name = self.reads | set(optional), self.name.partition("(")[0]
        for name in names:
            if name not in asked:
                if (close := nearest(name, asked - set(names))) is not None:
                    raise InputError(f"{own_name} never reads the parameter {name!r}. Did you mean {close!r}?")
                warn(f"{own_name} never reads the parameter {name!r}, so the data say nothing about it.")

    def _trace(self) -> _Record:
        tree, leaves = self.signature
        asked: set[str] = set()
        outputs: list[Any] = []

        def flat(*arrays: Any) -> list[Any]:
            given = iter(arrays)
            params, *arguments = jax.tree.unflatten(tree, [next(given) if _is_shape(x) else x for x in leaves])
            results, structure = jax.tree.flatten(self.call(WatchedParams(params, asked), *arguments))
            outputs.extend([structure, [None if isinstance(x, jax.Array) else _own(x) for x in results]])
            return [x for x in results if isinstance(x, jax.Array)]

        traced = trace(flat, *filter(_is_shape, leaves), name=self.name)
        for atom in [*traced.jaxpr.outvars, *(atom for line in operations(traced) for atom in line.invars)]:
            if isinstance(atom, Literal):
                atom.val = _own(atom.val)
        return _Record(ClosedJaxpr(traced.jaxpr, list(map(_own, traced.consts))), tuple(outputs), frozenset(asked))

    def _refuse_if_changed(self) -> _Record:
        record = self._trace()
        if fingerprint(record.traced, constants=record.outputs[1]) != self.version:
            raise InputError(
                f"{self.name} reads a global variable or a file that has changed since the model or the posterior was "
                "built. Build that again."
            )
        return record

    @functools.cached_property
    def _record(self) -> _Record:
        """A trace cannot be pickled, so a copy in another process makes its own."""
        return self._refuse_if_changed()

    def __getstate__(self) -> dict[str, Any]:
        """The arguments stand for their tree, which holds markers of equinox's that a copy would not equal."""
        fields = {name: value for name, value in vars(self).items() if name != "_record"}
        return fields | {"signature": jax.tree.unflatten(*self.signature)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, signature=_Signature.of(state["signature"]))

    def __deepcopy__(self, _: Any) -> "Snapshot":
        return self


def apply(snapshot: Snapshot | None, call: Callable[..., Any], params: Params, *arguments: Any) -> Any:
    """Through the snapshot if there is one. Without one the user's function reads its globals as they are now."""
    return call(WatchedParams(params), *arguments) if snapshot is None else snapshot(params, *arguments)


def hashable(function: Any) -> Any:
    """A plain dataclass cannot be hashed, and compiled programs are looked up by hash."""
    return function if isinstance(function, eqx.Module | Hashable) else functools.partial(function)


def _is_shape(leaf: Any) -> bool:
    return isinstance(leaf, jax.ShapeDtypeStruct)


def _own(value: Any) -> Any:
    """A user may change an array in place."""
    return value.copy() if isinstance(value, np.ndarray) else value

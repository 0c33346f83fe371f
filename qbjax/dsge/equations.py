"""A model's equations: which variables each one uses, and their derivatives at that sparsity."""

import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal
from jaxtyping import Array, Float

from qbjax.linalg.doubling import StructuralForm, VariablePartition
from qbjax.linalg.sparse_form import SparseForm, Sparsity, colour_columns
from qbjax.results.errors import InputError
from qbjax.runtime.parameters import Named, Params
from qbjax.runtime.snapshot import Snapshot, apply
from qbjax.runtime.user_code import SCALAR


class StaticExpansion(NamedTuple):
    """The static equations to first order around `values`. A derivative that is not finite is given as zero."""

    values: Float[Array, " variable"]
    residuals: Float[Array, " equation"]
    jacobian: Float[Array, "equation variable"]
    terms: Float[Array, "equation variable"]
    """The absolute derivatives by the lead, the current value and the lag, added up. Nothing cancels in these."""


@dataclasses.dataclass(frozen=True)
class Equations:
    """The user's function with its declared names. Equal declarations share compiled code."""

    function: Callable[..., Any]
    variables: tuple[str, ...]
    shocks: tuple[str, ...]
    parameters: tuple[str, ...]
    sees_steady_state: bool = False
    """Whether the function takes the steady state as a sixth argument. It gets None while that is being solved for."""
    snapshot: Snapshot = dataclasses.field(init=False)
    structure: "Structure" = dataclasses.field(init=False, compare=False, repr=False)

    def __post_init__(self) -> None:
        size = len(self.variables)
        arguments = self._arguments([SCALAR] * (3 * size + len(self.shocks)), [SCALAR] * size)
        snapshot = Snapshot.take(_labelled, self.parameters, *arguments, name="The model's function")
        object.__setattr__(self, "snapshot", snapshot)
        object.__setattr__(self, "structure", _analyse(self, *_incidence(snapshot, len(arguments[0]))))

    @property
    def ordered(self) -> list[str]:
        """The variables in the solver's order."""
        return [self.variables[k] for k in self.structure.order]

    def _arguments(self, inputs: Sequence[Any], steady: Sequence[Any] | None) -> tuple[Any, ...]:
        extra = [steady and list(steady)] if self.sees_steady_state else []
        return list(inputs), extra, _Declared(self.function, self.variables, self.shocks)

    def labelled(self, inputs: Sequence[Any], params: Params, steady: Sequence[Any] | None = None) -> dict[Any, Array]:
        """Residuals by name or position. `inputs` lists next, current and previous values, then shocks."""
        # Only a file's equations see the steady state. They read no globals, and their static form is another program.
        snapshot = None if self.sees_steady_state else self.snapshot
        return dict(apply(snapshot, _labelled, params, *self._arguments(inputs, steady)))

    def _at_rest(self, values: Float[Array, " variable"]) -> list[Any]:
        return [*jnp.unstack(values)] * 3 + [jnp.zeros(())] * len(self.shocks)

    def static_residuals(self, values: Float[Array, " variable"], params: Params) -> Float[Array, " equation"]:
        """Residuals when the variables stay at `values` and there are no shocks."""
        return jnp.stack(list(self.labelled(self._at_rest(values), params).values()))

    def expand_static(self, values: Float[Array, " variable"], params: Params) -> StaticExpansion:
        size, pattern = len(values), _static_pattern(self)
        seeds, shocks = colour_columns(pattern), [jnp.zeros(())] * len(self.shocks)

        def residuals(*periods: Array) -> list[Array]:
            return list(self.labelled([*periods, *shocks], params).values())

        def along(direction: list[Array]) -> Any:
            return jax.jvp(residuals, [*jnp.unstack(values)] * 3, direction)

        at_rest, compressed = jax.vmap(along, out_axes=(None, 0))(list(seeds.T))
        finite = jnp.nan_to_num(jnp.stack(compressed), posinf=0.0, neginf=0.0)
        slopes = jnp.where(pattern, finite @ seeds, 0.0).reshape(size, 3, size)
        return StaticExpansion(values, jnp.stack(at_rest), slopes.sum(1), jnp.abs(slopes).sum(1))

    def linearise(self, steady_state: Float[Array, " variable"], params: Params) -> tuple[Array, StructuralForm]:
        """The residuals at the steady state, and the derivatives there, with variables in `structure.order`."""
        residuals, system = self.linearise_sparsely(steady_state, params)
        return residuals, system.dense()

    def linearise_sparsely(self, steady_state: Float[Array, " variable"], params: Params) -> tuple[Array, SparseForm]:
        structure, inputs = self.structure, self._at_rest(steady_state)

        def residuals(*used: Array) -> list[Array]:
            replaced = dict(zip(structure.columns.tolist(), used, strict=True))
            moved = [replaced.get(k, x) for k, x in enumerate(inputs)]
            return list(self.labelled(moved, params, inputs[: len(self.variables)]).values())

        def along(direction: list[Array]) -> Any:
            return jax.jvp(residuals, [inputs[k] for k in structure.columns], direction)

        values, compressed = jax.vmap(along, out_axes=(None, 0))(list(structure.seeds.T))
        return jnp.stack(values), SparseForm(jnp.stack(compressed), structure.sparsity)


@dataclasses.dataclass(frozen=True)
class _Declared:
    function: Callable[..., Any]
    variables: tuple[str, ...]
    shocks: tuple[str, ...]


def _labelled(params: Params, inputs: list[Any], extra: list[Any], declared: _Declared) -> list[tuple[Any, Array]]:
    variables, size = declared.variables, len(declared.variables)
    periods = [Named(dict(zip(variables, inputs[k * size :], strict=False)), "variable") for k in range(3)]
    shocks = Named(dict(zip(declared.shocks, inputs[3 * size :], strict=True)), "shock")
    extra = [steady and dict(zip(variables, steady, strict=True)) for steady in extra]
    result = declared.function(*periods, shocks, Named(params, "parameter"), *extra)
    if not isinstance(result, Mapping):
        if not isinstance(result, list | tuple) and (result is None or jnp.ndim(result) != 1):
            raise InputError("A model's function must return its residuals as a list, a dict or a vector.")
        result = dict(enumerate(result))
    if len(result) != size:
        raise InputError(f"The model has {len(result)} equations for {size} variables. It needs one for each.")
    for name, residual in result.items():
        if jnp.ndim(residual) or jnp.issubdtype(jnp.result_type(residual), np.bool_):
            raise InputError(f"Equation {name!r} must give one number, its residual: write `left - right`.")
    return [(name, jnp.asarray(residual, float)) for name, residual in result.items()]


@dataclasses.dataclass(frozen=True)
class Structure:
    """What holds for a model at any parameters."""

    names: tuple[Any, ...]
    """Of the equations."""
    order: np.ndarray
    """The solver's order of variables: static, only lagged, both lagged and expected, only expected."""
    blocks: VariablePartition
    columns: np.ndarray
    """The inputs that make up the columns of a `StructuralForm`, side by side."""
    splits: tuple[int, ...]
    pattern: np.ndarray
    """Whether an equation uses a column."""
    seeds: np.ndarray
    """Directions `[colour, column]`. Columns that share no equation share a direction."""
    sparsity: Sparsity


def _analyse(equations: Equations, names: tuple[Any, ...], uses: np.ndarray) -> Structure:
    size = len(equations.variables)
    expected, _, lagged = uses[:, : 3 * size].any(0).reshape(3, size)
    by_variable: Any = uses[:, : 3 * size].reshape(size, 3, size).any(1)
    for variable, used in zip(equations.variables, by_variable.any(0), strict=True):
        if not used:
            raise InputError(f"The variable {variable!r} appears in no equation. Use it, or remove it.")
    for name, used in zip(names, by_variable.any(1), strict=True):
        if not used:
            raise InputError(f"Equation {name!r} uses no variable. Each equation must restrict at least one.")

    # A block with a column of zeros solves as an empty one would, and saves the solver a special case.
    expected[0] |= not expected.any()
    lagged[0] |= not lagged.any()
    group = np.select([lagged & expected, lagged, expected], [2, 1, 3], 0)
    order = np.argsort(group, kind="stable")
    blocks = VariablePartition(int(np.sum(group < 1)), int(np.sum(group < 3)), int(np.sum(group < 2)))
    parts = [
        order[blocks.forward],
        size + order,
        2 * size + order[blocks.states],
        3 * size + np.arange(len(equations.shocks)),
    ]
    columns = np.concatenate(parts)
    splits = tuple(np.cumsum([len(part) for part in parts[:-1]]).tolist())
    pattern = uses[:, columns]
    seeds = colour_columns(pattern)
    sparsity = Sparsity.of(blocks, len(equations.shocks), pattern, seeds)
    return Structure(names, order, blocks, columns, splits, pattern, seeds, sparsity)


def _incidence(snapshot: Snapshot, count: int) -> tuple[tuple[Any, ...], np.ndarray]:
    """The equations' names, and `[equation, input]` flags from the flow of data in their trace.

    An operation on an array counts as using all of it, so the flags may be too many but never too few.
    """
    names, traced = [name for name, _ in snapshot.results], snapshot.traced.jaxpr
    sources = {variable: frozenset([k]) for k, variable in enumerate(traced.invars[len(snapshot.names) :][:count])}

    def reach(atoms: Sequence[Any]) -> frozenset[int]:
        return frozenset().union(*(sources.get(atom, ()) for atom in atoms if not isinstance(atom, Literal)))

    for operation in traced.eqns:
        sources.update(dict.fromkeys(operation.outvars, reach(operation.invars)))
    uses = np.zeros((len(names), count), bool)
    for row, output in zip(uses, traced.outvars, strict=True):
        row[list(reach([output]))] = True
    return tuple(names), uses


@functools.lru_cache(maxsize=16)
def _static_pattern(equations: Equations) -> np.ndarray:
    """Whether a static equation uses a lead, a current value or a lag. A file's may differ from its dynamic ones."""
    count, snapshot = 3 * len(equations.variables), equations.snapshot
    if equations.sees_steady_state:
        arguments = equations._arguments([SCALAR] * (count + len(equations.shocks)), None)
        snapshot = Snapshot.take(_labelled, equations.parameters, *arguments, name=snapshot.name)
    return _incidence(snapshot, count)[1]

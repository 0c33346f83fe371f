"""Reads the `blocks` of a study file's model: Jacobians from files, which replace some of its equations."""

import contextlib
import dataclasses
import math
import warnings
from collections.abc import Iterator, Mapping
from typing import Any

import equinox as eqx
import numpy as np

from qbjax.dsge.model import Model
from qbjax.priors.base import Prior, quantiles
from qbjax.results.errors import InputError, QbjaxWarning, recording, suggest
from qbjax.runtime.parameters import Params
from qbjax.sequence.expectations import cognitive_discounting, sticky_expectations
from qbjax.sequence.files import read_jacobians
from qbjax.sequence.interpolation import JacobianGrid
from qbjax.sequence.jacobians import as_jacobians
from qbjax.studies.section import Section

_FRICTIONS = {"sticky_expectations": sticky_expectations, "cognitive_discounting": cognitive_discounting}
_SOURCES = ("file", "grid")
_OF_READING = {"outputs": (list, dict), "inputs": (list, dict), "scale": dict}
_OPTIONAL = {"file": str, "grid": dict, "periods": int, "parameters": dict}
_TAIL = 0.005
"""The share of a prior that may lie beyond each end of a parameter's range."""


class StoredBlock(eqx.Module):
    """A block's Jacobians as a function of the parameters. Its arrays are data, so variants share their programs."""

    source: Any
    """The Jacobians, or their grid."""
    degree: Any
    """That of the friction, as an array or as a parameter's name."""
    friction: str | None = eqx.field(static=True)
    along: str | None = eqx.field(static=True)
    """The grid's parameter."""

    def __call__(self, params: Params) -> Any:
        jacobians = self.source if self.along is None else self.source(params[self.along])
        if self.friction is None:
            return jacobians
        return _FRICTIONS[self.friction](
            jacobians, params[self.degree] if isinstance(self.degree, str) else self.degree
        )


Ranges = tuple[tuple[str, float, float], ...]
"""Parameters, each with the least and the greatest value at which a block is defined."""


@dataclasses.dataclass(frozen=True)
class BlockLimits:
    """Where a model's blocks are defined, and the warnings that they gave."""

    ranges: Ranges = ()
    doubts: tuple[str, ...] = ()

    def check(self, values: Mapping[str, float]) -> None:
        for name, lower, upper in self.ranges:
            if name in values and not lower <= values[name] <= upper:
                raise InputError(
                    f"{name} is {values[name]:g}, and its block is defined only from {lower:g} to {upper:g}. Give it a "
                    "value in that range."
                )

    def cautions(self, free: Mapping[str, Prior]) -> Iterator[str]:
        yield from self.doubts
        for name, lower, upper in dict.fromkeys(one for one in self.ranges if one[0] in free):
            ends = [-math.inf, math.inf]
            with contextlib.suppress(InputError):  # a flat prior has no quantiles
                ends = list(quantiles(free[name], np.array([_TAIL, 1 - _TAIL])))
            if ends[0] < lower or ends[1] > upper:
                yield (
                    f"The prior of {name} reaches beyond {lower:g} to {upper:g}, where its block is defined, and the "
                    f"share outside counts against the model's QML. Add truncated = [{lower:g}, {upper:g}] to it."
                )


def merge_blocks(kept: Mapping[str, Any], own: Mapping[str, Any]) -> dict[str, Any]:
    """A variant's blocks over the study's, key by key. A source of Jacobians or a friction replaces the other kind."""
    merged = {**kept, **own}
    for name in own:
        if isinstance(old := kept.get(name), dict) and isinstance(new := own[name], dict):
            replaced = [key for group in (_SOURCES, _FRICTIONS) if new.keys() & set(group) for key in group]
            merged[name] = {key: value for key, value in old.items() if key not in replaced} | new
            for key in ("parameters", "scale", "grid"):
                if isinstance(old.get(key), dict) and isinstance(new.get(key), dict):
                    merged[name][key] = old[key] | new[key]
        elif own[name] is False and name not in kept:
            raise InputError(f"There is no block {name!r} to drop. {suggest(name, kept)}")
    return merged


def with_blocks(model: Model, keys: Section) -> tuple[Model, BlockLimits]:
    """`keys` is the model's table. Warnings are held back, for a check and a run to give under the variant's name."""
    listed = keys.section("blocks")
    ranges: Ranges = ()
    doubts: list[str] = []
    for name in blocks_in(keys):
        if not isinstance(listed[name], dict):
            raise InputError(
                f"In {listed.place}, {name} must be a table with a block's keys, or false to drop that block. Give "
                "each block a name, as in [model.blocks.households]."
            )
        with recording(doubts), warnings.catch_warnings(action="ignore", category=QbjaxWarning):
            model, more = _with_block(model, listed.section(name))
        ranges += more
    return model, BlockLimits(ranges, tuple(dict.fromkeys(doubts)))


def blocks_in(keys: Section) -> list[str]:
    """The names of those that a model's table does not drop."""
    return [name for name, block in keys.section("blocks").values.items() if block is not False]


def describe_sources(keys: Section) -> tuple[str, ...]:
    """A sentence for each block of a table that `with_blocks` has read. A variant may have inherited any of it."""
    return tuple(_describe_source(name, keys.section("blocks").section(name)) for name in blocks_in(keys))


def _describe_source(name: str, section: Section) -> str:
    replaced = section["replaces"] if isinstance(section["replaces"], list) else [section["replaces"]]
    equations = f"the equation{'s' * (len(replaced) > 1)} {', '.join(map(str, replaced))}"
    if "file" in section:
        source = f"the Jacobians in {section['file']}"
    else:
        grid = section["grid"]
        source = f"a spline in {grid['parameter']} through the Jacobians in {', '.join(grid['files'])}"
    friction, degree = _friction(section)
    amount = f"set by the parameter {degree}" if isinstance(degree, str) else f"of {degree:g}"
    with_friction = f", with {friction.replace('_', ' ')} {amount}" if friction else ""
    return f"The block {name} replaces {equations} by {source}{with_friction}."


def _with_block(model: Model, section: Section) -> tuple[Model, Ranges]:
    section.expect({"replaces": (list, str)}, _OPTIONAL | _OF_READING | dict.fromkeys(_FRICTIONS, (float, str, bool)))
    (friction, degree), (source, along) = _friction(section), _source(section)
    ranges: Ranges = () if along is None else ((along, source.values[0], source.values[-1]),)
    ranges += ((degree, 0.0, 1.0),) if isinstance(degree, str) else ()
    # A variant that drops a friction or a grid drops its parameter too.
    stated = section.section("parameters").each(float).values
    declared = {name: stated[name] for name, _, _ in ranges if name in stated}
    with section.blame():
        for name, _, _ in ranges:
            if name not in (known := {**model.parameters, **stated}):
                raise InputError(
                    f"Unknown parameter {name!r}. {suggest(name, known)} To declare a new one, write parameters = "
                    f"{{ {name} = ... }} in the block."
                )
        if taken := [name for name in declared if name in model.parameters]:
            raise InputError(
                f"The model already has the parameter {taken[0]!r}. Leave it out of the block's parameters."
            )
        BlockLimits(ranges).check(model.parameters | declared)
        block = StoredBlock(source, degree if isinstance(degree, str) else np.asarray(degree, float), friction, along)
        return model.with_block(
            block if ranges else block({}), replaces=section["replaces"], parameters=declared
        ), ranges


def _friction(section: Section) -> tuple[str | None, float | str]:
    given = {key: value for key, value in section.given(*_FRICTIONS).items() if value is not False}
    if len(given) > 1:
        raise InputError(f"{section.place} has both {' and '.join(given)}. Keep one of them.")
    friction, degree = next(iter(given.items()), (None, 0.0))
    if not isinstance(degree, str) and (degree is True or not 0 <= degree <= 1):
        raise InputError(
            f"In {section.place}, {friction} must be a number from 0 to 1, a parameter's name in quotes, or false."
        )
    return friction, degree


def _source(section: Section) -> tuple[Any, str | None]:
    """The Jacobians or their grid, and the grid's parameter."""

    def read(owner: Section) -> Any:
        jacobians = read_jacobians(owner.locate("file"), **section.given(*_OF_READING))
        return as_jacobians(jacobians, section.values.get("periods"))

    if section.one_of(*_SOURCES) == "file":
        with section.blame():
            return read(section), None
    keys = section.section("grid").expect({"parameter": str, "values": list, "files": list}, {"tolerance": float})
    with keys.blame():
        if len(keys["files"]) != len(keys["values"]) or not all(isinstance(file, str) for file in keys["files"]):
            raise InputError(f"files must name a file, in quotes, for each of the {len(keys['values'])} values.")
        each = [read(dataclasses.replace(keys, values={"file": file})) for file in keys["files"]]
        return JacobianGrid(keys["values"], each, **keys.given("tolerance")), keys["parameter"]

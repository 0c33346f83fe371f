"""Reads `estimated_params` and its companion blocks as priors."""

import dataclasses
import math
import re

from qbjax.modfile.blocks import second_moment_name
from qbjax.modfile.options import Setting
from qbjax.modfile.prior_row import SHAPES, Row
from qbjax.modfile.scanner import Statement
from qbjax.modfile.source import Span
from qbjax.modfile.syntax import Node, parse
from qbjax.modfile.workspace import Workspace
from qbjax.results.errors import suggest

_HEAD = re.compile(r"\s*(?:stderr\s+(\w+)|corr\s+(\w+)\s*,\s*(\w+)|(\w+))\s*(?:,|$)", re.IGNORECASE)


def read_estimated(statement: Statement, space: Workspace) -> None:
    """Apply one block to the rows in force."""
    rows = space.rows
    if "use_calibration" in statement.options:
        space.options["use_calibration"] = Setting("true", statement.span.line)
    if "overwrite" in statement.options:
        rows.clear()
    for span in statement.body:
        name, pair, fields = _split(span, space)
        shapes = [
            k for k, field in enumerate(fields) if field and field[0] == "name" and field[1].lower().endswith("_pdf")
        ]
        at = shapes[0] if shapes else len(fields)
        numbers = [
            math.nan if field is None or k == at else space.required(field, span, f"the prior of {name}")
            for k, field in enumerate(fields)
        ]
        if statement.word == "estimated_params":
            shape = str((fields[at] or "  ")[1]).lower() if shapes else ""
            if shapes and shape not in SHAPES:
                raise span.error(f"Unknown prior shape {shape}. {suggest(shape, SHAPES)}")
            if at not in (0, 1, 3) or len(fields) - at > 6 or (shapes and len(fields) - at < 3):
                raise span.error("Expected `name, [start, [lower, upper,]] shape, mean, sd [, third, fourth, scale];`.")
            start, lower, upper = (numbers[:at] + [math.nan] * 3)[:3]
            rows[name] = Row(span, pair, start, (lower, upper), shape, tuple(numbers[at + 1 :] + [math.nan] * 4)[:4])
        elif statement.word == "estimated_params_remove":
            rows.pop(name, None)
        elif len(numbers) != (1 if statement.word == "estimated_params_init" else 2):
            raise span.error(
                "Expected `name, start;` in estimated_params_init, and `name, lower, upper;` in its bounds."
            )
        elif name in rows and len(numbers) == 1:
            rows[name] = dataclasses.replace(rows[name], start=numbers[0])
        elif name in rows:
            rows[name] = dataclasses.replace(rows[name], bounds=(numbers[0], numbers[1]))


def _split(span: Span, space: Workspace) -> tuple[str, tuple[str, str] | None, list[Node | None]]:
    if not (head := _HEAD.match(span.text)):
        raise span.error(
            "A row must start with a parameter, `stderr e` or `corr e, u`, and then a comma. Skewness and initial "
            "states cannot be estimated."
        )
    rest = span.after(head.end())
    fields = list(parse(rest, "fields")) if rest.text.strip() else []
    if head[4]:
        space.declarations.require(head[4], ("parameter",), span)
        return head[4], None, fields
    names = [head[1], head[1]] if head[1] else [head[2], head[3]]
    for name in names:
        space.declarations.require(name, ("shock", "variable"), span)
    first, second = sorted(names, key=list(space.declarations.kinds).index)
    return second_moment_name(first, second), (first, second), fields

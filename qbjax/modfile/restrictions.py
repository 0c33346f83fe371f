"""Reads the blocks `irf_calibration` and `moment_calibration` as bounds on a model's solution."""

import math
import re

from qbjax.dsge.restrictions import Bound
from qbjax.modfile.scanner import Statement
from qbjax.modfile.source import Span
from qbjax.modfile.syntax import parse
from qbjax.modfile.workspace import Workspace

_PERIODS = r"(?:\(([-+\d\s:()]*)\))?"
_RESPONSE = re.compile(rf"\s*(?P<first>\w+)\s*{_PERIODS}\s*,\s*(?P<second>\w+)\s*,")
_MOMENT = re.compile(rf"\s*(?P<first>\w+)\s*,\s*(?P<second>\w+)\s*{_PERIODS}\s*,")
_RANGE = re.compile(r"(?:([-+]?)\()?([-+]?\d{1,4})(?::([-+]?\d{1,4}))?\)?")
_SIGNS = {"+": (0.0, math.inf), "-": (-math.inf, 0.0)}


def read_bounds(statement: Statement, space: Workspace) -> tuple[Bound, ...]:
    """The rows of either block. As in Dynare, the limits are evaluated at its line."""
    of_responses, bounds = statement.word == "irf_calibration", []
    for span in statement.body:
        if not (row := (_RESPONSE if of_responses else _MOMENT).match(span.text)):
            head = "y(periods), shock" if of_responses else "y, x(leads)"
            raise span.error(f"Expected `{head}, [lower, upper];`, or + or - in place of the limits.")
        space.declarations.require(row["first"], ("variable",), span)
        space.declarations.require(row["second"], ("shock" if of_responses else "variable",), span)
        periods = period_range(row[2] or "1", span) if of_responses else period_range(row[3] or "0", span)
        if of_responses and min(periods) < 1:
            raise span.error("The impact is period 1, and there is none before it.")
        lower, upper = _limits(span.after(row.end()), space, statement.word)
        periods = tuple(period - of_responses for period in periods)
        bounds.append(Bound(row["first"], row["second"], periods, lower, upper, f"{span.line}: {span.text.strip()}"))
    return tuple(bounds)


def period_range(text: str, span: Span) -> tuple[int, ...]:
    """Such as `3`, `-2:2` or `-(1:4)`."""
    found = _RANGE.fullmatch("".join(text.split()))
    periods = range(int(found[2]), int(found[3] or found[2]) + 1) if found else ()
    if not found or not periods:
        raise span.error(f"Expected one period below 10,000 or a rising range of them, such as 1:4, and not {text!r}.")
    return tuple(-period if found[1] == "-" else period for period in periods)


def _limits(span: Span, space: Workspace, block: str) -> tuple[float, float]:
    if (text := span.text.strip()) in _SIGNS:
        return _SIGNS[text]
    (node,) = parse(span, "expression")
    rows = list(node[2][2:]) if node[0] == "matrix" else []
    if len(rows) != 1 or len(limits := [limit for limit in rows[0][2:] if limit]) != 2:
        raise span.error("Expected +, - or [lower, upper].")
    lower, upper = (space.required(limit, span, block) for limit in limits)
    if not lower < upper:
        raise span.error(f"Nothing lies between {lower:g} and {upper:g}. Put the lower limit first.")
    return lower, upper

"""Reads the blocks `observation_trends`, `filter_initial_state`, `heteroskedastic_shocks` and `shock_groups`."""

import dataclasses
import re
from typing import Any

from qbjax.modfile.blocks import keyword
from qbjax.modfile.source import Span
from qbjax.modfile.steps import Step
from qbjax.modfile.syntax import fold, parse
from qbjax.modfile.tape import ARITIES, ExpressionProgram, Tape, jax_functions
from qbjax.modfile.workspace import Workspace
from qbjax.runtime.parameters import Params

Sizes = dict[tuple[str, int], float]

_OPERATORS = ("+", "-", "*", "/", "^", "<", "<=", ">", ">=", "==", "!=")
_LAST_PERIOD = 100_000
_GROUP = re.compile(r"""\s*(?:(\w+)|'([^']*)'|"([^"]*)")\s*=""")


@dataclasses.dataclass(frozen=True)
class ParameterFormula:
    """An expression that follows the parameters while they are estimated."""

    program: ExpressionProgram

    def __call__(self, params: Params) -> Any:
        return self.program.run(lambda _kind, name, _period: params[name], jax_functions())[0]


def _formula(span: Span, space: Workspace, block: str) -> ParameterFormula:
    tape, kinds = Tape(), space.declarations.kinds

    def visit(kind: str, payload: Any, values: list[int]) -> int:
        if kind == "number":
            return tape.constant(payload)
        if kind == "name" and payload in kinds:
            space.declarations.require(payload, ("parameter",), span)
            return tape.add("parameter", payload, 0)
        if kind == "name":
            return tape.constant(space.required((kind, payload), span, block))
        if kind == "call" and len(values) in ARITIES.get(payload.lower(), ()):
            return tape.add(payload.lower(), *values)
        if kind == "binary" and payload in _OPERATORS:
            return tape.add(payload, *values)
        if kind == "unary" and payload in ("+", "-"):
            return tape.add("~", *values) if payload == "-" else values[0]
        raise span.error(f"{block} takes expressions in the parameters. Use + - * / ^ and Dynare's functions.")

    return ParameterFormula(tape.program([fold(parse(span, "expression")[0], visit)]))


def read_trends(step: Step) -> dict[str, ParameterFormula]:
    """The slopes by series. A later block replaces an earlier one."""
    trends = {}
    for statement, space in step.blocks("observation_trends")[-1:]:
        for span in statement.body:
            if not (head := re.match(r"\s*([A-Za-z_]\w*)\s*(?=\()", span.text)):
                raise span.error("Each row of observation_trends must be `name (slope);`.")
            if head[1] not in step.space.observables or head[1] in trends:
                raise span.error(f"{head[1]} must be in varobs, and have one trend. Remove this row, or observe it.")
            trends[head[1]] = _formula(span.after(head.end()), space, statement.word)
    return trends


def read_initial_state(step: Step) -> dict[str, ParameterFormula]:
    """The levels in period 0 by state. An earlier period is that of the auxiliary variable that holds the lag."""
    levels = {}
    for statement, space in step.blocks("filter_initial_state")[-1:]:
        equations = step.calibrated.solver.equations
        states = {equations.variables[k] for k in equations.structure.order[equations.structure.blocks.states]}
        for span in statement.body:
            if not (head := re.match(r"\s*([A-Za-z_]\w*)\s*\(\s*([+-]?\s*\d{1,6})\s*\)\s*=(?!=)", span.text)):
                raise span.error("Each row of filter_initial_state must be `name(period) = value;`, as in k(0) = 5.")
            space.declarations.require(head[1], ("variable",), span)
            period = int("".join(head[2].split()))
            if period > 0 or (state := f"{head[1]}({period})" if period else head[1]) not in states:
                raise span.error(f"{head[1]}({period}) is not among the model's states in period 0. Remove this row.")
            levels[state] = _formula(span.after(head.end()), space, statement.word)
    return levels


def read_shock_sizes(step: Step) -> dict[str, Sizes]:
    """The "scales" and the "values" of `heteroskedastic_shocks`, by shock and period."""
    sizes: dict[str, Sizes] = {"scales": {}, "values": {}}
    for statement, space in step.blocks("heteroskedastic_shocks"):
        shock, periods = "", None
        for span in statement.body:
            word, rest = keyword(span)
            if word == "var" and periods is None:
                space.declarations.require(shock := rest.text.strip(), ("shock",), span)
            elif word == "periods" and shock and periods is None:
                periods = _periods(rest)
            elif word in sizes and periods is not None:
                numbers = [space.required(node, rest, statement.word) for node in parse(rest, "values")]
                if len(numbers) != len(periods):
                    raise span.error("These do not line up with the periods. Give one entry for each period or range.")
                sizes[word] |= {(shock, t): size for group, size in zip(periods, numbers, strict=True) for t in group}
                if both := sizes["scales"].keys() & sizes["values"].keys():
                    raise span.error(f"{shock} has both a scale and a value in period {min(both)[1]}. Keep one.")
                shock, periods = "", None
            else:
                raise span.error("Expected `var e; periods 1:4; scales 2;`, or the same with values.")
        if shock:
            raise statement.body[-1].error(f"{shock} has neither scales nor values. Add them.")
    return sizes


def _periods(span: Span) -> list[range]:
    words = re.sub(r"\s*:\s*", ":", span.text).replace(",", " ").split()
    if not all(re.fullmatch(r"[0-9]{1,9}(:[0-9]{1,9})?", word) for word in words):
        raise span.error("Periods must be rows of the data file, such as 86:87. Replace dates with their row numbers.")
    groups = [range(int(word.split(":")[0]), int(word.split(":")[-1]) + 1) for word in words]
    if not all(0 < group.start < group.stop <= _LAST_PERIOD + 1 for group in groups):
        raise span.error(f"Periods run from 1 to the limit of {_LAST_PERIOD:,}, and a range must ascend.")
    return groups


def read_shock_groups(step: Step) -> dict[str, list[str]] | None:
    """Those that the option `use_shock_groups` names, if it is set."""
    if not step.options.flag("use_shock_groups"):
        return None
    wanted = step.options.text("use_shock_groups")
    wanted, groups = "default" if wanted == "true" else wanted, dict[str, list[str]]()
    for statement, space in step.blocks("shock_groups"):
        named = re.search(r"\bname\s*=\s*(\w+)", statement.span.text)
        for span in statement.body if (named[1] if named else "default") == wanted else ():
            if not (head := _GROUP.match(span.text)) or not (
                shocks := span.text[head.end() :].replace(",", " ").split()
            ):
                raise span.error("Each row of shock_groups must be `name = e, u;`.")
            for shock in shocks:
                space.declarations.require(shock, ("shock",), span)
            groups[head[1] or head[2] or head[3] or ""] = shocks
    if not groups:
        raise step.options.error(
            "use_shock_groups", f"There are no groups named {wanted}. Put shock_groups(name={wanted}) before this line."
        )
    return groups

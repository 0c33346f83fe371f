"""Reads the declarations and equations of a Dynare file, which its preprocessor settles before anything runs."""

import dataclasses
import re
from pathlib import Path

import numpy as np

from qbjax.modfile import keywords
from qbjax.modfile.declarations import Declarations
from qbjax.modfile.equation_choice import read_tags, retire_variables, take_out
from qbjax.modfile.external import ExternalFunction
from qbjax.modfile.first_line import read_first_line
from qbjax.modfile.matlab_steady_state import calls_functions
from qbjax.modfile.model_block import ModelBlocks
from qbjax.modfile.options import Options, split_options
from qbjax.modfile.scanner import Statement, block_comment_notices
from qbjax.modfile.support.entries import REFUSED
from qbjax.modfile.support.fields import COMPANIONS
from qbjax.modfile.support.lookup import statement_option_entry
from qbjax.modfile.tape import ExpressionProgram, numpy_functions
from qbjax.results.errors import InputError

_PLACEHOLDER = "(none)"
"""The shock, without variance or effect, of a model that declares none."""
_SUBJECT = re.compile(r"\s*(?:(?:var|corr)\s+(\w+)(?:\s*,\s*(\w+))?|(\w+)\s*[=(])", re.IGNORECASE)


def read_structure(statements: list[Statement], file: Path, *, closed_form: bool) -> ModelBlocks:
    """Declarations and equations count wherever they stand, and do not depend on MATLAB's conditions."""
    _check_companions(file)
    first = read_first_line(file)
    declarations = Declarations(nostrict=first.nostrict)
    for statement in statements:
        declarations.read(statement)
    blocks = ModelBlocks(declarations, _external_functions(statements, file.parent))
    blocks.notices += block_comment_notices(statements)
    for statement in statements:
        if statement.word in ("model", "model_options"):
            _read_options(statement, blocks)
        if statement.word in ("model_remove", "model_replace"):
            removed = take_out(blocks, read_tags(statement.span), statement.span.line)
            retire_variables(blocks, removed if statement.word == "model_remove" else [])
        if statement.word in ("model", "model_replace"):
            blocks.read_model(statement)
    if listed := first.excluded or first.included:
        retire_variables(blocks, take_out(blocks, listed, first.line, others=bool(first.included)))
    if not blocks.dynamic:
        raise InputError(f"{file.name} has no model block with equations. Check that it is the right file.")
    blocks.finish({name for s in statements if s.word for name in re.findall(r"\bLOG_(\w+)", s.span.text)})
    _check_count(blocks, statements)
    _check_linear(blocks)
    if not declarations.names("shock"):  # the solver's matrices cannot be empty
        declarations.change(_PLACEHOLDER, "shock")
    if closed_form and (stated := [statement for statement in statements if statement.word == "steady_state_model"]):
        if calls_functions(rows := [row for statement in stated for row in statement.body], declarations):
            blocks.steady_rows = rows
        else:
            blocks.read_steady_state(rows)
    return blocks


def without_undeclared(statements: list[Statement], blocks: ModelBlocks) -> list[Statement]:
    """Under `nostrict`, Dynare discards the rows that give a value or a variance to a name that it does not know."""

    def pruned(statement: Statement) -> Statement:
        kept, unknown = [], list[str]()
        for row in statement.body:
            subject = _SUBJECT.match(row.text)
            if subject and (statement.word != "shocks" or not subject[3]):  # else the row goes on with the last shock
                unknown = [name for name in subject.groups() if name and name not in blocks.declarations.kinds]
                blocks.notices += [f"{row.line}: {name} is not in the model, so this is left out." for name in unknown]
            kept += [] if unknown else [row]
        return dataclasses.replace(statement, body=tuple(kept))

    words = ("initval", "endval", "histval", "shocks") if blocks.declarations.nostrict else ()
    return [pruned(statement) if statement.word in words else statement for statement in statements]


def refused_option(statement: Statement) -> tuple[InputError, tuple[str, ...]] | None:
    """The refusal of an option that keeps a statement from being applied, and the commands that this blocks."""
    word = statement.word
    if word == "model_replace" or not (
        word in keywords.BLOCKS or word in ("data", "model_options", "external_function")
    ):
        return None
    for name, setting in split_options(statement.span)[0].items():
        if (entry := statement_option_entry(word, name)).blocks:
            return setting.line.error(f"The option {name} of {word} is refused. {entry.text}"), entry.blocks
    return None


def _external_functions(statements: list[Statement], folder: Path) -> dict[str, ExternalFunction]:
    """Those that the equations call. The steady state finds its own, with any number of results."""
    rows = [
        row.text for statement in statements if statement.word in ("model", "model_replace") for row in statement.body
    ]
    spans = [statement.span for statement in statements if statement.word == "external_function"]
    words = set(re.findall(r"[\w.]+", " ".join(rows))) if spans else set()
    called = (span for span in spans if Options(split_options(span)[0]).text("name") in words)
    return {function.name: function for function in (ExternalFunction.declared_by(span, folder) for span in called)}


def _read_options(statement: Statement, blocks: ModelBlocks) -> None:
    if refusal := refused_option(statement):
        raise refusal[0]
    options = Options(split_options(statement.span)[0])
    blocks.declared_linear |= "linear" in options
    blocks.growth_tolerance = options.number("balanced_growth_test_tol", blocks.growth_tolerance)


def _check_companions(file: Path) -> None:
    for name, entry in COMPANIONS.items():
        if entry.verdict == REFUSED and (beside := file.parent / f"{file.stem}{name}").is_file():
            raise InputError(f"{beside.relative_to(file.parent)} is refused. {entry.text}")


def _check_count(blocks: ModelBlocks, statements: list[Statement]) -> None:
    declared = blocks.declarations
    used = set(blocks.variables_in([equation.residual for equation in (*blocks.dynamic, *blocks.static)]))
    unused = [name for name in declared.names("variable") if name not in used]
    if declared.nostrict and unused:
        blocks.notices.append(f"No equation has {', '.join(unused)}, so nostrict leaves them out of the model.")
        for name in unused:
            declared.change(name, None)
    variables, equations = len(declared.names("variable")), len(blocks.dynamic)
    if equations < variables and (policy := next((s for s in statements if s.word in keywords.OPTIMAL_POLICY), None)):
        raise policy.span.error("Optimal policy is not derived here. Add a policy rule, or the planner's conditions.")
    if equations != variables or len(blocks.static) != variables:
        count = equations if equations != variables else f"{len(blocks.static)} static"
        hint = f" No equation has {', '.join(unused[:10])}." if unused and not declared.nostrict else ""
        raise blocks.dynamic[0].span.error(
            f"The model has {count} equations for {variables} variables. It needs one for each.{hint}"
        )


def _check_linear(blocks: ModelBlocks) -> None:
    """The option is set aside if it is not true."""
    for equation in blocks.dynamic if blocks.declared_linear else ():
        program = blocks.tape.program([equation.residual])
        if not program.is_linear() and _is_curved(program):
            blocks.declared_linear = False
            blocks.notices.append(
                f"{equation.span.line}: the model is declared linear, and this equation is not, so Dynare would refuse "
                "it. It is linearised around its steady state. Remove the option linear."
            )
            return


def _is_curved(program: ExpressionProgram) -> bool:
    """Some expressions only look nonlinear, such as log(exp(x)). This compares the ends and middles of chords."""
    random = np.random.default_rng(0)
    signs = np.where(np.arange(16) < 8, 1, random.choice([-1, 1], (2, 16)))

    def leaf(kind: str, name: str, period: int) -> np.ndarray:
        if kind not in ("variable", "shock"):
            return random.uniform(0.1, 0.9, 16)
        ends = signs * random.uniform(0.1, 0.9, (2, 16))
        return np.stack([*ends, ends.mean(0)])

    with np.errstate(all="ignore"):
        one, other, middle = program.run(leaf, numpy_functions())[0]
        return bool(np.any(np.abs(one + other - 2 * middle) > 1e-9 * (1 + np.abs(one) + np.abs(other))))

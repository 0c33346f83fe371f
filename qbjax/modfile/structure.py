"""Reads the declarations and equations of a Dynare file, which its preprocessor settles before anything runs."""

from pathlib import Path

from qbjax.modfile import keywords
from qbjax.modfile.declarations import Declarations
from qbjax.modfile.model_block import ModelBlocks
from qbjax.modfile.scanner import Statement
from qbjax.results.errors import InputError


def read_structure(statements: list[Statement], file: Path, *, closed_form: bool) -> ModelBlocks:
    """Declarations and equations do not depend on the order of statements, or on MATLAB's conditions."""
    words = [statement.word for statement in statements]
    end = next((k for k, word in enumerate(words) if word in keywords.COMPUTING), len(words))
    declarations = Declarations()
    for statement in statements[:end]:
        if statement.word in keywords.DECLARATIONS:
            declarations.read(statement)
        if statement.word in keywords.UNSUPPORTED:
            raise statement.span.error(f"{statement.word} is not supported. {keywords.UNSUPPORTED[statement.word]}")
    blocks = ModelBlocks(declarations)
    for position, statement in enumerate(statements):
        if statement.word == "model" and position < end:
            blocks.read_model(statement)
        if statement.word == "steady_state_model" and closed_form:
            blocks.read_steady_state(statement)

    variables, equations = len(declarations.names("variable")), len(blocks.dynamic)
    if not equations:
        raise InputError(f"{file.name} has no model block with equations. Check that it is the right file.")
    if equations < variables and (policy := next((s for s in statements if s.word in keywords.OPTIMAL_POLICY), None)):
        raise policy.span.error("Optimal policy is not derived here. Add a policy rule, or the planner's conditions.")
    if equations != variables or len(blocks.static) != variables:
        count = equations if equations != variables else f"{len(blocks.static)} static"
        raise blocks.dynamic[0].span.error(
            f"The model has {count} equations for {variables} variables. It needs one for each."
        )
    if not declarations.names("shock"):
        raise InputError(f"{file.name} declares no shock. Add one with varexo, even if it is not used.")
    return blocks

"""Reads a study file's `order` and `pruning`."""

from qbjax.dsge.file import estimation_blocks_of
from qbjax.dsge.higher.solving import check_order
from qbjax.dsge.model import Model, calibrated_model_of
from qbjax.results.errors import InputError
from qbjax.statespace.source import no_likelihood_at
from qbjax.studies.section import Section

OF_ORDERS = {"order": int, "pruning": bool}


def read_order(section: Section, model: Model | None = None) -> int:
    """`section` is a model's table, or a part."""
    if not section.values.get("pruning", True):
        raise InputError(
            f"In {section.place}, pruning = false is refused, since without pruning a path may explode and moments "
            "need not exist. Leave it out."
        )
    with section.blame():
        order = check_order(section.values.get("order", 1))
        return order if model is None else calibrated_model_of(model).checked_order(order)


def refuse_misplaced(root: Section) -> None:
    """These keys are the model's, and are easily put beside the criterion."""
    tables = ("target", "var", "projections", "covariances", "likelihood", "gmm", "estimation")
    listed = root.values.get("variants")
    named = [name for name, x in listed.items() if isinstance(x, dict)] if isinstance(listed, dict) else []
    for owner in (root, *map(root.section("variants").section, named)):
        home = ".".join((*owner.path, "model"))
        for section in (owner, *(owner.section(x) for x in tables if isinstance(owner.values.get(x), dict))):
            if section.path[-1:] == ("likelihood",) and type(order := section.values.get("order")) is int:
                refuse_likelihood(section, order)
            if stray := list(section.given(*OF_ORDERS)):
                raise InputError(f"In {section.place}, {stray[0]} belongs to the model. Move it to [{home}].")


def refuse_likelihood(section: Section, order: int) -> None:
    if order > 1:
        raise InputError(
            f"In {section.place}: {no_likelihood_at(order)} Write order = 1. Or at a higher order match responses, or "
            '[covariances], which counterpart = "simulated" turns into simulated moments.'
        )


def unstated_order(model: Model, *, has_choice: bool) -> str:
    """For a study that states no order: a caution, if the model's file asks for more than the first."""
    if model.file is None or (asked := estimation_blocks_of(model.file).highest_order) is None:
        return ""
    remedy = "Write order = 1 in [model]"
    if has_choice:
        remedy = f"Write order = {min(asked.order, 3)} in [model] to follow the file, or order = 1"
    return (
        f"The {asked.command} on line {asked.line} of {model.file.name} is of order {asked.order}, but the study "
        f"states no order, so the model is solved to first order. {remedy} to accept that."
    )

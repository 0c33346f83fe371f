"""Takes equations out of a model by their tags, for `model_remove`, `model_replace` and `exclude_eqs`."""

import re
from collections.abc import Sequence

from qbjax.modfile.first_line import Tags
from qbjax.modfile.model_block import Equation, ModelBlocks
from qbjax.modfile.source import Line, Span
from qbjax.results.errors import suggest

_PAIR = r"""(?:(\w+)\s*=\s*)?(?:'([^']*)'|"([^"]*)")"""
_ITEM = re.compile(rf"\[\s*(?:{_PAIR}[\s,]*)+\]|{_PAIR}")


def read_tags(span: Span) -> list[Tags]:
    """From a list such as `('a name', tag='value', [tag='value', other='value'])`."""
    items = [found[0] for found in _ITEM.finditer(span.text)]
    if not items or not re.fullmatch(r"\s*\([\s,]*\)\s*", _ITEM.sub("", span.text)):
        raise span.error("List the equations in brackets, each as 'its name' or as tag='value'.")
    return [{tag.lower() or "name": one or other for tag, one, other in re.findall(_PAIR, item)} for item in items]


def take_out(blocks: ModelBlocks, listed: Sequence[Tags], line: Line, *, others: bool = False) -> list[Equation]:
    """Remove and return the listed equations, or else all the `others`."""
    equations = [*blocks.dynamic, *blocks.static]
    for tags in listed:
        if not any(tags.items() <= equation.tags.items() for equation in equations):
            tag, value = next(iter(tags.items()))
            known = [equation.tags[tag] for equation in equations if tag in equation.tags]
            raise line.error(f"No equation so far has the tag {tag}={value!r}. {suggest(value, known)}")

    def goes(equation: Equation) -> bool:
        return any(tags.items() <= equation.tags.items() for tags in listed) != others

    taken = [equation for equation in blocks.dynamic if goes(equation)]
    blocks.dynamic, blocks.static = ([e for e in form if not goes(e)] for form in (blocks.dynamic, blocks.static))
    return taken


def retire_variables(blocks: ModelBlocks, removed: Sequence[Equation]) -> None:
    """Each removed equation's variable becomes a shock if the model still uses it, and otherwise goes too."""
    names: list[str] = []
    for equation in removed:
        own = [equation.tags["endogenous"]] if "endogenous" in equation.tags else blocks.variables_in([equation.left])
        if len(own) != 1 or own[0] in names:
            raise equation.span.error(
                "This equation is removed, and needs a variable of its own to go with it. Name that with the tag "
                "endogenous='...', or put it alone on the left-hand side."
            )
        names += own
    used = set(blocks.variables_in([equation.residual for equation in (*blocks.dynamic, *blocks.static)]))
    for name in names:
        blocks.declarations.change(name, "shock" if name in used else None)
    tape, shocks = blocks.tape, used & set(names)
    blocks.rewrite(lambda kind, x, period: tape.add("shock" if kind == "variable" and x in shocks else kind, x, period))

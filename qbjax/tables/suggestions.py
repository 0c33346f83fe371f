"""Words for a name that finds no column, or several. A table's series are often named alike, and are not alike."""

import re
from collections.abc import Sequence

from qbjax.results.errors import nearest

_ROOM = 400


def listing(names: Sequence[str], last: str) -> str:
    """As many as fit in a few lines, and the number of the others. `last` is the word before the last of them all."""
    shown: list[str] = []
    for name in names:
        if len(shown) > 1 and sum(map(len, shown)) + len(name) > _ROOM:
            return f"{', '.join(shown)} {last} {len(names) - len(shown)} more"
        shown.append(repr(name))
    return f"{', '.join(shown[:-1])} {last} {shown[-1]}" if len(shown) > 1 else shown[0]


def suggest_column(name: str, header: Sequence[str]) -> str:
    """A sentence with the name that was probably mistyped, or else with the choices."""
    if not (names := [title for title in header if title]):
        return "There are none."
    if (close := nearest(name, names)) is not None and _is_slip(_words(name), _words(close)):
        return f"Did you mean {close!r}?"
    if within := [title for title in names if f" {' '.join(_words(name))} " in f" {' '.join(_words(title))} "]:
        return f"It is part of {listing(within, 'and')}. Give the whole name of the one that you mean."
    return f"Choose from {listing(names, 'and')}."


def _words(name: str) -> list[str]:
    return re.findall(r"[^\W_]+", name.casefold())


def _is_slip(typed: list[str], known: list[str]) -> bool:
    """Whether the words that differ are misspelled. Another code or number, as DK is to DE, means another series."""
    one, other = "".join(x for x in typed if x not in known), "".join(x for x in known if x not in typed)
    if "".join(typed) == "".join(known):
        return True
    if not one or not other or re.findall(r"\d+", one) != re.findall(r"\d+", other):
        return False
    if len(one) > 2 and sorted(one) == sorted(other):
        return True
    coded = max(len(one), len(other)) <= 3 and (len(one) == len(other) or len(known) > 1)
    return not coded and nearest(one, [other]) is not None

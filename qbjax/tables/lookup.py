"""Finds the series that a user asks for, by its name or by anything else that the file calls it."""

import itertools
import re
from collections.abc import Callable, Iterator, Sequence

from qbjax.results.errors import InputError
from qbjax.tables.columns import Column
from qbjax.tables.dates import plain_text
from qbjax.tables.grid import Grid
from qbjax.tables.suggestions import listing
from qbjax.tables.table import KEYED, find_column, matching_columns

_CODED = re.compile(r"(.+?) *\[([\w.]+)\]")  # as the World Bank writes "Germany [DEU]"
_MARK = re.compile(r" *(?:\(\d\d?\)|\[\d\d?\]|(?<= )\d\d?\)|\\[\d,]+\\|/\d\d?/|[*†¹²³⁰⁴-⁹]+)\Z")
_BARE_MARK = re.compile(r",? +(\d\d?)\Z")
_FOOTNOTE = re.compile(r"(\d\d?)[.)]? +\W?[^\W\d]")


def named_column(title: str, columns: list[Column], grid: Grid, *, whole: bool) -> Column:
    """Unless only `whole` names and labels count, a key or a title without its footnote marks finds a series too."""
    held = [column for column in columns if not column.empty]
    names = [column.name for column in held]
    if not matching_columns(title, names):
        notes = _footnotes(grid)

        def parts(column: Column) -> list[str]:
            return [] if whole else [x for label in (column.name, *column.aliases) for x in _shortened(label, notes)]

        ways: list[Callable[[Column], Sequence[str]]] = [lambda column: column.aliases, parts]
        for labels in ways:
            known = [column for column in held if matching_columns(title, labels(column))]
            if len(known) > 1:
                choices = listing([column.name for column in known], "or")
                raise InputError(f"In {grid.name}, {title!r} could mean {choices}. Name one.")
            if known:
                return known[0]
        for column in (column for column in columns if column.empty):
            pairs = map(" ".join, itertools.combinations(column.aliases, 2))
            if matching_columns(title, [column.name, *column.aliases, *pairs, *parts(column)]):
                raise InputError(
                    f"The series {title!r} is empty: {column.place.lower()} of {grid.name} has no value under any "
                    "date. Leave it out of columns=."
                )
    return held[find_column(title, names, grid.name)]


def _footnotes(grid: Grid) -> set[str]:
    """The numbers of the notes that the file has."""
    texts = (" ".join(map(plain_text, cells)) for _, cells in grid.rows if len(cells) <= 2)
    return {note[1] for text in texts if (note := _FOOTNOTE.match(text))}


def _shortened(label: str, notes: set[str]) -> Iterator[str]:
    """A bare number is a mark only if there is such a note, since it may as well be a maturity or an age."""
    while (mark := _MARK.search(label)) or ((mark := _BARE_MARK.search(label)) and mark[1] in notes):
        yield (label := label[: mark.start()])
    if keyed := KEYED.fullmatch(label) or _CODED.fullmatch(label):
        yield from keyed.groups()

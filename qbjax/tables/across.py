"""Reads a table whose dates run across the columns, with a row for each series."""

import itertools
import re
from typing import Any

from qbjax.results.errors import InputError, warn
from qbjax.tables.columns import Column, names_from
from qbjax.tables.dates import Timeline, as_number, is_year, join_dates, plain_text, run_evenly
from qbjax.tables.grid import Grid, Row
from qbjax.tables.numbers import is_missing, is_number
from qbjax.tables.stamps import has_short_year, is_part, read_stamp
from qbjax.tables.table import is_words, simplify
from qbjax.tables.vocabulary import PARTS, SHORT_PARTS

_GLANCE = 60
_DRESSED_YEAR = re.compile(r"(?:[XY]|YR)?(\d{4})(?: \[YR\d{4}\])?")  # as R and the World Bank head a column
_EUROSTAT = re.compile(r".*\\(time_period|time)", re.IGNORECASE)
_EUROSTAT_FLAGS = re.compile(r"(?<=[\d:]) +[a-z]*(?:@[A-Z])?\Z")
_STATCAN = re.compile(r"Table: \d\d-\d\d-\d{4}")
_STATCAN_FLAGS = re.compile(r"(?<=\d)[A-Eprt]{1,2}\Z|\A[xF]\Z|,")


def columns_across(grid: Grid) -> list[Column] | None:
    """The rows as series, if a row of dates heads the table."""
    for at in range(1 if grid.has_header else min(len(grid.rows), _GLANCE)):
        dates, depth = _dates_at(grid.rows, at)
        body = grid.rows[at + depth :]
        if dates and _heads(dates, grid.rows[:at], body[:_GLANCE]):
            return _series(grid, at, dates, body)
    return None


def _dates_at(rows: list[Row], at: int) -> tuple[dict[int, Any], int]:
    """The dates of a row by their column, and the rows that they take: years may stand above their quarters."""
    cells = [_undressed(cell) for cell in rows[at][1]]
    below = rows[at + 1][1] if at + 1 < len(rows) else []
    first = next((k for k, cell in enumerate(cells) if _is_date(cell) or as_number(cell) >= 1500), 0)
    if not first:
        return {}, 0
    if is_year(cells[first]) and len(parts := below[first:]) > 1 and all(c == "" or is_year(c) for c in cells[first:]):
        mark = (SHORT_PARTS | PARTS).get(simplify(below[first - 1]))
        years = (cells[first:] + [""] * len(parts))[: len(parts)]
        counted = mark and len(set(years)) < len(years) and all(as_number(cell) in range(1, 13) for cell in parts)
        if counted or all(map(is_part, parts)):
            return dict(enumerate(join_dates(years, parts, mark or ":"), first)), 2
    dates = {k: cell for k, cell in enumerate(cells) if k >= first and (_is_date(cell) or is_number(cell))}
    written = list(dates.values())
    if len(dates) < 2 or 3 * len(dates) < 2 * sum(cell != "" for cell in cells[first:]):
        return {}, 0
    if all(map(is_year, written)):
        steps = [as_number(b) - as_number(a) for a, b in itertools.pairwise(written)]
        sound = set(steps) in ({1}, {-1}) or (len(steps) > 2 and (min(steps) >= 0 or max(steps) <= 0) and any(steps))
    else:
        sound = all(map(_is_date, written)) or run_evenly(written)
    return (dates, 1) if sound else ({}, 0)


def _undressed(cell: Any) -> Any:
    return year[1] if isinstance(cell, str) and (year := _DRESSED_YEAR.fullmatch(cell)) else cell


def _is_date(cell: Any) -> bool:
    return is_year(cell) or bool(read_stamp(cell)) or has_short_year(cell)


def _heads(dates: dict[int, Any], above: list[Row], body: list[Row]) -> bool:
    """Whether these dates are a header, and neither data under other names nor the days on which series start."""
    margin = min(dates)
    if any(len({cells[k] for k in dates if k < len(cells)} - {""}) == len(dates) for _, cells in above):
        return False
    if any(read_stamp(cell) for _, cells in body[:1] for cell in cells[margin:]):
        return False
    rows = [cells for _, cells in body if any(is_number(_bare(cell)) for cell in cells[margin:])]
    worded = sum(any(is_words([cell]) for cell in cells[:margin]) for cells in rows)
    # A code of four digits may look like a year, but not in most rows.
    dated = sum(any(map(_is_date, cells[:margin])) for cells in rows)
    return 2 * worded > len(rows) and 2 * dated < len(rows)


def _bare(cell: Any, flags: re.Pattern[str] = _EUROSTAT_FLAGS) -> Any:
    return flags.sub("", cell) if isinstance(cell, str) else cell


def _series(grid: Grid, at: int, dates: dict[int, Any], body: list[Row]) -> list[Column]:
    (line, header), margin = grid.rows[at], min(dates)
    eurostat = bool(_EUROSTAT.fullmatch(str(header[margin - 1])))
    statcan = any(_STATCAN.match(str(cells[0])) for _, cells in grid.rows[:at])
    if eurostat or statcan:
        flags = _EUROSTAT_FLAGS if eurostat else _STATCAN_FLAGS
        body = [(n, cells[:margin] + [_bare(cell, flags) for cell in cells[margin:]]) for n, cells in body]
    body = [row for row in body if row[1] != header]
    numbered = [k for k, (_, cells) in enumerate(body) if any(map(is_number, cells[margin:]))]
    if not numbered:
        raise InputError(f"{grid.name} has no plain numbers below its dates on line {line}. Remove units and flags.")
    if stray := [cell for k, cell in enumerate(header) if k > margin and k not in dates and _is_title(cell)]:
        warn(f"Left out the columns of {grid.name} that have no date on line {line}: {', '.join(map(repr, stray))}.")
    timeline = Timeline(list(dates.values()), [k + 1 for k in dates], across=True)
    headings = [plain_text(date) for date in dates.values()]
    empty: list[Column] = []
    found: list[tuple[int, list[str], list[Any]]] = []
    heading, last = "", [""] * margin
    for k, (number, cells) in enumerate(body):
        values = [cells[column] if column < len(cells) else "" for column in dates]
        labels = [plain_text(cell) for cell in (cells + [""] * margin)[:margin]]
        # Headings of sections have nothing under the dates. Units come before the numbers, and notes after them.
        if set(values) == {""} or not (
            numbered[0] <= k <= numbered[-1] or (any(labels) and all(map(is_missing, values)))
        ):
            heading = " ".join(filter(None, labels)) if set(values) == {""} else heading
            if set(values) == {""} and heading:
                codes = [code for label in labels for code in label.split(",")] if eurostat else []
                aliases = tuple(filter(None, (*labels, *codes)))
                empty.append(Column(heading, [], [], aliases=aliases, listed=False, place=f"Line {number}", empty=True))
            continue
        _check_placed(grid, number, cells, dates, header)
        # A label that is written once holds for the rows below it.
        own = next((column for column, label in enumerate(labels) if label), 0)
        last = last[:own] + labels[own:]
        parts = [part for label in last for part in label.split(",")] if eurostat else last
        found.append((number, [*parts, heading], values))
    if len({len(labels) for _, labels, _ in found}) > 1:
        raise InputError(f"The rows of {grid.name} do not all have the codes {header[0]!r}. Download it again.")
    names = names_from([labels for _, labels, _ in found])
    return [
        Column(
            name,
            values,
            [number] * len(values),
            timeline,
            (*labels[:-1], ",".join(labels[:-1])),
            place=f"Line {number}",
            headings=headings,
        )
        for name, (number, labels, values) in zip(names, found, strict=True)
    ] + empty


def _is_title(cell: Any) -> bool:
    return cell != "" and not str(cell).startswith("Unnamed: ")


def _check_placed(grid: Grid, line: int, cells: list[Any], dates: dict[int, Any], header: list[Any]) -> None:
    for k in range(min(dates), len(cells)):
        if k not in dates and (k >= len(header) or header[k] == "") and is_number(cells[k]):
            raise InputError(
                f"{grid.name}, line {line}: {cells[k]!r} has no date above it. Give its column one, or look for a "
                "delimiter inside a name or a value."
            )
    if grid.delimiter == " " and len(cells) != len(header):
        raise InputError(
            f"{grid.name}, line {line}, has {len(cells)} cells, but the header has {len(header)}. Separate them with "
            "commas or tabs."
        )

"""Finds the dates of a table that has a row for each period, and so the dates of each of its columns."""

import dataclasses
import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from qbjax.results.errors import InputError
from qbjax.tables.columns import Column
from qbjax.tables.dates import Timeline, as_number, is_year, join_dates, read_date, run_evenly, same_dates
from qbjax.tables.numbers import is_missing, is_number
from qbjax.tables.stamps import has_short_year, is_part, read_stamp
from qbjax.tables.table import Table, is_words, simplify
from qbjax.tables.vocabulary import COUNTERS, DATES, PARTS, PERIODS, SHORT_PARTS, TRANSFORMATIONS, YEARS

_GLANCE = 1000
_FLAGS = re.compile(r".*flags?|obs(status|comment|conf)")


def find_dates(table: Table, columns: list[int]) -> list[int]:
    """The column of dates, or those of years and of quarters or months, or none."""
    names = {k: simplify(table.header[k]) for k in columns}
    if stamped := [k for k in columns if holds_stamps(table, k)]:
        # A download may begin with the day of its last update, which is the same in every row.
        return [next((k for k in stamped if len(set(map(str, table.column(k, _GLANCE)))) > 1), stamped[0])]
    years, parts = ([k for k in columns if names[k] in known] for known in (YEARS, PARTS))
    if years and parts:
        return [years[0], min(parts, key=lambda k: PARTS[names[k]])]
    for year in years or [k for k in columns if k == columns[0] or names[k] in PERIODS]:
        if part := [k for k in columns if k != year and _divides_years(table, year, k)]:
            return [year, part[0]]
    first = columns[1:2] if columns and _counts_rows(table, columns[0]) else []
    return [k for k in columns if _holds_numbered_dates(table, k, first=k in (columns[0], *first))][:1]


def holds_stamps(table: Table, column: int) -> bool:
    cells = [cell for cell in table.column(column, _GLANCE) if cell != ""][:20]
    return 2 * sum(bool(read_stamp(cell)) or has_short_year(cell) for cell in cells) > len(cells)


def _divides_years(table: Table, year: int, part: int) -> bool:
    years, parts = table.column(year, 50), table.column(part, 50)
    if not is_year(years[0]) or not all(cell == "" or is_year(cell) for cell in years):
        return False
    if 2 * sum(map(is_part, parts)) > len(parts):
        return len(set(parts)) > 1
    counted = all(as_number(cell) in range(1, 13) for cell in parts) and len(set(parts)) > 1
    return counted and simplify(table.header[part]) in SHORT_PARTS and ("" in years or len(set(years)) < len(years))


def _holds_numbered_dates(table: Table, column: int, *, first: bool) -> bool:
    name = simplify(table.header[column])
    hinted = bool(re.search(r"(?<!up)date|datum", name))
    if not (first or hinted or name in DATES | COUNTERS):
        return False
    cells = table.column(column, _GLANCE)
    values = np.array([as_number(cell) for cell in cells])
    if name in DATES and not (values < 1000).all():
        return True
    # Under another name, only even steps tell dates from a series.
    steps = np.abs(np.diff(values[np.isfinite(values)]))
    even = any(np.mean(np.abs(steps - step) < 0.01) > 0.6 for step in (1, 1 / 4, 1 / 12) if len(steps) > 1)
    if even and 1500 < np.nanmedian(values) < 2200:
        return True
    return run_evenly(cells, day_numbers=hinted) or (name in COUNTERS - {"t", "index"} and all(map(read_date, cells)))


def _counts_rows(table: Table, column: int) -> bool:
    """Whether it has the row numbers that pandas and R write."""
    if table.header[column] not in ("", "Unnamed: 0"):
        return False
    numbers = np.array([as_number(cell) for cell in table.column(column)])
    return all(number.is_integer() for number in numbers) and bool((np.diff(numbers) == 1).all())


def date_cells(table: Table, columns: Sequence[int]) -> list[Any]:
    """One date for each row."""
    if len(columns) == 1:
        return table.column(columns[0])
    mark = (SHORT_PARTS | PARTS).get(simplify(table.header[columns[1]]), ":")
    return join_dates(table.column(columns[0]), table.column(columns[1]), mark)


def columns_down(table: Table, dated: list[int], *, one_timeline: bool) -> list[Column]:
    """Every column, on the dates that stand beside it. With `one_timeline`, all are on those of `dated`."""
    used, lines = table.used(), table.lines()
    others = [k for k in used if k not in dated]
    unlisted = {*dated, *(k for k in others[:1] if _counts_rows(table, k))}
    unlisted |= {k for k in others if _FLAGS.fullmatch(simplify(table.header[k])) and _is_remark(table.column(k))}
    codes = next((cells for cells in table.about if TRANSFORMATIONS & set(map(simplify, cells))), [])
    timeline = Timeline(date_cells(table, dated), lines) if dated else None
    columns = {
        k: Column(
            table.header[k],
            table.column(k),
            lines,
            timeline,
            aliases=tuple(cells[k] for cells in table.about if k < len(cells) and is_words([cells[k]])),
            listed=k not in unlisted,
            code=codes[k] if k < len(codes) else "",
            place=f"Column {k + 1}",
        )
        for k in used
    }
    if timeline and (blocks := _further_dates(table, dated, timeline, columns)):
        _place_blocks(table, dated, blocks, columns, one_timeline)
    return list(columns.values())


def _is_remark(cells: list[Any]) -> bool:
    return not any(map(is_number, cells))


def _further_dates(table: Table, dated: list[int], timeline: Timeline, columns: dict[int, Column]) -> list[list[int]]:
    """The other columns of dates, if any differs from the first. Those that repeat it are no series."""
    found: list[list[int]] = []
    differ = False
    for k in [k for k in columns if k not in dated]:
        paired = k + 1 in columns and _stem(table, k) in YEARS and _stem(table, k + 1) in PARTS | SHORT_PARTS
        block = [k, k + 1] if paired else [k]
        named = _is_named_as(table, k, dated[0])
        glance = dataclasses.replace(table, rows=table.rows[:40])
        if holds_stamps(table, k) or run_evenly(date_cells(glance, block), day_numbers=named):
            found.append(block)
            if not same_dates(timeline.cells, date_cells(table, block)):
                differ = True
            elif holds_stamps(table, k) or _stem(table, k) == _stem(table, dated[0]):
                columns |= {j: dataclasses.replace(columns[j], listed=False) for j in block}
    return found if differ else []


def without_repeats(columns: list[Column]) -> list[Column]:
    """A column that gives the dates again in bare numbers, as 1960 does beside 1960-12-31, is no series."""

    def repeats(cells: list[Any], dates: list[Any]) -> bool:
        # The first year rules out nearly every series at little cost.
        own, other = ({stamp.year for stamp in read_date(each[0]).values()} for each in (cells, dates))
        return len(cells) > 1 and bool(own & other) and same_dates(cells, dates)

    return [
        dataclasses.replace(column, listed=False)
        if column.listed and column.timeline and repeats(column.cells, column.timeline.cells)
        else column
        for column in columns
    ]


def backward_dates(table: Table) -> str:
    """A warning, if a table that is read without dates has a column that seems to hold them, newest first."""
    for k in table.used():
        cells = table.column(k, 40)
        if run_evenly(cells) and as_number(cells[0]) > as_number(cells[-1]):
            return (
                f"The column {table.header[k]!r} of {table.grid.name} looks like dates that run backward, but the "
                "rows are read as they stand. Name it with dates=, or pass dates=False."
            )
    return ""


def _stem(table: Table, column: int) -> str:
    """The name without what programs add to tell it from its twin, as in `DATE.1` or `Unnamed: 2`."""
    return re.sub(r"^unnamed|\d+$", "", simplify(table.header[column]))


def _is_named_as(table: Table, column: int, first: int) -> bool:
    """Whether its name says that it dates series, as the first does. A year beside a date may be a fiscal one."""
    stem, beside = _stem(table, column), {simplify(title) for title in table.header[max(column - 1, 0) : column + 2]}
    if stem in ("", _stem(table, first)) or (stem.endswith("date") and stem.removesuffix("date") in beside):
        return True
    alike = stem in (DATES | PERIODS) - YEARS or stem.startswith(("date", "datum"))
    return alike and _stem(table, first) not in YEARS


def _place_blocks(
    table: Table, dated: list[int], blocks: list[list[int]], columns: dict[int, Column], one_timeline: bool
) -> None:
    """Tables that were pasted side by side: each series goes on the dates before it, or after it if those come last."""
    blocks = sorted([dated, *blocks])
    dating = {k for block in blocks for k in block}
    series = [k for k in columns if k not in dating and columns[k].listed and not is_words(columns[k].cells)]
    if not series:
        return
    after = series[0] < blocks[0][0] and series[-1] < blocks[-1][0]
    owners: dict[int, list[int]] = {}
    for k in series:
        before = [block for block in blocks if block[0] < k] or blocks[:1]
        owners[k] = next(block for block in blocks if block[0] > k) if after else before[-1]
    if all(owner == owners[series[0]] for owner in owners.values()):
        return  # one table with two kinds of dates, such as those of the period and of its release
    first = table.header[dated[0]]
    for block in blocks:
        members, title = [k for k in series if owners[k] == block], table.header[block[0]]
        named = _is_named_as(table, block[0], dated[0])
        if one_timeline or not named:
            if block != dated and (named or not one_timeline):
                doubt = (
                    f"{table.grid.name} has other dates in column {block[0] + 1}, {title!r}, than in {first!r}. The "
                    f"series beside them are read row by row with {first!r}. "
                    + ("Check that this is meant." if named else "Confirm that with dates=, or name both 'date'.")
                )
                columns |= {k: dataclasses.replace(columns[k], doubt=doubt) for k in members}
        elif members and any(owner != dated and _is_named_as(table, owner[0], dated[0]) for owner in owners.values()):
            columns |= {k: dataclasses.replace(columns[k], listed=False) for k in block}
            columns |= _on_own_dates(table, block, {k: columns[k] for k in members})


def _on_own_dates(table: Table, block: list[int], members: dict[int, Column]) -> dict[int, Column]:
    """A table that is shorter than its neighbour leaves rows empty."""
    cells, lines = date_cells(table, block), table.lines()
    filled = [table.column(block[-1]), *(column.cells for column in members.values())]
    rows = [k for k, row in enumerate(zip(*filled, strict=True)) if not all(map(is_missing, row))]
    if not rows:
        raise InputError(f"Column {block[0] + 1} of {table.grid.name} has no dates. Fill it in, or delete it.")
    timeline = Timeline([cells[k] for k in rows], [lines[k] for k in rows])
    return {k: column.at(rows, timeline) for k, column in members.items()}

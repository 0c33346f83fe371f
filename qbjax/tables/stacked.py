"""Reads a table in long form, where a row has one date of one series, as SDMX-CSV and panels do."""

import dataclasses
import re
import unicodedata
from collections import Counter

from qbjax.results.errors import InputError
from qbjax.tables.columns import Column, names_from
from qbjax.tables.dates import Timeline, plain_text, same_dates
from qbjax.tables.layout import date_cells, holds_stamps
from qbjax.tables.stamps import is_part
from qbjax.tables.table import Table, is_words, simplify

_MOST_CELLS = 3 * 10**7
_VALUES = {"obsvalue", "observationvalue", "datavalue"}
_PLAIN_VALUES = {"value", "wert", "valeur"}
_SIGNS = {"refdate", "flagcodes", "flagandfootnotes", "timecode", "zeitcode", "seriesid", "périodederéférence"}
"""Columns which show that a table with a plain `value` is an office's download."""
_NO_DIMENSION = re.compile(
    r"freq(uency)?(ofobservation)?|timeformat|action|decimals|obsprebreak|.*(flag|status|footnote|comment).*"
)


def standard_dates(table: Table) -> list[int]:
    """The column that SDMX keeps for the periods, whatever other dates the table has."""
    return [k for k, name in enumerate(_codes(table)) if name == "timeperiod" and _value_column(table) is not None][:1]


def columns_stacked(table: Table, dated: list[int], columns: list[Column]) -> list[Column]:
    """A column for each series if the table is in long form, and otherwise `columns`, which are the table's own."""
    value, dates = _value_column(table), date_cells(table, dated)
    repeated = 2 * sum(count for count in Counter(dates).values() if count > 1) > len(dates)
    if (value is None and not repeated) or len({column.timeline for column in columns}) > 1:
        return columns
    own, codes = dict(zip(table.used(), columns, strict=True)), _codes(table)
    others = [k for k in own if k not in (*dated, value) and not _NO_DIMENSION.fullmatch(codes[k])]
    others = [k for k in others if not holds_stamps(table, k) and not all(map(is_part, table.column(k, 50)))]
    worded = [k for k in others if 2 * sum(is_words([cell]) for cell in set(own[k].cells)) > len(set(own[k].cells))]
    if value is None:
        keys = _telling_apart(table, dates, [], [k for k in worded if "" not in own[k].cells])
        if not keys or not (values := [k for k in others if own[k].listed and k not in worded]):
            return columns
        # A code beside a name is the same all along a series. Other words are remarks.
        keys = [k for k in worded if _count(table, [*keys, k]) == _count(table, keys)]
        return _spread(table, dates, keys, values, [k for k in worded if k not in keys])
    # What comes before the value tells the series apart. What follows describes it, unless rows differ only there.
    others = [k for k in others if not same_dates(dates[:40], table.column(k, 40))]
    before = [k for k in others if k < value and (k in worded or repeated)]
    keys = _telling_apart(table, dates, before, [k for k in others if k > value])
    count = max(_count(table, keys), 1)
    added = [k for k in others if k not in keys + worded and _count(table, [*keys, k]) > count]
    if count > 1:
        return _spread(table, dates, keys, [value], added)
    if len(others) == len(added):
        return columns
    own[value] = dataclasses.replace(own[value], aliases=_labels(table, keys)[0] if keys else ())
    return [dataclasses.replace(column, listed=column.listed and k in (value, *added)) for k, column in own.items()]


def _labels(table: Table, keys: list[int]) -> list[tuple[str, ...]]:
    """For each row. Asked for codes and labels, SDMX writes "DE:Germany" under "geo:Geopolitical entity"."""
    texts = ([plain_text(cell) for cell in table.column(k)] for k in keys)
    cut = [
        [x.split(":")[0] for x in each] if ":" in table.header[k] else each for k, each in zip(keys, texts, strict=True)
    ]
    return list(zip(*cut, strict=True))


def _codes(table: Table) -> list[str]:
    return [simplify(title.split(":")[0]) for title in table.header]


def _value_column(table: Table) -> int | None:
    codes = _codes(table)
    known = _VALUES | _PLAIN_VALUES if _SIGNS & set(codes) else _VALUES
    return next((k for k, code in enumerate(codes) if code in known and set(table.column(k)) != {""}), None)


def _count(table: Table, keys: list[int], *others: list[object]) -> int:
    return len(set(zip(*others, *map(table.column, keys), strict=True)))


def _telling_apart(table: Table, dates: list[object], keys: list[int], others: list[int]) -> list[int]:
    """`keys`, and those of `others` that tell more rows of one date apart."""
    distinct = _count(table, keys, dates)
    for k in others:
        if distinct < len(dates) and (more := _count(table, [*keys, k], dates)) > distinct:
            keys, distinct = [*keys, k], more
    return keys


def _spread(table: Table, dates: list[object], keys: list[int], values: list[int], unread: list[int]) -> list[Column]:
    """A column for each of `values` and each combination of `keys`."""
    labels = _labels(table, keys)
    lines = table.lines()
    first: dict[object, int] = {}
    series: dict[tuple[str, ...], dict[object, int]] = {}
    for row, (date, key) in enumerate(zip(dates, labels, strict=True)):
        first.setdefault(date, lines[row])
        if (earlier := series.setdefault(key, {}).setdefault(date, row)) != row:
            raise InputError(
                f"{table.grid.name} has a repeated date: {date} is on lines {lines[earlier]} and {lines[row]}, with "
                "the same labels. Keep one row for each period of a series."
            )
    if len(first) * len(series) * len(values) > _MOST_CELLS:
        raise InputError(f"{table.grid.name} has {len(series)} series over {len(first)} dates. Keep fewer of them.")
    timeline = Timeline(list(first), list(first.values()))
    titles = ", ".join(repr(table.header[k]) for k in unread)
    doubt = _respelled(series, table.grid.name) or (
        titles and f"Left out the columns of {table.grid.name} that do not tell its series apart: {titles}."
    )
    columns = []
    for name, (key, rows) in zip(names_from(list(series)), series.items(), strict=True):
        at = [lines[rows[date]] if date in rows else line for date, line in first.items()]
        for k in values:
            cells = [table.rows[rows[date]][1][k] if date in rows else "" for date in first]
            title, aliases = (name, key) if len(values) == 1 else (f"{name} {table.header[k]}", ())
            columns.append(Column(title, cells, at, timeline, aliases, doubt=doubt, group=name if values[1:] else ""))
    return columns


def _respelled(series: dict[tuple[str, ...], dict[object, int]], name: str) -> str:
    """A warning, if a slip in a label seems to have cut a series in two."""
    seen: dict[tuple[str, ...], tuple[str, ...]] = {}
    for key, rows in series.items():
        twin = seen.setdefault(tuple(unicodedata.normalize("NFKC", label).casefold().rstrip(".") for label in key), key)
        if twin != key and not rows.keys() & series[twin].keys():
            one, other = next(pair for pair in zip(twin, key, strict=True) if pair[0] != pair[1])
            return f"In {name}, {one!r} and {other!r} are read as two series. If they are one, spell them alike."
    return ""

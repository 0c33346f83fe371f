"""Lays a result's frame out as a LaTeX table that fits a page, with its doubts marked."""

import dataclasses
import datetime
import itertools
import math
import numbers
import textwrap
from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from qbjax.results.status import Status
from qbjax.results.tex_text import number, prose, symbol, width
from qbjax.results.wording import (
    Heading,
    Paper,
    capitalised,
    doubt_in_words,
    estimator_in_words,
    for_readers,
    heading_in_words,
    prior_in_words,
)

if TYPE_CHECKING:
    import pandas as pd


class _Size(NamedTuple):
    """What the page of LaTeX's standard article holds in one size of type."""

    commands: str
    ems: float
    gap: float
    """Between columns, in ems."""
    lines: int


_SIZES = (
    _Size("", 32.5, 1.2, 32),
    _Size("\\small\\setlength{\\tabcolsep}{4pt}\n", 35.5, 0.9, 34),
    _Size("\\footnotesize\\setlength{\\tabcolsep}{3pt}\n", 41.0, 0.75, 40),
    _Size("\\scriptsize\\setlength{\\tabcolsep}{2.5pt}\n", 45.0, 0.7, 50),
)
# That page is narrow. Rather than be split, a table may be as wide as the text between margins of an inch.
_WIDEST = _SIZES[-1]._replace(ems=56.0)
_MARKS = (r"\dagger", r"\ddagger", r"\S", r"\P", r"\|", *"abcde")
_WAITING = 12  # LaTeX holds only so many tables that it has not yet placed
_LOG_POINTS = ("log_qml", "modified", "difference", "log_likelihood")
_ROUNDING = 1e-14  # of a table's largest figure. What is zero in theory comes out of a solver as this much.
_LABELS = ("model", "design", "command")
"""Their entries are words of the user's, and so not Greek letters."""


@dataclasses.dataclass
class _TexColumn:
    group: str
    title: list[str]
    """Its lines."""
    cells: list[str]
    side: str

    @property
    def ems(self) -> float:
        return max(map(width, [*self.title, *self.cells, ""]))


@dataclasses.dataclass
class _Writer:
    """Turns a frame into columns of LaTeX, and keeps the doubts that it has marked."""

    paper: Paper
    decimals: int | None
    tex_names: Mapping[str, str]
    doubts: list[str] = dataclasses.field(default_factory=list)
    symbols: dict[str, str] = dataclasses.field(default_factory=dict)

    def name(self, text: Any, kind: Any = None) -> str:
        if isinstance(text, datetime.datetime) and text.time() == datetime.time():
            text = text.date()
        found = symbol(str(text), self.tex_names) if kind not in _LABELS or text in self.tex_names else None
        if found:
            self.symbols[str(text)] = found
        if kind in ("method", "estimator"):
            return prose(capitalised(estimator_in_words(text)))
        if kind in ("quantity", "distribution"):
            return prose(capitalised(text.replace("_", " ")))
        return found or prose(str(text))

    def cell(self, value: Any, kind: Any) -> str:
        import pandas as pd

        if pd.isna(value):
            return "--"
        if isinstance(value, bool | np.bool_):
            return "yes" if value else "no"
        if isinstance(value, numbers.Real):
            if self.decimals is None and kind in ("probability", "p_value") and float(value) < 0.001:
                return "$<0.001$"
            return number(value, 2 if self.decimals is None and kind in _LOG_POINTS else self.decimals)
        if kind == "prior":
            return prose(prior_in_words(value))
        return "sound" if (kind, value) == ("status", "ok") else self.name(value, kind)

    def mark(self, row: Any, column: Any) -> str:
        if (status := self.paper.statuses.get((row, column))) is None or status.ok:
            return ""
        if (doubt := doubt_in_words(status)) not in self.doubts:
            self.doubts.append(doubt)
        return f"$^{{{_MARKS[self.doubts.index(doubt)]}}}$"

    def heading(self, column: Any) -> tuple[str, list[str]]:
        if self.paper.of_variables and column not in self.paper.headings:
            return "", [self.name(column)]
        words: Heading = self.paper.headings.get(column) or heading_in_words(column)
        group, title = ("", words) if isinstance(words, str) else words
        lines = textwrap.wrap(title, 11, break_long_words=False, break_on_hyphens=False)
        return prose(group), [prose(line) for line in ([title] if column == "prior" else lines)]

    def columns(self, frame: "pd.DataFrame") -> tuple[list[_TexColumn], list[_TexColumn]]:
        """Those that name the rows, and the others."""
        import pandas as pd

        sizes = np.abs(frame.select_dtypes("floating").to_numpy(float))
        least = _ROUNDING * sizes[np.isfinite(sizes)].max(initial=0)
        body, stubs = [], []
        for column, values in frame.items():
            kind, is_numeric = None if self.paper.of_variables else column, pd.api.types.is_numeric_dtype(values)
            marks = (self.mark(row, column) for row in frame.index)
            cells = [
                self.cell(0.0 if isinstance(value, float) and abs(value) < least else value, kind)
                + (mark and f"\\rlap{{{mark}}}")
                for value, mark in zip(values.astype(object), marks, strict=True)
            ]
            body.append(_TexColumn(*self.heading(column), cells, "r" if is_numeric else "l"))
        # Row numbers say nothing where columns of words name the rows, or where there is one row.
        if isinstance(frame.index, pd.RangeIndex) and not frame.index.name and (len(frame) == 1 or body[0].side == "l"):
            labels = len(list(itertools.takewhile(lambda kind: kind.kind != "f", frame.dtypes[:-1])))
            stubs, body = body[:labels], body[labels:]
        else:
            for level, kind in enumerate(frame.index.names):
                title = capitalised(str(kind or "".join(self.paper.stub.split(", ")[level : level + 1])))
                cells = [self.name(label, kind or title.lower()) for label in frame.index.get_level_values(level)]
                stubs.append(_TexColumn("", [prose(title)], cells, "l"))
        first = (stubs[-1:] or body)[0]
        first.cells = [cell + self.mark(row, None) for cell, row in zip(first.cells, frame.index, strict=True)]
        return stubs, body


def _ems(columns: Sequence[_TexColumn], size: _Size) -> float:
    groups = itertools.groupby(columns, lambda column: column.group)
    return sum(max(width(group) + size.gap, sum(one.ems + size.gap for one in own)) for group, own in groups)


def _panels(stubs: list[_TexColumn], body: list[_TexColumn], size: _Size) -> list[list[_TexColumn]]:
    """The columns in sets that each fit the page's width. A group stays together if it can."""
    panels: list[list[_TexColumn]] = [[]]
    for group, members in itertools.groupby(body, lambda column: column.group):
        own = list(members)
        for unit in [own] if group and _ems([*stubs, *own], size) <= size.ems else [[one] for one in own]:
            if panels[-1] and _ems([*stubs, *panels[-1], *unit], size) > size.ems:
                panels.append([])
            panels[-1] += unit
    return [[*stubs, *panel] for panel in panels]


def _row(cells: Sequence[str]) -> str:
    return " & ".join(cells) + " \\\\\n"


def _head(columns: Sequence[_TexColumn]) -> str:
    spans, rules, start = [], "", 1
    for group, own in itertools.groupby(columns, lambda column: column.group):
        count = len(list(own))
        spans += [f"\\multicolumn{{{count}}}{{c}}{{{group}}}"] if group else [""] * count
        rules += f"\\cmidrule(lr){{{start}-{start + count - 1}}}" if group else ""
        start += count
    titles = [
        f"\\shortstack[{one.side}]{{" + "\\\\".join(one.title) + "}" if len(one.title) > 1 else "".join(one.title)
        for one in columns
    ]
    return "\\toprule\n" + (f"{_row(spans)}{rules}\n" if rules else "") + _row(titles) + "\\midrule\n"


def _rows(columns: Sequence[_TexColumn], stubs: int, rows: range) -> str:
    """An outer label is given only where it changes."""
    lines, before = [], [""] * len(columns)
    for row in rows:
        cells = [column.cells[row] for column in columns]
        same = next((k for k in range(stubs - 1) if cells[k] != before[k]), max(stubs - 1, 0))
        lines.append(_row([""] * same + cells[same:]))
        before = cells
    return "".join(lines)


def _sides(columns: Sequence[_TexColumn]) -> str:
    return "{" + "".join(column.side for column in columns) + "}"


def _pages(panels: list[list[_TexColumn]], stubs: int, size: _Size, footing: int) -> Iterator[list[str]]:
    """The tabulars of each page. The last has room for `footing` lines of notes."""
    count, room = len(panels[0][0].cells), max(size.lines - footing, size.lines // 2)
    step = math.ceil(count / max(math.ceil(count / (room - 3)), 1)) or 1
    page: list[str] = []
    used = 0
    for columns, start in itertools.product(panels, range(0, count or 1, step)):
        rows = range(start, min(start + step, count))
        if page and used + len(rows) + 3 > room:
            yield page
            page, used = [], 0
        lines = f"{_head(columns)}{_rows(columns, stubs, rows)}\\bottomrule\n"
        tabular = f"\\begin{{tabular}}{_sides(columns)}\n{lines}\\end{{tabular}}"
        page.append(f"\\makebox[\\linewidth]{{{tabular}}}\n" if size is _WIDEST else f"{tabular}\n")
        used += len(rows) + 4
    yield page


def table(
    frame: "pd.DataFrame",
    paper: Paper,
    *,
    decimals: int | None,
    tex_names: Mapping[str, str],
    caption: str | None,
    label: str | None,
    notes: bool,
    longtable: bool,
) -> str:
    """`caption`, `label` and the values of `tex_names` are LaTeX already. Doubts are explained even without `notes`."""
    writer = _Writer(paper, decimals, tex_names)
    stubs, body = writer.columns(frame)
    said = [prose(note, writer.symbols) for note in for_readers([*paper.facts, *(paper.notes or ())]) if notes]
    keys = [f"$^{{{mark}}}$Doubtful: {doubt}." for mark, doubt in zip(_MARKS, writer.doubts, strict=False)]
    text = " ".join([*_whole_doubt(paper.status), *keys, *said])
    opening = "\\par\\smallskip\\noindent\n\\begin{minipage}{\\linewidth}\\footnotesize\n\\emph{Notes:} "
    below, footing = text and f"{opening}{text}\n\\end{{minipage}}\n", math.ceil(width(text) / 36)
    lines = 0 if longtable else len(frame) + 3 + footing
    narrow = [x for x in (*_SIZES, *[_WIDEST] * (not longtable)) if _ems([*stubs, *body], x) <= x.ems]
    size = next((x for x in narrow if lines <= x.lines), _SIZES[2] if _SIZES[2] in narrow or not narrow else narrow[0])
    panels = _panels(stubs, body, size)
    caption = prose(paper.caption) if caption is None else caption
    first = f"\\caption{{{caption}}}" + ("" if label is None else f"\\label{{{label}}}")
    again, later = "\\addtocounter{table}{-1}\n", f"\\caption[]{{{caption} (continued)}}"
    if longtable:
        parts = [
            f"{again * bool(k)}\\begin{{longtable}}{_sides(columns)}\n{later if k else first}\\\\\n"
            f"{_head(columns)}\\endfirsthead\n{later}\\\\\n{_head(columns)}\\endhead\n\\bottomrule\n\\endfoot\n"
            f"{_rows(columns, len(stubs), range(len(frame)))}\\end{{longtable}}\n"
            for k, columns in enumerate(panels)
        ]
        return f"\\begingroup\n{size.commands}{''.join(parts)}\\endgroup\n{below}"
    pages, parts = list(_pages(panels, len(stubs), size, footing)), []
    for k, page in enumerate(pages):
        top = f"\\begin{{table}}[htbp]\n\\centering\n{again + later if k else first}\n\\smallskip\n{size.commands}"
        parts.append(top + "\\par\\medskip\n".join(page) + below * (k + 1 == len(pages)) + "\\end{table}\n")
        parts.append("\\clearpage\n" * ((k + 1) % _WAITING == 0))
    return "".join(parts)


def _whole_doubt(status: Status | None) -> list[str]:
    return [] if status is None or status.ok else [f"This result is doubtful: {doubt_in_words(status)}."]

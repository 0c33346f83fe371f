"""The base classes of results, which print a heading, a table and notes as text, HTML or LaTeX."""

import abc
import dataclasses
import html
import inspect
import re
import textwrap
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING

import equinox as eqx

from qbjax.results import latex
from qbjax.results.errors import InputError, check_count, check_names
from qbjax.results.levels import check_own_level
from qbjax.results.status import Status
from qbjax.results.wording import Paper

if TYPE_CHECKING:
    import pandas as pd


class Tabular(eqx.Module):
    """The base class of all that can be shown as a table: every result, and a target.

    Attributes
    ----------
    notes : tuple of str
        The diagnostics, in plain words.

    Examples
    --------
    >>> import qbjax as qb
    >>> qb.Target([0.9, 1.1], [[0.02, 0.0], [0.0, 0.02]], nobs=100).to_frame()["estimate"].tolist()
    [0.9, 1.1]
    """

    @abc.abstractmethod
    def to_frame(self) -> "pd.DataFrame":
        """Make the main table.

        Returns
        -------
        DataFrame
            The figures that the result prints.
        """

    @abc.abstractmethod
    def _heading(self) -> str: ...

    def _remarks(self) -> list[str]:
        return []

    def _paper(self, level: float | None) -> Paper:
        """`level` is the one that `to_frame` was given, if any."""
        return Paper(without_status(self))

    @property
    def notes(self) -> tuple[str, ...]:
        """The diagnostics, in plain words."""
        return tuple(remark for remark in dict.fromkeys(self._remarks()) if remark)

    def to_latex(
        self,
        *,
        columns: Sequence[str] | None = None,
        tex_names: Mapping[str, str] | None = None,
        decimals: int | None = None,
        caption: str | None = None,
        label: str | None = None,
        notes: bool = True,
        longtable: bool = False,
        level: float | None = None,
    ) -> str:
        """Write `to_frame()` as a table for a paper. The document needs the LaTeX package booktabs.

        Headings, priors and notes are put into a paper's words, and doubtful figures are marked. A table that is too
        wide or too long for a page is set in smaller type, and then in parts.

        Parameters
        ----------
        columns : sequence of str, optional
            The columns to keep, in this order, by their names in `to_frame()`. The default leaves out diagnostics.
        tex_names : dict of str to str, optional
            Mathematical symbols by name, without dollar signs, such as `model.file.tex_names`. Without one, a Greek
            name such as `rho_r` becomes its letter, and other names are printed as they are.
        decimals : int, optional
            The number of decimals for every figure. The default is four below ten and two above, with more where a
            figure would have less than two significant digits.
        caption : str, optional
            The caption, in LaTeX. The default says what the table shows.
        label : str, optional
            A label for references to the table. The default is none.
        notes : bool, default True
            Whether to print the diagnostics below the table. A doubt about a figure is printed in any case.
        longtable : bool, default False
            Whether to let the table run over several pages, with the LaTeX package of that name.
        level : float, optional
            The level of the intervals, where `to_frame` takes one. The default is that of `to_frame`.

        Returns
        -------
        str
            The table's LaTeX source.

        Examples
        --------
        >>> import qbjax as qb
        >>> target = qb.Target([0.9, 1.1], [[0.02, 0.0], [0.0, 0.02]], nobs=100)
        >>> latex = target.to_latex(columns=["estimate"], decimals=2, caption="Moments")
        >>> "caption{Moments}" in latex, "$0.90$" in latex
        (True, True)
        """
        if level is not None and "level" in inspect.signature(self.to_frame).parameters:
            frame = self.to_frame(level=level)  # type: ignore[call-arg]
        else:
            check_own_level(level, getattr(self, "level", None), type(self).__name__)
            frame = self.to_frame()
        paper = _completed(self, frame, self._paper(level))
        if columns is None:
            frame = frame[paper.columns] if paper.columns else frame
        else:
            columns = [columns] if isinstance(columns, str) else list(columns)
            check_names(columns, frame.columns.get_level_values(0), "column")
            if not columns:
                raise InputError("columns is empty. Name at least one, or leave it out.")
            frame = frame[columns]
        return latex.table(
            frame,
            paper,
            decimals=None if decimals is None else check_count(decimals, "decimals", 0),
            tex_names=tex_names or {},
            caption=caption,
            label=label,
            notes=notes,
            longtable=longtable,
        )


class Result(Tabular):
    """What a method returns. It has a `status`, and prints as its table, at a prompt and in a notebook."""

    def __init_subclass__(cls, **options: object) -> None:
        # equinox writes a field-by-field repr for every class that does not define its own.
        super().__init_subclass__(**options)
        cls.__repr__ = cls._text  # type: ignore[method-assign, assignment]

    def _text(self) -> str:
        table = self.to_frame().to_string(float_format=format_number, na_rep="-")
        return "\n".join([self._heading(), table, *(textwrap.fill(note, 110) for note in self.notes)])

    def _repr_html_(self) -> str:
        table = self.to_frame().to_html(float_format=format_number, na_rep="-", border=0)
        notes = "".join(f"<p>{html.escape(note)}</p>" for note in self.notes)
        return f"<div><p><b>{html.escape(self._heading())}</b></p>{table}{notes}</div>"


def heading_of(result: Tabular) -> str:
    """The line that a result prints above its table."""
    return result._heading()


def without_status(result: Tabular) -> str:
    """Its heading, for a caption."""
    status = getattr(result, "status", None)
    return result._heading() if status is None else re.sub(f"[:,] {status.name}$", "", result._heading())


def _completed(result: Tabular, frame: "pd.DataFrame", paper: Paper) -> Paper:
    """With the result's own notes and status. A column of statuses becomes marks on the rows."""
    status, statuses, columns = getattr(result, "status", None), dict(paper.statuses), paper.columns
    if "status" in frame and not paper.of_variables:
        statuses = {(row, None): Status.named(name) for row, name in frame["status"].items()} | statuses
        columns = columns or [column for column in frame if column != "status"]
    is_marked = any(one.failed and one == status for one in statuses.values())
    return dataclasses.replace(
        paper,
        notes=result.notes if paper.notes is None else paper.notes,
        columns=columns,
        statuses=statuses,
        status=paper.status if paper.status is not None or is_marked else status,
    )


def distinct(
    names: Iterable[str], forbidden: str, taken: Iterable[str] = (), *, fold_case: bool = False
) -> dict[str, str]:
    """For each name a stand-in without the `forbidden` pattern, no two alike."""
    fold = str.casefold if fold_case else str
    used, result = {fold(name) for name in taken}, {}
    for name in names:
        stem = candidate = re.sub(forbidden, "_", name)[:80] or "_"
        count = 1
        while fold(candidate) in used:
            count += 1
            candidate = f"{stem}_{count}"
        used.add(fold(candidate))
        result[name] = candidate
    return result


def format_number(value: float) -> str:
    """Four significant digits, and two decimals for log densities in the hundreds or more."""
    if abs(value) >= 1e7:
        return f"{value:.4g}"
    return f"{value:.2f}" if abs(value) >= 10 else f"{value:.4g}"


def format_estimate(value: float, se: float) -> str:
    if value != value:
        return "not available"
    return f"{value:.2f}" if se != se else f"{value:.3f} ± {se:.3f}"


def format_probability(value: float) -> str:
    if value != value:
        return "-"
    return "<0.001" if value < 0.0005 else f"{value:.3f}"

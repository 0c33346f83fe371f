"""Helpers that the plots share: their axes, titles and choice of panels."""

import weakref
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib import pyplot
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.dates import ConciseDateFormatter
from matplotlib.ticker import MaxNLocator

from qbjax.results.errors import InputError, check_names, warn
from qbjax.results.levels import percent
from qbjax.results.status import Status

Levels = float | tuple[float, ...]
"""That of a band, or those of several nested ones."""

GREY = "0.35"
_INCHES = (3.0, 2.1)
_LEVELS: weakref.WeakKeyDictionary[Artist, Levels] = weakref.WeakKeyDictionary()
"""The level of the band around each line that has one. A later overlay needs it for the legend."""


def one_panel(ax: Axes | None, inches: tuple[float, float] = (5.0, 3.6)) -> Axes:
    if ax is None:
        return pyplot.figure(figsize=inches, layout="constrained").subplots()
    return panels(ax, 1)[0]


def panels(ax: Any, count: int, columns: int | None = None) -> np.ndarray:
    """So many axes, row by row."""
    if ax is not None:
        given = np.ravel(np.array(ax, object))
        if len(given) < count or not all(isinstance(one, Axes) for one in given):
            raise InputError(
                f"This plot has {count} panel(s), so ax must hold that many matplotlib axes. Leave it out for a new "
                "figure, or choose fewer panels."
            )
        return given[:count]
    columns = columns or (count if count < 4 else 2 if count == 4 else 3 if count < 13 else 4)
    rows = -(-count // columns)
    figure = pyplot.figure(figsize=(_INCHES[0] * columns, _INCHES[1] * rows), layout="constrained")
    return np.array([figure.add_subplot(rows, columns, k + 1) for k in range(count)], object)


def chosen(requested: str | Sequence[str] | None, known: Iterable[str], kind: str) -> list[str]:
    known = list(dict.fromkeys(known))
    names = known if requested is None else [requested] if isinstance(requested, str) else list(requested)
    check_names(names, known, kind)
    if not names:
        raise InputError(f"There is no {kind} to plot. Name at least one.")
    return names


def shown(name: str, tex_names: Mapping[str, str] | None = None) -> str:
    """Matplotlib reads text between dollar signs as a formula."""
    return f"${tex_names[name]}$" if tex_names and name in tex_names else name.replace("$", r"\$")


def is_new(ax: Axes, layer: str) -> bool:
    """Whether a layer that overlaid plots share, such as the data, is still to be drawn."""
    return all(artist.get_gid() != layer for artist in ax.get_children())


def note_level(line: Artist, level: Levels | None) -> None:
    if level is not None:
        _LEVELS[line] = level


def level_around(line: Artist) -> Levels | None:
    return _LEVELS.get(line)


def draw_band(
    ax: Axes, x: np.ndarray, lower: Any, middle: Any, upper: Any, level: Levels | None = None, **style: Any
) -> None:
    """A line within a shaded band, over horizons, periods or dates. The ends of nested bands have a row for each.

    Where a band has an infinite end, the whole height of the panel is shaded lightly.
    """
    (line,) = ax.plot(x, middle, marker="o" if len(x) == 1 else None, **style)
    note_level(line, level)
    for below, above in zip(np.atleast_2d(lower), np.atleast_2d(upper), strict=True):
        if (endless := np.isinf(below) | np.isinf(above)).any():
            whole = ax.get_xaxis_transform()
            ax.fill_between(x, 0, 1, where=endless, transform=whole, color=line.get_color(), alpha=0.1, linewidth=0)
            below, above = (np.where(endless, np.nan, end) for end in (below, above))
        if len(x) == 1:
            ax.vlines(x, below, above, color=line.get_color(), alpha=0.3, linewidth=6)
        else:
            ax.fill_between(x, below, above, color=line.get_color(), alpha=0.2, linewidth=0)
    if x.dtype.kind == "i":
        ax.xaxis.set_major_locator(MaxNLocator(6, integer=True, min_n_ticks=1))
    elif x.dtype.kind == "M":
        ax.xaxis.set_major_formatter(ConciseDateFormatter(ax.xaxis.get_major_locator(), show_offset=False))
    ax.margins(x=0.02)


def add_legend(ax: Axes, *, least: int = 2) -> None:
    """It appears with so many entries, or with any band. Bands of one level have it as the title."""
    handles, labels = ax.get_legend_handles_labels()
    levels = [level_around(handle) for handle in handles]
    drawn = {level for level in levels if level is not None}
    if len(drawn) > 1:
        labels = [x if own is None else f"{x}, {_in_words(own)} band" for x, own in zip(labels, levels, strict=True)]
    if drawn or len(handles) >= least:
        title = f"{_in_words(*drawn)} bands" if len(drawn) == 1 else None
        ax.legend(handles, labels, title=title, frameon=False, fontsize="small", title_fontsize="small")


def _in_words(levels: Levels) -> str:
    return " and ".join(map(percent, levels)) if isinstance(levels, tuple) else percent(levels)


def warn_of_status(status: Status) -> None:
    """A picture has no room for a status."""
    if not status.ok:
        warn(f"What is plotted is {status}")

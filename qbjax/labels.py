"""The names of a target's entries: how they are checked, worded, tabulated and laid out in panels."""

import math
import numbers
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

from qbjax.results.errors import InputError, check_count, check_names

if TYPE_CHECKING:
    import pandas as pd


class Label(NamedTuple):
    """The name of one impulse response in a target's `labels`. It is a named tuple.

    Attributes
    ----------
    shock : str
        The shock's name.
    variable : str
        The name of the variable or the formula that responds.
    horizon : int
        The number of periods after the impact.

    Examples
    --------
    >>> import qbjax as qb
    >>> target = qb.Target([0.5], se=[0.1], nobs=100, labels=[("monetary", "output", 4)])
    >>> target.labels[0]
    Label(shock='monetary', variable='output', horizon=4)
    """

    shock: str
    variable: str
    horizon: int

    def __str__(self) -> str:
        return f"the response of {self.variable} to {self.shock} at horizon {self.horizon}"


class Pair(NamedTuple):
    """The name of one covariance in the `labels` of a target from `qb.covariance_target`. It is a named tuple.

    It stands for the covariance of `first` with the value that `second` had `lag` periods before.

    Attributes
    ----------
    first, second : str
        The names of the two series.
    lag : int
        The number of periods by which `second` is lagged.

    Examples
    --------
    >>> import qbjax as qb
    >>> data = qb.datasets.us_var()
    >>> target = qb.covariance_target(data, 0, pairs=[("inflation", "fed_funds", 1)], replications=50)
    >>> target.labels[0]
    Pair(first='inflation', second='fed_funds', lag=1)
    """

    first: str
    second: str
    lag: int

    def __str__(self) -> str:
        return f"the covariance of {self.first} and {self.second}" + (f" at lag {self.lag}" if self.lag else "")


class Steady(NamedTuple):
    """The name of one entry in the `labels` of a target from `qb.steady_state_target`. It is a named tuple.

    Attributes
    ----------
    formula : str
        A formula of the model's parameters and variables, in which a variable stands for its steady state.

    Examples
    --------
    >>> import qbjax as qb
    >>> qb.steady_state_target({"i/y": (0.22, 0.01)}).labels[0]
    Steady(formula='i/y')
    """

    formula: str

    def __str__(self) -> str:
        return f"the steady state of {self.formula}"


class InPart(NamedTuple):
    """The name of one entry in the `labels` of a target from `qb.join_targets`. It is a named tuple.

    Attributes
    ----------
    part : str
        The name of the part.
    label : tuple or int
        The entry's label in that part, or its place there if the part has no labels.

    Examples
    --------
    >>> import qbjax as qb
    >>> ratio, other = qb.steady_state_target({"i/y": (0.22, 0.01)}), qb.Target([0.5], se=[0.1])
    >>> qb.join_targets({"ratio": ratio, "other": other}).labels
    (InPart(part='ratio', label=Steady(formula='i/y')), InPart(part='other', label=0))
    """

    part: str
    label: Label | Pair | Steady | int

    def __str__(self) -> str:
        return f"{f'entry {self.label}' if isinstance(self.label, int) else self.label} in the part {self.part}"


class Normalisation(NamedTuple):
    """The scale of one shock in a target's `normalisation`. It is a named tuple.

    The shock is scaled so that the response of `variable` at `horizon` is `size`.

    Attributes
    ----------
    shock : str
        The shock's name.
    variable : str
        The name of the variable or the formula whose response is fixed.
    horizon : int
        The horizon at which it is fixed.
    size : float
        The value of that response.

    Examples
    --------
    >>> import qbjax as qb
    >>> target = qb.Target(
    ...     [-0.2], se=[0.1], nobs=100, labels=[("monetary", "y", 4)], normalisation=[("monetary", "R", 0, 0.25)]
    ... )
    >>> target.normalisation[0]
    Normalisation(shock='monetary', variable='R', horizon=0, size=0.25)
    """

    shock: str
    variable: str
    horizon: int
    size: float


def as_labels(labels: Iterable[Any], size: int) -> tuple[Any, ...]:
    """Checked labels of one kind. Plain tuples name responses."""
    rows = list(labels)
    if any(isinstance(row, InPart) for row in rows):
        raise InputError("These labels are those of a joined target. Build each part, and call qb.join_targets.")
    parsed: tuple[Any, ...]
    if len(rows) == size and all(isinstance(row, Steady) for row in rows):
        parsed = tuple(rows)
    elif len(rows) != size or any(not isinstance(row, tuple | list) or len(row) != 3 for row in rows):
        raise InputError(f"labels must give (shock, variable, horizon) for each of the {size} moments.")
    else:
        kind = Pair if all(isinstance(row, Pair) for row in rows) else Label
        parsed = tuple(kind(str(shock), str(variable), check_count(h, "A horizon", 0)) for shock, variable, h in rows)
    for label, count in Counter(parsed).items():
        if count > 1:
            raise InputError(f"The target lists {label} {count} times. Keep one.")
    return parsed


def as_normalisation(entries: Any, shocks: Iterable[str] | None = None) -> tuple[Normalisation, ...]:
    """Checked entries, at most one for each of `shocks`."""
    rows = list(entries) if isinstance(entries, Iterable) else [entries]
    parsed: dict[str, Normalisation] = {}
    for row in rows:
        if not (isinstance(row, tuple | list) and len(row) == 4 and all(isinstance(name, str) for name in row[:2])):
            raise InputError(
                'normalisation must list (shock, variable, horizon, size), as in [("monetary", "fed_funds", 0, 0.25)].'
            )
        shock, variable, horizon, size = row
        if isinstance(size, bool) or not isinstance(size, numbers.Real) or not math.isfinite(size) or not size:
            raise InputError(f"The size of the shock {shock!r} must be a finite number other than zero, not {size!r}.")
        if shock in parsed:
            raise InputError(f"The shock {shock!r} is normalised twice. Keep one.")
        parsed[shock] = Normalisation(shock, variable, check_count(horizon, "A horizon", 0), float(size))
    if shocks is not None:
        check_names(parsed, shocks, "shock", "normalisation")
    return tuple(parsed.values())


def kind_of(labels: Sequence[Any] | None) -> type | None:
    """The class of a target's labels, which are all of one kind."""
    return type(labels[0]) if labels else None


def split_label(label: Any) -> tuple[str, Any]:
    """The name of its part, which is empty unless the target is joined, and its label there."""
    return label if isinstance(label, InPart) else ("", label)


def path_of(label: Any) -> tuple[tuple[Any, ...], int | None]:
    """What an entry shares with the same moment at other horizons or lags, and its own horizon or lag if it has one."""
    part, own = split_label(label)
    return ((part, *own[:2]), own[2]) if isinstance(own, Label | Pair) else ((part, own), None)


def short_name(label: Any) -> str:
    """For a cell of a table. A moment without a label is given by its place."""
    match label:
        case InPart(part, own):
            return f"{part}: {short_name(own)}"
        case Label(shock, variable, horizon):
            return f"{variable} to {shock}, horizon {horizon}"
        case Pair(first, second, lag):
            return f"{first} and {second}, lag {lag}"
        case Steady(formula):
            return formula
    return f"moment {label}"


def label_frame(labels: Sequence[Any] | None) -> "pd.DataFrame":
    """A column for each field. In a joined target, all but the responses are named in one column, `moment`."""
    import pandas as pd

    if not labels or kind_of(labels) is not InPart:
        return pd.DataFrame(labels) if labels else pd.DataFrame()
    frame = pd.DataFrame(
        {"part": part, **(own._asdict() if isinstance(own, Label) else {"moment": short_name(own)})}
        for part, own in labels
    )
    if "horizon" in frame and "moment" in frame:
        frame = frame.astype({"horizon": "Int64"})
    return frame[[column for column in ("part", *Label._fields, "moment") if column in frame]]


def panel_frame(labels: Sequence[Any] | None, size: int) -> "pd.DataFrame":
    """Where a picture shows each entry: in the panel of its `part`, `shock` and `variable`, at its `horizon`.

    An entry that is `steady` has its own units, and so its own panel. The other moments of a part share one.
    """
    import pandas as pd

    rows, seen = [], Counter[str]()
    for part, own in map(split_label, labels or range(size)):
        place = own if isinstance(own, Label) else ("", own.formula, 0) if isinstance(own, Steady) else None
        rows.append((part, *(place or ("", "", seen[part])), isinstance(own, Steady)))
        seen[part] += 1
    return pd.DataFrame(rows, columns=["part", *Label._fields, "steady"])

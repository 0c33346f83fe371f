"""Selects an estimator's data from a table: variables by name or by formula, and the sample period."""

import functools
import operator
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from qbjax.empirical.periods import period_of
from qbjax.expressions.formula import Node, parse_formula
from qbjax.expressions.windows import lag_weights
from qbjax.results.errors import InputError
from qbjax.tables.table import find_column, matching_columns

_MOST_DEGREE = 10

_FUNCTIONS: dict[str, Callable[[pd.Series], pd.Series]] = {
    "cumsum": lambda series: series.cumsum(),
    "exp": np.exp,
    "log": np.log,
    "sqrt": np.sqrt,
}


def column(frame: pd.DataFrame, name: str) -> str:
    """The frame's own spelling of a column's name."""
    return str(frame.columns[find_column(name, list(frame.columns), "the data")])


def named_columns(frame: pd.DataFrame, text: str) -> list[str]:
    """The columns that a name or a formula uses."""
    return [column(frame, name) for name in parse_formula(_quoted(frame, text)).names]


def select(frame: pd.DataFrame, variables: Sequence[str] | Mapping[str, str]) -> pd.DataFrame:
    """Variables in the given order and spelling. Each is a column, or a formula of columns and earlier variables."""
    texts = list(variables.values() if isinstance(variables, Mapping) else variables)
    names = [str(name).strip() for name in variables]
    if not texts or not all(isinstance(text, str) for text in texts) or len(set(names)) < len(names):
        raise InputError('variables must list different columns, or give formulas by name: { dy = "diff(log(gdp))" }.')
    made: dict[str, pd.Series] = {}

    def find(name: str) -> pd.Series:
        earlier = name in made and not matching_columns(name, list(frame.columns))
        return made[name] if earlier else frame[column(frame, name)]

    for name, text in zip(names, texts, strict=True):
        formula = parse_formula(_quoted(frame, text))
        formula.warn_of_namesakes(lambda word: word in made or bool(matching_columns(word, list(frame.columns))))
        with np.errstate(all="ignore"):
            made[name] = _evaluate(formula.tree, find, frame.index)
    return pd.DataFrame(made)


def _quoted(frame: pd.DataFrame, text: str) -> str:
    """A column's whole name is no formula, whatever signs it has."""
    return f"`{text}`" if matching_columns(text, list(frame.columns)) else text


def _evaluate(node: Node, find: Callable[[str], pd.Series], index: pd.Index) -> pd.Series:
    match node[0]:
        case "number":
            return pd.Series(node[1], index)
        case "name":
            return find(node[1])
        case "window":
            return _over_window(_evaluate(node[2], find, index), node[1], node[3])
        case "call":
            inner = _evaluate(node[2], find, index)
            value = _FUNCTIONS[node[1]](inner)
            # A NaN would pass for a missing value, and shorten the sample in silence.
            if node[1] in ("log", "sqrt") and len(undefined := index[inner.notna() & value.isna()]):
                period = undefined[0]
                raise InputError(f"A formula takes the {node[1]} of {inner[period]:g} at {period}. Check the column.")
            return value
    operands = [_evaluate(child, find, index) for child in node[1:]]
    return getattr(operator, node[0])(*operands).where(np.all([each.notna() for each in operands], 0))


def _over_window(series: pd.Series, function: str, periods: int) -> pd.Series:
    """Data are unknown before the first period, so a window that reaches there, or into a gap, has no value."""
    weights = lag_weights(function, periods)
    if max(weights) >= len(series):
        raise InputError(
            f"A formula's {function} reaches {max(weights)} periods back, and the data have only {len(series)}. "
            "Shorten it."
        )
    # pandas' rolling sums would turn an infinite value into a missing one.
    return functools.reduce(operator.add, (weight * series.shift(lag) for lag, weight in weights.items()))


def respell(frame: pd.DataFrame, responses: Mapping[str, str]) -> pd.DataFrame:
    """The frame with its columns spelled as the formulas of these responses spell them."""
    spellings: dict[str, str] = {}
    earlier: set[str] = set()
    for response, text in responses.items():
        for name in parse_formula(_quoted(frame, text)).names:
            if name in earlier or not matching_columns(name, list(frame.columns)):
                continue
            if spellings.setdefault(own := column(frame, name), name) != name:
                raise InputError(f"The responses spell one column as {spellings[own]!r} and {name!r}. Use one.")
        earlier.add(response)
    return frame.rename(columns=spellings)


def cut_sample(frame: pd.DataFrame, start: Any = None, end: Any = None, *, gaps: bool = False) -> pd.DataFrame:
    """`start` and `end` default to the first and the last period with every value, or under `gaps` with any."""
    complete = np.flatnonzero(frame.notna().any(axis=1) if gaps else frame.notna().all(axis=1))
    if not complete.size:
        empty = frame.notna().sum().idxmin()
        raise InputError(f"No period has a value for every variable. Check {empty!r}, which has the fewest.")
    first = complete[0] if start is None else _position(frame.index, start, "start")
    last = complete[-1] if end is None else _position(frame.index, end, "end")
    if first > last:
        raise InputError(f"The sample starts at {frame.index[first]}, after its end at {frame.index[last]}.")
    return frame.iloc[first : last + 1]


def detrend(frame: pd.DataFrame, degrees: Mapping[str, int]) -> pd.DataFrame:
    """Each column in `degrees` less its least-squares polynomial in time. Degree zero is its mean."""
    result, time = frame.copy(), np.arange(len(frame))
    for name in frame.columns.intersection(list(degrees)):
        values = frame[name].to_numpy(float)
        if not 0 <= degrees[name] < min((seen := np.isfinite(values)).sum() - 1, _MOST_DEGREE + 1):
            raise InputError(
                f"detrend is {degrees[name]} for {name!r}. It must be from 0 to {_MOST_DEGREE}, and well below the "
                f"{seen.sum()} values."
            )
        result[name] = values - np.polynomial.Polynomial.fit(time[seen], values[seen], degrees[name])(time)
    return result


def _position(index: pd.Index, date: Any, key: str) -> int:
    """A year, as the start or the end, stands for its first or its last period."""
    if not isinstance(index, pd.PeriodIndex):
        raise InputError(f"{key} needs data with dates, and none were found. Name their column with the key dates.")
    if (period := period_of(date, index, "start" if key == "start" else "end", key)) not in index:
        raise InputError(f"{key} is {period}, but the data run from {index[0]} to {index[-1]}. Choose one of those.")
    return int(index.get_loc(period))

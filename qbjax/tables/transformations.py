"""The seven transformation codes of McCracken and Ng, which FRED-MD and FRED-QD give for each series."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from qbjax.results.errors import InputError
from qbjax.tables.dates import as_number
from qbjax.tables.table import find_column

_BY_CODE: dict[float, Callable[[pd.Series], pd.Series]] = {
    1: lambda x: x,
    2: lambda x: x.diff(),
    3: lambda x: x.diff().diff(),
    4: np.log,
    5: lambda x: _BY_CODE[4](x).diff(),
    6: lambda x: _BY_CODE[4](x).diff().diff(),
    7: lambda x: (x / x.shift() - 1).diff(),
}


def transformed(frame: pd.DataFrame, transform: Any, written: Sequence[Any], name: str) -> pd.DataFrame:
    """`transform` is True for the codes that are `written` in the file, or a code for some of the columns."""
    if transform is True:
        if all(code == "" for code in written):
            raise InputError(
                f"{name} has no row of transformation codes, headed 'transform', above its dates. Give the codes by "
                'name, as in transform={"gdp": 5}.'
            )
        codes = dict(zip(frame.columns, written, strict=True))
    elif isinstance(transform, Mapping):
        titles = list(frame.columns)
        codes = {titles[find_column(str(key), titles, "the columns read")]: code for key, code in transform.items()}
    else:
        raise InputError(f'transform must be True, False, or codes by name such as {{"gdp": 5}}, not {transform!r}.')
    return pd.DataFrame({title: _apply(series, codes.get(title, 1), name) for title, series in frame.items()})


def _apply(series: pd.Series, written: Any, name: str) -> pd.Series:
    if (code := as_number(written)) not in _BY_CODE:
        raise InputError(f"The transformation code of {series.name!r} in {name} is {written!r}. It must be 1 to 7.")
    undefined = series <= 0 if code in (4, 5, 6) else (series == 0) & series.shift(-1).notna() & (code == 7)
    if undefined.any():
        period = undefined.idxmax()
        raise InputError(
            f"In {name}, {series.name!r} is {series[period]:g} at {period}, and its code {code:g} "
            f"{'divides by that' if code == 7 else 'takes the log'}. Leave it out with columns=, or give other codes."
        )
    return _BY_CODE[code](series)

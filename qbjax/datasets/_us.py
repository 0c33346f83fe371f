"""US quarterly series."""

from importlib import resources

import pandas as pd


def _read(name: str) -> pd.DataFrame:
    with (resources.files(__package__) / f"{name}.csv").open("rb") as stream:
        frame = pd.read_csv(stream, index_col="quarter")
    return frame.set_axis(pd.PeriodIndex(frame.index, freq="Q"))


def us_var() -> pd.DataFrame:
    """Load the 14 quarterly US variables of the VAR of Christiano, Trabandt and Walentin (2011), who assembled them.

    A log is scaled by 100, and inflation by 400. `README.md` in the folder `qbjax/datasets` gives the definitions
    and the sources.

    Returns
    -------
    DataFrame
        A column for each variable, with a PeriodIndex from 1951Q2 to 2008Q4.

    Examples
    --------
    >>> import qbjax as qb
    >>> data = qb.datasets.us_var()
    >>> data.shape, str(data.index[0]), data.columns[-1]
    ((231, 14), '1951Q2', 'fed_funds')
    """
    return _read("us_var")


def us_quarterly() -> pd.DataFrame:
    """Load the quarterly US levels that underlie `us_var`. Christiano, Trabandt and Walentin (2011) assembled them.

    `README.md` in the folder `qbjax/datasets` gives the units and the sources.

    Returns
    -------
    DataFrame
        A column for each series, with a PeriodIndex from 1948Q1 to 2008Q4.

    Examples
    --------
    >>> import qbjax as qb
    >>> data = qb.datasets.us_quarterly()
    >>> data.shape, list(data.columns[:3])
    ((244, 18), ['gdp', 'population', 'gdp_deflator'])
    """
    return _read("us_quarterly")

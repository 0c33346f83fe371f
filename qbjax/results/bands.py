"""The public `Bands`: a table with an interval around each of its entries."""

import equinox as eqx
import pandas as pd

from qbjax.results.display import Result
from qbjax.results.status import Status


class Bands(Result):
    """A table with an interval around each entry, as `qb.bands` and `Solution.forecast` return it.

    Attributes
    ----------
    mean, median, sd : DataFrame
        The mean, the median and the standard deviation of each entry. All five tables have the same rows and columns.
    lower, upper : DataFrame
        The ends of each entry's interval.
    level : float
        The probability within each interval.
    status : Status
        Whether the figures can be trusted, and if not, why.

    Examples
    --------
    >>> import qbjax as qb
    >>> def equations(next, current, previous, shocks, params):
    ...     return [current.y - params.rho * previous.y - shocks.e]
    >>> model = qb.Model(equations, variables=["y"], shocks=["e"], parameters={"rho": 0.5}, steady_state=0)
    >>> forecast = model.solve().forecast(2, start={"y": 4.0}, level=0.95)
    >>> forecast.mean["y"].round(2).tolist(), forecast.upper["y"].round(2).tolist()
    ([2.0, 1.0], [3.96, 3.19])
    """

    mean: pd.DataFrame
    median: pd.DataFrame
    sd: pd.DataFrame
    lower: pd.DataFrame
    upper: pd.DataFrame
    level: float = eqx.field(static=True)
    status: Status
    _title: str = eqx.field(static=True)
    _notes: tuple[str, ...] = eqx.field(static=True, default=())

    def to_frame(self) -> pd.DataFrame:
        """Tabulate the mean, the median and the interval.

        Returns
        -------
        DataFrame
            One row for each entry, labelled by its column and its row in `mean`.
        """
        columns = {name: getattr(self, name).to_numpy().ravel("F") for name in ("mean", "lower", "median", "upper")}
        return pd.DataFrame(columns, entry_labels(self.mean))

    def _heading(self) -> str:
        return self._title

    def _remarks(self) -> list[str]:
        return ["" if self.status.ok else self.status.message, *self._notes]


def entry_labels(table: pd.DataFrame) -> pd.MultiIndex:
    """The column's and the row's labels of each entry, column by column."""
    rows, columns = table.shape
    labels = table.columns.repeat(rows), table.index[list(range(rows)) * columns]
    levels = [pd.factorize(part.get_level_values(k)) for part in labels for k in range(part.nlevels)]
    # Levels in their order of appearance let pandas look rows up without sorting them by the alphabet.
    codes, values = zip(*levels, strict=True)
    return pd.MultiIndex(values, codes, names=[*table.columns.names, *table.index.names])

"""The composite likelihood of one model for many units."""

import dataclasses
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, Literal, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array

from qbjax.composite.calendar import is_dated
from qbjax.composite.grouped import Grouped
from qbjax.composite.weights import fixed_weights
from qbjax.criteria.likelihood.observations import Periods, read_series
from qbjax.criteria.scores import Calendar, long_run
from qbjax.results.errors import InputError, check_names
from qbjax.runtime.parameters import replace_field
from qbjax.runtime.tracing import is_traced, to_python
from qbjax.statespace.initial import Start
from qbjax.statespace.source import Setup
from qbjax.statespace.system import System

_FORMS = (
    "A panel's data are a dict of tables by unit, a DataFrame indexed by unit and period, or an array "
    "[unit, period, series]."
)


class Panel(Grouped):
    """The composite likelihood of one model for many units, which all have the same parameters.

    It is the sum of `weight * log L(unit)`, equation 53 of Canova and Matthes (2017). The model is solved once, and the
    filter is mapped over the units, so their number does not lengthen compiling.

    Parameters
    ----------
    model : Model or callable
        A `Model`, or a pure JAX function from a dict of parameters to a `StateSpace`.
    data : dict, DataFrame or array
        Tables by unit, a DataFrame indexed by unit and period, or an array `[unit, period, series]`. Units may cover
        different periods.
    weights : dict or sequence of float, optional
        One for each unit, by name or in order. They add up to one, and the default is equal weights.
    cluster : {"auto", "unit", "period"}, default "auto"
        What the sandwich allows for. With "unit", units are independent, and there should be many. With "period", they
        may be correlated, and there should be many periods. "auto" takes whichever are more numerous.
    **options
        Those of `Likelihood`: `observables`, `measurement_error`, `initial`, `presample`, `demean`, `hac_lags` and
        `sequential`. `demean` and `presample` apply to each unit's own sample.

    Attributes
    ----------
    units : tuple
        The units' names.
    weights : dict
        Each unit's weight.
    cluster : str
        "unit" or "period".
    series, nobs, demean, hac_lags, fixed
        As for `Likelihood`. `nobs` is that of the longest unit.

    Examples
    --------
    >>> import qbjax as qb
    >>> import numpy as np
    >>> def ar1(params):
    ...     return qb.StateSpace(transition=params["rho"], impact=1.0, loading=1.0)
    >>> data = {"north": {"y": np.array([0.5, 1.0, 0.0, 1.0])}, "south": {"y": np.array([0.0, -1.0, 0.5])}}
    >>> panel = qb.Panel(ar1, data, sequential=True)
    >>> panel.weights, panel.cluster
    ({'north': 0.5, 'south': 0.5}, 'period')
    """

    cluster: str = eqx.field(static=True)
    _units: Any = eqx.field(static=True)
    _starts: Any
    """Each unit's first period on the common calendar. In the sample, all begin in the first row."""
    _length: int = eqx.field(static=True)

    def __init__(
        self,
        model: Any,
        data: Any,
        *,
        weights: Mapping[Any, float] | Sequence[float] | None = None,
        cluster: Literal["auto", "unit", "period"] = "auto",
        **options: Any,
    ) -> None:
        check_names([cluster], ("auto", "unit", "period"), "cluster")
        super().__init__(model, data, **options)
        self._check_setup()
        values = self._problem.sample.values
        complete = not np.isnan(values).any() if isinstance(values, np.ndarray) else not options.get("sequential")
        sample = dataclasses.replace(self._problem.sample, complete=complete)
        self._problem = dataclasses.replace(self._problem, sample=sample)
        self._weights = fixed_weights(weights, self.units, "unit")
        self.cluster = cluster if cluster != "auto" else "unit" if len(values) > self._length else "period"

    @property
    def units(self) -> tuple[Hashable, ...]:
        """The units' names, or their positions if the data are an array."""
        return tuple(self._units.index)

    @property
    def weights(self) -> dict[Hashable, float]:
        """Each unit's weight, by its name."""
        return {unit: to_python(self._weights[k]) for k, unit in enumerate(self.units)}

    def _read(self, data: Any, requested: Sequence[str], setup: Setup) -> tuple[tuple[str, ...], Any, Periods]:
        if isinstance(data, pd.DataFrame | pd.Series) and data.index.nlevels == 2:
            data = {unit: rows.droplevel(0) for unit, rows in data.groupby(level=0, sort=False, observed=True)}
        if eqx.is_array(data) and data.ndim in (2, 3) and len(data):
            if is_traced(data) and not isinstance(data, np.ndarray):
                series, _, periods = read_series(data[0], requested, setup)
                self._units, self._length = Periods(pd.RangeIndex(len(data))), data.shape[1]
                self._starts = np.zeros(len(data), int)
                return series, jnp.asarray(data, float).reshape(*data.shape[:2], -1), periods
            data = dict(enumerate(np.asarray(data)))
        if not isinstance(data, Mapping) or not data:
            raise InputError(_FORMS)
        tables, indexes = [], []
        for unit, table in data.items():
            try:
                requested, values, periods = read_series(table, requested, setup)
            except InputError as error:
                raise InputError(f"In the unit {unit!r}: {error}") from None
            tables.append(values)
            indexes.append(periods.index)
        if len({index.dtype if is_dated(index) else None for index in indexes}) > 1:
            raise InputError("The units' dates are not all of one kind and frequency. Use qb.Composite for such data.")
        calendar = indexes[0].append(indexes[1:]).unique().sort_values()
        _check_order(calendar, dict(zip(data, indexes, strict=True)))
        longest = max(map(len, tables))
        xp = np if all(isinstance(table, np.ndarray) for table in tables) else jnp
        self._units, self._length = Periods(pd.Index(list(data), tupleize_cols=False)), len(calendar)
        self._starts = calendar.get_indexer(pd.Index([index[0] for index in indexes]))
        padded = [xp.pad(x, ((0, longest - len(x)), (0, 0)), constant_values=np.nan) for x in tables]
        return tuple(requested), xp.stack(padded), Periods(calendar, periods.labelled)

    def _log_likelihoods(self, system: System, first: Start) -> Array:
        return jax.vmap(lambda sample: sample.log_likelihood(system, first))(self._problem.sample)

    def _contributions(self, system: System, first: Start) -> Array:
        return jax.vmap(lambda sample: sample.contributions(system, first))(self._problem.sample)

    def _score_covariance(self, scores: Array) -> tuple[Any, Any]:
        if self.cluster == "unit":
            totals, count = scores.sum(1), (self._weights > 0).sum()
            centred = totals - self._weights[:, None] * totals.sum(0)
            return centred.T @ centred * count / (count - 1), None
        places = self._starts[:, None] + np.arange(self.nobs)
        sums = (
            jnp.zeros((self._length - self._problem.sample.presample, scores.shape[2]))
            .at[places]
            .add(scores, mode="drop")
        )
        return long_run(sums, self.hac_lags), sums

    def _calendar(self) -> Calendar:
        return super()._calendar() if self.cluster == "period" else None

    def _grouping(self) -> str:
        return "panel"

    def _for_kernels(self) -> Self:
        return replace_field(super()._for_kernels(), "_units", None)

    def __repr__(self) -> str:
        return f"Panel({len(self._starts)} units, up to {self.nobs} periods of {', '.join(self.series)})"


def _check_order(calendar: pd.Index, indexes: Mapping[Hashable, pd.Index]) -> None:
    """Dates are checked as they are read. Other labels, such as years, must also run forward without a gap."""
    if is_dated(calendar) or len(calendar) < 2:
        return
    numeric = pd.api.types.is_numeric_dtype(calendar)
    step = np.diff(calendar).min() if numeric else 1
    for unit, index in indexes.items():
        jumps = np.flatnonzero(~np.isclose(np.diff(index if numeric else calendar.get_indexer(index)), step))
        if len(jumps):
            row = jumps[0]
            raise InputError(
                f"The unit {unit!r} goes from the period {index[row]} to {index[row + 1]}. Sort its rows, and give a "
                "missing period a row of NaN."
            )

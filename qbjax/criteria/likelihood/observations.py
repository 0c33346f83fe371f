"""Reads and checks the observed series of a likelihood, and holds their measurement errors."""

import dataclasses
import os
from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from qbjax.results.errors import InputError, check_count, check_names, check_number
from qbjax.runtime.parameters import Params
from qbjax.runtime.tracing import is_traced, namespace
from qbjax.statespace.sample import Sample, longest_stretch
from qbjax.statespace.source import Formula, Setup
from qbjax.tables.frames import read_table
from qbjax.tables.series import as_series
from qbjax.tables.table import find_column


@dataclasses.dataclass(frozen=True, eq=False)
class Periods:
    """The data's index. It is opaque to JAX."""

    index: pd.Index
    labelled: bool = True
    """False if the data came without an index."""

    @property
    def calendar(self) -> pd.Index | int:
        return self.index if self.labelled else len(self.index)

    def shifted(self, count: int) -> "Periods":
        """Each period's label moved so many periods on."""
        return self if count == 0 else Periods(self.index.append(self.after(count))[count:])

    def after(self, count: int) -> pd.Index:
        index = self.index
        if isinstance(index, pd.PeriodIndex):
            return pd.period_range(index[-1] + 1, periods=count)
        if isinstance(index, pd.DatetimeIndex) and (step := index.freq or index.inferred_freq):
            return pd.date_range(index[-1], periods=count + 1, freq=step)[1:]
        last = index[-1] if pd.api.types.is_integer_dtype(index) else len(index) - 1
        return pd.RangeIndex(last + 1, last + 1 + count)


def read_series(data: Any, requested: Sequence[str], setup: Setup) -> tuple[tuple[str, ...], Any, Periods]:
    """The `requested` columns, or else all. An array's columns are taken to be those."""
    if data is None:
        if setup.read is None:
            raise InputError(
                "The likelihood needs data. Pass a table, or name a datafile in the file's estimation command."
            )
        data = setup.read()
    elif isinstance(data, str | os.PathLike):
        data = read_table(data, columns=requested or None)
    data = data.to_frame() if isinstance(data, pd.Series) else data
    parts = data.values() if isinstance(data, Mapping) else [data]
    labelled = any(isinstance(part, pd.DataFrame | pd.Series) for part in parts)
    if requested and isinstance(data, pd.DataFrame | Mapping):
        keys = list(data)
        columns = [keys[find_column(name, [*map(str, keys)], "the data")] for name in requested]
        data = {name: data[column] for name, column in zip(requested, columns, strict=True)}
    elif np.ndim(data) == 1:
        data = namespace(data).asarray(data)[:, None]
    names, values, index = as_series(data, missing=True)
    if requested and len(names) != len(requested):
        raise InputError(f"data has {len(names)} columns, for the series {', '.join(requested)}. Give it one for each.")
    names = tuple(requested) or names
    if not is_traced(values) or isinstance(values, np.ndarray):
        for name, column in zip(names, values.T, strict=True):
            if np.isnan(column).all():
                raise InputError(f"The column {name!r} has no values. Leave it out of the observables.")
            if setup.take_logs and (column <= 0).any():
                raise InputError(
                    f"loglinear takes the log of {name!r}, which is not positive. If it is in logs, add logdata."
                )
    return names, values, Periods(index, labelled)


def make_sample(values: Any, presample: int, *, logs: bool, demean: bool, sequential: bool) -> Sample:
    known, periods = isinstance(values, np.ndarray), values.shape[-2]
    xp = np if known else jnp
    if check_count(presample, "presample", 0) >= periods:
        raise InputError(f"presample is {presample}, and the data have only {periods} periods. Lower it.")
    values = xp.log(values) if logs else values
    complete = ~np.isnan(values).any(-1).reshape(-1, periods).any(0) if known else np.ones(periods, bool)
    stretch = (0, 0) if sequential else longest_stretch(complete, presample)
    means = xp.nanmean(values, -2) if demean else None
    centred, units = values if means is None else values - means[..., None, :], len(values) if values.ndim > 2 else 1
    return Sample(centred, int(presample), stretch, means=means, units=units)


class MeasurementErrors(eqx.Module):
    """Standard deviations and correlations: parameters' names, formulas, or None for the number in its place."""

    pairs: tuple[tuple[int, int], ...] = eqx.field(static=True)
    names: tuple[str | Formula | None, ...] = eqx.field(static=True)
    numbers: Any
    count: int = eqx.field(static=True)

    def __init__(self, series: Sequence[str], given: Any, setup: Setup) -> None:
        if given is None:
            stated = {pair: value for pair, value in setup.errors.items() if set(pair) <= set(series)}
        elif isinstance(given, Mapping):
            check_names(given, series, "series", "measurement_error")
            stated = {
                (name, name): sd
                if isinstance(sd, str) or is_traced(sd)
                else check_number(sd, f"The error's sd in {name}", least=0)
                for name, sd in given.items()
            }
        else:
            raise InputError('measurement_error must give standard deviations by series: {"dy": 0.1, "pi": "sd_pi"}.')
        self.pairs, self.count = tuple((series.index(a), series.index(b)) for a, b in stated), len(series)
        self.names = tuple(value if isinstance(value, str) or callable(value) else None for value in stated.values())
        numbers = [0.0 if name else value for name, value in zip(self.names, stated.values(), strict=True)]
        self.numbers = (np if all(isinstance(x, float) for x in numbers) else jnp).array(numbers)

    @property
    def parameters(self) -> list[str]:
        return [name for name in self.names if isinstance(name, str)]

    def sizes(self) -> list[Any]:
        """The standard deviations, as names or numbers. A formula counts as one."""
        sizes = [self.names[k] or self.numbers[k] for k, (a, b) in enumerate(self.pairs) if a == b]
        return [1.0 if callable(size) else size for size in sizes]

    @property
    def affected(self) -> list[int]:
        """The series that have an error."""
        return sorted(a for a, b in self.pairs if a == b)

    def root(self, params: Params) -> Any:
        """Of their covariance. It is NaN if the correlations contradict each other."""
        values = {
            pair: self.numbers[k] if name is None else params[name] if isinstance(name, str) else name(params)
            for k, (pair, name) in enumerate(zip(self.pairs, self.names, strict=True))
        }
        own, unit = [a for a, b in self.pairs if a == b], np.eye(self.count)
        root = unit[:, own] * jnp.stack([values[k, k] for k in own])
        correlations = [value * np.outer(unit[a, own], unit[b, own]) for (a, b), value in values.items() if a != b]
        if not correlations:
            return root
        upper = jnp.stack(correlations).sum(0)
        return root @ jnp.linalg.cholesky(np.eye(len(own)) * (1 + 1e-14) + upper + upper.T)


def most_at_once(values: Any) -> int:
    """How many series are seen in one period. The first does not count, since the states' own spread serves there."""
    if isinstance(values, jax.core.Tracer) or values.shape[-2] < 2:
        return int(values.shape[-1])
    return int(np.isfinite(np.asarray(values)[..., 1:, :]).sum(-1).max(initial=1))

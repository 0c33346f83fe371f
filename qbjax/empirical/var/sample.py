"""What a user gives a VAR, checked: its series, exogenous regressors, left-out periods and instruments."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from qbjax.empirical.identification.instrument import align, align_instruments, check_varies
from qbjax.empirical.identification.internal import Internal, ordered_first
from qbjax.empirical.identification.schemes import External, Identification, Recursive, check_scheme, shock_variables
from qbjax.empirical.lags import Additions, Regressors
from qbjax.empirical.leaving_out import series_without
from qbjax.empirical.var.bootstrap import Specification
from qbjax.empirical.var.ols import VARData, centred
from qbjax.results.errors import InputError
from qbjax.runtime.parameters import replace_field
from qbjax.runtime.tracing import is_traced, namespace
from qbjax.tables.series import check_independent


@dataclasses.dataclass(frozen=True)
class VARSample:
    """A VAR's inputs, before its number of lags is known."""

    variables: tuple[str, ...]
    values: Any
    index: pd.Index
    regressors: Regressors
    additions: Additions
    identification: Identification
    """It holds no series. An instrument that is ordered first has become a variable of a recursive scheme."""
    instrument: Any = None
    instruments: tuple[str, ...] = ()
    """What messages call them."""
    instrumented: tuple[str, ...] = ()
    """The variables of the instrumented shocks."""
    ordered_first: int = 0
    """How many of the variables are instruments."""

    @classmethod
    def read(
        cls, data: Any, regressors: Regressors, scheme: Identification | None, exogenous: Any, leave_out: Any
    ) -> "VARSample":
        variables, values, index, left_out = series_without(data, leave_out)
        scheme = Recursive() if scheme is None else scheme
        if not isinstance(scheme, Identification):
            raise InputError("identification must come from qb.identification, such as Recursive() or LongRun().")
        check_scheme(scheme, variables)
        sample = cls(variables, values, index, regressors, Additions(*_exogenous(exogenous, index), left_out), scheme)
        if not isinstance(scheme, External | Internal):
            return sample
        names, instrument = align_instruments(scheme.instrument, index)
        if left_out is not None:
            instrument = namespace(instrument).where(left_out[:, None], np.nan, instrument)
        owns = tuple(shock_variables(scheme, variables).values())
        sample = dataclasses.replace(sample, instrument=instrument, instruments=names, instrumented=owns)
        if isinstance(scheme, External):
            return dataclasses.replace(sample, identification=replace_field(scheme, "instrument", None))
        recursive, variables, values = ordered_first(scheme, variables, values, instrument)
        return dataclasses.replace(
            sample, variables=variables, values=values, identification=recursive, ordered_first=len(names)
        )

    @property
    def arrays(self) -> tuple[Any, Any, Any]:
        """All that may be traced."""
        return self.values, self.instrument, self.additions.exogenous

    def with_arrays(self, values: Any, instrument: Any, exogenous: Any) -> "VARSample":
        additions = self.additions._replace(exogenous=exogenous)
        return dataclasses.replace(self, values=values, instrument=instrument, additions=additions)

    @property
    def candidates(self) -> range:
        return self.regressors.candidates(len(self.values), len(self.variables), self.additions)

    def positions(self, lags: int) -> np.ndarray:
        """The rows of the data that have a residual."""
        rows = self.additions.rows(lags)
        return np.arange(lags, len(self.values)) if rows is None else rows + lags

    def at(self, lags: int) -> tuple[Specification, VARData]:
        additions, rows = self.additions, self.additions.rows(lags)
        is_external = isinstance(self.identification, External)
        instrument = self.instrument[self.positions(lags)] if is_external else None
        sample = VARData(self.values, self.regressors.outside(len(self.values), lags, additions), instrument, rows)
        return Specification(self.variables, lags, self.identification, rows is None and not additions.names), sample

    def check_series(self, lags: int) -> None:
        """The exogenous regressors and the instruments, over the periods of a VAR with so many lags."""
        if is_traced(self.arrays):
            return
        positions = self.positions(lags)
        for k, name in enumerate(self.additions.names):
            if len(missing := positions[np.isnan(self.additions.exogenous[positions, k])]):
                raise InputError(
                    f"The exogenous regressor {name!r} has no value at {self.index[missing[0]]}. Fill it in, or "
                    "shorten the sample."
                )
        if self.additions.names:
            self._check_exogenous(lags, positions)
        if self.instruments:
            instruments = self.instrument[positions]
            for what, values in zip(self.instruments, instruments.T, strict=True):
                check_varies(values, what)
            check_independent(centred(instruments), self.instruments)

    def _check_exogenous(self, lags: int, positions: np.ndarray) -> None:
        """A prior would let a variable be regressed on itself, which least squares refuses."""
        outside = self.regressors.outside(len(self.values), lags, self.additions)
        names = [""] * (outside.shape[1] - len(self.additions.names)) + list(self.additions.names)
        if len(outside) <= outside.shape[1]:
            raise InputError(f"The sample has {len(outside)} periods, too few for its exogenous regressors.")
        check_independent(outside, names)
        basis, own = np.linalg.qr(outside)[0], self.values[positions]
        left = np.linalg.norm(own - basis @ (basis.T @ own), axis=0)
        for k in np.flatnonzero((left <= 1e-10 * np.linalg.norm(own, axis=0)) & (np.ptp(own, axis=0) > 0)):
            raise InputError(
                f"The exogenous regressors explain the variable {self.variables[k]!r} exactly. Leave it out of the "
                "variables, or out of exogenous."
            )


def _exogenous(exogenous: Any, index: pd.Index) -> tuple[tuple[str, ...], Any]:
    if exogenous is None:
        return (), None
    if isinstance(exogenous, Mapping | pd.DataFrame):
        named = {str(name): series for name, series in exogenous.items()}
    elif np.ndim(exogenous) == 2:
        columns = exogenous.T if hasattr(exogenous, "T") else np.transpose(exogenous)
        named = {f"x{k + 1}": series for k, series in enumerate(columns)}
    else:
        named = {str(getattr(exogenous, "name", None) or "x1"): exogenous}
    columns = [align(series, index, f"exogenous regressor {name!r}") for name, series in named.items()]
    return tuple(named), namespace(columns).stack(columns, 1) if columns else None

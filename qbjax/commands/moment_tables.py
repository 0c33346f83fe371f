"""The moments and variance decompositions that `stoch_simul` prints and stores, in theory or from a simulation."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from qbjax.commands.linear_model import (
    by_period,
    count,
    error_variances,
    forecast_error_periods,
    two_sided_filter,
    units,
)
from qbjax.commands.output import Output
from qbjax.dsge.analysis.filters import Filter, OneSidedHodrickPrescott
from qbjax.dsge.analysis.linear_solution import LinearSolution
from qbjax.dsge.analysis.moments import theoretical_moments
from qbjax.dsge.analysis.sample_moments import cycles_of, sample_moments
from qbjax.dsge.analysis.variance_decomposition import variance_decomposition
from qbjax.modfile.steps import Effects, Step


class Simulation(NamedTuple):
    start: np.ndarray
    innovations: np.ndarray
    """Independent and standard normal, `[period, shock]`."""


def theoretical(step: Step, solution: LinearSolution) -> Output:
    if step.options.flag("one_sided_hp_filter"):
        raise step.options.error(
            "one_sided_hp_filter", "The one-sided HP filter needs simulated series. Set periods, or use hp_filter."
        )
    names, cycle, lags = step.variables, two_sided_filter(step, solution), _lags(step)
    moments = theoretical_moments(solution, lags=lags, cycle=cycle, variables=names)
    correlations = np.array([moments.correlations(lag).to_numpy() for lag in range(lags + 1)])
    own, covariance, kind = moments.to_frame().iloc[:, :3], moments.covariance.to_numpy(), _kind(step, cycle)
    gamma = [covariance, *correlations[1:]]
    output = _own_moments(f"Theoretical moments{kind}", own, covariance) | Output(notes=list(moments.notes))
    if not step.options.flag("nodecomposition"):
        result = variance_decomposition(solution, cycle=cycle, variables=names)
        output |= _shares(f"Variance decomposition, in percent{kind}", shares := result.to_frame())
        output.notes += [note.removeprefix("".join(moments.notes)).strip() for note in result.notes]
        gamma.append(shares.to_numpy() / 100)
        if errors := error_variances(step):
            measured = variance_decomposition(solution, cycle=cycle, variables=list(errors), errors=errors).to_frame()
            output.tables[f"Variance decomposition with measurement errors, in percent{kind}"] = measured.round(2)
            output |= _stored(variance_decomposition_ME=measured.to_numpy())
    return output | _correlations(step, correlations, kind) | _stored(gamma_y=gamma)


def simulated(step: Step, solution: LinearSolution, sample: Simulation, drop: int) -> Output:
    (names, rows), root = solution.chosen_variables(step.variables), solution.shock_root
    cycle, index = _sample_filter(step, solution), pd.Index(names, name="variable")

    def series(shocks: np.ndarray) -> np.ndarray:
        return solution.simulate(shocks, sample.start)[drop:, rows]

    moments, kind = sample_moments(series(sample.innovations @ root.T), _lags(step), cycle), _kind(step, cycle)
    variance, shape = np.diag(moments.covariance), (moments.skewness, moments.excess_kurtosis)
    columns = ["mean", "sd", "variance", "skewness", "excess kurtosis"]
    own = pd.DataFrame(np.column_stack([moments.mean, np.sqrt(variance), variance, *shape]), index, columns)
    output = _own_moments(f"Moments of the simulated variables{kind}", own, moments.covariance)
    output |= _stored(skewness=shape[0][:, None], kurtosis=shape[1][:, None])
    if not step.options.flag("nodecomposition"):
        parts = np.zeros((len(names), len(root)))
        for k in np.flatnonzero(root.any(0)):
            parts[:, k] = np.mean(cycles_of(series(np.outer(sample.innovations[:, k], root[:, k])), cycle) ** 2, 0)
        shares = pd.DataFrame(100 * parts / np.where(variance > 0, variance, np.nan)[:, None], index, solution.shocks)
        output |= _shares(f"Variance decomposition, simulating one shock at a time, in percent{kind}", shares)
        output.notes += ["The shares need not add up to 100, since shocks are correlated in a sample."] * (
            len(root) > 1
        )
    if error_variances(step):
        output.notes.append("These moments leave out the measurement errors. With periods=0 they get their share.")
    return output | _correlations(step, moments.correlations, kind)


def forecast_error_shares(step: Step, solution: LinearSolution) -> Output:
    if not (periods := forecast_error_periods(step, solution)):
        return Output()
    output, errors = Output(), error_variances(step)
    for names, added in [(step.variables, None)] + [(tuple(errors), errors)] * bool(errors):
        shares = variance_decomposition(solution, periods=periods, variables=names, errors=added).to_frame()
        title, field = ("", "") if added is None else (" with measurement errors", "_ME")
        output.tables[f"Conditional variance decomposition{title}, in percent"] = shares.round(2)
        fractions = shares.to_numpy().reshape(len(names), len(periods), -1) / 100
        output |= _stored(**{f"conditional_variance_decomposition{field}": fractions})
        output.fields.setdefault("conditional_variance_decomposition", by_period(shares))
    return output


def _lags(step: Step) -> int:
    return count(step, "ar", 5, max(len(step.variables) ** 2, 10_000))


def _sample_filter(step: Step, solution: LinearSolution) -> Filter | None:
    options = step.options
    if len(given := [x for x in ("hp_filter", "one_sided_hp_filter", "bandpass_filter") if options.flag(x)]) > 1:
        raise options.error(given[1], f"{' and '.join(given)} are both in force. Set the earlier one to 0.")
    if (smoothing := options.number("one_sided_hp_filter", 0)) < 0:
        raise options.error("one_sided_hp_filter", "one_sided_hp_filter must be positive, such as 1600.")
    return OneSidedHodrickPrescott(smoothing) if smoothing else two_sided_filter(step, solution)


def _kind(step: Step, cycle: Filter | None) -> str:
    return units(step) + (f" ({cycle})" if cycle else "")


def _stored(**results: Any) -> Output:
    return Output(effects=Effects(results=results))


def _own_moments(title: str, table: pd.DataFrame, covariance: np.ndarray) -> Output:
    fields = {name: table[name].to_dict() for name in ("mean", "sd")}
    return Output(tables={title: table}, fields=fields) | _stored(mean=table[["mean"]].to_numpy(), var=covariance)


def _shares(title: str, shares: pd.DataFrame) -> Output:
    tables = {title: shares.dropna().round(2)} if len(shares.columns) > 1 else {}
    output = Output(tables=tables, fields={"variance_decomposition": shares.to_dict("index")})
    return output | _stored(variance_decomposition=shares.to_numpy())


def _correlations(step: Step, correlations: np.ndarray, kind: str) -> Output:
    """`correlations` runs from lag 0. The tables leave out a variable that has none."""
    names, output = pd.Index(step.variables, name="variable"), Output()
    varies = np.isfinite(np.diag(correlations[0]))
    if not step.options.flag("nocorr"):
        table = pd.DataFrame(correlations[0], names, list(names))
        output.tables[f"Correlations{kind}"] = table.loc[varies, varies].round(4)
    if step.options.flag("contemporaneous_correlation"):
        output |= _stored(contemporaneous_correlation=correlations[0])
    if len(correlations) > 1:
        own = np.diagonal(correlations[1:], axis1=1, axis2=2).T
        table = pd.DataFrame(own, names, pd.RangeIndex(1, len(correlations), name="lag"))
        output.tables[f"Autocorrelations{kind}"] = table[varies].round(4)
        output.fields["autocorrelations"] = dict(zip(names, own, strict=True))
        output |= _stored(autocorr=list(correlations[1:]))
    return output

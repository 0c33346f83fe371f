"""The tables, panels and stored fields of the smoother, at one set of parameters or over posterior draws."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import scipy.special

from qbjax.commands.linear_model import probability
from qbjax.commands.output import Output
from qbjax.commands.smoothed_paths import Request, in_file_units, log_units, paths_of, period_labels
from qbjax.commands.trend_doubts import warn_of_trends
from qbjax.criteria.likelihood.filtering import kalman_problem
from qbjax.criteria.likelihood.gaussian import Likelihood, history_of
from qbjax.modfile.steps import Effects, Step
from qbjax.posterior.hpd import shortest_interval
from qbjax.results.errors import warn
from qbjax.runtime import progress
from qbjax.runtime.parameters import Params
from qbjax.statespace.history import History

_IN_RESULTS: dict[str | int, str] = {
    "smoothed_variables": "SmoothedVariables",
    "smoothed_shocks": "SmoothedShocks",
    "smoothed_measurement_errors": "SmoothedMeasurementErrors",
    "updated_variables": "UpdatedVariables",
    1: "FilteredVariables",
}
_BISECTIONS = 40


class _Band(NamedTuple):
    """Arrays `[period, name]`."""

    value: np.ndarray
    lower: np.ndarray | None = None
    upper: np.ndarray | None = None


def at_a_point(step: Step, likelihood: Likelihood, request: Request, params: Params) -> Output:
    history, status = history_of(likelihood, params, variances=request.variances)
    if status.failed:
        return Output(status)
    warn_of_trends(step, history)
    paths, level, notes = paths_of(history, request), probability(step, "conf_sig", 0.9), []
    bands, reach = {key: _Band(path) for key, path in paths.items()}, scipy.special.ndtri(0.5 + level / 2)
    for mean, sd in (("forecast", "forecast_sd"), ("smoothed_variables", "smoothed_sd")):
        if sd in paths:
            bands[mean] = _Band(paths[mean], paths[mean] - reach * paths[sd], paths[mean] + reach * paths[sd])
    layout = _TableLayout(step, likelihood, history, bands, level)
    results = {name: layout.columns(key, paths[key]) for key, name in _IN_RESULTS.items() if key in paths}
    if request.steps:
        results["FilteredVariablesKStepAhead"] = _steps_ahead(history, request, paths)
    if request.uncertainty:
        rows, units = np.array(list(history.rows("variables").values())), log_units(history, request.in_logs)
        covariance = history.smoothed.variance[:, rows[:, None], rows] / np.outer(units, units)
        results["Smoother"] = {"State_uncertainty": np.moveaxis(covariance, 0, -1)}
    if request.horizon:
        results["forecast"] = layout.statistics("forecast", bands["forecast"])
        notes.append(f"As in Dynare, the forecasts' {100 * level:g}% bands allow for future shocks alone.")
        if likelihood.demean or history.slopes.any():
            warn(
                f"{step.line}: the forecasts' bands include the series' means and trends, which Dynare 7.2 leaves out."
            )
    return layout.output() | Output(notes=notes, effects=Effects(results=results))


def over_draws(step: Step, likelihood: Likelihood, request: Request, draws: Sequence[Params]) -> Output:
    stacks: dict[str | int, np.ndarray] = {}
    for k, params in enumerate(draws):
        progress.report("smoothing the draws", k / len(draws))
        history, status = history_of(likelihood, params, variances=request.variances)
        if status.failed:
            return Output(status)
        for key, path in paths_of(history, request).items():
            if key not in stacks:
                stacks[key] = np.empty((len(draws), *path.shape))
            stacks[key][k] = path
    warn_of_trends(step, history)
    level = probability(step, "mh_conf_sig", 0.9)
    bands = {key: _Band(stack.mean(0), *shortest_interval(stack, level)) for key, stack in stacks.items()}
    notes = [f"The smoothed paths are means over {len(draws)} draws, with {100 * level:g}% HPD bands."]
    if request.horizon:
        tails = (_quantile(stacks["forecast"], stacks["forecast_sd"], 0.5 + side * level / 2) for side in (-1, 1))
        bands |= {"mean_forecast": bands["forecast"], "forecast": _Band(bands["forecast"].value, *tails)}
        notes.append("The forecasts' bands allow for the parameters and future shocks, and leave out two equal tails.")
    layout = _TableLayout(step, likelihood, history, bands, level)
    names = _IN_RESULTS | {"mean_forecast": "MeanForecast", "forecast": "PointForecast"}
    results = {name: layout.statistics(key, bands[key]) for key, name in names.items() if key in bands}
    return layout.output() | Output(notes=notes, effects=Effects(results=results))


def _quantile(means: np.ndarray, sds: np.ndarray, share: float) -> np.ndarray:
    """Of the equal mixture of normal distributions along the first axis. It lies between their own quantiles."""
    own = means + sds * scipy.special.ndtri(share)
    low, high = own.min(0), own.max(0)
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        below = scipy.special.ndtr((middle - means) / np.maximum(sds, 1e-150)).mean(0) < share
        low, high = np.where(below, middle, low), np.where(below, high, middle)
    return np.asarray((low + high) / 2)


def _steps_ahead(history: History, request: Request, paths: dict[str | int, np.ndarray]) -> np.ndarray:
    """`[step, variable, period]`, by the period that is forecast. Without a forecast it has the steady state."""
    periods = len(history.smoothed.mean)
    at_rest = np.zeros(len(history.lag))
    at_rest[list(history.rows("variables").values())] = history.steady_state
    at_rest = in_file_units(history, at_rest, request.in_logs)
    values = np.tile(at_rest[:, None], (len(request.steps), 1, periods + max(request.steps)))
    for row, ahead in zip(values, request.steps, strict=True):
        row[:, ahead : ahead + periods] = paths[ahead].T
    return values


@dataclasses.dataclass(frozen=True)
class _TableLayout:
    """Labels the arrays. Its keys are those of `paths_of`."""

    step: Step
    likelihood: Likelihood
    history: History
    bands: dict[str | int, _Band]
    level: float

    def _names(self, key: str | int) -> tuple[str, ...]:
        others: dict[Any, Any] = {
            "smoothed_shocks": self.history.shocks,
            "smoothed_measurement_errors": self.history.errors,
        }
        return tuple(others.get(key, self.history.variables))

    def _by_name(self, key: str | int, values: Any) -> dict[str, np.ndarray]:
        return dict(zip(self._names(key), values.T, strict=True))

    def columns(self, key: str | int, values: Any) -> Any:
        """For a field of `oo_`."""
        return {name: path[:, None] for name, path in self._by_name(key, values).items()}

    def statistics(self, key: str | int, band: _Band) -> dict[str, Any]:
        return {name: self.columns(key, part) for name, part in zip(("Mean", "HPDinf", "HPDsup"), band, strict=True)}

    def output(self) -> Output:
        shocks = pd.DataFrame(self._by_name("smoothed_shocks", self.bands["smoothed_shocks"].value))
        tables = {"Smoothed shocks": shocks.agg(["mean", "std", "min", "max"]).T.rename(columns={"std": "sd"})}
        panels = self._panels()
        if "forecast" in self.bands:
            tables["Forecasts"] = pd.DataFrame({name: frame["value"] for name, frame in panels["Forecasts"].items()})
        in_logs = ["Under loglinear, the paths are those of the variables' logs."] * self.step.options.flag("loglinear")
        banded = [caption for caption, frames in panels.items() if any("lower" in frame for frame in frames.values())]
        levels = dict.fromkeys(banded, self.level)
        return Output(tables=tables, panels=panels, fields=self._fields(), notes=in_logs, levels=levels)

    def _fields(self) -> dict[str, Any]:
        fields: dict[str, Any] = {}
        for key, (value, lower, upper) in self.bands.items():
            name = key if isinstance(key, str) else "filtered_variables" if key == 1 else f"filtered_{key}_ahead"
            if key not in ("forecast_sd", "mean_forecast"):
                fields[name] = self._by_name(key, value)
            if lower is not None and key != "forecast_sd":
                ends = {"lower": self._by_name(key, lower), "upper": self._by_name(key, upper)}
                fields |= ends if key == "forecast" else {f"{name}_bands": ends}
        return fields

    def _frames(self, key: str | int, names: Sequence[str], index: pd.Index) -> dict[str, pd.DataFrame]:
        parts = {x: self._by_name(key, part) for x, part in self.bands[key]._asdict().items() if part is not None}
        return {name: pd.DataFrame({x: part[name] for x, part in parts.items()}, index) for name in names}

    def _panels(self) -> dict[str, dict[str, pd.DataFrame]]:
        step, history, periods = self.step, self.history, period_labels(self.likelihood)
        chosen = step.listed or (history.series if step.options.flag("consider_only_observed") else history.variables)
        shown = tuple(dict.fromkeys((*history.series, *chosen)))
        panels = {
            "Smoothed shocks": self._frames("smoothed_shocks", history.shocks, periods),
            "Smoothed variables": self._frames("smoothed_variables", shown, periods),
        }
        sample = kalman_problem(self.likelihood).sample
        for name, data in zip(
            history.series, (sample.values + (0 if sample.means is None else sample.means)).T, strict=True
        ):
            panels["Smoothed variables"][name]["data"] = data
        if history.errors:
            panels["Smoothed measurement errors"] = self._frames("smoothed_measurement_errors", history.errors, periods)
        if 1 in self.bands:
            panels["Forecasts one period ahead"] = self._frames(1, chosen, period_labels(self.likelihood, 1))
        if "forecast" in self.bands:
            horizons = pd.RangeIndex(1, len(self.bands["forecast"].value) + 1, name="period")
            panels["Forecasts"] = self._frames("forecast", chosen, horizons)
        return panels

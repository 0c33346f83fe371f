"""The paths that Dynare's smoother reports at one set of parameters, in its units."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from qbjax.commands.linear_model import count
from qbjax.criteria.likelihood.filtering import periods_of
from qbjax.criteria.likelihood.gaussian import Likelihood
from qbjax.modfile.steps import Step
from qbjax.statespace.history import History

_FARTHEST = 100


class Request(NamedTuple):
    """What a command's options ask of the smoother."""

    in_logs: bool
    steps: tuple[int, ...]
    """Of `filter_step_ahead`. It is one under `filtered_vars` alone."""
    uncertainty: bool
    horizon: int

    @classmethod
    def of(cls, step: Step) -> "Request":
        options = step.options
        steps = options.numbers("filter_step_ahead") if options.flag("filter_step_ahead") else ()
        if not all(1 <= k <= _FARTHEST and k.is_integer() for k in steps):
            raise options.error("filter_step_ahead", f"filter_step_ahead takes whole numbers from 1 to {_FARTHEST}.")
        horizon = count(step, "forecast", 0, 4 * len(step.calibrated.variables) ** 2) * (step.word == "estimation")
        ahead = tuple(map(int, steps)) or (1,) * options.flag("filtered_vars")
        return cls(options.flag("loglinear"), ahead, options.flag("smoothed_state_uncertainty"), horizon)

    @property
    def variances(self) -> str | None:
        return "smoothed" if self.uncertainty else None


def log_units(history: History, in_logs: bool) -> np.ndarray:
    """What each variable's deviation is divided by. A variable that does not rest above zero keeps its own units."""
    return np.where(in_logs & (history.steady_state > 0), history.steady_state, 1.0)


def in_file_units(history: History, levels: np.ndarray, in_logs: bool) -> np.ndarray:
    """The variables among all rows' levels. The model is linear in the logs under `loglinear`, so those are exact."""
    rest, units = history.steady_state, log_units(history, in_logs)
    deviations = levels[..., list(history.rows("variables").values())] - rest
    return deviations / units + np.where(in_logs & (rest > 0), np.log(units), rest)


def paths_of(history: History, request: Request) -> dict[str | int, np.ndarray]:
    """Arrays `[period, name]`. A whole number stands for the variables that are expected so many periods ahead."""
    rows, units = list(history.rows("variables").values()), log_units(history, request.in_logs)
    smoothed = history.in_hindsight()

    def sd(variance: np.ndarray) -> np.ndarray:
        return np.sqrt(variance[:, rows, rows].clip(0)) / units

    paths: dict[str | int, np.ndarray] = {
        "smoothed_variables": in_file_units(history, smoothed.mean, request.in_logs),
        "smoothed_shocks": smoothed.mean[:, list(history.rows("shocks").values())],
        "updated_variables": in_file_units(history, history.in_real_time(0).mean, request.in_logs),
    }
    if history.errors:
        paths["smoothed_measurement_errors"] = smoothed.mean[:, list(history.rows("errors").values())]
    if request.uncertainty:
        paths["smoothed_sd"] = sd(smoothed.variance)
    for ahead in sorted({1, *request.steps}) if request.steps else ():
        paths[ahead] = in_file_units(history, history.in_real_time(ahead).mean, request.in_logs)
    if request.horizon:
        future = history.projected(request.horizon)
        paths |= {"forecast": in_file_units(history, future.mean, request.in_logs), "forecast_sd": sd(future.variance)}
    return paths


def period_labels(likelihood: Likelihood, ahead: int = 0) -> pd.Index:
    """The sample's dates, or else its rows in the data file, counted from one."""
    index = periods_of(likelihood).shifted(ahead).index
    return (index + 1 if isinstance(index, pd.RangeIndex) else index).rename("period")

"""The commands `calib_smoother` and `shock_decomposition`, and the smoother and the forecasts of `estimation`."""

import numpy as np
import pandas as pd

from qbjax.commands.linear_model import MOST_NUMBERS
from qbjax.commands.output import Output
from qbjax.commands.session import FileEstimate, Session
from qbjax.commands.smoothed_output import at_a_point, over_draws
from qbjax.commands.smoothed_paths import Request, log_units, period_labels
from qbjax.commands.trend_doubts import warn_of_trends
from qbjax.criteria.likelihood.gaussian import Likelihood, history_of
from qbjax.model_protocol import likelihood_setup
from qbjax.modfile.filter_blocks import read_shock_groups
from qbjax.modfile.problem import likelihood_at
from qbjax.modfile.step_model import model_at
from qbjax.modfile.steps import Effects, Step
from qbjax.results.errors import InputError, warn
from qbjax.statespace.decomposition import TOTAL, decompose, group_shocks
from qbjax.workflows.fit import Fit
from qbjax.workflows.posterior_bands import parameter_draws

_DRAWS = 500
_PATH_OPTIONS = ("smoother", "filtered_vars", "filter_step_ahead", "smoothed_state_uncertainty", "forecast")


def calib_smoother(step: Step, session: Session) -> Output:
    params = session.parameter_set(step) if step.word == "calib_smoother" else {}
    return at_a_point(step, _likelihood(step), Request.of(step), params)


def after_estimation(step: Step, session: Session) -> Output:
    """The smoother and the forecasts for the estimate that `step` has just made. A fault here does not cost that."""
    if session.estimate is None or session.estimate.step is not step:
        return Output()
    try:
        return _smooth_estimate(step, session.estimate)
    except InputError as error:
        warn(message := f"{step.line}: there are no smoothed paths or forecasts. {error}")
        return Output(notes=[message])


def _smooth_estimate(step: Step, estimate: FileEstimate) -> Output:
    """Over the draws if an option asks for paths. Otherwise Dynare smooths at the estimate, unless nothing was done."""
    options = step.options
    asked, has_draws = any(map(options.flag, _PATH_OPTIONS)), isinstance(estimate.fit, Fit)
    if asked and isinstance(estimate.fit, Fit) and (count := options.whole("sub_draws", _DRAWS)) > 1:
        likelihood, request = _likelihood(step), Request.of(step)
        size = (likelihood.nobs * (4 + len(request.steps)) + 2 * request.horizon) * len(step.calibrated.variables)
        draws = parameter_draws(estimate.fit, min(count, max(MOST_NUMBERS // size, 2)))
        return over_draws(step, likelihood, request, draws)
    idle = not has_draws and options.text_or_number("mode_compute", 5) == 0 and not options.text("mode_file")
    if not asked and (idle or options.number("frequentist_smoother", 1) == 0):
        return Output()
    output = at_a_point(step, _likelihood(step), Request.of(step), estimate.params)
    if output.status.failed and not asked:
        return Output(notes=[f"There are no smoothed paths. {output.status.message}"])
    return output | Output(notes=["The smoother ran at the posterior mean."] * has_draws)


def shock_decomposition(step: Step, session: Session) -> Output:
    likelihood, groups, variables = _likelihood(step), read_shock_groups(step), step.variables
    group_shocks(step.calibrated.shocks, groups)  # a fault there needs no smoother
    history, status = history_of(likelihood, session.parameter_set(step))
    if status.failed:
        return Output(status)
    warn_of_trends(step, history)
    units, skip = log_units(history, step.options.flag("loglinear")), step.options.whole("init_state", 0)

    def table(groups: dict[str, list[str]] | None) -> tuple[list[str], np.ndarray]:
        """`[variable, part, period]`, with the total as the last part."""
        _, parts, values = decompose(history, groups, skip)
        values = np.moveaxis(values, 0, -1) / units[:, None, None]
        return [*parts], np.concatenate([values, values.sum(1, keepdims=True)], 1)

    def by_name(parts: list[str], values: np.ndarray) -> dict[str, dict[str, np.ndarray]]:
        return {name: dict(zip(parts, values[history.variables.index(name), :-1], strict=True)) for name in variables}

    by_shock, periods = table(None), period_labels(likelihood)
    parts, values = by_shock if groups is None else table(groups)
    grouped = {} if groups is None else {"decomposition_by_group": by_name(parts, values)}
    frames = {
        name: pd.DataFrame(values[history.variables.index(name)].T, periods, [*parts, TOTAL]) for name in variables
    }
    last = pd.DataFrame({name: frame.iloc[-1] for name, frame in frames.items()}).T
    in_logs = " of the logs" * step.options.flag("loglinear")
    return Output(
        tables={f"Contributions in the last period, {periods[-1]}": last},
        panels={"Historical decomposition": {name: _as_bars(frame) for name, frame in frames.items()}},
        fields={"decomposition": by_name(*by_shock)} | grouped,
        notes=[
            f"The parts add up to the smoothed deviations{in_logs} from the steady state, without means and trends."
        ],
        effects=Effects(results={"shock_decomposition": by_shock[1]}),
    )


def _as_bars(frame: pd.DataFrame) -> pd.DataFrame:
    """The report draws columns of some names as lines, so a shock that has one of them is told apart."""
    names = [f"{name} (shock)" if name in ("value", "lower", "upper", "data") else name for name in frame.columns[:-1]]
    return frame.set_axis([*names, "value"], axis=1)


def _likelihood(step: Step) -> Likelihood:
    likelihood = likelihood_at(step)
    if not step.options.flag("conditional_likelihood"):
        return likelihood
    model = model_at(step)  # Dynare's smoother does not condition on the initial state
    return Likelihood(model, initial=likelihood_setup(model).initial)

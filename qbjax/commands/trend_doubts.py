"""Where the diffuse smoother's paths rest on a convention, or are known to differ from Dynare's."""

import numpy as np

from qbjax.modfile.steps import Step
from qbjax.results.errors import warn
from qbjax.statespace.history import History
from qbjax.statespace.univariate import rounding_in_loadings

_LONG_RUN = 2**17  # periods, over which a root of 0.9999 dies out and one of 0.999999 does not


def warn_of_trends(step: Step, history: History) -> None:
    if not (step.options.flag("diffuse_filter") or step.options.whole("lik_init", 1) == 3):
        return
    declared = step.space.declarations.names("variable")
    free = [name for name, row in history.rows("variables").items() if history.undetermined[row] and name in declared]
    if free:
        warn(
            f"{step.line}: the data do not reveal the level of {', '.join(free[:10])}. Such a trend starts at its "
            "steady state here, so only its changes are estimates, and its level can differ from Dynare's."
        )
    if step.blocks("filter_initial_state") and step.options.whole("kalman_algo", 0) != 4:
        warn(
            f"{step.line}: with filter_initial_state, Dynare 7.2's two diffuse smoothers can disagree. These paths are "
            "those of its kalman_algo=4."
        )
    if _has_delayed_trend(history):
        warn(
            f"{step.line}: a trend reaches the observed series only after more than one period. Its initial value is "
            "estimated here. Dynare 7.2 takes it to be zero, so its smoothed paths can differ."
        )


def _has_delayed_trend(history: History) -> bool:
    series, lag = list(history.rows("series").values()), np.asarray(history.lag)
    with np.errstate(all="ignore"):
        lasting = np.linalg.matrix_power(lag[: lag.shape[1]], _LONG_RUN)
        at_once, in_the_end = (
            (loadings**2 > rounding_in_loadings(lag)[series, None]).any(0)
            for loadings in (lag[series], lag[series] @ lasting)
        )
    return bool(np.any((np.abs(lasting.diagonal()) > 0.5) & in_the_end & ~at_once))

"""The function that carries out each command."""

from collections.abc import Callable

from qbjax.commands import (
    comparison,
    draw_functions,
    estimation,
    forecasting,
    identification,
    method_of_moments,
    smoothing,
    solving,
    stoch_simul,
)
from qbjax.commands.output import Output
from qbjax.commands.session import Session
from qbjax.modfile.steps import Step

COMMANDS: dict[str, Callable[[Step, Session], Output]] = {
    "steady": solving.steady,
    "check": solving.check,
    "resid": solving.resid,
    "estimation": estimation.estimation,
    "model_comparison": comparison.model_comparison,
    "prior_function": draw_functions.prior_function,
    "posterior_function": draw_functions.posterior_function,
    # Simulation
    "stoch_simul": stoch_simul.stoch_simul,
    "forecast": forecasting.forecast,
    "conditional_forecast": forecasting.conditional_forecast,
    # Smoothing
    "calib_smoother": smoothing.calib_smoother,
    "shock_decomposition": smoothing.shock_decomposition,
    # Moments
    "method_of_moments": method_of_moments.method_of_moments,
    "identification": identification.identification,
}

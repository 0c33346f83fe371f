"""Dynare's statements and MATLAB's commands, by what they mean for the reader."""

from qbjax.modfile.support import statements
from qbjax.modfile.support.lookup import OPTIONS


def _words(text: str) -> frozenset[str]:
    return frozenset(text.split())


DECLARATIONS = _words("var varexo varexo_det parameters predetermined_variables model_local_variable")

STRUCTURE = DECLARATIONS | _words("""
    model steady_state_model trend_var log_trend_var change_type var_remove model_remove model_replace model_options
    external_function
""")
"""They are read before anything runs."""

BLOCKS = frozenset(statements.BLOCKS)

ESTIMATING = _words("estimation method_of_moments")

FILTERING = _words("estimation calib_smoother shock_decomposition")

SOLVING = frozenset(OPTIONS) - _words("identification model_comparison prior_function posterior_function")
"""They leave the steady state, and the parameters that it sets."""

COMPUTING = frozenset(OPTIONS) - _words("steady check resid prior_function") | frozenset(statements.REFUSED_COMMANDS)
"""`read_mod` gives the model and the calibration that are in force at the first of these."""

OPTIMAL_POLICY = _words("ramsey_model ramsey_policy discretionary_policy")

COMMANDS = frozenset({*OPTIONS, *statements.STATEMENTS, *statements.REFUSED_COMMANDS})

LOGLINEAR_NOTICE = (
    "the loglinear option is not applied to this model, whose responses are in the variables' own units, though "
    "the file's commands and its likelihood apply it. "
    'For log deviations, use a response such as "y/steady_state(y)".'
)

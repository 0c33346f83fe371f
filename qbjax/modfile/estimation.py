"""The options and blocks of a file that define its likelihood."""

import functools
import math
from collections.abc import Mapping
from typing import Any

from qbjax.modfile.datafile import first_row, has_data, read_data
from qbjax.modfile.filter_blocks import read_initial_state, read_shock_sizes, read_trends
from qbjax.modfile.steps import Step
from qbjax.statespace.source import Setup

_STARTS = {1: "stationary", 2: "wide", 3: "diffuse", 4: "riccati"}


def read_setup(step: Step, errors: Mapping[tuple[str, str], Any]) -> Setup:
    """As they stand at a command. `errors` are the measurement errors of the model that is to be filtered."""
    options = step.options
    diffuse = options.flag("diffuse_filter") or options.whole("kalman_algo", 0) in (3, 4)
    if (start := 3 if diffuse else options.whole("lik_init", 1)) not in _STARTS:
        raise options.error("lik_init", f"lik_init={start} is refused. For unit roots, use diffuse_filter.")
    if options.whole("kalman_algo", 0) > 4:
        raise options.error("kalman_algo", "The skewed Kalman filter is refused. Shocks are normal here.")
    options.whole("nobs", 0)  # a list asks for recursive estimates
    if not 0 <= (wide_variance := options.number("harvey_scale_factor", 10.0)) < math.inf:
        raise options.error("harvey_scale_factor", "Harvey_scale_factor is a variance, and cannot be negative.")
    sizes, notices = read_shock_sizes(step), []
    if any(sizes.values()) and not options.flag("heteroskedastic_filter"):
        place, sizes = step.blocks("heteroskedastic_shocks")[0].statement.span.line, {"scales": {}, "values": {}}
        notices.append(
            f"{place}: as in Dynare, heteroskedastic_shocks needs the option heteroskedastic_filter to apply."
        )
    return Setup(
        step.space.observables,
        errors=errors,
        read=functools.cache(functools.partial(read_data, step)) if has_data(step) else None,
        presample=options.whole("presample", 0),
        initial=_STARTS[start],
        demean=options.flag("prefilter"),
        in_logs=options.flag("loglinear"),
        take_logs=options.flag("loglinear") and not options.flag("logdata"),
        notices=tuple(notices),
        wide_variance=wide_variance,
        conditional=options.flag("conditional_likelihood"),
        first_obs=first_row(step),
        trends=read_trends(step),
        initial_state=read_initial_state(step),
        shock_scales=sizes["scales"],
        shock_values=sizes["values"],
    )

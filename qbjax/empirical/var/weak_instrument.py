"""Anderson-Rubin bands for the responses to a shock with one external instrument, which may be weak.

A normalised response is a ratio of two terms that are linear in the instrument's covariance with the residuals. Both
are asymptotically normal however small that is, so a value v is tested by whether numerator - v * denominator is zero
(Montiel Olea, Stock and Watson, 2021).
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array

from qbjax.empirical.response_selection import ResponseSelection
from qbjax.empirical.var.ols import FittedVAR, Regression, centred
from qbjax.empirical.var.paths import paths_of
from qbjax.linalg.hac import newey_west
from qbjax.results.bands import Bands
from qbjax.results.errors import InputError
from qbjax.results.levels import normal_reach, percent
from qbjax.results.status import doubted
from qbjax.runtime.compilation import compiled


def anderson_rubin_bands(
    regression: Regression,
    fitted: FittedVAR,
    selection: ResponseSelection,
    unit: tuple[int, float],
    level: float,
    hac_lags: int,
) -> Bands:
    """Without a normalisation, the shock moves the variable in the column `unit[0]` by `unit[1]` on impact."""
    covariance, on_slopes, on_covariance = _influences(regression, fitted)
    slopes = fitted.slopes[regression.terms :]
    values, influence, doubled = _linearised(selection, slopes, covariance, on_slopes, on_covariance)
    selection.check(values[None])
    if not np.allclose(doubled, -2 * values, 0, 1e-9 * np.abs(values).max()):
        raise InputError("These bands need responses that are linear in the variables. Check their formulas.")
    divisor, on_divisor = covariance[unit[0]] / unit[1], on_covariance[:, unit[0]] / unit[1]
    for _, name, horizon, size in selection.normalisation:
        entry = selection.names.index(name), horizon
        divisor, on_divisor = values[entry] / size, influence[:, *entry] / size
    estimate = (values / divisor).ravel()
    # Measured from the estimate, the accepted values solve a quadratic that has no cancellation.
    gaps = influence.reshape(len(influence), -1) - np.outer(on_divisor, estimate)
    moments = newey_west(np.column_stack([on_divisor, gaps]) / divisor, hac_lags)
    relative, cross, variance = moments[0, 0], moments[0, 1:], moments.diagonal()[1:]
    critical = normal_reach(level) ** 2
    if is_bounded := bool((curvature := 1 - critical * relative) > 0):
        middle = estimate - critical * cross / curvature
        reach = np.sqrt((critical * cross) ** 2 + curvature * critical * variance) / curvature
    else:
        middle, reach = estimate, np.where(variance > 1e-24 * estimate**2, np.inf, 0.0)
    doubt = (
        f"The instrument is too weak to bound the responses at the level {percent(level)}: its Wald statistic is "
        f"{1 / relative:.2f}, below the critical value of {critical:.2f}. Each set is the whole line, or two rays. "
        "Lower the level, or find a stronger instrument."
    )
    columns = pd.MultiIndex.from_product([selection.shocks, selection.names], names=["shock", "variable"])
    rows = pd.RangeIndex(selection.max_horizon + 1, name="horizon")
    tables = (estimate, estimate, variance**0.5, middle - reach, middle + reach)
    mean, median, sd, lower, upper = (pd.DataFrame(table.reshape(values.shape).T, rows, columns) for table in tables)
    title = f"Responses with {percent(level)} bands that hold with a weak instrument"
    note = f"The Wald statistic of the instrument's covariance with the normalised response is {1 / relative:.1f}."
    status = doubted([] if is_bounded else [doubt])
    return Bands(mean, median, sd, lower, upper, level, status, title, (note * is_bounded,))


def _influences(regression: Regression, fitted: FittedVAR) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The instrument's covariance with the residuals, and each period's influence on the slopes and on that."""
    assert regression.instrument is not None
    (basis, triangle), residuals = np.linalg.qr(regression.columns[:, : regression.regressors]), fitted.residuals
    instrument = centred(regression.instrument)[:, 0]
    products = (instrument - basis @ (basis.T @ instrument))[:, None] * residuals
    seen = ~np.isnan(regression.instrument)
    on_slopes = np.linalg.solve(triangle, basis.T).T[:, regression.terms :, None] * residuals[:, None]
    return products.sum(0), on_slopes, products - seen * products.sum(0) / seen.sum()


@compiled
def _linearised(
    selection: ResponseSelection, slopes: Any, impact: Any, on_slopes: Any, on_impact: Any
) -> tuple[Any, Any, Any]:
    """The responses `[name, horizon]` to this impact, each period's influence, and those to minus twice the impact."""

    def responses(slopes: Array, impact: Array) -> Array:
        return selection.unscaled(paths_of(slopes, impact[:, None], selection.max_horizon))[0]

    values, derivative = jax.linearize(responses, jnp.asarray(slopes), jnp.asarray(impact))
    return values, jax.vmap(derivative)(on_slopes, on_impact), responses(slopes, -2 * impact)

"""The bootstrap of local projections, which draws its samples from a VAR with the same lags."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PRNGKeyArray

from qbjax.empirical.lags import lagged
from qbjax.empirical.projections.estimator import (
    ProjectionData,
    ProjectionSpecification,
    complete_periods,
    periods_with_data,
    project,
)
from qbjax.empirical.response_selection import ResponseSelection
from qbjax.empirical.var.bootstrap import DrawTotals, covariance_of_draws, warn_of_failures
from qbjax.empirical.var.resampling import Resampling
from qbjax.results.errors import InputError, warn
from qbjax.runtime import progress
from qbjax.runtime.compilation import batched
from qbjax.runtime.portable import portable
from qbjax.runtime.tracing import is_traced, namespace

_BATCH = 64


class SamplingVAR(NamedTuple):
    """The VAR that makes new samples. Its series are the observed shocks, if there are any, and then the data."""

    series: Any
    drift: Any
    """The fit of the deterministic terms, in each period after the first lags."""
    slopes: Any
    """`[lag and series, equation]`"""
    residuals: Any
    started: Any
    """Whether a period is the first complete one or later, and uses no left-out period. The others keep their data."""
    instruments: Any
    """Those that go with `residuals`, or None."""


@portable
def sampling_var(specification: ProjectionSpecification, sample: ProjectionData) -> SamplingVAR:
    xp, lags, terms = namespace(sample), specification.lags, sample.deterministic.shape[1]
    series, complete = sample.data, periods_with_data(specification, sample)
    if specification.kind == "observed":
        series, complete = xp.column_stack([sample.outside, series]), complete_periods(specification, sample)
    series = xp.where(xp.isfinite(series), series, 0.0)
    regressors = xp.column_stack([sample.deterministic, lagged(series, lags)]) * complete[:, None]
    sizes = xp.linalg.norm(regressors, axis=0)
    sizes = xp.where(sizes > 0, sizes, 1)
    slopes = xp.linalg.lstsq(regressors / sizes, series[lags:], rcond=None)[0] / sizes[:, None]
    count = complete.sum()
    # Scaled so, a draw's shocks have the size that was estimated.
    residuals = (series[lags:] - regressors @ slopes) * xp.sqrt(count / (count - regressors.shape[1]))
    # A period without its shocks has no residuals, so those periods borrow the complete ones' in turn.
    lenders = xp.argsort(~complete, stable=True)[(xp.cumsum(~complete) - 1) % xp.maximum(count, 1)]
    residuals = xp.where(complete[:, None], residuals, residuals[lenders])
    drift = sample.deterministic @ slopes[:terms]
    started, given = (xp.cumsum(complete) > 0) & periods_with_data(specification, sample), sample.outside[lags:]
    instruments = xp.where(complete[:, None], given, given[lenders]) if specification.kind == "external" else None
    return SamplingVAR(series, drift, slopes[terms:], residuals, started, instruments)


def drawn_sample(
    specification: ProjectionSpecification,
    sample: ProjectionData,
    var: SamplingVAR,
    resampling: Resampling,
    key: PRNGKeyArray,
) -> ProjectionData:
    """Instruments are drawn with their periods' residuals. Observed shocks are missing where they were."""
    lags, size = specification.lags, var.series.shape[1]
    residuals, instruments = resampling.draw(key, var.residuals, var.instruments)

    def step(state: Array, period: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        push, actual, started = period
        value = jnp.where(started, state @ var.slopes + push, actual)
        return jnp.concatenate([value, state[:-size]]), value

    start = var.series[:lags]
    later = lax.scan(step, start[::-1].ravel(), (var.drift + residuals, var.series[lags:], var.started))[1]
    shocks, data = jnp.split(jnp.concatenate([start, later]), [size - len(specification.variables)], 1)
    if instruments is not None:
        return sample._replace(data=data, outside=jnp.concatenate([sample.outside[:lags], instruments]))
    return sample._replace(data=data, outside=jnp.where(jnp.isnan(sample.outside), jnp.nan, shocks))


@batched(cpu_rows=32, pad=True)
def _drawn_responses(
    shared: tuple[ProjectionSpecification, ProjectionData, SamplingVAR, ResponseSelection, Resampling, PRNGKeyArray],
    index: Array,
) -> Array:
    specification, sample, var, selection, resampling, key = shared
    drawn = drawn_sample(specification, sample, var, resampling, jax.random.fold_in(key, index))
    return selection.evaluate(project(specification, drawn, selection.max_horizon).responses.value).ravel()


def bootstrap_covariance(
    specification: ProjectionSpecification,
    sample: ProjectionData,
    selection: ResponseSelection,
    estimate: Any,
    *,
    resampling: Resampling,
    key: PRNGKeyArray,
    replications: int,
) -> Any:
    """The covariance of the first draws that are finite. If too few are, that is an error, or under `jit` NaN."""
    var, traced = sampling_var(specification, sample), is_traced(sample)
    resampling.length(len(var.residuals))  # refuses blocks that are too long
    shared = specification, sample, var, selection, resampling, key

    def batch(now: DrawTotals) -> tuple[Any, Any]:
        if not traced:
            progress.report("Bootstrapping the projections", now.kept / replications)
        return _drawn_responses(shared, now.made + np.arange(_BATCH)), np.zeros(_BATCH, bool)

    if not traced:
        _warn_if_explosive(var)
    covariance, totals = covariance_of_draws(batch, estimate.ravel(), replications, False)
    if not traced:
        _check_failures(totals, replications)
    return covariance


def _warn_if_explosive(var: SamplingVAR) -> None:
    states, size = var.slopes.shape
    if (root := np.abs(np.linalg.eigvals(np.vstack([var.slopes.T, np.eye(states - size, states)]))).max()) > 1:
        warn(
            f"The VAR that the bootstrap draws from is explosive: its largest root is {root:.4f}. The errors at long "
            "horizons are unreliable. Consider differencing or detrending the data, or augment=True with no bootstrap."
        )


def _check_failures(totals: DrawTotals, replications: int) -> None:
    if totals.kept < replications:
        raise InputError(
            "The responses are not finite in most bootstrap draws. Check their formulas, and that the shocks or "
            "instruments have values in enough periods."
        )
    warn_of_failures(totals)

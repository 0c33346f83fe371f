"""The kernels of a structural VAR: its estimate, its named responses, and their bootstrap."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from qbjax.empirical.identification.schemes import Identification, identify
from qbjax.empirical.response_selection import ResponseSelection
from qbjax.empirical.var.ols import FittedVAR, Regression, VARData
from qbjax.empirical.var.resampling import Resampling
from qbjax.linalg.stein import is_explosive, spectral_radius
from qbjax.results.errors import warn
from qbjax.runtime import progress
from qbjax.runtime.compilation import batched, compiled
from qbjax.runtime.lapack_guard import single_threaded_blas
from qbjax.runtime.tracing import is_traced, namespace, repeat
from qbjax.statespace.responses import companion, var_responses

_BATCH = 256
FEWEST_KEPT = 0.05  # the share of bootstrap draws below which redrawing gives up


@dataclasses.dataclass(frozen=True)
class Specification:
    """A structural VAR, without its data."""

    variables: tuple[str, ...]
    lags: int
    identification: Identification
    plain: bool = True
    """Whether it has neither exogenous regressors nor left-out periods."""


@compiled
def estimate_var(specification: Specification, sample: VARData) -> FittedVAR:
    return identify(specification.identification, Regression.of(sample, specification.lags), specification.variables)


@compiled
def largest_root(fitted: FittedVAR) -> Array:
    return spectral_radius(companion(fitted.coefficients))


@compiled
def named_responses(fitted: FittedVAR, selection: ResponseSelection) -> tuple[Array, Array]:
    """`[shock, name, horizon]`, before and after normalisation."""
    paths = var_responses(fitted.coefficients, fitted.impact, selection.max_horizon)
    return selection.unscaled(paths), selection.evaluate(paths)


def simulate(fitted: FittedVAR, sample: VARData, residuals: Float[Array, "kept n"]) -> Float[Array, "time n"]:
    """New data that start at the sample's first observations, and again at those after any left-out periods."""
    lags, size, _ = fitted.coefficients.shape
    slopes, pushes = companion(fitted.coefficients)[:size], sample.deterministic @ fitted.drift + residuals
    observed, is_drawn = sample.data[lags:], None
    if sample.rows is not None:
        pushes = jnp.asarray(observed).at[sample.rows].set(pushes)
        is_drawn = jnp.zeros(len(observed), bool).at[sample.rows].set(True)

    def step(state: Array, now: tuple[Array, Array | None]) -> tuple[Array, Array]:
        push, follows = now
        value = (slopes @ state if follows is None else jnp.where(follows, slopes @ state, 0.0)) + push
        return jnp.concatenate([value, state[:-size]]), value

    _, values = lax.scan(step, sample.data[:lags][::-1].ravel(), (pushes, is_drawn))
    return jnp.concatenate([sample.data[:lags], values])


def resample(fitted: FittedVAR, sample: VARData, resampling: Resampling, key: PRNGKeyArray) -> VARData:
    residuals, instrument = resampling.draw(key, fitted.residuals, sample.instrument)
    return sample._replace(data=simulate(fitted, sample, residuals), instrument=instrument)


@batched(cpu_rows=32, pad=True)
def bootstrap_draw(
    shared: tuple[Specification, VARData, FittedVAR, ResponseSelection, Resampling, PRNGKeyArray], index: Array
) -> tuple[Array, Array]:
    """For each index, the responses of a VAR fitted to data from resampled residuals, and whether it is explosive."""
    specification, sample, fitted, selection, resampling, key = shared
    drawn = _drawn_var(specification, sample, fitted, resampling, jax.random.fold_in(key, index))
    return named_responses(drawn, selection)[1].ravel(), is_explosive(companion(drawn.coefficients))


@batched(cpu_rows=32, pad=True)
def _draw_for_each(
    shared: tuple[Specification, VARData, FittedVAR, tuple[ResponseSelection, ...], Resampling, PRNGKeyArray],
    index: Array,
) -> tuple[list[Array], Array]:
    """As `bootstrap_draw`, with each selection's responses from the same VAR."""
    specification, sample, fitted, selections, resampling, key = shared
    drawn = _drawn_var(specification, sample, fitted, resampling, jax.random.fold_in(key, index))
    return [named_responses(drawn, one)[1].ravel() for one in selections], is_explosive(companion(drawn.coefficients))


@batched(cpu_rows=32, pad=True)
def bootstrap_var(
    shared: tuple[Specification, VARData, FittedVAR, Resampling, PRNGKeyArray], index: Array
) -> tuple[Array, Array, Array]:
    """For each index, the slopes, the covariance's root and the impact of the VAR in `bootstrap_draw`."""
    specification, sample, fitted, resampling, key = shared
    drawn = _drawn_var(specification, sample, fitted, resampling, jax.random.fold_in(key, index))
    return drawn.slopes, drawn.root, drawn.impact


def _drawn_var(
    specification: Specification, sample: VARData, fitted: FittedVAR, resampling: Resampling, key: PRNGKeyArray
) -> FittedVAR:
    return estimate_var(specification, resample(fitted, sample, resampling, key))


class DrawTotals(NamedTuple):
    """Counts of bootstrap draws, and sums over the kept ones, less the estimate."""

    made: Any
    kept: Any
    failed: Any
    total: Any
    products: Any


def bootstrap_responses(
    specification: Specification,
    sample: VARData,
    selection: ResponseSelection,
    resampling: Resampling,
    key: PRNGKeyArray,
    *,
    replications: int,
    redraw: bool,
) -> tuple[Any, Any, DrawTotals]:
    """The named responses, and the covariance of the first draws that are finite and, with `redraw`, stable.

    The covariance is NaN if too few are.
    """
    fitted = estimate_var(specification, sample)
    estimate, shared = (
        named_responses(fitted, selection)[1],
        (specification, sample, fitted, selection, resampling, key),
    )

    def batch(now: DrawTotals) -> tuple[Any, Any]:
        if not is_traced(now):
            progress.report("Bootstrapping the VAR", now.kept / replications)
        return bootstrap_draw(shared, now.made + np.arange(_BATCH))

    return estimate, *covariance_of_draws(batch, estimate.ravel(), replications, redraw)


def bootstrap_selections(
    specification: Specification,
    sample: VARData,
    selections: Sequence[ResponseSelection],
    resampling: Resampling,
    key: PRNGKeyArray,
    *,
    replications: int,
    redraw: bool,
) -> list[tuple[Any, Any, DrawTotals]]:
    """What `bootstrap_responses` gives for each selection, from one set of draws. It cannot be traced.

    Each keeps its own totals, since a draw may be finite at short horizons and not at long ones.
    """
    fitted = estimate_var(specification, sample)
    shared = (specification, sample, fitted, tuple(selections), resampling, key)
    estimates = [named_responses(fitted, selection)[1] for selection in selections]
    totals = [_no_draws(estimate.size) for estimate in estimates]
    with single_threaded_blas():
        while unfinished := [k for k, now in enumerate(totals) if _needs_more(now, replications)]:
            progress.report("Bootstrapping the VAR", min(totals[k].kept for k in unfinished) / replications)
            draws, explosive = _draw_for_each(shared, totals[unfinished[0]].made + np.arange(_BATCH))
            for k in unfinished:
                totals[k] = _with_batch(totals[k], draws[k], explosive, estimates[k].ravel(), replications, redraw)
    return [(estimate, _covariance(now, replications), now) for estimate, now in zip(estimates, totals, strict=True)]


def covariance_of_draws(
    batch: Callable[[DrawTotals], tuple[Any, Any]], estimate: Any, replications: int, redraw: bool
) -> tuple[Any, DrawTotals]:
    """`batch` gives more draws, and whether each is explosive. Only sums are held, so memory does not grow."""
    with single_threaded_blas():
        totals = repeat(
            lambda now: _needs_more(now, replications),
            lambda now: _with_batch(now, *batch(now), estimate, replications, redraw),
            _no_draws(estimate.size),
        )
    return _covariance(totals, replications), totals


def warn_of_failures(totals: DrawTotals) -> None:
    if totals.failed:
        warn(
            f"{totals.failed} of {totals.made} bootstrap draws gave responses that are not finite, "
            "and were drawn again."
        )


def _no_draws(size: int) -> DrawTotals:
    none = np.int64(0)
    return DrawTotals(none, none, none, np.zeros(size), np.zeros((size, size)))


def _needs_more(now: DrawTotals, replications: int) -> Any:
    return (now.kept < replications) & (now.kept >= FEWEST_KEPT * now.made)


def _with_batch(
    now: DrawTotals, draws: Any, explosive: Any, estimate: Any, replications: int, redraw: bool
) -> DrawTotals:
    xp = namespace(estimate)
    finite = xp.isfinite(draws).all(1)
    usable = finite & ~explosive if redraw else finite
    kept = usable & (now.kept + xp.cumsum(usable) <= replications)
    gaps = xp.where(kept[:, None], draws - estimate, 0.0)
    return DrawTotals(*map(xp.add, now, (len(draws), kept.sum(), (~finite).sum(), gaps.sum(0), gaps.T @ gaps)))


def _covariance(totals: DrawTotals, replications: int) -> Any:
    xp = namespace(totals)
    covariance = (totals.products - xp.outer(totals.total, totals.total) / replications) / (replications - 1)
    return xp.where(totals.kept == replications, covariance, np.nan)

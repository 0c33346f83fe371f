"""The kernels of a structural VAR: its estimate, its named responses, and their bootstrap."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from qbjax.empirical.identification.schemes import Identification
from qbjax.empirical.response_selection import Wanted
from qbjax.empirical.var.ols import ReducedForm, Regression
from qbjax.empirical.var.resampling import Resampling
from qbjax.linalg.stein import is_explosive, spectral_radius
from qbjax.runtime import progress
from qbjax.runtime.compilation import batched, compiled
from qbjax.runtime.lapack_guard import single_threaded_blas
from qbjax.runtime.tracing import is_traced, namespace, repeat
from qbjax.statespace.responses import companion, var_responses

_BATCH = 256
_FEWEST_KEPT = 0.05  # the share of bootstrap draws below which redrawing gives up


@dataclasses.dataclass(frozen=True)
class Specification:
    variables: tuple[str, ...]
    lags: int
    identification: Identification


class Sample(NamedTuple):
    data: Any
    deterministic: Any
    """One row for each observation after the first lags."""
    instrument: Any = None
    """For the same rows, with NaN where it is missing."""


@compiled
def estimate_var(specification: Specification, sample: Sample) -> ReducedForm:
    regression = Regression.of(sample.data, sample.deterministic, specification.lags)
    regression = regression._replace(instrument=sample.instrument)
    return specification.identification._estimate(regression, specification.variables)


@compiled
def largest_root(form: ReducedForm) -> Array:
    return spectral_radius(companion(form.coefficients))


@compiled
def named_responses(form: ReducedForm, wanted: Wanted) -> tuple[Array, Array]:
    """`[shock, name, horizon]`, before and after normalisation."""
    paths = var_responses(form.coefficients, form.impact, wanted.max_horizon)
    return wanted.unscaled(paths), wanted.evaluate(paths)


def simulate(form: ReducedForm, sample: Sample, residuals: Float[Array, "kept n"]) -> Float[Array, "time n"]:
    """New data that start at the sample's first observations."""
    lags, size, _ = form.coefficients.shape
    slopes = companion(form.coefficients)[:size]

    def step(state: Array, push: Array) -> tuple[Array, Array]:
        value = slopes @ state + push
        return jnp.concatenate([value, state[:-size]]), value

    _, values = lax.scan(step, sample.data[:lags][::-1].ravel(), sample.deterministic @ form.drift + residuals)
    return jnp.concatenate([sample.data[:lags], values])


def resample(form: ReducedForm, sample: Sample, resampling: Resampling, key: PRNGKeyArray) -> Sample:
    residuals, instrument = resampling.draw(key, form.residuals, sample.instrument)
    return sample._replace(data=simulate(form, sample, residuals), instrument=instrument)


@batched(cpu_rows=32, pad=True)
def bootstrap_draw(
    shared: tuple[Specification, Sample, ReducedForm, Wanted, Resampling, PRNGKeyArray], index: Array
) -> tuple[Array, Array]:
    """For each index, the responses of a VAR fitted to data from resampled residuals, and whether it is explosive."""
    specification, sample, form, wanted, resampling, key = shared
    drawn = estimate_var(specification, resample(form, sample, resampling, jax.random.fold_in(key, index)))
    return named_responses(drawn, wanted)[1].ravel(), is_explosive(companion(drawn.coefficients))


class Tally(NamedTuple):
    """Counts of bootstrap draws, and sums over the kept ones, less the estimate."""

    made: Any
    kept: Any
    failed: Any
    total: Any
    products: Any


def bootstrap_responses(
    specification: Specification,
    sample: Sample,
    wanted: Wanted,
    resampling: Resampling,
    key: PRNGKeyArray,
    *,
    replications: int,
    redraw: bool,
) -> tuple[Any, Any, Tally]:
    """The named responses, and the covariance of the first draws that are finite and, with `redraw`, stable.

    The covariance is NaN if too few are.
    """
    form = estimate_var(specification, sample)
    estimate, shared = named_responses(form, wanted)[1], (specification, sample, form, wanted, resampling, key)

    def batch(now: Tally) -> tuple[Any, Any]:
        if not is_traced(now):
            progress.report("Bootstrapping the VAR", now.kept / replications)
        return bootstrap_draw(shared, now.made + np.arange(_BATCH))

    return estimate, *covariance_of_draws(batch, estimate.ravel(), replications, redraw)


def covariance_of_draws(
    batch: Callable[[Tally], tuple[Any, Any]], estimate: Any, replications: int, redraw: bool
) -> tuple[Any, Tally]:
    """`batch` gives more draws, and whether each is explosive. Only sums are held, so memory does not grow."""
    xp = namespace(estimate)

    def add_batch(now: Tally) -> Tally:
        draws, explosive = batch(now)
        finite = xp.isfinite(draws).all(1)
        usable = finite & ~explosive if redraw else finite
        kept = usable & (now.kept + xp.cumsum(usable) <= replications)
        gaps = xp.where(kept[:, None], draws - estimate, 0.0)
        return Tally(*map(xp.add, now, (len(draws), kept.sum(), (~finite).sum(), gaps.sum(0), gaps.T @ gaps)))

    none = np.int64(0)
    start = Tally(none, none, none, np.zeros(estimate.size), np.zeros((estimate.size,) * 2))
    with single_threaded_blas():
        tally = repeat(lambda now: (now.kept < replications) & (now.kept >= _FEWEST_KEPT * now.made), add_batch, start)
    covariance = (tally.products - xp.outer(tally.total, tally.total) / replications) / (replications - 1)
    return xp.where(tally.kept == replications, covariance, np.nan), tally

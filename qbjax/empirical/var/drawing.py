"""Collects draws of a structural VAR, from its posterior or its bootstrap, until enough have been accepted."""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from qbjax.empirical.identification.signs.rotations import Accepted, Rotator
from qbjax.empirical.var.ols import VARDraws
from qbjax.empirical.var.paths import by_lag
from qbjax.linalg.stein import is_explosive
from qbjax.results.errors import InputError, check_count, check_names, warn
from qbjax.runtime import keys, progress
from qbjax.runtime.compilation import batched
from qbjax.runtime.portable import portable
from qbjax.runtime.threads import in_threads
from qbjax.statespace.responses import companion

T = TypeVar("T")

_FEWEST_KEPT = 0.05  # the share of stable draws below which redrawing gives up
_MOST_BATCHES = 32  # in one round
_MOST_TRIES = 256  # rotations of one reduced form
_MOST_VERDICTS = 2**20  # on single restrictions, in a batch
_HOPELESS = 3_000_000  # rotations without one that is accepted
_MOST_ROTATIONS = 1e9
_MOST_SURPLUS = 10  # weighted draws for each one that is wanted


def check_draws(replications: int = 1000, explosive: str = "redraw") -> None:
    check_count(replications, "replications", 2)
    check_names([explosive], ("redraw", "keep"), "treatment of explosive draws")


@dataclasses.dataclass(frozen=True)
class VARSource:
    """Where draws come from. Under sign restrictions only their reduced forms count."""

    batch: Callable[[PRNGKeyArray], VARDraws]
    size: int
    """The draws in a batch."""
    terms: int
    """The regressors before the lags."""
    in_numpy: bool
    """Whether a batch calls no compiled program, so that threads can share the work."""
    is_traced: bool = False


class Drawn(NamedTuple):
    parts: list[VARDraws]
    """In the batches in which they came, since joining them would take as long as their responses do."""
    acceptance: float | None = None
    effective: float | None = None
    """The effective number of draws before they were resampled, if they had weights."""


@portable
def draw_identified(source: VARSource, key: PRNGKeyArray, count: int, redraw: bool) -> Drawn:
    """Draws of a point-identified VAR. With `redraw` they are the first that are stable."""
    if source.is_traced:
        if redraw:
            raise InputError('Under jit, explosive draws cannot be drawn again. Pass explosive="keep".')
        batches = jax.lax.map(lambda k: source.batch(keys.fold_in(key, k)), np.arange(-(-count // source.size)))
        return Drawn([jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[:count], batches)])
    parts, made, kept = list[VARDraws](), 0, 0
    while kept < count:
        progress.report("Drawing the VAR", kept / count)
        batches = min(-(-(count - kept) // source.size), _MOST_BATCHES)
        for part in _each(source, source.batch, key, range(made, made + batches)):
            parts.append(part.take(_is_stable(part, source.terms)) if redraw else part)
        made, kept = made + batches, sum(len(part.root) for part in parts)
        _check_stable(kept, made * source.size, count)
    return Drawn(_first(parts, count))


@portable
def draw_rotated(source: VARSource, rotator: Rotator, key: PRNGKeyArray, count: int, redraw: bool) -> Drawn:
    """Draws that meet the restrictions, of equal weight. Nothing is kept of the rejected ones but their number."""
    (for_batches, for_resampling), failures = keys.split(key), np.zeros(len(rotator.conditions), int)
    parts, log_weights = list[VARDraws](), np.zeros(0)
    made, tried, accepted, tries, batches, effective = 0, 0, 0, 1, 2, 0.0

    def work(own: PRNGKeyArray) -> Accepted:
        for_reduced, for_rotations = keys.split(own)
        return rotator.rotate(for_rotations, source.batch(for_reduced), tries)

    while effective < count and len(log_weights) < _MOST_SURPLUS * count:
        progress.report("Rotating the VAR's shocks", effective / count)
        for draws, own_weights, own_failures in _each(source, work, for_batches, range(made, made + batches)):
            failures, accepted = failures + own_failures, accepted + len(own_weights)
            if len(own_weights):
                usable = np.isfinite(own_weights) & (_is_stable(draws, source.terms) if redraw else True)
                parts.append(draws.take(usable))
                log_weights = np.r_[log_weights, own_weights[usable]]
        made, tried, effective = made + batches, tried + batches * source.size * tries, _effective(log_weights)
        _check_acceptance(rotator, failures, tried, accepted, count)
        _check_stable(len(log_weights), accepted, count)
        # Rotations are cheap beside a reduced form. Few of those should be kept twice, or the draws would be dependent.
        most = min(_MOST_TRIES, _MOST_VERDICTS / (source.size * len(failures)))
        tries = max(int(min(tried / (4 * (accepted + 1)), most)), 1)
        wanted = 1.03 * (count - effective) / (effective + 1) * tried / (source.size * tries)
        batches = int(np.clip(math.ceil(wanted), 2, min(_MOST_BATCHES, 8 * made)))
    if not rotator.is_weighted:
        return Drawn(_first(parts, count), accepted / tried)
    if effective < count / 2:
        warn(
            f"The importance weights are very uneven: {len(log_weights):,} accepted draws are worth only "
            f"{effective:.0f}. Raise replications, or impose fewer zero or narrative restrictions."
        )
    totals = np.cumsum(np.exp(log_weights - log_weights.max()))
    chosen = np.searchsorted(totals, (np.arange(count) + keys.uniform(for_resampling)) / count * totals[-1])
    joined, batches_of = VARDraws.join(parts), np.array_split(chosen, -(-count // source.size))
    return Drawn([joined.take(rows) for rows in batches_of], accepted / tried, effective)


def _first(parts: list[VARDraws], count: int) -> list[VARDraws]:
    starts = np.cumsum([0, *(len(part.root) for part in parts)])
    return [
        part.take(slice(count - at)) for part, at in zip(parts, starts, strict=False) if at < count and len(part.root)
    ]


def _each(source: VARSource, work: Callable[[PRNGKeyArray], T], key: PRNGKeyArray, numbers: range) -> list[T]:
    own = [keys.fold_in(key, number) for number in numbers]
    return in_threads(work, own) if source.in_numpy else list(map(work, own))


def _effective(log_weights: np.ndarray) -> float:
    weights = np.exp(log_weights - log_weights.max(initial=-np.inf))
    return float(weights.sum() ** 2 / (weights**2).sum()) if len(weights) else 0.0


def _is_stable(draws: VARDraws, terms: int) -> np.ndarray:
    return ~np.asarray(_is_explosive((), by_lag(draws.slopes[:, terms:])))


@batched(cpu_rows=32, pad=True)
def _is_explosive(_: tuple[()], coefficients: Array) -> Array:
    return is_explosive(companion(coefficients))


def _check_stable(kept: int, made: int, count: int) -> None:
    if kept < count and made >= 200 and kept < _FEWEST_KEPT * made:
        raise InputError(
            f'Only {kept} of {made} draws gave a stable VAR. Difference or detrend the data, or pass explosive="keep".'
        )


def _check_acceptance(rotator: Rotator, failures: np.ndarray, tried: int, accepted: int, count: int) -> None:
    if tried < _HOPELESS or count * tried <= _MOST_ROTATIONS * accepted:
        return
    reached = tried - np.r_[0, np.cumsum(failures)[:-1]]
    if not accepted:
        last = np.flatnonzero(reached)[-1]
        raise InputError(
            f"None of {tried:,} rotations met all the restrictions. The first that cannot be met is that "
            f"{rotator.conditions[last]}: it failed in all {reached[last]:,} that met those before it. It contradicts "
            "them, the zeros or the data. Drop it, or impose it at fewer horizons."
        )
    hardest = np.argmax(failures / reached)
    raise InputError(
        f"Only {accepted} of {tried:,} rotations met all the restrictions, so {count:,} draws would take too long. The "
        f"hardest to meet is that {rotator.conditions[hardest]}: it failed in "
        f"{failures[hardest] / reached[hardest]:.2%} of those that met the ones before it. Drop it, or lower "
        "replications."
    )

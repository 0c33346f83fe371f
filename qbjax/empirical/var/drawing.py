"""Collects draws of a structural VAR, from its posterior or its bootstrap, in batches."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from qbjax.empirical.var.bootstrap import FEWEST_KEPT
from qbjax.empirical.var.ols import VARDraws
from qbjax.empirical.var.paths import by_lag
from qbjax.linalg.stein import is_explosive
from qbjax.results.errors import InputError, check_count, check_names
from qbjax.runtime import keys, progress
from qbjax.runtime.compilation import batched
from qbjax.runtime.portable import portable
from qbjax.runtime.threads import in_threads
from qbjax.statespace.responses import companion

T = TypeVar("T")

MOST_BATCHES = 32  # in one round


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

    def each(self, work: Callable[[PRNGKeyArray], T], key: PRNGKeyArray, numbers: range) -> list[T]:
        """`work` on the key of each of these batches."""
        own = [keys.fold_in(key, number) for number in numbers]
        return in_threads(work, own) if self.in_numpy else list(map(work, own))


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
        batches = min(-(-(count - kept) // source.size), MOST_BATCHES)
        for part in source.each(source.batch, key, range(made, made + batches)):
            parts.append(part.take(are_stable(part, source.terms)) if redraw else part)
        made, kept = made + batches, sum(len(part.root) for part in parts)
        check_stable(kept, made * source.size, count)
    return Drawn(first_draws(parts, count))


def first_draws(parts: list[VARDraws], count: int) -> list[VARDraws]:
    starts = np.cumsum([0, *(len(part.root) for part in parts)])
    return [
        part.take(slice(count - at)) for part, at in zip(parts, starts, strict=False) if at < count and len(part.root)
    ]


def are_stable(draws: VARDraws, terms: int) -> np.ndarray:
    return ~np.asarray(_is_explosive((), by_lag(draws.slopes[:, terms:])))


@batched(cpu_rows=32, pad=True)
def _is_explosive(_: tuple[()], coefficients: Array) -> Array:
    return is_explosive(companion(coefficients))


def check_stable(kept: int, made: int, count: int) -> None:
    if kept < count and made >= 200 and kept < FEWEST_KEPT * made:
        raise InputError(
            f'Only {kept} of {made} draws gave a stable VAR. Difference or detrend the data, or pass explosive="keep".'
        )

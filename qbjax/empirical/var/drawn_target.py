"""The responses at draws of a structural VAR, and the target that their centre and covariance make."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Array, Float

from qbjax.empirical.response_selection import ResponseSelection
from qbjax.empirical.var.drawing import Drawn
from qbjax.empirical.var.ols import VARDraws
from qbjax.empirical.var.paths import paths_of
from qbjax.results.errors import InputError, check_names, warn
from qbjax.runtime.compilation import batched
from qbjax.runtime.memory import check_memory
from qbjax.runtime.portable import portable
from qbjax.runtime.threads import in_threads
from qbjax.runtime.tracing import is_traced, namespace
from qbjax.target import Target, caveats_of, with_caveats, with_draws

_AT_ONCE = 1000
_HEAVY = 3  # the ratio of a standard deviation to the one that the quartiles imply


def check_centre(centre: str) -> None:
    check_names([centre], ("median", "mean", "nearest"), "centre")


def check_room(selection: ResponseSelection, count: int, regressors: int) -> None:
    size = len(selection.responses.variables)
    each = regressors * size + 2 * len(selection.shocks) * len(selection.names) * (selection.max_horizon + 1)
    check_memory(count * each, f"{count:,} draws of the VAR and its responses", "Lower replications or max_horizon.")


def responses_at(
    parts: Sequence[VARDraws], terms: int, selection: ResponseSelection, scaled: bool
) -> Float[Any, "draw shock name horizon"]:
    """Unless they are `scaled` by the normalisation, the shocks may be any."""

    def of_part(part: VARDraws) -> Any:
        return paths_of(part.slopes[:, terms:], part.impact, selection.max_horizon).swapaxes(1, 3)

    if is_traced(parts):
        paths = namespace(parts).concatenate(list(map(of_part, parts)))
    else:
        assert parts[0].impact is not None
        ends, (_, size, shocks) = np.cumsum([0, *(len(part.root) for part in parts)]), parts[0].impact.shape
        paths = np.empty((ends[-1], shocks, size, selection.max_horizon + 1))
        in_threads(lambda k: np.copyto(paths[ends[k] : ends[k + 1]], of_part(parts[k])), range(len(parts)))
    if not (selection.responses.formulas or (scaled and selection.normalisation)):
        return paths
    return _named((selection, scaled), paths.swapaxes(1, 3))


@batched(cpu_rows=256, pad=True)
def _named(shared: tuple[ResponseSelection, bool], paths: Array) -> Array:
    selection, scaled = shared
    return selection.evaluate(paths) if scaled else selection.unscaled(paths)


def without_failures(drawn: Drawn, values: np.ndarray) -> tuple[Drawn, np.ndarray]:
    """Only the draws whose responses are finite."""
    if (finite := np.isfinite(values).all(axis=(1, 2, 3))).all():
        return drawn, values
    if finite.sum() < max(2, len(values) / 2):
        raise InputError("The responses are not finite in most draws. Check their formulas.")
    warn(f"{(~finite).sum()} of {len(values)} draws gave responses that are not finite, and were left out.")
    return drawn._replace(parts=[VARDraws.join(drawn.parts).take(finite)]), values[finite]


@portable
def target_of_draws(
    drawn: Drawn, values: Any, selection: ResponseSelection, centre: str, nobs: int, varies: np.ndarray | None = None
) -> Target:
    """`values` are the responses at the draws. Under tracing, `varies` must say which are not fixed by assumption."""
    xp, flat = namespace(values), values.reshape(len(values), -1)
    median, covariance = _median(flat), _covariance(flat)
    if varies is None:
        varies = selection.varying(median.reshape(values.shape[1:]), covariance)
    kept = flat if varies.all() else flat[:, varies]
    estimate = median if centre == "median" else flat.mean(0) if centre == "mean" else flat[nearest_draw(kept)]
    estimate = xp.where(xp.isfinite(covariance.diagonal()), estimate, np.nan)
    target = selection.target(estimate, covariance, varies, nobs=nobs, replications=len(flat))
    target = with_draws(target, kept, set_identified=drawn.acceptance is not None, acceptance=drawn.acceptance)
    if is_traced(values):
        return target
    return with_caveats(target, [*caveats_of(target), _describe_set(drawn, centre), describe_tails(target, kept)])


def nearest_draw(draws: Float[Any, "draw response"]) -> Any:
    """The draw whose responses are nearest to the medians, in standard deviations (Fry and Pagan, 2011)."""
    return (((draws - _median(draws)) / draws.std(0)) ** 2).sum(1).argmin()


def _median(draws: Any) -> Any:
    if is_traced(draws):
        return namespace(draws).median(draws, 0)
    middle, is_even = len(draws) // 2, len(draws) % 2 == 0

    def of_block(block: np.ndarray) -> np.ndarray:
        rows = block.T.copy()
        rows.partition(middle)
        return np.asarray((rows[:, middle] + rows[:, :middle].max(1)) / 2 if is_even else rows[:, middle])

    return np.concatenate(in_threads(of_block, np.array_split(draws, -(-draws.shape[1] // 16), axis=1)))


def _covariance(draws: Any) -> Any:
    mean = draws.mean(0)

    def products(block: Any) -> Any:
        parts = (block[start : start + _AT_ONCE] - mean for start in range(0, len(block), _AT_ONCE))
        return sum(gaps.T @ gaps for gaps in parts)

    halves = [draws[: len(draws) // 2], draws[len(draws) // 2 :]]
    return sum(map(products, halves) if is_traced(draws) else in_threads(products, halves)) / (len(draws) - 1)


def _describe_set(drawn: Drawn, centre: str) -> str:
    if drawn.acceptance is None:
        return ""
    weights = "" if drawn.effective is None else f", and after weighting they are worth {drawn.effective:,.0f} draws"
    estimate = (
        "The estimate is the single draw that is nearest to the median."
        if centre == "nearest"
        else f'The {centre} need not be the response of any one model. The centre "nearest" gives the nearest draw.'
    )
    return (
        f"The responses are only set-identified: {100 * drawn.acceptance:.3g}% of the rotations met the "
        f"restrictions{weights}. Their spread reflects the uniform prior over rotations as well as the data. {estimate}"
    )


@portable
def describe_tails(target: Target, draws: np.ndarray) -> str:
    """A caveat if the standard errors are far larger than the spread of most of these draws."""
    assert target.labels is not None
    some = np.sort(draws[:: -(-len(draws) // 256)].T)
    ratios = target.se / ((some[:, 3 * some.shape[1] // 4] - some[:, some.shape[1] // 4]) / 1.349)
    if not ratios.max() > _HEAVY or len(draws) < 100:
        return ""
    return (
        f"The draws have heavy tails: the standard deviation of {target.labels[ratios.argmax()]} is {ratios.max():.1f} "
        "times what its quartiles suggest, so a few draws decide the covariance and any weights. Explosive draws can "
        "cause this, and so can a normalisation on a response that is often near zero."
    )

"""Every model's log QML at the same resampled targets, from which a ranking gets its sampling error."""

import itertools
import math
import zlib
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import PRNGKeyArray

from qbjax.criteria.moments.weighting import weight_root
from qbjax.criteria.protocols import FitsLinearTerms, MatchesTarget
from qbjax.inference.bootstrap.target_errors import choose_resampler, draw_errors
from qbjax.posterior.quasi_posterior import density_of
from qbjax.results.errors import InputError
from qbjax.results.levels import as_level
from qbjax.runtime import keys, progress
from qbjax.runtime.lapack_guard import single_threaded_blas
from qbjax.selection import reliability
from qbjax.selection.other_targets import terms_at
from qbjax.selection.resampled_qml import FEW, ROUGH, Changes, Landmarks, ResampledQML, Way, from_draws_alone
from qbjax.target import Target, simulation_noise_of
from qbjax.workflows.estimation import fitted_moments
from qbjax.workflows.fit import Fit, details_of
from qbjax.workflows.origins import posterior_of, rows_of
from qbjax.workflows.ranking import mismatches

_DRAWS = 2048
_FINEST = 0.03  # the least Monte Carlo error that is ever asked of one resample
_AIM, _LIMIT = 0.1, 0.3  # Monte Carlo errors, as shares of the sampling error
_SMALL = 5  # parameters, with which tempering takes a small fraction of a second
_ESTIMATED_WEIGHTS = (
    "Optimal weights are fitted to the sample's own errors, so with a few hundred observations the intervals cover "
    "less often than stated."
)
_COMMON_NOISE = (
    "A resample gives all models the same simulation noise. That holds roughly if they were simulated with one key."
)


class Resampled(eqx.Module):
    """Log QMLs `[resample, model]`, with what a reader must know of them. A saved run keeps all of it."""

    models: tuple[str, ...] = eqx.field(static=True)
    source: str = eqx.field(static=True)
    plain: np.ndarray
    modified: np.ndarray | None
    remarks: tuple[str, ...] = eqx.field(static=True)
    doubts: tuple[str, ...] = eqx.field(static=True)
    modified_doubt: str = eqx.field(static=True, default="")


def fewest_resamples(level: float) -> int:
    """With fewer, an end of an interval would lie beyond the last."""
    return max(math.ceil(2 / (1 - as_level(level)) - 1 - 1e-9), 10)


def check_resamples(count: int, level: float) -> float:
    if count < (needed := fewest_resamples(level)):
        raise InputError(f"A level of {level:g} needs at least {needed} resamples, not {count}. Raise resamples.")
    return as_level(level)


def why_no_resampling(fits: Mapping[str, Any]) -> str:
    """Why these results have no common target to resample, or nothing if they have."""
    if len(fits) < 2:
        return "Resampling gives the error of differences, so it needs at least two models with a QML."
    for name, fit in fits.items():
        if not isinstance(fit, Fit):
            return f"Resampling needs posterior draws, and {name} has none. Pass results of qb.estimate."
        if fit.target is None:
            return f"Resampling draws new targets, and {name} matches none. It needs a qb.MinimumDistance."
    (first, ours), *others = fits.items()
    if differences := mismatches({name: fit.evidence for name, fit in fits.items()}):
        return f"Resampling needs one target and one set of weights. {differences[0]}"
    for name, fit in others:
        if not np.allclose(fit.target.estimate, ours.target.estimate, rtol=1e-6, atol=0):
            return f"{name} and {first} list their moments in different orders or signs. Build both on one target."
        if _simulated_periods(fit.target) != _simulated_periods(ours.target):
            return (
                f"{name} and {first} differ in the noise of their simulated moments, so no one resample serves both. "
                "Simulate all models with the same periods and key."
            )
    return ""


def _simulated_periods(target: Target) -> tuple[int, ...]:
    return () if (noise := simulation_noise_of(target)) is None else noise.periods


def common_target(fits: Mapping[str, Fit]) -> Target:
    """That of a posterior if there is one, since a saved target has lost its VAR."""
    criteria = [posterior.criterion for fit in fits.values() if (posterior := posterior_of(fit)) is not None]
    targets = [one.target for one in criteria if isinstance(one, MatchesTarget)]
    return next(target for target in (*targets, *(fit.target for fit in fits.values())) if target is not None)


def resample(
    fits: Mapping[str, Fit], key: PRNGKeyArray, count: int, source: str, *, modified: bool, thorough: bool = True
) -> Resampled:
    """The weights stay as they are, so that every figure is on the scale of the fits' own.

    Unless it is `thorough`, a large model gets few searches and little tempering, which would outlast its estimate.
    """
    if obstacle := why_no_resampling(fits):
        raise InputError(obstacle)
    target, (for_errors, for_models) = common_target(fits), keys.split(keys.as_key(key))
    source, saved = choose_resampler(target, source), [name for name, fit in fits.items() if posterior_of(fit) is None]
    for name in saved:
        if details_of(fits[name]).approximation.has_news:
            raise InputError(
                f"{name} was loaded from a file, which does not hold its model, and each resample needs that to fit "
                "the news again. Estimate it again in this process."
            )
        if modified or fits[name].weighting == "matrix":
            raise InputError(
                f"{name} was loaded from a file, which holds neither its model nor a matrix of weights. Resampling "
                f"{'the modified QML' if modified else 'this fit'} needs them. Estimate it again in this process."
            )
    progress.report("Resampling the target")
    estimates = target.estimate + np.vstack([np.zeros(len(target)), draw_errors(target, for_errors, count, source)])
    own_keys = {name: keys.fold_in(for_models, zlib.crc32(str(name).encode())) for name in fits}
    changes = {name: _of_saved(fits[name], estimates) for name in saved}
    engines: dict[str, ResampledQML] = {}

    def begin(name: str) -> None:
        engines[name] = engine = _engine(fits[name], estimates, own_keys[name])
        engine.improve(ROUGH)
        changes[name] = engine.changes

    _for_each([name for name in fits if name not in saved], begin, "Reweighting and estimating again")
    plain, gains, unsettled = _figures(fits, changes), {}, {}
    is_thorough = {name: thorough or len(fit.draws.names) <= _SMALL for name, fit in fits.items()}

    def minimise(name: str) -> None:
        gains[name], unsettled[name] = _modifications(fits[name], engines[name], thorough=is_thorough[name])

    _for_each(engines if modified else (), minimise, "Minimising at resampled targets")
    given_back = np.column_stack([gains[name] for name in fits]) if modified else None
    spread = _least_spread(plain) if given_back is None else np.fmin(*map(_least_spread, (plain, plain + given_back)))
    spreads = dict(zip(fits, np.fmax(spread, _FINEST / _AIM), strict=True))

    doubtful: dict[str, int] = {}

    def refine(name: str) -> None:
        engines[name].improve(min(_AIM * spreads[name], ROUGH))
        doubtful[name] = engines[name].secure(_LIMIT * spreads[name], None if is_thorough[name] else 3)

    _for_each(engines, refine, "Refining")
    # The fits' own Monte Carlo errors belong in the intervals too. They decide only between near twins.
    own_errors = [np.nan_to_num(fit.evidence.se) * keys.normal(own_keys[name], (count,)) for name, fit in fits.items()]
    plain = _figures(fits, changes) + np.column_stack(own_errors)
    both = plain if given_back is None else plain + given_back
    if (kept := np.isfinite(both).all(1)).sum() < count / 2:
        raise InputError(f"Only {kept.sum()} of {count} resamples gave every model a QML. Check the fits' statuses.")
    remarks, doubts = _review(changes, engines, doubtful, int((~kept).sum()), thorough)
    if any(fit.weighting == "optimal" for fit in fits.values()):
        remarks += (_ESTIMATED_WEIGHTS,)
    if _simulated_periods(target):
        remarks += (_COMMON_NOISE,)
    figures = plain[kept], both[kept] if modified else None
    return Resampled(tuple(fits), source, *figures, remarks, doubts, _doubt_minima(unsettled, thorough=thorough))


def _for_each(names: Iterable[str], job: Callable[[str], None], activity: str) -> None:
    """Several at once, so that one's work on the host overlaps the others' on the devices."""
    names, pool = list(names), ThreadPoolExecutor(3)
    try:
        with single_threaded_blas():
            progress.report(activity)
            for done, _ in enumerate(pool.map(job, names), 1):
                progress.report(activity, done / len(names))
    finally:
        pool.shutdown(cancel_futures=True)


def _of_saved(fit: Fit, estimates: np.ndarray) -> Changes:
    assert fit.target is not None
    return from_draws_alone(
        weight_root(fit.weighting, fit.target), estimates, np.asarray(details_of(fit).moment_draws, float)
    )


def _engine(fit: Fit, estimates: np.ndarray, key: PRNGKeyArray) -> ResampledQML:
    posterior, evidence = posterior_of(fit), fit.evidence
    assert posterior is not None
    draws, slots = rows_of(posterior, fit.draws.params, _DRAWS), density_of(posterior).names

    def moments_at(x: np.ndarray) -> np.ndarray:
        if isinstance(posterior.criterion, FitsLinearTerms):
            return np.asarray(terms_at(density_of(posterior), x))
        return fitted_moments(posterior, dict(zip(slots, x.T, strict=True)))

    best, *others = fit.mode.local_modes
    modes = np.vstack([rows_of(posterior, mode.params) for mode in (best, *(one for one in others if one.status.ok))])
    log_qml = evidence.log_qml + (math.log1p(-evidence.prior_mass_lost) if evidence.renormalised else 0.0)
    if evidence.method.startswith("laplace"):
        log_qml = reliability.from_draws(["bridge"], posterior, fit.draws, key, 0.9)["bridge"].log_qml
    landmarks = Landmarks(draws, moments_at(draws), modes, log_qml)
    return ResampledQML(posterior, landmarks, estimates, moments_at, key)


def _figures(fits: Mapping[str, Fit], changes: Mapping[str, Changes]) -> np.ndarray:
    return np.column_stack([fit.evidence.log_qml + changes[name].values[1:] for name, fit in fits.items()])


def _modifications(fit: Fit, engine: ResampledQML, *, thorough: bool) -> tuple[np.ndarray, float]:
    """What the modified QML gives back in each resample, and the share of the minima that have not settled."""
    posterior, minimum = posterior_of(fit), fit.evidence.minimum
    assert posterior is not None
    assert minimum is not None
    assert fit.target is not None
    assert fit.target.nobs is not None
    distances, unsettled = engine.least_distances(rows_of(posterior, minimum.params), thorough=thorough)
    return (1 - fit.target.nobs**-0.5) * distances[1:], unsettled


def _doubt_minima(unsettled: Mapping[str, float], *, thorough: bool) -> str:
    if not (names := sorted(name for name, share in unsettled.items() if share > FEW)):
        return ""
    remedy = "Rely on the plain QML's." if thorough else "For more searches, state resamples in [comparison]."
    return (
        f"The modified QML's intervals are in doubt. For {', '.join(names)} the last searches still found lower minima "
        f"in up to {max(unsettled.values()):.0%} of the resamples, so others were probably missed. {remedy}"
    )


def _least_spread(figures: np.ndarray) -> np.ndarray:
    """For each model, the least sampling error of its difference from another. Far outliers do not count."""
    spreads, figures = np.full((figures.shape[1],) * 2, np.inf), figures[np.isfinite(figures).all(1)]
    for i, j in itertools.permutations(range(len(spreads)), 2):
        spreads[i, j] = np.ptp(np.quantile(figures[:, i] - figures[:, j], [0.05, 0.95])) / 3.3 if len(figures) else 0
    return np.asarray(spreads.min(1))


def _review(
    changes: Mapping[str, Changes],
    engines: Mapping[str, ResampledQML],
    doubtful: Mapping[str, int],
    lost: int,
    thorough: bool,
) -> tuple[tuple[str, ...], tuple[str, ...]]:
    ways = np.array([one.ways[1:] for one in changes.values()])
    words = {
        Way.REWEIGHTED: "by reweighting the draws",
        Way.SAMPLED: "from a new search and importance sampling",
        Way.TEMPERED: "by tempering",
        Way.APPROXIMATED: "from a normal approximation to the posterior",
    }
    shares = [f"{(ways == way).mean():.0%} {text}" for way, text in words.items() if (ways == way).mean() >= 0.005]
    remarks, doubts = [f"The resampled figures came {', '.join(shares)}."], []
    if rivals := sorted(name for name, engine in engines.items() if engine.rivals[1:].mean() > FEW):
        which = ", ".join(rivals) if len(rivals) < len(changes) else "every model"
        remarks.append(
            f"Many resamples have several optima for {which}. Their searches are few and local, so the intervals' ends "
            "are rough."
        )
    for name, one in sorted(changes.items()):
        if (share := (one.ways[1:] == Way.APPROXIMATED).mean()) > FEW:
            doubts.append(
                f"{name} was loaded from a file, and in {share:.0%} of the resamples its draws cannot be reweighted. "
                "Its interval then rests on a normal approximation. Estimate it again in this process."
            )
        elif (share := doubtful.get(name, 0) / ways.shape[1]) > FEW:
            remedy = (
                "" if thorough else " To estimate them by tempering, which is slow, state resamples in [comparison]."
            )
            doubts.append(f"In {share:.0%} of the resamples the QML of {name} could not be estimated well.{remedy}")
    if lost:
        (doubts if lost > FEW * ways.shape[1] else remarks).append(
            f"In {lost} of the resamples some model had no QML. They are left out."
        )
    return tuple(remarks), tuple(doubts)

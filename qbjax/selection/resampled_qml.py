"""One model's log QML, and its least distance, at each of many resampled targets.

There are three routes, from the cheapest on. The fit's own draws are reweighted where that is reliable. Otherwise a
search finds the resample's modes, and importance sampling integrates around them. If that route cannot reproduce the
fit's own figure, or stays too noisy, tempering from the prior takes over.
"""

import enum
import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import PRNGKeyArray

from qbjax.criteria.protocols import MatchesTarget, weight_root_of
from qbjax.posterior.density import constrain, prior_positions, unconstrain
from qbjax.posterior.optimize.parameter_space import Space
from qbjax.posterior.quasi_posterior import QuasiPosterior, density_of, with_criterion
from qbjax.posterior.samplers.mixture import Mixture, from_moments, moments
from qbjax.results.errors import InputError
from qbjax.runtime.keys import fold_in
from qbjax.runtime.portable import eigh, logsumexp, portable, softmax
from qbjax.selection import reliability
from qbjax.selection.other_targets import (
    FAR,
    Estimates,
    SearchEnd,
    find_minima,
    find_modes,
    log_kernels,
    tolerance,
    with_estimate,
)
from qbjax.selection.reweighting import is_reliable, reweight

ROUGH = 0.35
"""The largest Monte Carlo error that counts as measured. It is that of eight effective draws."""

FEW = 0.05
"""A share of the resamples that may be in doubt."""

_MOST_SEARCHES = 13  # for each minimum, after the first
_ROUNDS = (192, 192, 384, 768)  # the draws that importance sampling adds each time
_AUDIT = 8  # times as many for the fit's own target
_PARTICLES = 6400
_MOST_MODES = 3
_LEAST_GAIN = 0.05  # in a minimum, that counts as a find
_RIVAL = 1.0  # in log points; a later search that gains less has found the same optimum
_BLOCK = 256  # resamples, to bound memory


class Way(enum.IntEnum):
    REWEIGHTED = 0
    SAMPLED = 1
    TEMPERED = 2
    APPROXIMATED = 3


class Changes(NamedTuple):
    """Of the log QML, from the fit's target to each resample."""

    values: np.ndarray
    se: np.ndarray
    """It is infinite where the value is not to be trusted."""
    ways: np.ndarray


class Landmarks(NamedTuple):
    """What a fit knows of its posterior. Points are rows in the order of the density's slots."""

    draws: np.ndarray
    moments: np.ndarray
    """The model's, at `draws`. If it fits linear terms, each draw has the rows of `centre_and_directions`."""
    modes: np.ndarray
    log_qml: float
    """Not renormalised, and by an estimator that has no error of approximation."""


def closeness(root: np.ndarray, estimates: Estimates, moments: np.ndarray) -> np.ndarray:
    """`-1/2 d'Wd`, as `[target, point]`. Linear terms are fitted anew to each target, and integrated out."""
    moments, *directions = [moments] if moments.ndim == 2 else moments.swapaxes(0, 1)
    near, far = (
        (x - estimates[0]) * root if root.ndim == 1 else (x - estimates[0]) @ root.T for x in (estimates, moments)
    )
    values = near @ far.T - (near**2).sum(1)[:, None] / 2 - (far**2).sum(1) / 2
    for direction in directions:
        values += (near @ direction.T - (far * direction).sum(1)) ** 2 / 2
    return np.where(np.isnan(values), -np.inf, values)


@portable
def by_reweighting(root: np.ndarray, estimates: Estimates, moments: np.ndarray) -> Changes:
    """`moments` are at draws from the posterior of the first target."""
    own, values, se = closeness(root, estimates[:1], moments), [], []
    for block in np.array_split(estimates, -(-len(estimates) // _BLOCK)):
        log_weights = closeness(root, block, moments) - own
        values.append((found := reweight(log_weights)).log_mean)
        se.append(np.where(is_reliable(log_weights), found.se, np.inf))
    return Changes(np.concatenate(values), np.concatenate(se), np.full(len(estimates), int(Way.REWEIGHTED)))


@portable
def from_draws_alone(root: np.ndarray, estimates: Estimates, moments: np.ndarray) -> Changes:
    """Without the model. Where reweighting fails, the log weights are taken to be normal, as in a linear model."""
    values, se, ways = by_reweighting(root, estimates, moments)
    for row in np.flatnonzero(np.isinf(se)):
        own, other = closeness(root, estimates[np.r_[0, row]], moments)
        values[row], ways[row] = (other - own).mean() + (other - own).var() / 2, Way.APPROXIMATED
    return Changes(values, se, ways)


class _ImportanceSample:
    """Draws from a sequence of proposals, each weighted as if it came from their mixture (Cornuet and others, 2012)."""

    def __init__(self, ends: SearchEnd) -> None:
        """A t density at each end of a search, weighted by its Laplace mass."""
        own = np.diagonal(ends.curvature, 0, 1, 2) ** -0.5
        sizes, vectors = eigh(ends.curvature * own[..., None] * own[:, None])
        sizes, vectors = sizes.clip(1e-12), vectors * own[..., None]
        log_masses = -ends.loss - np.log(sizes).sum(1) / 2 + np.log(own).sum(1)
        self.proposal = from_moments(log_masses, ends.position, (vectors / sizes[:, None]) @ vectors.mT)
        self.used: list[tuple[int, Mixture]] = []
        self.z, self.log_kernels, self.log_weights = np.empty((0, own.shape[1])), np.empty(0), np.empty(0)

    def add(self, z: np.ndarray, log_kernels: np.ndarray) -> None:
        self.used.append((len(z), self.proposal))
        self.z, self.log_kernels = np.vstack([self.z, z]), np.r_[self.log_kernels, log_kernels]
        each = np.array([np.log(count / len(self.z)) + proposal.log_prob(self.z) for count, proposal in self.used])
        self.log_weights = self.log_kernels - logsumexp(each, 0)

    def adapt(self) -> None:
        """Move each component towards its share of the weighted draws, the further the more they are worth."""
        if not np.isfinite(self.log_weights.max(initial=-np.inf)):
            return
        old, size = self.proposal, self.z.shape[1]
        # Capping the largest weights keeps a single draw from deciding the shape.
        capped = np.minimum(self.log_weights, np.sort(self.log_weights)[np.isfinite(np.sort(self.log_weights))][-5:][0])
        alone = (from_moments(np.zeros(1), mean[None], (f @ f.T)[None]) for mean, f in zip(*old[1:3], strict=True))
        shares = softmax(old.log_weights[:, None] + np.array([one.log_prob(self.z) for one in alone]), 0)
        shares = shares * softmax(capped) + 1e-150
        means, scales = old.means.copy(), old.factors @ old.factors.mT
        for k, weights in enumerate(shares / shares.sum(1, keepdims=True)):
            worth = min(shares[k].sum(), 1.0) / (weights @ weights)
            mean, scale = moments(self.z, weights)
            means[k] += worth / (worth + 2) * (mean - means[k])
            scales[k] += worth / (worth + 2 * size) * (scale - scales[k])
        self.proposal = from_moments(np.log(shares.sum(1) + np.exp(old.log_weights)), means, scales)


class ResampledQML:
    """The first row of `estimates` is the fit's own target, on which importance sampling is checked."""

    def __init__(
        self,
        posterior: QuasiPosterior,
        landmarks: Landmarks,
        estimates: Estimates,
        moments_at: Callable[[np.ndarray], np.ndarray],
        key: PRNGKeyArray,
    ) -> None:
        assert isinstance(posterior.criterion, MatchesTarget)
        self._posterior, self._density, self._root = (
            posterior,
            density_of(posterior),
            weight_root_of(posterior.criterion),
        )
        self._landmarks, self._estimates, self._moments_at, self._key = landmarks, estimates, moments_at, key
        self.changes = by_reweighting(self._root, estimates, landmarks.moments)
        self.rivals = np.zeros(len(estimates), bool)
        """Where a later search found a higher mode than the first ones."""
        self._samples: dict[int, _ImportanceSample] = {}
        self._best = self._nearest(np.arange(len(estimates)), landmarks.draws, landmarks.moments, with_prior=True)

    @portable
    def _nearest(
        self,
        rows: np.ndarray,
        x: np.ndarray,
        moments: np.ndarray,
        *,
        with_prior: bool,
        owners: np.ndarray | None = None,
    ) -> np.ndarray:
        """For each of these targets the best of the points `x`, other than one that its own search ended at."""
        density, best = self._density, []
        heights = density.log_priors_unconstrained(unconstrain(density, x)).sum(1) if with_prior else 0.0
        for block in np.array_split(rows, -(-len(rows) // _BLOCK)):
            scores = closeness(self._root, self._estimates[block], moments) + np.where(
                np.isnan(heights), -np.inf, heights
            )
            best.append((scores if owners is None else np.where(block[:, None] == owners, -np.inf, scores)).argmax(1))
        return np.asarray(x[np.concatenate(best)])

    @portable
    def _search_modes(self, rows: np.ndarray) -> None:
        """From the fit's modes, then from another resample's, which may lie in a basin that the fit never saw."""
        density = self._density

        def search(x: np.ndarray) -> SearchEnd:
            z = np.nan_to_num(unconstrain(density, x), posinf=FAR, neginf=-FAR)
            return find_modes(density, self._estimates, z, rows)

        # The best draw stands for the fit's mode that is nearest to it.
        modes, spread = self._landmarks.modes[:_MOST_MODES], self._landmarks.draws.std(0) + ~density.free
        order = (((self._best[rows, None] - modes) / spread) ** 2).sum(2).argsort(1)
        found = [search(self._best[rows]), *(search(modes[others]) for others in order.T[1:])]
        x = constrain(density, np.vstack([ends.position for ends in found]))[0]
        found.append(
            search(self._nearest(rows, x, self._moments_at(x), with_prior=True, owners=np.resize(rows, len(x))))
        )
        ends = SearchEnd(*(np.stack(parts, 1) for parts in zip(*found, strict=True)))
        self.rivals[rows] |= ends.loss[:, -1] < ends.loss[:, :-1].min(1) - _RIVAL
        best = constrain(density, ends.position[np.arange(len(rows)), ends.loss.argmin(1)])[0]
        for row, point, *parts in zip(rows, best, *ends, strict=True):
            own = SearchEnd(*parts)
            if (usable := np.isfinite(own.loss) & (np.diagonal(own.curvature, 0, 1, 2) > 0).all(1)).any():
                self._samples[row] = _ImportanceSample(SearchEnd(*(part[usable] for part in own)))
                self._best[row] = point

    @portable
    def improve(self, se: float) -> None:
        """Estimate again, by importance sampling, wherever the error is larger than `se`."""
        values, errors, ways = self.changes
        if not len(rows := np.flatnonzero(~(errors <= se))):
            return
        if new := [row for row in {0, *rows.tolist()} if row not in self._samples]:
            self._search_modes(np.sort(new))
        while wanting := [
            (row, sample)
            for row, sample in self._samples.items()
            if len(sample.used) < len(_ROUNDS) and (not errors[row] <= se or (row == 0 and len(sample.used) < 2))
        ]:
            self._sample_more(wanting[:_BLOCK])
            for row, sample in wanting[:_BLOCK]:
                found = reweight(sample.log_weights)
                if row == 0 or ways[row] == Way.SAMPLED or found.se < errors[row]:
                    values[row], ways[row] = found.log_mean - self._landmarks.log_qml, Way.SAMPLED
                    errors[row] = np.nan_to_num(found.se, nan=np.inf)

    def _sample_more(self, wanting: list[tuple[int, _ImportanceSample]]) -> None:
        draws = []
        for row, sample in wanting:
            sample.adapt()
            key, count = fold_in(self._key, row * len(_ROUNDS) + len(sample.used)), _ROUNDS[len(sample.used)]
            draws.append(sample.proposal.noise(key, (count * (_AUDIT if row == 0 else 1),)).draw)
        counts = [len(z) for z in draws]
        targets = np.repeat([row for row, _ in wanting], counts)
        values = np.split(
            log_kernels(self._density, self._estimates, np.vstack(draws), targets), np.cumsum(counts)[:-1]
        )
        for (_, sample), z, own in zip(wanting, draws, values, strict=True):
            sample.add(z, own)

    def secure(self, allowed: float, most: int | None) -> int:
        """Temper until the errors' root mean square is within `allowed`, at most so often. Counts what is in doubt."""
        values, errors, ways = self.changes
        if not abs(values[0]) <= allowed + 3 * min(errors[0], ROUGH):
            errors[ways == Way.SAMPLED] = np.inf
        # Fewer than eight effective draws understate their own error.
        squares = np.where(errors > ROUGH, errors**2 / ROUGH, errors)[1:] ** 2
        order = np.argsort(squares)
        worst = 1 + order[np.cumsum(squares[order]) > allowed**2 * len(squares)]
        for row in worst[::-1][:most]:
            other = with_criterion(self._posterior, functools.partial(with_estimate, estimate=self._estimates[row]))
            try:
                figure, _ = reliability.smc(other, fold_in(fold_in(self._key, -1), row), _PARTICLES, 10.0)
            except InputError:  # too little of the prior is feasible
                continue
            values[row], ways[row] = figure.log_qml - self._landmarks.log_qml, Way.TEMPERED
            errors[row] = figure.se if figure.status.ok else np.inf
        return int(((ways[worst] != Way.TEMPERED) | (errors[worst] > max(allowed, ROUGH))).sum())

    @portable
    def least_distances(self, own: np.ndarray, *, thorough: bool) -> tuple[np.ndarray, float]:
        """`min 1/2 d'Wd` for each target, and the share of them that the last searches still lowered.

        `own` is where the fit has its minimum. Later searches start from another target's best end and, if `thorough`,
        in turn from the prior, until two in a row find little.
        """
        density, rows, draws = self._density, np.arange(len(self._estimates)), self._landmarks.draws
        space = Space((), *density.bounds(), np.median(draws, 0), {}, unit=draws.std(0) + ~density.free)
        x, losses, _ = find_minima(density, self._estimates, space, np.vstack([own, self._best[1:]]), rows)
        lowered, gain = [], max(2 * tolerance(density), _LEAST_GAIN)
        for search in range(_MOST_SEARCHES if thorough else 1):
            if search % 2:  # the minimum owes nothing to the prior, so these are spread more widely
                z = prior_positions(density, fold_in(self._key, -2 - search), len(rows))
                starts = constrain(density, 2 * z - np.median(z, 0))[0]
            else:
                starts = self._nearest(rows, x, self._moments_at(x), with_prior=False, owners=rows)
            ends = find_minima(density, self._estimates, space, starts, rows)
            lowered.append(float(np.mean(ends.loss < losses - gain)))
            x, losses = np.where((ends.loss < losses)[:, None], ends.position, x), np.fmin(losses, ends.loss)
            if search > 1 and max(lowered[-2:]) <= FEW / 2:
                break
        return losses, max(lowered[-2:])

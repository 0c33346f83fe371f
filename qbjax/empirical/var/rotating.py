"""Collects draws of a VAR that meet sign restrictions. Nothing is kept of the rejected ones but their number."""

import dataclasses
import math

import numpy as np
from jaxtyping import PRNGKeyArray

from qbjax.empirical.identification.signs.rotations import Accepted, Rotator
from qbjax.empirical.var.drawing import MOST_BATCHES, Drawn, VARSource, are_stable, check_stable, first_draws
from qbjax.empirical.var.ols import VARDraws
from qbjax.results.errors import InputError, warn
from qbjax.runtime import keys, progress
from qbjax.runtime.portable import portable

_SHARED = 0.3  # how many other draws have a draw's reduced form, on average
_PILOT = 20  # reduced forms with an accepted rotation
_MOST_TRIES = 256  # rotations of one reduced form
_MOST_VERDICTS = 2**20  # on single restrictions, in a batch
_HOPELESS = 3_000_000  # rotations without one that is accepted
_MOST_ROTATIONS = 1e9
_FORM_COST = 30  # of drawing a reduced form, in rotations
_MOST_SURPLUS = 10  # weighted draws for each one that is wanted


@dataclasses.dataclass
class Rejection:
    """Rejection sampling in rounds, with the counts so far."""

    source: VARSource
    rotator: Rotator
    key: PRNGKeyArray
    count: int
    """The draws that are wanted."""
    failures: np.ndarray
    batches: int = 0
    tried: int = 0
    accepted: int = 0

    def run(self, batches: int, tries: int) -> list[Accepted]:
        def work(own: PRNGKeyArray) -> Accepted:
            for_reduced, for_rotations = keys.split(own)
            return self.rotator.rotate(for_rotations, self.source.batch(for_reduced), tries)

        results = self.source.each(work, self.key, range(self.batches, self.batches + batches))
        self.batches, self.tried = self.batches + batches, self.tried + batches * self.source.size * tries
        self.accepted += sum(len(one.forms) for one in results)
        self.failures += sum(one.failures for one in results)
        self._check_acceptance(tries)
        return results

    def choose_tries(self) -> int:
        """Rotations are cheap beside a reduced form, but those that share one are dependent.

        How often they pass together is measured on draws that are then discarded, so the choice biases nothing.
        """
        most = max(min(_MOST_TRIES, _MOST_VERDICTS // (self.source.size * len(self.failures))), 2)
        tries, forms, together, chances = 2, 0, 0, 0
        while forms < _PILOT:
            progress.report("Rotating the VAR's shocks")
            for one in self.run(min(self.batches + 1, MOST_BATCHES), tries):
                passes = np.unique_counts(one.forms).counts
                forms, together = forms + len(passes), together + int(passes @ (passes - 1))
                chances += passes.sum() * (tries - 1)
            # If a rotation passes, another of the same reduced form does with this probability.
            share = max((together + 1) / (chances + 1) if chances else 0, (self.accepted + 1) / self.tried)
            tries = int(np.clip(1 + _SHARED / share, 2, most))
        return int(np.clip(1 + _SHARED / share, 1, most))

    def _check_acceptance(self, tries: int) -> None:
        tried, accepted, conditions = self.tried, self.accepted, self.rotator.conditions
        cost = 1 + _FORM_COST / tries
        if tried * cost < _HOPELESS or self.count * tried * cost <= _MOST_ROTATIONS * accepted:
            return
        reached = tried - np.r_[0, np.cumsum(self.failures)[:-1]]
        if not accepted:
            last = np.flatnonzero(reached)[-1]
            raise InputError(
                f"None of {tried:,} rotations met all the restrictions. The first that cannot be met is that "
                f"{conditions[last]}: it failed in all {reached[last]:,} that met those before it. It contradicts "
                "them, the zeros or the data. Drop it, or impose it at fewer horizons."
            )
        hardest = np.argmax(rates := self.failures / reached)
        raise InputError(
            f"Only {accepted} of {tried:,} rotations met all the restrictions, so {self.count:,} draws would take too "
            f"long. The hardest to meet is that {conditions[hardest]}: it failed in {rates[hardest]:.2%} of those that "
            "met the ones before it. Drop it, or lower replications."
        )


@portable
def draw_rotated(source: VARSource, rotator: Rotator, key: PRNGKeyArray, count: int, redraw: bool) -> Drawn:
    """The draws are of equal weight. With `redraw` they are stable."""
    for_batches, for_resampling = keys.split(key)
    sampler = Rejection(source, rotator, for_batches, count, np.zeros(len(rotator.conditions), int))
    tries, discarded = sampler.choose_tries(), sampler.accepted
    parts, log_weights, by_form, worth, gain = list[VARDraws](), np.zeros(0), np.zeros(0), 0.0, 1.0
    while worth < count and len(log_weights) < _MOST_SURPLUS * count:
        progress.report("Rotating the VAR's shocks", worth / count)
        wanted = 1.02 * (count - worth) / gain * sampler.tried / sampler.accepted / (source.size * tries)
        for draws, own_weights, forms, _ in sampler.run(min(math.ceil(wanted), MOST_BATCHES), tries):
            if not len(forms):
                continue
            usable = np.isfinite(own_weights) & (are_stable(draws, source.terms) if redraw else True)
            parts.append(draws if usable.all() else draws.take(usable))
            log_weights, starts = (
                np.r_[log_weights, own_weights[usable]],
                np.unique(forms[usable], return_index=True)[1],
            )
            by_form = np.r_[by_form, np.logaddexp.reduceat(own_weights[usable], starts)]
        check_stable(len(log_weights), sampler.accepted - discarded, count)
        worth = _effective(by_form) if rotator.is_weighted else len(log_weights)
        gain = max((worth + 1) / (sampler.accepted - discarded + 1), 1 / _MOST_SURPLUS)
    acceptance = sampler.accepted / sampler.tried
    if not rotator.is_weighted:
        return Drawn(first_draws(parts, count), acceptance)
    if worth < count / 2:
        warn(
            f"The importance weights are very uneven: {len(log_weights):,} accepted draws are worth only "
            f"{worth:.0f}. Raise replications, or impose fewer zero or narrative restrictions."
        )
    totals = np.cumsum(np.exp(log_weights - log_weights.max()))
    chosen = np.searchsorted(totals, (np.arange(count) + keys.uniform(for_resampling)) / count * totals[-1])
    joined, batches = VARDraws.join(parts), np.array_split(chosen, -(-count // source.size))
    return Drawn([joined.take(rows) for rows in batches], acceptance, worth)


def _effective(log_weights: np.ndarray) -> float:
    """Kish's effective size. The draws of one reduced form count as one draw, with the sum of their weights."""
    weights = np.exp(log_weights - log_weights.max(initial=-np.inf))
    return float(weights.sum() ** 2 / (weights**2).sum()) if len(weights) else 0.0

"""Narrative restrictions (Antolín-Díaz and Rubio-Ramírez, 2018) at draws of a structural VAR."""

import dataclasses
from collections.abc import Sequence

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, PRNGKeyArray

from qbjax.empirical.identification.signs.scheme import Episode
from qbjax.empirical.periods import is_within, rows_of
from qbjax.empirical.var.paths import paths_of
from qbjax.results.errors import InputError
from qbjax.runtime import keys

_TRIALS = 512
_SUCCESSES = 100  # the weight of a draw then has a relative error of a tenth at most
_MOST_BATCHES = 100


@dataclasses.dataclass(frozen=True)
class Narrative:
    """The episodes, placed in the sample."""

    episodes: tuple[Episode, ...]
    rows: np.ndarray
    """The rows of the regression that any episode covers."""
    spans: tuple[np.ndarray, ...]
    """For each episode, its places among those."""
    shocks: tuple[str, ...]
    variables: tuple[str, ...]

    @classmethod
    def of(
        cls,
        episodes: Sequence[Episode],
        index: pd.Index,
        positions: np.ndarray,
        shocks: tuple[str, ...],
        variables: tuple[str, ...],
    ) -> "Narrative":
        """`positions` are the periods of `index` that have a residual."""
        spans, signs = [], dict[tuple[str, int], Episode]()
        for episode in episodes:
            periods = rows_of(index, episode.date, "A narrative restriction's date")
            if not is_within(index, episode.date) or not np.isin(periods, positions).all():
                raise InputError(
                    f"The restriction that {episode} needs a residual there. The residuals run from "
                    f"{index[positions[0]]} to {index[positions[-1]]}, less any periods that are left out."
                )
            if len(periods) > 1 and not (isinstance(episode.date, tuple) or " to " in str(episode.date)):
                first, last = index[periods[0]], index[periods[-1]]
                raise InputError(
                    f"In a narrative restriction, {episode.date} covers {len(periods)} periods of the data. Name one, "
                    f'such as "{first}", or write the span "{first} to {last}" if you mean them all.'
                )
            spans.append(np.searchsorted(positions, periods))
            for period in periods if episode.sign else ():
                if (other := signs.setdefault((episode.shock, period), episode)).sign != episode.sign:
                    raise InputError(f"Two restrictions contradict each other: {other}, and {episode}. Keep one.")
        rows = np.unique(np.concatenate([np.zeros(0, int), *spans]))
        return cls(tuple(episodes), rows, tuple(np.searchsorted(rows, span) for span in spans), shocks, variables)

    @property
    def signs(self) -> list[tuple[Episode, int]]:
        """Each restriction on a shock's sign in one period, with that period's place."""
        pairs = zip(self.episodes, self.spans, strict=True)
        return [(episode, int(place)) for episode, span in pairs if episode.sign for place in span]

    @property
    def contributions(self) -> list[tuple[Episode, np.ndarray]]:
        return [(episode, span) for episode, span in zip(self.episodes, self.spans, strict=True) if not episode.sign]

    def paths(self, slopes: np.ndarray, impact: np.ndarray) -> Float[np.ndarray, "draw horizon n n"]:
        """The responses to all shocks, the named ones first, for as long as an episode lasts."""
        return np.asarray(paths_of(slopes, impact, max(len(span) for _, span in self.contributions) - 1))

    def hold(
        self, paths: Float[np.ndarray, "draw horizon n n"], shocks: Float[np.ndarray, "#draw trial place n"]
    ) -> Bool[np.ndarray, "draw trial restriction"]:
        """Whether each restriction on a contribution does."""
        verdicts = []
        for episode, span in self.contributions:
            responses = paths[:, None, len(span) - 1 :: -1, self.variables.index(episode.variable)]
            sizes = np.abs((responses * shocks[:, :, span]).sum(2))
            own, others = (
                sizes[..., self.shocks.index(episode.shock)],
                np.delete(sizes, self.shocks.index(episode.shock), -1),
            )
            if episode.contribution == "smallest":
                verdicts.append(own < others.min(-1, initial=np.inf))
            else:
                verdicts.append(
                    own > (others.max(-1, initial=0) if episode.contribution == "largest" else others.sum(-1))
                )
        return np.stack(verdicts, -1)

    def log_weights(self, key: PRNGKeyArray, paths: Float[np.ndarray, "draw horizon n n"]) -> np.ndarray:
        """Up to a constant, minus the log of each draw's chance that new shocks would meet the restrictions.

        The chance of the signs is the same for every draw, so the trials are given them.
        """
        successes, trials = np.zeros(len(paths)), np.zeros(len(paths))
        for batch in range(_MOST_BATCHES):
            if not len(wanting := np.flatnonzero(successes < _SUCCESSES)):
                break
            shocks = keys.normal(keys.fold_in(key, batch), (1, _TRIALS, len(self.rows), len(self.variables)))
            for episode, place in self.signs:
                own = shocks[..., place, self.shocks.index(episode.shock)]
                own[:] = episode.sign * np.abs(own)
            for part in np.array_split(wanting, -(-len(wanting) // 64)):
                successes[part] += self.hold(paths[part], shocks).all(-1).sum(1)
            trials[wanting] += _TRIALS
        # The data's own shocks count as one trial, which met the restrictions.
        return np.asarray(np.log((trials + 1) / (successes + 1)))

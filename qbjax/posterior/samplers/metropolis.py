"""Metropolis steps that mix a random walk with independent proposals. Sampling and tempering share them."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from qbjax.posterior.density import Density, Points
from qbjax.posterior.evaluation import BLOCK, advance
from qbjax.posterior.samplers.acceptance import Proposal
from qbjax.posterior.samplers.mixture import Mixture, fit, standard
from qbjax.runtime.keys import fold_in
from qbjax.runtime.portable import cholesky, portable, special, where_rows
from qbjax.runtime.tracing import collect, namespace, repeat

_FITTED = 3200  # draws that a proposal is fitted to


class Moves(NamedTuple):
    """How chains move. It is all data, so tuning never recompiles."""

    mixture: Mixture
    independent: Any
    """The probability that a step proposes from the mixture, rather than walks."""
    scale: Any
    """Of the walk, relative to the mixture's components."""
    thin: Any

    @property
    def step_factor(self) -> Any:
        """The Cholesky factor of the covariance of the walk's steps."""
        xp, (log_weights, _, factors, *_) = namespace(self), self.mixture
        return self.scale * cholesky(xp.einsum("k,kij,klj->il", xp.exp(log_weights), factors, factors))


class ChainDraws(NamedTuple):
    """Draws `[chain, draw]`, and counts `[chain, kind]` of walking and of independent steps."""

    points: Points
    tried: Any
    accepted: Any

    @property
    def last(self) -> Points:
        return self.points.take(np.s_[:, -1])


def first_moves(size: int) -> Moves:
    return Moves(standard(size), np.float64(0.5), np.float64(2.2 / np.sqrt(size)), np.int64(1))


def propose(moves: Moves, key: PRNGKeyArray, shape: tuple[int, ...] = ()) -> Proposal:
    noise = moves.mixture.noise(key, shape)
    independent = noise.uniform < moves.independent
    return Proposal(where_rows(independent, noise.draw, moves.scale * noise.step), independent, noise.another_uniform)


def _run_block(
    density: Density, start: Points, moves: Moves, temperature: Any, key: PRNGKeyArray, length: int
) -> ChainDraws:
    """The thinning is data, so it sets the number of calls and not their length."""
    xp, chains = namespace(start, moves), len(start.z)

    def one_call(state: tuple[Any, Points, ChainDraws]) -> tuple[Any, Points, ChainDraws]:
        done, last, run = state
        proposals = propose(moves, fold_in(key, done), (chains, length))
        path, moved = advance(density, moves.mixture, temperature, last, proposals)
        kinds = xp.stack([~proposals.independent, proposals.independent], 1)
        step = np.arange(1, length + 1) * moves.thin - 1 - done * length  # of this call, for each kept draw
        kept = where_rows((step >= 0)[None], path.take(np.s_[:, xp.clip(step, 0, length - 1)]), run.points)
        run = ChainDraws(kept, run.tried + kinds.sum(2), run.accepted + (kinds & moved[:, None]).sum(2))
        return done + 1, path.take(np.s_[:, -1]), run

    counts = np.zeros((chains, 2))
    empty = ChainDraws(Points(*(xp.zeros((chains, length, *x.shape[1:])) for x in start)), counts, counts)
    return repeat(lambda state: state[0] < moves.thin, one_call, (np.int64(0), start, empty))[2]


def run_chains(
    density: Density, start: Points, moves: Moves, temperature: Any, key: PRNGKeyArray, draws: int, label: str = ""
) -> ChainDraws:
    """Draws from each start, of the prior times the likelihood to the power `temperature`.

    Above `BLOCK`, their number is rounded up to a multiple of it.
    """

    def one_block(points: Points, block: Any) -> tuple[Points, ChainDraws]:
        run = _run_block(density, points, moves, temperature, fold_in(key, block), min(draws, BLOCK))
        return run.last, run

    _, runs = collect(one_block, start, -(-draws // BLOCK), label)
    return ChainDraws(join_blocks(runs.points), runs.tried.sum(0), runs.accepted.sum(0))


def join_blocks(blocks: Any) -> Any:
    """From `[block, chain, draw]` to `[chain, draw]`."""
    return jax.tree.map(lambda x: x.swapaxes(0, 1).reshape(x.shape[1], -1, *x.shape[3:]), blocks)


def fit_mixture(z: Any, log_weights: Any, key: PRNGKeyArray) -> Mixture:
    """A mixture fitted to some evenly spaced rows."""
    count = len(z)
    size = min(count, _FITTED) if count <= 4 * _FITTED else 4 * _FITTED
    rows = np.arange(size) * count // size
    return fit(z[rows], log_weights[rows], key)


@portable
def retune(moves: Moves, run: ChainDraws, longest_memory: Any, most_thin: Any) -> Moves:
    """Adjust the walk and the mix of moves, and thin until kept draws forget within `longest_memory` of them."""
    xp, ndtri = namespace(moves, run), special(moves, run).ndtri
    walk, independent = (run.accepted.sum(0) + 1) / (run.tried.sum(0) + 4)
    # For a normal target the acceptance rate is 2Φ(-c scale), which this inverts.
    target = 0.234 + 0.2 / run.points.z.shape[-1]
    scale = moves.scale * xp.clip(ndtri(target / 2) / ndtri(walk / 2), 0.2, 3.0)
    share = xp.where(moves.independent == 0, 0.0, xp.clip(8 * independent, 0.2, 0.75))
    wanted = xp.nan_to_num(xp.ceil(moves.thin * memory(run.points) / longest_memory))
    return Moves(moves.mixture, share, scale, xp.clip(wanted, 1, most_thin).astype(int))


def walking_less(moves: Moves, run: ChainDraws) -> Moves:
    """For a proposal that is final. Where it fits well, the walk has nothing to explore and only frees stuck chains."""
    xp, acceptance = namespace(moves, run), run.accepted[:, 1].sum() / (run.tried[:, 1].sum() + 4)
    return moves._replace(independent=xp.maximum(moves.independent, xp.minimum(3 * acceptance, 0.9)))


@portable
def memory(points: Points) -> Any:
    """The longest autocorrelation time, in kept draws, from the spread of chain means. It cannot exceed a chain."""
    xp = namespace(points)
    series = xp.concatenate([points.z, points.log_likelihood[..., None]], -1)
    between, total = series.mean(1).var(0, ddof=1), series.var((0, 1))
    varies = total > 1e-24 * series.mean((0, 1)) ** 2
    return xp.max(xp.where(varies, series.shape[1] * between / total, 1.0))

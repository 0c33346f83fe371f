"""The kernel of the double bootstrap (Guerron-Quintana, Inoue and Kilian, 2017, equations 14, 25, 38 and 39)."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_batching import sequential_vmap
from jaxtyping import Array, PRNGKeyArray

from qbjax.criteria.weights import inverse_root
from qbjax.devices import Polish, batched, compiled, rows_at_once
from qbjax.dsge.observed import Process
from qbjax.empirical.bootstrap import Sample, estimate_var, resample
from qbjax.empirical.origin import Origin, Recipe
from qbjax.empirical.regression import ReducedForm
from qbjax.inference.distance import ROWS, fit_rows, moments_at, search_weights
from qbjax.inference.match import Match
from qbjax.linalg.descent import Descent
from qbjax.linalg.stein import is_explosive
from qbjax.statespace.responses import companion
from qbjax.target import Target
from qbjax.tracing import collect

_MOST_TRIES = 100
_MOST_BYTES = 2**28  # of weights, for the draws that are in hand at one time


class World(eqx.Module):
    """Where bootstrap samples come from: the estimated VAR, or a solved model."""

    origin: Origin
    source: ReducedForm | Process

    def true_responses(self, target: Target) -> Any:
        """What the target would be in an endless sample."""
        if not isinstance(self.source, Process):
            return target.estimate
        return _in_population(self.origin.recipe, self.source)[self.origin.recipe.rows(target.labels or ())]

    def draw(self, key: PRNGKeyArray) -> tuple[Sample, ReducedForm, Array]:
        """A sample, its VAR, and how many explosive ones came before it."""
        recipe, real = self.origin.recipe, self.origin.sample

        def attempt(state: tuple[Any, ...]) -> tuple[Any, ...]:
            tries = state[0]
            own = jax.random.fold_in(key, tries)
            if isinstance(self.source, Process):
                sample = real._replace(data=self.source.simulate(own, len(real.data)))
            else:
                sample = resample(self.source, real, recipe.resampling, own)
            form = estimate_var(recipe.specification, sample)
            return tries + 1, recipe.redraw and is_explosive(companion(form.coefficients)), sample, form

        blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(attempt, (jnp.asarray(0),)))
        tries, explosive, sample, form = lax.while_loop(
            lambda state: (state[0] == 0) | (state[1] & (state[0] < _MOST_TRIES)), attempt, blank
        )
        return sample, form._replace(impact=jnp.where(explosive, jnp.nan, form.impact)), tries - 1


@compiled
def _in_population(recipe: Recipe, process: Process) -> Array:
    matrices, exist = process.autocovariances(recipe.specification.lags)
    return jnp.where(exist, recipe.in_population(matrices, None), jnp.nan)


class Resampled(NamedTuple):
    """For one match, with a row for each draw."""

    ends: Descent
    wald: Any
    redrawn: Any


_Wish = tuple[tuple[int, ...], str]
"""A target's rows among the responses, and its weighting."""


@batched(cpu_rows=ROWS, polish=Polish.FULL)
def _draw(shared: tuple[World, PRNGKeyArray, int, tuple[_Wish, ...], list[Array]], index: Array) -> Any:
    """For each wish: the responses less their true values, the root of their weights, and their Wald statistic."""
    world, key, inner, wishes, truths = shared

    # One draw at a time: its inner draws fill the vector registers, and those of many would not fit the cache.
    @sequential_vmap
    def one(world: World, key: PRNGKeyArray, truths: list[Array]) -> Any:
        for_sample, for_inner = jax.random.split(key)
        sample, form, redrawn = world.draw(for_sample)
        responses, covariance = world.origin.recipe.bootstrap(sample, form, for_inner, inner)
        roots, results = {}, []
        for (places, weighting), truth in zip(wishes, truths, strict=True):
            rows = np.array(places)
            if places not in roots:
                roots[places] = inverse_root(covariance[np.ix_(rows, rows)]) if inner > len(rows) else None
            gap, root = responses[rows] - truth, roots[places]
            wald = jnp.nan if root is None else jnp.sum((root @ gap) ** 2)
            results.append((gap, root if weighting == "optimal" else jnp.diagonal(covariance)[rows] ** -0.5, wald))
        return results, redrawn

    return one(world, jax.random.fold_in(key, index), truths)


def resampled(
    world: World, matches: Sequence[Match], centres: Sequence[Any], key: PRNGKeyArray, outer: int, inner: int
) -> list[Resampled]:
    """Estimate each match again in `outer` samples, each with weights from `inner` draws of its own.

    Each sample's responses are shifted so that the model is exactly true, at the match's centre.
    """
    criteria, recipe = [match.criterion for match in matches], world.origin.recipe
    fitted = [moments_at(match._moments, centre) for match, centre in zip(matches, centres, strict=True)]
    truths = [world.true_responses(criterion.target) for criterion in criteria]
    wishes = tuple((tuple(recipe.rows(c.target.labels or ()).tolist()), c.weighting) for c in criteria)
    most = max(ROWS, min(rows_at_once(ROWS), _MOST_BYTES // sum(8 * c._root.size for c in criteria)))
    blocks = -(-outer // most)

    def block(_: None, number: Any) -> tuple[None, list[Resampled]]:
        drawn, redrawn = _draw((world, key, inner, wishes, truths), number * most + np.arange(most))
        results = []
        for match, centre, level, (gaps, roots, wald) in zip(matches, centres, fitted, drawn, strict=True):
            roots = search_weights(match.criterion)[0][None] if match.criterion.weighting == "matrix" else roots
            ends = fit_rows(match._moments, match._space, level + gaps, roots, centre[None])
            results.append(Resampled(ends, wald, redrawn))
        return None, results

    _, results = collect(block, None, blocks, "Double bootstrap")
    joined: list[Resampled] = jax.tree.map(lambda x: x.reshape(blocks * most, *x.shape[2:])[:outer], results)
    return joined

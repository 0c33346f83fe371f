"""Finds the states that the observed series depend on at any parameters, so that the filter can drop the rest."""

from collections.abc import Collection
from typing import Any

import jax
import numpy as np
from scipy.sparse import csgraph, csr_array

from qbjax.dsge.equations import Equations
from qbjax.runtime.compilation import compiled
from qbjax.runtime.parameters import Params


def needed_states(equations: Equations, seen: Collection[int], calibration: Params) -> tuple[int, ...]:
    """Positions among the states. `seen` are variables in the solver's order.

    Each variable is paired with an equation, and depends on the others in it. What no series depends on can still
    select the solution if it may explode, as public debt does under an active fiscal rule. So a block that has
    dynamics of its own and follows other variables is kept, unless its root is a constant of at most one.
    """
    structure, size = equations.structure, len(equations.variables)
    lead, current, lag, _ = np.split(structure.pattern, structure.splits, 1)
    lagged, uses = np.zeros((size, size), bool), current.copy()
    lagged[:, structure.blocks.states] = lag
    uses[:, structure.blocks.forward] |= lead
    owner = csgraph.maximum_bipartite_matching(csr_array(uses | lagged), "row")
    if (owner < 0).any():
        return tuple(range(lag.shape[1]))
    graph, lagged = (uses | lagged)[owner], lagged[owner]
    blocks = csgraph.connected_components(csr_array(graph), connection="strong")[1]
    reach = np.isfinite(csgraph.shortest_path(csr_array(graph)))
    kept, together = reach[list(seen)].any(0), blocks == blocks[:, None]
    risky = ~kept & (lagged & together).any(1) & (graph & ~together).any(1)
    simple = risky & (together.sum(1) == 1) & ~_expects_itself(lead[owner], structure.blocks.first_forward)
    if simple.any():
        risky &= ~(simple & _has_a_harmless_root(equations, owner, calibration))
    kept |= reach[risky].any(0)
    return tuple(np.flatnonzero(lagged[kept].any(0)[structure.blocks.states]).tolist()) or (0,)


def _expects_itself(lead: np.ndarray, first_forward: int) -> np.ndarray:
    return np.r_[np.zeros(first_forward, bool), np.diagonal(lead[first_forward:])]


def _has_a_harmless_root(equations: Equations, owner: np.ndarray, calibration: Params) -> np.ndarray:
    """Whether a variable's weight on its own lag is the same at two arbitrary points, and at most one."""
    noise: Any
    noise, states, roots = (
        np.random.default_rng(0).uniform,
        equations.structure.blocks.states,
        np.zeros((2, len(owner))),
    )
    for root in roots:
        params = {name: np.array(noise(0.3, 0.7)) for name in calibration}
        with jax.core.eval_context():
            system = compiled(Equations.linearise)(equations, noise(0.8, 1.2, len(owner)), params)[1]
        with np.errstate(all="ignore"):
            root[states] = np.diagonal(system.lag[owner][states]) / np.diagonal(system.current[owner])[states]
    return np.asarray((np.abs(roots[0] - roots[1]) < 1e-12) & (np.abs(roots[0]) < 1 + 1e-12))

"""First-order responses to news: the announcement at date 0 of a shock in a later period.

With `A y(t+1) + B y(t) + C y(t-1) + D e(t) = 0` and the policy P, a known path of shocks gives
`y(t) = P y(t-1) + x(t)`, where `(B + A P) x(t) = -D e(t) - A x(t+1)`. So x depends only on how far off the shock is.
One period on, news of period k has become news of period k - 1, in an economy that its own impact has moved.
"""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from qbjax.dsge.information import Restriction
from qbjax.linalg.first_order import impact_matrix
from qbjax.linalg.small import invert
from qbjax.linalg.sparse_form import SparseForm
from qbjax.statespace.responses import propagate


def responses_to_news(
    system: SparseForm,
    policy: Float[Array, "variable state"],
    ok: Array,
    *,
    shock: int,
    restriction: Restriction | None,
    count: int,
    max_horizon: int,
    rows: Sequence[int] | None,
) -> Float[Array, "horizon row news"]:
    """They are zero unless `ok`. Under a `restriction`, those who do not see the news learn all of it at date 1."""
    blocks, identity = system.sparsity.blocks, np.eye(len(policy))
    form = system._replace(entries=jnp.where(ok, system.entries, 0.0)).dense()
    matrix, direct = jnp.where(ok, impact_matrix(form, blocks, policy), identity), form.shock[:, shock, None]
    inverse, _ = invert(matrix)
    impacts = propagate(-inverse @ form.lead, -inverse @ direct, blocks.first_forward, count - 1)[..., 0].T
    paths = _sum_along_diagonals(propagate(policy, impacts, blocks.first_state, max_horizon, rows))
    if restriction is None:
        return paths
    if not restriction.rows:
        return _delayed(paths, 1)
    equations, seeing = identity[list(restriction.rows)], identity[:, list(restriction.columns)]
    pushes = jnp.concatenate([direct, form.lead @ impacts[blocks.forward, :-1]], 1)
    own, _ = invert(jnp.where(ok, equations @ matrix @ seeing, np.eye(len(equations))))
    restricted = -jnp.matmul(seeing, own @ (equations @ pushes))
    return _delayed(paths, 1) + propagate(policy, restricted, blocks.first_state, max_horizon, rows)


def _delayed(paths: Array, periods: int) -> Array:
    """With both the horizon and the shock's period later by `periods`."""
    return jnp.pad(paths, ((periods, 0), (0, 0), (periods, 0)))[: len(paths), :, : paths.shape[2]]


def _sum_along_diagonals(terms: Array) -> Array:
    """Doubling the reach of each sum needs no loop in the compiled program."""
    reach = 1
    while reach < min(len(terms), terms.shape[2]):
        terms, reach = terms + _delayed(terms, reach), 2 * reach
    return terms

"""What local projections find in a sample without end, from the second moments of their series.

A model with few shocks makes some controls exact functions of others. A projection is still unique, though its
coefficients on the controls are not. So controls are removed one by one, and any that adds nothing is passed over.
"""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from qbjax.empirical.projections.estimator import ProjectionSpecification

_NOTHING = 1e-11  # the share of a variance that rounding may leave of a series that others explain exactly


def needs_covariances(specification: ProjectionSpecification) -> bool:
    """An observed shock is independent of the past and of other shocks, so only a current control matters to it."""
    return specification.kind != "observed" or any(impulse.current for impulse in specification.impulses)


def population_paths(
    specification: ProjectionSpecification,
    autocovariances: Float[Array, "lag n n"],
    responses: Float[Array, "lag n outside"],
) -> tuple[Float[Array, "horizon n shock"], Array]:
    """The responses that the projections find, and whether they are defined. If not, they are finite and meaningless.

    `autocovariances` has `E y(t) y(t-lag)'`, up to the lags plus the last horizon. `responses` has the true ones, as
    far, to the shocks of unit variance that are observed or that the instruments measure.
    """
    lags, kind, (count, size, outside) = specification.lags, specification.kind, responses.shape
    # The series are y and then those shocks. The regressors are all series at lag 0, then all at lag 1, and so on.
    width = size + outside
    of_data = jnp.concatenate([autocovariances, responses], 2)
    of_shocks = np.eye(count, 1)[..., None] * jnp.concatenate([responses[0].T, np.eye(outside)], 1)
    joint, lag = jnp.concatenate([of_data, of_shocks], 1), np.arange(lags + 1)
    both = jnp.concatenate([joint[: lags + 1], joint[lags:0:-1].mT])
    moments = both[lag - lag[:, None]].swapaxes(1, 2).reshape((lags + 1) * width, -1)
    ahead = of_data[np.arange(count - lags)[:, None] + lag].swapaxes(1, 2).reshape(count - lags, size, -1)
    floor = _NOTHING * moments.diagonal()
    past = (lag[1:, None] * width + np.arange(width if kind == "observed" else size)).ravel()
    # Below the covariances, the identity keeps track of each residual's weights on the regressors.
    innovations = _without(jnp.concatenate([moments, np.eye(len(moments))]), past, floor)
    paths, defined = [], []
    for impulse in specification.impulses:
        own = impulse.own + size * (kind == "observed")
        others = [k for k in range(size, width) if k != own and kind == "observed"]
        instrument = size if kind == "external" else own
        left = _without(innovations, [*others, *impulse.current], floor)[:, instrument]
        relevant = left[own] ** 2 > _NOTHING * floor[own] if kind == "external" else left[own] > floor[own]
        defined.append(relevant & (left[instrument] > floor[instrument]))
        unit = ahead @ left[len(moments) :] / jnp.where(defined[-1], left[own], 1.0)
        unit = unit.at[0, np.array(impulse.current, int)].set(0.0)
        if kind == "external":
            variance = 1 / jnp.where(defined[-1], _precision(unit[0], innovations[:size, :size], floor), 1.0)
        else:
            variance = jnp.where(defined[-1], left[own], 1.0)
        paths.append(impulse.sign * jnp.sqrt(variance) * unit)
    return jnp.stack(paths, -1), jnp.stack(defined).all()


def _without(table: Array, controls: Sequence[int] | np.ndarray, floor: Array) -> Array:
    """Columns of covariances, as they are once each series has lost its fit on the controls."""

    def remove(table: Array, k: Array) -> tuple[Array, None]:
        adds = table[k, k] > floor[k]
        slopes = jnp.where(adds, table[k], 0.0) / jnp.where(adds, table[k, k], 1.0)
        return table - jnp.outer(table[:, k], slopes), None

    return lax.scan(remove, table, jnp.asarray(np.array(controls, int)))[0] if len(controls) else table


def _precision(impact: Array, covariance: Array, floor: Array) -> Array:
    """`impact @ inverse(covariance) @ impact`, where the covariance may be singular."""
    bordered = jnp.block([[covariance, impact[:, None]], [impact[None], jnp.zeros((1, 1))]])
    return -_without(bordered, range(len(impact)), floor)[-1, -1]

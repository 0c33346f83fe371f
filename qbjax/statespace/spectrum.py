"""The Fisher information of a system, from its spectral density (Whittle, 1953)."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from qbjax.statespace.system import System


def information_root(system: System, changes: System, periods: int) -> Float[Array, "row direction"]:
    """A matrix J such that J'J is about the information in so many periods, along the first axis of `changes`.

    It is the weighted Jacobian of the mean and the spectral density, at enough frequencies to determine the latter.
    So its rank is the number of identified directions.
    """
    (a, b, c, d), (series, shocks) = system.matrices(), (len(system.constant), system.noise.shape[1])
    count = max(2 * system.states + 2, 12)
    nodes = (np.arange(count) + 0.5) / count
    # The grid is finer at low frequencies, where persistent roots show. The last stands for zero, and weighs the mean.
    points = np.exp(1j * np.pi * np.r_[nodes**2, 1 / periods])[:, None, None]
    resolvent = jnp.linalg.inv(points * np.eye(len(a)) - a)
    response = d + c @ resolvent @ b
    whiten = jnp.linalg.inv(jnp.linalg.cholesky(response @ response.conj().mT))
    left = whiten @ jnp.concatenate([c @ resolvent, np.tile(np.eye(series), (count + 1, 1, 1))], 2)
    right = jnp.concatenate([resolvent @ b, np.tile(np.eye(shocks), (count + 1, 1, 1))], 1)
    right = right @ (whiten @ response).conj().mT
    half = jnp.einsum("wij,pjk,wkl->pwil", left[:-1], jnp.concatenate([changes.lag, changes.noise], 2), right[:-1])
    moved = half + half.conj().mT
    spectral = (moved.real + moved.imag) * np.sqrt(periods * nodes / count)[:, None, None]
    mean = periods**0.5 * changes.constant @ whiten[-1].T
    return jnp.concatenate([spectral.reshape(len(mean), -1), mean.real, mean.imag], 1).T

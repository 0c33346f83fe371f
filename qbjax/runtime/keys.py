"""Random keys, and variates that are the same in NumPy as under `jit`.

A replication of an experiment can be repeated by a direct call with its key, so both must draw the same numbers. JAX's
samplers are compiled anew for each shape, and NumPy's cannot be traced. So a key seeds SplitMix64 (Steele, Lea and
Flood, 2014), whose nth number is a few integer operations in either library.

Work that draws millions of numbers in small batches first turns its key into a stream, which is just that generator's
seed. The functions here take a stream in place of a key. It is split in NumPy, so a direct call compiles nothing.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jaxtyping import PRNGKeyArray

from qbjax.results.errors import InputError
from qbjax.runtime.portable import portable
from qbjax.runtime.tracing import is_traced, namespace, repeat

_STRIDE = np.uint64(0x9E3779B97F4A7C15)
_BRANCHING = np.uint64(0xD1342543DE82EF95)
_MIXING = ((30, np.uint64(0xBF58476D1CE4E5B9)), (27, np.uint64(0x94D049BB133111EB)))

_fold_in = jax.jit(jax.random.fold_in)


def as_key(key: Any) -> PRNGKeyArray:
    """A typed JAX key, from either kind of key or from a seed."""
    if isinstance(key, int | np.integer) and not isinstance(key, bool):
        return jax.random.key(key)
    if isinstance(key, jax.Array | np.ndarray):
        if jnp.issubdtype(key.dtype, jax.dtypes.prng_key) and key.shape == ():
            return jnp.asarray(key)
        if key.dtype == np.uint32 and key.shape == (2,):
            return jax.random.wrap_key_data(jnp.asarray(key))
    raise InputError(f"key must be one JAX key, such as jax.random.key(0), not {key!r}.")


def as_stream(key: Any) -> PRNGKeyArray:
    """From a key, or from a seed, which gives the stream of `jax.random.key(seed)`."""
    is_seed = isinstance(key, int | np.integer) and not isinstance(key, bool) and 0 <= key < 2**63
    return fold_in(np.array([key], np.uint64) if is_seed else _seed_of(as_key(key)).reshape(1), 0)  # type: ignore[arg-type]


def key_of(stream: PRNGKeyArray) -> PRNGKeyArray:
    """A JAX key, for JAX's own samplers."""
    return as_key(np.concatenate([stream >> 32, stream]).astype(np.uint32))


def _is_stream(key: Any) -> bool:
    return bool(key.dtype == np.uint64)


def _seed_of(key: PRNGKeyArray) -> Any:
    if _is_stream(key):
        return key
    halves = namespace(key).asarray(jax.random.key_data(key)).astype(np.uint64)
    return (halves[0] << 32) | halves[-1]


def fold_in(key: PRNGKeyArray, number: Any) -> PRNGKeyArray:
    """As JAX's, with one program for every kind of integer."""
    if _is_stream(key):
        offset = namespace(key, number).asarray(number + 1).astype(np.uint64).reshape(1) * _BRANCHING
        return split_mix(offset ^ key, 1)
    folded: PRNGKeyArray = _fold_in(key, namespace(number).asarray(number).astype(np.uint32))
    return folded


def split(key: PRNGKeyArray, count: int = 2) -> list[PRNGKeyArray]:
    """The keys that JAX's gives by default, with no program for each count."""
    if is_traced(key) and not _is_stream(key):
        return list(jax.vmap(jax.random.fold_in, (None, 0))(key, np.arange(count, dtype=np.uint32)))
    return [fold_in(key, number) for number in range(count)]


def split_mix(seed: Any, count: int) -> Any:
    """The generator's first words, of 64 bits."""
    words = namespace(seed).arange(1, count + 1, dtype=np.uint64) * _STRIDE + seed
    for shift, factor in _MIXING:
        words ^= words >> shift
        words *= factor
    return words ^ (words >> 31)


def uniform(key: PRNGKeyArray, shape: tuple[int, ...] = ()) -> Any:
    """Never zero or one."""
    words = split_mix(_seed_of(key), math.prod(shape))
    return ((words >> 12).astype(np.int64) * 2.0**-52 + 2.0**-53).reshape(shape)


def to_normal(uniforms: Any) -> Any:
    return math.sqrt(2) * jax.lax.erf_inv(2 * uniforms - 1) if is_traced(uniforms) else scipy.special.ndtri(uniforms)


def normal(key: PRNGKeyArray, shape: tuple[int, ...] = ()) -> Any:
    return _box_muller(key, math.prod(shape)).reshape(shape) if _is_stream(key) else to_normal(uniform(key, shape))


def _box_muller(stream: PRNGKeyArray, count: int) -> Any:
    """Several times as fast as `to_normal`. Half a word gives a radius, which is below 6.8, and the rest an angle.

    The sine and the cosine come from the tangent of half that angle, because NumPy vectorises it and not them.
    """
    xp, words = namespace(stream), split_mix(stream, -(-count // 2))
    tangent, radius = words.astype(np.int32).astype(float), (words >> 32).astype(np.uint32).astype(float)
    # In NumPy these steps reuse their arrays. New ones would cost more than the arithmetic.
    tangent *= np.pi / 2**32
    tangent, radius = xp.tan(tangent), xp.log(radius + 0.5)
    radius *= -2
    radius += 64 * np.log(2)
    radius, halves = xp.sqrt(radius), tangent * tangent
    halves += 1
    diameter = radius / halves
    diameter *= 2
    tangent *= diameter
    diameter -= radius
    return xp.concatenate([diameter, tangent])[:count]


@portable
def log_gamma(key: PRNGKeyArray, shapes: Any, count: int) -> Any:
    """`[count, shape]` logs of gamma variates, by the rejection method of Marsaglia and Tsang (2000).

    A variate of shape a is one of shape a + 1 times U^(1/a). In logs that holds where the variate would underflow.
    """
    xp, size, (for_rounds, for_power) = namespace(key, shapes), (count, len(shapes)), split(key)
    centre = shapes + 2 / 3

    def attempt(state: tuple[Any, Any, Any]) -> tuple[Any, Any, Any]:
        rounds, wanting, found = state
        for_normal, for_verdict = uniform(fold_in(for_rounds, rounds), (2, *size))
        x = to_normal(for_normal)
        log_cube = 3 * xp.log1p(x / xp.sqrt(9 * centre))
        accepted = xp.log(for_verdict) < x**2 / 2 + centre * (log_cube - xp.expm1(log_cube))
        return rounds + 1, wanting & ~accepted, xp.where(wanting & accepted, log_cube, found)

    start = np.int64(0), xp.broadcast_to((shapes > 0) & (shapes < np.inf), size), np.full(size, np.nan)
    log_cubes = repeat(lambda state: state[1].any(), attempt, start)[2]
    return xp.log(centre) + log_cubes + xp.log(uniform(for_power, size)) / shapes

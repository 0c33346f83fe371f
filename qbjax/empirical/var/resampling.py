"""The residual, wild and block bootstraps of a VAR's residuals, together with its instruments."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from qbjax.results.errors import InputError, check_count, check_names

_GOLDEN = (1 + 5**0.5) / 2


@dataclasses.dataclass(frozen=True)
class Resampling:
    bootstrap: str = "residual"
    block_length: int | None = None

    def __post_init__(self) -> None:
        check_names([self.bootstrap], ("residual", "wild", "block"), "bootstrap")
        if self.block_length is not None:
            check_count(self.block_length, "block_length")
            if self.bootstrap != "block":
                raise InputError('block_length belongs to bootstrap="block". Choose that, or leave it out.')

    def length(self, periods: int) -> int:
        """The length of a block. The default is the rule of Jentsch and Lunsford (2019)."""
        if self.block_length is not None and self.block_length > periods // 2:
            raise InputError(
                f"block_length is {self.block_length}. With {periods} periods, use {periods // 2} or less."
            )
        return self.block_length or max(1, min(round(5.03 * periods**0.25), periods // 4))

    def rows(self, key: PRNGKeyArray, periods: int) -> Array:
        """Periods drawn singly, or in moving blocks."""
        length = self.length(periods) if self.bootstrap == "block" else 1
        block, position = np.divmod(np.arange(periods), length)
        return jax.random.randint(key, (block[-1] + 1,), 0, periods - length + 1)[block] + position

    def draw(
        self, key: PRNGKeyArray, residuals: Float[Array, "time n"], instrument: Float[Array, "time k"] | None
    ) -> tuple[Array, Array | None]:
        periods = len(residuals)
        residuals = residuals - residuals.mean(0)
        if self.bootstrap == "wild":
            # Mammen's weights. Random signs would leave the residuals' covariance, and so the impact, all but fixed.
            weights = jnp.where(jax.random.bernoulli(key, _GOLDEN / 5**0.5, (periods,)), 1 - _GOLDEN, _GOLDEN)
            scaled = None if instrument is None else (instrument - jnp.nanmean(instrument, 0)) * weights[:, None]
            return residuals * weights[:, None], scaled
        rows = self.rows(key, periods)
        drawn = residuals[rows]
        if self.bootstrap == "block":
            length = self.length(periods)
            # The ends of the sample are in fewer blocks, so each position in a block has a mean of its own.
            sums = jnp.cumsum(jnp.pad(residuals, ((1, 0), (0, 0))), 0)
            choices = periods - length + 1
            drawn -= ((sums[choices:] - sums[:length]) / choices)[np.arange(periods) % length]
        return drawn, None if instrument is None else instrument[rows]

    def draw_many(
        self, key: PRNGKeyArray, residuals: Float[Array, "time n"], count: int
    ) -> Callable[[Array], Float[Array, "n draw"]]:
        """The function from a period to its residuals, in each of `count` draws."""
        if self.bootstrap != "residual":
            drawn = jax.vmap(lambda own: self.draw(own, residuals, None)[0], out_axes=-1)(jax.random.split(key, count))
            return lambda t: drawn[t]
        # `randint` spends 128 random bits on a row, which would be most of the work. With 32, the chances of two rows
        # differ by under a millionth in a sample of 4,000.
        periods, pool = len(residuals), (residuals - residuals.mean(0)).T
        words = jax.random.bits(key, (-(-periods // 2), count), np.uint64)
        rows = (jnp.concatenate([words >> 32, words & 0xFFFFFFFF]) * periods >> 32).astype(np.int32)
        return lambda t: pool.at[:, rows[t]].get(mode="promise_in_bounds", wrap_negative_indices=False)

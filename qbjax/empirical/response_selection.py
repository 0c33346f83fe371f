"""The selection of shocks, responses and horizons that make up a target, and the shocks' normalisation."""

import dataclasses
import itertools
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from qbjax.expressions.responses import Definitions, NamedResponses
from qbjax.results.errors import InputError, check_count, check_names
from qbjax.runtime.memory import check_memory
from qbjax.target import Label, Normalisation, Target, as_normalisation, with_caveats, with_fixed_entries

_FIXED = 1e-9  # a response or its standard error, relative to the largest for that variable
_AHEAD = 8  # horizons


@dataclasses.dataclass(frozen=True)
class Aggregation:
    """How responses pass to a lower frequency, each of whose horizons covers `periods` of the original ones."""

    periods: int
    rules: tuple[tuple[str, str], ...]
    """The responses that take "sum" or "last". The others take the mean."""

    def weights(self, name: str, horizon: int) -> dict[int, float]:
        """The weights of the original horizons in a new one."""
        rule, covered = dict(self.rules).get(name), range(horizon * self.periods, (horizon + 1) * self.periods)
        return {covered[-1]: 1.0} if rule == "last" else dict.fromkeys(covered, 1 if rule else 1 / self.periods)

    def apply(
        self, values: Float[Array, "shock name horizon"], names: Sequence[str]
    ) -> Float[Array, "shock name horizon"]:
        """The new horizons come first, and zeros fill the rest."""
        count = values.shape[-1]
        matrices = np.zeros((len(names), count, count))
        for (k, name), horizon in itertools.product(enumerate(names), range(count // self.periods)):
            weights = self.weights(name, horizon)
            matrices[k, horizon, list(weights)] = list(weights.values())
        return jnp.einsum("nqh,snh->snq", matrices, values)


@dataclasses.dataclass(frozen=True)
class ResponseSelection:
    """The shocks, responses and horizons to report, and the normalisation of the shocks."""

    shocks: tuple[str, ...]
    responses: NamedResponses
    max_horizon: int
    normalisation: tuple[Normalisation, ...]
    aggregations: tuple[Aggregation, ...] = ()
    """Applied in turn after the formulas. `normalisation` then has the new horizons, as do the target's labels.

    `max_horizon` and the shapes of all arrays stay those of the original frequency.
    """

    @classmethod
    def parse(
        cls,
        variables: Sequence[str],
        shocks: Sequence[str],
        max_horizon: int,
        responses: Definitions | None = None,
        normalisation: Any = (),
    ) -> "ResponseSelection":
        named, last = NamedResponses.parse(responses or {}, variables), check_count(max_horizon, "max_horizon", 0)
        selection = cls(tuple(shocks), named, last, as_normalisation(normalisation, shocks))
        for scale in selection.normalisation:
            check_names([scale.variable], selection.names, "response", "normalisation")
            if scale.horizon > last:
                raise InputError(
                    f"{scale.shock!r} is normalised at horizon {scale.horizon}. Raise max_horizon to that."
                )
        paths = (last + 1) * len(shocks) * (len(variables) + len(selection.names))
        check_memory(paths, f"Responses up to horizon {last:,}", "Lower max_horizon.", on_device=True)
        return dataclasses.replace(selection, responses=named.pinned(last + 1))

    def aggregated(self, aggregation: Aggregation) -> "ResponseSelection":
        scales = tuple(scale._replace(horizon=scale.horizon // aggregation.periods) for scale in self.normalisation)
        return dataclasses.replace(self, normalisation=scales, aggregations=(*self.aggregations, aggregation))

    def check_size(self) -> None:
        """A target's covariance is held three times over while it is computed."""
        count = len(self.shocks) * len(self.names) * (self.max_horizon + 1)
        what = f"The covariance of {count:,} responses, up to horizon {self.max_horizon:,},"
        check_memory(3 * count**2, what, "Lower max_horizon, or match fewer responses.")

    @property
    def names(self) -> tuple[str, ...]:
        return self.responses.names or self.responses.variables

    def rows(self, labels: Sequence[Any]) -> np.ndarray:
        """Where these lie among all the responses, which include those fixed by assumption."""
        places = [(self.shocks.index(shock), self.names.index(name), horizon) for shock, name, horizon in labels]
        shape = len(self.shocks), len(self.names), self.max_horizon + 1
        return np.asarray(np.ravel_multi_index(tuple(np.transpose(places)), shape))

    def unscaled(self, paths: Float[ArrayLike, "horizon variable shock"]) -> Float[Array, "shock name horizon"]:
        values = self.responses.evaluate(self.names, jnp.asarray(paths), {}).T
        for aggregation in self.aggregations:
            values = aggregation.apply(values, self.names)
        return values

    def evaluate(self, paths: Float[Array, "horizon variable shock"]) -> Float[Array, "shock name horizon"]:
        values = self.unscaled(paths)
        for scale in self.normalisation:
            entry = self._entry(scale)
            values = values.at[entry[0]].set(values[entry[0]] / values[entry] * scale.size)
        return values

    def check(self, unscaled: Float[np.ndarray, "shock name horizon"]) -> None:
        """Refuse estimates that cannot make a target."""
        if len(not_finite := np.argwhere(~np.isfinite(unscaled))):
            shock, name, horizon = not_finite[0]
            label = Label(self.shocks[shock], self.names[name], horizon)
            raise InputError(f"The estimate of {label} is not finite. Check its formula.")
        for scale in self.normalisation:
            entry = self._entry(scale)
            if abs(unscaled[entry]) <= _FIXED * np.abs(unscaled[:, entry[1]]).max():
                raise InputError(
                    f"The normalisation cannot scale {Label(*scale[:3])}, which is zero by assumption. Choose a "
                    "response that the shock moves."
                )

    def varying(self, estimate: np.ndarray, covariance: np.ndarray) -> np.ndarray:
        """For each response, whether it is estimated rather than fixed by assumption."""
        se = np.sqrt(covariance.diagonal()).reshape(estimate.shape)
        # Much later horizons do not set the scale, since explosive draws would make all the early ones look like zero.
        largest = np.maximum.accumulate(np.maximum(se, np.abs(estimate)).max(0), -1)
        ahead = np.minimum(np.arange(self.max_horizon + 1) + _AHEAD, self.max_horizon)
        varies: np.ndarray = ~(se <= _FIXED * largest[:, ahead]).ravel()
        if not varies.any():
            raise InputError("Every one of these responses is fixed by assumption. Raise max_horizon.")
        return varies

    def target(
        self, estimate: Any, covariance: Any, varies: np.ndarray, *, nobs: int, replications: int | None
    ) -> Target:
        labels = list(itertools.product(self.shocks, self.names, range(self.max_horizon + 1)))
        kept = list(itertools.compress(labels, varies))
        target = Target(
            estimate.ravel()[varies],
            covariance[np.ix_(varies, varies)],
            nobs=nobs,
            labels=kept,
            replications=replications,
            normalisation=[scale for scale in self.normalisation if any(row[0] == scale.shock for row in kept)],
        )
        target = with_caveats(target, [self._describe_fading(varies)])
        return with_fixed_entries(target, itertools.compress(labels, ~varies), estimate.ravel()[~varies])

    def _describe_fading(self, varies: np.ndarray) -> str:
        """A caveat if some responses are left out because they have died away, and not because of the scheme."""
        rows = varies.reshape(len(self.shocks), len(self.names), -1)
        if rows.shape[-1] < 3 or not len(faded := np.argwhere(rows.any(-1) & ~rows[..., -2:].any(-1))):
            return ""
        shock, name = faded[0]
        first = Label(self.shocks[shock], self.names[name], int(np.flatnonzero(rows[shock, name])[-1]) + 1)
        return f"Responses that have died away to rounding error are left out, such as {first} and those after it."

    def _entry(self, scale: Normalisation) -> tuple[int, int, int]:
        return self.shocks.index(scale.shock), self.names.index(scale.variable), scale.horizon

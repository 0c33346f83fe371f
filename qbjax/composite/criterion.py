"""The composite likelihood of several models."""

from collections.abc import Mapping, Sequence
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from qbjax.composite.combination import Combination
from qbjax.composite.parameter_map import Shared
from qbjax.composite.weights import weighted_sum
from qbjax.criteria.base import Criterion, Derivatives
from qbjax.criteria.scores import centred, line_up, long_run
from qbjax.results.errors import check_count
from qbjax.runtime.parameters import Params, as_scalars, replace_field


class Composite(Combination):
    """`sum of weight * log quasi-likelihood` over several criteria, each with its own data (Canova and Matthes, 2017).

    A shared parameter has a plain name. Every other is private, and is written `model.name`. In a `QuasiPosterior`, a
    model's weight also applies to the priors of its private parameters.

    Args:
        criteria: Likelihoods, distances, GMM criteria or any others, by the model's name.
        shared: Names, each of which is shared by the models that have it, or "all". A dict says for each name which
            models share it: "all", a list of them, or their own names for it by model.
        weights: Numbers by model or in order, which add up to one. The default is equal weights, and zero drops a
            model. A `qb.priors.Dirichlet` makes them random, and so does any prior for the first of two.
        independent: For the sandwich, take the models' data sets to be independent of each other. Otherwise their
            scores are lined up by date.
        hac_lags: For the sandwich, the lags of the Newey-West estimator, in periods of the lowest frequency.
    """

    independent: bool = eqx.field(static=True)
    hac_lags: int | None = eqx.field(static=True)
    _places: tuple[Any, ...]
    """For each model, its rows' periods on the common calendar, or None if it has no place there."""
    _span: int = eqx.field(static=True)
    _first_step: dict[str, dict[str, Any]]
    """After `two_step`, the estimates from each model alone that its private parameters were fixed at."""

    def __init__(
        self,
        criteria: Mapping[str, Criterion],
        *,
        shared: Shared,
        weights: Any = None,
        independent: bool = False,
        hac_lags: int | None = None,
    ) -> None:
        super().__init__(criteria, shared=shared, weights=weights)
        self.independent, self._first_step = bool(independent), {}
        self.hac_lags = None if hac_lags is None else check_count(hac_lags, "hac_lags", 0)
        self._places, self._span = self._line_up()

    def with_weights(self, weights: Any) -> Self:
        new = super().with_weights(weights)
        places, span = new._line_up()
        return replace_field(replace_field(new, "_places", places), "_span", span)

    def _line_up(self) -> tuple[tuple[Any, ...], int]:
        used = () if self.independent else self._active
        places = line_up([part._calendar() if model in used else None for model, part in self.criteria.items()])
        return tuple(places), 1 + max((int(own.max()) for own in places if own is not None), default=0)

    def log_likelihoods(self, params: Params) -> dict[str, Array]:
        """Each model's own, without its weight."""
        return dict(zip(self._active, self._values(self._complete(params)), strict=True))

    def _values(self, params: Params, models: Sequence[str] | None = None) -> list[Array]:
        own = self._own(params)
        return [self.criteria[model].log_likelihood(own[model]) for model in (own if models is None else models)]

    def _log_likelihood(self, params: Params) -> Float[Array, ""]:
        return _add_up(self._shares(params), self._values(params))

    def _after_first_step(self, estimates: Mapping[str, Params]) -> Self:
        """`estimates` are by model, under the composite's names."""
        private = {name: x for own in estimates.values() for name, x in own.items() if self._links.owner(name)}
        return replace_field(self.fix(**private), "_first_step", {m: as_scalars(x) for m, x in estimates.items()})

    def _groups(self) -> list[list[str]]:
        """The models on the common calendar, and each of the others by itself."""
        placed = [model for model in self._active if self._places[self.models.index(model)] is not None]
        return [placed] * bool(placed) + [[model] for model in self._active if model not in placed]

    def _sandwich_doubt(self) -> str:
        for model in self._active:
            if doubt := self.criteria[model]._sandwich_doubt():
                return f"In {model}: {doubt}"
            if model in self._first_step and self.criteria[model]._calendar() is None:
                return f"They leave out the error of the first step in {model}, which has no scores by period."
        if self.independent or len(groups := self._groups()) == 1:
            return ""
        return (
            f"The data of {groups[-1][0]} cannot be lined up in time with the others', so these errors are an upper "
            "bound. Give the data dates, or pass independent=True if they are independent."
        )

    def _derivatives(self, params: Params, names: Sequence[str]) -> Derivatives | None:
        if self._weights.values is None:
            return None
        weights, pieces = dict(zip(self._active, self._shares(params), strict=True)), {}
        for model, route in self._routes(names).items():
            if route:
                if (own := self._of_one(model, params, list(route))) is None:
                    return None
                spread = np.eye(len(names))[[names.index(name) for name in route]]
                pieces[model] = Derivatives(
                    weights[model] ** 0.5 * own.jacobian @ spread,
                    weights[model] * spread.T @ own.curvature @ spread,
                    weights[model] ** 2 * spread.T @ own.score_covariance @ spread,
                    None if own.scores is None else weights[model] * centred(own.scores) @ spread,
                )
        groups = [kept for group in self._groups() if (kept := [model for model in group if model in pieces])]
        # The variance of a sum is at most that of each term over its share, whatever their dependence.
        shares = [1.0 if self.independent else sum(weights[model] for model in group) + 1e-300 for group in groups]
        total = 1.0 if self.independent else sum(shares)
        return Derivatives(
            jnp.concatenate([piece.jacobian for piece in pieces.values()]),
            sum(piece.curvature for piece in pieces.values()),
            sum(self._covariance(group, pieces) * total / share for group, share in zip(groups, shares, strict=True)),
        )

    def _covariance(self, group: Sequence[str], pieces: Mapping[str, Derivatives]) -> Any:
        if len(group) == 1:
            _, _, own, scores = pieces[group[0]]
            return own if scores is None or self.hac_lags is None else long_run(scores, self.hac_lags)
        sums = jnp.zeros((self._span, len(pieces[group[0]].curvature)))
        for model in group:
            scores = pieces[model].scores
            sums = sums.at[self._places[self.models.index(model)][-len(scores) :]].add(scores)
        return long_run(sums, self.hac_lags)

    def _of_one(self, model: str, params: Params, names: list[str]) -> Derivatives | None:
        """A model's derivatives. After `two_step`, the scores include what the first step's error does to them."""
        part, first = self.criteria[model], self._first_step.get(model, {})

        def at(values: Params, names: Sequence[str]) -> Any:
            route = self._routes(names)[model]
            return part._derivatives(part._complete(self._own(values)[model]), [route[name] for name in names])

        every = list(dict.fromkeys([*names, *first]))
        if (now := at(params, every)) is None or not first:
            result: Derivatives | None = now
            return result
        kept = np.s_[: len(names)]
        if now.scores is not None:
            then, rows = at({**params, **first}, list(first)), np.array([every.index(name) for name in first])
            private = np.array([self._links.owner(name) is not None for name in first])
            errors = jnp.linalg.solve(then.curvature, then.scores.T).T * private
            scores = now.scores - errors @ now.curvature[rows]
            now = now._replace(scores=scores, score_covariance=long_run(scores, self.hac_lags))
        scores = None if now.scores is None else now.scores[:, kept]
        return Derivatives(now.jacobian[:, kept], now.curvature[kept, kept], now.score_covariance[kept, kept], scores)


@eqx.filter_jit
def _add_up(weights: Array, values: list[Array]) -> Array:
    return weighted_sum(weights, jnp.stack(values))

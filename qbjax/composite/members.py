"""The models of a composite or a finite mixture: their criteria, their weights, and the map to their parameters."""

import dataclasses
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array

from qbjax.composite.parameter_map import ParameterMap, Shared
from qbjax.composite.weights import ModelWeights
from qbjax.criteria.base import Criterion, fixed_values, for_kernels, scale_of, with_fixed
from qbjax.runtime.parameters import Params


class Members(eqx.Module):
    """Names of parameters are the composite's, unless they are called a model's own."""

    parameter_map: ParameterMap = eqx.field(static=True)
    parts: tuple[Any, ...]
    weights: ModelWeights
    active: tuple[str, ...] = eqx.field(static=True)
    """The models whose weight is not known to be zero."""

    @classmethod
    def of(cls, criteria: Mapping[str, Criterion], shared: Shared, weights: Any) -> "Members":
        parameter_map = ParameterMap.of(criteria, shared)
        chosen = ModelWeights.of(weights, parameter_map.models)
        return cls(parameter_map, tuple(criteria.values()), chosen, _with_weight(chosen))

    @property
    def models(self) -> tuple[str, ...]:
        return self.parameter_map.models

    @property
    def criteria(self) -> dict[str, Criterion]:
        return dict(zip(self.models, self.parts, strict=True))

    def with_weights(self, weights: Any) -> "Members":
        chosen = ModelWeights.of(weights, self.models)
        return dataclasses.replace(self, weights=chosen, active=_with_weight(chosen))

    def for_kernels(self) -> "Members":
        parts = tuple(for_kernels(part) if model in self.active else None for model, part in self.criteria.items())
        return dataclasses.replace(self, parts=parts)

    def own_names(self, names: Iterable[str]) -> dict[str, dict[str, str]]:
        """For each active model, those of `names` that it uses, with its own names for them."""
        split = self.parameter_map.split(name for name in names if name not in self.weights.sticks)
        return {model: split[model] for model in self.active}

    def own_params(self, params: Params) -> dict[str, dict[str, Any]]:
        return {
            model: {own: params[name] for name, own in names.items()} for model, names in self.own_names(params).items()
        }

    def active_weights(self, params: Params) -> Any:
        return self.weights.at(params)[np.array([self.models.index(model) for model in self.active])]

    def log_likelihoods(self, params: Params, models: Sequence[str] | None = None) -> list[Array]:
        """Of `models`, or of all the active ones, without their weights."""
        own = self.own_params(params)
        return [self.criteria[model].log_likelihood(own[model]) for model in (own if models is None else models)]

    def each(self, free: Sequence[str], fixed: Params) -> Iterator[tuple[str, Criterion, list[str]]]:
        """Each active model, its criterion with the `fixed` values put in, and its own names for those in `free`."""
        own_fixed = self.own_params(fixed)
        for model, names in self.own_names(free).items():
            part = self.criteria[model]
            yield model, with_fixed(part, fixed_values(part) | own_fixed[model]), list(names.values())

    def differ_in_scale(self, free: Sequence[str], fixed: Params) -> bool:
        """Whether the models describe different data, or weigh them differently."""
        first, *others = (scale_of(part, own) for _, part, own in self.each(free, fixed))
        return not all(map(first.matches, others))


def _with_weight(weights: ModelWeights) -> tuple[str, ...]:
    known = isinstance(weights.values, np.ndarray)
    return tuple(model for k, model in enumerate(weights.models) if not known or weights.values[k] > 0)

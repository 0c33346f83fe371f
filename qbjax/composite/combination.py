"""What a composite and a finite mixture share: weighted criteria with some parameters in common."""

import contextlib
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, Self

import equinox as eqx
import numpy as np

from qbjax.composite.parameter_map import ParameterMap, Shared
from qbjax.composite.weights import ModelWeights, digest_shares
from qbjax.criteria.base import Criterion
from qbjax.results.errors import InputError
from qbjax.results.status import Status, inherited, verdict
from qbjax.runtime.parameters import Params, replace_field


class Combination(Criterion):
    _links: ParameterMap = eqx.field(static=True)
    _parts: tuple[Any, ...]
    _weights: ModelWeights
    _active: tuple[str, ...] = eqx.field(static=True)
    """The models whose weight is not known to be zero."""

    def __init__(self, criteria: Mapping[str, Criterion], *, shared: Shared, weights: Any = None) -> None:
        named = isinstance(criteria, Mapping) and criteria and all(isinstance(x, str) and x for x in criteria)
        if not named or not all(isinstance(criterion, Criterion) for criterion in criteria.values()):
            raise InputError(f'{type(self).__name__} needs criteria by name, such as {{"small": qb.Likelihood(...)}}.')
        self._links, self._parts, self._fixed = ParameterMap.of(criteria, shared), tuple(criteria.values()), {}
        self._weights = ModelWeights.of(weights, self.models)
        self._active = _with_weight(self._weights)

    @property
    def models(self) -> tuple[str, ...]:
        return self._links.models

    @property
    def criteria(self) -> dict[str, Criterion]:
        return dict(zip(self.models, self._parts, strict=True))

    @property
    def shared(self) -> dict[str, dict[str, str]]:
        """For each shared parameter, the models that use it, with their own names for it."""
        return self._links.shared

    def weights_at(self, params: Params | None = None) -> dict[str, Any]:
        """By model. Random weights need `params`, which may be `draws.params`."""
        return dict(self._weights.named(params or {}))

    def with_weights(self, weights: Any) -> Self:
        """A copy with other weights, fixed or random."""
        new = ModelWeights.of(weights, self.models)
        return replace_field(replace_field(self, "_weights", new), "_active", _with_weight(new))

    def own_params(self, params: Params) -> dict[str, dict[str, Any]]:
        """For each model that has weight, `params` and the fixed values under the names that its criterion takes."""
        return self._own({**params, **self._fixed})

    def fix(self, **values: float) -> Self:
        for name in values.keys() & set(self._weights.sticks):
            raise InputError(f"{name!r} is part of the random weights. To fix those, use with_weights.")
        self._links.split(values)
        return super().fix(**values)

    def _routes(self, names: Any) -> dict[str, dict[str, str]]:
        routes = self._links.split(name for name in names if name not in self._weights.sticks)
        return {model: routes[model] for model in self._active}

    def _own(self, params: Params) -> dict[str, dict[str, Any]]:
        return {m: {own: params[name] for name, own in route.items()} for m, route in self._routes(params).items()}

    def _shares(self, params: Params) -> Any:
        """The weights of the active models."""
        return self._weights.at(params)[np.array([self.models.index(model) for model in self._active])]

    def _each(self, names: Sequence[str]) -> Iterator[tuple[str, Criterion, list[str]]]:
        """Each active model, its criterion with the fixed values put in, and its own names for `names`."""
        fixed = self._own(self._fixed)
        for model, route in self._routes(names).items():
            part = self.criteria[model]
            yield model, part._with_fixed(part._fixed | fixed[model]), list(route.values())

    def _known_names(self) -> Sequence[str] | None:
        known = {model: part._known_names() for model, part in self.criteria.items()}
        if None in known.values():
            return None
        return [
            *(self._links.outer(m, own) for m, names in known.items() for own in names or ()),
            *self._weights.sticks,
        ]

    def _check(self, names: Sequence[str]) -> str:
        versions = []
        for model, part, own in self._each(names):
            with _blame(model):
                for name in self.criteria[model]._fixed.keys() & set(own):
                    raise InputError(
                        f"The parameter {name!r} is fixed, so it cannot also be free. Drop one of the two."
                    )
                versions.append(part._check(own))
        return " ".join(versions)

    def _scale(self, names: Sequence[str]) -> tuple[str, str]:
        data, weights = zip(*(part._scale(own) for _, part, own in self._each(names)), strict=True)
        if len(data) == 1:
            return data[0], weights[0]
        shares = "random" if self._weights.values is None else digest_shares(self._shares({}))
        # A prior to a power does not integrate to one, so each private parameter moves the scale too.
        private = sorted(name for name in names if self._links.owner(name))
        return " ".join(data), " ".join([type(self).__name__, shares, *weights, *private])

    def _is_mixed(self, names: Sequence[str]) -> bool:
        """Whether the models' figures are on different scales."""
        return len({part._scale(own) for _, part, own in self._each(names)}) > 1

    def _status(self, params: Params) -> Status:
        own = self._own(params)
        return verdict(*(inherited(self.criteria[model].status(own[model]), f"In {model}:") for model in own))

    def _check_estimate(self, params: Params) -> None:
        for model, own in self.own_params(params).items():
            self.criteria[model]._check_estimate(own)

    def _sandwich_obstacle(self) -> str:
        if self._weights.values is None:
            return "The weights are random. Fix them, for instance at their posterior means, with with_weights."
        obstacles = {model: self.criteria[model]._sandwich_obstacle() for model in self._active}
        return next((f"In {model}: {why}" for model, why in obstacles.items() if why), "")

    def _lean(self) -> Self:
        parts = tuple(part._lean() if model in self._active else None for model, part in self.criteria.items())
        return replace_field(self, "_parts", parts)

    def __repr__(self) -> str:
        shown = [f"{model}: {part!r}" for model, part in self.criteria.items() if model in self._active]
        return f"{type(self).__name__}({'; '.join(shown)})"


def _with_weight(weights: ModelWeights) -> tuple[str, ...]:
    known = isinstance(weights.values, np.ndarray)
    return tuple(model for k, model in enumerate(weights.models) if not known or weights.values[k] > 0)


@contextlib.contextmanager
def _blame(model: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"In {model}: {error}") from None

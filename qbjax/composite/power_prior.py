"""The part of a composite's kernel that is neither a criterion nor a product of independent priors.

The kernel is p(θ) p(ω) ∏ [L(θ, η) p(η | θ)]^ω. Samplers draw their first points from independent priors q, so they see
it as ∏ q times the criterion times the rest, which is called the shift.
"""

from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from qbjax.composite.combination import Combination
from qbjax.composite.conditional_prior import ConditionalPrior
from qbjax.composite.criterion import Composite
from qbjax.composite.weights import ModelWeights
from qbjax.runtime.parameters import Params


class PowerPrior(eqx.Module):
    weights: ModelWeights | None
    """None if the priors keep the power one."""
    fixed: dict[str, Any]
    conditionals: dict[str, ConditionalPrior]
    private: tuple[tuple[str, ...], ...] = eqx.field(static=True)
    """The free ones, by model."""
    shared: tuple[str, ...] = eqx.field(static=True)

    @classmethod
    def of(cls, criterion: Any, priors: Mapping[str, Any]) -> "PowerPrior | None":
        if not isinstance(criterion, Combination):
            return None
        private = tuple(tuple(x for x in priors if criterion._links.owner(x) == model) for model in criterion.models)
        conditionals = {name: prior for name, prior in priors.items() if isinstance(prior, ConditionalPrior)}
        weights = criterion._weights if isinstance(criterion, Composite) else None
        if not (conditionals or (weights is not None and any(private))):
            return None
        return cls(weights, criterion._fixed, conditionals, private, tuple(criterion.shared))

    def exponents(self, params: Params) -> Any:
        return jnp.ones(len(self.private)) if self.weights is None else self.weights.at(params)

    def by_model(self, params: Params, independent: Mapping[str, Array]) -> Array:
        """log p(η | θ) for each model. `independent` is log q by name."""
        known = {name: x for name, x in {**params, **self.fixed}.items() if name in self.shared}
        true = {name: prior.log_prob_given(params[name], known) for name, prior in self.conditionals.items()}
        return jnp.stack([sum((true.get(x, independent[x]) for x in own), jnp.zeros(())) for own in self.private])

    def shift(self, params: Params, independent: Mapping[str, Array]) -> Array:
        counted = sum(independent[name] for own in self.private for name in own)
        total = self.exponents(params) @ self.by_model(params, independent) - counted
        return jnp.where(jnp.isfinite(total), total, -jnp.inf)

"""A composite's prior, in which each model's private priors are raised to the power of its weight.

The kernel is p(θ) p(ω) ∏ [L(θ, η) p(η | θ)]^ω, for the shared parameters θ and each model's private η and weight ω.
"""

from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from qbjax.composite.conditional_prior import ConditionalPrior
from qbjax.composite.members import Members
from qbjax.composite.weights import ModelWeights
from qbjax.posterior.density import JointPrior
from qbjax.runtime.parameters import Params


class PowerPrior(JointPrior):
    weights: ModelWeights | None
    """None if the priors keep the power one."""
    fixed: dict[str, Any]
    conditionals: dict[str, ConditionalPrior]
    private: tuple[tuple[str, ...], ...] = eqx.field(static=True)
    """The free ones, by model."""
    shared: tuple[str, ...] = eqx.field(static=True)

    @classmethod
    def of(cls, members: Members, fixed: Params, priors: Mapping[str, Any], *, powered: bool) -> "PowerPrior | None":
        """None if the prior is just the product of `priors`."""
        parameter_map = members.parameter_map
        private = tuple(tuple(x for x in priors if parameter_map.owner(x) == model) for model in members.models)
        conditionals = {name: prior for name, prior in priors.items() if isinstance(prior, ConditionalPrior)}
        if not (conditionals or (powered and any(private))):
            return None
        return cls(
            members.weights if powered else None, dict(fixed), conditionals, private, tuple(parameter_map.shared)
        )

    def exponents(self, params: Params) -> Any:
        return jnp.ones(len(self.private)) if self.weights is None else self.weights.at(params)

    def by_model(self, params: Params, marginals: Mapping[str, Array]) -> Array:
        """log p(η | θ) for each model. `marginals` holds the slots' log priors."""
        known = {name: x for name, x in {**params, **self.fixed}.items() if name in self.shared}
        true = {name: prior.log_prob_given(params[name], known) for name, prior in self.conditionals.items()}
        return jnp.stack([sum((true.get(x, marginals[x]) for x in own), jnp.zeros(())) for own in self.private])

    def log_ratio(self, params: Params, marginals: Mapping[str, Array]) -> Array:
        counted = sum(marginals[name] for own in self.private for name in own)
        total = self.exponents(params) @ self.by_model(params, marginals) - counted
        return jnp.where(jnp.isfinite(total), total, -jnp.inf)

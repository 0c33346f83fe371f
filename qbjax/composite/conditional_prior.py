"""The prior of a model's private parameter, conditional on the composite's shared parameters."""

from collections.abc import Callable, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

from qbjax.priors.base import FromNumPyro, Prior, bounds_of
from qbjax.results.errors import InputError
from qbjax.runtime.parameters import Params, WatchedParams
from qbjax.runtime.user_code import SCALAR, fingerprint, trace

_DRAWS = 255


class ConditionalPrior(Prior):
    """As a `Prior` it is `guide`, which gives the support and the starts. `log_prob_given` is the true density."""

    guide: Prior
    function: Callable[[Any], Any] = eqx.field(static=True)
    version: str = eqx.field(static=True)

    def __init__(self, function: Callable[[Any], Any], name: str, priors: Mapping[str, Prior], fixed: Params) -> None:
        """`function` may read the parameters in `priors` and `fixed`. The guide is its value at their medians."""
        self.function, label = function, f"The prior for {name!r}"

        def whole(params: Params) -> Any:
            if not isinstance(prior := function(WatchedParams(params)), Prior | dist.Distribution):
                raise InputError(f"{label} must return a prior or a NumPyro distribution, not {prior!r}.")
            return self.given(params).log_prob(0.5), bounds_of(self.given(params))

        self.version = fingerprint(trace(whole, dict.fromkeys([*priors, *fixed], SCALAR), name=label))
        with jax.ensure_compile_time_eval():
            draws = {own: jnp.sort(prior.sample(jax.random.key(0), (_DRAWS,))) for own, prior in priors.items()}
            low, self.guide = (
                self.given({**fixed, **{own: values[k] for own, values in draws.items()}}) for k in (25, _DRAWS // 2)
            )
            bounds = jnp.array([bounds_of(low), bounds_of(self.guide)])
        if not isinstance(bounds, jax.core.Tracer) and not np.array_equal(*bounds):
            raise InputError(f"{label} has a support that moves with the shared parameters. Give it a constant one.")

    @eqx.filter_jit
    def log_prob_given(self, value: Any, params: Params) -> Any:
        """It is always traced, so that impossible settings give -inf and not an error."""
        return self.given(params).log_prob(value)

    def given(self, params: Params) -> Prior:
        prior = self.function(WatchedParams(params))
        return prior if isinstance(prior, Prior) else FromNumPyro(prior)

    @property
    def distribution(self) -> dist.Distribution:
        return self.guide.distribution

    def __repr__(self) -> str:
        return f"{type(self.distribution).__name__}, given the shared parameters"

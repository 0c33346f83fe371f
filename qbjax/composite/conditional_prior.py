"""The prior of a model's private parameter, conditional on the composite's shared parameters."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from qbjax.priors.base import FromNumPyro, Prior, bounds_of, numpyro_distributions
from qbjax.results.errors import InputError
from qbjax.runtime.parameters import Params, WatchedParams
from qbjax.runtime.snapshot import Snapshot
from qbjax.runtime.user_code import SCALAR

_DRAWS = 255


@dataclasses.dataclass(frozen=True)
class _Stated:
    function: Callable[[Any], Any]
    label: str

    def given(self, params: Params) -> Prior:
        if not isinstance(prior := self.function(params), Prior | numpyro_distributions().Distribution):
            raise InputError(f"{self.label} must return a prior or a NumPyro distribution, not {prior!r}.")
        return prior if isinstance(prior, Prior) else FromNumPyro(prior)


def _log_prob(params: Params, value: Any, stated: _Stated) -> Any:
    return stated.given(params).log_prob(value)


class ConditionalPrior(Prior):
    """As a `Prior` it is `guide`, which gives the support and the starts. `log_prob_given` is the true density."""

    guide: Prior
    function: Callable[[Any], Any] = eqx.field(static=True)
    snapshot: Snapshot = eqx.field(static=True)

    def __init__(self, stated: Any, name: str, priors: Mapping[str, Prior], fixed: Params) -> None:
        """`stated` is a function, or an earlier such prior, that may read the parameters in `priors` and `fixed`.

        The guide is its value at their medians.
        """
        function, earlier = (
            (stated.function, stated.snapshot) if isinstance(stated, ConditionalPrior) else (stated, None)
        )
        self.function, label = function, f"The prior for {name!r}"
        names = [*priors, *fixed]
        self.snapshot = Snapshot.take(_log_prob, names, SCALAR, _Stated(function, label), name=label, earlier=earlier)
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
        return self.snapshot(params, value, _Stated(self.function, self.snapshot.name))

    def given(self, params: Params) -> Prior:
        return _Stated(self.function, self.snapshot.name).given(WatchedParams(params))

    @property
    def distribution(self) -> Any:
        return self.guide.distribution

    def __repr__(self) -> str:
        return f"{type(self.distribution).__name__}, given the shared parameters"

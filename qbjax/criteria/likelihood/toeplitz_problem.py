"""A moving average together with its data: the likelihood of a model that has no state space."""

import dataclasses
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from qbjax.criteria.likelihood.kalman_problem import HIDDEN_GAPS, KalmanProblem
from qbjax.model_protocol import MovingAverageSource
from qbjax.results.errors import warn
from qbjax.results.status import Check, Code
from qbjax.runtime.parameters import Params
from qbjax.sequence.moving_average import MovingAverage, not_faded
from qbjax.sequence.toeplitz import Gaps, Lagged, log_densities, log_density
from qbjax.statespace.moments import or_white_noise

_TRUNCATION = 0.1  # in the log likelihood, and so about as much in a log marginal likelihood
_NOT_FINITE = "A series' formula has no finite value or slope at the steady state. Check its logs and divisions."


class _Diagnosis(NamedTuple):
    defined: Array
    faded: Array
    """For each series."""
    value: Array
    means: Array


class ToeplitzProblem(KalmanProblem):
    """The methods that are left to the filter ask the source for its state space, which it refuses."""

    source: MovingAverageSource
    most_missing: int | None = eqx.field(static=True)
    """How many values are missing, or None if that is unknown."""

    composite = "qb.Composite"

    def _process(self, params: Params) -> tuple[MovingAverage, Array]:
        """With the measurement errors among its shocks, and the means."""
        process, means = self.source.moving_average(complete := self.with_defaults(params))
        # The fading is judged first, since errors would dilute the share of the variance that comes late.
        coefficients, ok = process.coefficients, process.ok & process.faded.all()
        if self.errors.sizes():
            ok &= jnp.isfinite(root := self.errors.root(complete)).all()
            errors = np.eye(len(coefficients), 1)[..., None] * jnp.where(ok, root, 0.0)
            coefficients = jnp.concatenate([coefficients, errors], 2)
        return MovingAverage(coefficients, ok, process.rounding), jnp.zeros_like(means) if self.demean else means

    def _moments(self, process: MovingAverage, means: Array) -> tuple[Lagged, Gaps]:
        values = self.sample.values
        return or_white_noise(process.autocovariances(len(values) - 1)[0], process.ok), values - means

    def _value_under(self, process: MovingAverage, means: Array) -> Array:
        covariances, gaps = self._moments(process, means)
        total = log_density(covariances, gaps, self.most_missing)
        if first := self.sample.presample:
            before = log_density(covariances[:first], gaps[:first], self.most_missing)
            total -= jnp.where(jnp.isfinite(before), before, 0.0)
        return jnp.where(process.ok, total, -jnp.inf)

    def value(self, params: Params) -> Array:
        return self._value_under(*self._process(params))

    def contributions(self, params: Params) -> Float[Array, " period"]:
        process, means = self._process(params)
        terms = log_densities(*self._moments(process, means), self.most_missing)
        return jnp.where(process.ok, terms, -jnp.inf)[self.sample.presample :]

    def simulate(self, params: Params, key: PRNGKeyArray, periods: int) -> Array:
        process, means = self._process(params)
        return process.simulate(key, periods) + means

    def _diagnosis(self, params: Params, kept: int) -> _Diagnosis:
        """With only the first `kept` of the moving average's coefficients."""
        diagnosis: _Diagnosis = self.run(ToeplitzProblem._diagnose, params, np.arange(self.source.periods) < kept)
        return diagnosis

    def _diagnose(self, params: Params, kept: Array) -> _Diagnosis:
        own, (process, means) = self.source.moving_average(params)[0], self._process(params)
        process = dataclasses.replace(process, coefficients=process.coefficients * kept[:, None, None])
        return _Diagnosis(own.ok, own.faded, self._value_under(process, means), means)

    def means(self, params: Params) -> Array:
        return self._diagnosis(params, self.source.periods).means

    def checks(self, params: Params) -> list[Check]:
        """Why a model that has a solution may have no likelihood."""
        defined, faded, value, _ = self._diagnosis(params, self.source.periods)
        hidden = self.most_missing is not None and jnp.isnan(self.sample.values).sum() > self.most_missing

        def lasting() -> str:
            return not_faded(", ".join(np.array(self.series)[~np.asarray(faded)]), self.source.periods)

        return [
            (~defined, Code.UNDEFINED, _NOT_FINITE),
            (~faded.all(), Code.UNDEFINED, lasting),
            (hidden, Code.UNDEFINED, HIDDEN_GAPS),
            (~jnp.isfinite(value), Code.UNDEFINED, self.why_singular),
        ]

    def review(self, params: Params) -> None:
        """A permanent shock distorts the last periods of the shorter solution too, so those are also just dropped."""
        super().review(params)
        periods, shorter = self.source.periods, dataclasses.replace(self, source=self.source.shortened())
        trials = (self, periods), (self, shorter.source.periods), (shorter, periods)
        whole, *others = (float(one._diagnosis(params, kept).value) for one, kept in trials)
        if np.isfinite(whole) and (change := max(abs(other - whole) for other in others)) > _TRUNCATION:
            effect = f"it changes by {change:.2g}" if np.isfinite(change) else "the model gives none"
            warn(
                f"The truncation at {periods} periods moves the log likelihood at the estimate: with a fifth fewer, "
                f"{effect}. Compute the Jacobians over more periods, so that all paths fade before their end. If a "
                "shock is permanent, write the model in stationary variables."
            )

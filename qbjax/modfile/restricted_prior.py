"""What a file adds to the product of its priors: bounds on the solution, an endogenous prior, and a function file."""

from collections.abc import Callable, Mapping
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from qbjax.criteria.likelihood.endogenous_prior import EndogenousPrior
from qbjax.criteria.likelihood.filtering import Filtering, kalman_problem
from qbjax.dsge.calibrated import CalibratedModel
from qbjax.dsge.restrictions import BoundedSolution
from qbjax.dsge.solver import DecisionRules
from qbjax.modfile.called_files import prior_file
from qbjax.modfile.restrictions import read_bounds
from qbjax.modfile.steps import Step
from qbjax.posterior.density import JointPrior
from qbjax.posterior.quasi_posterior import QuasiPosterior, restriction_of
from qbjax.results.errors import InputError
from qbjax.runtime.compilation import compiled
from qbjax.runtime.parameters import Params

_BLOCKS = ("irf_calibration", "moment_calibration")
_FILTERS = ("hp_filter", "one_sided_hp_filter", "bandpass_filter")


class RestrictedPrior(JointPrior):
    """As in Dynare, it is not scaled back to a mass of one."""

    calibrated: CalibratedModel
    bounded: BoundedSolution | None
    file: Callable[[DecisionRules], Array] | None = eqx.field(static=True)
    endogenous: EndogenousPrior | None

    def _solve(self, params: Params) -> DecisionRules:
        calibration = self.calibrated.calibration
        return self.calibrated.rules({name: params.get(name, value) for name, value in calibration.items()})

    def log_ratio(self, params: Params, marginals: Mapping[str, Array]) -> Array:
        total: Any = 0.0 if self.endogenous is None else self.endogenous.log_density(params)
        if self.bounded is not None or self.file is not None:
            rules = self._solve(params)
            total += 0.0 if self.file is None else self.file(rules)
            holds = rules.ok if self.bounded is None else rules.ok & self.bounded.hold(rules).all()
            total = jnp.where(holds, total, -jnp.inf)
        return jnp.where(jnp.isnan(total), -jnp.inf, total)

    def broken(self, params: Params) -> list[str]:
        """The rows of `irf_calibration` and `moment_calibration` that do not hold there, each with its line."""
        if self.bounded is None:
            return []
        holds = _hold(self, {name: np.float64(value) for name, value in params.items()})
        bounds = *self.bounded.responses, *self.bounded.moments
        return [bound.source for bound, held in zip(bounds, holds, strict=True) if not held]


@compiled
def _hold(prior: RestrictedPrior, params: Params) -> Array:
    assert prior.bounded is not None
    return prior.bounded.hold(prior._solve(params))


def why_excluded(posterior: QuasiPosterior, params: Params) -> str:
    """For parameters at which only a restriction makes the posterior zero."""
    prior = restriction_of(posterior)
    if broken := prior.broken(params) if isinstance(prior, RestrictedPrior) else []:
        return f"They break the restriction at {'; and at '.join(broken[:5])}."
    return "They break a restriction on the prior."


def restrictions_of(step: Step) -> list[str]:
    """The names of what restricts the priors there, besides their own bounds."""
    file = step.assembler.file
    companion = file.with_name(f"{file.stem}_prior_restrictions.m")
    found = [word for word in _BLOCKS if step.blocks(word)]
    return found + ["endogenous_prior"] * step.options.flag("endogenous_prior") + [companion.name] * companion.is_file()


def restricted_prior(step: Step, likelihood: Filtering) -> RestrictedPrior | None:
    if not restrictions_of(step):
        return None
    return RestrictedPrior(step.calibrated, _bounded(step), prior_file(step), _endogenous(step, likelihood))


def _bounded(step: Step) -> BoundedSolution | None:
    """As in Dynare, a block replaces the one of its kind before it."""
    options = step.options
    responses, moments = (read_bounds(*blocks[-1]) if (blocks := step.blocks(word)) else () for word in _BLOCKS)
    if not responses and not moments:
        return None
    if moments and (filters := [name for name in _FILTERS if options.flag(name)]):
        raise options.error(
            filters[0], f"{filters[0]} is in force, and moment_calibration is refused for filtered moments. Remove it."
        )
    relative, in_logs = options.flag("relative_irf"), options.flag("loglinear")
    return BoundedSolution(step.calibrated, responses, moments, relative=relative, in_logs=in_logs)


def _endogenous(step: Step, likelihood: Filtering) -> EndogenousPrior | None:
    if not step.options.flag("endogenous_prior"):
        return None
    try:
        return EndogenousPrior(kalman_problem(likelihood))
    except InputError as error:
        raise step.options.error("endogenous_prior", str(error)) from None

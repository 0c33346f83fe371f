"""The quasi-posterior that an estimating command states."""

from qbjax.criteria.base import Criterion
from qbjax.criteria.likelihood.gaussian import Likelihood
from qbjax.modfile.datafile import has_data
from qbjax.modfile.starting_values import priors_of
from qbjax.modfile.step_model import model_at
from qbjax.modfile.steps import Step
from qbjax.posterior.quasi_posterior import QuasiPosterior


def likelihood_at(step: Step) -> Likelihood:
    if not step.space.observables:
        raise step.line.error(f"{step.word} needs observed variables. List them with varobs.")
    if not has_data(step):
        raise step.line.error(f"{step.word} needs data. Name a file in its option datafile.")
    return Likelihood(model_at(step))


def posterior_at(step: Step) -> QuasiPosterior:
    step.check()
    if not step.space.rows:
        raise step.line.error(f"{step.word} has nothing to estimate. Add an estimated_params block before it.")
    if step.order > 1:
        raise step.options.error("order", f"order={step.order} is refused in {step.word}. Set order=1.")
    if restrictions := restrictions_of(step):
        raise step.line.error(f"{restrictions[0]} is refused. Remove it, and state the belief in a prior.")
    return QuasiPosterior(_criterion(step), priors_of(step))


def restrictions_of(step: Step) -> list[str]:
    """The names of what restricts the priors there, besides their own bounds."""
    file = step.assembler.file
    companion = file.with_name(f"{file.stem}_prior_restrictions.m")
    found = [word for word in ("irf_calibration", "moment_calibration") if step.blocks(word)]
    return found + ["endogenous_prior"] * step.options.flag("endogenous_prior") + [companion.name] * companion.is_file()


def _criterion(step: Step) -> Criterion:
    if step.word == "estimation":
        return likelihood_at(step)
    raise step.line.error("method_of_moments is refused. Use model.file.target() with qb.MinimumDistance.")

"""Runs each numerical estimator of the QML on a posterior, and checks whether its estimate can be trusted."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jaxtyping import PRNGKeyArray

from qbjax.posterior.draws import Chains, Draws, chains_of
from qbjax.posterior.evaluation import BLOCK, CHAINS
from qbjax.posterior.feasible import Feasible, is_enough, require_feasible
from qbjax.posterior.mode import Mode, population_of, search_of
from qbjax.posterior.quasi_posterior import QuasiPosterior, density_of
from qbjax.posterior.samplers.smc import Effort, Population, explore_posterior, temper
from qbjax.results.status import Check, Code, inherited, verdict
from qbjax.runtime import progress
from qbjax.runtime.keys import fold_in, split
from qbjax.runtime.tracing import namespace, to_python
from qbjax.selection import estimators
from qbjax.selection.chib_jeliazkov import chib_jeliazkov
from qbjax.selection.estimators import Estimate
from qbjax.selection.harmonic import geweke, sims_waggoner_zha
from qbjax.selection.quadrature import quadrature
from qbjax.selection.result import Figure
from qbjax.selection.settings import check_particles


def _with_own_walk(chains: Chains, key: PRNGKeyArray, _: float) -> Estimate:
    """Draws that have no random walk behind them get the one that is best for a normal posterior."""
    return chib_jeliazkov(chains.density, chains.points, key, chains.step, 2.38 / len(chains.density.names) ** 0.5)


FROM_DRAWS: dict[str, Callable[[Chains, PRNGKeyArray, float], Estimate]] = {
    "geweke": lambda chains, key, share: geweke(chains.density, chains.points, key, share),
    "swz": lambda chains, key, share: sims_waggoner_zha(chains.density, chains.points, key, share),
    "chib-jeliazkov": _with_own_walk,
    "chib-jeliazkov-estimated": lambda chains, key, _: chib_jeliazkov(chains.density, chains.points, key, None),
    "bridge": lambda chains, key, _: estimators.bridge(chains.density, chains.points, key),
}

_LARGEST_SE = 0.5
_LARGEST_GRID_ERROR = 0.02
_LARGEST_MEMORY = 0.35  # of a chain's length, on average over the stages


def from_draws(
    methods: Sequence[str], posterior: QuasiPosterior, draws: Draws, key: PRNGKeyArray, truncation: float
) -> dict[str, Figure]:
    chains, status, estimates = chains_of(posterior, draws, fold_in(key, 0)), draws.status, {}
    unsettled = (
        status.failed,
        Code.UNRELIABLE,
        lambda: f"The draws behind this figure have not converged. {status.message}",
    )
    for name in methods:
        progress.report(f"Estimating the QML ({name})")
        estimate = FROM_DRAWS[name](chains, fold_in(key, 1 + list(FROM_DRAWS).index(name)), truncation)
        estimates[name] = _with_status(estimate, "Ask for more draws.", unsettled)
    return estimates


def smc(
    posterior: QuasiPosterior, key: PRNGKeyArray, particles: int, longest_memory: float
) -> tuple[Figure, Population]:
    check_particles(particles, len(posterior.names))
    effort = Effort(
        islands=2,
        length=-(-particles // (2 * CHAINS * BLOCK)) * BLOCK,
        kept_share=0.5,
        longest_memory=longest_memory,
        most_thin=8,
    )
    for_prior, for_tempering = split(key)
    feasible = require_feasible(density_of(posterior), for_prior, effort.particles)
    run = temper(density_of(posterior), feasible.points, for_tempering, effort, "Tempering")
    remedy, xp = "Ask for more particles.", namespace(run)
    value, se = estimators.smc(run)
    figure = _with_status(
        Estimate(value + xp.log(feasible.share), xp.sqrt(se**2 + feasible.log_share_variance)),
        remedy,
        (~is_enough(feasible), Code.UNRELIABLE, "Too few draws from the prior are feasible."),
        (
            run.temperature < 1,
            Code.UNRELIABLE,
            lambda: f"Tempering did not reach the posterior in {run.stages} stages. Narrow the widest priors.",
        ),
        (
            xp.ptp(run.log_integrals) > 4 * xp.sqrt(run.variances.sum().clip(0)) + 0.02,
            Code.UNRELIABLE,
            lambda: f"The two halves of the SMC run disagree, by {np.ptp(run.log_integrals):.2f}. {remedy}",
        ),
        (
            run.memory > _LARGEST_MEMORY * run.stages,
            Code.UNRELIABLE,
            f"SMC's particles moved too little between temperatures, so its error is understated. {remedy}",
        ),
    )
    return figure, run


def on_grid(posterior: QuasiPosterior, mode: Mode, key: PRNGKeyArray) -> Figure:
    density = density_of(posterior)
    value, error = quadrature(density, (population_of(mode) or explore_posterior(density, key)).points, search_of(mode))
    remedy = 'Use method="auto".'
    rough = "The posterior is too narrow, or too abrupt at an edge, for the finest grid."
    return _with_status(
        Estimate(value, error), remedy, (error > _LARGEST_GRID_ERROR, Code.UNRELIABLE, f"{rough} {remedy}")
    )


def _with_status(estimate: Estimate, remedy: str, *doubts: Check) -> Figure:
    xp, (value, se) = namespace(estimate), estimate
    doubt, failed = verdict(*doubts), ~xp.isfinite(value + se)
    status = verdict(
        (failed, Code.NOT_CONVERGED, lambda: doubt.message or f"The estimator failed. {remedy}"),
        inherited(doubt),
        (
            se > _LARGEST_SE,
            Code.UNRELIABLE,
            lambda: f"The Monte Carlo error of {se:.2f} is too large to be trusted itself. {remedy}",
        ),
    )
    return Figure(to_python(xp.where(failed, np.nan, value)), to_python(xp.where(failed, np.nan, se)), status)


def renormalised(figure: Figure, feasible: Feasible) -> Figure:
    """`figure`, for a prior that is scaled up to keep its mass where the likelihood is not zero."""
    xp, enough = namespace(feasible), is_enough(feasible)
    usable: Any = feasible._replace(found=xp.where(enough, feasible.found, np.nan))

    def too_few() -> str:
        return f"Only {feasible.found} of {feasible.tried} draws from the prior are feasible: too few to renormalise."

    return Figure(
        to_python(figure.log_qml - xp.log(usable.share)),
        to_python(xp.sqrt(figure.se**2 + usable.log_share_variance)),
        verdict((~enough, Code.UNRELIABLE, too_few), inherited(figure.status)),
    )

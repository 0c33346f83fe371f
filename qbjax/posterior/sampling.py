"""The public `sample`, which warms up and runs Markov chains on the quasi-posterior."""

import dataclasses
import functools
from typing import Any, Literal

import numpy as np
from jaxtyping import PRNGKeyArray

from qbjax.posterior.density import Density
from qbjax.posterior.draws import Chains, Draws, record_of, summarise, values_of, with_record
from qbjax.posterior.evaluation import BLOCK, CHAINS
from qbjax.posterior.mode import Mode, is_beyond_tempering, population_of, search_of, with_search
from qbjax.posterior.protocols import HasBlockSampler, review_draws, sample_blocks
from qbjax.posterior.quasi_posterior import QuasiPosterior, check_posterior, density_of, variant_key
from qbjax.posterior.samplers.from_mode import RandomWalk, walk_from_mode
from qbjax.posterior.samplers.hamiltonian import run_hamiltonian
from qbjax.posterior.samplers.metropolis import run_chains
from qbjax.posterior.samplers.random_walk import run_walk
from qbjax.posterior.samplers.smc import Population, explore_posterior
from qbjax.posterior.samplers.warm_up import (
    BRIEF,
    MOST_THIN,
    USUAL,
    Warm,
    from_modes,
    is_slow,
    persist,
    single_normal,
    spread_starts,
    tune,
    warm_up,
    with_modes,
)
from qbjax.results.errors import InputError, check_count, check_names, warn
from qbjax.runtime import progress as bar
from qbjax.runtime.keys import split
from qbjax.runtime.memory import check_memory
from qbjax.runtime.tracing import is_traced, to_python, traceable

Sampler = Literal["mixture", "rwmh", "hmc", "nuts", "gibbs"] | RandomWalk

_BRIEF_DRAWS = 200
_MOST_THIN = {"mixture": int(MOST_THIN), "rwmh": 100}


@dataclasses.dataclass(frozen=True)
class Sampling:
    """Checked settings of a sampler."""

    method: Sampler = "mixture"
    chains: int = 64
    draws: int = 1000
    thin: int | Literal["auto"] = "auto"
    brief: bool = False
    """Whether to try a short warm-up first."""

    @classmethod
    def of(cls, method: Sampler, chains: int, draws: int | None, thin: Any, se: float | None) -> "Sampling":
        """A stated precision of the QML lets the default sampler begin with a short run."""
        brief = se is not None and draws is None and method == "mixture"
        usual = _BRIEF_DRAWS if brief else cls.draws
        return cls(method, chains, usual if draws is None else draws, thin, brief)

    def in_full(self) -> "Sampling":
        """The usual settings, in place of brief ones."""
        return dataclasses.replace(self, draws=Sampling.draws, brief=False) if self.brief else self

    def __post_init__(self) -> None:
        if not isinstance(self.method, RandomWalk):
            check_names([self.method], ("mixture", "rwmh", "hmc", "nuts", "gibbs"), "sampler")
        check_count(self.chains, "chains")
        check_count(self.draws, "draws", 8)
        if self.thin != "auto":
            check_count(self.thin, 'thin, unless it is "auto",')

    def check_size(self, parameters: int) -> None:
        """On the host, R-hat needs the draws in five more forms at once."""
        traced, what = is_traced(), f"{self.chains:,} chains of {self.draws:,} draws"
        numbers = int(self.chains) * int(self.draws) * ((1 if traced else 6) * parameters + 2)
        check_memory(numbers, what, "Lower chains or draws. To run longer, raise thin.", on_device=traced)

    def check(self, posterior: QuasiPosterior) -> None:
        self.check_size(len(posterior.names))
        if self.method == "gibbs" and not isinstance(posterior.criterion, HasBlockSampler):
            raise InputError('The sampler "gibbs" takes its blocks from a qb.Composite. Use "mixture".')


@traceable
def sample(
    posterior: QuasiPosterior,
    key: PRNGKeyArray,
    *,
    method: Sampler = "mixture",
    chains: int = 64,
    draws: int = 1000,
    thin: int | Literal["auto"] = 1,
    mode: Mode | None = None,
    progress: bool = True,
) -> Draws:
    """Draw from the quasi-posterior with vectorised chains on all devices. Warm-up and tuning are automatic.

    Parameters
    ----------
    posterior : QuasiPosterior
        The criterion and the priors.
    key : JAX key or int
        The source of the random numbers.
    method : {"mixture", "rwmh", "hmc", "nuts", "gibbs"} or RandomWalk, default "mixture"
        "mixture" proposes from a fitted mixture of t densities, with some random-walk steps. It needs no derivatives,
        and moves between modes. "rwmh" is the random walk alone. "hmc" and "nuts" use gradients. "gibbs" is for a
        `Composite`, and moves one model's parameters at a time. A `qb.RandomWalk` starts at the mode with the settings
        that it states, and needs no warm-up.
    chains : int, default 64
        The number of chains.
    draws : int, default 1000
        The number of draws that each chain keeps, after warm-up.
    thin : int or "auto", default 1
        The number of steps for each kept draw. "auto" chooses it from the autocorrelation in warm-up.
    mode : Mode, optional
        The result of `find_mode` for this posterior. It saves repeating the exploration, and starts some chains at the
        modes. By default the sampler explores for itself.
    progress : bool, default True
        Whether to show a progress bar.

    Returns
    -------
    Draws
        The draws, with their diagnostics of convergence.

    Examples
    --------
    >>> import qbjax as qb
    >>> import numpy as np
    >>> target = qb.Target([0.9, 1.1], [[0.02, 0.0], [0.0, 0.02]], nobs=100)
    >>> criterion = qb.MinimumDistance(lambda params: params["mu"] * np.ones(2), target)
    >>> posterior = qb.QuasiPosterior(criterion, {"mu": qb.priors.Normal(0.0, 1.0)})
    >>> mu = qb.sample(posterior, key=0).params["mu"]
    >>> round(float(mu.mean()), 1), round(float(mu.std()), 2)
    (1.0, 0.1)
    """
    check_posterior(posterior)
    settings = Sampling(method, chains, draws, thin)
    settings.check(posterior)
    for_mode, for_draws = split(variant_key(posterior, key))
    with bar.showing(progress):
        mode = None if mode is None else with_search(posterior, mode, for_mode)
        return draw(posterior, for_draws, settings, mode, None)


def draw(
    posterior: QuasiPosterior, key: PRNGKeyArray, settings: Sampling, mode: Mode | None, population: Population | None
) -> Draws:
    """Warm up from `population`, or else from the mode's, or else from a new one. Then sample."""
    for_prior, for_modes, for_draws, for_retry, for_longer = split(key, 5)
    if isinstance(settings.method, RandomWalk):
        mode = with_search(posterior, mode, for_modes)
        return _reviewed(posterior, _walk_from_mode(posterior, for_draws, settings, mode))
    if shaped := population is None and mode is not None and is_beyond_tempering(mode):
        assert mode is not None
        warm, settings = from_modes(density_of(posterior), search_of(mode), for_modes), settings.in_full()
    else:
        warm = _from_particles(density_of(posterior), mode, population, for_prior, for_modes)
    attempt = functools.partial(_draw, posterior, regular=True if mode is None else mode.status.ok)
    result, warm = attempt(for_draws, settings, warm, shaped=shaped)
    if is_traced():
        return result
    if result.status.failed and settings.brief:
        result, warm = attempt(for_longer, settings.in_full(), warm, shaped=False)
    if result.status.failed and settings.method in ("mixture", "gibbs") and settings.thin == "auto":
        # Chains stick where the proposal is too thin. Their draws show where that is, so fit it to them.
        slower = dataclasses.replace(settings.in_full(), thin=2 * result.thin)
        result, _ = attempt(for_retry, slower, warm, shaped=True)
    return _reviewed(posterior, result)


def _from_particles(
    density: Density,
    mode: Mode | None,
    population: Population | None,
    for_prior: PRNGKeyArray,
    for_modes: PRNGKeyArray,
) -> Warm:
    """Half of the chains start at the modes instead, unless those lie far below the mass that tempering found."""
    population = population or (mode and population_of(mode)) or explore_posterior(density, for_prior)
    warm = Warm(population.points, population.moves)
    if mode is None:
        return warm
    has_mass = (search_of(mode).ends.log_mass > population.log_integrals.max() - 7).any()
    return with_modes(density, warm, search_of(mode), has_mass, for_modes) if is_traced() or has_mass else warm


def _reviewed(posterior: QuasiPosterior, draws: Draws) -> Draws:
    if is_traced():
        return draws
    record = record_of(draws)
    assert record.points is not None
    density = density_of(posterior).in_space(natural=record.natural)
    found = review_draws(posterior.criterion, density, posterior.priors, draws.params, record.points)
    for message in found:
        warn(message)
    return with_record(draws, warnings=tuple(found))


def _walk_from_mode(posterior: QuasiPosterior, key: PRNGKeyArray, settings: Sampling, mode: Mode) -> Draws:
    assert isinstance(settings.method, RandomWalk)
    thin = 1 if settings.thin == "auto" else settings.thin
    sizes = {"chains": settings.chains, "draws": settings.draws, "thin": thin}
    chains, acceptance = walk_from_mode(density_of(posterior), search_of(mode), settings.method, key, **sizes)
    draws = summarise(
        posterior, chains, method="rwmh from the mode", thin=thin, acceptance=to_python(acceptance), divergences=0
    )
    # Chains that all start at one mode agree with each other even if they never leave it.
    low, high = values_of(draws).min((1, 2)), values_of(draws).max((1, 2))
    local_modes = search_of(mode).ends.x[:, np.array(density_of(posterior).slots(draws.names))]
    unvisited = (abs(local_modes - (low + high) / 2) > 0.6 * (high - low)).any(1)
    on_a_ridge = (mode.status == "not identified") & (not settings.method.adapt)
    missed_mode = (search_of(mode).rival & unvisited).any()
    return with_record(draws, missed_mode=to_python(missed_mode), on_a_ridge=to_python(on_a_ridge))


def _draw(
    posterior: QuasiPosterior, key: PRNGKeyArray, settings: Sampling, warm: Warm, *, shaped: bool, regular: Any
) -> tuple[Draws, Warm]:
    """If `shaped`, then `warm` knows the posterior's shape better than a short round would."""
    for_warm_up, for_tuning, for_draws, for_persisting = split(key, 4)
    density, blocks, method = density_of(posterior), -(-settings.draws // BLOCK), str(settings.method)
    schedule = BRIEF if settings.brief else USUAL
    if method != "gibbs":
        warm = warm if shaped else warm_up(density, warm, for_warm_up, schedule)
        if shaped or (not is_traced() and not settings.brief and is_slow(warm)):
            warm = persist(density, warm, for_persisting)
    step, divergences = None, 0
    most_thin = _MOST_THIN.get(method, 1) if settings.thin == "auto" else 1
    if method == "gibbs":
        keys, fixed_thin = (for_warm_up, for_draws), None if settings.thin == "auto" else settings.thin
        points, thin, acceptance = sample_blocks(
            density, warm.points, keys, settings.chains, settings.draws, fixed_thin
        )
    elif method in ("hmc", "nuts"):
        thin = 1 if settings.thin == "auto" else settings.thin
        start, factor = spread_starts(warm.points, settings.chains), single_normal(warm.points).factors[0]
        trajectories = run_hamiltonian(density, start, factor, for_draws, method=method, blocks=blocks, thin=thin)
        points, acceptance, divergences = (
            trajectories.points,
            trajectories.acceptance.mean(),
            trajectories.divergences.sum().astype(int),
        )
    else:
        warm = tune(
            density, warm, for_tuning, schedule, walk_only=method == "rwmh", most_thin=most_thin, regular=regular
        )
        thin = warm.moves.thin if settings.thin == "auto" else np.int64(settings.thin)
        start, step = spread_starts(warm.points, settings.chains), warm.moves.step_factor
        if method == "rwmh" and settings.thin == 1:
            points, acceptance = run_walk(density, start, step, for_draws, draws=settings.draws)
        else:
            run = run_chains(
                density, start, warm.moves._replace(thin=thin), np.float64(1), for_draws, settings.draws, "Sampling"
            )
            points, acceptance = run.points, run.accepted.sum() / run.tried.sum()
    diagnostics = {"thin": to_python(thin), "acceptance": to_python(acceptance), "divergences": to_python(divergences)}
    kept = Chains(density, points.take(np.s_[:, -settings.draws :]), step)
    result = summarise(posterior, kept, method=method, **diagnostics)
    return result, warm._replace(points=points) if settings.chains >= CHAINS else warm

"""The public `find_mode`, which searches for the posterior mode from many starts, and its results."""

from typing import Any

import equinox as eqx
import numpy as np
import pandas as pd
from jaxtyping import Float, PRNGKeyArray

from qbjax.posterior.density import constrain, unconstrain
from qbjax.posterior.evaluation import draw_from_prior, evaluate
from qbjax.posterior.feasible import draw_feasible, is_enough, require_feasible
from qbjax.posterior.optimize.exploration import explore_and_search
from qbjax.posterior.optimize.multistart import Multistart, check_starts, search
from qbjax.posterior.optimize.newton import LocalOptimum
from qbjax.posterior.optimize.objective import compile_taylor
from qbjax.posterior.quasi_posterior import QuasiPosterior, check_posterior, density_of, variant_key
from qbjax.posterior.samplers.mixture import COMPONENTS
from qbjax.posterior.samplers.smc import EXPLORE, Population
from qbjax.results.display import Result
from qbjax.results.errors import InputError, check_names
from qbjax.results.status import Code, Status, name_direction
from qbjax.results.wording import Paper
from qbjax.runtime import progress as bar
from qbjax.runtime.keys import split
from qbjax.runtime.parameters import Params, as_finite_scalars, describe
from qbjax.runtime.programs import compiling_ahead
from qbjax.runtime.tracing import is_traced, namespace, same_values, to_python, traceable

_CANDIDATES = 2048
_FAR_SHORT = 30.0  # log points; with 16 parameters exploration is up to ten short


class LocalMode(eqx.Module):
    """A distinct point at which searches for the mode ended, as in the `local_modes` of a `Mode`.

    Attributes
    ----------
    params : dict of str to float
        The free parameters at this point.
    log_density : float
        The log quasi-likelihood plus the log prior there.
    status : Status
        The point is a true interior maximum only if this is ok.
    starts : int
        How many searches ended here.
    matters : bool
        Whether it may hold a real share of the posterior.

    Examples
    --------
    >>> import qbjax as qb
    >>> import numpy as np
    >>> target = qb.Target([0.9, 1.1], [[0.02, 0.0], [0.0, 0.02]], nobs=100)
    >>> criterion = qb.MinimumDistance(lambda params: params["mu"] * np.ones(2), target)
    >>> posterior = qb.QuasiPosterior(criterion, {"mu": qb.priors.Normal(0.0, 1.0)})
    >>> best = qb.find_mode(posterior, key=0, explore=False).local_modes[0]
    >>> round(best.params["mu"], 2), best.starts, best.matters
    (0.99, 20, True)
    """

    params: dict[str, float]
    log_density: float
    status: Status
    starts: int
    matters: bool

    def __repr__(self) -> str:
        return f"LocalMode(log_density={self.log_density:.3f}, {self.status.name}, {describe(self.params)})"


class Mode(Result):
    """The result of `find_mode`: the highest point that the search found, in the parameters as the user wrote them.

    Attributes
    ----------
    params : dict of str to float
        The free parameters at the mode.
    names : tuple of str
        The free parameters, in the order of the priors.
    log_density : float
        The log quasi-likelihood plus the log prior there.
    hessian : array, [parameter, parameter]
        The exact Hessian of the log posterior, in the order of `names`.
    local_modes : tuple of LocalMode
        Every distinct end of a search, this one first. Under a JAX transformation it holds this one alone.
    status : Status
        It is ok at an interior maximum, and otherwise "at edge", "not identified" or "not converged".
    notes : tuple of str
        The diagnostics, in plain words.

    Examples
    --------
    >>> import qbjax as qb
    >>> import numpy as np
    >>> target = qb.Target([0.9, 1.1], [[0.02, 0.0], [0.0, 0.02]], nobs=100)
    >>> criterion = qb.MinimumDistance(lambda params: params["mu"] * np.ones(2), target)
    >>> posterior = qb.QuasiPosterior(criterion, {"mu": qb.priors.Normal(0.0, 1.0)})
    >>> mode = qb.find_mode(posterior, key=0, explore=False)
    >>> mode.status.name, mode.hessian.round(1).tolist()
    ('ok', [[-101.0]])
    """

    names: tuple[str, ...] = eqx.field(static=True)
    hessian: Float[np.ndarray, "parameter parameter"]
    local_modes: tuple[LocalMode, ...]
    _search: Multistart | None = None
    _population: Population | None = None

    @property
    def params(self) -> dict[str, float]:
        """The free parameters at the mode."""
        return {name: self.local_modes[0].params[name] for name in self.names}

    @property
    def log_density(self) -> float:
        """The log quasi-likelihood plus the log prior at the mode."""
        return self.local_modes[0].log_density

    @property
    def status(self) -> Status:
        """Whether the point is an interior maximum, and if not, why."""
        return self.local_modes[0].status

    def to_frame(self) -> pd.DataFrame:
        """Tabulate the mode.

        Returns
        -------
        DataFrame
            For each parameter, its mode and the standard deviation that the curvature there implies.
        """
        sd = np.sqrt(np.diag(np.linalg.inv(-self.hessian))) if self.status.ok else np.nan
        return pd.DataFrame({"mode": self.params}).assign(sd=sd)

    def _paper(self, level: float | None) -> Paper:
        return Paper("Posterior mode", "Parameter", [f"The log density at the mode is {self.log_density:.3f}."])

    def _heading(self) -> str:
        starts, best = sum(mode.starts for mode in self.local_modes), self.local_modes[0].starts
        return f"Mode: log density {self.log_density:.3f}, {self.status.name}, reached by {best} of {starts} starts"

    def _remarks(self) -> list[str]:
        return [self.status.message, describe_rivals(self)]


def search_of(mode: Mode) -> Multistart:
    """The local searches behind a mode that `with_search` returned."""
    assert mode._search is not None
    return mode._search


def population_of(mode: Mode) -> Population | None:
    """The tempered particles that the search explored with, if any."""
    return mode._population


def has_rivals(mode: Mode) -> Any:
    """Whether another mode may hold a real share of the posterior."""
    return any(other.matters for other in mode.local_modes[1:]) if mode._search is None else mode._search.rival.any()


def is_beyond_tempering(mode: Mode) -> bool:
    """Whether a direct call found few modes that matter, all regular, and exploration fell far short of their mass.

    That happens with dozens of parameters and much data. Tempering would need millions of evaluations to catch up.
    """
    if is_traced() or mode._population is None:
        return False
    regular = [local.status.ok for local in mode.local_modes if local.matters]
    if not all(regular) or len(regular) > COMPONENTS:  # a proposal has a component for each
        return False
    return bool(mode._population.log_integrals.max() < search_of(mode).best.log_mass - _FAR_SHORT)


def describe_rivals(mode: Mode) -> str:
    """A sentence on the other modes that matter, if there are any."""
    rivals = [other for other in mode.local_modes[1:] if other.matters]
    if not rivals:
        return ""
    heights = ", ".join(f"{other.log_density:.2f}" for other in (mode.local_modes[0], *rivals[:4]))
    kind = "modes" if all(other.status.ok for other in rivals) else "modes or stalled searches"
    return f"There are {len(rivals) + 1} separate {kind} of similar height (log densities {heights})."


@traceable
def find_mode(
    posterior: QuasiPosterior,
    key: PRNGKeyArray,
    *,
    starts: int = 20,
    start: Params | None = None,
    explore: bool = True,
    progress: bool = True,
) -> Mode:
    """Maximise the posterior from many starts.

    Parameters
    ----------
    posterior : QuasiPosterior
        The criterion and the priors.
    key : JAX key or int
        The source of the random numbers.
    starts : int, default 20
        The number of local searches. They begin at draws from the prior where the likelihood is not zero.
    start : dict of str to float, optional
        Values for one of the searches to begin at. Parameters left out take their prior's median. By default no search
        has a given start.
    explore : bool, default True
        Whether to begin two of the searches where a short tempering run ends. That finds mass which gradients lead away
        from, at the cost of 3,200 evaluations for each of its stages, of which a hard posterior has a dozen.
    progress : bool, default True
        Whether to show a progress bar.

    Returns
    -------
    Mode
        The highest point found, its Hessian and status, and the other points where searches ended.

    Examples
    --------
    >>> import qbjax as qb
    >>> import numpy as np
    >>> target = qb.Target([0.9, 1.1], [[0.02, 0.0], [0.0, 0.02]], nobs=100)
    >>> criterion = qb.MinimumDistance(lambda params: params["mu"] * np.ones(2), target)
    >>> posterior = qb.QuasiPosterior(criterion, {"mu": qb.priors.Normal(0.0, 1.0)})
    >>> round(qb.find_mode(posterior, key=0, explore=False).params["mu"], 2)
    0.99
    """
    with bar.showing(progress):
        return locate(posterior, key, starts=starts, start=start, explore=explore)


def locate(
    posterior: QuasiPosterior,
    key: PRNGKeyArray,
    *,
    starts: int = 20,
    start: Params | None = None,
    explore: bool = True,
    brief: bool = False,
) -> Mode:
    """As `find_mode`. If `brief`, it explores in full only if a glance leaves doubt."""
    check_posterior(posterior)
    check_starts(starts, len(posterior.names))
    given = as_finite_scalars({} if start is None else start)
    check_names(given, posterior.names, "free parameter", "start")
    for_prior, for_tempering = split(variant_key(posterior, key))
    density, count = density_of(posterior), EXPLORE.particles if explore else _CANDIDATES
    with compiling_ahead(lambda: compile_taylor(density)):
        feasible = (draw_feasible if given else require_feasible)(density, for_prior, count)
        chosen = _place_start(posterior, given, feasible.points.z) if given else np.zeros((0, len(density.names)))
        enough, population = is_traced() or is_enough(feasible), None
        if explore and enough:
            found, population = explore_and_search(density, feasible, chosen, starts, for_tempering, brief=brief)
        else:
            prior_draws = feasible.points if enough else draw_from_prior(density, for_prior, count)
            found = search(density, prior_draws, chosen, starts)
    slots = density.slots(posterior.names)
    return Mode(
        posterior.names, found.best.hessian[np.ix_(slots, slots)], _local_modes(posterior, found), found, population
    )


def with_search(posterior: QuasiPosterior, mode: Mode | None, key: PRNGKeyArray, *, brief: bool = False) -> Mode:
    """`mode`, checked against the posterior, or a new one. It carries its search, which a saved mode has lost."""
    if mode is not None and (not isinstance(mode, Mode) or mode.names != posterior.names):
        raise InputError("mode must be the result of find_mode for this posterior.")
    if mode is None or mode._search is None:
        return locate(posterior, key, start=None if mode is None else mode.params, brief=brief)
    if not is_traced() and not same_values(mode._search.objective.density, density_of(posterior)):
        raise InputError("This mode was found for another posterior. Leave mode out, or call find_mode on this one.")
    return mode


def _place_start(posterior: QuasiPosterior, given: Params, prior_draws: Any) -> Any:
    density, xp = density_of(posterior), namespace()
    (medians,), _ = constrain(density, xp.median(prior_draws, 0)[None])
    params = {name: given.get(name, median) for name, median in zip(density.names, medians, strict=True)}
    z = unconstrain(density, xp.array([list(params.values())]))
    if is_traced():
        return z
    for name in given:
        if not np.isfinite(z[0, density.names.index(name)]):
            raise InputError(f"The start {name}={given[name]} is not inside the support of {posterior.priors[name]!r}.")
    if not np.isfinite(evaluate(density, z).log_kernel[0]):
        status = posterior.criterion.status({name: params[name] for name in posterior.names})
        raise InputError(f"The likelihood is zero at the given start. {status.message} Give another, or none.")
    return z


def _local_modes(posterior: QuasiPosterior, found: Multistart) -> tuple[LocalMode, ...]:
    density, names = density_of(posterior), posterior.names
    slots, parked = density.slots(names), len(density.names) - len(names)

    def local_mode(index: Any, starts: Any, matters: Any) -> LocalMode:
        optimum = LocalOptimum(*(values[index] for values in found.ends))
        params = {name: to_python(optimum.x[slot]) for name, slot in zip(names, slots, strict=True)}
        log_density = to_python(optimum.value + parked / 2 * np.log(2 * np.pi))  # a parked slot holds a standard normal
        return LocalMode(params, log_density, _explain(optimum, posterior, slots), to_python(starts), bool(matters))

    leader = found.leader
    if is_traced():
        return (local_mode(0, (leader == 0).sum(), True),)
    while not np.array_equal(leader[leader], leader):
        leader = leader[leader]
    return tuple(local_mode(k, np.sum(leader == k), k == 0 or found.rival[k]) for k in np.unique(leader))


def _explain(optimum: LocalOptimum, posterior: QuasiPosterior, slots: Any) -> Status:
    if is_traced():
        return Status(optimum.code)
    code, names = Code(int(optimum.code)), posterior.names
    if code == Code.AT_EDGE:
        edges = {name: optimum.x[k] for name, k in zip(names, slots, strict=True) if optimum.at_edge[k]}
        priors = " and ".join(repr(posterior.priors[name]) for name in edges)
        return Status(
            code,
            f"The mode lies on the edge of the prior's support, at {describe(edges)}, so the search found no interior "
            f"mode under {priors}. Widen that prior, choose one whose density vanishes there, or fix the parameter.",
        )
    if code == Code.NOT_IDENTIFIED:
        return Status(
            code,
            f"The posterior is flat along {name_direction(optimum.flattest[slots], names)}, so the mode is not unique. "
            "Fix a parameter, or give it an informative prior.",
        )
    if code == Code.NOT_CONVERGED and optimum.blocked and optimum.differentiable:
        return Status(
            code,
            "The search stalled at the edge of the region where the model has a unique stable solution, with the "
            "density still rising. The point is only the best one found. Rely on the draws.",
        )
    if code == Code.NOT_CONVERGED and not optimum.differentiable:
        return Status(
            code,
            "The search could not go on, because the criterion's derivatives are not finite. A NaN in the data does "
            "that even under jnp.nansum, and so does one in the branch that jnp.where does not take. Remove it first.",
        )
    if code == Code.NOT_CONVERGED:
        return Status(
            code,
            "The search stopped where the density is not at a maximum. The criterion may have a kink or no "
            "maximum. Try more starts, or rely on the draws.",
        )
    return Status(code)

"""The public `minimise`, which finds the classical estimate: the criterion's minimum over the priors' support."""

from typing import Any

import equinox as eqx
import numpy as np
import pandas as pd
from jaxtyping import PRNGKeyArray

from qbjax.criteria.base import scale_of
from qbjax.criteria.protocols import FitsLinearTerms, classical, perfect_fit, term_count
from qbjax.criteria.scale import Comparable
from qbjax.posterior.mode import Mode, population_of, search_of, with_search
from qbjax.posterior.optimize.annealing import anneal_likelihood
from qbjax.posterior.optimize.classical import LikelihoodMaximum, maximise_likelihood
from qbjax.posterior.protocols import why_no_minimum
from qbjax.posterior.quasi_posterior import QuasiPosterior, check_posterior, density_of, variant_key, with_criterion
from qbjax.posterior.samplers.smc import explore_posterior
from qbjax.results.errors import InputError
from qbjax.results.status import Code, Status, verdict
from qbjax.results.wording import Paper
from qbjax.runtime import progress as bar
from qbjax.runtime.keys import split
from qbjax.runtime.tracing import is_traced, namespace, to_python, traceable


class Optimum(Comparable):
    """A point estimate, with a figure by which models can be ranked."""

    names: tuple[str, ...] = eqx.field(static=True)
    _estimates: tuple[Any, ...]
    status: Status
    _terms: int = eqx.field(static=True, default=0, kw_only=True)

    @property
    def params(self) -> dict[str, float]:
        """The estimate of each free parameter."""
        return dict(zip(self.names, self._estimates, strict=True))

    def to_frame(self) -> pd.DataFrame:
        return pd.DataFrame({"estimate": self.params})


def parameter_count(optimum: Optimum) -> int:
    """With those that the criterion fits itself, such as news."""
    return len(optimum.names) + optimum._terms


def estimates_at(posterior: QuasiPosterior, maximum: LikelihoodMaximum) -> tuple[Any, ...]:
    """The free parameters there. They are NaN if the likelihood is zero even at its maximum."""
    xp = namespace()
    x = xp.where(xp.isfinite(maximum.log_likelihood), maximum.x, np.nan)
    return tuple(to_python(x[slot]) for slot in density_of(posterior).slots(posterior.names))


class Minimum(Optimum):
    """The result of `minimise`: the least value of a criterion over the priors' support, edges included.

    Attributes
    ----------
    params : dict of str to float
        The parameters at the minimum, which are the classical estimate.
    names : tuple of str
        The free parameters, in the order of the priors.
    value : float
        `1/2 d'Wd` for a distance or for GMM. For any other criterion, minus the log quasi-likelihood.
    interior : bool
        Whether `params` is an isolated point, clear of every edge. `value` holds either way.
    status : Status
        Whether the search for `value` settled. It is ok on an edge too.
    notes : tuple of str
        The diagnostics, in plain words.

    Examples
    --------
    >>> import qbjax as qb
    >>> import numpy as np
    >>> target = qb.Target([0.9, 1.1], [[0.02, 0.0], [0.0, 0.02]], nobs=100)
    >>> criterion = qb.MinimumDistance(lambda params: params["mu"] * np.ones(2), target)
    >>> posterior = qb.QuasiPosterior(criterion, {"mu": qb.priors.Normal(0.0, 1.0)})
    >>> minimum = qb.minimise(posterior, key=0)
    >>> round(minimum.value, 3), minimum.interior
    (0.5, True)
    """

    value: float
    interior: bool

    def _paper(self, level: float | None) -> Paper:
        return Paper("Estimates that minimise the criterion", "Parameter", [f"The minimum is {self.value:.4f}."])

    def _heading(self) -> str:
        return f"Minimum of the criterion: {self.value:.4f}, {self.status.name}"

    def _remarks(self) -> list[str]:
        irregular = "The minimum is at an edge or along a flat direction, so the usual standard errors do not hold."
        return [self.status.message, irregular if self.status.ok and not self.interior else ""]


@traceable
def minimise(
    posterior: QuasiPosterior, key: PRNGKeyArray, *, mode: Mode | None = None, progress: bool = True
) -> Minimum:
    """Minimise the criterion alone, which gives the classical estimate.

    Parameters
    ----------
    posterior : QuasiPosterior
        The criterion and the priors. The priors give only the bounds and the starts of the searches.
    key : JAX key or int
        The source of the random numbers.
    mode : Mode, optional
        The result of `find_mode` for this posterior, whose searches are then carried on. By default the mode is found
        first.
    progress : bool, default True
        Whether to show a progress bar.

    Returns
    -------
    Minimum
        The estimate, and the criterion's value there. `compare` ranks such results.

    Examples
    --------
    >>> import qbjax as qb
    >>> import numpy as np
    >>> target = qb.Target([0.9, 1.1], [[0.02, 0.0], [0.0, 0.02]], nobs=100)
    >>> criterion = qb.MinimumDistance(lambda params: params["mu"] * np.ones(2), target)
    >>> posterior = qb.QuasiPosterior(criterion, {"mu": qb.priors.Normal(0.0, 1.0)})
    >>> round(qb.minimise(posterior, key=0).params["mu"], 3)
    1.0
    """
    check_posterior(posterior)
    for_mode, for_tempering, for_annealing = split(variant_key(posterior, key), 3)
    density, criterion = density_of(with_criterion(posterior, classical)), posterior.criterion
    if reason := why_no_minimum(criterion):
        raise InputError(reason)
    with bar.showing(progress):
        mode = with_search(posterior, mode, for_mode)
        found, population = search_of(mode), population_of(mode)
        if isinstance(criterion, FitsLinearTerms):  # the mode's search counted their prior
            found, population = found._replace(objective=found.objective._replace(density=density)), None
        maximum = maximise_likelihood(found)
        if not is_traced() and not maximum.converged:
            population = population or explore_posterior(density, for_tempering)
            last = population.points.take(np.s_[:, -1])
            maximum = anneal_likelihood(density, last, population.moves, maximum, for_annealing)
    unsettled = "The search for the criterion's minimum did not settle, so the figure is only an upper bound."
    return Minimum(
        posterior.names,
        estimates_at(posterior, maximum),
        verdict((~maximum.converged, Code.NOT_CONVERGED, unsettled)),
        to_python(perfect_fit(criterion, posterior.names) - maximum.log_likelihood),
        to_python(maximum.interior),
        _scale=scale_of(criterion, posterior.names),
        _terms=term_count(criterion),
    )

"""The criterion's minimum, which is the classical estimate."""

from typing import Any

import equinox as eqx
import jax
import numpy as np
import pandas as pd
from jaxtyping import PRNGKeyArray

from qbjax.composite.criterion import Composite
from qbjax.posterior.density import constrain
from qbjax.posterior.mode import Mode, searched
from qbjax.posterior.optimize.criterion_minimum import LikelihoodMaximum, anneal_likelihood, climb_likelihood
from qbjax.posterior.quasi_posterior import QuasiPosterior, check_posterior
from qbjax.results.display import Result
from qbjax.results.errors import InputError
from qbjax.results.status import Code, Status, verdict
from qbjax.runtime import progress as bar
from qbjax.runtime.tracing import is_traced, namespace, to_python, traceable


class Optimum(Result):
    """A point estimate, with a figure by which models can be ranked."""

    names: tuple[str, ...] = eqx.field(static=True)
    _estimates: tuple[Any, ...]
    status: Status
    _scale: tuple[str, str] = eqx.field(static=True)

    @property
    def params(self) -> dict[str, float]:
        return dict(zip(self.names, self._estimates, strict=True))

    def to_frame(self) -> pd.DataFrame:
        return pd.DataFrame({"estimate": self.params})


def estimates_at(posterior: QuasiPosterior, peak: LikelihoodMaximum) -> tuple[Any, ...]:
    """The free parameters there. They are NaN if the likelihood is zero even at its peak."""
    density, xp = posterior._density, namespace()
    x = xp.where(xp.isfinite(peak.log_likelihood), constrain(density, peak.z[None])[0][0], np.nan)
    return tuple(to_python(x[slot]) for slot in density.slots(posterior.names))


class Minimum(Optimum):
    """The least value of a criterion over the priors' support, edges included."""

    value: float
    """`1/2 d'Wd` for a distance or for GMM. For any other criterion, minus the log quasi-likelihood."""
    interior: bool
    """Whether `params` is an isolated point, clear of every edge. `value` holds either way."""

    def _heading(self) -> str:
        return f"Minimum of the criterion: {self.value:.4f}, {self.status.name}"

    def _remarks(self) -> list[str]:
        irregular = "The minimum is at an edge or along a flat direction, so the usual standard errors do not hold."
        return [self.status.message, irregular if self.status.ok and not self.interior else ""]


@traceable
def minimise(
    posterior: QuasiPosterior, key: PRNGKeyArray, *, mode: Mode | None = None, progress: bool = True
) -> Minimum:
    """Minimise the criterion alone. The priors give only its bounds and the starts of the searches.

    Args:
        mode: The result of `find_mode` for this posterior, whose searches are then carried on.
        progress: Show a progress bar.
    """
    check_posterior(posterior)
    for_mode, for_tempering, for_annealing = jax.random.split(posterior._key(key), 3)
    density, criterion = posterior._density, posterior._criterion
    if isinstance(criterion, Composite) and criterion._weights.values is None:
        raise InputError("A composite likelihood is highest with all weight on one model. Fix them with with_weights.")
    with bar.showing(progress):
        mode = searched(posterior, mode, for_mode)
        assert mode._search is not None
        peak = climb_likelihood(mode._search)
        if not is_traced() and not peak.converged:
            population = mode._population or posterior._explore(for_tempering)
            last = population.points.take(np.s_[:, -1])
            peak = anneal_likelihood(density, last, population.moves, peak, for_annealing)
    unsettled = "The search for the criterion's minimum did not settle, so the figure is only an upper bound."
    return Minimum(
        posterior.names,
        estimates_at(posterior, peak),
        verdict((~peak.converged, Code.NOT_CONVERGED, unsettled)),
        criterion._scale(density.names),
        to_python(criterion._ceiling(density.names) - peak.log_likelihood),
        to_python(peak.interior),
    )

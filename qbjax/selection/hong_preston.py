"""The information criterion of Hong and Preston (2012), from the maximised empirical likelihood."""

import math

import numpy as np
from jaxtyping import PRNGKeyArray

from qbjax.criteria.base import scale_of
from qbjax.criteria.protocols import HasMomentConditions, empirical_likelihood, sample_size
from qbjax.posterior.density import evaluate
from qbjax.posterior.feasible import require_feasible
from qbjax.posterior.minimum import Optimum, estimates_at
from qbjax.posterior.optimize.classical import maximise_likelihood
from qbjax.posterior.optimize.multistart import search
from qbjax.posterior.quasi_posterior import QuasiPosterior, check_posterior, density_of, variant_key
from qbjax.results.errors import InputError, check_count, check_number
from qbjax.results.status import Code, verdict
from qbjax.runtime import progress as bar
from qbjax.runtime.parameters import replace_field
from qbjax.runtime.tracing import namespace, to_python, traceable

_PRIOR_DRAWS = 1024
_CANDIDATES = 64


class HongPreston(Optimum):
    """`value` is `log_likelihood - penalty`, and higher is better. It is -inf if no parameters fit the conditions."""

    log_likelihood: float
    """The log of the maximised empirical likelihood ratio, which is at most zero."""
    penalty: float

    @property
    def value(self) -> float:
        return self.log_likelihood - self.penalty

    def _heading(self) -> str:
        parts = f"log likelihood ratio {self.log_likelihood:.3f}, penalty {self.penalty:.3f}"
        return f"Hong-Preston criterion: {self.value:.3f} ({parts}), {self.status.name}"

    def _remarks(self) -> list[str]:
        return [self.status.message]


@traceable
def hong_preston(
    posterior: QuasiPosterior,
    key: PRNGKeyArray,
    *,
    penalty: float | None = None,
    starts: int = 8,
    progress: bool = True,
) -> HongPreston:
    """Maximise the empirical likelihood of a GMM criterion's conditions, and penalise the number of parameters.

    It takes the observations to be independent, and the parameters to be identified. The priors give only bounds and
    starts.

    Args:
        penalty: For each free parameter. The default is `sqrt(T) log T`. Among models that do not nest, the choice
            is consistent if the penalty grows faster than `sqrt(T)` and slower than T.
        starts: The number of local searches.
        progress: Show a progress bar.
    """
    check_posterior(posterior)
    gmm = posterior.criterion
    if not isinstance(gmm, HasMomentConditions):
        raise InputError(
            f"hong_preston needs the observations' moment conditions: a GMM criterion, not {type(gmm).__name__}."
        )
    count = sample_size(gmm, posterior.names)
    per_parameter = math.sqrt(count) * math.log(count) if penalty is None else check_number(penalty, "penalty", least=0)
    check_count(starts, "starts")
    density, xp = density_of(posterior), namespace()
    assert isinstance(density.criterion, HasMomentConditions)
    empirical = replace_field(density, "criterion", empirical_likelihood(density.criterion))
    with bar.showing(progress):
        # The empirical likelihood is costly, and zero on most of the prior. GMM shows where to look for it.
        draws = require_feasible(density, variant_key(posterior, key), _PRIOR_DRAWS).points
        promising = draws.z[xp.argsort(-draws.log_likelihood)[:_CANDIDATES]]
        gmm_modes = search(density, draws, promising[:starts], starts).interior
        candidates = evaluate(empirical, xp.concatenate([gmm_modes[:1], promising, gmm_modes[1:]]))
        found = search(empirical, candidates, candidates.z[:0], starts)
        maximum = maximise_likelihood(found)
    empty = ~xp.isfinite(maximum.log_likelihood)
    outside = (
        "No parameters were found that put zero inside the convex hull of the conditions, so the model is rejected."
    )
    unsettled = "The search for the maximum did not settle, so the figure is only a lower bound. Try more starts."
    return HongPreston(
        posterior.names,
        estimates_at(posterior, maximum),
        verdict((empty, Code.UNDEFINED, outside), (~maximum.converged, Code.NOT_CONVERGED, unsettled)),
        to_python(xp.where(empty, -np.inf, maximum.log_likelihood)),
        per_parameter * len(posterior.names),
        _scale=scale_of(empirical.criterion, density.names),
    )

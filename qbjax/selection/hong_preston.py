"""The information criterion of Hong and Preston (2012), from the maximised empirical likelihood."""

import math

import numpy as np
from jaxtyping import PRNGKeyArray

from qbjax.criteria.base import scale_of
from qbjax.criteria.protocols import HasMomentConditions, empirical_likelihood, sample_size
from qbjax.posterior.evaluation import evaluate
from qbjax.posterior.feasible import require_feasible
from qbjax.posterior.minimum import Optimum, estimates_at
from qbjax.posterior.optimize.classical import maximise_likelihood
from qbjax.posterior.optimize.multistart import check_starts, search
from qbjax.posterior.quasi_posterior import QuasiPosterior, check_posterior, density_of, variant_key
from qbjax.results.errors import InputError, check_number
from qbjax.results.status import Code, verdict
from qbjax.results.wording import Paper
from qbjax.runtime import progress as bar
from qbjax.runtime.parameters import replace_field
from qbjax.runtime.tracing import namespace, to_python, traceable

_PRIOR_DRAWS = 1024
_CANDIDATES = 64


class HongPreston(Optimum):
    """The result of `hong_preston`: an information criterion from the maximised empirical likelihood.

    Attributes
    ----------
    value : float
        `log_likelihood - penalty`. Higher is better. It is -inf if no parameters fit the conditions.
    log_likelihood : float
        The log of the maximised empirical likelihood ratio, which is at most zero.
    penalty : float
        The penalty for all free parameters together.
    params : dict of str to float
        The parameters that maximise the empirical likelihood.
    names : tuple of str
        The free parameters, in the order of the priors.
    status : Status
        It is "undefined" if no parameters fit the conditions, and "not converged" if the search did not settle.
    notes : tuple of str
        The diagnostics, in plain words.

    Examples
    --------
    >>> import qbjax as qb
    >>> import numpy as np
    >>> data = np.array([0.0, 0.5, 1.0, 1.5, 2.0])
    >>> gmm = qb.GMM(lambda params, y: y - params["mu"], data, weighting="identity", hac_lags=0)
    >>> posterior = qb.QuasiPosterior(gmm, {"mu": qb.priors.Normal(0.0, 1.0)})
    >>> result = qb.hong_preston(posterior, key=0)
    >>> round(result.params["mu"], 2), round(result.penalty, 2)
    (1.0, 3.6)
    """

    log_likelihood: float
    penalty: float

    @property
    def value(self) -> float:
        """The log empirical likelihood ratio less the penalty. Higher is better."""
        return self.log_likelihood - self.penalty

    def _paper(self, level: float | None) -> Paper:
        parts = f"a log likelihood ratio of {self.log_likelihood:.3f} and a penalty of {self.penalty:.3f}"
        facts = [f"The Hong-Preston criterion is {self.value:.3f}, from {parts}."]
        return Paper("Empirical-likelihood estimates", "Parameter", facts)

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

    It takes the observations to be independent, and the parameters to be identified.

    Parameters
    ----------
    posterior : QuasiPosterior
        The posterior of a `GMM` criterion. The priors give only the bounds and the starts of the searches.
    key : JAX key or int
        The source of the random numbers.
    penalty : float, optional
        The penalty for each free parameter. The default is `sqrt(T) log T`. Among models that do not nest, the choice
        is consistent if the penalty grows faster than `sqrt(T)` and slower than T.
    starts : int, default 8
        The number of local searches.
    progress : bool, default True
        Whether to show a progress bar.

    Returns
    -------
    HongPreston
        The criterion's value and the estimate. `compare` ranks such results.

    Examples
    --------
    >>> import qbjax as qb
    >>> import numpy as np
    >>> data = np.array([0.0, 0.5, 1.0, 1.5, 2.0])
    >>> gmm = qb.GMM(lambda params, y: y - params["mu"], data, weighting="identity", hac_lags=0)
    >>> posterior = qb.QuasiPosterior(gmm, {"mu": qb.priors.Normal(0.0, 1.0)})
    >>> round(qb.hong_preston(posterior, key=0, penalty=2.0).value, 2)  # one condition can be met exactly
    -2.0
    """
    check_posterior(posterior)
    gmm = posterior.criterion
    if not isinstance(gmm, HasMomentConditions):
        raise InputError(
            f"hong_preston needs the observations' moment conditions: a GMM criterion, not {type(gmm).__name__}."
        )
    count = sample_size(gmm, posterior.names)
    per_parameter = math.sqrt(count) * math.log(count) if penalty is None else check_number(penalty, "penalty", least=0)
    check_starts(starts, len(posterior.names))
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

"""Two-step GMM, and the two-step composite estimator."""

from typing import Literal

import jax
from jaxtyping import PRNGKeyArray

from qbjax.criteria.moments.gmm import GMM
from qbjax.posterior.minimum import minimise
from qbjax.posterior.quasi_posterior import QuasiPosterior, check_posterior, variant_key
from qbjax.results.errors import InputError, check_count, check_names, warn
from qbjax.runtime.tracing import is_traced, traceable
from qbjax.workflows.protocols import HasFirstStep, second_step


@traceable
def two_step(
    posterior: QuasiPosterior,
    key: PRNGKeyArray,
    *,
    weighting: Literal["optimal", "diagonal"] = "optimal",
    updates: int = 1,
    progress: bool = True,
) -> QuasiPosterior:
    """Hold a first step's estimates fixed: the weights of GMM, or a composite's private parameters.

    For GMM, the first step minimises the criterion as it is given, over the priors' support. The textbook first step
    has a criterion with `weighting="identity"`. For a `Composite`, each model is maximised alone (Pakel, Shephard and
    Sheppard, 2011). The `sandwich` then includes the first step's error, and the raw draws do not.

    Parameters
    ----------
    posterior : QuasiPosterior
        The posterior of a `GMM` criterion or of a `Composite`.
    key : JAX key or int
        The source of the random numbers.
    weighting : {"optimal", "diagonal"}, default "optimal"
        For GMM, whether the new weights are the inverse of the HAC covariance, or of its diagonal.
    updates : int, default 1
        For GMM, how many times to estimate and reweigh. Many give iterated GMM.
    progress : bool, default True
        Whether to show a progress bar.

    Returns
    -------
    QuasiPosterior
        The posterior of the second step. For a composite, only the shared parameters stay free.

    Examples
    --------
    >>> import qbjax as qb
    >>> import numpy as np
    >>> data = np.array([0.0, 0.5, 1.0, 1.5, 2.0])
    >>> gmm = qb.GMM(lambda params, y: y - params["mu"], data, weighting="identity", hac_lags=0)
    >>> posterior = qb.QuasiPosterior(gmm, {"mu": qb.priors.Normal(0.0, 1.0)})
    >>> second = qb.two_step(posterior, key=0).criterion
    >>> second.weighting, round(float(second.distance({"mu": 0.0})), 2)
    ('optimal', 5.0)
    """
    check_posterior(posterior)
    if isinstance(composite := posterior.criterion, HasFirstStep):
        if (weighting, updates) != ("optimal", 1):
            raise InputError("weighting and updates belong to GMM. Leave them out for a composite.")
        return second_step(composite, posterior, key, progress)
    if not isinstance(criterion := posterior.criterion, GMM):
        raise InputError(f"two_step needs a GMM criterion or a Composite, not {type(criterion).__name__}.")
    check_names([weighting], ("optimal", "diagonal"), "weighting")
    for own_key in jax.random.split(variant_key(posterior, key), check_count(updates, "updates")):
        first = minimise(posterior, own_key, progress=progress)
        if not is_traced() and not first.status.ok:
            warn(f"The weights come from a first estimate that is in doubt. {first.status.message}")
        posterior = QuasiPosterior(criterion.weighted_at(first.params, weighting=weighting), posterior.priors)
    return posterior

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
    """The same posterior, with a first step's estimates held fixed: GMM weights, or a composite's private parameters.

    For GMM, that estimate minimises the criterion as it is given, over the priors' support. The textbook first step has
    `weighting="identity"`. For a `Composite`, each model is maximised alone (Pakel, Shephard and Sheppard, 2011). The
    `sandwich` then includes the first step's error, and the raw draws do not.

    Args:
        weighting: For GMM, the inverse of the HAC covariance, or of its diagonal.
        updates: For GMM, how many times to estimate and reweigh. Many give iterated GMM.
        progress: Show a progress bar.
    """
    check_posterior(posterior)
    if isinstance(composite := posterior.criterion, HasFirstStep):
        if (weighting, updates) != ("optimal", 1):
            raise InputError("weighting and updates belong to GMM. Leave them out for a composite.")
        return second_step(composite, posterior, key, progress)
    if not isinstance(posterior.criterion, GMM):
        raise InputError(f"two_step needs a GMM criterion or a Composite, not {type(posterior.criterion).__name__}.")
    check_names([weighting], ("optimal", "diagonal"), "weighting")
    for own_key in jax.random.split(variant_key(posterior, key), check_count(updates, "updates")):
        first, criterion = minimise(posterior, own_key, progress=progress), posterior.criterion
        assert isinstance(criterion, GMM)
        if not is_traced() and not first.status.ok:
            warn(f"The weights come from a first estimate that is in doubt. {first.status.message}")
        posterior = QuasiPosterior(criterion.weighted_at(first.params, weighting=weighting), posterior.priors)
    return posterior

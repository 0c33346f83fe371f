"""How a criterion may take part in a workflow. Most criteria implement none of this.

The protocols' methods have an underscore, because any other name on a public class would be public.
"""

import abc

from jaxtyping import PRNGKeyArray

from qbjax.criteria.base import Criterion
from qbjax.criteria.scores import Derivatives
from qbjax.posterior.quasi_posterior import QuasiPosterior
from qbjax.workflows.fit import Fit


class ExtendsFit(Criterion):
    """It has results of its own to add to those of `estimate`."""

    def _extend_fit(self, fit: Fit, posterior: QuasiPosterior, derivatives: Derivatives | None) -> Fit:
        return fit


def extend_fit(fit: Fit, posterior: QuasiPosterior, derivatives: Derivatives | None) -> Fit:
    """`derivatives` are the criterion's at the mode."""
    criterion = posterior.criterion
    return criterion._extend_fit(fit, posterior, derivatives) if isinstance(criterion, ExtendsFit) else fit


class HasFirstStep(Criterion):
    """Some of its parameters can be estimated first, and then held fixed."""

    @abc.abstractmethod
    def _second_step(self, posterior: QuasiPosterior, key: PRNGKeyArray, progress: bool) -> QuasiPosterior: ...


def second_step(
    criterion: HasFirstStep, posterior: QuasiPosterior, key: PRNGKeyArray, progress: bool
) -> QuasiPosterior:
    """Carry out the first step, and give the posterior of the remaining parameters."""
    return criterion._second_step(posterior, key, progress)

"""The likelihood-ratio set of Guerron-Quintana, Inoue and Kilian (2013)."""

from collections.abc import Sequence
from typing import Any, Literal

import scipy
from jaxtyping import Array, PRNGKeyArray

from qbjax.inference.classical.deviance import StructuralDeviance, minimise_deviance
from qbjax.inference.classical.minimal_form import check_strong
from qbjax.inference.classical.reduced_form import ReducedForm, is_settled, reduced_form_details
from qbjax.inference.sets.confidence_set import ConfidenceSet, InvertedTest, invert
from qbjax.inference.sets.interval import check_level
from qbjax.inference.sets.statistic import Statistic
from qbjax.linalg.levenberg_marquardt import BoundedMinimum, Vector
from qbjax.posterior.optimize.parameter_space import Space
from qbjax.results.errors import InputError, check_count, check_names
from qbjax.results.status import Code, inherited
from qbjax.runtime.keys import as_key
from qbjax.runtime.tracing import traceable


class LikelihoodRatio(Statistic):
    """Twice the amount by which the log likelihood falls short of a `reference` value."""

    deviance: StructuralDeviance
    space: Space
    reference: Any

    def __call__(self, x: Vector) -> Array:
        return self.deviance(x) + 2 * self.reference

    def minimise(self, starts: Any, box: Any = None) -> BoundedMinimum:
        space = self.space
        minima = minimise_deviance(
            self.deviance, space.scale, starts, box or (space.floor, space.ceiling), -2 * self.reference
        )
        return minima._replace(value=minima.value + 2 * self.reference)


def chi2_test(
    kind: str, level: float, names: Sequence[str], strong: Sequence[str], given: int | None, counted: int | None
) -> InvertedTest:
    """`given` overrides the `counted` degrees of freedom. Each strongly identified parameter takes one away."""
    if isinstance(strong, str):
        raise InputError(f'strong must be a list of parameters, such as ["{strong}"].')
    check_names(strong, names, "free parameter", "strong")
    concentrated = tuple(name for name in names if name in strong)
    if len(concentrated) == len(names):
        raise InputError("strong names every parameter, which leaves none for the set. Leave out those of interest.")
    whole = counted if given is None else check_count(given, "degrees_of_freedom")
    assert whole is not None
    if whole <= len(concentrated):
        raise InputError(
            f"The reduced form has {whole} degrees of freedom, too few for {len(concentrated)} strong parameters."
        )
    remarks = [f"The critical value is that of chi-squared with {whole - len(concentrated)} degrees of freedom."]
    if concentrated:
        remarks.append(
            f"That is {whole}, less one for each of {', '.join(concentrated)}, which are taken as well identified."
        )
    if counted not in (None, whole):
        remarks.append(f"The {whole} were given. The reduced form's numerical rank is {counted}.")
    critical = float(scipy.stats.chi2.ppf(check_level(level), whole - len(concentrated)))
    remedy = "Widen the bounds, free more parameters, or add shocks or measurement errors."
    return InvertedTest(kind, level, critical, remedy, whole - len(concentrated), concentrated, " ".join(remarks))


@traceable
def lr_set(
    result: ReducedForm,
    key: PRNGKeyArray,
    *,
    level: float = 0.9,
    strong: Sequence[str] = (),
    degrees_of_freedom: int | None = None,
    against: Literal["reduced form", "model"] = "reduced form",
    progress: bool = True,
) -> ConfidenceSet:
    """Find the parameters at which the likelihood is not significantly below the reduced form's maximum.

    This is the likelihood-ratio set of Guerron-Quintana, Inoue and Kilian (2013). It holds however weakly the
    parameters are identified, so long as the reduced form is well identified.

    Parameters
    ----------
    result : ReducedForm
        The result of `reduced_form`.
    key : JAX key or int
        The random key, or a seed, for the exploration of the set.
    level : float, default 0.9
        The confidence level, between zero and one.
    strong : sequence of str, optional
        Parameters known to be well identified. They are concentrated out, which shrinks the set of the others.
    degrees_of_freedom : int, optional
        The reduced form's degrees of freedom, in place of its numerical rank.
    against : {"reduced form", "model"}, default "reduced form"
        With "model" the statistic is measured from the model's own maximum, with the same critical value. That set
        contains the other, so it is conservative. It is never empty, and does not depend on the reduced form's search.
    progress : bool, default True
        Whether to show a progress bar.

    Returns
    -------
    ConfidenceSet
        The set. It can test a point, and give an interval for any function of the parameters.

    Examples
    --------
    >>> import qbjax as qb
    >>> import numpy as np
    >>> def ar1(params):
    ...     return qb.StateSpace(transition=params["rho"], impact=1.0, loading=1.0)
    >>> data = np.random.default_rng(6).normal(size=(50, 1))  # the true rho is zero
    >>> likelihood = qb.Likelihood(ar1, data, sequential=True)
    >>> result = qb.reduced_form(likelihood, {"rho": (-0.9, 0.9)}, key=0, starts=2, progress=False)
    >>> region = qb.lr_set(result, key=0, progress=False)
    >>> {"rho": 0.0} in region, {"rho": 0.8} in region
    (True, False)
    """
    if not isinstance(result, ReducedForm):
        raise InputError(f"lr_set needs the result of qb.reduced_form, not a {type(result).__name__}.")
    check_names([against], ("reduced form", "model"), "choice of against")
    details = reduced_form_details(result)
    space, minima, outer = details.space, details.minima, against == "model"
    test = chi2_test(
        "outer LR" if outer else "LR", level, space.names, strong, degrees_of_freedom, result.form.degrees_of_freedom
    )
    check_strong(result.form, test.strong)
    reference = result.structural_log_likelihood if outer else result.log_likelihood
    minima = minima._replace(value=minima.value + 2 * reference)
    empty = minima.value.min() > test.critical
    doubted, *doubt = inherited(result.form.status if outer else result.status)
    checks: list[Any] = [
        (
            empty & ~is_settled(minima),
            Code.NOT_CONVERGED,
            "No point of the set was found, and the search for one did not settle. Try more starts.",
        ),
        # A higher maximum of the reduced form would leave an empty set empty.
        (doubted & ~(empty & (result.status == "not converged")), *doubt),
    ]
    statistic = LikelihoodRatio(details.structural, space, reference)
    return invert(test, statistic, space, minima, checks, as_key(key), progress=progress)

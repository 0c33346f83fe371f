"""Maximum likelihood for a model and for its reduced form, which is an unrestricted state space."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import scipy
from jaxtyping import Array, PRNGKeyArray

from qbjax.criteria.likelihood.gaussian import Likelihood
from qbjax.criteria.protocols import review_estimate
from qbjax.inference.classical.deviance import StructuralDeviance, minimise_deviance, space_of
from qbjax.inference.classical.minimal_form import (
    MinimalForm,
    UnrestrictedDeviance,
    check_form_fits,
    minimal_form,
    minimal_form_details,
    unrestricted,
)
from qbjax.inference.sets.statistic import values_at
from qbjax.linalg.levenberg_marquardt import BoundedMinimum, Vector
from qbjax.linalg.stein import spectral_radius
from qbjax.posterior.optimize.multistart import check_starts
from qbjax.posterior.optimize.parameter_space import Bounds, Space, scatter
from qbjax.results.display import Result, format_number, format_probability
from qbjax.results.errors import InputError
from qbjax.results.status import Code, Status, inherited, verdict
from qbjax.results.wording import Paper
from qbjax.runtime import progress as bar
from qbjax.runtime.compilation import compiled
from qbjax.runtime.keys import as_key
from qbjax.runtime.parameters import Params, replace_field
from qbjax.runtime.tracing import is_traced, namespace, to_python, traceable
from qbjax.statespace.state_space import StateSpace, state_space_of

ROUNDING = 1e-5  # of a likelihood ratio statistic
UNSETTLED = "The search for the model's maximum did not settle, so the true one is higher. Try more starts."

_SAME_VALUE = 0.02
_FAR = 1e4  # an entry of a balanced form, in units of the series' sizes


class ReducedFormDetails(eqx.Module):
    """What a `ReducedForm` keeps of its searches, for the likelihood-ratio set."""

    unrestricted_minima: BoundedMinimum
    """The reduced form's deviance after the search from each start. The points themselves are left out."""
    minima: BoundedMinimum
    """The result of the search from each start, for the model's deviance."""
    structural: StructuralDeviance
    space: Space


class ReducedForm(Result):
    """The highest likelihood that was found with the model's restrictions, and without them.

    `reduced_form` returns it.

    Attributes
    ----------
    form : MinimalForm
        The reduced form's size and degrees of freedom.
    log_likelihood : float
        The reduced form's maximum. It is NaN if the search ended below the model's maximum.
    fitted : StateSpace
        The reduced form at its maximum.
    structural_log_likelihood : float
        The model's maximum.
    structural_params : dict of str to float
        Where the model's likelihood is highest. That is no consistent estimate of a weakly identified parameter.
    statistic : float
        The likelihood ratio of the model's restrictions, which is twice the difference between the two maxima.
    status : Status
        Whether both searches settled, and the ranks of `form` are sure.

    Examples
    --------
    >>> import qbjax as qb
    >>> import numpy as np
    >>> def ar1(params):
    ...     return qb.StateSpace(transition=params["rho"], impact=1.0, loading=1.0)
    >>> data = np.random.default_rng(6).normal(size=(50, 1))  # the true rho is zero
    >>> likelihood = qb.Likelihood(ar1, data, sequential=True)
    >>> result = qb.reduced_form(likelihood, {"rho": (-0.9, 0.9)}, key=0, starts=2, progress=False)
    >>> result.status.name, result.statistic < 3.84  # the unit variance of the shock is not rejected
    ('ok', True)
    """

    form: MinimalForm
    log_likelihood: float
    fitted: StateSpace
    structural_log_likelihood: float
    status: Status
    _details: ReducedFormDetails

    @property
    def structural_params(self) -> dict[str, float]:
        """Where the model's likelihood is highest. That is no consistent estimate of a weakly identified parameter."""
        space, minima = self._details.space, self._details.minima
        x = space.snapped(minima.x[minima.value.argmin()])
        return {name: to_python(value) for name, value in space.params(x).items()}

    @property
    def statistic(self) -> float:
        """The likelihood ratio of the model's restrictions."""
        return 2 * (self.log_likelihood - self.structural_log_likelihood)

    def to_frame(self) -> pd.DataFrame:
        """Tabulate the two maxima.

        Returns
        -------
        DataFrame
            A row for the model and one for the reduced form, with the `log_likelihood`, the number of `identified`
            combinations of parameters, and how many starts it was `reached_by`.
        """
        rows = {
            "model": (self.structural_log_likelihood, self.form.structural_rank, _reached(self._details.minima)),
            "reduced form": (
                self.log_likelihood,
                self.form.degrees_of_freedom,
                _reached(self._details.unrestricted_minima),
            ),
        }
        return pd.DataFrame(rows.values(), list(rows), ["log_likelihood", "identified", "reached_by"])

    def _paper(self, level: float | None) -> Paper:
        headings = {"identified": "Identified parameters"}
        return Paper("The model against its reduced form", columns=["log_likelihood", "identified"], headings=headings)

    def _heading(self) -> str:
        values = f"{self.log_likelihood:.2f}, against {self.structural_log_likelihood:.2f} for the model"
        return f"Reduced form: log likelihood {values}, {self.status.name}"

    def _remarks(self) -> list[str]:
        count = self.form.degrees_of_freedom - self.form.structural_rank
        chance = format_probability(scipy.stats.chi2.sf(self.statistic, count))
        test = (
            f"The likelihood ratio is {format_number(self.statistic)}, for {count} restriction{'s' * (count > 1)}. "
            f"If the model's parameters are well identified, its p-value is {chance}."
        )
        return [self.status.message, test if count > 0 else ""]


def reduced_form_details(result: ReducedForm) -> ReducedFormDetails:
    return result._details


def is_settled(minima: BoundedMinimum) -> Any:
    return ((minima.code == int(Code.OK)) & (minima.value < minima.value.min() + _SAME_VALUE)).any()


def _reached(minima: BoundedMinimum) -> str:
    return f"{np.sum(minima.value <= minima.value.min() + _SAME_VALUE)} of {len(minima.value)} starts"


@traceable
def reduced_form(
    likelihood: Likelihood,
    bounds: Bounds,
    key: PRNGKeyArray,
    *,
    start: Params | None = None,
    starts: int = 8,
    form: MinimalForm | None = None,
    progress: bool = True,
) -> ReducedForm:
    """Maximise the likelihood within bounds, and then over all state spaces of the model's minimal order.

    The two maxima give the likelihood-ratio test of the model's restrictions. Pass the result to `lr_set` for a
    confidence set.

    Parameters
    ----------
    likelihood : Likelihood
        The model's likelihood. It must have a stationary start, as with `initial="stationary"`.
    bounds : dict
        The pair `(lower, upper)` for each free parameter. A side may be infinite.
    key : JAX key or int
        The random key, or a seed, for the starting points.
    start : dict of str to float, optional
        Where the first search begins. The default is a model's calibration, or else the middle of the bounds.
    starts : int, default 8
        The number of searches of each kind. One of those in the reduced form begins at the model's maximum.
    form : MinimalForm, optional
        The result of `minimal_form` for this model and these parameters. The default computes it. Under `jit` it must
        be given.
    progress : bool, default True
        Whether to show a progress bar.

    Returns
    -------
    ReducedForm
        Both maxima, and where they lie.

    Examples
    --------
    >>> import qbjax as qb
    >>> import numpy as np
    >>> def ar1(params):
    ...     return qb.StateSpace(transition=params["rho"], impact=1.0, loading=1.0)
    >>> data = np.random.default_rng(6).normal(size=(50, 1))  # the true rho is zero
    >>> likelihood = qb.Likelihood(ar1, data, sequential=True)
    >>> result = qb.reduced_form(likelihood, {"rho": (-0.9, 0.9)}, key=0, starts=2, progress=False)
    >>> result.status.name, result.statistic < 3.84  # the unit variance of the shock is not rejected
    ('ok', True)
    """
    space = space_of(likelihood, bounds, start, "reduced_form")
    count = check_starts(starts, len(space.names))
    if form is not None:
        if not isinstance(form, MinimalForm):
            raise InputError(f"form must be the result of minimal_form, not a {type(form).__name__}.")
        check_form_fits(form, likelihood, space.names)
    for_form, for_model, for_entries = jax.random.split(as_key(key), 3)
    structural, xp = StructuralDeviance(likelihood, space.names), namespace()
    with bar.showing(progress):
        form = minimal_form(likelihood, bounds, for_form, start=start) if form is None else form
        minima = maximise(structural, space, for_model, count)
        least = minima.value.min()
        bar.report("Maximising the reduced form", 0.5)
        details, estimate = minimal_form_details(form), minima.x[minima.value.argmin()]
        free, entries = _free_starts(structural, details.form, details.free_means, estimate, for_entries, count)
        free = replace_field(free, "likelihood", structural.likelihood)  # a compiled program returns only arrays
        unrestricted_minima = minimise_deviance(free, np.ones(entries.shape[1]), entries, (-_FAR, _FAR), least)
    best = unrestricted_minima.value.argmin()
    lowest = unrestricted_minima.value[best]
    below = "The reduced form's likelihood came out below the model's, so its search failed. Try more starts."
    unsettled = (
        "The search for the reduced form's maximum did not settle, so the true one is higher, and a set based on it "
        "is wider than it should be. With many parameters for the sample, the maximum is irregular."
    )
    failed = ~(lowest <= least + ROUNDING)
    status = verdict(
        (failed, Code.UNDEFINED, below),
        (~is_settled(unrestricted_minima), Code.NOT_CONVERGED, unsettled),
        (~is_settled(minima), Code.NOT_CONVERGED, UNSETTLED),
        inherited(form.status),
    )
    return ReducedForm(
        form,
        to_python(xp.where(failed, np.nan, -lowest / 2)),
        _state_space(free, unrestricted_minima.x[best]),
        to_python(-least / 2),
        status,
        ReducedFormDetails(unrestricted_minima._replace(x=None), minima, structural, space),
    )


def maximise(structural: StructuralDeviance, space: Space, key: PRNGKeyArray, count: int) -> BoundedMinimum:
    """Searches for the model's own maximum."""
    bar.report("Maximising the likelihood")
    points = _feasible_starts(structural, space, key, count)
    minima = minimise_deviance(structural, space.scale, points, (space.floor, space.ceiling), 0.0)
    if not is_traced() and np.isinf(minima.value.min()):
        cause = structural.likelihood.status(space.params(space.guess)).message
        raise InputError(f"The likelihood is zero at all {count} starts. At the first: {cause} Give another start.")
    review_estimate(structural.likelihood, space.params(minima.x[minima.value.argmin()]))
    return minima


def _feasible_starts(structural: StructuralDeviance, space: Space, key: PRNGKeyArray, count: int) -> Any:
    """Further and further from the guess. Of eight points at about each distance, the best is taken."""
    points = scatter(space, space.guess, key, 16 * count)[: 8 * count]
    best = values_at(structural, points).reshape(count, 8).argmin(1)
    return points[8 * np.arange(count) + best * (np.arange(count) > 0)]


@compiled
def _free_starts(
    structural: StructuralDeviance, form: Any, means: tuple[int, ...], x: Vector, key: PRNGKeyArray, count: int
) -> tuple[UnrestrictedDeviance, Array]:
    """The model's maximum, and ever larger disturbances of it. Their roots are kept inside the unit circle."""
    system = structural.dynamics(x).system
    free = unrestricted(structural.likelihood, system, form, means)
    centre, size = free.vector(system), form.order**2
    noise = (
        jnp.linspace(0, 0.3, count)[:, None] / max(form.order, 1) ** 0.5 * jax.random.normal(key, (count, len(centre)))
    )
    transitions, others = jnp.split(centre + noise, [size], 1)
    radii = jax.vmap(spectral_radius)(transitions.reshape(count, form.order, form.order))
    shrink = jnp.where((radii > 0.98) & (np.arange(count) > 0), 0.98 / radii, 1.0)
    return replace_field(free, "likelihood", None), jnp.concatenate([transitions * shrink[:, None], others], 1)


@compiled
def _state_space(free: UnrestrictedDeviance, x: Vector) -> StateSpace:
    return state_space_of(free.dynamics(x).system)

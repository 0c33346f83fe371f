"""The result of `sandwich`: an estimate with its covariance, and its sensitivity to the moments."""

from typing import Any

import equinox as eqx
import numpy as np
import pandas as pd

from qbjax.inference.classical.quantity import Function, Quantity
from qbjax.inference.sets.statistic import with_slope
from qbjax.labels import label_frame
from qbjax.posterior.optimize.parameter_space import Space
from qbjax.results.display import Result
from qbjax.results.errors import InputError
from qbjax.results.status import Status
from qbjax.results.wording import Paper
from qbjax.runtime.tracing import namespace, to_python


class MatchedMoments(eqx.Module):
    """The standard errors and the names of the moments, which are the columns of a sensitivity matrix."""

    se: Any
    labels: tuple[Any, ...] | None = eqx.field(static=True)


class Sandwich(Result):
    """The sampling covariance of an estimate. `sandwich` returns it.

    Attributes
    ----------
    names : tuple of str
        The free parameters.
    params : dict of str to float
        The estimate at which the covariance was computed.
    covariance : array, [parameter, parameter]
        The covariance, in the order of `names`. It is NaN if it cannot be computed.
    se : dict of str to float
        The standard errors.
    sensitivity : array, [parameter, moment], or None
        The change in the estimate for a unit change in each moment of the target, `(J'WJ)^-1 J'W` (Andrews, Gentzkow
        and Shapiro, 2017). For GMM the change is one in the mean of a condition. Other criteria have None.
    status : Status
        Whether the errors hold, and if not, why.

    Examples
    --------
    >>> import qbjax as qb
    >>> import numpy as np
    >>> target = qb.Target([0.9, 1.1], [[0.02, 0.0], [0.0, 0.02]], nobs=100)
    >>> criterion = qb.MinimumDistance(lambda params: params["mu"] * np.ones(2), target)
    >>> errors = qb.sandwich(criterion, {"mu": 1.0})
    >>> round(errors.se["mu"], 3), errors.status.name
    (0.1, 'ok')
    >>> errors.sensitivity.round(2).tolist()
    [[0.5, 0.5]]
    """

    names: tuple[str, ...] = eqx.field(static=True)
    covariance: Any
    status: Status
    _estimates: tuple[Any, ...]
    sensitivity: Any = None
    _moments: MatchedMoments | None = None

    @property
    def params(self) -> dict[str, float]:
        """The estimate at which the covariance was computed, by name."""
        return dict(zip(self.names, self._estimates, strict=True))

    @property
    def se(self) -> dict[str, float]:
        """The standard errors, by name."""
        xp = namespace(self.covariance)
        return {name: to_python(xp.sqrt(self.covariance[..., k, k].clip(0))) for k, name in enumerate(self.names)}

    def se_of(self, function: Function) -> float:
        """Give the standard error of a function of the free parameters, by the delta method.

        Parameters
        ----------
        function : str or callable
            A formula such as "1/(1 - rho)", or a JAX function from a dict of parameters to a number.

        Returns
        -------
        float
            Its standard error. From worst-case errors, it is the function's own worst-case error.
        """
        return error_along(self, value_and_gradient(self, function)[1])

    def _error_along(self, gradient: Any) -> Any:
        return (gradient @ self.covariance @ gradient).clip(0) ** 0.5

    def to_frame(self) -> pd.DataFrame:
        """Tabulate the estimate and its standard errors.

        Returns
        -------
        DataFrame
            A row for each parameter, with the columns `estimate` and `se`.
        """
        return pd.DataFrame({"estimate": self.params, "se": self.se})

    def _paper(self, level: float | None) -> Paper:
        return Paper("Estimates with sandwich standard errors", "Parameter")

    def _heading(self) -> str:
        return f"Sandwich errors: {self.status.name}"

    def _remarks(self) -> list[str]:
        return [self.status.message]


def error_along(errors: Sandwich, gradient: Any) -> float:
    """The standard error of a function that has this gradient."""
    return to_python(errors._error_along(gradient))


def value_and_gradient(errors: Sandwich, function: Function) -> tuple[Any, Any]:
    """Of a function of the free parameters, at the estimate."""
    if np.ndim(errors.covariance) != 2:
        raise InputError("These are the errors of many estimates. Call this method inside the function that you map.")
    space = Space.of(dict.fromkeys(errors.names, (-np.inf, np.inf)), {}, {})
    return with_slope(Quantity(space, function), namespace(errors).asarray(errors._estimates, float))


def moments_of(errors: Sandwich) -> MatchedMoments:
    """Only for errors that have a sensitivity."""
    assert errors._moments is not None
    return errors._moments


def moment_index(moments: MatchedMoments) -> pd.Index:
    """Their labels, or else their places in the target."""
    if moments.labels is None:
        return pd.RangeIndex(len(moments.se), name="moment")
    return pd.MultiIndex.from_frame(label_frame(moments.labels))

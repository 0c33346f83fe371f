"""Standard errors that need only the moments' own, and hold under any correlation (Cocci and Plagborg-Møller)."""

from collections.abc import Mapping
from typing import Any

import equinox as eqx
import numpy as np
import pandas as pd

from qbjax.criteria.scores import LinearMoments
from qbjax.inference.classical.efficient_moments import EfficientEstimates, select_moments
from qbjax.inference.classical.quantity import Function
from qbjax.inference.classical.residual_tests import ResidualTests, judge_residuals
from qbjax.inference.classical.standard_errors import Sandwich, moments_of, value_and_gradient
from qbjax.results.errors import InputError
from qbjax.results.wording import Heading, Paper
from qbjax.runtime.tracing import is_traced, namespace

COLUMN, HEADING = "worst_case_se", "Worst-case std. error"
MEANING = (
    "The worst-case errors of Cocci and Plagborg-Møller are the largest that any correlation between the moments "
    "could give, so intervals from them are conservative."
)


class WorstCase(Sandwich):
    """The largest standard errors that any correlation between the moments could give.

    `sandwich(..., worst_case=True)` returns it. So do `estimate` and `match`, as `.worst_case`, if the target has
    standard errors only. It is a kind of `Sandwich`.

    Attributes
    ----------
    names : tuple of str
        The free parameters.
    params : dict of str to float
        The estimate at which the errors were computed.
    se : dict of str to float
        The worst-case errors: the sum over the moments of the absolute sensitivity times the standard error.
    sensitivity : array, [parameter, moment]
        The change in the estimate for a unit change in each moment.
    covariance : array, [parameter, parameter]
        The diagonal holds the squares of `se`. The rest is NaN, because each parameter has a worst case of its own
        and no one matrix gives them all. For a function of the parameters, call `se_of`.
    status : Status
        Whether the errors hold, and if not, why.

    Examples
    --------
    >>> import qbjax as qb
    >>> import numpy as np
    >>> target = qb.Target([0.9, 1.4], se=[0.1, 0.2])
    >>> criterion = qb.MinimumDistance(lambda params: params["mu"] * np.ones(2), target)
    >>> errors = qb.sandwich(criterion, {"mu": 1.0}, worst_case=True)
    >>> round(errors.se["mu"], 3), round(errors.se_of("2*mu"), 3)
    (0.12, 0.24)
    """

    _linear: LinearMoments = eqx.field(kw_only=True)

    def efficient(self, *, functions: Mapping[str, Function] | None = None) -> EfficientEstimates:
        """Estimate each parameter from the moments that give it the least worst-case error.

        Each needs at most as many moments as there are parameters. The estimates are one linear step from `params`.
        This method does not work under `jit`.

        Parameters
        ----------
        functions : dict of str to str or callable, optional
            Functions of the free parameters to estimate as well, by name, such as `{"duration": "1/(1 - xi_p)"}`.

        Returns
        -------
        EfficientEstimates
            The estimates, their worst-case errors and the selected moments.
        """
        self._check_single("efficient")
        if not isinstance(functions := {} if functions is None else functions, Mapping):
            raise InputError('functions must give each function by name, as in {"duration": "1/(1 - xi_p)"}.')
        if clash := [name for name in functions if name in self.names]:
            raise InputError(f"The function {clash[0]!r} has the name of a parameter. Give it another.")
        rows = dict(zip(self.names, zip(self._estimates, np.eye(len(self.names)), strict=True), strict=True))
        rows |= {name: value_and_gradient(self, function) for name, function in functions.items()}
        return select_moments(rows, self._linear, moments_of(self), self.status)

    def overidentification(self) -> ResidualTests:
        """Test whether the model fits each moment, and all of them jointly, whatever their correlations.

        There must be more moments than free parameters. This method does not work under `jit`.

        Returns
        -------
        ResidualTests
            The joint statistic with its p-value, and a table of the moments' own tests.
        """
        self._check_single("overidentification")
        count, size = self._linear.directions().shape
        if count <= size:
            raise InputError(f"With {count} moments for {size} parameters there is nothing left to test. Match more.")
        return judge_residuals(self._linear, moments_of(self), self.status)

    def _check_single(self, method: str) -> None:
        if is_traced(self) or np.ndim(self.covariance) != 2:
            raise InputError(
                f"{method} takes one estimate, outside jit and vmap. Return the errors from the mapped function, and "
                "take those of replication i with jax.tree.map(lambda x: x[i], errors)."
            )

    def _error_along(self, gradient: Any) -> Any:
        return abs(gradient @ self.sensitivity) @ self._linear.se

    def _paper(self, level: float | None) -> Paper:
        headings: dict[str, Heading] = {"se": HEADING}
        return Paper("Estimates with worst-case standard errors", "Parameter", headings=headings)

    def _heading(self) -> str:
        return f"Worst-case errors: {self.status.name}"

    def _remarks(self) -> list[str]:
        return [self.status.message, MEANING]


def worst_case_variances(sensitivity: Any, se: Any) -> Any:
    """On the diagonal of a matrix of NaN, so that no delta method can give a plausible number from it."""
    variances = (abs(sensitivity) @ se) ** 2
    return namespace(variances).where(np.eye(len(variances), dtype=bool), variances, np.nan)


def with_worst_case(frame: pd.DataFrame, errors: WorstCase | None) -> pd.DataFrame:
    """A table of parameters, with a last column for these errors if there are any."""
    return frame if errors is None else frame.assign(**{COLUMN: pd.Series(errors.se)})


def linear_moments_of(errors: WorstCase) -> LinearMoments:
    return errors._linear

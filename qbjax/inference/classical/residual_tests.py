"""The overidentification tests of Cocci and Plagborg-Møller, which hold under any correlation between the moments."""

import numpy as np
import pandas as pd
import scipy

from qbjax.criteria.scores import LinearMoments
from qbjax.inference.classical.standard_errors import MatchedMoments, moment_index
from qbjax.linalg.max_cut import largest_trace
from qbjax.results.display import Result, format_number, format_probability
from qbjax.results.errors import InputError
from qbjax.results.levels import as_level
from qbjax.results.status import Code, Status, inherited, verdict
from qbjax.results.wording import Heading, Paper
from qbjax.runtime.portable import portable

LARGEST_SIZE = 0.215
"""In a tail of up to this size, no quadratic form in normals has more mass than one square of the same mean."""

_LONG_STEP = 0.25  # what it takes off the statistic, over that statistic's largest mean
_FITTED_EXACTLY = 1e-8  # a residual's error over that of its moment


class ResidualTests(Result):
    """Tests of whether a model fits its moments, under any correlations. `WorstCase.overidentification` returns it.

    Its table tests each moment by itself. Its attributes are those of the joint test.

    Attributes
    ----------
    statistic : float
        The distance `d'Wd` at its minimum. From another point, such as a posterior mode, that is one linear step away.
    largest_mean : float
        The largest mean of the statistic under a true model, over all correlations between the moments.
    duality_gap : float
        The most by which `largest_mean` can exceed the exact solution of its semidefinite program. It is never below.
    p_value : float
        An upper bound on the joint p-value. The bound holds only up to 0.215, so a larger one is given as 1.
    status : Status
        Whether the tests hold, and if not, why. It is unreliable if that step is long.

    Examples
    --------
    >>> import qbjax as qb
    >>> import numpy as np
    >>> target = qb.Target([0.8, 1.8], se=[0.1, 0.2])
    >>> criterion = qb.MinimumDistance(lambda params: params["mu"] * np.ones(2), target)
    >>> test = qb.sandwich(criterion, {"mu": 1.0}, worst_case=True).overidentification()
    >>> round(test.statistic, 1), round(test.critical_value_at(level=0.95), 1), round(test.p_value, 4)
    (20.0, 6.9, 0.0009)
    >>> test.to_frame()["t"].round(2).tolist()
    [-3.33, 3.33]
    """

    statistic: float
    largest_mean: float
    duality_gap: float
    status: Status
    _residuals: np.ndarray
    _errors: np.ndarray
    _moments: MatchedMoments

    @property
    def p_value(self) -> float:
        """An upper bound on the joint p-value, which is 1 if it exceeds 0.215."""
        tail = float(scipy.stats.chi2.sf(self.statistic / self.largest_mean, 1))
        return 1.0 if tail > LARGEST_SIZE else tail

    def critical_value_at(self, *, level: float = 0.95) -> float:
        """Give the value of the statistic above which the joint test rejects.

        Parameters
        ----------
        level : float, default 0.95
            One less the size of the test. It must be at least 0.785.

        Returns
        -------
        float
            `largest_mean` times the quantile of the chi-squared distribution with one degree of freedom.
        """
        if as_level(level) < 1 - LARGEST_SIZE:
            raise InputError(
                f"The joint test holds only for sizes up to {LARGEST_SIZE}, so level must be at least "
                f"{1 - LARGEST_SIZE:g}, not {level:g}. For a test of size 5%, give 0.95."
            )
        return self.largest_mean * float(scipy.stats.chi2.ppf(level, 1))

    def to_frame(self) -> pd.DataFrame:
        """Tabulate the test of each moment.

        Returns
        -------
        DataFrame
            A row for each moment. `residual` is the target less the model, `se` its worst-case error, `t` their ratio
            and `p_value` two-sided. A moment that the estimate fits by construction has no test.
        """
        t = self._residuals / np.where(self._errors > _FITTED_EXACTLY * self._moments.se, self._errors, np.nan)
        columns = {"residual": self._residuals, "se": self._errors, "t": t, "p_value": 2 * scipy.special.ndtr(-abs(t))}
        return pd.DataFrame(columns, moment_index(self._moments))

    def _paper(self, level: float | None) -> Paper:
        headings: dict[str, Heading] = {"se": "Worst-case std. error", "t": "t statistic"}
        return Paper("Overidentification tests under worst-case correlations", headings=headings)

    def _heading(self) -> str:
        return f"Worst-case overidentification tests: {self.status.name}"

    def _remarks(self) -> list[str]:
        many = "The p-values of single moments do not allow for the number of tests."
        return [self.status.message, describe_joint_test(self), many]


def describe_joint_test(test: ResidualTests) -> str:
    if np.isnan(p := test.p_value):
        return ""
    outcome = f"above {LARGEST_SIZE}" if p == 1 else "below 0.001" if p < 0.001 else f"at most {format_probability(p)}"
    return (
        f"The joint statistic is {format_number(test.statistic)}, against a worst-case 5% critical value of "
        f"{format_number(test.critical_value_at())}. Its worst-case p-value is {outcome}."
    )


@portable
def judge_residuals(linear: LinearMoments, moments: MatchedMoments, first: Status) -> ResidualTests:
    """`first` is the status of the worst-case errors."""
    count, size = linear.directions().shape
    if first.failed and first != "unreliable":
        return ResidualTests(np.nan, np.nan, np.nan, first, np.full(count, np.nan), np.full(count, np.nan), moments)
    root = np.diag(linear.root) if linear.root.ndim == 1 else linear.root
    # The weighted combinations of the moments that no change of the parameters can fit.
    unfitted = np.linalg.qr(root @ linear.directions(), mode="complete")[0][:, size:]
    restrictions = unfitted.T @ root
    residual_maker = scipy.linalg.solve_triangular(root, unfitted, lower=True) @ restrictions
    bounds = largest_trace((restrictions * linear.se).T @ (restrictions * linear.se))
    gap = bounds.upper - bounds.lower
    loose = f"The critical value holds, but may be {gap / bounds.lower:.1e} of itself larger than it need be."
    here, stepped = (float(np.sum((weights @ linear.gap) ** 2)) for weights in (root, restrictions))
    far = (
        f"The distance is {format_number(here)} at these parameters, and one linear step lowers it to "
        f"{format_number(stepped)}. So long a step may leave the parameters' range, and the tests then miss a poor "
        "fit. Test at the minimum instead, with the worst_case of qb.match."
    )
    return ResidualTests(
        stepped,
        bounds.upper,
        gap,
        verdict(
            inherited(first),
            (here - stepped > _LONG_STEP * bounds.upper, Code.UNRELIABLE, far),
            (not bounds.converged, Code.NOT_CONVERGED, loose),
        ),
        residual_maker @ linear.gap,
        np.abs(residual_maker) @ linear.se,
        moments,
    )

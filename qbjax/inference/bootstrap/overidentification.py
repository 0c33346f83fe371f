"""The J test of overidentifying restrictions."""

from typing import Any

import equinox as eqx
import jax
import numpy as np
import pandas as pd
import scipy

from qbjax.inference.bootstrap.double_bootstrap import (
    DoubleBootstrap,
    bootstrap_draws_of,
    critical_value_checks,
    failure_check,
)
from qbjax.inference.classical.match import Match
from qbjax.inference.sets.interval import check_level, quantile
from qbjax.results.display import Result, format_number, format_probability
from qbjax.results.errors import InputError
from qbjax.results.levels import percent
from qbjax.results.status import Code, Status, inherited, verdict
from qbjax.results.wording import Paper
from qbjax.runtime.tracing import is_traced, namespace, to_python
from qbjax.target import Target, describe_surplus, provenance_of, require_point_identified

_NOISE = 0.25  # in standard deviations of the chi-squared distribution


class JTestDetails(eqx.Module):
    """What a `JTest` keeps about its statistic's distribution under a true model."""

    draws: Any
    """The statistic in each sample of a double bootstrap, or None."""
    no_chi2: str = eqx.field(static=True)
    """Why the chi-squared distribution does not hold, or nothing if it does."""


class JTest(Result):
    """The test of whether some parameters fit the target within sampling error. `j_test` returns it.

    Attributes
    ----------
    statistic : float
        The distance `d'Wd` at the estimate, under optimal weights.
    degrees_of_freedom : int
        The number of moments less the number of free parameters.
    p_value : float
        It comes from the bootstrap if there is one, and is otherwise `chi2_p_value`. A small one rejects the model.
    chi2_p_value : float
        The asymptotic p-value. It is NaN where the chi-squared distribution does not hold.
    status : Status
        Whether `p_value` holds, and if not, why.

    Examples
    --------
    >>> import qbjax as qb
    >>> import jax.numpy as jnp
    >>> def moments(params):
    ...     return jnp.array([params["a"], params["b"], params["a"] + params["b"]])
    >>> target = qb.Target([0.9, 1.1, 2.3], [[0.02, 0, 0], [0, 0.02, 0], [0, 0, 0.02]], nobs=100)
    >>> criterion = qb.MinimumDistance(moments, target, weighting="optimal")
    >>> matched = qb.match(criterion, {"a": (0, 5), "b": (0, 5)}, key=0)
    >>> test = qb.j_test(matched)
    >>> round(test.statistic, 2), test.degrees_of_freedom, round(test.p_value, 2)
    (1.5, 1, 0.22)
    """

    statistic: float
    degrees_of_freedom: int = eqx.field(static=True)
    chi2_p_value: float
    status: Status
    _details: JTestDetails

    @property
    def p_value(self) -> float:
        """The bootstrap's p-value if there is one, and otherwise `chi2_p_value`."""
        if (draws := self._details.draws) is None:
            return self.chi2_p_value
        xp = namespace(self)
        statistic, count = xp.asarray(self.statistic), (~xp.isnan(draws)).sum(-1)
        share = (1 + (draws >= statistic[..., None]).sum(-1)) / (1 + count)
        return to_python(xp.where((count > 0) & xp.isfinite(statistic), share, np.nan))

    def critical_value_at(self, *, level: float = 0.95) -> float:
        """Give a quantile of the statistic under a true model.

        Parameters
        ----------
        level : float, default 0.95
            The quantile's probability. A test of size 5% has `level=0.95`.

        Returns
        -------
        float
            The bootstrap's quantile if there is one. Otherwise it is the chi-squared quantile, or NaN where that does
            not hold.
        """
        if self._details.draws is not None:
            return to_python(quantile(self._details.draws, check_level(level, len(self._details.draws))))
        return self._chi2_quantile(check_level(level))

    def _chi2_quantile(self, level: float) -> float:
        return np.nan if self._details.no_chi2 else float(scipy.stats.chi2.ppf(level, self.degrees_of_freedom))

    def to_frame(self, *, level: float = 0.95) -> pd.DataFrame:
        """Tabulate the critical values and the p-values.

        Parameters
        ----------
        level : float, default 0.95
            One less the size of the test, which names the column of critical values.

        Returns
        -------
        DataFrame
            A row for the bootstrap, if there is one, and a row for the chi-squared distribution, with the columns
            `critical_value_5%` and `p_value`.
        """
        rows = {"chi-squared": (self._chi2_quantile(check_level(level)), self.chi2_p_value)}
        if self._details.draws is not None:
            rows = {"bootstrap": (self.critical_value_at(level=level), self.p_value)} | rows
        return pd.DataFrame(
            rows.values(), index=list(rows), columns=[f"critical_value_{percent(1 - level)}", "p_value"]
        )

    def _paper(self, level: float | None) -> Paper:
        size = f"{self.degrees_of_freedom} overidentifying restriction{'s' * (self.degrees_of_freedom != 1)}"
        return Paper(f"J test of {size}", "Distribution", [f"The statistic is {format_number(self.statistic)}."])

    def _heading(self) -> str:
        size = f"{self.degrees_of_freedom} overidentifying restrictions"
        return f"J test of {size}: {format_number(self.statistic)}, {self.status.name}"

    def _remarks(self) -> list[str]:
        no_chi2 = self._details.no_chi2
        if no_chi2 and self._details.draws is not None:
            no_chi2 = f"{no_chi2.partition('. ')[0]}. The p-value is the bootstrap's."
        return list(dict.fromkeys([self.status.message, no_chi2]))


def j_test_details(test: JTest) -> JTestDetails:
    return test._details


def describe_j_test(test: JTest) -> str:
    """One line with the statistic and its p-value."""
    source = "chi-squared" if test._details.draws is None else "bootstrap"
    return f"{test._heading()}. Its {source} p-value is {format_probability(test.p_value)}"


def j_test(result: Match | DoubleBootstrap) -> JTest:
    """Test a model's overidentifying restrictions against its target.

    There must be more moments than free parameters.

    Parameters
    ----------
    result : Match or DoubleBootstrap
        A match under `weighting="optimal"`, which gives a chi-squared p-value, or its double bootstrap, which gives a
        bootstrap p-value too.

    Returns
    -------
    JTest
        The statistic and its p-value. A small p-value rejects the model.

    Examples
    --------
    >>> import qbjax as qb
    >>> import jax.numpy as jnp
    >>> def moments(params):
    ...     return jnp.array([params["a"], params["b"], params["a"] + params["b"]])
    >>> target = qb.Target([0.9, 1.1, 2.3], [[0.02, 0, 0], [0, 0.02, 0], [0, 0, 0.02]], nobs=100)
    >>> criterion = qb.MinimumDistance(moments, target, weighting="optimal")
    >>> matched = qb.match(criterion, {"a": (0, 5), "b": (0, 5)}, key=0)
    >>> test = qb.j_test(matched)
    >>> round(test.statistic, 2), test.degrees_of_freedom, round(test.p_value, 2)
    (1.5, 1, 0.22)
    """
    match, bootstrap = match_behind(result, "j_test")
    target, xp = match.criterion.target, namespace(result)
    if match.criterion.weighting != "optimal":
        raise InputError(
            'The J test needs the estimate under optimal weights. Match with weighting="optimal". With standard errors '
            "only, use matched.worst_case.overidentification()."
        )
    if (freedom := len(target) - len(match.names)) < 1:
        raise InputError(
            f"With {len(target)} moments for {len(match.names)} parameters there is nothing left to test. Match more."
        )
    statistic, obstacle = 2 * match.value, why_no_chi2(target, freedom)
    tail = (jax.scipy.stats if is_traced(result) else scipy.stats).chi2.sf
    if bootstrap is None:
        draws, checks = None, [(bool(obstacle), Code.UNDEFINED, obstacle)]
    else:
        resampled = bootstrap_draws_of(bootstrap)
        draws = xp.where(resampled.usable, resampled.minima.value, np.nan)
        checks = [*critical_value_checks(bootstrap), failure_check(bootstrap)]  # type: ignore[list-item]
    chi2 = np.nan if obstacle else to_python(tail(statistic, freedom))
    return JTest(statistic, freedom, chi2, verdict(*checks, inherited(match.status)), JTestDetails(draws, obstacle))


def match_behind(result: Any, caller: str) -> tuple[Match, DoubleBootstrap | None]:
    if not isinstance(result, Match | DoubleBootstrap):
        for_gmm = " For GMM under optimal weights, a fit's notes have the J test." * (caller == "j_test")
        raise InputError(
            f"{caller} needs the result of qb.match or qb.double_bootstrap, not a {type(result).__name__}.{for_gmm}"
        )
    match, bootstrap = (result, None) if isinstance(result, Match) else (result.match, result)
    require_point_identified(match.criterion.target, caller)
    return match, bootstrap


def why_no_chi2(target: Target, freedom: int) -> str:
    """Why a quadratic form in the target's errors is not chi-squared, or nothing if it is."""
    # A table of responses, or a saved target, can be built again from its VAR. These cannot be bootstrapped at all.
    has_no_var = provenance_of(target) is None and (target.draws is not None or bool(target.parts))
    if surplus := describe_surplus(target):
        remedy = "Match fewer horizons." if has_no_var else "Take critical values from double_bootstrap."
        return f"{surplus}, so the statistic is not chi-squared. {remedy}"
    # A covariance from B draws raises the statistic's mean by about freedom^2 / B.
    if target.replications is not None and target.replications < (needed := freedom**1.5 / (_NOISE * 2**0.5)):
        return (
            f"The target's covariance comes from only {target.replications} draws, and their noise inflates the "
            f"statistic. Chi-squared critical values need about {needed:,.0f}. Raise replications"
            + ("." if has_no_var else ", or use double_bootstrap.")
        )
    return ""

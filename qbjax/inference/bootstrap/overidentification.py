"""The J test of overidentifying restrictions."""

from typing import Any

import equinox as eqx
import jax
import numpy as np
import pandas as pd
import scipy.stats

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
from qbjax.results.status import Code, Status, inherited, verdict
from qbjax.runtime.tracing import is_traced, namespace, to_python
from qbjax.target import Target, describe_surplus

_NOISE = 0.25  # in standard deviations of the chi-squared distribution


class JTestDetails(eqx.Module):
    """What a `JTest` keeps about its statistic's distribution under a true model."""

    draws: Any
    """The statistic in each sample of a double bootstrap, or None."""
    no_chi2: str = eqx.field(static=True)
    """Why the chi-squared distribution does not hold, or nothing if it does."""


class JTest(Result):
    """Whether some parameters fit the target within sampling error. A small `p_value` rejects the model."""

    statistic: float
    """`d'Wd` at the estimate, under optimal weights."""
    degrees_of_freedom: int = eqx.field(static=True)
    """Moments less free parameters."""
    chi2_p_value: float
    """NaN where the chi-squared distribution does not hold."""
    status: Status
    _details: JTestDetails

    @property
    def p_value(self) -> float:
        """From the bootstrap if there is one, and otherwise `chi2_p_value`."""
        if (draws := self._details.draws) is None:
            return self.chi2_p_value
        xp = namespace(self)
        statistic, count = xp.asarray(self.statistic), (~xp.isnan(draws)).sum(-1)
        share = (1 + (draws >= statistic[..., None]).sum(-1)) / (1 + count)
        return to_python(xp.where((count > 0) & xp.isfinite(statistic), share, np.nan))

    def critical_value_at(self, *, level: float = 0.95) -> float:
        """The quantile of the statistic under a true model. A test of size 5% has `level=0.95`."""
        if self._details.draws is not None:
            return to_python(quantile(self._details.draws, check_level(level, len(self._details.draws))))
        return self._chi2_quantile(check_level(level))

    def _chi2_quantile(self, level: float) -> float:
        return np.nan if self._details.no_chi2 else float(scipy.stats.chi2.ppf(level, self.degrees_of_freedom))

    def to_frame(self) -> pd.DataFrame:
        rows = {"chi-squared": (self._chi2_quantile(0.95), self.chi2_p_value)}
        if self._details.draws is not None:
            rows = {"bootstrap": (self.critical_value_at(), self.p_value)} | rows
        return pd.DataFrame(rows.values(), index=list(rows), columns=["critical_value_5%", "p_value"])

    def _heading(self) -> str:
        size = f"{self.degrees_of_freedom} overidentifying restrictions"
        return f"J test of {size}: {format_number(self.statistic)}, {self.status.name}"

    def _remarks(self) -> list[str]:
        return list(dict.fromkeys([self.status.message, self._details.no_chi2]))


def j_test_details(test: JTest) -> JTestDetails:
    return test._details


def describe_j_test(test: JTest) -> str:
    """One line with the statistic and its p-value."""
    source = "chi-squared" if test._details.draws is None else "bootstrap"
    return f"{test._heading()}. Its {source} p-value is {format_probability(test.p_value)}"


def j_test(result: Match | DoubleBootstrap) -> JTest:
    """Test the model against its target, from a match under optimal weights or from its double bootstrap."""
    match, bootstrap = match_behind(result, "j_test")
    target, xp = match.criterion.target, namespace(result)
    if match.criterion.weighting != "optimal":
        raise InputError('The J test needs the estimate under optimal weights. Match with weighting="optimal".')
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
        raise InputError(
            f"{caller} needs the result of qb.match or qb.double_bootstrap, not a {type(result).__name__}."
        )
    return (result, None) if isinstance(result, Match) else (result.match, result)


def why_no_chi2(target: Target, freedom: int) -> str:
    """Why a quadratic form in the target's errors is not chi-squared, or nothing if it is."""
    if surplus := describe_surplus(target):
        return f"{surplus}, so the statistic is not chi-squared. Take critical values from double_bootstrap."
    # A covariance from B draws raises the statistic's mean by about freedom^2 / B.
    if target.replications is not None and target.replications < (needed := freedom**1.5 / (_NOISE * 2**0.5)):
        return (
            f"The target's covariance comes from only {target.replications} draws, and their noise inflates the "
            f"statistic. Chi-squared critical values need about {needed:,.0f}. Raise replications, or use "
            "double_bootstrap."
        )
    return ""

"""The results `Evidence` and `Figure`: estimates of the log QML, with their errors and statuses."""

import math

import equinox as eqx
import pandas as pd

from qbjax.criteria.scale import Comparable
from qbjax.posterior.minimum import Minimum
from qbjax.results.display import format_estimate
from qbjax.results.status import Check, Status, inherited, verdict
from qbjax.results.wording import Paper, doubt_in_words, estimator_in_words


class Figure(eqx.Module):
    """One estimate of the log QML, as in the `estimates` of an `Evidence`.

    Attributes
    ----------
    log_qml : float
        The estimate. It is NaN if the estimator failed.
    se : float
        Its Monte Carlo error. It is NaN for Laplace, which has none to measure.
    status : Status
        Whether the estimate can be trusted, and if not, why.

    Examples
    --------
    >>> import qbjax as qb
    >>> import numpy as np
    >>> target = qb.Target([0.9, 1.1], [[0.02, 0.0], [0.0, 0.02]], nobs=100)
    >>> criterion = qb.MinimumDistance(lambda params: params["mu"] * np.ones(2), target)
    >>> posterior = qb.QuasiPosterior(criterion, {"mu": qb.priors.Normal(0.0, 1.0)})
    >>> figure = qb.evidence(posterior, key=0, method="laplace").estimates["laplace"]
    >>> round(figure.log_qml, 2), figure.se, figure.status.name
    (-1.23, nan, 'ok')
    """

    log_qml: float
    se: float
    status: Status

    def __repr__(self) -> str:
        return f"Figure({format_estimate(self.log_qml, self.se)}, {self.status})"


def with_doubt(figure: Figure, check: Check) -> Figure:
    """The same figure, whose status fails if the check's condition holds."""
    return Figure(figure.log_qml, figure.se, verdict(check, inherited(figure.status)))


class Evidence(Comparable):
    """The result of `evidence`: the log quasi-marginal likelihood (QML), with how far it can be trusted.

    Attributes
    ----------
    log_qml : float
        The estimate. It is NaN if the method failed, and `status` says why.
    se : float
        Its Monte Carlo error. It is NaN for Laplace, which has none to measure.
    status : Status
        Whether the estimate can be trusted, and if not, why.
    method : str
        The estimator behind `log_qml`. "smc+bridge" is bridge sampling on draws from SMC, confirmed by SMC's figure.
    reason : str
        Why "auto" chose that estimator.
    estimates : dict of str to Figure
        Every estimator that ran. These are never renormalised.
    prior_mass_lost : float
        The share of the prior where the likelihood is zero, as where the model has no unique stable solution.
    renormalised : bool
        Whether `log_qml` is for a prior that is scaled up by that loss.
    modified : Figure or None
        The modified QML, if it was asked for.
    modified_estimates : dict of str to Figure
        The modified QML by each of `estimates`. It is empty unless that was asked for.
    minimum : Minimum or None
        The criterion's minimum, if the modified QML was asked for.
    notes : tuple of str
        The diagnostics, in plain words.

    Examples
    --------
    >>> import qbjax as qb
    >>> import numpy as np
    >>> target = qb.Target([0.9, 1.1], [[0.02, 0.0], [0.0, 0.02]], nobs=100)
    >>> criterion = qb.MinimumDistance(lambda params: params["mu"] * np.ones(2), target)
    >>> posterior = qb.QuasiPosterior(criterion, {"mu": qb.priors.Normal(0.0, 1.0)})
    >>> result = qb.evidence(posterior, key=0, method="laplace")
    >>> round(result.log_qml, 2), result.method, result.prior_mass_lost
    (-1.23, 'laplace', 0.0)
    """

    log_qml: float
    se: float
    status: Status
    method: str = eqx.field(static=True)
    reason: str = eqx.field(static=True)
    estimates: dict[str, Figure]
    prior_mass_lost: float
    renormalised: bool = eqx.field(static=True)
    minimum: Minimum | None
    _modification: float | None

    @property
    def modified(self) -> Figure | None:
        """The modified QML, if it was asked for."""
        return None if self.minimum is None else self._modify(Figure(self.log_qml, self.se, self.status))

    @property
    def modified_estimates(self) -> dict[str, Figure]:
        """The modified QML by each of `estimates`. It is empty unless that was asked for."""
        return {} if self.minimum is None else {name: self._modify(figure) for name, figure in self.estimates.items()}

    def _modify(self, plain: Figure) -> Figure:
        assert self.minimum is not None
        assert self._modification is not None
        status = verdict(inherited(plain.status), inherited(self.minimum.status))
        return Figure(plain.log_qml + self._modification, plain.se, status)

    def to_frame(self) -> pd.DataFrame:
        rows = {
            name: (figure.log_qml, figure.se, figure.status.name) for name, figure in sorted(self.estimates.items())
        }
        frame = pd.DataFrame.from_dict(rows, orient="index", columns=["log_qml", "se", "status"])
        if self._modification is not None:
            frame.insert(2, "modified", frame["log_qml"] + self._modification)
        return frame

    def _paper(self, level: float | None) -> Paper:
        headings = {"se": "Monte Carlo error"}
        modified = {
            (name, "modified"): x.status for name, x in self.modified_estimates.items() if self.estimates[name].status
        }
        facts = [describe_evidence(self)]
        return Paper("Log quasi-marginal likelihood (QML)", "Estimator", facts, headings=headings, statuses=modified)

    def _heading(self) -> str:
        return f"Log QML {format_estimate(self.log_qml, self.se)} by {self.method}, {self.status.name}"

    def _remarks(self) -> list[str]:
        lost = ""
        if 0 < self.prior_mass_lost < 1:
            effect = "The QML is renormalised for that, which adds" if self.renormalised else "Renormalising would add"
            share = f"{self.prior_mass_lost:.1%}" if self.prior_mass_lost >= 0.001 else "under 0.1%"
            lost = (
                f"The likelihood is zero on {share} of the prior, as where a model has no unique "
                f"stable solution. {effect} {-math.log1p(-self.prior_mass_lost):.2f} to the log QML."
            )
        modified = self.modified.status.message if self.modified and self.status.ok else ""
        return [self.reason, self.status.message, lost, modified]


def modification_of(evidence: Evidence) -> float | None:
    """What the modified QML adds to the plain one."""
    return evidence._modification


def describe_evidence(evidence: Evidence) -> str:
    """The figure in a paper's words."""
    if math.isnan(evidence.log_qml):
        return "The log quasi-marginal likelihood is not available."
    error = f", with a Monte Carlo error of {evidence.se:.3f}" if evidence.se >= 0.0005 else ""
    doubt = "" if evidence.status.ok else f" It is doubtful: {doubt_in_words(evidence.status)}."
    method = estimator_in_words(evidence.method)
    return f"The log quasi-marginal likelihood is {evidence.log_qml:.2f}{error} ({method}).{doubt}"

"""`compare`, and its ranking of models by quasi-marginal likelihood."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any, overload

import equinox as eqx
import numpy as np
import pandas as pd
from jaxtyping import PRNGKeyArray

from qbjax.inference.bootstrap.target_errors import Resampler
from qbjax.posterior.minimum import Minimum
from qbjax.results.errors import InputError, check_count, check_names, warn
from qbjax.results.levels import LEVEL, percent
from qbjax.results.status import doubted
from qbjax.results.wording import Heading, Paper, estimator_in_words
from qbjax.runtime import progress as bar
from qbjax.runtime.parameters import as_finite_scalars
from qbjax.selection.hong_preston import HongPreston
from qbjax.selection.result import Evidence, Figure
from qbjax.selection.reversal import describe_odd_lead
from qbjax.workflows.fit import Fit
from qbjax.workflows.ranking import RankedModels, doubts_of, order_models
from qbjax.workflows.ranking_error import RankingError, ranking_error
from qbjax.workflows.resampling import Resampled, check_resamples, resample
from qbjax.workflows.value_ranking import Ranking, rank_by_value

_RESAMPLES = 200


class Comparison(RankedModels):
    """The result of `compare`: models from best to worst, by their quasi-marginal likelihoods (QMLs).

    A model whose QML failed comes last, and has no probability.

    Attributes
    ----------
    models : tuple of str
        The models' names, from best to worst.
    best : str
        The name of the first model.
    reference : str
        The model that differences are taken from.
    probabilities : dict of str to float
        Each model's posterior probability.
    modified : bool
        Whether the ranking is by the modified QML.
    intervals : dict of str to (float, float), or None
        For each model, a confidence interval for its difference from the reference. This and the next three are None
        unless the target was resampled.
    win_rate : dict of str to float, or None
        The share of the resamples in which each model comes first.
    confidence_set : tuple of str, or None
        The models that may be the best, in the order of the ranking.
    level : float or None
        The confidence level of the intervals and of the set.
    status : Status
        It is unreliable if some model's figure is, or if the figures are on different scales.
    notes : tuple of str
        The diagnostics, in plain words.

    Examples
    --------
    >>> import qbjax as qb
    >>> import numpy as np
    >>> target = qb.Target([0.9, 1.1], [[0.02, 0.0], [0.0, 0.02]], nobs=100)
    >>> criterion = qb.MinimumDistance(lambda params: params["mu"] * np.ones(2), target)
    >>> posterior = qb.QuasiPosterior(criterion, {"mu": qb.priors.Normal(0.0, 1.0)})
    >>> rival = qb.QuasiPosterior(criterion, {"mu": qb.priors.Normal(3.0, 1.0)})
    >>> near, far = qb.evidence(posterior, key=0, method="laplace"), qb.evidence(rival, key=1, method="laplace")
    >>> comparison = qb.compare({"near": near, "far": far})
    >>> comparison.to_frame()["difference"].round(1).to_dict()
    {'near': 0.0, 'far': -1.5}
    """

    modified: bool = eqx.field(static=True)
    _estimates: tuple[Figure, ...]
    _methods: tuple[str, ...] = eqx.field(static=True)
    _log_priors: np.ndarray
    _odd_lead: str = eqx.field(static=True)
    _error: RankingError | None = eqx.field(static=True, default=None)

    @property
    def intervals(self) -> dict[str, tuple[float, float]] | None:
        """For each model, a confidence interval for its difference from the reference, if the target was resampled."""
        error = self._error
        return None if error is None else {name: error.interval(name, self.reference) for name in self.models}

    @property
    def win_rate(self) -> dict[str, float] | None:
        """The share of the resamples in which each model comes first, if the target was resampled."""
        error = self._error
        return None if error is None else {name: error.win_rate.get(name, np.nan) for name in self.models}

    @property
    def confidence_set(self) -> tuple[str, ...] | None:
        """The models that may be the best, if the target was resampled."""
        return None if self._error is None else self._error.confidence_set

    @property
    def level(self) -> float | None:
        """The confidence level of the intervals and of the set, if the target was resampled."""
        return None if self._error is None else self._error.level

    @property
    def probabilities(self) -> dict[str, float]:
        """Each model's posterior probability, by its name."""
        return dict(zip(self.models, self.to_frame()["probability"].tolist(), strict=True))

    def to_frame(self) -> pd.DataFrame:
        """Tabulate the ranking.

        Returns
        -------
        DataFrame
            Each model's log QML, its difference from the reference, and its probability, with Monte Carlo errors.
            If the target was resampled, also `lower`, `upper`, `win_rate` and `in_set`.
        """
        log_qml, se = (np.array([getattr(figure, name) for figure in self._estimates]) for name in ("log_qml", "se"))
        base = self.models.index(self.reference)
        weights = np.exp(log_qml + self._log_priors - (log_qml[0] + self._log_priors[0]))
        probability = weights / max(np.nansum(weights), 1.0)
        # The delta method, for runs with independent errors.
        ranked = np.isfinite(log_qml)
        slopes = (probability[:, None] * (np.eye(len(se)) - probability))[:, ranked]
        columns = {
            "log_qml": log_qml,
            "se": se,
            "difference": log_qml - log_qml[base],
            "difference_se": np.where(np.arange(len(se)) == base, 0.0, np.hypot(se, se[base])),
            "probability": probability,
            "probability_se": np.sqrt(slopes**2 @ se[ranked] ** 2),
            "method": self._methods,
            "status": [figure.status.name for figure in self._estimates],
        }
        frame = pd.DataFrame(columns, index=pd.Index(self.models, name="model"))
        if (error := self._error) is None:
            return frame
        lower, upper = zip(*(error.interval(name, self.reference) for name in self.models), strict=True)
        in_set = frame.index.isin(error.confidence_set)
        return frame.assign(lower=lower, upper=upper, win_rate=pd.Series(error.win_rate), in_set=in_set)

    def _remarks(self) -> list[str]:
        return [*super()._remarks(), self._odd_lead, *(self._error.remarks if self._error else ())]

    def _paper(self, level: float | None) -> Paper:
        paper = ranking_for_paper(self.to_frame(), self.reference, modified=self.modified, level=self.level)
        return dataclasses.replace(paper, status=doubted(self._doubts[sum(x.status.failed for x in self._estimates) :]))

    def _heading(self) -> str:
        return f"Models by {'modified ' * self.modified}log QML, with differences from {self.reference}"


@overload
def compare(
    fits: Mapping[str, Fit | Evidence],
    *,
    reference: str | None = None,
    prior_probabilities: Mapping[str, float] | None = None,
    modified: bool = False,
    key: PRNGKeyArray | None = None,
    resamples: int | None = None,
    source: Resampler = "auto",
    level: float | None = None,
    progress: bool = True,
) -> Comparison: ...


@overload
def compare(fits: Mapping[str, Minimum | HongPreston], *, reference: str | None = None) -> Ranking: ...


def compare(
    fits: Mapping[str, Any],
    *,
    reference: str | None = None,
    prior_probabilities: Mapping[str, float] | None = None,
    modified: bool = False,
    key: PRNGKeyArray | None = None,
    resamples: int | None = None,
    source: Resampler = "auto",
    level: float | None = None,
    progress: bool = True,
) -> Comparison | Ranking:
    """Rank models. It warns if they match different targets, or if a figure is not to be trusted.

    With a `key` it also says how the ranking would move with another sample. That needs results of `estimate` on one
    target that has a covariance, with the same weights.

    Parameters
    ----------
    fits : dict
        The results of `estimate` or `evidence`, by the model's name, which are ranked by their quasi-marginal
        likelihoods (QMLs). Results that are all from `minimise`, or all from `hong_preston`, are ranked by their own
        figure.
    reference : str, optional
        The model that differences are taken from. The default is the best.
    prior_probabilities : dict of str to float, optional
        The models' prior probabilities, in any scale. The default is equal ones.
    modified : bool, default False
        Whether to rank by the modified QML, which every result must then have.
    key : JAX key or int, optional
        The source of the random numbers for resampling the target. By default it is not resampled.
    resamples : int, optional
        The number of resampled targets. With a key the default is 200.
    source : {"auto", "bootstrap", "normal"}, default "auto"
        Whether they come from the bootstrap of the target's VAR, or from a normal distribution with its covariance.
        "auto" takes the bootstrap if the target has a VAR.
    level : float, optional
        The confidence level of the intervals and of the model confidence set. With a key the default is 0.9.
    progress : bool, default True
        Whether to show a progress bar while resampling.

    Returns
    -------
    Comparison or Ranking
        A `Comparison`, with the models' probabilities, for QMLs. Otherwise a `Ranking`.

    Examples
    --------
    >>> import qbjax as qb
    >>> import numpy as np
    >>> target = qb.Target([0.9, 1.1], [[0.02, 0.0], [0.0, 0.02]], nobs=100)
    >>> criterion = qb.MinimumDistance(lambda params: params["mu"] * np.ones(2), target)
    >>> posterior = qb.QuasiPosterior(criterion, {"mu": qb.priors.Normal(0.0, 1.0)})
    >>> rival = qb.QuasiPosterior(criterion, {"mu": qb.priors.Normal(3.0, 1.0)})
    >>> near, far = qb.evidence(posterior, key=0, method="laplace"), qb.evidence(rival, key=1, method="laplace")
    >>> comparison = qb.compare({"near": near, "far": far})
    >>> comparison.best, round(comparison.probabilities["near"], 2)
    ('near', 0.82)
    """
    comparison: Comparison | Ranking
    if key is None and (resamples is not None or level is not None or source != "auto"):
        raise InputError("resamples, source and level concern resampling, which needs random numbers. Pass key= too.")
    if isinstance(fits, Mapping) and {type(fit) for fit in fits.values()} in ({Minimum}, {HongPreston}):
        if prior_probabilities is not None or modified or key is not None:
            raise InputError("prior_probabilities, modified and key belong to a comparison by QML. Leave them out.")
        comparison = rank_by_value(fits, reference)
    else:
        comparison = rank(fits, reference=reference, prior_probabilities=prior_probabilities, modified=modified)
        if math.isnan(comparison._estimates[0].log_qml):
            raise InputError(f"No model has a QML to rank by. {comparison.notes[0]}")
        if key is not None:
            count = check_count(_RESAMPLES if resamples is None else resamples, "resamples")
            level = check_resamples(count, LEVEL if level is None else level)
            figures = comparison.to_frame()["log_qml"]
            if math.isnan(figures[comparison.reference]):
                raise InputError(f"{comparison.reference} has no QML, so it cannot be the reference. Choose another.")
            with bar.showing(progress):
                usable = {name: fit for name, fit in fits.items() if math.isfinite(figures[name])}
                comparison = with_error(comparison, resample(usable, key, count, source, modified=modified), level)
    for note in doubts_of(comparison):
        warn(note)
    return comparison


def rank(
    fits: Mapping[str, Fit | Evidence],
    *,
    reference: str | None = None,
    prior_probabilities: Mapping[str, float] | None = None,
    modified: bool = False,
) -> Comparison:
    """`compare`, for callers that show the notes themselves."""
    if not isinstance(fits, Mapping) or not fits or not all(isinstance(fit, Fit | Evidence) for fit in fits.values()):
        raise InputError('compare needs results of one kind by name, such as {"baseline": fit} from estimate.')
    results = {name: fit.evidence if isinstance(fit, Fit) else fit for name, fit in fits.items()}
    estimates = {name: _figure(name, result, modified) for name, result in results.items()}
    log_priors = _log_priors(prior_probabilities, list(fits))
    statuses = {name: figure.status for name, figure in estimates.items()}
    names, base, doubts = order_models(
        results,
        statuses,
        lambda name: np.nan_to_num(-estimates[name].log_qml - log_priors[name], nan=np.inf),
        reference,
    )
    if len({result.renormalised for result in results.values()}) > 1:
        doubts += ("Some of these QMLs are renormalised and some are not.",)
    odd_leads = (describe_odd_lead(results, names[0], rival) for rival in names[1:] if modified)
    return Comparison(
        names,
        base,
        doubts,
        modified,
        tuple(estimates[name] for name in names),
        tuple(results[name].method for name in names),
        np.array([log_priors[name] for name in names]),
        next(filter(None, odd_leads), ""),
    )


def with_error(comparison: Comparison, resampled: Resampled, level: float) -> Comparison:
    """With the intervals, the win rates and the confidence set that these resamples give."""
    figures = {name: figure.log_qml for name, figure in zip(comparison.models, comparison._estimates, strict=True)}
    log_priors = dict(zip(comparison.models, comparison._log_priors, strict=True))
    error = ranking_error(resampled, figures, log_priors, level, modified=comparison.modified)
    return dataclasses.replace(
        comparison, _error=error, _doubts=(*doubts_of(comparison), *(error.doubts if error else ()))
    )


def error_of(comparison: Comparison) -> RankingError | None:
    return comparison._error


def ranking_for_paper(
    frame: pd.DataFrame, reference: str, *, modified: bool = False, level: float | None = None
) -> Paper:
    """For a table such as `Comparison.to_frame` gives. The estimators go into a note."""
    users = frame.groupby("method", sort=False).groups
    each = [estimator_in_words(str(x)) + f" for {', '.join(names)}" * (len(users) > 1) for x, names in users.items()]
    figure, error = "Modified log QML" if modified else "Log QML", "Monte Carlo error"
    headings: dict[str, Heading] = {"log_qml": figure, "se": error, "probability": "Posterior probability"}
    columns = ["log_qml", "se", "difference", "difference_se", "probability"]
    if level is not None:
        columns = ["log_qml", "se", "difference", "lower", "upper", "win_rate", "probability"]
        headings |= {end: (f"{percent(level)} interval", end.capitalize()) for end in ("lower", "upper")}
        headings |= {"win_rate": "Win rate", "in_set": "In the confidence set"}
    return Paper(
        f"Models ranked by {'modified ' * modified}log quasi-marginal likelihood (QML)",
        facts=[f"Differences are from {reference}.", f"Estimator{'s' * (len(users) > 1)}: {'; '.join(each)}."],
        columns=columns,
        headings=headings,
    )


def _figure(name: str, result: Evidence, modified: bool) -> Figure:
    if not modified:
        return Figure(result.log_qml, result.se, result.status)
    if result.modified is None:
        raise InputError(
            f"{name} has no modified QML. That needs modified=True, and a GMM or a MinimumDistance whose target has "
            "nobs and is point-identified."
        )
    return result.modified


def _log_priors(prior_probabilities: Mapping[str, float] | None, names: list[str]) -> dict[str, float]:
    weights = as_finite_scalars(
        dict.fromkeys(names, 1.0) if prior_probabilities is None else prior_probabilities, "prior weight"
    )
    check_names(weights, names, "model", "prior_probabilities")
    if len(weights) < len(names) or min(weights.values()) <= 0:
        raise InputError(f"prior_probabilities needs a positive weight for every model: {', '.join(names)}.")
    return {name: math.log(weight) for name, weight in weights.items()}

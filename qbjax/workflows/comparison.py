"""Ranking models: by quasi-marginal likelihood, or by a figure that gives no probabilities."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any, overload

import equinox as eqx
import numpy as np
import pandas as pd

from qbjax.posterior.minimum import Minimum
from qbjax.results.errors import InputError, check_names, warn
from qbjax.results.status import doubted
from qbjax.results.wording import Paper, estimator_in_words
from qbjax.runtime.parameters import as_finite_scalars
from qbjax.selection.hong_preston import HongPreston
from qbjax.selection.result import Evidence, Figure
from qbjax.workflows.fit import Fit
from qbjax.workflows.ranking import RankedModels, doubts_of, order_models

_TIED = 1e-6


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
        return pd.DataFrame(columns, index=pd.Index(self.models, name="model"))

    def _paper(self, level: float | None) -> Paper:
        paper = ranking_for_paper(self.to_frame(), self.reference, modified=self.modified)
        return dataclasses.replace(paper, status=doubted(self._doubts[sum(x.status.failed for x in self._estimates) :]))

    def _heading(self) -> str:
        return f"Models by {'modified ' * self.modified}log QML, with differences from {self.reference}"


class Ranking(RankedModels):
    """The result of `compare` for minima or Hong-Preston criteria: models from best to worst, with no probabilities.

    A tie goes to the model with fewer parameters.

    Attributes
    ----------
    models : tuple of str
        The models' names, from best to worst.
    best : str
        The name of the first model.
    reference : str
        The model that differences are taken from.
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
    >>> ranking = qb.compare({"near": qb.minimise(posterior, key=0), "far": qb.minimise(rival, key=1)})
    >>> ranking.to_frame()["value"].round(3).tolist()  # the priors' means do not move the minimum
    [0.5, 0.5]
    """

    _results: tuple[Minimum | HongPreston, ...]

    def to_frame(self) -> pd.DataFrame:
        values = pd.Series([result.value for result in self._results], pd.Index(self.models, name="model"))
        return pd.DataFrame({"value": values, "difference": values - values[self.reference]}).assign(
            parameters=[len(result.names) for result in self._results],
            status=[result.status.name for result in self._results],
        )

    def _heading(self) -> str:
        figure = "the criterion's minimum" if isinstance(self._results[0], Minimum) else "the Hong-Preston criterion"
        return f"Models by {figure}, with differences from {self.reference}"

    def _remarks(self) -> list[str]:
        baseline = "The minimum has no penalty, so a model never loses to one that it nests. It is only a baseline."
        return [*super()._remarks(), baseline if isinstance(self._results[0], Minimum) else ""]


@overload
def compare(
    fits: Mapping[str, Fit | Evidence],
    *,
    reference: str | None = None,
    prior_probabilities: Mapping[str, float] | None = None,
    modified: bool = False,
) -> Comparison: ...


@overload
def compare(fits: Mapping[str, Minimum | HongPreston], *, reference: str | None = None) -> Ranking: ...


def compare(
    fits: Mapping[str, Any],
    *,
    reference: str | None = None,
    prior_probabilities: Mapping[str, float] | None = None,
    modified: bool = False,
) -> Comparison | Ranking:
    """Rank models. It warns if they match different targets, or if a figure is not to be trusted.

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
    if isinstance(fits, Mapping) and {type(fit) for fit in fits.values()} in ({Minimum}, {HongPreston}):
        if prior_probabilities is not None or modified:
            raise InputError("prior_probabilities and modified belong to a comparison by QML. Leave them out.")
        comparison = _rank_by_value(fits, reference)
    else:
        comparison = rank(fits, reference=reference, prior_probabilities=prior_probabilities, modified=modified)
        if math.isnan(comparison._estimates[0].log_qml):
            raise InputError(f"No model has a QML to rank by. {comparison.notes[0]}")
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
    return Comparison(
        names,
        base,
        doubts,
        modified,
        tuple(estimates[name] for name in names),
        tuple(results[name].method for name in names),
        np.array([log_priors[name] for name in names]),
    )


def ranking_for_paper(frame: pd.DataFrame, reference: str, *, modified: bool = False) -> Paper:
    """For a table such as `Comparison.to_frame` gives. The estimators go into a note."""
    users = frame.groupby("method", sort=False).groups
    each = [estimator_in_words(str(x)) + f" for {', '.join(names)}" * (len(users) > 1) for x, names in users.items()]
    figure, error = "Modified log QML" if modified else "Log QML", "Monte Carlo error"
    return Paper(
        f"Models ranked by {'modified ' * modified}log quasi-marginal likelihood (QML)",
        facts=[f"Differences are from {reference}.", f"Estimator{'s' * (len(users) > 1)}: {'; '.join(each)}."],
        columns=["log_qml", "se", "difference", "difference_se", "probability"],
        headings={"log_qml": figure, "se": error, "probability": "Posterior probability"},
    )


def _rank_by_value(results: Mapping[str, Minimum | HongPreston], reference: str | None) -> Ranking:
    """A tie goes to the model with fewer parameters."""

    def loss(name: str) -> tuple[float, int]:
        result = results[name]
        value = result.value if isinstance(result, Minimum) else -result.value
        return np.inf if np.isnan(value) else np.round(value / _TIED), len(result.names)

    statuses = {name: result.status for name, result in results.items()}
    names, base, doubts = order_models(results, statuses, loss, reference)
    return Ranking(names, base, doubts, tuple(results[name] for name in names))


def _figure(name: str, result: Evidence, modified: bool) -> Figure:
    if not modified:
        return Figure(result.log_qml, result.se, result.status)
    if result.modified is None:
        raise InputError(
            f"{name} has no modified QML. That needs modified=True, and a GMM or a MinimumDistance whose target has "
            "nobs."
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

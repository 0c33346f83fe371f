"""Ranking models by quasi-marginal likelihood."""

import math
from collections.abc import Mapping
from typing import Any, overload

import equinox as eqx
import numpy as np
import pandas as pd

from qbjax.posterior.minimum import Minimum
from qbjax.results.display import Result
from qbjax.results.errors import InputError, check_names, warn
from qbjax.results.status import Status, doubted
from qbjax.runtime.parameters import as_finite_scalars
from qbjax.selection.hong_preston import HongPreston
from qbjax.selection.result import Evidence, Figure
from qbjax.workflows.fit import Fit
from qbjax.workflows.ranking import Ranking, rank_by_value


class Comparison(Result):
    """Models from best to worst. A model whose QML failed comes last, and has no probability."""

    models: tuple[str, ...] = eqx.field(static=True)
    _figures: tuple[Figure, ...]
    _methods: tuple[str, ...] = eqx.field(static=True)
    _log_priors: np.ndarray
    reference: str = eqx.field(static=True)
    """The model that differences are taken from."""
    modified: bool = eqx.field(static=True)
    _doubts: tuple[str, ...] = eqx.field(static=True)

    @property
    def status(self) -> Status:
        return doubted(self._doubts)

    @property
    def best(self) -> str:
        return self.models[0]

    @property
    def probabilities(self) -> dict[str, float]:
        return dict(zip(self.models, self.to_frame()["probability"].tolist(), strict=True))

    def to_frame(self) -> pd.DataFrame:
        """Log QMLs, their differences from the reference, and model probabilities, with Monte Carlo errors."""
        log_qml, se = (np.array([getattr(figure, name) for figure in self._figures]) for name in ("log_qml", "se"))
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
            "status": [figure.status.name for figure in self._figures],
        }
        return pd.DataFrame(columns, index=pd.Index(self.models, name="model"))

    def _heading(self) -> str:
        return f"Models by {'modified ' * self.modified}log QML, with differences from {self.reference}"

    def _remarks(self) -> list[str]:
        return list(self._doubts)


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

    Args:
        fits: Results of `estimate` or `evidence`, by the model's name. Results of `minimise` or of `hong_preston`
            are ranked by their own figure.
        reference: The model that differences are taken from. The default is the best.
        prior_probabilities: Of the models, in any scale. The default is equal ones.
        modified: Rank by the modified QML.
    """
    comparison: Comparison | Ranking
    if isinstance(fits, Mapping) and {type(fit) for fit in fits.values()} in ({Minimum}, {HongPreston}):
        if prior_probabilities is not None or modified:
            raise InputError("prior_probabilities and modified belong to a comparison by QML. Leave them out.")
        comparison = rank_by_value(fits, reference, mismatches(fits))
    else:
        comparison = rank(fits, reference=reference, prior_probabilities=prior_probabilities, modified=modified)
        if math.isnan(comparison._figures[0].log_qml):
            raise InputError(f"No model has a QML to rank by. {comparison.notes[0]}")
    for note in comparison._doubts:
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
    figures = {name: _figure(name, result, modified) for name, result in results.items()}
    log_priors = _log_priors(prior_probabilities, list(fits))
    names = sorted(fits, key=lambda name: np.nan_to_num(-figures[name].log_qml - log_priors[name], nan=np.inf))
    check_names([] if reference is None else [reference], names, "model")

    notes = [f"{name}: {figure.status.message}" for name, figure in figures.items() if not figure.status.ok]
    notes += mismatches(results)
    if len({result.renormalised for result in results.values()}) > 1:
        notes.append("Some of these QMLs are renormalised and some are not.")
    return Comparison(
        tuple(names),
        tuple(figures[name] for name in names),
        tuple(results[name].method for name in names),
        np.array([log_priors[name] for name in names]),
        names[0] if reference is None else reference,
        modified,
        tuple(notes),
    )


def _figure(name: str, result: Evidence, modified: bool) -> Figure:
    if not modified:
        return Figure(result.log_qml, result.se, result.status)
    if result.modified is None:
        raise InputError(f"{name} has no modified QML. That needs a MinimumDistance or a GMM, and modified=True.")
    return result.modified


def _log_priors(prior_probabilities: Mapping[str, float] | None, names: list[str]) -> dict[str, float]:
    weights = as_finite_scalars(
        dict.fromkeys(names, 1.0) if prior_probabilities is None else prior_probabilities, "prior weight"
    )
    check_names(weights, names, "model", "prior_probabilities")
    if len(weights) < len(names) or min(weights.values()) <= 0:
        raise InputError(f"prior_probabilities needs a positive weight for every model: {', '.join(names)}.")
    return {name: math.log(weight) for name, weight in weights.items()}


def mismatches(results: Mapping[str, Any]) -> list[str]:
    (first, ours), notes = next(iter(results.items())), []
    for name, theirs in results.items():
        if theirs._scale[0] != ours._scale[0]:
            notes.append(
                f"{name} and {first} match different targets or conditions. The figure depends on their number and "
                "units, so the difference is not a matter of fit alone."
            )
        elif theirs._scale[1] != ours._scale[1]:
            notes.append(f"{name} and {first} use different weights, so their figures are on different scales.")
    return notes

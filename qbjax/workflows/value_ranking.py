"""Ranking models by a figure that gives no probabilities: the criterion's minimum, or the Hong-Preston criterion."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from qbjax.posterior.minimum import Minimum, parameter_count
from qbjax.selection.hong_preston import HongPreston
from qbjax.workflows.ranking import RankedModels, order_models

_TIED = 1e-6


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
            parameters=[parameter_count(result) for result in self._results],
            status=[result.status.name for result in self._results],
        )

    def _heading(self) -> str:
        figure = "the criterion's minimum" if isinstance(self._results[0], Minimum) else "the Hong-Preston criterion"
        return f"Models by {figure}, with differences from {self.reference}"

    def _remarks(self) -> list[str]:
        baseline = "The minimum has no penalty, so a model never loses to one that it nests. It is only a baseline."
        return [*super()._remarks(), baseline if isinstance(self._results[0], Minimum) else ""]


def rank_by_value(results: Mapping[str, Minimum | HongPreston], reference: str | None) -> Ranking:
    """A tie goes to the model with fewer parameters."""

    def loss(name: str) -> tuple[float, int]:
        result = results[name]
        value = result.value if isinstance(result, Minimum) else -result.value
        return np.inf if np.isnan(value) else np.round(value / _TIED), parameter_count(result)

    statuses = {name: result.status for name, result in results.items()}
    names, base, doubts = order_models(results, statuses, loss, reference)
    return Ranking(names, base, doubts, tuple(results[name] for name in names))

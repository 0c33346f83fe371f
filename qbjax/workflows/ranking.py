"""Ranking models by a figure that is not a marginal likelihood, and so gives no probabilities."""

from collections.abc import Mapping

import equinox as eqx
import numpy as np
import pandas as pd

from qbjax.posterior.minimum import Minimum
from qbjax.results.display import Result
from qbjax.results.errors import check_names
from qbjax.results.status import Status, doubted
from qbjax.selection.hong_preston import HongPreston

_TIED = 1e-6


class Ranking(Result):
    """Models from best to worst, by the criterion's minimum or by the Hong-Preston criterion."""

    models: tuple[str, ...] = eqx.field(static=True)
    _results: tuple[Minimum | HongPreston, ...]
    reference: str = eqx.field(static=True)
    """The model that differences are taken from."""
    _doubts: tuple[str, ...] = eqx.field(static=True)

    @property
    def status(self) -> Status:
        return doubted(self._doubts)

    @property
    def best(self) -> str:
        return self.models[0]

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
        return [*self._doubts, baseline if isinstance(self._results[0], Minimum) else ""]


def rank_by_value(results: Mapping[str, Minimum | HongPreston], reference: str | None, notes: list[str]) -> Ranking:
    """A tie goes to the model with fewer parameters."""

    def standing(name: str) -> tuple[float, int]:
        result = results[name]
        loss = result.value if isinstance(result, Minimum) else -result.value
        return np.inf if np.isnan(loss) else np.round(loss / _TIED), len(result.names)

    names = sorted(results, key=standing)
    check_names([] if reference is None else [reference], names, "model")
    failures = [f"{name}: {result.status.message}" for name, result in results.items() if not result.status.ok]
    return Ranking(tuple(names), tuple(results[name] for name in names), reference or names[0], (*failures, *notes))

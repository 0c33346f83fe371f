"""All that is known of one estimated model. It holds numbers only, so it can be saved whole."""

from typing import Any

import equinox as eqx
import numpy as np
import pandas as pd
from jaxtyping import Float

from qbjax.composite.adjustment import Adjusted
from qbjax.composite.parameter_map import ParameterMap
from qbjax.composite.weights import ModelWeights
from qbjax.criteria.moments.weighting import validity
from qbjax.inference.classical.identifiability import Identifiability
from qbjax.inference.classical.sandwich import Sandwich
from qbjax.posterior.draws import Draws
from qbjax.posterior.mode import Mode
from qbjax.results.display import Result
from qbjax.results.status import Status, inherited, verdict
from qbjax.selection.result import Evidence
from qbjax.target import Target

BAND = (0.05, 0.5, 0.95)

DRAWS_FOR_BANDS = 1024


def spaced_draws(draws: Draws) -> dict[str, np.ndarray]:
    """Evenly spaced draws from all chains, enough for bands."""
    rows = np.linspace(0, draws.log_density.size - 1, DRAWS_FOR_BANDS).astype(int)
    return {name: values.ravel()[rows] for name, values in draws.params.items()}


class PriorCurve(eqx.Module):
    """A prior's name, and its normalised density on a grid that covers it and the posterior."""

    description: str = eqx.field(static=True)
    grid: Float[np.ndarray, " point"]
    density: Float[np.ndarray, " point"]


class Fit(Result):
    """The result of `estimate`. Under a transformation it has only the fields up to `fixed`, and a composite's."""

    mode: Mode
    draws: Draws
    evidence: Evidence
    sandwich: Sandwich | None
    """None if the errors do not apply. `notes` then says why."""
    fixed: dict[str, float]
    _prior_curves: dict[str, PriorCurve] = eqx.field(default_factory=dict)
    identifiability: Identifiability | None = None
    target: Target | None = None
    weighting: str | None = eqx.field(static=True, default=None)
    fitted: Float[np.ndarray, "3 moment"] | None = None
    """The 5%, 50% and 95% posterior quantiles of the model's counterpart of each moment."""
    _moments: Float[np.ndarray, "draw moment"] | None = None
    """Those counterparts at `spaced_draws`."""
    _no_sandwich: str = eqx.field(static=True, default="")
    _central: dict[str, Sandwich] = eqx.field(default_factory=dict)
    """At the posterior's median and mean."""
    adjusted: Adjusted | None = None
    """For a `Composite`, `Blocks` or `Panel` that has a sandwich."""
    _weights: ModelWeights | None = None
    _links: ParameterMap | None = eqx.field(static=True, default=None)

    @property
    def weights(self) -> dict[str, Any] | None:
        """For a composite or a finite mixture, by model: numbers, or draws `[chain, draw]` if they are random."""
        return None if self._weights is None else dict(self._weights.named(self.draws.params))

    @property
    def sandwiches(self) -> dict[str, Sandwich]:
        """Point estimates with their sandwich errors: those of "mode", "median" and "mean" at which the errors hold."""
        return ({} if self.sandwich is None else {"mode": self.sandwich}) | self._central

    @property
    def status(self) -> Status:
        """The first failure among the draws, the QML and the mode."""
        return verdict(*(inherited(part.status) for part in (self.draws, self.evidence, self.mode)))

    def _remarks(self) -> list[str]:
        spread = (
            "The weights are not the optimal ones, so a posterior sd is not a standard error. Report the sandwich's."
            if self.sandwich is not None and self.weighting in ("diagonal", "identity", "matrix")
            else ""
        )
        rivals = self.mode._rivals() if self.mode._rivals() not in self.evidence.reason else ""
        remarks = [*self.evidence._remarks(), self.mode.status.message, rivals, *self.draws._remarks()]
        remarks += self.identifiability._remarks() if self.identifiability else []
        holds = "" if self.target is None else validity(self.target, self.weighting)
        remarks += [self._no_sandwich, spread, "" if holds in self._no_sandwich else holds]
        remarks += self.adjusted._remarks() if self.adjusted and self.mode.status.ok else []
        return [*remarks, self._weights_in_words()]

    def _weights_in_words(self) -> str:
        if self._weights is None:
            return ""
        shown = [
            f"{model} {np.mean(x):.3g}" + (f" (sd {np.std(x):.2g})" if np.ndim(x) else "")
            for model, x in (self.weights or {}).items()
        ]
        return (
            f"The weights{' have the posterior means' if self._weights.values is None else ' are'} {', '.join(shown)}."
        )

    def to_frame(self) -> pd.DataFrame:
        """One row for each free parameter."""
        frame = self.draws.to_frame()
        frame.insert(0, "prior", self.draws._priors)
        frame.insert(1, "mode", list(self.mode.params.values()))
        frame.insert(4, "sandwich_se", np.nan if self.sandwich is None else list(self.sandwich.se.values()))
        if self.adjusted is not None:
            for place, column in enumerate(("adjusted 5%", "adjusted 95%"), 7):
                frame.insert(place, column, self.adjusted.to_frame()[column])
        return frame if self.identifiability is None else frame.assign(moved=self.identifiability.to_frame()["moved"])

    def _heading(self) -> str:
        return self.evidence._heading()

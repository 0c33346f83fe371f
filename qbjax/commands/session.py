"""What the commands of one run share: its random numbers, and its estimates so far."""

import dataclasses
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import PRNGKeyArray

from qbjax.modfile.starting_values import priors_of
from qbjax.modfile.steps import Step
from qbjax.posterior.quasi_posterior import QuasiPosterior
from qbjax.priors.base import highest_point
from qbjax.report.resuming import JobRequest, Keeper
from qbjax.report.run import Run
from qbjax.results.errors import InputError, suggest
from qbjax.runtime.keys import as_key, fold_in
from qbjax.workflows.fit import Fit
from qbjax.workflows.mode_fit import ModeFit

_PARAMETER_SETS = (
    "calibration",
    "prior_mode",
    "prior_mean",
    "posterior_mode",
    "posterior_mean",
    "posterior_median",
    "mle_mode",
)


@dataclasses.dataclass(frozen=True)
class FileEstimate:
    step: Step
    posterior: QuasiPosterior
    fit: Fit | ModeFit
    """It is a `Fit` if the command sampled."""

    @property
    def params(self) -> dict[str, float]:
        """What Dynare goes on with: the posterior mean if there are draws, and otherwise the mode."""
        return self.summary(np.mean) if isinstance(self.fit, Fit) else self.fit.mode.params

    def summary(self, function: Callable[[Any], Any]) -> dict[str, float]:
        if not isinstance(self.fit, Fit):
            raise InputError(f"The estimation at {self.step.line} made no draws. Use posterior_mode, or set mh_replic.")
        return {name: float(function(values)) for name, values in self.fit.draws.params.items()}


@dataclasses.dataclass
class Session:
    seed: int
    run_other: Callable[[Path], Run]
    """Runs another file, and prints nothing."""
    keeper: Keeper = dataclasses.field(default_factory=lambda: Keeper(None, JobRequest(Path(), None), {}))
    fits: dict[str, Fit | ModeFit] = dataclasses.field(default_factory=dict)
    estimate: FileEstimate | None = None
    """The latest."""
    simulated: Step | None = None
    """The latest `stoch_simul` that solved the model."""
    position: int = 0
    """Of the running command among the run's."""
    se: float | None = None
    """As in `estimate`."""

    @property
    def key(self) -> PRNGKeyArray:
        """One for each command."""
        return fold_in(as_key(self.seed), self.position)

    @property
    def generator(self) -> np.random.Generator:
        """For random numbers on the host. It starts afresh at each call."""
        return np.random.default_rng([self.seed, self.position])

    def keep(self, name: str, fit: Fit | ModeFit) -> str:
        """Add a fit to the run, and give its key."""
        key = next(x for x in (name, *(f"{name}-{k}" for k in range(2, len(self.fits) + 2))) if x not in self.fits)
        self.fits[key] = fit
        return key

    def parameter_set(self, step: Step) -> dict[str, float]:
        """The values that the option `parameter_set` puts over the step's calibration.

        Without it there are none: after an estimation, the calibration already holds the estimates.
        """
        name = step.options.text("parameter_set", "calibration").lower().replace(" ", "_")
        if name not in _PARAMETER_SETS:
            raise step.options.error("parameter_set", f"Unknown parameter_set. {suggest(name, _PARAMETER_SETS)}")
        if name == "calibration":
            return {}
        if name == "prior_mode":
            return {key: highest_point(prior, step.space.rows[key].mean) for key, prior in priors_of(step).items()}
        if name == "prior_mean":
            return {key: row.mean if row.shape else row.typical for key, row in step.space.rows.items()}
        if self.estimate is None:
            raise step.options.error("parameter_set", f"There is no {name} yet. Put an estimation before this line.")
        if name.endswith("_mode"):
            return self.estimate.fit.mode.params
        return self.estimate.summary(np.mean if name == "posterior_mean" else np.median)

"""The result of `estimate`: all that is known of one model. It holds numbers only, so it can be saved whole."""

import dataclasses
import itertools
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
import pandas as pd
import scipy
from jaxtyping import Float

from qbjax.criteria.moments.weighting import validity
from qbjax.inference.classical.identifiability import Identifiability
from qbjax.inference.classical.standard_errors import Sandwich
from qbjax.inference.classical.worst_case import COLUMN, HEADING, WorstCase, with_worst_case
from qbjax.posterior.draws import Draws, describe_draws, record_of
from qbjax.posterior.mode import Mode, describe_rivals
from qbjax.results.display import Result, format_probability, heading_of
from qbjax.results.errors import InputError
from qbjax.results.levels import LEVEL, tails
from qbjax.results.status import Code, Status, inherited, verdict
from qbjax.results.wording import PRIOR, Heading, Paper, heading_in_words
from qbjax.selection.result import Evidence, describe_evidence
from qbjax.target import Target, describe_instrument

BAND = tails(LEVEL)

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


class Approximation(NamedTuple):
    """How a criterion solves its model."""

    order: int | None = None
    """None if it has no model, or if that is hidden in a function of the user's."""
    words: str = ""
    """Sentences for the reader. A plain first-order solution has none."""
    has_news: bool = False
    """Whether it fits news, so that its moments change with the target."""


class FitDetails(eqx.Module):
    """What a `Fit` keeps for plots, the report and its notes."""

    prior_curves: dict[str, PriorCurve] = eqx.field(default_factory=dict)
    moment_draws: Float[np.ndarray, "draw moment"] | None = None
    """The model's counterparts of the target at `spaced_draws`."""
    no_sandwich: str = eqx.field(static=True, default="")
    """Why there are no sandwich errors."""
    central_sandwiches: dict[str, Sandwich] = eqx.field(default_factory=dict)
    """At the posterior's median and mean."""
    no_modified: str = eqx.field(static=True, default="")
    """Why the modified QML was left out, although it was asked for."""
    no_worst_case: str = eqx.field(static=True, default="")
    """Why there are no worst-case errors, although the target has standard errors only."""
    conditions: int = eqx.field(static=True, default=0)
    """Their number, for GMM."""
    approximation: Approximation = eqx.field(static=True, default=Approximation())


class Fit(Result):
    """The result of `estimate`.

    Under a JAX transformation `identifiability`, `target`, `weighting` and `fitted` are None.

    Attributes
    ----------
    mode : Mode
        The posterior mode.
    draws : Draws
        The posterior draws.
    evidence : Evidence
        The log quasi-marginal likelihood.
    sandwich : Sandwich or None
        The sandwich errors at the mode. It is None if they do not apply, and `notes` then says why.
    sandwiches : dict of str to Sandwich
        Point estimates with their sandwich errors: those of "mode", "median" and "mean" at which the errors hold.
    worst_case : WorstCase or None
        If the target has standard errors only, the largest errors at the mode that any correlation between its moments
        could give. Like the sandwich, they need a unique interior mode.
    fixed : dict
        The parameters that `fix` has made constants, with their values.
    identifiability : Identifiability or None
        The check of local identification at the mode, if the criterion has the derivatives for it.
    target : Target or None
        The moments that a `MinimumDistance` matched.
    weighting : str or None
        The kind of weights of a `MinimumDistance` or a `GMM`.
    fitted : array or None
        The 5%, 50% and 95% posterior quantiles of the model's counterpart of each moment of `target`, `[3, moment]`.
        `fitted_at` gives those of another level.
    adjusted : Adjusted or None
        For a `Composite`, `Blocks` or `Panel` that has a sandwich, the draws adjusted to it.
    weights : dict or None
        For a composite or a finite mixture, each model's weight: a number, or draws `[chain, draw]` if it is random,
        or an array by period if it varies over time.
    status : Status
        The first failure among the draws, the QML and the mode.
    notes : tuple of str
        The diagnostics, in plain words.

    Examples
    --------
    >>> import qbjax as qb
    >>> import numpy as np
    >>> target = qb.Target([0.9, 1.1], [[0.02, 0.0], [0.0, 0.02]], nobs=100)
    >>> criterion = qb.MinimumDistance(lambda params: params["mu"] * np.ones(2), target)
    >>> posterior = qb.QuasiPosterior(criterion, {"mu": qb.priors.Normal(0.0, 1.0)})
    >>> fit = qb.estimate(posterior, key=0, evidence="laplace", modified=False)
    >>> fit.status.name, round(fit.sandwich.se["mu"], 3), fit.fitted.shape
    ('ok', 0.1, (3, 2))
    """

    mode: Mode
    draws: Draws
    evidence: Evidence
    sandwich: Sandwich | None
    fixed: dict[str, float]
    _details: FitDetails
    identifiability: Identifiability | None = None
    target: Target | None = None
    weighting: str | None = eqx.field(static=True, default=None)
    fitted: Float[np.ndarray, "3 moment"] | None = None
    worst_case: WorstCase | None = None

    @property
    def adjusted(self) -> Any:
        """For a `Composite`, `Blocks` or `Panel` that has a sandwich, its draws as `Adjusted`. Otherwise None."""
        return None

    @property
    def weights(self) -> dict[str, Any] | None:
        """For a composite or a finite mixture, by model: numbers, draws `[chain, draw]`, or arrays by period."""
        return None

    @property
    def sandwiches(self) -> dict[str, Sandwich]:
        """Point estimates with their sandwich errors: those of "mode", "median" and "mean" at which the errors hold."""
        return ({} if self.sandwich is None else {"mode": self.sandwich}) | self._details.central_sandwiches

    @property
    def status(self) -> Status:
        """The first failure among the draws, the QML and the mode."""
        return verdict(*(inherited(part.status) for part in (self.draws, self.evidence, self.mode)))

    def _remarks(self) -> list[str]:
        rivals, no_sandwich = describe_rivals(self.mode), self._details.no_sandwich
        holds = "" if self.target is None else validity(self.target, self.weighting)
        return [
            *(self.target.notes if self.target else ()),
            self._details.approximation.words,
            *self.evidence.notes,
            self._details.no_modified,
            self.mode.status.message,
            "" if rivals in self.evidence.reason else rivals,
            *self.draws.notes,
            *(self.identifiability.notes if self.identifiability else ()),
            no_sandwich,
            *(self.worst_case.notes if self.worst_case else [self._details.no_worst_case]),
            describe_spread(self),
            describe_gmm_fit(self),
            "" if holds in no_sandwich else holds,
        ]

    def fitted_at(self, *, level: float = LEVEL) -> Float[np.ndarray, "3 moment"]:
        """Give the posterior band of the model's counterpart of each moment of `target`.

        Parameters
        ----------
        level : float, default 0.9
            The probability within the band, which leaves out two equal tails.

        Returns
        -------
        array, [3, moment]
            The lower ends, the medians and the upper ends. At the default level this is `fitted`.
        """
        if self.fitted is None or (moments := self._details.moment_draws) is None:
            raise InputError("This fit matched no target, so it has no fitted moments. Use qb.bands for other tables.")
        return self.fitted if tails(level) == BAND else np.quantile(moments.astype(float), tails(level), axis=0)

    def to_frame(self, *, level: float = LEVEL) -> pd.DataFrame:
        """Tabulate the estimates.

        Parameters
        ----------
        level : float, default 0.9
            The probability between the two quantiles, whose columns are named as `5%` and `95%` are.

        Returns
        -------
        DataFrame
            For each free parameter, its prior, mode, posterior summary, sandwich error and diagnostics. If there
            are worst-case errors, the last column is `worst_case_se`.
        """
        frame = self.draws.to_frame(level=level)
        frame.insert(0, "prior", record_of(self.draws).priors)
        frame.insert(1, "mode", list(self.mode.params.values()))
        frame.insert(4, "sandwich_se", np.nan if self.sandwich is None else list(self.sandwich.se.values()))
        if self.identifiability is not None:
            frame = frame.assign(moved=self.identifiability.to_frame()["moved"])
        return with_worst_case(frame, self.worst_case)

    def _paper(self, level: float | None) -> Paper:
        frame = self.to_frame(level=level or LEVEL)
        posterior = [x for x in frame if x not in ("prior", "sandwich_se", COLUMN, "rhat", "ess", "moved")]
        errors = ["sandwich_se"] * (self.sandwich is not None) + [COLUMN] * (self.worst_case is not None)
        headings: dict[str, Heading] = {"prior": PRIOR, "sandwich_se": ("At the mode", "Sandwich std. error")}
        headings[COLUMN] = ("At the mode", HEADING)
        headings |= {x: ("Posterior", str(heading_in_words(x))) for x in posterior if not x.startswith("adjusted")}
        fixed = ", ".join(f"{name} at {value:g}" for name, value in self.fixed.items())
        instrument = describe_instrument(self.target) if self.target else ""
        statuses = {(name, "mode"): self.mode.status for name in self.draws.names}
        statuses |= dict.fromkeys(itertools.product(doubtful_errors(self), errors), Status(Code.NOT_IDENTIFIED))
        if self.adjusted is not None:
            adjusted = [column for column in posterior if column not in headings]
            statuses |= dict.fromkeys(itertools.product(self.draws.names, adjusted), self.adjusted.status)
        return Paper(
            "Prior and posterior distributions",
            "Parameter",
            [
                describe_evidence(self.evidence),
                describe_draws(self.draws),
                fixed and f"Held fixed: {fixed}.",
                instrument,
            ],
            columns=["prior", *posterior, *errors],
            headings=headings,
            statuses=statuses,
            status=self.draws.status,
        )

    def _heading(self) -> str:
        return heading_of(self.evidence)


def doubtful_errors(fit: Fit) -> list[str]:
    """The parameters whose sandwich or worst-case errors are poor guides, because they are weakly identified."""
    groups = fit.identifiability.weak if fit.identifiability and (fit.sandwich or fit.worst_case) else ()
    return [name for group in groups for name in group]


def describe_spread(fit: Fit) -> str:
    if not (fit.sandwich or fit.worst_case) or fit.weighting not in ("diagonal", "identity", "matrix"):
        return ""
    own = "sandwich's" if fit.sandwich else "worst-case errors"
    return f"The weights are not the optimal ones, so a posterior sd is not a standard error. Report the {own}."


def j_test_of(fit: Fit) -> tuple[float, int, float]:
    """Hansen's statistic, its degrees of freedom and its p-value. That is NaN unless chi-squared holds."""
    minimum, freedom = fit.evidence.minimum, fit._details.conditions - len(fit.draws.names)
    if minimum is None or freedom < 1 or fit.weighting not in ("optimal", "continuous"):
        return np.nan, 0, np.nan
    is_regular = minimum.status.ok and minimum.interior
    return 2 * minimum.value, freedom, float(scipy.special.chdtrc(freedom, 2 * minimum.value)) if is_regular else np.nan


def describe_gmm_fit(fit: Fit) -> str:
    statistic, freedom, p_value = j_test_of(fit)
    if not np.isfinite(statistic):
        return ""
    head = f"Hansen's J statistic is {statistic:.2f}, with {freedom} overidentifying restriction{'s' * (freedom > 1)}"
    if np.isnan(p_value):
        return f"{head}. Its minimum is not an interior one, so it has no chi-squared p-value."
    return f"{head} and a p-value of {format_probability(p_value)}."


def details_of(fit: Fit) -> FitDetails:
    return fit._details


def with_details(fit: Fit, **changes: Any) -> Fit:
    return dataclasses.replace(fit, _details=dataclasses.replace(fit._details, **changes))

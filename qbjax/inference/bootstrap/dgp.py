"""Data-generating processes for the double bootstrap: the fitted VAR, or the estimated model."""

from collections.abc import Mapping, Sequence
from typing import Any, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PRNGKeyArray

from qbjax.criteria.base import all_values, fixed_values
from qbjax.dsge.calibrated import CalibratedModel
from qbjax.dsge.counterpart import UNIT_ROOT, Counterpart
from qbjax.dsge.observed import Observed, Process
from qbjax.dsge.pruned_process import PrunedProcess, after_a_blip
from qbjax.dsge.responses import Responses
from qbjax.dsge.var_responses import VARResponses
from qbjax.empirical.var.bootstrap import estimate_var, largest_root, resample
from qbjax.empirical.var.ols import FittedVAR, VARData
from qbjax.empirical.var.provenance import Provenance, ResponseEstimator
from qbjax.inference.classical.distance import moments_at
from qbjax.inference.classical.match import Match, match_details
from qbjax.linalg.stein import is_explosive
from qbjax.results.errors import InputError
from qbjax.results.status import Code, Status, verdict
from qbjax.runtime.compilation import compiled, optimised
from qbjax.runtime.parameters import Params
from qbjax.runtime.tracing import is_traced, same_values
from qbjax.sequence.moving_average import MovingAverage, not_faded
from qbjax.statespace.responses import companion
from qbjax.target import Target, require_provenance

Source = Literal["var", "model"]
_Simulated = Process | MovingAverage | PrunedProcess

_MOST_TRIES = 100
_MOST_UNLIKE = 2.0  # in standard errors


class DataGeneratingProcess(eqx.Module):
    """The estimated VAR or a solved model, with the estimator that makes a target of each sample."""

    provenance: Provenance
    source: FittedVAR | _Simulated

    def true_responses(self, target: Target) -> Any:
        """What the target would be in an endless sample."""
        if not isinstance(self.source, _Simulated):
            return target.estimate
        return _in_population(self.provenance.estimator, self.source)[
            self.provenance.estimator.rows(target.labels or ())
        ]

    def draw(self, key: PRNGKeyArray) -> tuple[VARData, FittedVAR, Array]:
        """A sample, its VAR, and how many explosive ones came before it."""
        estimator, real = self.provenance.estimator, self.provenance.sample

        def attempt(state: tuple[Any, ...]) -> tuple[Any, ...]:
            tries = state[0]
            own = jax.random.fold_in(key, tries)
            if isinstance(self.source, _Simulated):
                sample = real._replace(data=self.source.simulate(own, len(real.data)))
            else:
                sample = resample(self.source, real, estimator.resampling, own)
            var = estimate_var(estimator.specification, sample)
            return tries + 1, estimator.redraw and is_explosive(companion(var.coefficients)), sample, var

        blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(attempt, (jnp.asarray(0),)))
        tries, explosive, sample, var = lax.while_loop(
            lambda state: (state[0] == 0) | (state[1] & (state[0] < _MOST_TRIES)), attempt, blank
        )
        return sample, var._replace(impact=jnp.where(explosive, jnp.nan, var.impact)), tries - 1


@compiled
def _in_population(estimator: ResponseEstimator, process: _Simulated) -> Array:
    matrices, exist = process.autocovariances(estimator.specification.lags)
    return jnp.where(exist, estimator.in_population(matrices, None), jnp.nan)


def make_dgp(
    matches: Sequence[Match], source: Source, observables: Mapping[str, str] | None
) -> tuple[DataGeneratingProcess, list[Any], list[Status]]:
    """The process, each match's true parameters under it, and whether its samples can stand for that match's data."""
    provenance = _shared_provenance(matches)
    if source == "model":
        dgp, centre = (
            DataGeneratingProcess(provenance, _fitted_process(matches, provenance, observables)),
            match_details(matches[0]).x,
        )
        return dgp, [centre] * len(matches), [_response_gap_status(dgp, one, centre) for one in matches]
    if observables is not None:
        raise InputError('observables belongs to source="model". Choose that, or leave it out.')
    var, centres = provenance.estimated(), [match_details(one).x for one in matches]
    return DataGeneratingProcess(provenance, var), centres, [_stability_status(largest_root(var))] * len(matches)


def _shared_provenance(matches: Sequence[Match]) -> Provenance:
    provenances: list[Provenance] = [
        require_provenance(one.criterion.target, "The double bootstrap") for one in matches
    ]
    longest = max(provenances, key=lambda provenance: provenance.estimator.selection.max_horizon)
    if not all(map(longest.covers, provenances)):
        raise InputError(
            "These matches cannot share samples: their targets differ in more than max_horizon. Bootstrap each alone."
        )
    return longest


def _stability_status(root: Any) -> Status:
    if not is_traced(root) and root > 1:
        raise InputError(
            f"The VAR is explosive: its largest root is {root:.4f}. Samples from it would grow without limit, and the "
            'bootstrap does not hold. Difference or detrend the data, or pass source="model".'
        )
    return verdict((root > 1, Code.UNRELIABLE, ""))


def _response_gap_status(dgp: DataGeneratingProcess, match: Match, centre: Any) -> Status:
    """Whether a VAR in the model's samples finds about the responses that were matched."""
    target, fitted = match.criterion.target, moments_at(match_details(match).moments, centre)
    gap = (((dgp.true_responses(target) - fitted) / target.se) ** 2).mean() ** 0.5
    if not is_traced(gap) and np.isnan(gap):
        cause = UNIT_ROOT + " Or a formula is not finite in some period." * isinstance(dgp.source, PrunedProcess)
        if isinstance(dgp.source, MovingAverage):
            cause = not_faded("some series", len(dgp.source.coefficients))
        raise InputError(f'The model cannot be simulated at the estimate. {cause} Or use source="var".')

    def unlike() -> str:
        remedy = " If the lags are too few, match model.var_responses."
        if isinstance(dgp.source, PrunedProcess):
            remedy = ' A linear VAR may also miss the responses of a higher order, so consider source="var".'
        return (
            f"In samples from the model, the VAR's responses differ from those that were matched, by {gap:.1f} "
            "standard errors on average. Check that observables gives the VAR's variables in the data's units, and "
            f"that the identification holds in the model.{remedy}"
        )

    return verdict((~(gap < _MOST_UNLIKE), Code.UNRELIABLE, unlike))


def _fitted_process(
    matches: Sequence[Match], provenance: Provenance, observables: Mapping[str, str] | None
) -> _Simulated:
    first, estimator = matches[0], provenance.estimator
    f = first.criterion.f
    if not isinstance(f, Responses | VARResponses):
        raise InputError('source="model" needs f from model.responses or model.var_responses. Use source="var".')
    if estimator.selection.aggregations:
        raise InputError(
            'This target is aggregated, so the model cannot simulate data of its VAR\'s frequency. Use source="var".'
        )
    if estimator.instrumented_shocks:
        raise InputError(
            'The model does not say how strong the instrument is, so it cannot be simulated. Use source="var".'
        )
    if not all(same_values(_specification(first), _specification(other)) for other in matches[1:]):
        raise InputError(
            "Matches share samples from a model only if they have one model, one order and the same free parameters. "
            "Bootstrap each alone."
        )
    details, series = match_details(first), estimator.specification.variables
    params = all_values(first.criterion, details.space.params(details.x))
    if f.order > 1:
        observed = Observed.for_var(f.calibrated, series, observables)
        process, slopes = _pruned_process(observed, f.calibrated, params, f.order, estimator.specification.lags)
        if not is_traced(slopes):
            observed.check_forgetting(slopes)
        return process
    if isinstance(f, VARResponses) and observables is None:
        observed = f.observed
    else:
        observed = Observed.in_deviations(f.calibrated, series, observables)
    return _process(observed, f.calibrated, params)


def _specification(match: Match) -> tuple[Any, ...]:
    """Its model and order, its fixed values and its free parameters."""
    f = match.criterion.f
    return (f.calibrated, f.order) if isinstance(f, Counterpart) else None, fixed_values(match.criterion), match.names


@compiled
def _process(observed: Observed, calibrated: CalibratedModel, params: Params) -> Process | MovingAverage:
    return observed.as_process(calibrated.solve(params))


@optimised
def _pruned_process(
    observed: Observed, calibrated: CalibratedModel, params: Params, order: int, lags: int
) -> tuple[PrunedProcess, Array]:
    rules = calibrated.solve(params, order)
    return PrunedProcess.of(observed, rules, lags), after_a_blip(observed, rules)

"""The public `estimate`, which finds the mode, the draws, the marginal likelihood and the sandwich in one call."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, Literal

import numpy as np
from jaxtyping import Array, PRNGKeyArray

from qbjax.criteria.base import Criterion, all_values
from qbjax.criteria.protocols import (
    HasMomentConditions,
    MatchesTarget,
    WeightedDistance,
    model_moments,
    review_estimate,
    why_no_sandwich,
)
from qbjax.criteria.scores import Derivatives
from qbjax.inference.classical.derivatives import compile_derivatives, derivatives
from qbjax.inference.classical.identifiability import diagnose
from qbjax.inference.classical.sandwich import at_a_mode, from_derivatives, needs_worst_case, worst_case_from
from qbjax.inference.classical.standard_errors import Sandwich
from qbjax.posterior.density import Density, Vector, constrain, prior_positions, typical_row
from qbjax.posterior.draws import Draws, values_of
from qbjax.posterior.mode import Mode, locate
from qbjax.posterior.optimize.classical import compile_least_squares
from qbjax.posterior.optimize.objective import compile_taylor
from qbjax.posterior.quasi_posterior import QuasiPosterior, check_posterior, density_of, variant_key
from qbjax.posterior.sampling import Sampler, Sampling, draw
from qbjax.results.display import heading_of
from qbjax.results.errors import warn
from qbjax.results.status import Code, Status
from qbjax.runtime import progress as bar
from qbjax.runtime.compilation import Polish, batched
from qbjax.runtime.keys import split
from qbjax.runtime.parameters import Params, describe, replace_field
from qbjax.runtime.portable import portable
from qbjax.runtime.programs import compiling_ahead
from qbjax.runtime.tracing import is_traced, traceable
from qbjax.selection.evidence import check_selection, integrate, why_no_modified
from qbjax.selection.result import Evidence, with_doubt
from qbjax.selection.settings import Estimator, Selection
from qbjax.target import Target
from qbjax.workflows.approximation import approximation_of
from qbjax.workflows.fit import BAND, Fit, FitDetails, PriorCurve, spaced_draws, with_details
from qbjax.workflows.origins import remember
from qbjax.workflows.protocols import extend_fit
from qbjax.workflows.truncation import with_doubt_of_truncation

_GRID = 200


@traceable
def estimate(
    posterior: QuasiPosterior,
    key: PRNGKeyArray,
    *,
    starts: int = 20,
    sampler: Sampler = "mixture",
    chains: int = 64,
    draws: int | None = None,
    thin: int | Literal["auto"] = "auto",
    evidence: Estimator | Sequence[Estimator] = "auto",
    particles: int | None = None,
    truncation: float = 0.9,
    modified: bool = True,
    renormalise: bool = False,
    progress: bool = True,
    start: Params | None = None,
    se: float | None = None,
) -> Fit:
    """Find the mode, sample, estimate the quasi-marginal likelihood (QML), and compute sandwich errors.

    It warns if the Jacobian at the mode shows that some parameters are not identified. `find_mode`, `sample` and
    `evidence` say more about their options. If the target has standard errors only, worst-case errors take the
    place of the sandwich.

    Parameters
    ----------
    posterior : QuasiPosterior
        The criterion and the priors.
    key : JAX key or int
        The source of the random numbers.
    starts : int, default 20
        The number of local searches for the mode.
    sampler : {"mixture", "rwmh", "hmc", "nuts", "gibbs"} or RandomWalk, default "mixture"
        The `method` of `sample`. The default proposes from a fitted mixture of t densities, and moves between modes.
    chains : int, default 64
        The number of chains.
    draws : int, optional
        The number of draws that each chain keeps, after warm-up. The default is 1,000. With `se` it is the least
        number, and the default sampler starts from 200.
    thin : int or "auto", default "auto"
        The number of steps for each kept draw. "auto" chooses it from the autocorrelation in warm-up.
    evidence : str or sequence of str, default "auto"
        The `method` of `qb.evidence`: "auto", "laplace", "laplace-criterion", "geweke", "swz", "chib-jeliazkov",
        "chib-jeliazkov-estimated", "bridge", "smc" or "quadrature". "auto" uses bridge sampling, or tempered SMC if
        that is in doubt. With a list, the first gives the result and the rest run for comparison.
    particles : int, optional
        The number of particles for SMC, rounded up to a multiple of 6,400. The default is 25,600, or 76,800 for up to
        three parameters. Within "auto" it is 12,800.
    truncation : float, default 0.9
        The share that the harmonic means keep: τ for "geweke", and q for "swz".
    modified : bool, default True
        Whether to give the modified QML of Inoue and Shintani (2014) too. It has no effect unless the criterion is a
        `GMM`, or a `MinimumDistance` whose target has `nobs`.
    renormalise : bool, default False
        Whether to scale the prior up by the mass that it loses where the likelihood is zero.
    progress : bool, default True
        Whether to show a progress bar, and the mode as soon as it is known.
    start : dict of str to float, optional
        Values for one of the searches to begin at, such as `model.file.start`. By default no search has a given start.
    se : float, optional
        The Monte Carlo error that is wanted of the log QML. The work then starts small, and grows until the error is
        no larger. A figure that still misses it at about a million draws is unreliable. By default the work is fixed.

    Returns
    -------
    Fit
        The mode, the draws, the QML, the sandwich errors and the diagnostics.

    Examples
    --------
    >>> import qbjax as qb
    >>> import numpy as np
    >>> target = qb.Target([0.9, 1.1], [[0.02, 0.0], [0.0, 0.02]], nobs=100)
    >>> criterion = qb.MinimumDistance(lambda params: params["mu"] * np.ones(2), target)
    >>> posterior = qb.QuasiPosterior(criterion, {"mu": qb.priors.Normal(0.0, 1.0)})
    >>> fit = qb.estimate(posterior, key=0)
    >>> round(fit.mode.params["mu"], 2), round(fit.evidence.log_qml, 1)
    (0.99, -1.2)
    """
    check_posterior(posterior)
    criterion = posterior.criterion
    sampling = Sampling.of(sampler, chains, draws, thin, se)
    sampling.check(posterior)
    options = {"renormalise": renormalise, "particles": particles, "truncation": truncation}
    obstacle = why_no_modified(posterior) if modified else ""
    no_modified = obstacle and f"The modified QML is left out. {obstacle}"
    modified = modified and isinstance(criterion, WeightedDistance) and not no_modified
    selection = Selection.of(evidence, modified=modified, se=se, **options)
    check_selection(posterior, selection)
    for_mode, for_evidence, for_draws, for_prior = split(variant_key(posterior, key), 4)
    with bar.showing(progress), compiling_ahead(*later_programs(posterior, modified=modified)):
        mode = locate(posterior, for_mode, starts=starts, start=start, brief=se is not None)
        if not is_traced():
            bar.announce(lambda: f"{heading_of(mode)}\n  {describe(mode.params)}")
        qml, sampled = integrate(posterior, for_evidence, selection, sampling, mode, None)
        sampled = sampled or draw(posterior, for_draws, sampling, mode, None)
        bar.report("Summarising")
        parts = derivatives(criterion, mode.params)
        errors, no_sandwich = _sandwich(posterior, mode, parts)
        details = FitDetails(no_sandwich=no_sandwich, no_modified=no_modified)
        if not is_traced():
            details = dataclasses.replace(details, approximation=approximation_of(criterion))
        fit = Fit(mode, sampled, qml, errors, criterion.fixed, details)
        if needs_worst_case(criterion):
            worst_case, why_not = at_a_mode(worst_case_from(criterion, mode.params, parts), mode.status)
            fit = with_details(dataclasses.replace(fit, worst_case=worst_case), no_worst_case=why_not)
        fit = extend_fit(fit, posterior, parts)
        if is_traced():
            return fit
        remember(fit, posterior)
        review_estimate(criterion, mode.params)
        fit = dataclasses.replace(fit, evidence=(qml := with_doubt_of_truncation(qml, criterion, mode.params)))
        fit = with_details(fit, prior_curves=_prior_curves(posterior, sampled, for_prior))
        if isinstance(criterion, WeightedDistance):
            fit = dataclasses.replace(fit, weighting=criterion.weighting)
        if isinstance(criterion, HasMomentConditions) and parts is not None:
            fit = with_details(fit, conditions=len(parts.jacobian))
        if isinstance(criterion, MatchesTarget):
            fit = _with_moments(fit, posterior, criterion.target)
        if not why_no_sandwich(criterion):
            fit = with_details(fit, central_sandwiches=_central_sandwiches(criterion, sampled))
        if parts is not None:
            fit = dataclasses.replace(fit, identifiability=diagnose(posterior, parts, sampled, for_prior))
    if fit.identifiability is not None and (status := fit.identifiability.status) == "not identified":
        warn(status.message)
        return dataclasses.replace(fit, evidence=_without_laplace(qml, status))
    return fit


def later_programs(posterior: QuasiPosterior, *, modified: bool = True) -> list[Callable[[], Any]]:
    """Jobs that compile what holds the model, other than the density and its gradient, which are needed first."""
    if is_traced():
        return []
    density = density_of(posterior)
    x = typical_row(density)
    params = dict(zip(posterior.names, x[0, density.slots(posterior.names)], strict=True))
    jobs: list[Callable[[], Any]] = [lambda: compile_taylor(density)]
    jobs += [lambda: compile_least_squares(density)] * (modified and not why_no_modified(posterior))
    jobs += [lambda: compile_derivatives(posterior.criterion, params)]
    return jobs + [lambda: _moments(density, x)] * isinstance(density.criterion, MatchesTarget)


def _sandwich(posterior: QuasiPosterior, mode: Mode, parts: Derivatives | None) -> tuple[Sandwich | None, str]:
    if reason := why_no_sandwich(posterior.criterion):
        return None, f"There are no sandwich errors. {reason}"
    return at_a_mode(from_derivatives(posterior.criterion, mode.params, parts), mode.status)


def _central_sandwiches(criterion: Criterion, draws: Draws) -> dict[str, Sandwich]:
    found = {}
    for point, summary in (("median", np.median), ("mean", np.mean)):
        params = {name: float(summary(values)) for name, values in draws.params.items()}
        if np.isfinite(list(params.values())).all():
            found[point] = from_derivatives(criterion, params, derivatives(criterion, params))
    return {point: errors for point, errors in found.items() if errors.status.ok}


def _without_laplace(qml: Evidence, cause: Status) -> Evidence:
    """A prior can give the posterior a regular mode on a ridge of the criterion. The ridge is seldom straight."""
    estimates = {
        name: with_doubt(figure, (name.startswith("laplace") and figure.status.ok, Code.UNRELIABLE, cause.message))
        for name, figure in qml.estimates.items()
    }
    qml = replace_field(qml, "estimates", estimates)
    return replace_field(qml, "status", estimates[qml.method].status) if qml.method.startswith("laplace") else qml


@batched(cpu_rows=32, pad=True, polish=Polish.NONE)
def _moments(density: Density, x: Vector) -> Array:
    criterion = density.criterion
    assert isinstance(criterion, MatchesTarget)
    return model_moments(criterion, all_values(criterion, density.params(x)))


def fitted_moments(posterior: QuasiPosterior, params: Params) -> np.ndarray:
    """The model's moments, with a row for each entry of the free parameters' values."""
    density, zero = density_of(posterior), 0 * np.atleast_1d(params[posterior.names[0]])
    return np.asarray(_moments(density, np.column_stack([params.get(name, 0.0) + zero for name in density.names])))


def _with_moments(fit: Fit, posterior: QuasiPosterior, target: Target) -> Fit:
    moments = fitted_moments(posterior, spaced_draws(fit.draws))
    fit = dataclasses.replace(fit, target=target, fitted=np.quantile(moments, BAND, axis=0))
    return with_details(fit, moment_draws=moments.astype(np.float32))


@portable
def _prior_curves(posterior: QuasiPosterior, draws: Draws, key: PRNGKeyArray) -> dict[str, PriorCurve]:
    density, slots = density_of(posterior), density_of(posterior).slots(posterior.names)
    low, high = np.quantile(constrain(density, prior_positions(density, key, 1024))[0], [0.01, 0.97], axis=0)
    low[slots] = np.minimum(low[slots], np.quantile(values_of(draws), 0.001, axis=(1, 2)))
    high[slots] = np.maximum(high[slots], np.quantile(values_of(draws), 0.999, axis=(1, 2)))
    grid = np.linspace(low, high, _GRID)
    heights = np.exp(density.log_priors(grid) - density.log_prior_masses())
    return {
        name: PriorCurve(repr(prior), grid[:, k], heights[:, k])
        for (name, prior), k in zip(posterior.priors.items(), slots, strict=True)
    }

"""Mode, draws, marginal likelihood and sandwich in one call."""

import dataclasses
from collections.abc import Sequence
from typing import Literal

import jax
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from qbjax.composite.adjustment import stretch
from qbjax.composite.combination import Combination
from qbjax.composite.criterion import Composite
from qbjax.composite.grouped import Grouped
from qbjax.criteria.base import Criterion, Derivatives
from qbjax.criteria.moments.gmm import GMM
from qbjax.criteria.moments.minimum_distance import MinimumDistance
from qbjax.inference.classical.derivatives import derivatives
from qbjax.inference.classical.identifiability import diagnose
from qbjax.inference.classical.sandwich import Sandwich, from_derivatives
from qbjax.posterior.density import Density, Vector, constrain, prior_positions
from qbjax.posterior.draws import Draws
from qbjax.posterior.mode import Mode, find_mode
from qbjax.posterior.quasi_posterior import QuasiPosterior, check_posterior
from qbjax.posterior.sampling import Sampler, Sampling, draw
from qbjax.results.errors import warn
from qbjax.results.status import Code, Status, inherited, verdict
from qbjax.runtime import progress as bar
from qbjax.runtime.compilation import Polish, batched
from qbjax.runtime.parameters import replace_field
from qbjax.runtime.tracing import is_traced, traceable
from qbjax.selection.evidence import check_selection, integrate
from qbjax.selection.result import Evidence
from qbjax.selection.settings import Estimator, Selection
from qbjax.workflows.fit import BAND, Fit, PriorCurve, spaced_draws

_GRID = 200


@traceable
def estimate(
    posterior: QuasiPosterior,
    key: PRNGKeyArray,
    *,
    starts: int = 20,
    sampler: Sampler = "mixture",
    chains: int = 64,
    draws: int = 1000,
    thin: int | Literal["auto"] = "auto",
    evidence: Estimator | Sequence[Estimator] = "auto",
    particles: int | None = None,
    truncation: float = 0.9,
    modified: bool = True,
    renormalise: bool = False,
    progress: bool = True,
) -> Fit:
    """Find the mode, sample, estimate the quasi-marginal likelihood, and compute sandwich errors.

    Each option means what it does in `find_mode`, `sample` or `evidence`. `sampler` and `evidence` name their methods.
    It warns if the Jacobian at the mode shows that some parameters are not identified.
    """
    check_posterior(posterior)
    criterion = posterior.criterion
    sampling = Sampling(sampler, chains, draws, thin)
    sampling.check(posterior)
    options = {"renormalise": renormalise, "particles": particles, "truncation": truncation}
    selection = Selection.of(evidence, modified=modified and posterior._discount is not None, **options)
    check_selection(posterior, selection)
    for_mode, for_evidence, for_draws, for_prior = jax.random.split(posterior._key(key), 4)
    with bar.showing(progress):
        mode = find_mode(posterior, for_mode, starts=starts, progress=False)
        qml, sampled = integrate(posterior, for_evidence, selection, sampling, mode, None)
        sampled = sampled or draw(posterior, for_draws, sampling, mode, None)
        bar.report("Summarising")
        parts = derivatives(criterion, mode.params)
        errors, no_sandwich = _sandwich(posterior, mode, parts)
        fit = Fit(mode, sampled, qml, errors, criterion.fixed, _no_sandwich=no_sandwich)
        if isinstance(criterion, Composite | Grouped) and not criterion._sandwich_obstacle():
            fit = dataclasses.replace(fit, adjusted=stretch(posterior, sampled, mode, parts))
        if isinstance(criterion, Combination):
            weights = dataclasses.replace(criterion._weights, priors=())
            fit = dataclasses.replace(fit, _weights=weights, _links=criterion._links)
        if is_traced():
            return fit
        criterion._check_estimate(mode.params)
        fit = dataclasses.replace(fit, _prior_curves=_prior_curves(posterior, sampled, for_prior))
        if isinstance(criterion, MinimumDistance):
            fit = _with_moments(fit, posterior, criterion)
        elif isinstance(criterion, GMM):
            fit = dataclasses.replace(fit, weighting=criterion.weighting)
        if not criterion._sandwich_obstacle():
            fit = dataclasses.replace(fit, _central=_central_sandwiches(criterion, sampled))
        if parts is not None:
            fit = dataclasses.replace(fit, identifiability=diagnose(posterior, parts, sampled, for_prior))
    if fit.identifiability is not None and (status := fit.identifiability.status) == "not identified":
        warn(status.message)
        return dataclasses.replace(fit, evidence=_without_laplace(qml, status))
    return fit


def _sandwich(posterior: QuasiPosterior, mode: Mode, parts: Derivatives | None) -> tuple[Sandwich | None, str]:
    """Under a transformation the errors cannot be left out, so they are NaN and have a status."""
    if obstacle := posterior.criterion._sandwich_obstacle():
        return None, f"There are no sandwich errors. {obstacle}"
    errors = from_derivatives(posterior.criterion, mode.params, parts)
    irregular = "They hold only at a unique interior mode, which the search did not find."
    status = verdict((mode.status.failed, mode.status.code, irregular), inherited(errors.status))
    if is_traced():
        covariance = jax.numpy.where(status.ok, errors.covariance, np.nan)
        return Sandwich(errors.names, covariance, status, errors._estimates), ""
    return (errors, "") if status.ok else (None, f"There are no sandwich errors. {status.message}")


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
        name: figure._doubted((name.startswith("laplace") and figure.status.ok, Code.UNRELIABLE, cause.message))
        for name, figure in qml.estimates.items()
    }
    qml = replace_field(qml, "estimates", estimates)
    return replace_field(qml, "status", estimates[qml.method].status) if qml.method.startswith("laplace") else qml


@batched(cpu_rows=128, pad=True)
def _moments(density: Density, x: Vector) -> Array:
    criterion = density.criterion
    assert isinstance(criterion, MinimumDistance)
    return criterion._moments(criterion._complete(density.params(x)))


def _with_moments(fit: Fit, posterior: QuasiPosterior, criterion: MinimumDistance) -> Fit:
    density, chosen = posterior._density, spaced_draws(fit.draws)
    x = np.column_stack([chosen.get(name, 0 * chosen[posterior.names[0]]) for name in density.names])
    moments = np.asarray(_moments(density, x))
    return dataclasses.replace(
        fit,
        target=criterion.target,
        weighting=criterion.weighting,
        fitted=np.quantile(moments, BAND, axis=0),
        _moments=moments.astype(np.float32),
    )


@batched(cpu_rows=_GRID, pad=True, polish=Polish.NONE)
def _prior_densities(density: Density, x: Vector) -> Vector:
    return jax.numpy.exp(density.log_priors(x) - density.log_prior_masses())


def _prior_curves(posterior: QuasiPosterior, draws: Draws, key: PRNGKeyArray) -> dict[str, PriorCurve]:
    density, slots = posterior._density, posterior._density.slots(posterior.names)
    low, high = np.quantile(constrain(density, prior_positions(density, key, 1024))[0], [0.01, 0.97], axis=0)
    low[slots] = np.minimum(low[slots], np.quantile(draws._values, 0.001, axis=(1, 2)))
    high[slots] = np.maximum(high[slots], np.quantile(draws._values, 0.999, axis=(1, 2)))
    grid = np.linspace(low, high, _GRID)
    heights = np.asarray(_prior_densities(density.prior_only(), grid))
    return {
        name: PriorCurve(repr(prior), grid[:, k], heights[:, k])
        for (name, prior), k in zip(posterior.priors.items(), slots, strict=True)
    }

"""Quasi-Bayesian estimation and model selection for macroeconomics, in JAX.

Importing the package turns on 64-bit floats in JAX, unless `JAX_ENABLE_X64` turns them off. Its names load on
first use.
"""

import importlib as _importlib
import os as _os
import sys as _sys
import typing as _typing

from qbjax import runtime as _runtime

__version__ = "0.2.0.dev0"

if "jax" not in _sys.modules:
    _os.environ.setdefault("JAX_ENABLE_X64", "1")
elif _os.environ.get("JAX_ENABLE_X64", "1").lower() in _runtime.SWITCHED_ON:
    _sys.modules["jax"].config.update("jax_enable_x64", True)

_HOMES = {
    "Adjusted": "composite.adjustment",
    "Average": "workflows.averaging",
    "BVAR": "empirical.bayesian.bvar",
    "Bands": "results.bands",
    "Blocks": "composite.blocks",
    "CommandResult": "report.command_result",
    "Comparison": "workflows.comparison",
    "Composite": "composite.criterion",
    "ConfidenceSet": "inference.sets.confidence_set",
    "Criterion": "criteria.base",
    "DoubleBootstrap": "inference.bootstrap.double_bootstrap",
    "Draws": "posterior.draws",
    "Evidence": "selection.result",
    "FiniteMixture": "composite.finite_mixture",
    "Fit": "workflows.fit",
    "GMM": "criteria.moments.gmm",
    "Godambe": "composite.godambe",
    "HongPreston": "selection.hong_preston",
    "Identifiability": "inference.classical.identifiability",
    "ImpulseResponses": "dsge.analysis.impulse_responses",
    "Inference": "workflows.inference_result",
    "InputError": "results.errors",
    "Interval": "inference.sets.interval",
    "JTest": "inference.bootstrap.overidentification",
    "JacobianGrid": "sequence.interpolation",
    "Likelihood": "criteria.likelihood.gaussian",
    "LocalProjections": "empirical.projections.local_projections",
    "Match": "inference.classical.match",
    "MinimalForm": "inference.classical.minimal_form",
    "Minimum": "posterior.minimum",
    "MinimumDistance": "criteria.moments.minimum_distance",
    "Minnesota": "empirical.bayesian.minnesota",
    "Mode": "posterior.mode",
    "ModeFit": "workflows.mode_fit",
    "Model": "dsge.model",
    "Moments": "dsge.analysis.moments",
    "NewsDistance": "workflows.news_distance",
    "Panel": "composite.panel",
    "Paths": "statespace.paths",
    "HistoricalDecomposition": "statespace.decomposition",
    "Pool": "composite.opinion_pools",
    "Pools": "composite.opinion_pools",
    "PriorSensitivity": "workflows.prior_sensitivity",
    "QbjaxWarning": "results.errors",
    "QuasiPosterior": "posterior.quasi_posterior",
    "RandomWalk": "posterior.samplers.from_mode",
    "Ranking": "workflows.value_ranking",
    "ReducedForm": "inference.classical.reduced_form",
    "Run": "report.run",
    "Sandwich": "inference.classical.sandwich",
    "SaveError": "results.errors",
    "SequenceSolution": "dsge.blocks.solution",
    "Solution": "dsge.solution",
    "StateSpace": "statespace.state_space",
    "Status": "results.status",
    "Target": "target",
    "TrainedWeights": "composite.training",
    "VAR": "empirical.var.svar",
    "VARAnalysis": "empirical.var.analysis",
    "VarianceDecomposition": "dsge.analysis.variance_decomposition",
    "adjust": "composite.adjustment",
    "aggregate_target": "empirical.aggregation",
    "average": "workflows.averaging",
    "bands": "workflows.posterior_bands",
    "bayes_factor_set": "workflows.bayes_factor",
    "cognitive_discounting": "sequence.expectations",
    "compare": "workflows.comparison",
    "configure": "runtime.devices",
    "covariance_target": "empirical.covariances",
    "datasets": "datasets",
    "double_bootstrap": "inference.bootstrap.double_bootstrap",
    "estimate": "workflows.estimation",
    "evidence": "selection.evidence",
    "find_mode": "posterior.mode",
    "godambe": "composite.godambe",
    "hong_preston": "selection.hong_preston",
    "identifiability": "inference.classical.identifiability",
    "identification": "identification",
    "j_test": "inference.bootstrap.overidentification",
    "join_targets": "empirical.joining",
    "load": "report.storage",
    "lr_set": "inference.sets.likelihood_ratio",
    "match": "inference.classical.match",
    "minimal_form": "inference.classical.minimal_form",
    "minimise": "posterior.minimum",
    "models": "models",
    "montecarlo": "montecarlo",
    "plot": "plot",
    "pool_forecasts": "composite.forecast_combination",
    "pool_responses": "composite.forecast_combination",
    "prior_sensitivity": "workflows.prior_sensitivity",
    "priors": "priors",
    "read_jacobians": "sequence.files",
    "read_mod": "modfile.reader",
    "read_table": "tables.frames",
    "read_target": "empirical.target_file",
    "reduced_form": "inference.classical.reduced_form",
    "run_mod": "commands.runner",
    "run_study": "studies.runner",
    "sample": "posterior.sampling",
    "sandwich": "inference.classical.sandwich",
    "save": "report.storage",
    "score_set": "inference.sets.score",
    "steady_state_target": "empirical.steady_state",
    "sticky_expectations": "sequence.expectations",
    "tapered_weights": "criteria.moments.taper",
    "train_weights": "composite.training",
    "two_step": "workflows.two_step",
    "wald_set": "inference.sets.wald",
    "with_expectations": "sequence.expectations",
}

__all__ = sorted(_HOMES)


def __getattr__(name: str) -> _typing.Any:
    if name not in _HOMES:
        from qbjax.results.errors import nearest

        close = None if name.startswith("_") else nearest(name, _HOMES)
        raise AttributeError(f"qbjax has no {name!r}." + (f" Did you mean {close!r}?" if close else ""))
    module = _importlib.import_module(f"qbjax.{_HOMES[name]}")
    value = globals()[name] = getattr(module, name, module)
    return value


def __dir__() -> list[str]:
    return [*__all__, "__version__"]

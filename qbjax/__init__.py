"""Quasi-Bayesian estimation and model selection for macroeconomics, in JAX.

Importing the package turns on 64-bit floats. Its names load on first use.
"""

import importlib as _importlib
import os as _os
import sys as _sys
import time as _time
import typing as _typing

__version__ = "0.1.0"
_IMPORTED = _time.time()

if "jax" in _sys.modules:
    _sys.modules["jax"].config.update("jax_enable_x64", True)
else:
    _os.environ["JAX_ENABLE_X64"] = "1"

_HOMES = {
    "Adjusted": "inference.adjustment",
    "Average": "workflows.averaging",
    "Blocks": "criteria.blocks",
    "Comparison": "workflows.comparison",
    "Composite": "criteria.composite",
    "ConfidenceSet": "inference.confidence_set",
    "Criterion": "criteria.base",
    "DoubleBootstrap": "inference.double_bootstrap",
    "Draws": "posterior.draws",
    "Evidence": "selection.result",
    "FiniteMixture": "criteria.finite_mixture",
    "Fit": "workflows.fit",
    "GMM": "criteria.gmm",
    "Godambe": "inference.godambe",
    "HongPreston": "selection.hong_preston",
    "Identifiability": "inference.identifiability",
    "Inference": "workflows.findings",
    "InputError": "errors",
    "Interval": "inference.interval",
    "JTest": "inference.overidentification",
    "Likelihood": "criteria.likelihood",
    "LocalProjections": "empirical.projections",
    "Match": "inference.match",
    "MinimalForm": "inference.minimal_form",
    "Minimum": "posterior.minimum",
    "MinimumDistance": "criteria.minimum_distance",
    "Mode": "posterior.mode",
    "Model": "dsge.model",
    "Panel": "criteria.panel",
    "Paths": "statespace.paths",
    "Pool": "workflows.pools",
    "Pools": "workflows.pools",
    "QbjaxWarning": "errors",
    "QuasiPosterior": "posterior.quasi_posterior",
    "RandomWalk": "posterior.from_mode",
    "Ranking": "workflows.ranking",
    "ReducedForm": "inference.reduced_form",
    "Run": "report.run",
    "Sandwich": "inference.sandwich",
    "Solution": "dsge.solution",
    "StateSpace": "statespace.state_space",
    "Status": "status",
    "Target": "target",
    "TrainedWeights": "workflows.training",
    "VAR": "empirical.var",
    "adjust": "inference.adjustment",
    "average": "workflows.averaging",
    "bayes_factor_set": "workflows.bayes_factor",
    "compare": "workflows.comparison",
    "configure": "devices",
    "covariance_target": "empirical.covariances",
    "datasets": "datasets",
    "double_bootstrap": "inference.double_bootstrap",
    "estimate": "workflows.estimation",
    "evidence": "selection.evidence",
    "find_mode": "posterior.mode",
    "godambe": "inference.godambe",
    "hong_preston": "selection.hong_preston",
    "identifiability": "inference.identifiability",
    "identification": "identification",
    "j_test": "inference.overidentification",
    "load": "report.storage",
    "lr_set": "inference.likelihood_ratio",
    "match": "inference.match",
    "minimal_form": "inference.minimal_form",
    "minimise": "posterior.minimum",
    "models": "models",
    "montecarlo": "montecarlo",
    "plot": "plot",
    "pool_forecasts": "workflows.pooling",
    "pool_responses": "workflows.pooling",
    "priors": "priors",
    "read_mod": "modfile.reader",
    "read_table": "tables.frames",
    "read_target": "empirical.target_file",
    "reduced_form": "inference.reduced_form",
    "run_study": "studies.runner",
    "sample": "posterior.sampling",
    "sandwich": "inference.sandwich",
    "save": "report.storage",
    "train_weights": "workflows.training",
    "two_step": "workflows.two_step",
    "wald_set": "inference.wald",
}

__all__ = sorted(_HOMES)


def __getattr__(name: str) -> _typing.Any:
    if name not in _HOMES:
        from qbjax.errors import nearest

        close = None if name.startswith("_") else nearest(name, _HOMES)
        raise AttributeError(f"qbjax has no {name!r}." + (f" Did you mean {close!r}?" if close else ""))
    module = _importlib.import_module(f"qbjax.{_HOMES[name]}")
    value = globals()[name] = getattr(module, name, module)
    return value


def __dir__() -> list[str]:
    return [*__all__, "__version__"]

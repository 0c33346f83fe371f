"""Collects the priors of a composite or a finite mixture, and checks that its posterior is proper."""

from collections.abc import Iterator, Mapping
from typing import Any

import jax
import numpy as np

from qbjax.composite.conditional_prior import ConditionalPrior
from qbjax.composite.members import Members
from qbjax.composite.parameter_map import ParameterMap
from qbjax.criteria.likelihood.filtering import Filtering, kalman_problem
from qbjax.priors.base import Prior, as_prior, bounds_of, numpyro_distributions
from qbjax.results.errors import InputError, warn
from qbjax.runtime.parameters import Params
from qbjax.runtime.tracing import same_values

_FAR = np.array([1e8, 1e12])  # where a prior's tail has taken its final form


def gather(members: Members, fixed: Params, given: Mapping[str, Any]) -> dict[str, Prior]:
    """Under the composite's names, with those of random weights and without those of dropped models."""
    parameter_map, weights = members.parameter_map, members.weights
    found: dict[str, tuple[str, Any]] = {}
    sticks = [(name, "the weights", prior) for name, prior in zip(weights.sticks, weights.priors, strict=True)]
    for name, place, prior in (*_flatten(parameter_map, given), *sticks):
        earlier_place, earlier = found.setdefault(name, (place, prior))
        if not same_values(earlier, prior):
            raise InputError(
                f"{name!r} has two priors: {earlier!r} from {earlier_place}, and {prior!r} from {place}. Keep one."
            )
    used = {name for names in members.own_names(found).values() for name in names} | set(weights.sticks)
    for name, sharing in parameter_map.shared.items():
        if parameter_map.listed and name not in found and name not in fixed and sharing.keys() & members.active:
            raise InputError(f"The shared parameter {name!r} has no prior. Give it one, or fix it.")
    stated = {name: prior for name, (_, prior) in found.items() if name in used}
    depends = {name for name, prior in stated.items() if _is_function(prior) and parameter_map.owner(name)}
    priors = {name: as_prior(prior, name) for name, prior in stated.items() if name not in depends}
    common = [{name: x for name, x in source.items() if name in parameter_map.shared} for source in (priors, fixed)]
    for name in depends:
        priors[name] = ConditionalPrior(stated[name], name, *common)
    return {name: priors[name] for name in stated}


def _is_function(prior: Any) -> bool:
    if isinstance(prior, ConditionalPrior):
        return True
    return callable(prior) and not isinstance(prior, type | numpyro_distributions().Distribution)


def _flatten(parameter_map: ParameterMap, given: Mapping[str, Any]) -> Iterator[tuple[str, str, Any]]:
    """Each prior, with the composite's name for its parameter and the place where it was stated."""
    for key, entry in given.items():
        if isinstance(entry, Mapping):
            if key not in parameter_map.models:
                raise InputError(
                    f"Priors are listed under {key!r}, and the models are {', '.join(parameter_map.models)}."
                )
            yield from ((parameter_map.outer(key, own), f"those of {key}", prior) for own, prior in entry.items())
        else:
            model = parameter_map.owner(key)
            yield key if model is None else parameter_map.outer(model, key[len(model) + 1 :]), repr(key), entry


def check_proper(members: Members, priors: Mapping[str, Prior]) -> None:
    """Along an unbounded private parameter, the prior and the likelihood to the power ω must fall faster than 1/x."""
    lowest = dict(zip(members.models, members.weights.lowest, strict=True))
    for name, prior in priors.items():
        if (model := members.parameter_map.owner(name)) is None or np.isfinite(bounds := bounds_of(prior)).all():
            continue
        # A Gaussian likelihood of so many numbers falls only as that power of a standard deviation.
        part = members.criteria[model]
        needed = 1 / (part.nobs * kalman_problem(part).most_series) if isinstance(part, Filtering) else 0.0
        if 0 < lowest[model] <= needed:
            log_densities = np.asarray(jax.vmap(prior.log_prob)(_FAR if np.isinf(bounds[1]) else -_FAR))
            needed = 1 / (1 / needed + (log_densities[0] - log_densities[1]) / np.log(_FAR[1] / _FAR[0]))
        if lowest[model] <= needed:
            raise InputError(
                f"The kernel is improper: the weight of {model} can be as low as {lowest[model]:.2g}, and at that "
                f"power nothing holds {name} in. Keep every weight well above zero, as with Dirichlet(least=0.05)."
            )


def warn_of_units(members: Members, names: list[str], fixed: Params) -> None:
    if members.weights.values is None and members.differ_in_scale(names, fixed):
        warn(
            "The weights are random, and the models describe different data. The weights then follow the units and the "
            "length of each data set as well as the fit, so they do not rank the models."
        )

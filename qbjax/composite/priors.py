"""The priors of a composite or a finite mixture, gathered and checked."""

from collections.abc import Iterator, Mapping
from typing import Any

import jax
import numpy as np
import numpyro.distributions as dist

from qbjax.composite.combination import Combination
from qbjax.composite.conditional_prior import ConditionalPrior
from qbjax.composite.criterion import Composite
from qbjax.priors.base import Prior, as_prior
from qbjax.results.errors import InputError, warn
from qbjax.runtime.tracing import is_traced, same_values

_FAR = np.array([1e8, 1e12])  # where a prior's tail has taken its final form


def gather(criterion: Combination, given: Mapping[str, Any]) -> dict[str, Prior]:
    """Under the composite's names, with those of random weights and without those of dropped models."""
    links, weights = criterion._links, criterion._weights
    found: dict[str, tuple[str, Any]] = {}
    sticks = [(name, "the weights", prior) for name, prior in zip(weights.sticks, weights.priors, strict=True)]
    for name, place, prior in (*_flatten(criterion, given), *sticks):
        earlier_place, earlier = found.setdefault(name, (place, prior))
        if not same_values(earlier, prior):
            raise InputError(
                f"{name!r} has two priors: {earlier!r} from {earlier_place}, and {prior!r} from {place}. Keep one."
            )
    used = {name for route in criterion._routes(found).values() for name in route} | set(weights.sticks)
    for name, users in links.shared.items():
        if links.listed and name not in found and name not in criterion._fixed and users.keys() & criterion._active:
            raise InputError(f"The shared parameter {name!r} has no prior. Give it one, or fix it.")
    stated = {name: prior for name, (_, prior) in found.items() if name in used}
    depends = {name for name, prior in stated.items() if _is_function(prior) and links.owner(name)}
    priors = {name: as_prior(prior, name) for name, prior in stated.items() if name not in depends}
    common = [{name: x for name, x in source.items() if name in links.shared} for source in (priors, criterion._fixed)]
    for name in depends:
        priors[name] = ConditionalPrior(getattr(stated[name], "function", stated[name]), name, *common)
    if isinstance(criterion, Composite) and not is_traced():
        _check_proper(criterion, priors)
        _warn_of_units(criterion, list(priors))
    return {name: priors[name] for name in stated}


def _is_function(prior: Any) -> bool:
    return isinstance(prior, ConditionalPrior) or (callable(prior) and not isinstance(prior, type | dist.Distribution))


def _flatten(criterion: Combination, given: Mapping[str, Any]) -> Iterator[tuple[str, str, Any]]:
    """Each prior, with the composite's name for its parameter and the place where it was stated."""
    links = criterion._links
    for key, entry in given.items():
        if isinstance(entry, Mapping):
            if key not in links.models:
                raise InputError(f"Priors are listed under {key!r}, and the models are {', '.join(links.models)}.")
            yield from ((links.outer(key, own), f"those of {key}", prior) for own, prior in entry.items())
        else:
            model = links.owner(key)
            yield key if model is None else links.outer(model, key[len(model) + 1 :]), repr(key), entry


def _check_proper(composite: Composite, priors: Mapping[str, Prior]) -> None:
    """Along an unbounded private parameter, the prior and the likelihood to the power ω must fall faster than 1/x."""
    lowest = dict(zip(composite.models, composite._weights.lowest, strict=True))
    for name, prior in priors.items():
        if (model := composite._links.owner(name)) is None or np.isfinite(bounds := prior._bounds()).all():
            continue
        points = composite.criteria[model]._data_points()
        needed = 0.0 if points is None else 1 / points
        if 0 < lowest[model] <= needed:
            heights = np.asarray(jax.vmap(prior.log_prob)(_FAR if np.isinf(bounds[1]) else -_FAR))
            needed = 1 / (1 / needed + (heights[0] - heights[1]) / np.log(_FAR[1] / _FAR[0]))
        if lowest[model] <= needed:
            raise InputError(
                f"The kernel is improper: the weight of {model} can be as low as {lowest[model]:.2g}, and at that "
                f"power nothing holds {name} in. Keep every weight well above zero, as with Dirichlet(least=0.05)."
            )


def _warn_of_units(composite: Composite, names: list[str]) -> None:
    if composite._weights.values is None and composite._is_mixed(names):
        warn(
            "The weights are random, and the models describe different data. The weights then follow the units and the "
            "length of each data set as well as the fit, so they do not rank the models."
        )

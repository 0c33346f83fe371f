"""The Dirichlet prior for the weights of a composite's models."""

import dataclasses
import math
from collections.abc import Mapping, Sequence

import numpy as np

from qbjax.priors.base import Prior
from qbjax.priors.families import Beta
from qbjax.results.errors import InputError, check_names, check_number


@dataclasses.dataclass(frozen=True)
class Dirichlet:
    """Random weights for a composite. Each model gets `least`, and a Dirichlet distribution shares out the rest.

    Pass it as the `weights` of a `Composite` or a `FiniteMixture`.

    Parameters
    ----------
    concentration : float or dict of str to float, default 1
        One number for all models, or one for each by name. One is uniform, and more holds the weights closer to their
        prior mean.
    least : float, optional
        The lowest weight that a model can have. The default is 0.1 over the number of models.

    Examples
    --------
    >>> import qbjax as qb
    >>> import numpy as np
    >>> target = qb.Target([0.9, 1.1], [[0.02, 0.0], [0.0, 0.02]], nobs=100)
    >>> criterion = qb.MinimumDistance(lambda params: params["mu"] * np.ones(2), target)
    >>> other = qb.MinimumDistance(criterion.f, qb.Target([1.1, 1.3], [[0.02, 0.0], [0.0, 0.02]], nobs=100))
    >>> weights = qb.priors.Dirichlet(2.0, least=0.25)
    >>> composite = qb.Composite({"first": criterion, "second": other}, shared=["mu"], weights=weights)
    >>> composite.weights_at({"first:share": 1.0})
    {'first': 0.75, 'second': 0.25}
    """

    concentration: float | Mapping[str, float] = 1.0
    _: dataclasses.KW_ONLY
    least: float | None = None

    def __post_init__(self) -> None:
        for value in self.concentration.values() if isinstance(self.concentration, Mapping) else [self.concentration]:
            check_number(value, "A Dirichlet prior is improper otherwise, so each concentration", above=0)
        if self.least is not None:
            check_number(self.least, "least", least=0)


def stick_breaking(prior: Dirichlet, models: Sequence[str]) -> tuple[np.float64, tuple[Prior, ...]]:
    """The least weight, and the independent Beta priors of each model's share of what the earlier ones left."""
    given = prior.concentration
    named = given if isinstance(given, Mapping) else dict.fromkeys(models, given)
    check_names(named, models, "model", "concentration")
    if len(named) < len(models):
        raise InputError(f"concentration needs a number for every model: {', '.join(models)}.")
    least = 0.1 / len(models) if prior.least is None else prior.least
    check_number(least, f"With {len(models)} models, least", below=1 / len(models))
    sizes, priors = [named[model] for model in models], []
    for k in range(len(models) - 1):
        mean = sizes[k] / sum(sizes[k:])
        priors.append(Beta(mean, math.sqrt(mean * (1 - mean) / (sum(sizes[k:]) + 1))))
    return np.float64(least), tuple(priors)

"""Checks of a composite's draws: for weights that have collapsed on one model, and for an improper kernel."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from qbjax.composite.power_prior import PowerPrior
from qbjax.composite.weights import ModelWeights
from qbjax.posterior.density import Density, Points
from qbjax.posterior.evaluation import evaluate
from qbjax.priors.base import Prior, bounds_of

_COLLAPSED = 0.9  # of all the weight that a model can have
_FAR = np.array([10.0, 20.0])  # the logs of two distances from a draw


def collapsed_weights(weights: ModelWeights, params: Mapping[str, Any]) -> list[str]:
    if weights.values is not None:
        return []
    lowest, means = weights.lowest, weights.at(params).mean((1, 2))
    return [
        f"The random weights have collapsed on {weights.models[k]}: its mean weight is {means[k]:.3f}, close to the "
        "most that it can have. The others hardly count. Use fixed weights, or a more concentrated prior."
        for k in np.flatnonzero(means - lowest > _COLLAPSED * (1 - lowest.sum()))
    ]


def improper_tails(density: Density, priors: Mapping[str, Prior], draws: Points) -> list[str]:
    """Where a criterion levels off, the prior alone must hold a parameter in, and its weight may have undone that."""
    if not isinstance(density.joint_prior, PowerPrior) or density.natural:
        return []
    names, points, log_jacobians = [], [], []
    for name in (name for own in density.joint_prior.private for name in own):
        finite = np.isfinite(bounds_of(priors[name]))
        for steps, log_jacobian in {0: [(np.exp(_FAR), _FAR), (-np.exp(_FAR), _FAR)], 1: [(_FAR, 0 * _FAR)], 2: []}[
            finite.sum()
        ]:
            z = np.tile(draws.z[0, -1], (2, 1))
            z[:, density.names.index(name)] += steps
            names.append(name)
            points.append(z)
            log_jacobians.append(log_jacobian)
    if not names:
        return []
    near, far = (evaluate(density, np.concatenate(points)).log_kernel.reshape(-1, 2) + log_jacobians).T
    return [
        f"The kernel is improper: at its model's weight, neither the prior nor the criterion holds {name} in, so the "
        "draws mean nothing. Truncate that prior, or choose one with a lighter tail."
        for name in dict.fromkeys(np.array(names)[np.isfinite(near) & (far >= near)])
    ]

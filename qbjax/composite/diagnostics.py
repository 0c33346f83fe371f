"""What only the draws can show to be wrong with a composite's weights."""

import numpy as np

from qbjax.composite.combination import Combination
from qbjax.posterior.density import evaluate
from qbjax.posterior.draws import Draws
from qbjax.posterior.quasi_posterior import QuasiPosterior

_COLLAPSED = 0.9  # of all the weight that a model can have
_FAR = np.array([10.0, 20.0])  # the logs of two distances from a draw


def cautions(posterior: QuasiPosterior, draws: Draws) -> tuple[str, ...]:
    if not isinstance(criterion := posterior._criterion, Combination):
        return ()
    return (*_collapse(criterion, draws), *_heavy_tails(posterior, draws))


def _collapse(criterion: Combination, draws: Draws) -> list[str]:
    if criterion._weights.values is not None:
        return []
    lowest, means = criterion._weights.lowest, criterion._weights.at(draws.params).mean((1, 2))
    return [
        f"The random weights have collapsed on {criterion.models[k]}: its mean weight is {means[k]:.3f}, close to the "
        "most that it can have. The others hardly count. Use fixed weights, or a more concentrated prior."
        for k in np.flatnonzero(means - lowest > _COLLAPSED * (1 - lowest.sum()))
    ]


def _heavy_tails(posterior: QuasiPosterior, draws: Draws) -> list[str]:
    """Where a criterion levels off, the prior alone must hold a parameter in, and its weight may have undone that."""
    density = posterior._density
    if density.powers is None or draws._points is None or draws._natural:
        return []
    names, points, volumes = [], [], []
    for name in (name for own in density.powers.private for name in own):
        finite = np.isfinite(posterior._bounds[name])
        for steps, volume in {0: [(np.exp(_FAR), _FAR), (-np.exp(_FAR), _FAR)], 1: [(_FAR, 0 * _FAR)], 2: []}[
            finite.sum()
        ]:
            z = np.tile(draws._points.z[0, -1], (2, 1))
            z[:, density.names.index(name)] += steps
            names.append(name)
            points.append(z)
            volumes.append(volume)
    if not names:
        return []
    near, far = (evaluate(density, np.concatenate(points)).log_kernel.reshape(-1, 2) + volumes).T
    return [
        f"The kernel is improper: at its model's weight, neither the prior nor the criterion holds {name} in, so the "
        "draws mean nothing. Truncate that prior, or choose one with a lighter tail."
        for name in dict.fromkeys(np.array(names)[np.isfinite(near) & (far >= near)])
    ]

"""Jacobians as a smooth function of one parameter, by a cubic spline through their values on a grid."""

import math
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
import scipy

from qbjax.results.errors import InputError, warn
from qbjax.runtime.parameters import Jittable, as_scalars
from qbjax.runtime.tracing import namespace
from qbjax.sequence.jacobians import as_jacobians

_DEGREE = 3


class JacobianGrid(Jittable):
    """Jacobians at any value of a parameter, interpolated between those on a grid, so that it can be estimated.

    The interpolant is a cubic spline, which has two continuous derivatives. It is a weighted sum of the given Jacobians
    whose weights add up to one, so it keeps any linear identity that they share, such as a budget constraint.

    Parameters
    ----------
    values : sequence of float
        Three or more distinct values of the parameter.
    jacobians : sequence
        The Jacobians at each value, as dicts `{output: {input: matrix}}` or results of `sequence-jacobian`.
    tolerance : float, default 0.01
        A larger interpolation error gives a warning.

    Attributes
    ----------
    values : ndarray
        The grid, in increasing order.
    errors : dict of str to dict of str to float
        By output and input, an estimate of the largest interpolation error, as a share of that Jacobian's largest
        entry. It is the most that the interpolant moves if one inner point of the grid is left out, or twice its
        distance from a quintic spline if that is more. It overstates the error of a smooth Jacobian.

    Examples
    --------
    >>> import numpy as np
    >>> import qbjax as qb
    >>> values = np.linspace(0.2, 0.6, 5)
    >>> grid = qb.JacobianGrid(values, [{"c": {"y": np.array([[m, 0], [m * (1 - m), m]])}} for m in values])
    >>> grid(0.25)["c"]["y"].round(4).tolist()
    [[0.25, 0.0], [0.1875, 0.25]]
    >>> grid.errors["c"]["y"] < 1e-12
    True
    """

    values: np.ndarray
    _stacks: dict[str, dict[str, np.ndarray]]
    """Each is [point, period, period]."""
    _pieces: np.ndarray
    """[interval, power, point]: each point's weight, as a polynomial in the distance from the interval's start."""

    def __init__(self, values: Sequence[float], jacobians: Sequence[Any], *, tolerance: float = 0.01) -> None:
        points = _as_points(values)
        if not isinstance(jacobians, list | tuple) or len(jacobians) != len(points):
            raise InputError(f"The grid has {len(points)} values. Give a list with the Jacobians at each of them.")
        if isinstance(tolerance, bool) or not isinstance(tolerance, int | float) or not tolerance > 0:
            raise InputError(f"tolerance must be a positive number, not {tolerance!r}.")
        order = np.argsort(points)
        self.values = points[order]
        self._stacks = _stack(self.values, [as_jacobians(jacobians[k]) for k in order])
        basis = _basis(self.values)
        self._pieces = np.stack([basis(self.values[:-1], nu=k) / math.factorial(k) for k in range(_DEGREE + 1)], 1)
        _warn_if_coarse(self.values, self._stacks, tolerance)

    def __call__(self, value: Any) -> dict[str, dict[str, Any]]:
        """Interpolate. This works under `jit`, `vmap` and `grad`.

        Parameters
        ----------
        value : float
            The parameter's value.

        Returns
        -------
        dict of str to dict of str to array
            The matrices by output and input. Outside the grid they are NaN, so a model has no solution there.
        """
        value = as_scalars({"of the grid": value})["of the grid"]
        xp = namespace(value, self)
        interval = xp.sum(value >= self.values[1:-1])
        distance, weights = value - xp.asarray(self.values)[interval], 0.0
        for coefficients in xp.asarray(self._pieces)[interval][::-1]:
            weights = weights * distance + coefficients
        weights = xp.where((self.values[0] <= value) & (value <= self.values[-1]), weights, np.nan)
        return jax.tree.map(lambda stack: xp.tensordot(weights, stack, 1), self._stacks)

    @property
    def errors(self) -> dict[str, dict[str, float]]:
        return jax.tree.map(lambda stack: float(_changes(self.values, stack).max()), self._stacks)

    def __repr__(self) -> str:
        return f"JacobianGrid({len(self.values)} values, outputs {', '.join(self._stacks)})"


def _warn_if_coarse(points: np.ndarray, stacks: dict[str, dict[str, np.ndarray]], tolerance: float) -> None:
    changes = {(output, name): _changes(points, x) for output, row in stacks.items() for name, x in row.items()}
    (output, name), worst = max(changes.items(), key=lambda item: item[1].max())
    if worst.max() > tolerance:
        lower, upper = points[worst.argmax() :][:2]
        warn(
            f"The interpolated Jacobian of {output} with respect to {name} may be off by {100 * worst.max():.1f}% of "
            f"its largest entry, most of all between {lower:g} and {upper:g}. Add points to the grid there."
        )


def _basis(points: np.ndarray, degree: int = _DEGREE) -> Any:
    """The spline that gives each point's weight."""
    return scipy.interpolate.make_interp_spline(points, np.eye(len(points)), k=min(degree, len(points) - 1))


def _changes(points: np.ndarray, stack: np.ndarray) -> np.ndarray:
    """For each interval, the most that the interpolant differs from its rivals, relative to the largest entry.

    A point in a cluster is hardly missed, however wide the gap beside it. So a quintic spline is a rival too. Its
    difference is about the error itself, and is doubled to err on the safe side.
    """
    points, entries = np.asarray(points), np.asarray(stack).reshape(len(points), -1)
    places = np.interp(np.arange(2 * len(points) - 1) / 2, np.arange(len(points)), points)
    weights = _basis(points)(places)
    differences = [2 * (weights - _basis(points, _DEGREE + 2)(places))]
    for k in range(1, len(points) - 1):
        differences.append(weights - np.insert(_basis(np.delete(points, k))(places), k, 0.0, axis=1))
    changes = np.max([np.abs(difference @ entries).max(1) for difference in differences], 0)
    return np.max([changes[:-1:2], changes[1::2], changes[2::2]], 0) / (np.abs(entries).max() or 1.0)


def _as_points(values: Any) -> np.ndarray:
    try:
        points = np.asarray(values, float)
    except (TypeError, ValueError):
        points = np.array(np.nan)
    if points.ndim != 1 or not np.isfinite(points).all() or not 3 <= len(points) == len(np.unique(points)):
        raise InputError(f"A grid needs three or more distinct, finite values of one parameter, not {values!r}.")
    return points


def _stack(points: np.ndarray, given: list[dict[str, dict[str, Any]]]) -> dict[str, dict[str, np.ndarray]]:
    layouts = [
        ", ".join(
            sorted(f"{output} on {name} for {len(x)} periods" for output in one for name, x in one[output].items())
        )
        for one in given
    ]
    for point, layout in zip(points, layouts, strict=True):
        if layout != layouts[0]:
            raise InputError(
                f"At {points[0]:g} the grid has Jacobians of {layouts[0]}, and at {point:g} of {layout}. Give the same "
                "outputs, inputs and periods at every value."
            )
    return jax.tree.map(lambda *matrices: np.stack(matrices), *given)

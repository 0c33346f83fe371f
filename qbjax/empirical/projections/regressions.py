"""The regressions of local projections, each with the influence of every period on its estimate.

An estimate's error is about the sum of its influences, so any function of the estimates has a joint covariance. A
period that a regression cannot use is a row of zeros, so that shapes do not depend on which values are missing.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from qbjax.runtime.portable import inverse
from qbjax.runtime.tracing import collect, namespace

EXPLAINED = 1e-10  # what is left of a series that others explain exactly, relative to its norm
_RIDGE = 1e-13  # just above the rounding error in the products of an orthonormal basis


class ProjectionEstimate(NamedTuple):
    """An estimate with its influence function."""

    value: Any
    influence: Any
    """The periods run along an added first axis."""

    def times(self, scalar: "ProjectionEstimate") -> "ProjectionEstimate":
        through_scalar = scalar.influence[:, None, None] * self.value
        return ProjectionEstimate(self.value * scalar.value, self.influence * scalar.value + through_scalar)


class Projection(NamedTuple):
    """Outcomes on an impulse and controls. For least squares, the one instrument is the impulse itself."""

    impulse: Any
    instruments: Any
    """`[time, instrument]`"""
    basis: Any
    """`[time, control]`, orthonormal over the complete periods. A control that others explain leaves zeros."""
    complete: Any
    """For each period, whether nothing is missing."""
    controls: int
    kept: Any = None
    """If any period is left out: for each, whether it may be an outcome."""

    @classmethod
    def of(cls, impulse: Any, instruments: Any, controls: Any, complete: Any) -> "Projection":
        xp, rows = namespace(controls, complete), complete[:, None]
        kept = xp.where(rows, controls, 0.0)
        sizes = xp.linalg.norm(kept, axis=0)
        basis, weights, _ = xp.linalg.svd(kept / xp.where(sizes > 0, sizes, 1), full_matrices=False)
        needed = weights > np.finfo(float).eps * max(controls.shape) * weights[0]
        return cls(impulse, instruments, xp.where(rows & needed, basis, 0.0), complete, controls.shape[1])

    def rows(self, horizon: Any) -> Any:
        """Whether each period is complete, and has an outcome that far ahead."""
        ahead, count = np.arange(len(self.complete)) + horizon, len(self.complete)
        rows = self.complete & (ahead < count)
        return rows if self.kept is None else rows & namespace(self, horizon).asarray(self.kept)[ahead % count]

    def partial(self, rows: Any) -> Callable[[Any], Any]:
        """The function that takes from some columns their fit on the controls, over these rows."""
        xp = namespace(self, rows)
        basis = xp.where(rows[:, None], self.basis, 0.0)
        # One factorisation serves all horizons. The ridge allows for a control that is zero in the rows that remain.
        weights = inverse(basis.T @ basis + _RIDGE * np.eye(basis.shape[1]))

        def residuals(columns: Any) -> Any:
            left = xp.where(rows[:, None], columns, 0.0)
            for _ in range(2):  # the second pass removes what the ridge and rounding leave
                left = left - basis @ (weights @ (basis.T @ left))
            return left

        return residuals

    def first_stage(self, rows: Any, residuals: Callable[[Any], Any]) -> tuple[Any, Any, Any]:
        """The impulse and orthonormal instruments, less the controls, and whether something is left of each."""
        xp = namespace(self, rows)
        series = xp.where(rows[:, None], xp.column_stack([self.impulse, self.instruments]), 0.0)
        impulse, *instruments = residuals(series).T
        units: list[Any] = []
        norms = [xp.linalg.norm(impulse)]
        for instrument in instruments:
            left = instrument
            for unit in units:
                left = left - unit * (unit @ left)
            norms.append(xp.linalg.norm(left))
            units.append(left / norms[-1])
        return impulse, xp.stack(units, 1), (xp.stack(norms) > EXPLAINED * xp.linalg.norm(series, axis=0)).all()

    def slopes(self, outcomes: Any, max_horizon: int) -> tuple[ProjectionEstimate, Any]:
        """`[horizon, n]` for a unit impulse, by two-stage least squares, and whether each horizon's are identified.

        Each horizon uses all the periods that it can.
        """
        xp = namespace(self, outcomes)

        def at(outcomes: Any, horizon: Any) -> tuple[Any, tuple[Any, Any, Any]]:
            rows = self.rows(horizon)
            residuals, ahead = self.partial(rows), xp.where(rows[:, None], xp.roll(outcomes, -horizon, 0), 0.0)
            impulse, instruments, identified = self.first_stage(rows, residuals)
            fitted = instruments @ (impulse @ instruments)
            weights = fitted / (fitted @ impulse)
            value = weights @ ahead
            errors = residuals(ahead) - xp.outer(impulse, value)
            correction = xp.sqrt(rows.sum() / (rows.sum() - self.controls - 1))
            return outcomes, (value, correction * weights[:, None] * errors, identified)

        value, influence, identified = collect(at, outcomes, max_horizon + 1)[1]
        return ProjectionEstimate(value, influence.swapaxes(0, 1)), identified

    def impulse_sd(self, fitted: int) -> ProjectionEstimate:
        """The standard deviation of the impulse's innovation, whose variance loses `fitted` degrees of freedom."""
        xp, count = namespace(self), self.complete.sum()
        squares = self.partial(self.complete)(self.impulse[:, None])[:, 0] ** 2 / (count - fitted)
        sd = xp.sqrt(squares.sum())
        return ProjectionEstimate(sd, xp.where(self.complete, squares - squares.sum() / count, 0.0) / (2 * sd))


def implied_sd(impact: ProjectionEstimate, residuals: Any, rows: Any, fitted: int) -> ProjectionEstimate:
    """The standard deviation of a shock with this impact, if it is a combination of the residuals `[time, n]`."""
    freedom = rows.sum() - fitted
    weights = inverse(residuals.T @ residuals / freedom) @ impact.value
    squares = (residuals @ weights) ** 2 / freedom
    precision = squares.sum()
    return ProjectionEstimate(
        precision**-0.5,
        (squares - rows * precision / rows.sum() - 2 * impact.influence @ weights) / (2 * precision**1.5),
    )

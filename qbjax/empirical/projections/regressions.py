"""The regressions of local projections, each with the influence of every period on its estimate.

An estimate's error is about the sum of its influences, so any function of the estimates has a joint covariance.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg
from jaxtyping import Float

from qbjax.results.errors import InputError


class ProjectionEstimate(NamedTuple):
    """An estimate with its influence function."""

    value: np.ndarray
    influence: np.ndarray
    """The periods run along an added first axis."""

    def times(self, scalar: "ProjectionEstimate") -> "ProjectionEstimate":
        through_scalar = np.multiply.outer(scalar.influence, self.value)
        return ProjectionEstimate(self.value * scalar.value, self.influence * scalar.value + through_scalar)


class Projection(NamedTuple):
    """Outcomes on an impulse and controls. For least squares, the instrument is the impulse itself."""

    impulse: Float[np.ndarray, " time"]
    instrument: Float[np.ndarray, " time"]
    controls: Float[np.ndarray, "time control"]
    fitted: int
    """The degrees of freedom that the impulse's variance loses."""

    def rows(self, horizon: int) -> np.ndarray:
        """The periods with nothing missing, and with an outcome that far ahead."""
        rows = np.flatnonzero(np.isfinite(self.instrument) & np.isfinite(self.controls).all(1))
        rows = rows[rows + horizon < len(self.impulse)]
        if len(rows) < (needed := self.controls.shape[1] + 3):
            raise InputError(
                f"The projection at horizon {horizon} has {len(rows)} complete periods, and needs at least {needed}. "
                "Use fewer horizons, lags or variables."
            )
        return rows

    def partial(self, rows: np.ndarray, *outcomes: np.ndarray) -> np.ndarray:
        """The instrument, the impulse and the outcomes as rows, less their fit on the controls."""
        series = np.column_stack([self.instrument[rows], self.impulse[rows], *outcomes])
        sizes = np.linalg.norm(self.controls[rows], axis=0)
        basis = scipy.linalg.orth(self.controls[rows] / np.where(sizes > 0, sizes, 1))
        left = series - basis @ (basis.T @ series)
        if np.linalg.norm(left[:, 0]) <= 1e-10 * np.linalg.norm(series[:, 0]):
            raise InputError(
                f"Over the {len(rows)} periods of a projection, the shock or its instrument is constant, or an exact "
                "combination of the controls. Check the series, or lower max_horizon."
            )
        return left.T

    def slopes(self, outcomes: Float[np.ndarray, "time n"], max_horizon: int) -> ProjectionEstimate:
        """`[horizon, n]`, for a unit impulse. Each horizon uses all the periods that it can."""
        self.rows(max_horizon)
        value = np.zeros((max_horizon + 1, outcomes.shape[1]))
        influence = np.zeros((len(outcomes), *value.shape))
        for horizon in range(max_horizon + 1):
            rows = self.rows(horizon)
            z, x, *y = self.partial(rows, outcomes[rows + horizon])
            value[horizon] = y @ z / (z @ x)
            errors = np.transpose(y) - np.outer(x, value[horizon])
            correction = np.sqrt(len(rows) / (len(rows) - self.controls.shape[1] - 1))
            influence[rows, horizon] = correction * z[:, None] * errors / (z @ x)
        return ProjectionEstimate(value, influence)

    def impulse_sd(self) -> ProjectionEstimate:
        """The standard deviation of the impulse's innovation."""
        rows = self.rows(0)
        squares = self.partial(rows)[1] ** 2 / (len(rows) - self.fitted)
        sd, influence = np.sqrt(squares.sum()), np.zeros(len(self.impulse))
        influence[rows] = (squares - squares.mean()) / (2 * sd)
        return ProjectionEstimate(sd, influence)


def implied_sd(impact: ProjectionEstimate, residuals: Float[np.ndarray, "time n"], freedom: int) -> ProjectionEstimate:
    """The standard deviation of a shock with this impact, if it is a combination of the residuals."""
    weights = np.linalg.solve(residuals.T @ residuals / freedom, impact.value)
    squares = (residuals @ weights) ** 2 / freedom
    precision = squares.sum()
    return ProjectionEstimate(
        precision**-0.5, (squares - squares.mean() - 2 * impact.influence @ weights) / (2 * precision**1.5)
    )

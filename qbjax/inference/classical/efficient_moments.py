"""The choice of moments that gives an estimate the least worst-case error (Cocci and Plagborg-Møller).

An estimate that moves by x'e when the moments move by e is consistent for a function with the gradient g if J'x = g.
Its worst-case error is the sum of |x_j| se_j. Minimising that is a median regression, here solved as a linear program.
"""

from collections.abc import Mapping
from typing import Any

import equinox as eqx
import numpy as np
import pandas as pd
import scipy

from qbjax.criteria.scores import LinearMoments
from qbjax.inference.classical.standard_errors import MatchedMoments
from qbjax.labels import short_name
from qbjax.results.display import Result
from qbjax.results.status import Code, Status, inherited, verdict
from qbjax.results.wording import Heading, Paper
from qbjax.runtime.portable import portable

_TOLERANCE = 1e-9  # of the linear program, whose constraints are orthonormal


class EfficientEstimates(Result):
    """Estimates from the moments that give each the least worst-case error. `WorstCase.efficient` returns it.

    Each row has its own moments, so the rows together are not one point at which to solve the model.

    Attributes
    ----------
    names : tuple of str
        The free parameters, and then any functions of them.
    params : dict of str to float
        The estimates. Each is one linear step from the first estimate, and knows nothing of bounds or priors.
    se : dict of str to float
        Their worst-case errors.
    sensitivity : array, [row, moment]
        The change in each estimate for a unit change in each moment. It is zero for those that are not selected.
    selected : dict of str to tuple
        The labels of the moments behind each estimate, or their places in a target without labels. The one that adds
        most to the error comes first.
    status : Status
        Whether the errors hold, and if not, why.

    Examples
    --------
    >>> import qbjax as qb
    >>> import numpy as np
    >>> target = qb.Target([0.9, 1.4], se=[0.1, 0.2])
    >>> criterion = qb.MinimumDistance(lambda params: params["mu"] * np.ones(2), target)
    >>> best = qb.sandwich(criterion, {"mu": 1.0}, worst_case=True).efficient()
    >>> round(best.params["mu"], 3), round(best.se["mu"], 3), best.selected
    (0.9, 0.1, {'mu': (0,)})
    """

    names: tuple[str, ...] = eqx.field(static=True)
    params: dict[str, float]
    sensitivity: Any
    status: Status
    _moments: MatchedMoments

    @property
    def se(self) -> dict[str, float]:
        """The worst-case errors, by name."""
        return dict(zip(self.names, (np.abs(self.sensitivity) @ self._moments.se).tolist(), strict=True))

    @property
    def selected(self) -> dict[str, tuple[Any, ...]]:
        """The moments behind each estimate, from the one that adds most to its error."""
        labels = self._moments.labels or range(len(self._moments.se))
        return {
            name: tuple(labels[k] for k in np.argsort(-parts, kind="stable") if parts[k] > 0)
            for name, parts in zip(self.names, np.abs(self.sensitivity) * self._moments.se, strict=True)
        }

    def to_frame(self) -> pd.DataFrame:
        """Tabulate the estimates.

        Returns
        -------
        DataFrame
            A row for each estimate, with the columns `estimate`, `se`, the number of selected `moments`, and the
            `main_moment`, which adds most to the error.
        """
        selected = self.selected.values()
        frame = pd.DataFrame({"estimate": self.params, "se": self.se}, list(self.names))
        main = [short_name(chosen[0]) if chosen else "" for chosen in selected]
        return frame.assign(moments=list(map(len, selected)), main_moment=main)

    def _paper(self, level: float | None) -> Paper:
        headings: dict[str, Heading] = {"se": "Worst-case std. error"}
        return Paper("Estimates from the efficient choice of moments", "Parameter", headings=headings)

    def _heading(self) -> str:
        return f"Efficient choice of moments, with worst-case errors: {self.status.name}"

    def _remarks(self) -> list[str]:
        return [
            self.status.message,
            "Each estimate uses only the moments that give it the least worst-case error. It is one linear step from "
            "the first estimate, and ignores bounds and priors.",
        ]


@portable
def select_moments(
    rows: Mapping[str, tuple[Any, Any]], linear: LinearMoments, moments: MatchedMoments, first: Status
) -> EfficientEstimates:
    """`rows` has each quantity's value and gradient at the first estimate, whose errors have the status `first`."""
    values, gradients = (np.array(column, float) for column in zip(*rows.values(), strict=True))
    names, defined = np.array(list(rows)), np.isfinite(values) & np.isfinite(gradients).all(1)
    loadings = np.full((len(rows), len(linear.se)), np.nan)
    if first.ok or first == "unreliable":
        basis, triangle = np.linalg.qr(linear.directions() / linear.se[:, None])
        gradients = np.pad(gradients, ((0, 0), (0, len(triangle) - gradients.shape[1])))
        for k in np.flatnonzero(defined):
            wanted = scipy.linalg.solve_triangular(triangle, gradients[k], trans="T")
            loadings[k] = _least_absolute_sum(basis, wanted) / linear.se
    unsolved = np.isnan(loadings).any(1)
    status = verdict(
        inherited(first),
        (not defined.all(), Code.UNDEFINED, f"There is no finite value or slope for {', '.join(names[~defined])}."),
        (unsolved.any(), Code.NOT_CONVERGED, f"The choice of moments failed for {', '.join(names[unsolved])}."),
    )
    estimates = dict(zip(rows, (values + loadings @ linear.gap).tolist(), strict=True))
    return EfficientEstimates(tuple(rows), estimates, loadings, status, moments)


def _least_absolute_sum(basis: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """The z with `basis.T @ z = wanted` that has it. The simplex method ends at a vertex, so most of z is zero."""
    count, size = len(basis), np.linalg.norm(wanted) or 1.0
    found = scipy.optimize.linprog(
        np.ones(2 * count),
        A_eq=np.hstack([basis.T, -basis.T]),
        b_eq=wanted / size,
        method="highs-ds",
        options={"primal_feasibility_tolerance": _TOLERANCE, "dual_feasibility_tolerance": _TOLERANCE},
    )
    if not found.success:
        return np.full(count, np.nan)
    z = found.x[:count] - found.x[count:]
    return size * np.where(np.abs(z) > _TOLERANCE, z, 0.0)

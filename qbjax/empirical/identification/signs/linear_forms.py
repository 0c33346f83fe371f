"""Sign and zero restrictions as linear forms in a shock's impact, at each draw of the reduced form."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from qbjax.empirical.identification.signs.scheme import LONG_RUN, SignRestriction
from qbjax.empirical.var.paths import at_one, by_lag, paths_of
from qbjax.expressions.responses import NamedResponses
from qbjax.results.errors import InputError
from qbjax.runtime.compilation import compiled


class Forms(NamedTuple):
    """Each restricted response, as weights on the variables' responses and on their sums over all horizons."""

    weights: Float[np.ndarray, "restriction horizon n"]
    long_run: Float[np.ndarray, "restriction n"]

    @classmethod
    def of(cls, restrictions: Sequence[SignRestriction], variables: tuple[str, ...]) -> "Forms":
        last = max((one.horizon for one in restrictions if isinstance(one.horizon, int)), default=0)
        forms = cls(
            np.zeros((len(restrictions), last + 1, len(variables))), np.zeros((len(restrictions), len(variables)))
        )
        formulas = dict.fromkeys(one.response for one in restrictions if one.response not in variables)
        filters = {formula: _filter(formula, variables, last) for formula in formulas}
        for k, (_, response, horizon, _) in enumerate(restrictions):
            if horizon == LONG_RUN:
                forms.long_run[k, variables.index(response)] = 1
            elif response in variables:
                forms.weights[k, int(horizon), variables.index(response)] = 1
            else:
                forms.weights[k] = filters[response][int(horizon)]
        return forms

    def take(self, rows: np.ndarray) -> "Forms":
        return Forms(self.weights[rows], self.long_run[rows])

    def at(
        self, slopes: Float[np.ndarray, "draw state n"], root: Float[np.ndarray, "draw n n"]
    ) -> Float[np.ndarray, "draw restriction n"]:
        """The restricted responses to the shocks whose impacts are the columns of `root`."""
        count, horizons, size = self.weights.shape
        paths = paths_of(slopes, root, horizons - 1).reshape(len(root), horizons * size, -1)
        rows: np.ndarray = self.weights.reshape(count, horizons * size) @ paths
        return rows + self.long_run @ np.linalg.solve(at_one(slopes), root) if self.long_run.any() else rows

    def gradients(
        self, slopes: Float[np.ndarray, "draw state n"], impacts: Float[np.ndarray, "draw n restriction"]
    ) -> tuple[Float[np.ndarray, "draw restriction n"], Float[np.ndarray, "draw restriction n state"]]:
        """The derivatives of each restricted response by its own shock's impact, and by the transposed slopes."""
        lags, last = by_lag(slopes), self.weights.shape[1] - 1
        draws, count, (order, size) = len(slopes), len(self.weights), lags.shape[1:3]
        paths = paths_of(slopes, impacts, last).transpose(0, 3, 1, 2)
        adjoints, by_slopes = np.tile(self.weights, (draws, 1, 1, 1)), np.zeros((draws, count, size, order, size))
        for horizon in range(last, 0, -1):
            for lag in range(min(order, horizon)):
                adjoints[:, :, horizon - 1 - lag] += adjoints[:, :, horizon] @ lags[:, lag]
                by_slopes[..., lag, :] += adjoints[:, :, horizon, :, None] * paths[:, :, None, horizon - 1 - lag]
        by_impact = adjoints[:, :, 0]
        if self.long_run.any():
            total = np.linalg.inv(at_one(slopes))
            by_impact = by_impact + (adjoint := self.long_run @ total)
            by_slopes += adjoint[..., None, None] * (total @ impacts).mT[:, :, None, None]
        return by_impact, by_slopes.reshape(draws, count, size, -1)


def _filter(formula: str, variables: tuple[str, ...], last: int) -> Float[np.ndarray, "horizon horizon n"]:
    """The formula at each horizon, as weights on the variables' responses."""
    blips = np.eye((last + 1) * len(variables))
    mix = np.random.default_rng(0).normal(size=(len(blips), 1))
    paths = np.concatenate([blips, mix], 1).reshape(last + 1, len(variables), -1)
    found = _evaluate(NamedResponses.parse({formula: formula}, variables), paths)[:, 0]
    weights, mixed = found[:, :-1], found[:, -1:]
    if not np.abs(mixed - weights @ mix).max() <= 1e-9 * np.abs(weights).max():
        raise InputError(
            f"A sign restriction must be linear in the responses, with no constant, and {formula!r} is not. For a "
            'bound on a ratio, multiply it out, as in "0.03*price - production".'
        )
    return np.asarray(weights).reshape(last + 1, last + 1, -1)


@compiled
def _evaluate(responses: NamedResponses, paths: np.ndarray) -> np.ndarray:
    return responses.evaluate(responses.names, paths, {})  # type: ignore[arg-type, return-value]

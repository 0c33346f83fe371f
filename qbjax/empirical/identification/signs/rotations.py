"""Rotations of reduced forms that meet sign, zero and narrative restrictions, with their importance weights."""

import dataclasses
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, PRNGKeyArray

from qbjax.empirical.identification.schemes import shock_variables
from qbjax.empirical.identification.signs.linear_forms import Forms
from qbjax.empirical.identification.signs.narrative import Narrative
from qbjax.empirical.identification.signs.scheme import SignRestriction, Signs, restrictions_of
from qbjax.empirical.var.ols import Regression, VARDraws
from qbjax.results.errors import InputError
from qbjax.runtime import keys

_ROUNDING = 1e-10  # a response this small, beside the largest that a shock can give, has no sign


class Accepted(NamedTuple):
    draws: VARDraws
    log_weights: np.ndarray
    forms: np.ndarray
    """The reduced form of each draw, in rising order."""
    failures: np.ndarray
    """For each of `Rotator.conditions`, the number of rotations that met all before it, and not it."""


@dataclasses.dataclass(frozen=True)
class Rotator:
    """The restrictions, ready for draws of one VAR's reduced form."""

    shocks: tuple[str, ...]
    restrictions: tuple[SignRestriction, ...]
    forms: Forms
    narrative: Narrative
    regression: Regression

    @classmethod
    def of(
        cls, scheme: Signs, variables: tuple[str, ...], regression: Regression, index: pd.Index, positions: np.ndarray
    ) -> "Rotator":
        (restrictions, episodes), shocks = restrictions_of(scheme), tuple(shock_variables(scheme, variables))
        narrative = Narrative.of(episodes, index, positions, shocks, variables)
        return cls(shocks, restrictions, Forms.of(restrictions, variables), narrative, regression)

    @property
    def conditions(self) -> list[str]:
        """All that a rotation may fail, in the order in which they are tried."""
        signs: list[Any] = [
            *(one for one in self.restrictions if one.sign),
            *(episode for episode, _ in self.narrative.signs),
        ]
        by_shock = [one for shock in self._order for one in signs if one.shock == shock]
        return [*map(str, by_shock), *(str(episode) for episode, _ in self.narrative.contributions)]

    @property
    def is_weighted(self) -> bool:
        return bool(len(self._zeros()) or self.narrative.contributions)

    @property
    def _order(self) -> list[str]:
        """The shock with the most zeros is drawn first, while it has the most room."""
        return sorted(self.shocks, key=lambda shock: -len(self._zeros(shock)))

    def _zeros(self, shock: str | None = None) -> np.ndarray:
        return np.flatnonzero([not one.sign and shock in (None, one.shock) for one in self.restrictions])

    def rotate(self, key: PRNGKeyArray, reduced: VARDraws, tries: int) -> Accepted:
        """Try so many uniform rotations of each reduced form, and keep all that pass.

        A reduced form is then kept in proportion to its share of passing rotations, as the joint posterior requires.
        """
        (count, size, _), (for_named, for_others, for_weights) = reduced.root.shape, keys.split(key, 3)
        rows, surprises = (
            self.forms.at(reduced.slopes[:, self.regression.terms :], reduced.root),
            self._surprises(reduced),
        )
        columns, log_volume, passes = dict[str, np.ndarray](), np.zeros((count, tries)), []
        for shock, noise in zip(
            self._order, keys.normal(for_named, (len(self.shocks), count, tries, size)), strict=True
        ):
            basis, lengths = _orthonormal([*(rows[:, None, k] for k in self._zeros(shock)), *columns.values()])
            self._check_distinct(shock, rows, lengths)
            column = _perpendicular(noise, basis)[0]
            values = column @ self._signed(shock, rows, surprises).mT
            # A column and its negative are equally likely, so the one that meets the first restriction stands for both.
            direction = np.where(values[..., :1] < 0, -1.0, 1.0)
            columns[shock], log_volume = column * direction, log_volume + sum(map(np.log, lengths))
            values *= direction
            passes.append(values > _ROUNDING)
        passed, failures = _tally(np.concatenate(passes, -1))
        draw, trial = np.nonzero(passed)
        rotation = np.stack([columns[shock][draw, trial] for shock in self.shocks], -1)
        draws = VARDraws(reduced.slopes[draw], reduced.root[draw], reduced.root[draw] @ rotation)
        log_weights = -log_volume[draw, trial]
        if self.narrative.contributions:
            passed, late, extra = self._judge_contributions(for_others, for_weights, draws, rotation, surprises[draw])
            draws, log_weights, failures = draws.take(passed), log_weights[passed] + extra, np.r_[failures, late]
            draw = draw[passed]
        if len(self._zeros()) and len(log_weights):
            log_weights += self._log_gradient_volume(draws)
        return Accepted(draws, log_weights, draw, failures)

    def _surprises(self, reduced: VARDraws) -> Float[np.ndarray, "draw place n"]:
        """The residuals in the narrative's periods, as shocks before any rotation."""
        if not len(self.narrative.rows):
            return np.zeros((len(reduced.root), 0, self.regression.size))
        residuals = self.regression._replace(columns=self.regression.columns[self.narrative.rows]).residuals(
            reduced.slopes
        )
        return np.asarray(np.linalg.solve(reduced.root, residuals.mT).mT)

    def _signed(self, shock: str, rows: np.ndarray, surprises: np.ndarray) -> Float[np.ndarray, "draw condition n"]:
        """Unit vectors whose products with the shock's column must all be positive."""
        signed = [one.sign * rows[:, k] for k, one in enumerate(self.restrictions) if one.shock == shock and one.sign]
        signed += [one.sign * surprises[:, place] for one, place in self.narrative.signs if one.shock == shock]
        stacked = np.stack(signed, 1)
        return np.asarray(stacked / _length(stacked)[..., None])

    def _check_distinct(self, shock: str, rows: np.ndarray, lengths: Sequence[np.ndarray]) -> None:
        for k, length in zip(self._zeros(shock), lengths, strict=False):
            if (length[:, 0] <= 1e-13 * _length(rows[:, k])).all():
                raise InputError(
                    f"The restriction that {self.restrictions[k]} holds already, or follows from the zeros before it. "
                    "Leave it out."
                )

    def _judge_contributions(
        self,
        for_others: PRNGKeyArray,
        for_weights: PRNGKeyArray,
        draws: VARDraws,
        named: np.ndarray,
        surprises: np.ndarray,
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Which draws pass, each restriction's failures, and the log weights of those that pass."""
        if not len(named):
            return np.zeros(0, bool), np.zeros(len(self.narrative.contributions), int), np.zeros(0)
        count, size, known = named.shape
        others = keys.normal(for_others, (size - known, count, size))
        rotation = np.stack(_orthonormal([*np.moveaxis(named, -1, 0), *others])[0], -1)
        paths = self.narrative.paths(draws.slopes[:, self.regression.terms :], draws.root @ rotation)
        passed, failures = _tally(self.narrative.hold(paths, (surprises @ rotation)[:, None])[:, 0])
        return passed, failures, self.narrative.log_weights(for_weights, paths[passed])

    def _log_gradient_volume(self, draws: VARDraws) -> np.ndarray:
        """The log of sqrt(det(DD')), where D is the derivative of the zeros by the structural form's coefficients.

        Arias, Rubio-Ramírez and Waggoner condition on the zeros in those coefficients. By the coarea formula, their
        ratio of volume elements is this, over the volume that each shock's zeros span beside the earlier columns.
        """
        assert draws.impact is not None
        zeros, slopes = self._zeros(), draws.slopes[:, self.regression.terms :]
        impacts = draws.impact[..., [self.shocks.index(self.restrictions[k].shock) for k in zeros]]
        by_impact, by_slopes = self.forms.take(zeros).gradients(slopes, impacts)
        by_current = by_impact[..., None] * impacts.mT[:, :, None] + by_slopes @ slopes[:, None]
        gradient = draws.root.mT[:, None] @ np.concatenate([by_current, by_slopes], -1)
        triangle = np.linalg.qr(gradient.reshape(len(slopes), len(zeros), -1).mT, mode="r")
        return np.asarray(np.log(np.abs(np.linalg.diagonal(triangle))).sum(-1))


def _length(vectors: np.ndarray) -> np.ndarray:
    return np.asarray(np.sqrt(np.einsum("...i,...i", vectors, vectors)))


def _perpendicular(vectors: np.ndarray, basis: Sequence[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """The direction and the length of what the basis leaves of each vector. A second pass removes rounding error."""
    for unit in [*basis, *basis]:
        vectors = vectors - np.einsum("...i,...i", vectors, unit)[..., None] * unit
    length = _length(vectors)
    return vectors / length[..., None], length


def _orthonormal(vectors: Iterable[np.ndarray]) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """Gram and Schmidt's basis, and the lengths whose product is the volume that the vectors span."""
    basis, lengths = list[np.ndarray](), []
    for vector in vectors:
        unit, length = _perpendicular(vector, basis)
        basis.append(unit)
        lengths.append(length)
    return basis, lengths


def _tally(passes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Whether all conditions hold, and how often each is the first that does not."""
    passed = np.asarray(passes.all(-1))
    return passed, np.bincount(passes.argmin(-1)[~passed], minlength=passes.shape[-1])

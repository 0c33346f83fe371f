"""A distance to a target in which some terms enter linearly. They are fitted by least squares, and integrated out.

The moments are `usual + fixed + A c`, and the coefficients c have Zellner's g-prior, under which the weighted moments
have the covariance `g P` about the centre `usual + (I - P) fixed`. P projects on the weighted columns of A. The
weighted target then has the covariance `I + g P`, with the inverse `I - P + P / (1 + g)` and determinant `(1 + g)^K`.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from qbjax.criteria.moments.minimum_distance import MinimumDistance
from qbjax.criteria.moments.quadratic import differentiate_moments, from_slopes
from qbjax.criteria.protocols import FitsLinearTerms, weight_root_of
from qbjax.criteria.scores import Derivatives
from qbjax.linalg.column_space import ColumnSpace
from qbjax.model_protocol import ModelMoments
from qbjax.runtime.parameters import Params, replace_field

_ABSORBED = 1e-10  # of a parameter's effect on the moments; what the terms leave of it is then rounding error


class _FittedTerms(NamedTuple):
    """It is finite even where it is not `ok`, so that derivatives are."""

    matrix: Array
    space: ColumnSpace
    coefficients: Array
    """On all columns of `matrix`, so the first two are one."""
    residual_square: Array
    fitted_square: Array
    """Of the weighted distance from the prior's centre to the fit."""
    ok: Array


class ProjectedDistance(MinimumDistance, FitsLinearTerms):
    """`f` gives the matrix `[usual, fixed, A]`. Rows after the target's are other linear functions of c, to report."""

    f: ModelMoments
    _prior_weight: Any
    """`1 / (1 + g)`, or zero for the classical criterion. It is data, so the two share their programs."""

    def _regress(self, params: Params) -> _FittedTerms:
        regression: _FittedTerms = _regress(self.f(params), self.target.estimate, self._root)
        return regression

    def _all_rows(self, params: Params) -> Array:
        return _fitted(self._regress(params))

    def _moments(self, params: Params) -> Float[Array, " moment"]:
        return self._all_rows(params)[: len(self.target)]

    def _moments_and_margin(self, params: Params) -> tuple[Float[Array, " moment"], Array]:
        matrix, margin = self.f.with_margin(params)
        return fitted_to_target(self, matrix), margin

    def _distance(self, params: Params) -> Float[Array, ""]:
        found = self._regress(params)
        return jnp.where(found.ok, found.residual_square / 2, jnp.inf)

    def evaluate(self, params: Params) -> Float[Array, ""]:
        found = self._regress(self._with_fixed_values(params))
        value = self._constant - (found.residual_square + self._prior_weight * found.fitted_square) / 2
        return jnp.where(found.ok, value, -jnp.inf)

    def _classical(self) -> Self:
        return replace_field(self, "_prior_weight", self._prior_weight * 0)

    def _centre_and_directions(self, params: Params) -> Float[Array, "term moment"]:
        found = self._regress(params)
        usual, fixed, terms = jnp.split(found.matrix[: len(self.target)], [1, 2], 1)
        centre = usual + fixed - terms @ found.space.coefficients(_weighted(self._root, fixed))
        directions = found.space.basis * (1 - self._prior_weight) ** 0.5
        return jnp.where(found.ok, jnp.concatenate([centre, directions], 1).T, jnp.nan)

    def _derivatives(self, params: Params, names: Sequence[str]) -> Derivatives:
        """As if the coefficients were parameters too: by Frisch and Waugh, the terms are partialled out."""
        found, size = self._regress(params), len(self.target)
        values, slopes = differentiate_moments(lambda at: self.f(at)[:size] @ found.coefficients, params, names)
        terms = found.matrix[:size, 2:] @ found.space.change
        left = slopes.T - terms @ (found.space.basis.T @ _weighted(self._root, slopes.T))
        after, before = (jnp.linalg.norm(_weighted(self._root, x), axis=0) for x in (left, slopes.T))
        left = jnp.where(after < _ABSORBED * before, 0.0, left)
        parts = from_slopes(jnp.where(found.ok, values, jnp.nan), left.T, self._root, self.target.covariance)
        assert parts.moments is not None
        return parts._replace(moments=parts.moments._replace(terms=terms if terms.size else None))


def fitted_to_target(criterion: ProjectedDistance, matrix: Array) -> Float[Array, " moment"]:
    """The moments, from a value of the criterion's `f`."""
    target = criterion.target
    return _fitted(_regress(matrix, target.estimate, weight_root_of(criterion)))[: len(target)]


def _weighted(root: Array, columns: Array) -> Array:
    return root[:, None] * columns if root.ndim == 1 else root @ columns


@jax.jit
def _regress(matrix: Array, estimate: Array, root: Array) -> _FittedTerms:
    is_finite = jnp.isfinite(matrix)
    matrix = jnp.where(is_finite, matrix, 0.0)
    usual, fixed, terms = jnp.split(_weighted(root, matrix[: len(estimate)]), [1, 2], 1)
    space, gap = ColumnSpace.of(terms), _weighted(root, estimate[:, None]) - usual
    residual, fitted = gap - fixed - space.project(gap - fixed), space.project(gap)
    coefficients = jnp.concatenate([jnp.ones(2), space.coefficients(gap - fixed)[:, 0]])
    ok = is_finite.all() & space.is_independent
    return _FittedTerms(matrix, space, coefficients, (residual**2).sum(), (fitted**2).sum(), ok)


def _fitted(found: _FittedTerms) -> Array:
    return jnp.where(found.ok, found.matrix @ found.coefficients, jnp.nan)

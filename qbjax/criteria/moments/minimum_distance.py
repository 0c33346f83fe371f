"""The public `MinimumDistance`: the weighted distance between a target and a model's counterpart of it."""

from collections.abc import Callable, Sequence
from typing import Any, Literal, Self

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from qbjax.criteria.moments.quadratic import Quadratic, digest_weights, linearise, log_constant
from qbjax.criteria.moments.weighting import half_square, validity, weight_root, why_no_covariance
from qbjax.criteria.protocols import MatchesTarget, ReviewsEstimate
from qbjax.criteria.scale import WITH_NOISE, Scale, digest
from qbjax.criteria.scores import Derivatives
from qbjax.linalg import scalars
from qbjax.model_protocol import ModelMoments
from qbjax.results.errors import InputError, check_names
from qbjax.results.status import Code, Status, verdict
from qbjax.runtime.parameters import Params, replace_field
from qbjax.runtime.snapshot import Snapshot, apply, hashable
from qbjax.runtime.user_code import names_read
from qbjax.simulation_noise import with_simulation_noise
from qbjax.target import SET_IDENTIFIED, Target, numbers_only, simulation_noise_of

_NAME = "f(params)"


class MinimumDistance(Quadratic, MatchesTarget, ReviewsEstimate):
    """The log quasi-likelihood for matching impulse responses or other moments.

    It is `-k/2 log 2π + 1/2 log|W| - 1/2 d'Wd`, where `d = target.estimate - f(params)` has k entries.

    Parameters
    ----------
    f : callable
        A pure JAX function from a dict of parameters to a vector in the target's order, such as
        `model.responses(target)`. The dict is in alphabetical order, as always in JAX. Where the vector is not finite,
        the likelihood is zero.
    target : Target
        The moments to match.
    weighting : {"diagonal", "optimal"} or array_like, default "diagonal"
        W is the inverse of the target's variances ("diagonal"), the inverse of its covariance ("optimal"), or the
        positive definite matrix given here.

    Attributes
    ----------
    f, target
        As above. If `f` is from `model.simulated_moments`, this target's covariance includes the simulation's noise.
    weighting : str
        "diagonal", "optimal" or "matrix".
    fixed : dict
        The parameters that `fix` has made constants, with their values.

    Examples
    --------
    >>> import qbjax as qb
    >>> import numpy as np
    >>> target = qb.Target([0.9, 1.1], [[0.02, 0.0], [0.0, 0.02]], nobs=100)
    >>> criterion = qb.MinimumDistance(lambda params: params["mu"] * np.ones(2), target)
    >>> round(float(criterion.distance({"mu": 1.0})), 3), round(float(criterion.log_likelihood({"mu": 1.0})), 3)
    (0.5, 1.574)
    """

    f: Callable[[Any], ArrayLike]
    target: Target
    weighting: str = eqx.field(static=True)
    _root: Any
    _constant: Any
    _f_as: Snapshot | None = eqx.field(static=True)

    def __init__(
        self,
        f: Callable[[Any], ArrayLike],
        target: Target,
        *,
        weighting: Literal["diagonal", "optimal"] | ArrayLike = "diagonal",
    ) -> None:
        if not callable(f):
            raise InputError("f must be a function of the parameters. For a model, pass model.responses(target).")
        if not isinstance(target, Target):
            raise InputError(f"target must be a qb.Target, not a {type(target).__name__}.")
        if isinstance(f, ModelMoments):
            _check_alignment(f.labels, target)
            target = with_simulation_noise(target, f.simulated_periods)
        self.f = hashable(f)
        self.target, self._f_as = target, None
        self.weighting = weighting if isinstance(weighting, str) else "matrix"
        self._root = weight_root(weighting, target)
        self._constant = log_constant(self._root)

    def _moments(self, params: Params) -> Float[Array, " moment"]:
        moments: Array = apply(self._f_as, _checked_moments, params, self.f, len(self.target))
        return moments

    def _moments_and_margin(self, params: Params) -> tuple[Float[Array, " moment"], Array]:
        return self.f.with_margin(params) if isinstance(self.f, ModelMoments) else (self._moments(params), jnp.ones(()))

    def _weight_root(self) -> Any:
        return self._root

    def _distance(self, params: Params) -> Float[Array, ""]:
        return half_square(self._root, scalars.elementwise(jnp.subtract, self.target.estimate, self._moments(params)))

    def _perfect_fit(self, names: Sequence[str]) -> Any:
        return self._constant

    def _declared_parameters(self) -> Sequence[str] | None:
        return list(self.f.calibration) if isinstance(self.f, ModelMoments) else None

    def _parameters_read(self) -> Sequence[str] | None:
        return self._declared_parameters() or names_read(_checked_moments, self.f, len(self.target), name=_NAME)

    def _pinned(self, names: Sequence[str]) -> Self:
        names = [*names, *self._fixed]
        if isinstance(self.f, ModelMoments):
            check_names(names, self.f.calibration, "parameter")
            self.f.check(names)
            return self
        snapshot = Snapshot.take(_checked_moments, names, self.f, len(self.target), name=_NAME, earlier=self._f_as)
        snapshot.check_reads(names)
        return replace_field(self, "_f_as", snapshot)

    def _comparison_scale(self, names: Sequence[str]) -> Scale:
        has_noise = self.weighting != "matrix" and simulation_noise_of(self.target) is not None
        return Scale(digest(self.target.estimate), digest_weights(self._root) + WITH_NOISE * has_noise)

    def _status_at(self, params: Params) -> Status:
        if isinstance(self.f, ModelMoments) and not (status := self.f.status(params)).ok:
            return status
        return verdict((jnp.isinf(self._distance(params)), Code.UNDEFINED, ""))

    def _review_estimate(self, params: Params) -> None:
        if isinstance(self.f, ModelMoments):
            self.f.review({**params, **self._fixed})

    def _why_no_sandwich(self) -> str:
        if self.target.set_identified:
            return SET_IDENTIFIED
        return why_no_covariance(self.target) if self.target.covariance is None else ""

    def _sandwich_caveat(self) -> str:
        return validity(self.target, self.weighting) if self.weighting == "optimal" else ""

    def _for_kernels(self) -> Self:
        return replace_field(self, "target", numbers_only(self.target))

    def _derivatives(self, params: Params, names: Sequence[str]) -> Derivatives:
        return linearise(self._moments, params, names, self._root, self.target.covariance)

    def _sample_size(self, names: Sequence[str]) -> Any:
        return self.target.nobs

    def __repr__(self) -> str:
        fixed = f", fixed={list(self._fixed)}" if self._fixed else ""
        return f"MinimumDistance({self.target!r}, weighting={self.weighting!r}{fixed})"


def without_weights(criterion: MinimumDistance) -> MinimumDistance:
    """A copy that can only give the moments. Criteria that differ only in their weights then share their programs."""
    for field in ("_root", "_constant", "weighting"):
        criterion = replace_field(criterion, field, None)
    return criterion


def _checked_moments(params: Params, f: Callable[[Any], ArrayLike], size: int) -> Array:
    moments = jnp.asarray(f(params), float)
    if moments.shape != (size,):
        raise InputError(
            f"f returns an array of shape {moments.shape}, but the target has {size} moments. "
            f"It must return a vector of shape ({size},), in the target's order."
        )
    return moments


def _check_alignment(labels: Any, target: Target) -> None:
    remedy = "Build f from this target, with model.responses(target) or model.covariances(target)."
    if len(labels) != len(target):
        raise InputError(f"f has shape ({len(labels)},), but the target has {len(target)} moments. {remedy}")
    for ours, theirs in zip(labels, target.labels or labels, strict=True):
        if ours != theirs:
            raise InputError(f"f gives {ours} where the target has {theirs}. {remedy}")

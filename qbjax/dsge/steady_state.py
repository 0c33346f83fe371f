"""The steady state: a closed form, or a root of the static equations with implicit derivatives."""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from qbjax.dsge.equations import Equations
from qbjax.dsge.root_finding import TOLERANCE, find_root, own_sizes, scaling
from qbjax.linalg.sparse_form import SparseForm
from qbjax.results.errors import InputError, check_names
from qbjax.runtime.parameters import Named, Params, as_finite_scalars, as_scalars
from qbjax.runtime.snapshot import Snapshot, apply

Values = Callable[[Any], Mapping[str, Any]] | Mapping[str, float] | float
"""Values of the variables: a function of the parameters, numbers by name, or one number for all."""

_Stated = Callable[[Any], Mapping[str, Any]] | tuple[tuple[str, float], ...]

ROUNDING = 1e-11
"""A residual below this share of its equation's terms needs no second look."""

_GROSS = 1e-5  # no closed form may leave this share of an equation's terms, however small the variables are
_ZERO = 1e-13


class Candidate(NamedTuple):
    values: Float[Array, " variable"]
    params: dict[str, Any]
    """With any that the steady state sets."""
    converged: Any
    """Whether Newton's method would move it no further. That is not asked of a closed form."""


@dataclasses.dataclass(frozen=True)
class SteadyState:
    """The rule that gives a model's steady state. `values` is the answer if `exact`, and otherwise a guess."""

    equations: Equations
    values: _Stated
    exact: bool
    snapshot: Snapshot | None = None
    sets: tuple[str, ...] = ()
    """The parameters that `values` gives too."""
    slack: float = 0.0
    """A residual that is accepted whatever the size of the equation's terms."""
    anchor: tuple[float, ...] | None = None
    """The parameters for which the guess was made. The root is followed from there if it cannot be found directly."""

    @classmethod
    def declare(
        cls, equations: Equations, closed_form: Values | None, guess: Values | None, calibration: Params | None = None
    ) -> "SteadyState":
        if closed_form is not None and guess is not None:
            raise InputError("Give steady_state (a closed form) or guess (a start for Newton's method), not both.")
        given = next((values for values in (closed_form, guess) if values is not None), 0.0)
        if not callable(given):
            by_name = given if isinstance(given, Mapping) else dict.fromkeys(equations.variables, given)
            stated: _Stated = tuple((k, float(v)) for k, v in as_finite_scalars(by_name, "steady-state value").items())
        else:
            stated = given
        arguments = stated, equations.variables, equations.parameters
        snapshot = Snapshot.take(_stated, equations.parameters, _Given(*arguments), name="The steady state's function")
        sets = tuple(name for name in equations.parameters if name in snapshot.results[1])
        anchor = None if closed_form is not None or calibration is None else _anchor(equations, calibration)
        return cls(equations, stated, closed_form is not None, snapshot if callable(given) else None, sets, 0.0, anchor)

    def with_slack(self, slack: float) -> "SteadyState":
        return dataclasses.replace(self, slack=slack)

    @property
    def is_zero(self) -> bool:
        """Whether the variables are declared to be deviations."""
        return self.exact and not callable(self.values) and not any(value for _, value in self.values)

    def _start(self, params: Params) -> tuple[Float[Array, " variable"], dict[str, Any]]:
        equations = self.equations
        own = {name: params[name] for name in equations.parameters if name in params}
        stated, derived = apply(
            self.snapshot, _stated, own, _Given(self.values, equations.variables, equations.parameters)
        )
        return stated, {**params, **derived}

    def candidate(self, params: Params) -> Candidate:
        """`holds` must still confirm it."""
        stated, params = self._start(params)
        if self.exact:
            return Candidate(stated, params, True)
        own, anchor = {name: params[name] for name in self.equations.parameters}, None
        if self.anchor is not None:
            anchor = self._start(as_scalars(dict(zip(self.equations.parameters, self.anchor, strict=True))))
        root, converged = _root(self.equations, stated, own, anchor)
        return Candidate(root, params, converged > 0)

    def __call__(self, params: Params) -> tuple[Float[Array, " variable"], dict[str, Any]]:
        """The candidate's values, and the parameters with any that it sets."""
        return self.candidate(params)[:2]

    def _terms(self, system: SparseForm, levels: Array) -> Array:
        structure = self.equations.structure
        table = structure.sparsity.table(len(levels))
        of_variable = (table >= 0) & (table < structure.splits[-1])
        terms = jnp.abs(system.entries) * levels[structure.columns[table] % len(levels)]
        return jnp.where(of_variable, terms, 0.0).sum(1)

    def _is_small(self, values: Array, residuals: Array, system: SparseForm) -> Array:
        scale = 1.0 if self.is_zero else self._terms(system, 1 + jnp.abs(values))  # in deviations, terms have no size
        return jnp.isfinite(residuals) & ~(jnp.abs(residuals) > TOLERANCE * scale + self.slack)

    def holds(self, values: Array, residuals: Array, system: SparseForm) -> Array:
        """For each equation, whether its residual is negligible. One that is tiny in itself passes: see `is_rough`."""
        small = self._is_small(values, residuals, system)
        if not self.needs_review:
            return small
        own = self._terms(system, jnp.where(jnp.abs(values) < _ZERO, 1.0, jnp.abs(values)))
        return small & ~(jnp.abs(residuals) > _GROSS * own + TOLERANCE + self.slack)

    @property
    def needs_review(self) -> bool:
        """Whether `holds` is all that stands between a wrong closed form and a result."""
        return self.exact and not self.is_zero and self.slack < np.inf

    def is_rough(self, values: Array, residuals: Array, system: SparseForm) -> Any:
        """Whether a closed form's residuals look small, but are more than rounding error."""
        if not self.needs_review:
            return False
        rough = jnp.any(jnp.abs(residuals) > ROUNDING * self._terms(system, jnp.abs(values)))
        return rough & jnp.all(self._is_small(values, residuals, system))


@dataclasses.dataclass(frozen=True)
class _Given:
    values: _Stated
    variables: tuple[str, ...]
    parameters: tuple[str, ...]


def _stated(params: Params, given: _Given) -> tuple[Float[Array, " variable"], dict[str, Any]]:
    values = given.values(Named(params, "parameter")) if callable(given.values) else dict(given.values)
    if not isinstance(values, Mapping):
        raise InputError("A steady-state function must return a dict of values by variable name.")
    check_names(values, given.variables + given.parameters, "variable", "the steady state")
    scalars = as_scalars(values, "steady-state value")
    ordered = [scalars.get(name, np.float64(0)) for name in given.variables]
    derived = {name: jnp.asarray(scalars[name]) for name in given.parameters if name in scalars}
    return jnp.stack(ordered) if callable(given.values) else jnp.asarray(np.stack(ordered)), derived


def _anchor(equations: Equations, calibration: Params) -> tuple[float, ...] | None:
    values = [calibration.get(name, 0.0) for name in equations.parameters]
    if any(isinstance(value, jax.core.Tracer) for value in values):
        return None
    return tuple(float(np.nan_to_num(value)) for value in values)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _root(equations: Equations, guess: Array, params: Params, anchor: Any) -> tuple[Array, Array]:
    root, converged = find_root(equations.expand_static, guess, params, anchor)
    return root, converged.astype(float)


@_root.defjvp
def _root_jvp(equations: Equations, primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Any, Any]:
    (root, converged), params = _root(equations, *primals), primals[1]
    local = equations.expand_static(root, params)
    _, moved = jax.jvp(lambda p: equations.static_residuals(root, p), (params,), (tangents[1],))

    # A unit root makes the Jacobian singular, hence the pseudo-inverse. Scaling first keeps its cut-off
    # from mistaking a variable with large units for such a direction.
    fixed, guess = lax.stop_gradient((local, primals[0]))
    typical, resolved = own_sizes(fixed, guess)
    rows, columns = scaling(fixed, jnp.where(resolved, typical, 1.0))
    inverse = jnp.linalg.pinv(local.jacobian * rows[:, None] * columns, rtol=1e-12)
    return (root, converged), (-columns * (inverse @ (rows * moved)), jnp.zeros_like(converged))

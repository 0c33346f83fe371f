"""The steady state: a closed form, or a root of the static equations with implicit derivatives."""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from qbjax.dsge.equations import Equations
from qbjax.linalg.doubling import StructuralForm
from qbjax.results.errors import InputError, check_names
from qbjax.runtime.parameters import Named, Params, as_finite_scalars, as_scalars
from qbjax.runtime.user_code import SCALAR, fingerprint, trace

Values = Callable[[Any], Mapping[str, Any]] | Mapping[str, float] | float
"""Values of the variables: a function of the parameters, numbers by name, or one number for all."""

_TOLERANCE = 1e-8
_MOST_STEPS = 300


@dataclasses.dataclass(frozen=True)
class SteadyState:
    """The rule that gives a model's steady state. `values` is the answer if `exact`, and otherwise a guess."""

    equations: Equations
    values: Callable[[Any], Mapping[str, Any]] | tuple[tuple[str, float], ...]
    exact: bool
    version: str = ""
    sets: tuple[str, ...] = ()
    """The parameters that `values` gives too."""
    slack: float = 0.0
    """A residual that is accepted whatever the size of the equation's terms."""

    @classmethod
    def declare(cls, equations: Equations, closed_form: Values | None, guess: Values | None) -> "SteadyState":
        if closed_form is not None and guess is not None:
            raise InputError("Give steady_state (a closed form) or guess (a start for Newton's method), not both.")
        given = next((values for values in (closed_form, guess) if values is not None), 0.0)
        if callable(given):
            rule = cls(equations, given, closed_form is not None)
        else:
            by_name = given if isinstance(given, Mapping) else dict.fromkeys(equations.variables, given)
            numbers = as_finite_scalars(by_name, "steady-state value")
            rule = cls(equations, tuple((k, float(v)) for k, v in numbers.items()), closed_form is not None)
        sets: list[str] = []

        def stated(params: Params) -> tuple[Array, dict[str, Any]]:
            values, derived = rule._stated(params)
            sets.extend(derived)
            return values, derived

        traced = trace(stated, dict.fromkeys(equations.parameters, SCALAR), name="The steady state's function")
        return dataclasses.replace(rule, version=fingerprint(traced), sets=tuple(sets))

    def with_slack(self, slack: float) -> "SteadyState":
        return dataclasses.replace(self, slack=slack)

    def _stated(self, params: Params) -> tuple[Float[Array, " variable"], dict[str, Any]]:
        values = self.values(Named(params, "parameter")) if callable(self.values) else dict(self.values)
        if not isinstance(values, Mapping):
            raise InputError("A steady-state function must return a dict of values by variable name.")
        check_names(values, self.equations.variables + self.equations.parameters, "variable", "the steady state")
        scalars = as_scalars(values, "steady-state value")
        ordered = [scalars.get(name, np.float64(0)) for name in self.equations.variables]
        derived = {name: jnp.asarray(scalars[name]) for name in self.equations.parameters if name in scalars}
        return jnp.stack(ordered) if callable(self.values) else jnp.asarray(np.stack(ordered)), derived

    def __call__(self, params: Params) -> tuple[Float[Array, " variable"], dict[str, Any]]:
        """The candidate, which `holds` must still confirm, and the parameters with any that it sets."""
        stated, derived = self._stated(params)
        params = {**params, **derived}
        return stated if self.exact else _root(self.equations, stated, params), params

    def holds(self, values: Array, residuals: Array, system: StructuralForm) -> Array:
        """For each equation, whether its residual is negligible beside the size of its terms."""
        if self.exact and not callable(self.values) and not any(value for _, value in self.values):
            return jnp.abs(residuals) <= _TOLERANCE + self.slack  # in deviations, the terms have no size
        structure = self.equations.structure
        levels = 1 + jnp.abs(jnp.concatenate([values] * 3)[structure.columns[: structure.splits[-1]]])
        scale = jnp.abs(jnp.concatenate(system[:3], 1)) @ levels
        return jnp.isfinite(residuals) & ~(jnp.abs(residuals) > _TOLERANCE * scale + self.slack)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _root(equations: Equations, guess: Array, params: Params) -> Array:
    """Newton's method with Levenberg-Marquardt damping, which survives poor guesses and unit roots."""
    import optimistix as optx  # slow to import, and most models have a closed form

    class StopsWhenStalled(optx.LevenbergMarquardt[Any, Any, Any]):
        def terminate(
            self, fn: Any, y: Array, args: Any, options: dict[str, Any], state: Any, tags: frozenset[object]
        ) -> tuple[Array, optx.RESULTS]:
            converged, result = super().terminate(fn, y, args, options, state, tags)
            # At a root, rounding makes every step look bad, and the library's test waits for a good one.
            stalled = ~state.first_step & jnp.all(jnp.abs(state.y_eval - y) <= 1e-14 * (1 + jnp.abs(y)))
            return converged | stalled, result

    solver = StopsWhenStalled(rtol=1e-12, atol=1e-13)  # type: ignore[call-arg]
    return optx.least_squares(
        _with_dense_jacobian(equations), solver, guess, params, max_steps=_MOST_STEPS, throw=False
    ).value


def _with_dense_jacobian(equations: Equations) -> Callable[[Array, Params], Array]:
    """The static residuals, whose linearisation is one matrix.

    optimistix carries a linearisation through its loop. As thousands of scalars, it takes ten times as long to compile.
    """

    def residuals(values: Array, params: Params) -> Array:
        point = lax.stop_gradient(values)
        jacobian, value = jax.jacfwd(lambda x: (equations.static_residuals(x, params),) * 2, has_aux=True)(point)
        return jnp.asarray(value + jnp.where(jnp.isfinite(jacobian), jacobian, 0.0) @ (values - point))

    return residuals


@_root.defjvp
def _root_jvp(equations: Equations, primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
    root = _root(equations, *primals)
    params = primals[1]
    jacobian = jax.jacfwd(equations.static_residuals)(root, params)
    _, moved = jax.jvp(lambda p: equations.static_residuals(root, p), (params,), (tangents[1],))
    jacobian = jnp.where(jnp.isfinite(jacobian), jacobian, 0.0)

    # A unit root makes the Jacobian singular, hence the pseudo-inverse. Scaling first keeps its cut-off
    # from mistaking a variable with large units for such a direction.
    def scaling(matrix: Array, axis: int) -> Array:
        largest = jnp.max(jnp.abs(lax.stop_gradient(matrix)), axis)
        return 1 / jnp.where(largest == 0, 1.0, largest)

    rows = scaling(jacobian, 1)
    columns = scaling(jacobian * rows[:, None], 0)
    inverse = jnp.linalg.pinv(jacobian * rows[:, None] * columns, rtol=1e-12)
    return root, -columns * (inverse @ (rows * moved))

"""Free parameters as one vector within bounds, and the functions of them that users ask about."""

import math
import numbers
from collections.abc import Callable, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from qbjax.devices import compiled
from qbjax.errors import InputError, check_names
from qbjax.expressions.formula import Formula, parse_formula
from qbjax.parameters import Params, WatchedParams, as_finite_scalars, as_scalars
from qbjax.tracing import namespace
from qbjax.user_code import fingerprint, trace

Bounds = Mapping[str, tuple[float | None, float | None]]
Function = str | Callable[[Params], Any]


class Space(eqx.Module):
    names: tuple[str, ...] = eqx.field(static=True)
    lower: Any
    upper: Any
    constants: dict[str, Any]
    """The parameters that are not free. A function may read them too."""

    @classmethod
    def of(cls, bounds: Bounds, known: Params) -> "Space":
        if not isinstance(bounds, Mapping) or not bounds:
            raise InputError('bounds must give (lower, upper) for each free parameter, as in {"rho": (0, 1)}.')
        lower, upper = np.array([_limits(name, pair) for name, pair in bounds.items()]).T
        return cls(tuple(bounds), lower, upper, {name: value for name, value in known.items() if name not in bounds})

    def params(self, x: Any) -> dict[str, Any]:
        return {name: x[..., k] for k, name in enumerate(self.names)}

    def vector(self, params: Params) -> Any:
        values = as_scalars(params)
        check_names(values, self.names, "free parameter")
        if missing := [name for name in self.names if name not in values]:
            raise InputError(f"Give a value for every free parameter. These have none: {', '.join(missing)}.")
        return namespace(values).stack([values[name] for name in self.names])

    def holds(self, x: Any) -> Any:
        return ((x >= self.lower) & (x <= self.upper)).all(-1)

    def on_a_bound(self, x: Any) -> Any:
        return (x <= self.lower) | (x >= self.upper)

    def first_guess(self, start: Params, calibration: Params) -> Any:
        """The given values, then the calibration where it is inside the bounds, and otherwise a point between them."""
        given, guesses, xp = as_finite_scalars(start), [], namespace(start, calibration)
        check_names(given, self.names, "free parameter", "start")
        for name, lower, upper in zip(self.names, self.lower, self.upper, strict=True):
            middle = (lower + upper) / 2 if upper - lower < np.inf else np.clip(0.0, lower + 1, upper - 1)
            value = given.get(name, calibration.get(name, middle))
            inside = (value >= lower) & (value <= upper)
            if name in given and isinstance(value, np.ndarray) and not inside:
                raise InputError(f"The start {name}={value} is outside its bounds, {lower:g} to {upper:g}.")
            guesses.append(xp.where(inside, value, middle))
        return xp.stack(guesses)


def _limits(name: str, pair: Any) -> tuple[float, float]:
    sides = list(pair) if isinstance(pair, tuple | list | np.ndarray) else []
    if len(sides) != 2 or not all(
        s is None or (isinstance(s, numbers.Real) and not isinstance(s, bool)) for s in sides
    ):
        raise InputError(f"The bounds of {name!r} must be two numbers, with inf for an open side, not {pair!r}.")
    lower, upper = (
        limit if side is None else float(side) for side, limit in zip(sides, (-math.inf, math.inf), strict=True)
    )
    if not lower < upper:
        raise InputError(
            f"The bounds of {name!r} are {lower:g} to {upper:g}. Put the lower first, or fix the parameter."
        )
    return lower, upper


@compiled
def scatter(space: Space, centre: Array, key: PRNGKeyArray, count: int) -> Float[Array, "count parameter"]:
    """Points that lie further and further from `centre`, which is the first. The last are spread over the whole box."""
    noise, lower, upper = jax.random.normal(key, (count, len(centre))), space.lower, space.upper
    bound, side = jnp.where(lower > -jnp.inf, lower, upper), jnp.where(lower > -jnp.inf, 1.0, -1.0)
    gap = jnp.abs(centre - bound)
    far = jnp.select(
        [jnp.isfinite(upper - lower), jnp.isfinite(bound)],
        [
            lower + (upper - lower) * jax.scipy.special.ndtr(noise),
            bound + side * jnp.where(gap > 0, gap, 0.1) * jnp.exp(noise),
        ],
        centre + jnp.maximum(jnp.abs(centre), 1.0) * noise,
    )
    return jnp.clip(centre + np.minimum(2 * np.arange(count) / count, 1)[:, None] * (far - centre), lower, upper)


class Quantity(eqx.Module):
    """A number that depends on the free parameters, from a name, a formula or a function of the user's."""

    space: Space
    _function: Any = eqx.field(static=True)
    _version: str = eqx.field(static=True, default="")

    def __init__(self, space: Space, function: Function) -> None:
        self.space, self._version = space, ""
        if isinstance(function, str):
            self._function = parse_formula(f"`{function}`" if function in space.names else function)
            check_names(
                self._function.names, [*space.names, *space.constants], "parameter", f"the formula {function!r}"
            )
        elif callable(function):
            self._function = function
        else:
            raise InputError('Give a parameter\'s name, a formula such as "1/(1 - xi_p)", or a function of params.')
        traced = trace(self.__call__, np.zeros(len(space.names)), name="The function of the parameters")
        self._version = "" if isinstance(self._function, Formula) else fingerprint(traced)

    def __call__(self, x: Float[Array, " parameter"]) -> Float[Array, ""]:
        value = jnp.asarray(self._function(WatchedParams(self.space.constants | self.space.params(x))), float)
        if value.shape:
            raise InputError(f"The function of the parameters must give one number, not shape {value.shape}.")
        return value

    def at(self, points: Any) -> Any:
        return _at(self, points)


@compiled
def _at(quantity: Quantity, points: Array) -> Array:
    return jax.vmap(quantity)(points)

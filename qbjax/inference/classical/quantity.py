"""A quantity of interest: a parameter, or a scalar function of the parameters."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from qbjax.expressions.formula import parse_formula
from qbjax.posterior.optimize.parameter_space import Space
from qbjax.results.errors import InputError, check_names
from qbjax.runtime.compilation import compiled
from qbjax.runtime.parameters import Params
from qbjax.runtime.snapshot import Snapshot
from qbjax.runtime.tracing import is_traced

Function = str | Callable[[Params], Any]


class Quantity(eqx.Module):
    """A number that depends on the free parameters, from a name, a formula or a function of the user's."""

    space: Space
    _place: Any
    """Of a parameter. It is data, so that all of them share their programs."""
    _function: Any = eqx.field(static=True)
    _snapshot: Snapshot | None = eqx.field(static=True)

    def __init__(self, space: Space, function: Function) -> None:
        self.space, self._place, self._function, self._snapshot = space, None, None, None
        if function in space.names:
            self._place = np.array(space.names.index(function))
            return
        if isinstance(function, str):
            self._function, known = parse_formula(function), [*space.names, *space.constants]
            check_names(self._function.names, known, "parameter", f"the formula {function!r}")
            self._function.check_constants(known)
        elif callable(function):
            self._function = function
        else:
            raise InputError('Give a parameter\'s name, a formula such as "1/(1 - xi_p)", or a function of params.')
        names = list(jax.eval_shape(lambda x: self._params(x), np.zeros(len(space.names))))
        self._snapshot = Snapshot.take(_checked_value, names, self._function, name="The function of params")

    @property
    def reads(self) -> set[str]:
        """The parameters that it asks for."""
        return {self.space.names[int(self._place)]} if self._snapshot is None else set(self._snapshot.reads)

    @property
    def is_parameter(self) -> bool:
        return self._function is None

    def _params(self, x: Float[Array, " parameter"]) -> dict[str, Any]:
        params = self.space.constants | self.space.params(x)
        return params if self.space.rule is None else self.space.rule(params)[1]

    def __call__(self, x: Float[Array, " parameter"]) -> Float[Array, ""]:
        return x[self._place] if self._snapshot is None else self._snapshot(self._params(x), self._function)

    def at(self, points: Any) -> Any:
        return points[:, self._place] if self.is_parameter and not is_traced(self) else _at(self, points)


def _checked_value(params: Params, function: Callable[[Params], Any]) -> Array:
    value = jnp.asarray(function(params), float)
    if value.shape:
        raise InputError(f"The function of params must give one number, not an array of shape {value.shape}.")
    return value


@compiled
def _at(quantity: Quantity, points: Array) -> Array:
    return jax.vmap(quantity)(points)

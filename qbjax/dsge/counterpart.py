"""What a criterion may ask of a model's counterpart of a target."""

import abc
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from qbjax.dsge.solution import Solution
from qbjax.model_protocol import ModelMoments
from qbjax.results.status import Code, Status, inherited, verdict
from qbjax.runtime.parameters import Params

if TYPE_CHECKING:
    from qbjax.dsge.model import Model

UNIT_ROOT = "The model has a unit root, so it has no covariances. Write it in stationary variables."


class Counterpart(ModelMoments):
    model: eqx.AbstractVar["Model"]

    _undefined: ClassVar[str] = ""
    """Why the vector may be NaN although the model has a solution."""

    @abc.abstractmethod
    def _of(self, solution: Solution) -> Float[Array, " moment"]: ...

    def __call__(self, params: Params | None = None) -> Float[Array, " moment"]:
        return _evaluate(self, self.model._complete(params), False)[0]

    def with_margin(self, params: Params) -> tuple[Float[Array, " moment"], Array]:
        return _evaluate(self, self.model._complete(params), True)

    @property
    def calibration(self) -> dict[str, Any]:
        return self.model._complete(None)

    @property
    def steady_state_rule(self) -> Any:
        rule = self.model._solver.steady_state
        return rule if rule.sets else None

    def check(self, names: Sequence[str]) -> None:
        self.model._warn_of_constants(names)

    def status(self, params: Params | None = None) -> Status:
        status = self.model.solve(params).status
        if not self._undefined:
            return status
        return verdict(inherited(status), (jnp.isnan(self(params)).any(), Code.UNDEFINED, self._undefined))

    def _text(self) -> str:
        return f"{type(self).__name__}({len(self.labels)} entries of {self.model!r})"

    def __init_subclass__(cls, **options: object) -> None:
        super().__init_subclass__(**options)
        cls.__repr__ = Counterpart._text  # type: ignore[method-assign, assignment]


@eqx.filter_jit
def _evaluate(f: Counterpart, params: Params, margin: bool) -> tuple[Array, Any]:
    solution = f.model._solver.solve(params, margin=margin)
    return f._of(solution), solution._margin

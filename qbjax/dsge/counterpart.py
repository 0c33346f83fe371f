"""The base class of a model's moment functions: its responses, VAR responses and covariances."""

import abc
from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from qbjax.dsge.blocks.model import BlockModel
from qbjax.dsge.calibrated import CalibratedModel
from qbjax.dsge.solver import DecisionRules
from qbjax.dsge.steady_state import SteadyState
from qbjax.model_protocol import ModelMoments
from qbjax.results.status import Code, Status, inherited, verdict
from qbjax.runtime.parameters import Params
from qbjax.runtime.programs import jit_by_model
from qbjax.sequence.moving_average import not_faded

UNIT_ROOT = "The model has a unit root, so it has no covariances. Write it in stationary variables."


AsModel = Callable[[CalibratedModel], Any]
"""Puts the public `Model` around a calibrated one. That class makes the counterparts, so they cannot import it."""


class Counterpart(ModelMoments):
    """Moments that are a function of a model's solution."""

    calibrated: CalibratedModel
    as_model: AsModel = eqx.field(static=True)

    why_undefined: ClassVar[str] = ""
    """Why the vector may be NaN although the model has a solution."""

    @abc.abstractmethod
    def at_solution(self, rules: DecisionRules) -> Float[Array, " moment"]:
        """The moments under these decision rules, or NaN if those are a failure."""

    @property
    def order(self) -> int:
        """Of the solution that `at_solution` needs. It may be given one of a higher order."""
        return 1

    @property
    def model(self) -> Any:
        """The public `Model`, without its file."""
        return self.as_model(self.calibrated)

    def __call__(self, params: Params | None = None) -> Float[Array, " moment"]:
        return _evaluate(self, self.calibrated.complete(params), False)[0]

    def with_margin(self, params: Params) -> tuple[Float[Array, " moment"], Array]:
        return _evaluate(self, self.calibrated.complete(params), True)

    @property
    def calibration(self) -> dict[str, Any]:
        return self.calibrated.complete(None)

    @property
    def steady_state_rule(self) -> SteadyState | None:
        return self.calibrated.steady_state_rule

    def check(self, names: Sequence[str]) -> None:
        self.calibrated.warn_of_constants(names)
        self.calibrated.review_truncation(self, None)

    def review(self, params: Params) -> None:
        self.calibrated.review_steady_state(params)
        self.calibrated.review_truncation(self, params)

    def status(self, params: Params | None = None) -> Status:
        status = self.calibrated.solve(params, self.order).status
        if not self.why_undefined:
            return status
        return verdict(inherited(status), (jnp.isnan(self(params)).any(), Code.UNDEFINED, cause_of_nan(self)))

    def _text(self) -> str:
        return f"{type(self).__name__}({len(self.labels)} entries of {self.model!r})"

    def __init_subclass__(cls, **options: object) -> None:
        super().__init_subclass__(**options)
        cls.__repr__ = Counterpart._text  # type: ignore[method-assign, assignment]


def cause_of_nan(f: Counterpart) -> str:
    """Its `why_undefined`. A model with blocks knows no roots, and asks instead that responses fade."""
    if not isinstance(f.calibrated, BlockModel):
        return f.why_undefined
    return f.why_undefined.replace(UNIT_ROOT, not_faded("some series", f.calibrated.layout.periods))


@jit_by_model
def _evaluate(f: Counterpart, params: Params, margin: bool) -> tuple[Array, Any]:
    rules = f.calibrated.rules(params, margin=margin, order=f.order)
    return f.at_solution(rules), rules.margin

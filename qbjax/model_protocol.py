"""What criteria and estimators may ask of a structural model, whatever method solves it.

A kind of model implements `StructuralModel`, and returns `ModelMoments` for a target. Nothing above this module needs
to know more of it.
"""

import abc
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NoReturn

import equinox as eqx
from jaxtyping import Array, Float

from qbjax.results.errors import InputError
from qbjax.results.status import Status
from qbjax.runtime.parameters import Jittable, Params
from qbjax.sequence.moving_average import MovingAverage
from qbjax.statespace.source import Setup, Source
from qbjax.target import Target


class ModelMoments(Jittable):
    """The pure function from parameters to a model's counterpart of a target, such as its impulse responses."""

    labels: eqx.AbstractVar[tuple[Any, ...]]
    """Of the entries, in order."""

    @abc.abstractmethod
    def __call__(self, params: Params | None = None) -> Float[Array, " moment"]:
        """At the calibration, overridden by `params`. The vector is NaN where `status` is not ok."""

    @abc.abstractmethod
    def status(self, params: Params | None = None) -> Status:
        """Whether the moments exist at `params`, and if not, why."""

    @abc.abstractmethod
    def with_margin(self, params: Params) -> tuple[Float[Array, " moment"], Array]:
        """The moments, and a smooth positive number that falls to zero where the model stops having one solution."""

    @abc.abstractmethod
    def check(self, names: Sequence[str]) -> None:
        """Warn of what would make estimates of these parameters misleading."""

    @property
    def simulated_periods(self) -> tuple[int, ...]:
        """The length of the simulation behind the moments, or behind each part's. Zero stands for exact moments."""
        return (0,)

    def review(self, params: Params) -> None:
        """Warn of a fault of the model that shows at an estimate, which `params` is."""

    @property
    @abc.abstractmethod
    def calibration(self) -> Mapping[str, Any]:
        """A value for every parameter that may be estimated or fixed."""

    @property
    @abc.abstractmethod
    def steady_state_rule(self) -> Callable[[Params], tuple[Any, Params]] | None:
        """If the steady state sets some parameters: the function from parameters to it and to their new values."""


class MovingAverageSource(Source):
    """What a model gives a likelihood if it has responses over some periods, and no state space."""

    @abc.abstractmethod
    def moving_average(self, params: Params) -> tuple[MovingAverage, Float[Array, " series"]]:
        """The series less their means, and those means."""

    @property
    @abc.abstractmethod
    def periods(self) -> int: ...

    @abc.abstractmethod
    def shortened(self) -> "MovingAverageSource":
        """Over a fifth fewer periods, to see what the truncation does."""

    def refuse(self, what: str) -> NoReturn:
        raise InputError(
            f"{what} needs a state space, and a model with a block of Jacobians has none. Use the model without its "
            "block for this. With it, qb.Likelihood serves estimate, compare and qb.Composite."
        )

    def dynamics(self, params: Params, *, margin: bool = False) -> NoReturn:
        self.refuse("This use of the likelihood")

    def expanded(self, params: Params) -> NoReturn:
        self.refuse("Smoothing, filtering or forecasting")


class StructuralModel(Jittable):
    """A model that can be matched to a target, or filtered.

    Its other attributes without an underscore are public. So the two methods that only a likelihood needs have one,
    and are called through the functions below.
    """

    @property
    @abc.abstractmethod
    def variables(self) -> tuple[str, ...]: ...

    @property
    @abc.abstractmethod
    def shocks(self) -> tuple[str, ...]: ...

    @property
    @abc.abstractmethod
    def parameters(self) -> dict[str, Any]: ...

    @abc.abstractmethod
    def responses(self, target: Target) -> ModelMoments: ...

    @abc.abstractmethod
    def covariances(self, target: Target) -> ModelMoments: ...

    @abc.abstractmethod
    def _state_space_source(self, series: Sequence[str], observables: Mapping[str, str] | None) -> Source: ...

    def _likelihood_setup(self) -> Setup:
        return Setup()


def state_space_source(model: StructuralModel, series: Sequence[str], observables: Mapping[str, str] | None) -> Source:
    """The map from the model's parameters to the state space of `series`, some of which `observables` defines."""
    return model._state_space_source(series, observables)


def likelihood_setup(model: StructuralModel) -> Setup:
    """The likelihood's options that the model itself states, as a Dynare file does."""
    return model._likelihood_setup()

"""What modes, samplers, marginal likelihoods and sandwiches may ask of a criterion."""

import abc
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, Self, TypeAlias

import equinox as eqx
from jaxtyping import Array, Float

from qbjax.results.errors import InputError, check_names
from qbjax.results.status import Code, Status
from qbjax.runtime.parameters import Jittable, Params, as_finite_scalars, as_scalars, replace_field
from qbjax.runtime.tracing import to_python

if TYPE_CHECKING:
    import pandas as pd

Calendar: TypeAlias = "pd.Index | int | None"


class Derivatives(NamedTuple):
    jacobian: Any
    """`[moment, parameter]`, of the weighted moments."""
    curvature: Any
    """Minus the Hessian of the log quasi-likelihood, or its expectation."""
    score_covariance: Any
    """NaN if it is not known."""
    scores: Any = None
    """`[period, parameter]`, for the last periods of the criterion's `_calendar`, if it has one."""


class Criterion(Jittable):
    """A log quasi-likelihood of named parameters, some of which may be fixed.

    A subclass defines `_log_likelihood`. The other methods with an underscore are optional. Their `names` are
    the parameters that are not fixed.
    """

    _fixed: dict[str, Any] = eqx.field(default_factory=dict, kw_only=True)

    @abc.abstractmethod
    def _log_likelihood(self, params: Params) -> Float[Array, ""]:
        """At all parameters, the fixed ones included. It is -inf where it is undefined, never NaN."""

    def _known_names(self) -> Sequence[str] | None:
        return None

    def _reads(self) -> Sequence[str] | None:
        """The parameters that it uses, if they can be found out. This may trace the user's code."""
        return self._known_names()

    def _calendar(self) -> Calendar:
        """If the criterion has a score for each period: the index of the data, or without one their length."""
        return None

    def _data_points(self) -> int | None:
        """For a Gaussian likelihood of so many numbers, which falls only as that power of a standard deviation."""
        return None

    def _check(self, names: Sequence[str]) -> str:
        """Refuse, without compiling, to be evaluated at these names. Otherwise give a fingerprint of users' code."""
        return ""

    def _scale(self, names: Sequence[str]) -> tuple[str, str]:
        """Digests of the data and of the weights."""
        return "", ""

    def _status(self, params: Params) -> Status:
        return Status(Code.OK if self._log_likelihood(params) > -float("inf") else Code.UNDEFINED)

    def _check_estimate(self, params: Params) -> None:
        """Warn of a mistake in the set-up that shows only at an estimate."""

    def _sandwich_obstacle(self) -> str:
        """Why there is no sandwich covariance, or nothing if there is one."""
        return f"{type(self).__name__} does not define a sandwich covariance."

    def _sandwich_doubt(self) -> str:
        """Why the sandwich covariance, though it exists, does not describe the estimate."""
        return ""

    def _lean(self) -> Self:
        """Without what an evaluation does not need, so that kernels neither carry it nor depend on it."""
        return self

    def _derivatives(self, params: Params, names: Sequence[str]) -> Derivatives | None:
        """In the parameters `names`."""
        return None

    def _ceiling(self, names: Sequence[str]) -> Any:
        """The log quasi-likelihood of a perfect fit. The criterion's value is measured down from it."""
        return 0.0

    def _discount(self, names: Sequence[str]) -> Any:
        """The share of the criterion's minimum that the modified QML gives back, if that is defined."""
        return None

    def log_likelihood(self, params: Params) -> Float[Array, ""]:
        """The log quasi-likelihood. It is -inf where the model has no answer, and `status` says why."""
        return self._log_likelihood(self._complete(params))

    def status(self, params: Params) -> Status:
        """Whether the criterion is defined at `params`, and if not, why."""
        return self._status(self._complete(params))

    @property
    def fixed(self) -> dict[str, float]:
        return {name: to_python(value) for name, value in self._fixed.items()}

    def fix(self, **values: float) -> Self:
        """A copy in which these parameters are constants."""
        if (known := self._known_names()) is not None:
            check_names(values, known, "parameter")
        return self._with_fixed(self._fixed | as_finite_scalars(values))

    def _with_fixed(self, fixed: dict[str, Any]) -> Self:
        return replace_field(self, "_fixed", fixed)

    def _complete(self, params: Params) -> dict[str, Any]:
        scalars = as_scalars(params)
        for name in scalars.keys() & self._fixed.keys():
            raise InputError(f"The parameter {name!r} is fixed in this criterion. Leave it out, or call fix again.")
        return scalars | self._fixed

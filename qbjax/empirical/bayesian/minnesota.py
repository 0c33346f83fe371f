"""The public `Minnesota`: the settings of the prior, as the user states them."""

import dataclasses
from collections.abc import Mapping
from typing import Any

from qbjax.results.errors import InputError, check_names, check_number


@dataclasses.dataclass(frozen=True, kw_only=True)
class Minnesota:
    """The Minnesota prior of a `BVAR`, in the conjugate form of Giannone, Lenza and Primiceri (2015).

    It shrinks each variable towards a random walk. The hyperparameters that are not given as numbers are estimated.
    Each argument is kept as an attribute of the same name.

    Parameters
    ----------
    tightness : float, optional
        The prior standard deviation of a variable's own first lag, their λ. The default is to estimate it.
    decay : float, default 2
        The prior variance of a lag falls with this power of its distance.
    own_lag : float or dict of str to float, default 1
        The prior mean of a variable's own first lag. Give 0 for growth rates. A dict gives it by variable, and those
        that it leaves out have 1.
    sum_of_coefficients : bool or float, default False
        Whether to add the dummy observations that favour a unit root in each variable. A number fixes their μ, where
        less is tighter, and True estimates it.
    single_unit_root : bool or float, default False
        The same for the dummy observation that allows cointegration, with their δ.
    scales : {"ar", "estimated"} or dict of str to float, default "ar"
        The prior mean of each residual's variance, their ψ, which also scales the slopes' prior. "ar" takes it from
        an AR(1) of the variable. "estimated" makes it a hyperparameter.
    hyperpriors : bool, default True
        Whether the estimated hyperparameters have the authors' priors. Without, they maximise the marginal likelihood.
    drawn : bool, default False
        Whether to draw the estimated hyperparameters from their posterior, in place of holding them at its mode.

    Examples
    --------
    >>> import qbjax as qb
    >>> data = qb.datasets.us_var()[["inflation", "hours", "fed_funds"]]
    >>> prior = qb.Minnesota(sum_of_coefficients=True, single_unit_root=1.0)
    >>> list(qb.BVAR(data, lags=4, prior=prior).hyperparameters)
    ['tightness', 'sum_of_coefficients']
    """

    tightness: float | None = None
    decay: float = 2.0
    own_lag: float | Mapping[str, float] = 1.0
    sum_of_coefficients: bool | float = False
    single_unit_root: bool | float = False
    scales: str | Mapping[str, float] = "ar"
    hyperpriors: bool = True
    drawn: bool = False

    def __post_init__(self) -> None:
        if isinstance(self.tightness, str):
            raise InputError(
                f"tightness must be a number, not {self.tightness!r}. Leave it out to estimate it, and add drawn=True "
                "to draw it."
            )
        if self.tightness is not None:
            _check_tightness(self.tightness, "tightness")
        for name in ("sum_of_coefficients", "single_unit_root"):
            if not isinstance(value := getattr(self, name), bool):
                _check_tightness(value, name)
        check_number(self.decay, "decay", least=0, below=20)
        for mean in self.own_lag.values() if isinstance(self.own_lag, Mapping) else [self.own_lag]:
            check_number(mean, "own_lag")
        if isinstance(self.scales, Mapping):
            for scale in self.scales.values():
                check_number(scale, "A scale", above=0)
        else:
            check_names([self.scales], ("ar", "estimated"), "choice of scales")
        for name in ("hyperpriors", "drawn"):
            if not isinstance(getattr(self, name), bool):
                raise InputError(f"{name} must be True or False, not {getattr(self, name)!r}.")
        dummies = self.sum_of_coefficients is True or self.single_unit_root is True
        if self.drawn and not (self.tightness is None or dummies or self.scales == "estimated"):
            raise InputError(
                "drawn=True has nothing to draw, since every hyperparameter is given. Leave out tightness."
            )


def _check_tightness(value: Any, name: str) -> None:
    if not 1e-8 <= check_number(value, name, above=0) <= 1e8:
        raise InputError(f'{name} must lie between 1e-8 and 1e8, not {value!r}. For no shrinkage, use prior="flat".')

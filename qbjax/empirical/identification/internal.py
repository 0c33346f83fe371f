"""Identification by an instrument that is ordered first in the VAR."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, NoReturn

import numpy as np

from qbjax.empirical.identification.instrument import count_instruments
from qbjax.empirical.identification.schemes import Identification, Recursive, shock_variables
from qbjax.empirical.var.ols import Regression
from qbjax.results.errors import InputError
from qbjax.runtime.tracing import namespace


@dataclasses.dataclass(frozen=True, init=False)
class Internal(Identification):
    """An instrument that joins the VAR as its first variable (Plagborg-Møller and Wolf, 2021).

    The shock is the instrument's innovation, and raises the instrument. Unlike `External`, this holds even if the shock
    cannot be recovered from the VAR's residuals, as news cannot. But noise in the instrument scales all responses
    down, so give the target a `normalisation`.

    Parameters
    ----------
    shocks : dict of str to str
        Each shock's name and the variable that it should move, such as `{"monetary": "fed_funds"}`. The variable
        serves for the first-stage F statistic.
    instrument : Series, DataFrame or dict of Series
        The instrument, or one for each shock, in their order. Each is aligned with the data by its index. Where it is
        missing, its mean takes its place.
    flip : sequence of str, optional
        The shocks whose sign to reverse.

    Examples
    --------
    >>> import qbjax as qb
    >>> import numpy as np
    >>> shock, other, noise = np.random.default_rng(0).normal(size=(3, 200))
    >>> data = {"rate": shock + other, "output": other - shock}
    >>> scheme = qb.identification.Internal({"monetary": "rate"}, instrument=shock + noise)
    >>> qb.VAR(data, lags=1, identification=scheme).variables
    ('monetary_instrument', 'rate', 'output')
    """

    instrument: Any = dataclasses.field(compare=False, repr=False)

    def __init__(self, shocks: Mapping[str, str], *, instrument: Any, flip: Sequence[str] = ()) -> None:
        super().__init__(shocks, flip=flip)
        if (count := count_instruments(instrument)) != len(self._shocks or ()):
            raise InputError(
                f"Each instrument that is ordered first gives one shock, and there are {count} for "
                f"{len(self._shocks or ())} shocks. To combine several instruments for one shock, use External."
            )
        object.__setattr__(self, "instrument", instrument)

    def _identify(self, regression: Regression, variables: Sequence[str]) -> NoReturn:
        raise AssertionError("`ordered_first` replaces this scheme before any VAR is fitted.")


def ordered_first(
    scheme: Internal, variables: tuple[str, ...], values: Any, instruments: Any
) -> tuple[Recursive, tuple[str, ...], Any]:
    """The scheme, the variables and the data of the VAR that has the instruments in front."""
    names = {shock: f"{shock}_instrument" for shock in shock_variables(scheme, variables)}
    if taken := [name for name in names.values() if name in variables]:
        raise InputError(f"The VAR adds the instrument as the variable {taken[0]!r}. Leave it out of the data.")
    xp = namespace(values, instruments)
    filled = xp.where(xp.isnan(instruments), xp.nanmean(instruments, 0), instruments)
    return Recursive(names, flip=scheme.flip), (*names.values(), *variables), xp.concatenate([filled, values], 1)


def describe_filling(instruments: np.ndarray, left_out: np.ndarray | None) -> str:
    """A caveat, if any period that is not left out lacks an instrument."""
    instruments = instruments if left_out is None else instruments[~left_out]
    if not (count := np.isnan(instruments).any(1).sum()):
        return ""
    return f"The instrument is missing in {count} of the {len(instruments)} periods, where its mean takes its place."

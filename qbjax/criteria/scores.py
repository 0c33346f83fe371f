"""Scores period by period: how they are found, and how those of several data sets are lined up in time."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float

from qbjax.linalg.hac import chosen_lags, newey_west
from qbjax.parameters import Params

_FREQUENCIES = {"Y": 360, "Q": 88, "M": 28, "W": 7, "D": 1, "ns": 0}  # by the least days between two rows


def differentiate(
    parts: Callable[[Params], Any], value: Callable[[Params], Array], params: Params, names: Sequence[str]
) -> tuple[Any, Any, Array]:
    """`parts`, their derivatives along a new first axis, and minus the Hessian of `value`."""
    x = jnp.stack([params[name] for name in names])

    def at(x: Array) -> Params:
        return {**params, **dict(zip(names, jnp.unstack(x), strict=True))}

    def both(x: Array) -> tuple[Any, Any]:
        own = parts(at(x))
        return (own, jax.grad(lambda x: value(at(x)))(x)), own

    (changes, hessian), own = jax.vmap(lambda way: jax.jvp(both, (x,), (way,), has_aux=True)[1:], out_axes=(0, None))(
        jnp.eye(len(x))
    )
    return own, changes, -(hessian + hessian.T) / 2


def long_run(scores: Float[Array, "period parameter"], lags: int | None) -> Any:
    """The HAC covariance of their sum."""
    return newey_west(scores - scores.mean(0), chosen_lags(lags, len(scores)))


def is_dated(index: pd.Index) -> bool:
    return isinstance(index, pd.PeriodIndex | pd.DatetimeIndex)


def line_up(calendars: Sequence[pd.Index | None]) -> list[np.ndarray | None]:
    """For each row of each data set, its period on a common calendar. It is None for a set that has no clear place.

    Dates go to the lowest frequency among them. Data without dates are lined up if they are of one length, or if
    their rows are numbered in a way that a slice of a table leaves behind.
    """
    known = [index for index in calendars if index is not None]
    dated = [index for index in known if is_dated(index)]
    numbered = not dated and all(pd.api.types.is_integer_dtype(index) for index in known)
    if numbered and any(index[0] != 0 for index in known):
        places = [None if index is None else index.to_numpy() for index in calendars]
    elif len(dated) < len(known) and len(set(map(len, known))) == 1 and all(x.equals(dated[0]) for x in dated):
        places = [None if index is None else np.arange(len(index)) for index in calendars]
    else:
        stamps = [_stamps(index) if index is not None and is_dated(index) else None for index in calendars]
        days = max(((x[1:] - x[:-1]).days.min() for x in stamps if x is not None and len(x) > 1), default=1)
        unit = next(unit for unit, least in _FREQUENCIES.items() if days >= least)
        places = [None if x is None else x.to_period(unit).asi8 for x in stamps]
    every = np.unique(np.concatenate([[], *(own for own in places if own is not None)]))
    return [None if own is None else np.searchsorted(every, own) for own in places]


def _stamps(index: Any) -> Any:
    return index.to_timestamp() if isinstance(index, pd.PeriodIndex) else index.tz_localize(None)

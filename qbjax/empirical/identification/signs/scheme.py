"""The public `Signs`: the restrictions as the user states them."""

import dataclasses
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from qbjax.empirical.identification.schemes import Identification
from qbjax.empirical.var.ols import Regression
from qbjax.expressions.responses import NamedResponses
from qbjax.results.errors import InputError, check_count, check_names

LONG_RUN = "long-run"
_SIGNS = {"+": 1, "-": -1, "\N{MINUS SIGN}": -1, "0": 0, "1": 1, "+1": 1, "-1": -1}
_WORDS = {1: "positive", -1: "negative", 0: "zero"}
_CONTRIBUTIONS = {
    "largest": "contributes more than any other shock",
    "overwhelming": "contributes more than all other shocks together",
    "smallest": "contributes less than any other shock",
}
_LONGEST = 1000


class SignRestriction(NamedTuple):
    """The sign of one response, or that it is zero."""

    shock: str
    response: str
    horizon: int | str
    sign: int

    def __str__(self) -> str:
        when = "in the long run" if self.horizon == LONG_RUN else f"at horizon {self.horizon}"
        return f"the response of {self.response} to {self.shock} is {_WORDS[self.sign]} {when}"


class Episode(NamedTuple):
    """A narrative restriction: on a shock's `sign`, or on its `contribution` to a variable's forecast error."""

    shock: str
    date: Any
    sign: int = 0
    variable: str = ""
    contribution: str = ""

    def __str__(self) -> str:
        date = " to ".join(map(str, self.date)) if isinstance(self.date, tuple) else self.date
        if self.sign:
            return f"the shock {self.shock} is {_WORDS[self.sign]} in {date}"
        return f"in {date}, {self.shock} {_CONTRIBUTIONS[self.contribution]} to {self.variable}"


@dataclasses.dataclass(frozen=True, init=False)
class Signs(Identification):
    """Restrictions on the signs of responses (Uhlig, 2005), with zeros and narrative restrictions.

    They leave a set of shocks, over which the prior is uniform. The target is then only set-identified, and keeps the
    accepted draws. Zeros are imposed as in Arias, Rubio-Ramírez and Waggoner (2018), and narrative restrictions as in
    Antolín-Díaz and Rubio-Ramírez (2018), each with its importance weights.

    Parameters
    ----------
    shocks : dict of str to dict
        For each shock, the responses to restrict, each with "+", "-" or "0". A response is a variable or a linear
        formula, such as "cumsum(growth)". For horizons of its own, give it a dict such as
        `{"0": [0], "+": range(1, 6)}`. The horizon "long-run" stands for the sum of a variable's responses.
    horizons : sequence of int, optional
        The horizons at which the other restrictions hold, zeros included. The default is the impact alone.
    narrative : sequence of dict, optional
        Each has a `shock` and a `date`, which may be a span such as "1990M08 to 1990M10". It then has the shock's
        `sign`, or a `variable` and the size of the shock's `contribution` to its forecast error: the "largest" or
        the "smallest" of all shocks', or "overwhelming", which is larger than the others' together.

    Examples
    --------
    >>> import qbjax as qb
    >>> data = qb.datasets.us_var()[["hours", "inflation", "fed_funds"]]
    >>> scheme = qb.identification.Signs({"monetary": {"fed_funds": "+", "inflation": "-"}}, horizons=range(2))
    >>> target = qb.BVAR(data, lags=2, identification=scheme).target(0, max_horizon=4, replications=200)
    >>> target.set_identified, target.draws.shape
    (True, (200, 15))
    """

    _restrictions: tuple[SignRestriction, ...]
    _episodes: tuple[Episode, ...]

    def __init__(
        self,
        shocks: Mapping[str, Mapping[str, Any]],
        *,
        horizons: Iterable[int | str] = (0,),
        narrative: Sequence[Mapping[str, Any]] = (),
    ) -> None:
        if not (isinstance(shocks, Mapping) and shocks and all(isinstance(own, Mapping) for own in shocks.values())):
            raise InputError('shocks must give each its signs, such as {"monetary": {"rate": "+", "prices": "-"}}.')
        super().__init__(dict.fromkeys(shocks, ""))
        restrictions = _read_restrictions(shocks, _read_horizons(horizons))
        entries = [narrative] if isinstance(narrative, Mapping) else narrative or ()
        episodes = tuple(dict.fromkeys(episode for entry in entries for episode in _read_episodes(entry, shocks)))
        signed = {one.shock for one in restrictions if one.sign} | {one.shock for one in episodes if one.sign}
        for shock in shocks:
            if shock not in signed:
                raise InputError(
                    f"Nothing says which way the shock {shock!r} points, so its responses would average zero. Give "
                    'one of them the sign "+" or "-".'
                )
        object.__setattr__(self, "_restrictions", restrictions)
        object.__setattr__(self, "_episodes", episodes)

    def _check(self, variables: Sequence[str]) -> None:
        shocks = [shock for shock, _ in self._shocks or ()]
        if len(shocks) > len(variables):
            raise InputError(f"A VAR of {len(variables)} variables has no more shocks, and {len(shocks)} are named.")
        for one in self._restrictions:
            NamedResponses.parse({one.response: one.response}, variables)
            if one.horizon == LONG_RUN:
                check_names([one.response], variables, "variable", "a long-run restriction, which takes no formula")
        check_names([one.variable for one in self._episodes if not one.sign], variables, "variable", "narrative")
        counts = {shock: sum(one.shock == shock and not one.sign for one in self._restrictions) for shock in shocks}
        for place, shock in enumerate(sorted(shocks, key=lambda name: -counts[name])):
            if counts[shock] > (most := len(variables) - 1 - place):
                raise InputError(
                    f"The shock {shock!r} has {counts[shock]} zero restrictions, and no shock can meet more than "
                    f"{most} in a VAR of {len(variables)} variables{' beside those with more' * bool(place)}. Drop "
                    'some. A plain "0" holds at all the horizons: for the impact alone, write {"0": [0]}.'
                )

    def _identify(self, regression: Regression, variables: Sequence[str]) -> tuple[Array, Array, Array]:
        """The reduced form alone, since no one impact is identified."""
        return regression.slopes, regression.residual_root, jnp.full((len(variables), len(self._shocks or ())), jnp.nan)


def restrictions_of(scheme: Signs) -> tuple[tuple[SignRestriction, ...], tuple[Episode, ...]]:
    return scheme._restrictions, scheme._episodes


def _read_sign(sign: Any, what: str) -> int:
    if str(sign).strip() not in _SIGNS:
        raise InputError(f'The sign of {what} must be "+", "-" or "0", not {sign!r}. Leave out what is not restricted.')
    return _SIGNS[str(sign).strip()]


def _read_horizons(horizons: Any) -> list[int | str]:
    if isinstance(horizons, str) or not isinstance(horizons, Iterable):
        if horizons not in (0, LONG_RUN):
            raise InputError(
                f"Give a restriction's horizons as a list, not as {horizons!r}: [0, 1, 2] or range(3) is the impact "
                f'and the next two periods, and [2] only the last of them. A horizon may also be "{LONG_RUN}".'
            )
        horizons = [horizons]
    listed = [horizon if horizon == LONG_RUN else check_count(horizon, "A horizon", 0) for horizon in horizons]
    if not listed or any(isinstance(horizon, int) and horizon > _LONGEST for horizon in listed):
        raise InputError(f'A restriction needs at least one horizon, from 0 to {_LONGEST} or "{LONG_RUN}".')
    return listed


def _read_restrictions(shocks: Mapping[str, Mapping[str, Any]], usual: list[int | str]) -> tuple[SignRestriction, ...]:
    found: dict[tuple[str, str, int | str], SignRestriction] = {}
    for shock, responses in shocks.items():
        for response, stated in responses.items():
            if isinstance(stated, Mapping) and not stated:
                raise InputError(f'The restriction on {response} is empty. Write it as in {{"+": [0, 1, 2]}}.')
            for sign, horizons in stated.items() if isinstance(stated, Mapping) else [(stated, usual)]:
                for horizon in _read_horizons(horizons):
                    new = SignRestriction(shock, response, horizon, _read_sign(sign, f"{response} after {shock}"))
                    if (old := found.setdefault(new[:3], new)) != new:
                        raise InputError(f"Two restrictions contradict each other: {old}, and {new}. Keep one.")
    return tuple(found.values())


def _read_episodes(entry: Any, shocks: Iterable[str]) -> list[Episode]:
    if isinstance(entry, Mapping):
        check_names(entry, Episode._fields, "key", "a narrative restriction")
    keys = set(entry) if isinstance(entry, Mapping) else set()
    if not {"shock", "date"} < keys or ("variable" in keys) != ("contribution" in keys):
        raise InputError(
            "A narrative restriction needs a shock and a date, and then a sign, or a variable and a contribution, as "
            f'in {{"shock": "monetary", "date": "1979M10", "sign": "+"}}. This one is {entry!r}.'
        )
    check_names([shock := entry["shock"]], shocks, "shock", "a narrative restriction")
    date, episodes = entry["date"], []
    if isinstance(date, Iterable) and not isinstance(date, str | tuple):
        raise InputError(
            f"A narrative restriction takes one date, not {date!r}. Write a restriction for each, or a span such as "
            '"1990M08 to 1990M10".'
        )
    if "sign" in entry:
        if not (sign := _read_sign(entry["sign"], f"the shock {shock} in {date}")):
            raise InputError(f'The sign of the shock {shock} in {date} must be "+" or "-". A shock is never exactly 0.')
        episodes.append(Episode(shock, date, sign))
    if "contribution" in entry:
        check_names([entry["contribution"]], _CONTRIBUTIONS, "contribution", "a narrative restriction")
        episodes.append(Episode(shock, date, 0, entry["variable"], entry["contribution"]))
    return episodes

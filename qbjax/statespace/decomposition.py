"""The public `HistoricalDecomposition`: the part of each shock in the smoothed path of each variable."""

from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
import numpy as np
import pandas as pd

from qbjax.results.display import Result
from qbjax.results.errors import InputError, check_names
from qbjax.results.status import Status
from qbjax.results.wording import Paper
from qbjax.runtime.tracing import namespace
from qbjax.statespace.history import History

INITIAL, OTHERS, ERROR, TOTAL = "initial values", "others", "measurement error", "total"

Groups = Mapping[str, str | Sequence[str]]


class HistoricalDecomposition(Result):
    """The part of each shock in the smoothed path of each variable, as `Likelihood.decompose` returns it.

    The parts add up to the variable's deviation from its steady state, or from its mean or trend if the likelihood
    removes one. They are NaN unless `status.ok`.

    Attributes
    ----------
    names : tuple of str
        The variables, and any observed series that is not a variable.
    parts : tuple of str
        The shocks or their groups, and last "initial values", which is the effect of all that came before the sample.
    values : array, [period, name, part]
        The contributions.
    contributions : dict of str to DataFrame
        For each name, a table with a row for each period and a column for each part.
    total : DataFrame
        The sums of the parts, with a column for each name.
    status : Status
        Whether the paths exist at these parameters, and if not, why.

    Examples
    --------
    >>> import qbjax as qb
    >>> likelihood = qb.Likelihood(lambda p: qb.StateSpace(p["rho"], 1.0, 1.0), {"y": [2.0, 3.0, 1.0]})
    >>> result = likelihood.decompose({"rho": 0.5})
    >>> result.contributions["y"]["initial values"].round(3).tolist()
    [0.5, 0.25, 0.125]
    """

    names: tuple[str, ...] = eqx.field(static=True)
    parts: tuple[str, ...] = eqx.field(static=True)
    values: Any
    status: Status
    _periods: Any = eqx.field(static=True)

    @property
    def contributions(self) -> dict[str, pd.DataFrame]:
        """For each name, a table with a row for each period and a column for each part."""
        columns = pd.Index(self.parts, name="shock")
        return {name: pd.DataFrame(self.values[:, k], self._index, columns) for k, name in enumerate(self.names)}

    @property
    def total(self) -> pd.DataFrame:
        """The sums of the parts, with a column for each name."""
        return pd.DataFrame(self.values.sum(-1), self._index, pd.Index(self.names, name="variable"))

    @property
    def _index(self) -> pd.Index:
        return self._periods.index.rename("period")

    def to_frame(self) -> pd.DataFrame:
        """Tabulate the contributions.

        Returns
        -------
        DataFrame
            A row for each name and period, a column for each part, and a last one for their total.
        """
        values, periods = np.swapaxes(self.values, 0, 1).reshape(-1, len(self.parts)), len(self._index)
        codes = np.divmod(np.arange(len(values)), periods)
        rows = pd.MultiIndex([self.names, self._index], codes, names=["variable", "period"])
        return pd.DataFrame(np.c_[values, values.sum(1)], rows, pd.Index([*self.parts, TOTAL], name="shock"))

    def _paper(self, level: float | None) -> Paper:
        return Paper("Historical decomposition", of_variables=True)

    def _heading(self) -> str:
        return f"Historical decomposition: {self.status.name}"

    def _remarks(self) -> list[str]:
        return [self.status.message]

    def _text(self) -> str:
        table = self.to_frame().to_string(float_format="{:.4g}".format, na_rep="-", max_rows=40)
        return "\n".join([self._heading(), table, *self.notes])


def decompose(history: History, groups: Groups | None, skip: int = 0) -> tuple[tuple[str, ...], tuple[str, ...], Any]:
    """The names, the parts and the contributions. The shocks of the first `skip` periods count as initial values."""
    parts, membership = group_shocks(history.shocks, groups)
    places, errors, xp = history.rows("variables"), history.rows("errors"), namespace(history)
    noisy = [name for name in errors if name not in places]
    places |= {name: k for name, k in history.rows("series").items() if name not in places}
    rows, smoothed = np.array(list(places.values())), history.smoothed.mean
    values = history.effects(skip)[:, rows] @ membership
    if noisy:
        own = np.array([[name == other for other in places] for name in noisy], float)
        parts = (*parts, ERROR)
        values = xp.concatenate([values, (smoothed[:, np.array([errors[x] for x in noisy])] @ own)[..., None]], -1)
    values = xp.concatenate([values, (smoothed[:, rows] - values.sum(-1))[..., None]], -1)
    return tuple(places), (*parts, INITIAL), xp.where(history.ok, values, np.nan)


def group_shocks(shocks: Sequence[str], groups: Groups | None) -> tuple[tuple[str, ...], np.ndarray]:
    """The groups' names, and the matrix `[shock, group]` that adds shocks up into them."""
    if groups is None:
        return tuple(shocks), np.eye(len(shocks))
    if not isinstance(groups, Mapping) or not all(isinstance(x, str | list | tuple | set) for x in groups.values()):
        raise InputError('groups must list shocks by the name of their group, as in {"supply": ["e_a", "e_w"]}.')
    members = {str(name): [own] if isinstance(own, str) else list(own) for name, own in groups.items()}
    listed = [shock for own in members.values() for shock in own]
    check_names(listed, shocks, "shock", "groups")
    if twice := [shock for shock in shocks if listed.count(shock) > 1]:
        raise InputError(f"The groups list {twice[0]} twice, so the parts would not add up. Keep it in one group.")
    if taken := [name for name in members if name in (INITIAL, ERROR, TOTAL)]:
        raise InputError(f"The decomposition has its own part {taken[0]!r}. Give the group another name.")
    if rest := [shock for shock in shocks if shock not in listed]:
        members[OTHERS] = [*members.get(OTHERS, []), *rest]
    return tuple(members), np.array([[shock in own for own in members.values()] for shock in shocks], float)

"""The public `VARAnalysis`: what an identified VAR says by itself, with no model."""

import dataclasses
from typing import Any

import equinox as eqx
import numpy as np
import pandas as pd

from qbjax.empirical.response_selection import ResponseSelection
from qbjax.empirical.var.drawn_target import responses_at
from qbjax.empirical.var.ols import Regression, VARDraws
from qbjax.empirical.var.sample import VARSample
from qbjax.results.display import Result
from qbjax.results.levels import band_columns, percent, tails
from qbjax.results.status import Status, doubted
from qbjax.results.wording import Paper
from qbjax.statespace.decomposition import INITIAL, OTHERS, HistoricalDecomposition
from qbjax.target import Target, describe_instrument, has_weak_instrument, with_draws

EXOGENOUS = "exogenous"
_NUMBERS_AT_ONCE = 2**23


class VARAnalysis(Result):
    """A VAR's responses, decompositions and shocks, as `VAR.analyse` and `BVAR.analyse` return them.

    The shocks and the historical decomposition are those of one model, so that the parts add up: the least-squares
    estimate, the posterior mean, or under sign restrictions the draw that is nearest to the median.

    Attributes
    ----------
    target : Target
        The responses, which a model can match. It keeps draws even for a `VAR`, so the bands are their percentiles.
    levels : tuple of float
        The probabilities within the bands.
    variance_decomposition : DataFrame
        The percentage of each response's forecast-error variance that is due to each shock, in a row for each shock,
        variable and horizon. The column `share` is the estimate or the median of the draws, and the bands follow.
    historical_decomposition : HistoricalDecomposition
        The part of each shock in the path of each variable. The shocks that are not identified are "others", and
        the "initial values" include the constant and the trend.
    shocks : DataFrame
        The identified shocks, in standard deviations, with a row for each period.
    status : Status
        It is ok unless an instrument is weak.

    Examples
    --------
    >>> import qbjax as qb
    >>> data = qb.datasets.us_var()[["inflation", "fed_funds"]]
    >>> analysis = qb.BVAR(data, lags=2).analyse(0, max_horizon=8, levels=0.9)
    >>> list(analysis.variance_decomposition.columns)
    ['shock', 'variable', 'horizon', 'share', 'lower_90', 'upper_90']
    >>> analysis.shocks.shape
    (229, 2)
    """

    target: Target
    levels: tuple[float, ...] = eqx.field(static=True)
    variance_decomposition: pd.DataFrame
    historical_decomposition: HistoricalDecomposition
    shocks: pd.DataFrame
    status: Status
    _title: str = eqx.field(static=True)
    _notes: tuple[str, ...] = eqx.field(static=True, default=())

    def to_frame(self) -> pd.DataFrame:
        """Tabulate the responses.

        Returns
        -------
        DataFrame
            One row for each response, with its standard error and its bands.
        """
        return self.target.to_frame(levels=self.levels)

    def _paper(self, level: float | None) -> Paper:
        return Paper("Estimated impulse responses", "Moment", [describe_instrument(self.target)])

    def _heading(self) -> str:
        return self._title

    def _remarks(self) -> list[str]:
        return [*self.target.notes, *self._notes]

    def _text(self) -> str:
        table = self.to_frame().to_string(float_format="{:.4g}".format, index=False, max_rows=40)
        return "\n".join([self._heading(), table, *self.notes])


@dataclasses.dataclass(frozen=True, eq=False)
class SamplePeriods:
    """The index of a historical decomposition, which is opaque to JAX."""

    index: pd.Index


def analysis_of(
    target: Target,
    selection: ResponseSelection,
    model: VARDraws,
    draws: VARDraws,
    sample: VARSample,
    regression: Regression,
    levels: tuple[float, ...],
    title: str,
) -> VARAnalysis:
    """`model` is the one VAR that stands for the `draws`, and has no axis of draws."""
    assert model.impact is not None
    index, residuals = sample.index[sample.positions(regression.lags)], regression.residuals(model.slopes)
    shocks = residuals @ np.linalg.solve(model.root @ model.root.T, model.impact)
    parts, values = _history(model, shocks, selection.shocks, sample, regression)
    history = HistoricalDecomposition(sample.variables, parts, values, doubted([]), SamplePeriods(index))
    shares, notes = _variance_decomposition(target, selection, model, draws, regression.terms, levels)
    if target.draws is None:
        target = _with_bootstrap_draws(target, selection, draws, regression.terms)
        notes.append(_describe_bias(target.to_frame(levels=levels), shares, levels))
    if sample.ordered_first:
        notes.append("Noise in the instrument makes its shock's part in both decompositions too small.")
    status = doubted([describe_instrument(target) * has_weak_instrument(target)])
    frame = pd.DataFrame(shocks, index.rename("period"), pd.Index(selection.shocks, name="shock"))
    return VARAnalysis(target, levels, shares, history, frame, status, title, tuple(notes))


def _with_bootstrap_draws(target: Target, selection: ResponseSelection, draws: VARDraws, terms: int) -> Target:
    """Percentile bands, unlike normal ones, are not blown up by a few extreme draws."""
    values = responses_at([draws], terms, selection, True)
    kept = values.reshape(len(values), -1)[:, selection.rows(target.labels or ())]
    return with_draws(target, kept[np.isfinite(kept).all(1)])


def _describe_bias(responses: pd.DataFrame, shares: pd.DataFrame, levels: tuple[float, ...]) -> str:
    if not levels:
        return ""
    lower, upper = band_columns(levels[-1])
    pairs = (responses, "estimate"), (shares, "share")
    count = sum(
        (~table[name].between(table[lower] - 1e-9, table[upper] + 1e-9) & table[name].notna()).sum()
        for table, name in pairs
    )
    return (
        f"{count} estimates lie outside their own {percent(levels[-1])} band. The bands are percentiles of the "
        "bootstrap's draws, which repeat the estimator's bias, such as that towards too little persistence."
    ) * bool(count)


def _history(
    model: VARDraws, shocks: np.ndarray, names: tuple[str, ...], sample: VARSample, regression: Regression
) -> tuple[tuple[str, ...], np.ndarray]:
    """The parts, and their contributions `[period, variable, part]`. After left-out periods they start afresh."""
    assert model.impact is not None
    terms, size, columns = regression.terms, regression.size, regression.columns
    pushes = {name: np.outer(shocks[:, k], model.impact[:, k]) for k, name in enumerate(names)}
    if len(names) < size:
        pushes[_unused(OTHERS, names)] = regression.residuals(model.slopes) - sum(pushes.values())
    if count := len(sample.additions.names):
        pushes[_unused(EXOGENOUS, names)] = columns[:, terms - count : terms] @ model.slopes[terms - count : terms]
    values, positions = np.stack(list(pushes.values()), -1), sample.positions(regression.lags)
    state = np.zeros((regression.lags * size, len(pushes)))
    for row, follows in enumerate(np.diff(positions, prepend=-2) == 1):
        values[row] += model.slopes[terms:].T @ (state := state * follows)
        state = np.concatenate([values[row], state[:-size]])
    rest = columns[:, -size:] - values.sum(-1)
    return (*pushes, INITIAL), np.concatenate([values, rest[..., None]], -1)


def _unused(part: str, shocks: tuple[str, ...]) -> str:
    return f"{part} (not the shock)" if part in shocks else part


def _variance_decomposition(
    target: Target,
    selection: ResponseSelection,
    model: VARDraws,
    draws: VARDraws,
    terms: int,
    levels: tuple[float, ...],
) -> tuple[pd.DataFrame, list[str]]:
    def shares(some: VARDraws) -> np.ndarray:
        both = responses_at(
            [some._replace(impact=np.concatenate([some.impact, some.root], -1))], terms, selection, False
        )
        squares, known = np.cumsum(both**2, -1), len(selection.shocks)
        with np.errstate(invalid="ignore"):
            return np.asarray(100 * squares[:, :known] / squares[:, known:].sum(1, keepdims=True))

    each = 2 * len(model.root) * (len(model.root) + len(selection.names)) * (selection.max_horizon + 1)
    batches = np.array_split(np.arange(len(draws.root)), -(-len(draws.root) * each // _NUMBERS_AT_ONCE))
    drawn, one = np.concatenate([shares(draws.take(rows)) for rows in batches if len(rows)]), model.take(None)
    rows = pd.MultiIndex.from_product(
        [selection.shocks, selection.names, range(selection.max_horizon + 1)], names=["shock", "variable", "horizon"]
    )
    columns: dict[str, Any] = {"share": shares(one)[0] if target.draws is None else np.median(drawn, 0)}
    for level in levels:
        columns |= dict(zip(band_columns(level), np.quantile(drawn, tails(level)[::2], axis=0), strict=True))
    frame = pd.DataFrame({name: values.ravel() for name, values in columns.items()}, rows).reset_index()
    others = _nonlinear(selection, one, terms)
    note = f"The formula of {', '.join(others)} is not linear, so it has no variance decomposition."
    return frame[~frame["variable"].isin(others)].reset_index(drop=True), [note] * bool(others)


def _nonlinear(selection: ResponseSelection, one: VARDraws, terms: int) -> list[str]:
    mix = np.random.default_rng(0).normal(size=one.root.shape[-1])
    impact = np.concatenate([one.root, one.root @ mix[:, None]], -1)
    found = responses_at([one._replace(impact=impact)], terms, selection, False)[0]
    is_linear = np.abs(found[-1] - np.tensordot(mix, found[:-1], 1)).max(-1) <= 1e-9 * np.abs(found).max((0, 2))
    return [name for name, linear in zip(selection.names, is_linear, strict=True) if not linear]

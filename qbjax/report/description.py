"""What a study without a model found of its target, and its tables and sentences."""

import dataclasses

import pandas as pd

from qbjax.empirical.var.analysis import VARAnalysis
from qbjax.target import Target, describe_instrument, has_weak_instrument, of_part

FIRST_STAGE, HYPERPARAMETERS, WEAK_BANDS = "first_stage", "hyperparameters", "weak_instrument_bands"

_COVARIANCE = "covariance"
_WEAK = "The instrument is weak"


@dataclasses.dataclass(frozen=True, eq=False)
class TargetDescription:
    target: Target
    levels: tuple[float, ...]
    analysis: VARAnalysis | None
    """Its own target is the same, unless that one is aggregated."""
    of_estimator: dict[str, pd.DataFrame]
    """The first stage, the hyperparameters and the weak-instrument bands, where they apply. None has an index."""
    sources: tuple[str, ...]
    """A line on each estimator."""
    facts: tuple[str, ...]
    cautions: tuple[str, ...]
    """The warnings that were given, and what could not be computed."""


def tables_of(description: TargetDescription) -> dict[str, pd.DataFrame]:
    """By the stem of their file. Only the covariance has an index, which follows the rows of the responses."""
    target, analysis = description.target, description.analysis
    tables = {"responses": target.to_frame(levels=description.levels)}
    if target.covariance is not None:
        tables[_COVARIANCE] = pd.DataFrame(target.covariance)
    if analysis is not None:
        tables["variance_decomposition"] = analysis.variance_decomposition
        history = analysis.historical_decomposition.to_frame()
        for name, table in (("historical_decomposition", history), ("shocks", analysis.shocks)):
            tables[name] = table.rename_axis(columns=None).reset_index(allow_duplicates=True)
    return tables | description.of_estimator


def table_files(description: TargetDescription) -> dict[str, str]:
    """The text of each CSV file. The covariance is a bare matrix, as `read_target` takes it."""
    return {
        name: table.to_csv(index=False, header=name != _COVARIANCE, lineterminator="\n")
        for name, table in tables_of(description).items()
    }


def parts_of_shocks(analysis: VARAnalysis) -> dict[str, pd.DataFrame]:
    """For a picture of the historical decomposition, which leaves out the initial values and the trend."""
    tables = analysis.historical_decomposition.contributions
    return {name: with_gaps(table.iloc[:, :-1]) for name, table in tables.items()}


def with_gaps(table: pd.DataFrame) -> pd.DataFrame:
    """With a row of NaN for each period that was left out."""
    index = table.index
    if isinstance(index, pd.PeriodIndex):
        return table.reindex(pd.period_range(index[0], index[-1], freq=index.freq))
    return table.reindex(range(index[0], index[-1] + 1)) if pd.api.types.is_integer_dtype(index) else table


def facts_of(description: TargetDescription) -> list[str]:
    """Those that are no cause for doubt."""
    facts, target = [], description.target
    for name, part in (target.parts or {"": target}).items():
        own = [describe_instrument(part) * (not has_weak_instrument(part))]
        if part.acceptance is not None:
            own.append(f"The restrictions accepted {100 * part.acceptance:.3g}% of the rotations.")
        facts += [of_part(name, fact) if name else fact for fact in own if fact]
    return [*facts, *dict.fromkeys(description.facts)]


def doubts_of(description: TargetDescription) -> list[str]:
    """A weak instrument is said once, in the target's words."""
    weak = describe_instrument(description.target) * has_weak_instrument(description.target)
    return [weak, *(caution for caution in dict.fromkeys(description.cautions) if not caution.startswith(_WEAK))]


def notes_of(description: TargetDescription) -> list[str]:
    of_analysis = () if description.analysis is None else description.analysis.notes
    return [*description.target.notes, *of_analysis, *doubts_of(description)[1:]]


def summary_of(description: TargetDescription) -> list[str]:
    """The lines that the command prints."""
    lines = [*description.sources, repr(description.target), *facts_of(description)]
    if (analysis := description.analysis) is not None and len(shares := analysis.variance_decomposition):
        last = shares[shares["horizon"] == shares["horizon"].max()]
        table = last.pivot_table("share", "variable", "shock", sort=False).rename_axis(index=None, columns=None)
        lines += ["", f"Percent of the forecast-error variance at horizon {last['horizon'].iloc[0]}, by shock"]
        lines.append(table.to_string(float_format="{:.1f}".format))
    return list(dict.fromkeys(lines))

"""The results of a study without a model as a JSON record and a netCDF tree, and back."""

from typing import Any

import pandas as pd
import xarray as xr

from qbjax.empirical.var.analysis import SamplePeriods, VARAnalysis
from qbjax.report.description import TargetDescription
from qbjax.report.records import Record, read_number, read_status, write_number, write_status
from qbjax.report.target_records import read_target_record, target_groups, write_target
from qbjax.results.display import heading_of
from qbjax.results.status import doubted
from qbjax.statespace.decomposition import HistoricalDecomposition
from qbjax.target import Target

_OF_VAR, _HISTORY = "var_responses", "history"
_SENTENCES = ("sources", "facts", "cautions")


def write_description(description: TargetDescription) -> tuple[Record, xr.DataTree]:
    target, analysis = description.target, description.analysis
    record = write_target(target) | {name: getattr(description, name) for name in ("levels", *_SENTENCES)}
    record["responses"] = _write_table(target.to_frame(levels=description.levels))
    record["tables"] = {name: _write_table(table) for name, table in description.of_estimator.items()}
    record["analysis"], groups = None, target_groups(target)
    if analysis is not None:
        history, is_shared = analysis.historical_decomposition, analysis.target is target
        record["analysis"] = write_status(analysis.status) | {
            "title": heading_of(analysis),
            "notes": [note for note in analysis.notes if note not in analysis.target.notes],
            "target": None if is_shared else write_target(analysis.target),
            "variance_decomposition": _write_table(analysis.variance_decomposition),
            "variables": history.names,
            "parts": history.parts,
            "shocks": list(analysis.shocks.columns),
            "periods": _write_periods(analysis.shocks.index),
        }
        groups |= {} if is_shared else target_groups(analysis.target, _OF_VAR)
        groups[_HISTORY] = xr.Dataset(
            {
                "contributions": (("period", "variable", "part"), history.values),
                "shocks": (("period", "shock"), analysis.shocks.to_numpy()),
            }
        )
    return record, xr.DataTree.from_dict(groups)


def read_description(record: Record, tree: xr.DataTree) -> TargetDescription:
    target, levels = read_target_record(record, tree), tuple(record["levels"])
    analysis = record["analysis"] and _read_analysis(record["analysis"], tree, target, levels)
    tables = {name: _read_table(table) for name, table in record["tables"].items()}
    return TargetDescription(target, levels, analysis, tables, *(tuple(record[name]) for name in _SENTENCES))


def _read_analysis(record: Record, tree: xr.DataTree, target: Target, levels: tuple[float, ...]) -> VARAnalysis:
    arrays, index = tree[_HISTORY].to_dataset(), _read_periods(record["periods"])
    names = tuple(record["variables"]), tuple(record["parts"])
    return VARAnalysis(
        read_target_record(record["target"], tree, _OF_VAR) if record["target"] else target,
        levels,
        _read_table(record["variance_decomposition"]),
        HistoricalDecomposition(*names, arrays["contributions"].values, doubted([]), SamplePeriods(index)),
        pd.DataFrame(arrays["shocks"].values, index, pd.Index(record["shocks"], name="shock")),
        read_status(record),
        record["title"],
        tuple(record["notes"]),
    )


def _write_table(table: pd.DataFrame) -> Record:
    def cell(value: Any) -> Any:
        return None if pd.isna(value) else write_number(value) if isinstance(value, float) else value

    numbers = list(table.select_dtypes("float"))
    return {"columns": {name: list(map(cell, column.tolist())) for name, column in table.items()}, "floats": numbers}


def _read_table(record: Record) -> pd.DataFrame:
    columns = record["columns"]
    return pd.DataFrame(columns | {name: list(map(read_number, columns[name])) for name in record["floats"]})


def _write_periods(index: pd.Index) -> Record:
    """Data without dates have the numbers of their rows."""
    if isinstance(index, pd.PeriodIndex):
        return {"frequency": index.freqstr, "labels": list(map(str, index)), "ordinals": index.asi8}
    return {"frequency": None, "labels": [label if isinstance(label, int) else str(label) for label in index]}


def _read_periods(record: Record) -> pd.Index:
    if record["frequency"] is None:
        return pd.Index(record["labels"], name="period")
    return pd.PeriodIndex.from_ordinals(record["ordinals"], freq=record["frequency"], name="period")

"""Dynare's structures `M_`, `options_` and `oo_`: what MATLAB reads from them, and what it may assign."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from qbjax.modfile.ledger import Ledger
from qbjax.modfile.matlab.values import Unknown, matrix
from qbjax.modfile.options import Options, Setting
from qbjax.modfile.source import Line
from qbjax.modfile.support.entries import APPLIED, HARMLESS, REFUSED, Entry
from qbjax.modfile.support.lookup import field_entry, is_off_by_default, model_field_entry
from qbjax.modfile.workspace import Workspace
from qbjax.results.errors import InputError

_DEFAULT_OPTIONS = {"irf": 40, "ar": 5, "order": 2, "periods": 0, "drop": 100, "replic": 50, "simul_replic": 1}
_DEFAULT_OPTIONS |= dict.fromkeys(("noprint", "nograph", "loglinear", "hp_filter", "ramsey_policy", "TeX", "debug"), 0)


def read_structure_value(space: Workspace, name: str, line: Line) -> dict[str, Any]:
    """A field that is missing, or a number that is NaN, is one that we do not know."""
    if name == "M_":
        return _model(space)
    return _options(space) if name == "options_" else _results(space)


def _model(space: Workspace) -> dict[str, Any]:
    kinds = {"param": "parameter", "endo": "variable", "exo": "shock", "exo_det": "deterministic shock"}
    declared, fields = space.declarations, dict[str, Any]()
    for prefix, kind in kinds.items():
        names = declared.names(kind)
        fields |= {f"{prefix}_names": list(names), f"{prefix}_nbr": matrix(len(names))}
        fields[f"{prefix}_names_long"] = [declared.long_names.get(name, name) for name in names]
        fields[f"{prefix}_names_tex"] = [declared.tex_names.get(name, name) for name in names]
    shocks = declared.names("shock")
    return fields | {
        "params": _column([space.parameters.get(name) for name in fields["param_names"]]),
        "orig_endo_nbr": fields["endo_nbr"],
        "Sigma_e": _covariances(space, shocks),
        "Correlation_matrix": _correlations(space, shocks),
        "H": _covariances(space, space.observables),
        "Correlation_matrix_ME": _correlations(space, space.observables),
    }


def _column(values: Sequence[Any]) -> np.ndarray:
    return np.array([value if isinstance(value, float) else math.nan for value in values]).reshape(-1, 1)


def _pair(space: Workspace, first: str, second: str) -> tuple[str, str]:
    order = list(space.declarations.kinds)
    return (first, second) if order.index(first) <= order.index(second) else (second, first)


def _covariances(space: Workspace, names: Sequence[str]) -> np.ndarray:
    place, full = {name: k for k, name in enumerate(names)}, np.zeros((len(names), len(names)))
    for (first, second), (kind, value) in space.second_moments.items():
        if kind == "covariance" and first in place and second in place:
            full[place[first], place[second]] = full[place[second], place[first]] = _column([value]).item()
    return full


def _correlations(space: Workspace, names: Sequence[str]) -> np.ndarray:
    place, full = {name: k for k, name in enumerate(names)}, np.eye(len(names))
    for (first, second), value in space.correlations.items():
        if first in place and second in place:
            full[place[first], place[second]] = full[place[second], place[first]] = _column([value]).item()
    return full


def _options(space: Workspace) -> dict[str, Any]:
    fields: dict[str, Any] = {name: matrix(value) for name, value in _DEFAULT_OPTIONS.items()}
    options = Options(space.options)
    for name, setting in space.options.items():
        try:
            fields[name] = matrix(np.array(options.numbers(name))) if isinstance(setting.value, str) else setting.value
        except InputError:
            fields[name] = options.text(name)
    return fields | {"varobs": list(space.observables)}


def _results(space: Workspace) -> dict[str, Any]:
    variables, shocks = (space.declarations.names(kind) for kind in ("variable", "shock"))
    levels = space.solved() if space.solved else space.levels
    steady = levels if isinstance(levels, Unknown) else _column([levels.get(name, 0.0) for name in variables])
    return space.results | {
        "steady_state": steady,
        "exo_steady_state": _column([space.levels.get(name, 0.0) for name in shocks]),
    }


def write_field(space: Workspace, ledger: Ledger, structure: str, field: str, value: Any, line: Line) -> None:
    """Give a field its whole new value, which may be `Unknown`. A field of `options_` may be "steady.maxit".

    `M_.params` is not set here, since the workspace tracks what each parameter was computed from.
    """
    if structure == "oo_":
        ledger.record(line, _write_result(space, field, value, line))
        return
    option, entry = field_entry(field) if structure == "options_" else (None, model_field_entry(field))
    setting, name = Setting(value, line), f"{structure}.{field}"
    space.refusals.pop(name, None)
    if option is not None:
        space.options[option] = setting
    if entry.verdict == REFUSED and setting.is_off and structure == "options_" and is_off_by_default(field):
        entry = Entry(HARMLESS)
    elif entry.verdict == REFUSED and option is None:
        space.refusals[name] = line.error(f"{name} is refused. {entry.text}"), entry.blocks
    elif structure == "M_" and entry.verdict == APPLIED:
        names = space.observables if field in ("H", "Correlation_matrix_ME") else space.declarations.names("shock")
        write_second_moments(space, names, value, line, correlations=field.startswith("Correlation"))
    ledger.record(line, entry)


def write_second_moments(
    space: Workspace, names: Sequence[str], value: Any, line: Line, *, correlations: bool = False
) -> None:
    """From a whole matrix. Only the entries that change are set, so one side of the diagonal may come first."""
    old = (_correlations if correlations else _covariances)(space, names)
    if isinstance(value, np.ndarray) and value.size == 1 and not value.any():
        value = np.zeros_like(old)
    if not isinstance(value, Unknown) and (not isinstance(value, np.ndarray) or value.shape != old.shape):
        value = Unknown(line, f"is not a matrix with a row and a column for each of {', '.join(names)}")
    changed = np.ones(old.shape, bool) if isinstance(value, Unknown) else (value != old) & ~np.isnan(value + 0 * old)
    if not isinstance(value, Unknown):
        changed |= np.isnan(value) != np.isnan(old)
    for i, j in zip(*np.nonzero(changed), strict=True):
        pair, new = _pair(space, names[i], names[j]), value if isinstance(value, Unknown) else float(value[i, j])
        if not correlations:
            space.second_moments[pair] = "covariance", new
            space.correlations.pop(pair, None)
        elif i != j:
            space.correlations[pair] = new
            space.second_moments.setdefault(pair, ("covariance", 0.0))


def _write_result(space: Workspace, field: str, value: Any, line: Line) -> Entry:
    if field not in ("steady_state", "exo_steady_state"):
        space.results[field] = value
        return Entry(HARMLESS)
    names = space.declarations.names("variable" if field == "steady_state" else "shock")
    if isinstance(value, np.ndarray) and value.size >= len(names):
        space.levels |= dict(zip(names, map(float, value.ravel()), strict=False))
    else:
        space.levels |= dict.fromkeys(names, value if isinstance(value, Unknown) else Unknown(line, "is too short"))
    space.solved = None if field == "steady_state" else space.solved
    return Entry(APPLIED)

"""Reads the notes that the Octave hooks write, one MAT file for each command, into labelled lists."""

from pathlib import Path
from typing import Any

import numpy as np
from scipy.io import loadmat

_FLAGS = ("failed", "last", "unique", "determinate", "bayesian", "searched", "stand_in")
_PLAIN = ("command", "datafile", "method", "residual", "periods", "initial", "Q", "identified", "Model_Comparison")


def read_notes(folder: Path) -> tuple[list[dict[str, Any]], str, float]:
    """The commands in the order of execution, the error that ended the run if one did, and its processor seconds."""
    finished = (folder / "ending").exists()
    files = sorted(folder.glob("*.mat"))
    # A run that was stopped may have left its last note half written.
    commands = [_labelled(_load(file)) for file in (files if finished else files[:-1])]
    if not finished:
        return [command | {"last": False} for command in commands], "over the time limit, or Octave crashed", 0.0
    ending = _load(folder / "ending")
    message = " ".join(str(ending["message"]).split())[:300] if len(ending["message"]) else ""
    if message and commands and commands[-1]["failed"]:
        commands[-1]["message"] = message
    return commands, message, float(ending["seconds"])


def _load(file: Path) -> dict[str, Any]:
    return loadmat(file, simplify_cells=True, appendmat=False)


def _plain(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    return value if isinstance(value, str) else np.asarray(value).real.tolist()


def _names(value: Any) -> list[str]:
    return [str(name) for name in np.atleast_1d(value)]


def _table(values: Any, *axes: list[str]) -> Any:
    """Nested dictionaries over the first axes of an array, and lists over the rest."""
    values = np.asarray(values).real
    if not axes:
        return values.tolist()
    return {name: _table(row, *axes[1:]) for name, row in zip(axes[0], np.atleast_1d(values), strict=True)}


def _series(paths: dict[str, Any], names: list[str]) -> dict[str, list[float]]:
    return {name: np.real(np.atleast_1d(paths[name])).tolist() for name in names if name in paths}


def _labelled(note: dict[str, Any]) -> dict[str, Any]:
    answer: dict[str, Any] = {key: bool(note[key]) for key in _FLAGS if key in note}
    answer |= {key: _plain(note[key]) for key in _PLAIN if key in note}
    if "names" in note:
        answer["start"] = _table(note["start"], _names(note["names"]))
    if answer["failed"]:
        return answer
    variables, shocks = _names(note["variables"]), _names(note["shocks"])
    if "steady_state" in note:
        answer["steady_state"] = _table(note["steady_state"], variables)
    if "listed" in note:
        answer |= _simulation(note, _names(note["listed"]), shocks)
    if "names" in note:
        answer |= _estimates(note, _names(note["names"]))
    if "SmoothedVariables" in note:
        answer["smoothed_variables"] = _series(note["SmoothedVariables"], variables)
        answer["smoothed_shocks"] = _series(note["SmoothedShocks"], shocks)
    if "forecast" in note:
        for ours, theirs in {"forecast": "Mean", "lower": "HPDinf", "upper": "HPDsup"}.items():
            answer[ours] = _series(note["forecast"][theirs], variables)
    if "conditional_forecast" in note:
        # Dynare's paths begin with the period before the first forecast.
        for ours, theirs in {"forecast": "cond", "unconditional": "uncond"}.items():
            paths = _series(note["conditional_forecast"][theirs]["Mean"], variables)
            answer[ours] = {name: path[1:] for name, path in paths.items()}
    if "decomposition" in note:
        parts = np.reshape(note["decomposition"], (len(variables), len(shocks) + 2, -1))
        answer["decomposition"] = _table(parts, variables, [*shocks, "initial values", "total"])
    return answer


def _simulation(note: dict[str, Any], listed: list[str], shocks: list[str]) -> dict[str, Any]:
    answer: dict[str, Any] = {}
    if np.size(note.get("irfs", [])):
        names = _names(note["irf_names"])
        paths = _table(np.reshape(note["irfs"], (len(names), -1)), names)
        answer["irfs"] = {
            shock: {name: paths[f"{name}_{shock}"] for name in listed}
            for shock in shocks
            if all(f"{name}_{shock}" in paths for name in listed)
        }
    if "mean" in note:
        answer["mean"] = _table(note["mean"], listed)
        answer["sd"] = _table(np.sqrt(np.abs(np.diag(np.atleast_2d(note["var"])))), listed)
    if np.size(shares := note.get("variance_decomposition", [])) == len(listed) * len(shocks):
        answer["variance_decomposition"] = _table(np.reshape(shares, (len(listed), -1)), listed, shocks)
    if "conditional_variance_decomposition" in note:
        horizons = [str(int(horizon)) for horizon in np.atleast_1d(note["horizons"])]
        shares = 100 * np.reshape(note["conditional_variance_decomposition"], (len(listed), len(horizons), -1))
        answer["conditional_variance_decomposition"] = _table(shares.swapaxes(0, 1), horizons, listed, shocks)
    return answer


def _estimates(note: dict[str, Any], names: list[str]) -> dict[str, Any]:
    moments = [key for key in ("data_moments", "model_moments") if key in note]
    answer: dict[str, Any] = {key: np.atleast_1d(note[key]).tolist() for key in moments}
    mode = note.get("estimate", note.get("mode", []))
    if names and np.size(mode) == len(names):
        answer["mode"] = _table(mode, names)
    if np.size(note.get("Variance", [])) == len(names) ** 2 > 0:
        answer["se"] = _table(np.sqrt(np.abs(np.diag(np.atleast_2d(note["Variance"])))), names)
    if np.size(note.get("log_density", [])):
        answer["at_mode"] = _plain(note["log_density"])
    if "LaplaceApproximation" in note.get("MarginalDensity", {}):
        answer["laplace"] = _plain(note["MarginalDensity"]["LaplaceApproximation"])
    return answer

"""Judges what qbjax gave for a file against Dynare's answer."""

import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from benchmarks.conformance.octave import COMMANDS

AGREES, REFUSED, WARNED, SILENT = "agrees", "refused", "differs with a warning", "differs in silence"
CRASHED, TIMED_OUT = "crashed", "timed out"
VERDICTS = (AGREES, REFUSED, WARNED, SILENT, CRASHED, TIMED_OUT)

TIGHT = float(np.finfo(float).eps ** (1 / 3))
"""The residual at which Dynare stops its search for a steady state, about 6e-6."""
LOOSE = 100 * TIGHT
"""What such a residual does to the results, at a root of 0.99."""
EXACT = 1e-10
_SD_SHOWN_AS_ZERO = 1e-6  # Dynare sets variances below 1e-12 to zero.
_MODE_IN_SES, _KERNEL_AT_MODE, _LAPLACE = 0.1, 0.01, 0.1

_LEVELS = ("steady_state", "mean", "start", "data_moments", "model_moments", "Q")
_PATHS = ("irfs", "sd", "smoothed_variables", "smoothed_shocks", "forecast", "lower", "upper", "decomposition")
_SHARES = ("variance_decomposition", "conditional_variance_decomposition")

Entry = dict[str, Any]


def judge(answer: Entry, ours: list[Entry], warnings: list[str]) -> tuple[str, str]:
    """The worst verdict over the commands that Dynare completed, and its first cause."""
    ours = [entry for entry in ours if entry["command"] in COMMANDS]
    refusals = [entry for entry in ours if entry["status"] == "refused"]
    found: dict[str, str] = {}
    for k, theirs in enumerate(answer["commands"]):
        if k >= len(ours) or ours[k]["command"] != theirs["command"]:
            if refusals:
                found.setdefault(REFUSED, _cause(refusals[0]))
            elif not theirs["failed"]:
                stopped = warnings or any(not _succeeded(entry) for entry in ours)
                found.setdefault(WARNED if stopped else SILENT, f"{theirs['command']}: not run as command {k + 1}")
            break
        if ours[k]["status"] == "refused":
            found.setdefault(REFUSED, _cause(ours[k]))
        elif difference := next(differences(theirs, ours[k]), None):
            flagged = warnings or not _succeeded(ours[k])
            found.setdefault(WARNED if flagged else SILENT, f"{theirs['command']}: {difference} (command {k + 1})")
    return next(((verdict, found[verdict]) for verdict in (SILENT, WARNED, REFUSED) if verdict in found), (AGREES, ""))


def differences(theirs: Entry, ours: Entry) -> Iterator[str]:
    """Each way in which one command's results depart from Dynare's. A result that we lack is one."""
    if theirs["failed"]:
        # Dynare also stops for reasons of its own, such as a weak solver, and then there is nothing to compare with.
        return
    if "determinate" in theirs:
        if theirs["determinate"] != _succeeded(ours):
            yield f"verdict is '{ours['status']}', and Dynare's the opposite"
        return
    if not _succeeded(ours) and not any(field in ours for field in (*_LEVELS, *_PATHS, "identified")):
        yield f"status is '{ours['status']}': {ours.get('message', '')}"
        return
    if (identified := theirs.get("identified", {}).get("moments")) is not None and ours.get("identified") != identified:
        yield f"identified is {ours.get('identified')}, not {bool(identified)}"
    theirs, residual = _with_centred_bands(theirs), theirs.get("residual")
    tolerance = TIGHT if isinstance(residual, float) and residual < EXACT else LOOSE
    for field in (*_LEVELS, *_PATHS, *_SHARES):
        if theirs.get(field) in (None, {}) or (field in ("steady_state", "mean") and not theirs["unique"]):
            continue
        if field not in ours:
            yield f"{field} is missing"
        elif field not in ("model_moments", "Q") or not theirs["searched"]:
            yield from _field_differences(field, theirs, ours, tolerance)
    # Dynare's figure at the start of a GMM estimation has the identity for its weights, whatever the file asks for.
    if theirs.get("start") and theirs.get("method") != "GMM":
        yield from _apart("initial", theirs, ours, max(LOOSE, tolerance * abs(theirs["initial"])))
    if theirs.get("searched") and "mode" in theirs:
        yield from _mode_differences(theirs, ours)
    if "laplace" in theirs and np.isfinite(theirs["laplace"]):
        yield from _apart("laplace", theirs, ours, _LAPLACE)


def _with_centred_bands(theirs: Entry) -> Entry:
    """Dynare 7.2 adds trends and means back to a forecast, and not to its bands. Their widths are right."""
    if "lower" not in theirs:
        return theirs
    reach = {name: (np.array(theirs["upper"][name]) - lower) / 2 for name, lower in theirs["lower"].items()}
    return theirs | {
        end: {name: theirs["forecast"][name] + side * half for name, half in reach.items()}
        for end, side in (("lower", -1), ("upper", 1))
    }


def _succeeded(entry: Entry) -> bool:
    return entry["status"] in ("ok", "unique")


def _cause(entry: Entry) -> str:
    return f"{entry['command']}: {entry.get('message', '')}"


def _leaves(value: Any, key: tuple[str, ...] = ()) -> Iterator[tuple[tuple[str, ...], np.ndarray]]:
    if isinstance(value, dict):
        for name, item in value.items():
            # The two programs may name the pair of a correlation in either order.
            label = re.sub(r",? ", "_", name)
            yield from _leaves(item, (*key, "_".join(sorted(label.split("_"))) if label.startswith("corr_") else label))
    else:
        yield key, np.atleast_1d(np.array(value, float))


def _field_differences(field: str, theirs: Entry, ours: Entry, tolerance: float) -> Iterator[str]:
    expected, found = dict(_leaves(theirs[field])), dict(_leaves(ours[field]))
    if field in ("smoothed_variables", "decomposition", "forecast", "lower", "upper"):
        # Dynare keeps these for variables that the command does not list.
        listed = {key[0] for key in found}
        expected = {key: value for key, value in expected.items() if key[0] in listed} or expected
    if field == "decomposition":
        expected = {key: value for key, value in expected.items() if key[1] != "total"}
    largest = max(np.abs(value[np.isfinite(value)]).max(initial=0) for value in expected.values())
    sds = theirs.get("sd", {})
    drifting = {name for name, sd in sds.items() if not np.isfinite(sd)}
    still = {name for name, sd in sds.items() if sd <= TIGHT * max([0, *filter(np.isfinite, sds.values())])}
    for key, value in expected.items():
        label = field + "".join(f"[{name}]" for name in key)
        known = np.isfinite(value)
        if (
            not known.any()
            or (field in _SHARES and key[-2] in still | drifting)
            or (field == "mean" and key[0] in drifting)
        ):
            continue
        # A series is judged against its own size, unless it is next to nothing beside the others.
        floor = 100.0 if field in _SHARES else 1e-2 if field in _LEVELS else max(1e-2 * largest, 1e-6)
        bound = tolerance * max(np.abs(value[known]).max(), floor)
        if field == "sd" and value[0] == 0:
            bound = max(bound, _SD_SHOWN_AS_ZERO)
        if key not in found:
            if np.abs(value[known]).max() > bound:
                yield f"{label} is missing"
        elif found[key].shape != value.shape:
            yield f"{label} has {found[key].size} values, not {value.size}"
        elif not (gaps := np.where(known, np.abs(found[key] - value), 0)).max() <= bound:
            worst = int(np.argmax(gaps))
            yield f"{label} is {found[key][worst]:.8g}, not {value[worst]:.8g}" + f" at {worst}" * (value.size > 1)


def _apart(field: str, theirs: Entry, ours: Entry, bound: float) -> Iterator[str]:
    if ours.get(field) is None:
        yield f"{field} is missing"
    elif not abs(float(ours[field]) - theirs[field]) <= bound:
        yield f"{field} is {float(ours[field]):.8g}, not {theirs[field]:.8g}"


def _mode_differences(theirs: Entry, ours: Entry) -> Iterator[str]:
    found, errors = dict(_leaves(ours.get("mode", {}))), dict(_leaves(theirs.get("se", {})))
    for key, value in _leaves(theirs["mode"]):
        bound = np.fmax(_MODE_IN_SES * errors.get(key, np.nan), LOOSE * np.abs(value))
        if key not in found:
            yield f"mode[{key[0]}] is missing"
        elif not np.abs(found[key] - value) <= bound:
            yield f"mode[{key[0]}] is {found[key][0]:.6g}, not {value[0]:.6g}"
    if "at_mode" in theirs:
        yield from _apart("at_mode", theirs, ours, _KERNEL_AT_MODE)

"""Runs the files of a collection in Dynare, and stores what each command gave."""

import json
import re
import shutil
from pathlib import Path
from typing import Any

from benchmarks.conformance.notes import read_notes
from benchmarks.conformance.octave import COMMANDS, Octave, command_of, instrumented
from benchmarks.conformance.staging import apply_edits, stage
from benchmarks.conformance.verdicts import EXACT

# Statements that describe the model or its estimation, or that only print, plot or save.
_NOT_COMMANDS = """native verbatim param_init initval init_val endval end_val histval hist_val shocks mshocks
estimated_params estimated_params_init estimated_params_bounds estimated_params_remove observation_trends
deterministic_trends varobs shock_groups conditional_forecast_paths matched_moments matched_irfs matched_irfs_weights
irf_calibration moment_calibration homotopy filter_initial_state heteroskedastic_shocks unit_root_vars dsample
load_params_and_steady_state save_params_and_steady_state model_info model_diagnostics rplot dynatype dynasave
plot_conditional_forecast plot_shock_decomposition estimation_data data set_time prior std_prior corr_prior"""


def record(folder: Path, paths: list[str], answers: Path, octave: Octave, *, estimate: bool, higher: bool) -> None:
    """Writes `answers/<path>.json` for each file that has none yet. Higher orders wait, unless `higher`."""
    for path in paths:
        target = answers / f"{path}.json"
        if target.exists():
            continue
        if not (answer := _answer(folder, path, answers, octave, estimate, higher)):
            continue
        target.parent.mkdir(parents=True, exist_ok=True)
        target.with_suffix(".ours").unlink(missing_ok=True)
        target.with_suffix(".part").write_text(json.dumps({"path": path} | answer))
        target.with_suffix(".part").replace(target)
        seconds, count = answer.get("seconds", 0), len(answer.get("commands", []))
        print(f"{answer['kind']:16}{seconds:5.1f} s {count:3}  {path}  {answer.get('cause', '')[:150]}", flush=True)


def _answer(folder: Path, path: str, answers: Path, octave: Octave, estimate: bool, higher: bool) -> dict[str, Any]:
    scratch = octave.scratch
    file = stage(folder, path, scratch / "files")
    if complaint := octave.preprocess(file, "json=parse onlyjson"):
        return {"kind": "Dynare fails", "cause": complaint}
    parsed = (file.parent / file.stem / "model" / "json" / "modfile.json").read_text(errors="replace")
    statements = set(re.findall(r'"statementName": *"(\w+)"', parsed))
    others = {name for name in statements - {*COMMANDS, *_NOT_COMMANDS.split()} if not name.startswith("write_latex")}
    if re.search(r'mom_method": *"SMM"', parsed):
        others.add("simulated method of moments")
    if others:
        return {"kind": "other commands", "cause": ", ".join(sorted(others))}
    if not statements & set(COMMANDS):
        return {"kind": "no commands"}
    driver = file.parent / f"+{file.stem}" / "driver.m"
    if complaint := octave.preprocess(file):
        return {"kind": "Dynare fails", "cause": complaint}
    edits = ["first order"] if _highest_order(driver.read_text("latin-1")) > 1 else []
    if edits and not higher:
        return {}
    if statements & {"estimation", "method_of_moments", "identification"}:
        edits += ["no draws"] if estimate else ["no draws", "no search"]
    apply_edits(scratch / "files", edits)
    if edits and (complaint := octave.preprocess(file)):
        return {"kind": "Dynare fails", "cause": f"after the edits: {complaint}", "edits": edits}
    driver.write_text(instrumented(driver.read_text("latin-1")), "latin-1")
    # Dynare 4 left a script of the model's name, which Octave would run in place of the driver.
    if (script := file.with_suffix(".m")).exists() and "generated automatically" in script.read_text("latin-1"):
        script.unlink()
    octave.run(file)
    commands, message, seconds = read_notes(scratch / "notes")
    _keep_data(commands, file, scratch / "files", folder, answers / f"{path}.data")
    kind = "higher order" if "first order" in edits else "first order"
    answer: dict[str, Any] = {"kind": kind, "edits": edits, "seconds": seconds}
    # An error in the MATLAB code below the last command, which mostly draws figures, takes nothing away.
    if all(one["failed"] for one in commands) or (message and not commands[-1].get("last")):
        answer |= {"kind": "Dynare fails", "cause": message or "no command gave a result"}
    elif any(isinstance(x := one.get("residual"), float) and x >= EXACT for one in commands):
        answer["more exactly"] = _more_exactly(file, driver, octave)
    return answer | {"commands": commands}


def _more_exactly(file: Path, driver: Path, octave: Octave) -> list[dict[str, Any]]:
    """The commands again, with a smaller residual in the steady state. There are none if Dynare then fails.

    Nor are there for a run with data, which it may have simulated anew.
    """
    tighter = f"options_.solve_tolf = {EXACT / 10}; options_.solve_tolx = 1e-15; note_before("
    driver.write_text(driver.read_text("latin-1").replace("note_before(", tighter), "latin-1")
    octave.run(file)
    commands, message, _ = read_notes(octave.scratch / "notes")
    return [] if message or any(one["failed"] or "datafile" in one for one in commands) else commands


def _highest_order(driver: str) -> int:
    order, highest, linear = 2, 1, False
    for line in driver.split("\n"):
        linear |= line.startswith("options_.linear = true")
        if setting := re.match(r"(options_|options_mom_|options_ident)\.order *= *(\d+)", line):
            order = int(setting[2]) if setting[1] == "options_" else order
            highest = max(highest, 1 if setting[1] == "options_" else int(setting[2]))
        elif command_of(line) in ("stoch_simul", "estimation"):
            highest = max(highest, order)
    return 1 if linear else highest


def _keep_data(commands: list[dict[str, Any]], file: Path, staged: Path, folder: Path, kept: Path) -> None:
    """Keeps the data files that were made during the run, so that qbjax can read the same numbers."""
    for name in {command["datafile"] for command in commands if "datafile" in command}:
        data = (file.parent / name).resolve()
        if data.is_file() and data.is_relative_to(staged):
            place = data.relative_to(staged)
            if not (folder / place).is_file() or (folder / place).read_bytes() != data.read_bytes():
                (kept / place).parent.mkdir(parents=True, exist_ok=True)
                shutil.copy(data, kept / place)

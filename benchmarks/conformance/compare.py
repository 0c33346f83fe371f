"""Runs in qbjax the files that Dynare has answered, and counts the verdicts."""

import json
import math
import re
import shutil
import tempfile
from collections import Counter
from pathlib import Path
from typing import Any

from benchmarks.conformance.staging import stage
from benchmarks.conformance.verdicts import AGREES, VERDICTS, judge
from benchmarks.conformance.worker import Worker

_COMPARED = ("first order", "higher order", "Dynare fails")


def compare(
    folder: Path, paths: list[str], answers: Path, *, seconds: int, report: bool, again: str | None
) -> list[str]:
    """Writes `answers/<path>.ours` for each file that has none yet, cheapest first, and returns all the verdicts."""
    worker, verdicts = Worker(seconds, report=report), []
    with tempfile.TemporaryDirectory() as scratch:
        for path in sorted(paths, key=lambda path: _cost(_stored(answers / f"{path}.json"))):
            answer = _stored(answers / f"{path}.json")
            if all(command["failed"] for command in answer.get("commands", [])):
                continue
            target = answers / f"{path}.ours"
            if not target.exists() or (again and re.search(again, ": ".join(_verdict(answer, _stored(target))))):
                kept = (data := answers / f"{path}.data").is_dir()
                file = stage(
                    folder, path, Path(scratch) / "files", [*answer["edits"], "as Octave", *["kept data"] * kept]
                )
                if kept:
                    shutil.copytree(data, Path(scratch) / "files", dirs_exist_ok=True)
                outcome = worker.run(file)
                target.with_suffix(".partial").write_text(json.dumps(outcome))
                target.with_suffix(".partial").replace(target)
                verdict, cause = _verdict(answer, outcome)
                print(f"{verdict:23}{outcome.get('seconds', 0):5.1f} s  {path}  {cause[:300]}", flush=True)
            verdicts.append(_verdict(answer, _stored(target))[0])
    worker.close()
    return verdicts


def summary(paths: list[str], answers: Path) -> str:
    """A table of the verdicts for each kind of file, and a tally of causes."""
    kinds: Counter[str] = Counter()
    counts: Counter[tuple[str, str]] = Counter()
    causes: dict[tuple[str, str], list[str]] = {}
    for path in paths:
        answer, outcome = _stored(answers / f"{path}.json"), _stored(answers / f"{path}.ours")
        kind = answer.get("kind", "not recorded")
        kinds[kind] += 1
        if kind == "Dynare fails":
            causes.setdefault((kind, _general(answer["cause"])), []).append(path)
        if answer and outcome:
            verdict, cause = _verdict(answer, outcome)
            counts[kind, verdict] += 1
            if verdict != AGREES:
                causes.setdefault((verdict, _general(cause)), []).append(path)
    lines = ["", f"| Files | all | {' | '.join(VERDICTS)} | not run |", "|---" * (len(VERDICTS) + 3) + "|"]
    for kind in (*_COMPARED, *sorted(kinds.keys() - _COMPARED)):
        cells = [str(counts[kind, verdict]) if kind in _COMPARED else "" for verdict in VERDICTS]
        cells.append(str(kinds[kind] - sum(counts[kind, verdict] for verdict in VERDICTS)))
        lines.append(f"| {kind} | {kinds[kind]} | {' | '.join(cells)} |")
    lines.append("")
    for (verdict, cause), files in sorted(causes.items(), key=lambda item: (item[0][0], -len(item[1]))):
        lines.append(f"{len(files):4}  {verdict}: {cause}  ({files[0]}{', ...' * (len(files) > 1)})")
    return "\n".join(lines)


def _stored(file: Path) -> dict[str, Any]:
    return json.loads(file.read_text()) if file.exists() else {}


def _cost(answer: dict[str, Any]) -> tuple[bool, float]:
    """Estimations compile the most, and a run that Dynare did not finish has no time."""
    return "no draws" in answer.get("edits", []), answer.get("seconds") or math.inf


def _verdict(answer: dict[str, Any], outcome: dict[str, Any]) -> tuple[str, str]:
    if "verdict" in outcome:
        return outcome["verdict"], outcome["cause"]
    ours = outcome["commands"], outcome["warnings"]
    if (again := answer.get("more exactly")) and judge({"commands": again}, *ours)[0] == AGREES:
        return AGREES, ""
    return judge(answer, *ours)


def _general(cause: str) -> str:
    """A cause without its file, its labels and its numbers, so that like causes are counted together."""
    cause = re.sub(r"\S+\.(mod|inc|m)\b[,:]?|\b(line|cols?) [\d-]+[,:]?|\[[^\]]*\]|\(command \d+\)", "", cause)
    return " ".join(re.sub(r"(?<![\w=])-?\d[\d.]*(e[+-]?\d+)?", "#", cause).split())[:110]

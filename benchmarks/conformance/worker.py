"""A process that runs files in qbjax, so that a crash or an endless run costs only one verdict."""

import contextlib
import io
import json
import multiprocessing
import os
import resource
import signal
import time
import traceback
import warnings
from multiprocessing.connection import Connection
from multiprocessing.process import BaseProcess
from pathlib import Path
from typing import Any

import qbjax as qb
from benchmarks.conformance.verdicts import CRASHED, REFUSED, TIMED_OUT

_FILES_IN_A_LIFE = 60  # Compiled programs pile up in memory.


class Worker:
    """`run` gives the `commands` and the `warnings` of a file, or a `verdict` and its `cause` if there are none."""

    def __init__(self, seconds: int, *, report: bool) -> None:
        self._seconds, self._report, self._files = seconds, report, 0
        self._process: BaseProcess | None = None

    def run(self, file: Path) -> dict[str, Any]:
        if self._process is None:
            context = multiprocessing.get_context("spawn")
            self._pipe, far_end = context.Pipe()
            self._process, self._files = context.Process(target=_serve, args=(far_end, self._seconds), daemon=True), 0
            self._process.start()
            far_end.close()
        self._pipe.send((file, self._report))
        self._files += 1
        try:
            outcome = self._pipe.recv() if self._pipe.poll(30 * self._seconds) else None
        except EOFError:
            self._process.join()
            code = self._process.exitcode
            outcome = None if code == -signal.SIGXCPU else {"verdict": CRASHED, "cause": f"exit status {code}"}
        if outcome is None or not self._process.is_alive() or self._files == _FILES_IN_A_LIFE:
            self.close()
        return outcome or {"verdict": TIMED_OUT, "cause": f"over {self._seconds} s"}

    def close(self) -> None:
        if self._process is not None:
            self._process.kill()
            self._process.join()
            self._process = None


def _serve(pipe: Connection, seconds: int) -> None:
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    while True:
        (file, report), started = pipe.recv(), time.process_time()
        resource.setrlimit(
            resource.RLIMIT_CPU, (int(started) + 1 + seconds, resource.getrlimit(resource.RLIMIT_CPU)[1])
        )
        os.chdir(file.parent)
        pipe.send(_outcome(file, report) | {"seconds": time.process_time() - started})


def _outcome(file: Path, report: bool) -> dict[str, Any]:
    out, printed = file.with_name(f"{file.stem}_in_qbjax"), io.StringIO()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            with contextlib.redirect_stdout(printed), contextlib.redirect_stderr(printed):
                run = qb.run_mod(file, out=out if report else None, progress=report)
            if report:
                commands = json.loads((out / "results.json").read_text())["commands"]
            else:
                commands = [
                    {"command": result.command, "status": result.status.name, "message": result.status.message}
                    | result.results
                    for result in run.commands
                ]
        except qb.InputError as error:
            return {"verdict": REFUSED, "cause": " ".join(str(error).split())}
        except Exception as error:
            frames = traceback.extract_tb(error.__traceback__)
            own = [frame for frame in frames if Path(frame.filename).is_relative_to(Path(qb.__file__).parent)]
            place = (own or frames)[-1]
            cause = f"{type(error).__name__} at {Path(place.filename).name}:{place.lineno}: {error}"
            return {"verdict": CRASHED, "cause": " ".join(cause.split()), "traceback": traceback.format_exc()}
    ours = [str(warning.message) for warning in caught if issubclass(warning.category, qb.QbjaxWarning)]
    return {"commands": [_entry(command, run) for command in commands], "warnings": list(dict.fromkeys(ours))}


def _entry(command: dict[str, Any], run: qb.Run) -> dict[str, Any]:
    entry = {key: value for key, value in command.items() if key not in ("tables", "panels")}
    if "model" in command:
        fit: Any = run.fits[command["model"]]
        entry["mode"] = {name: float(value) for name, value in fit.mode.params.items()}
        entry["at_mode"] = float(fit.mode.log_density)
        if "laplace" in fit.evidence.estimates:
            entry["laplace"] = float(fit.evidence.estimates["laplace"].log_qml)
    return entry

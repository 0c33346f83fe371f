"""Dynare 7 on Octave, as a peer for speed and a check on answers.

`DYNARE_COMMAND` names a command that runs the Octave code of its last argument with Dynare on the path. If that sees
only one folder, as in a container, `DYNARE_SCRATCH` names it. Without them, Debian's packages are looked for.
"""

import dataclasses
import os
import re
import shlex
import shutil
import subprocess
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

import qbjax as qb
from qbjax.dsge.model import calibrated_model_of
from qbjax.runtime.parameters import Named

SOLVE = "stoch_simul(order=1, irf=0, nograph, noprint, nomoments);"

_SCRIPT = """
dynare model noclearall nolog
{setup}
dlmwrite('answer.csv', {job}(:), 'precision', 17);
while true
  printf('ready\\n');
  fflush(stdout);
  for k = 1:input('')
    {job};
  end
end
"""

_RESPONSES = """
function responses = respond(M_, options_, oo_, periods)
  dr = resol(0, M_, options_, oo_.dr, oo_.steady_state, oo_.exo_steady_state, oo_.exo_det_steady_state);
  shocks = eye(M_.exo_nbr);
  for j = 1:M_.exo_nbr
    responses(:, :, j) = irf(M_, options_, dr, shocks(:, j), periods, 0, 1, 1);
  end
end
"""

_LIKELIHOOD = """
x = get_all_parameters(estim_params_, M_);
bounds = struct('lb', x - 1, 'ub', x + 1);
options_.qz_criterium = 1 - 1e-6;
"""


MISSING = "Dynare was not found, so it is left out. Install Debian's package, or set DYNARE_COMMAND."


def find_dynare() -> list[str]:
    """The command, which is empty if there is none."""
    if "DYNARE_COMMAND" in os.environ:
        return shlex.split(os.environ["DYNARE_COMMAND"])
    folder = Path(os.environ.get("DYNARE_PATH", "/usr/lib/dynare/matlab"))
    found = shutil.which("octave") and (folder / "dynare.m").is_file()
    return ["octave", "--no-gui", "--quiet", "--path", str(folder), "--eval"] if found else []


def scratch_folder() -> tempfile.TemporaryDirectory[str]:
    """One that Dynare can see."""
    return tempfile.TemporaryDirectory(dir=os.environ.get("DYNARE_SCRATCH"))


def time_estimation(file: Path, draws: int) -> float:
    """Seconds for a whole process that runs the file up to its first estimation, with `draws` in each chain."""
    text = file.read_text(errors="replace")
    command = re.search(r"^(estimation|method_of_moments)\(.*mh_replic *= *\d+.*;", text, re.MULTILINE)
    if command is None:
        raise ValueError(f"{file} has no estimating command that sets mh_replic on its first line.")
    with scratch_folder() as folder:
        for data in file.parent.glob("*.mat"):
            shutil.copy(data, folder)
        changed = re.sub(r"mh_replic *= *\d+", f"mh_replic={draws}", command[0])
        Path(folder, "model.mod").write_text(f"{text[: command.start()]}{changed}\n")
        started = time.perf_counter()
        subprocess.run([*find_dynare(), "dynare model console"], cwd=folder, check=True, capture_output=True)
        return time.perf_counter() - started


def time_step(file: Path, draws: int) -> float:
    """Seconds for a step of the walk, from two runs of two chains that differ only in their length."""
    return (time_estimation(file, 3 * draws) - time_estimation(file, draws)) / (4 * draws)


def _operator(sign: str, *, reflected: bool = False) -> Callable[["_Term", Any], "_Term"]:
    def apply(self: "_Term", other: Any) -> "_Term":
        return _Term(f"({other}{sign}{self})" if reflected else f"({self}{sign}{other})")

    return apply


@dataclasses.dataclass(frozen=True)
class _Term:
    """Arithmetic that writes itself out in Dynare's syntax."""

    text: str
    __add__, __radd__ = _operator("+"), _operator("+", reflected=True)
    __sub__, __rsub__ = _operator("-"), _operator("-", reflected=True)
    __mul__, __rmul__ = _operator("*"), _operator("*", reflected=True)
    __truediv__, __rtruediv__ = _operator("/"), _operator("/", reflected=True)
    __pow__ = _operator("^")

    def __str__(self) -> str:
        return self.text


def linear_mod_file(model: qb.Model) -> str:
    """A linear model's own equations as a `.mod` file, so that both programs solve the same thing."""

    def terms(names: Any, suffix: str = "") -> Named:
        return Named({name: _Term(name + suffix) for name in names}, "name")

    periods = [terms(model.variables, suffix) for suffix in ("(+1)", "", "(-1)")]
    equations = calibrated_model_of(model).solver.equations
    residuals = equations.function(*periods, terms(model.shocks), terms(model.parameters))
    lines = [
        f"var {' '.join(model.variables)};",
        f"varexo {' '.join(model.shocks)};",
        f"parameters {' '.join(model.parameters)};",
        *(f"{name} = {value!r};" for name, value in model.parameters.items()),
        "model(linear);",
        *(f"[name='{name}'] {residual} = 0;" for name, residual in residuals.items()),
        "end;",
        f"shocks; {' '.join(f'var {shock} = 1;' for shock in model.shocks)} end;",
        SOLVE,
    ]
    return "\n".join(lines) + "\n"


class Session:
    """A running Octave that has read a model. It waits between calls, so it can take turns with other jobs."""

    def __init__(self, mod_text: str, setup: str, job: str, scratch: Path) -> None:
        (scratch / "model.mod").write_text(mod_text)
        (scratch / "serve.m").write_text(_SCRIPT.format(setup=setup, job=job))
        pipe, command = subprocess.PIPE, [*find_dynare(), "serve"]
        self._process = subprocess.Popen(
            command, cwd=scratch, stdin=pipe, stdout=pipe, stderr=subprocess.STDOUT, text=True
        )
        self._wait()
        self.answer = np.loadtxt(scratch / "answer.csv")

    @classmethod
    def of_responses(cls, model: qb.Model, periods: int, scratch: Path, text: str = "") -> "Session":
        """The job solves the model and computes its responses. The answer is `[horizon, variable, shock]`."""
        session = cls(text or linear_mod_file(model), _RESPONSES, f"respond(M_, options_, oo_, {periods})", scratch)
        session.answer = session.answer.reshape(len(model.shocks), periods, len(model.variables)).transpose(1, 2, 0)
        return session

    @classmethod
    def of_likelihood(cls, mod_text: str, scratch: Path) -> "Session":
        """The file ends in an `estimation` with no priors. The answer is the log likelihood at its calibration."""
        job = (
            "-dsge_likelihood(x, dataset_, dataset_info, options_, M_, estim_params_, bayestopt_, bounds, oo_.dr, "
            "oo_.steady_state, oo_.exo_steady_state, oo_.exo_det_steady_state)"
        )
        return cls(mod_text, _LIKELIHOOD, job, scratch)

    def evaluate(self, times: int) -> None:
        print(times, file=self._process.stdin, flush=True)
        self._wait()

    def close(self) -> None:
        self._process.kill()
        self._process.communicate()

    def _wait(self) -> None:
        output = []
        for line in self._process.stdout or ():
            if line.strip() == "ready":
                return
            output.append(line)
        raise RuntimeError(f"Dynare stopped:\n{''.join(output[-20:])}")

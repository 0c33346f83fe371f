"""One Octave with Dynare loaded, which runs each file in a fork of itself, so that no file sees another's state."""

import re
import resource
import shlex
import shutil
import subprocess
from pathlib import Path

_SCREEN = """figure subplot plot plot3 bar area fill patch line surf mesh contour contourf scatter hist hold title
ylabel zlabel legend axis axes xlim ylim zlim grid box set get gca gcf text annotation print saveas orient close clf
drawnow sgtitle suptitle colormap colorbar view pause clc rplot plot_shock_decomposition collect_latex_files
xlabel datetick xticks xticklabels yticks yline xline"""

_CALLS = {
    "steady": r"steady;",
    "check": r"oo_\.dr\.eigval = check\(.*",
    "resid": r"display_static_residuals\(M_.*",
    "stoch_simul": r"\s*\[ *info *, *oo_\b.*\] *= *stoch_simul\(.*\).*",
    "estimation": r"oo_recursive_=dynare_estimation\(.*",
    "method_of_moments": r"\[oo_, options_mom_, M_\] = mom\.run\(.*",
    "identification": r"identification\.run\(.*",
    "calib_smoother": r"\[oo_, M_, options_, bayestopt_\] = evaluate_smoother\(.*",
    "forecast": r"oo_\.forecast = forecasts\.run\(.*",
    "conditional_forecast": r"oo_\.conditional_forecast=conditional_forecasts\.run\(.*",
    "shock_decomposition": r"oo_ = shock_decomposition\(.*",
    "model_comparison": r"oo_ = model_comparison\(.*",
}
COMMANDS = tuple(_CALLS)
_OPENS = re.compile(r"(?:^|[;,])\s*(?:for|parfor|while|if|switch|try)\b", re.MULTILINE)
_CLOSES = re.compile(r"(?:^|[;,])\s*end(?:for|while|if|switch)?[ \t\r]*(?=;|$)", re.MULTILINE)


def command_of(line: str) -> str | None:
    """The command that a line of Dynare's driver carries out."""
    return next((name for name, call in _CALLS.items() if re.fullmatch(call, line)), None)


def instrumented(driver: str) -> str:
    """The driver with a note before and after each command. It ends at the last, unless that is in a block."""
    lines = driver[: driver.rindex("oo_.time = toc(tic0);")].split("\n")
    last = max(k for k, line in enumerate(lines) if command_of(line))
    below = re.sub(r"'[^'\n]*'|%.*", "", "\n".join(lines[last + 1 :]))
    if len(_OPENS.findall(below)) == len(_CLOSES.findall(below)):
        del lines[last + 1 :]
    for k, line in enumerate(lines):
        if name := command_of(line):
            line = line.replace("mom.run(", "noted_moments(").replace("conditional_forecasts.run(", "mean_forecast(")
            lines[k] = f"note_before('{name}'); {line}\nnote_after('{name}', {int(k == last)});"
        elif re.match(r"[^%']*= *stoch_simul\(", line):
            # This call keeps no results to compare, but it holds a place in the order of commands.
            lines[k] = f"write_note(struct('command', 'stoch_simul', 'failed', true), true); {line}"
        elif line.startswith("conditional_forecasts.plot("):
            lines[k] = ""
    return "\n".join(lines)


class Octave:
    """`command` runs the Octave code of its last argument with Dynare on the path, and must see `scratch`."""

    def __init__(self, command: str, scratch: Path, seconds: int) -> None:
        self._command, self.scratch, self._seconds = command, scratch, seconds
        self._process: subprocess.Popen[str] | None = None
        shutil.copytree(Path(__file__).with_name("hooks"), scratch / "hooks", dirs_exist_ok=True)
        for name in _SCREEN.split():
            stub = f"function varargout = {name}(varargin)\n  varargout = num2cell(ones(1, nargout));\nend\n"
            (scratch / "hooks" / "screen").mkdir(exist_ok=True)
            (scratch / "hooks" / "screen" / f"{name}.m").write_text(stub)

    def preprocess(self, file: Path, options: str = "") -> str | None:
        """Runs Dynare's preprocessor, and returns its complaint if it has one."""
        self._ask(f"preprocess\t{self._inside(file.parent)}\t{shlex.quote(file.name)} console nograph {options}")
        log = (self.scratch / "log.txt").read_text(errors="replace")
        if log.rstrip().endswith("status 0"):
            return None
        return " ".join(log[max(log.lower().find("error"), 0) :].split()[:-2])[:300]

    def run(self, file: Path) -> None:
        """Runs the file's driver. The notes go to the folder `notes` of the scratch folder."""
        shutil.rmtree(self.scratch / "notes", ignore_errors=True)
        (self.scratch / "notes").mkdir()
        self._ask(f"run\t{self._inside(file.parent)}\t{file.stem}")

    def close(self) -> None:
        if self._process:
            self._process.communicate("stop\n")
            self._process = None

    def _inside(self, folder: Path) -> Path:
        return folder.relative_to(self.scratch)

    def _ask(self, job: str) -> None:
        if self._process is None:
            # A limit on processor time is the same on a busy machine, and each fork starts it afresh.
            self._process = subprocess.Popen(
                [*shlex.split(self._command), f"addpath([pwd '/hooks']); serve({30 * self._seconds})"],
                cwd=self.scratch,
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=subprocess.STDOUT,
                text=True,
                preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_CPU, (self._seconds, self._seconds)),
            )
            self._jobs = 0
            self._wait()
        print(job, file=self._process.stdin, flush=True)
        self._wait()
        self._jobs += 1
        if self._jobs > 3 * self._seconds:  # The server is under the same limit.
            self.close()

    def _wait(self) -> None:
        assert self._process
        output = []
        for line in self._process.stdout or ():
            if line.strip() == "ready":
                return
            output.append(line)
        raise RuntimeError(f"Octave stopped:\n{''.join(output[-20:])}")

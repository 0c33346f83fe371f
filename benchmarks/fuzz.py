"""Mutates Dynare files, and reports any that `read_mod` answers with a traceback or not at all.

    python -m benchmarks.fuzz --minutes 60 --out failures [SEED.mod ...]

A bad file must give an `InputError` quickly. The mutations reach the macro processor, the statements and the MATLAB
reader. The seeds are the tests' models, and any that are named. Each failing input is saved as it is found, beside its
traceback. It needs a system with `fork`.
"""

import argparse
import faulthandler
import itertools
import multiprocessing
import random
import re
import shutil
import signal
import sys
import tempfile
import time
import traceback
import warnings
from collections import Counter
from pathlib import Path
from typing import Any

MODELS = Path(__file__).parent.parent / "tests" / "data" / "mod"

MACROS = """// --+ options: -Dn=2 nostrict +--
@#define names = ["a", "b"] | ["b"]
@#define f(x, y) = x^2 + mod(y, 3)
@#define pairs = [(i, j) in (1:n)^2 when i <= j && !isempty(names)]
@#for c in names when c != "z"
var y_@{c};
@#endfor
varexo e; parameters rho;
@#ifndef rho
@#define rho = (real) "0.5" + 0*sum([f(i, j) for (i, j) in pairs])
@#elseif length(names[1:2]) in 1:2:9
@#error "no"
@#endif
rho = @{rho};
model(linear);
@#for k in 1:length(names)
[name='@{names[k]}'] y_@{names[k]} = rho*y_@{names[k]}(-@{k}) + adl(e, 'w', [1 2]);
@#endfor
end;
w_lag_1 = 1; w_lag_2 = 0;
stoch_simul(order=1, irf=4) y_a;
"""

MATLAB = """var y x; varexo e u; parameters rho beta;
v = [1 2; 3 4]'; s.a = v(end, :); c = {'rho', 2}; f = @(z) z.^2 - 0.25;
for k = 1:2
  if k > 1, t = s.a(k)/8; elseif ~k, t = 0; else t = sum(v(:))./10; end
end
switch c{1}
  case {'rho', 'x'}
    set_param_value('rho', t);
end
while t < 1, t = t*2; end
eval(['w' num2str(1) ' = fzero(f, [0 1]);']);
[rows, columns] = size(repmat(zeros(2, 1), 1, 3));
M_.params(strmatch('beta', M_.param_names, 'exact')) = 0.9;
options_.qz_criterium = 1 + 1e-6;
model(linear); x = rho*x(-1) + e; y = beta*y(+1) + x + u; end;
shocks; var e; stderr 0.1; var u = 1; corr e, u = 0.2; end;
M_.Sigma_e(2, 2) = 0.5;
varobs y;
estimated_params; rho, 0.5, 0, 1, beta_pdf, 0.5, 0.1; stderr e, inv_gamma_pdf, 0.1, inf; end;
matched_irfs; var y; varexo e; periods 1:2; values (s.a); weights 2; end;
set_time(1990Q1);
data(file=series, first_obs=1990Q2, nobs=4);
estimation(mode_compute=0, mh_replic=0, presample=1) y;
"""

SERIES = "INIT__ = '1990Q1';\nz = cumsum(ones(9, 1));\ny = diff(log(z)); y = y - mean(y);\n"

PIECES = [
    *"();,=^'\"[]{}#$%@:.\\\n-0|&!~é",
    *("end;", "end\n", "/*", "%{\n", "...", "@#if 1\n", "@#endif\n", "@#for k in 1:3\n", "@#endfor\n", "@{", "@(x) "),
    *("1e999", "1e9", "99999", "(-99)", "-1", "nan", "inf", "[]", "{}", "''", "(:)", "(end)", "1:1e7", "true"),
    *("model;", "var ", "load ", "eval(", "while 1\n", "function ", "return\n", "break\n", "M_.", "options_.", "oo_."),
]


def mutate(text: str, others: list[str], generator: random.Random) -> str:
    """A few edits, each of a token, a run of tokens or a line."""
    for _ in range(generator.choice([1, 1, 2, 3])):
        parts = re.findall(r".*\n|.+" if generator.random() < 0.2 else r"\w+|\s+|.", text) or [""]
        at, other = generator.randrange(len(parts)), generator.randrange(len(parts))
        edits = [
            [],
            [parts[other]],
            parts[other : other + generator.randrange(12)],
            [generator.choice(PIECES)],
            [parts[at], generator.choice(PIECES)],
            [parts[at]] * generator.choice([2, 3, 300]),
            [parts[at], "\n", generator.choice(generator.choice(others).splitlines(keepends=True) or [""])],
        ]
        parts[at : at + 1] = generator.choice(edits)
        text = "".join(parts)
    return text


def read(file: Path) -> None:
    """The model, and the parts of the file that wait until they are asked for."""
    import qbjax as qb

    contents = qb.read_mod(file).file
    for part in (lambda: contents.priors, lambda: contents.start, lambda: contents.target(nobs=9), contents.posterior):
        try:
            part()
        except qb.InputError:
            continue


def work(seeds: list[Path], folder: Path, seconds: float, seed: int, end: float, sender: Any) -> None:
    """Runs in a process of its own, which a hang or a crash ends. `folder` always holds the input in hand."""
    import qbjax as qb

    warnings.simplefilter("ignore")
    generator = random.Random(seed)
    texts = [MACROS, MATLAB, *(file.read_text(encoding="utf-8", errors="replace") for file in seeds)]
    with (folder / "stack.txt").open("w") as stack:
        faulthandler.enable(stack)
        faulthandler.register(signal.SIGPROF, stack, chain=True)
        for _ in range(1000):  # a new process then frees the compiled programs
            if time.time() > end:
                return
            text = generator.choice(texts if generator.random() < 0.5 else texts[:2])
            in_data = text is MATLAB and generator.random() < 0.2
            for name, content, changed in (("m.mod", text, not in_data), ("series.m", SERIES, in_data)):
                (folder / name).write_text(mutate(content, texts, generator) if changed else content, encoding="utf-8")
            signal.setitimer(signal.ITIMER_PROF, seconds)
            try:
                read(folder / "m.mod")
                outcome = "read", "", ""
            except qb.InputError:
                outcome = "refused", "", ""
            except Exception as error:
                frames = [frame for frame in traceback.extract_tb(error.__traceback__) if "qbjax" in frame.filename]
                place = f"{Path(frames[-1].filename).stem}-{frames[-1].lineno}" if frames else "outside"
                outcome = "traceback", f"{type(error).__name__}-{place}", traceback.format_exc()
            signal.setitimer(signal.ITIMER_PROF, 0)
            sender.send(outcome)
            sender.recv()  # the input stays until it has been saved


def save(folder: Path, to: Path, report: str) -> None:
    """One input for each place of failure."""
    if not to.exists():
        shutil.copytree(folder, to)
        (to / "stack.txt").write_text(report, encoding="utf-8")
        print(f"Saved {to}", flush=True)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("seeds", nargs="*", type=Path, help="further files to mutate")
    parser.add_argument("--minutes", type=float, default=5)
    parser.add_argument("--hang", type=float, default=30, help="the processor seconds that count as a hang")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--out", type=Path, required=True, help="the folder for failing inputs")
    options = parser.parse_args()
    seeds, end = [*sorted(MODELS.rglob("*.mod")), *options.seeds], time.time() + 60 * options.minutes
    counts: Counter[str] = Counter()
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        for seed in itertools.takewhile(lambda _: time.time() < end, itertools.count(options.seed * 10**6)):
            ours, theirs = multiprocessing.Pipe()
            arguments = seeds, folder, options.hang, seed, end, theirs
            (worker := multiprocessing.get_context("fork").Process(target=work, args=arguments, daemon=True)).start()
            theirs.close()
            try:
                while True:
                    kind, place, report = ours.recv()
                    counts[kind] += 1
                    if place:
                        save(folder, options.out / place, report)
                    ours.send(None)
            except (EOFError, ConnectionError):
                worker.join()
            if worker.exitcode:
                counts[kind := "hang" if worker.exitcode == -signal.SIGPROF else "crash"] += 1
                save(folder, options.out / f"{kind}-{seed}", (folder / "stack.txt").read_text())
    print(", ".join(f"{kind}: {counts[kind]}" for kind in ("read", "refused", "traceback", "hang", "crash")))
    return int(bool(counts["traceback"] + counts["hang"] + counts["crash"]))


if __name__ == "__main__":
    sys.exit(main())

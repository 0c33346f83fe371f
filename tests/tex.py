"""Compiles tables in a plain article, with pdflatex and no package but booktabs."""

import os
import re
import shutil
import subprocess

import pytest

import qbjax as qb
from tests.problems import DATA

JARGON = re.compile(
    r"\b(?:ok|nan|NaN|inf|None|True|False|rhat|ess|qb|smc|by bridge|Target\(|reached by|\w+(?=\(mean)|\w+=(?![-$\d])"
    r"|(?:sandwich|log|difference|probability|spread|critical|p|sd|double|wald|with|percentile|structural)\\_\w+)(?!\w)"
    r"|(?<=\. )(?:Use|Pass|Try|Raise|Ask|Fix|Give|Report|Check|Take|Run|Widen) "
)
"""What belongs in a program or at a prompt."""


def without_tex(what):
    reason = f"{what} is not installed, so the LaTeX was not compiled. On Debian, install texlive-latex-recommended."
    (pytest.fail if os.environ.get("QBJAX_TEST_NEEDS_TEX") else pytest.skip)(reason)


def faults(tables, folder, *, packages="booktabs", points=10):
    """TeX's errors, and its reports of missing characters and of what runs off the page."""
    if shutil.which("pdflatex") is None:
        without_tex("pdflatex")
    body = "Text.\n\\clearpage\n".join(tables)
    start = f"\\documentclass[{points}pt]{{article}}\n\\usepackage{{{packages}}}\n\\begin{{document}}\n"
    (folder / "paper.tex").write_text(f"{start}{body}\\end{{document}}\n", encoding="utf-8")
    command = ["pdflatex", "-draftmode", "-interaction=nonstopmode", "-no-shell-escape", "paper.tex"]
    done = subprocess.run(command, cwd=folder, capture_output=True, stdin=subprocess.DEVNULL, check=False)
    log = (folder / "paper.log").read_text(encoding="utf-8", errors="replace")
    if "`booktabs.sty' not found" in log:
        without_tex("The LaTeX package booktabs")
    found = re.findall(r"^(?:! |Overfull|Missing character|LaTeX Warning: Float too large).*", log, re.M)
    return found or [f"exit status {done.returncode}"] * bool(done.returncode)


def forward_looking():
    def equations(ahead, now, past, shock, p):
        return [now.x - p.rho * past.x - shock.e, now.y - 1 - 0.5 * ahead.y - now.x]

    return qb.Model(equations, variables=["y", "x"], shocks=["e"], parameters={"rho": 0.8})


def results_at_hand():
    """Those of the stored run and experiment, and of a small model."""
    run, solution = qb.load(DATA / "run-1"), forward_looking().solve()
    fit, inference = run["matched"], run.inference["matched"]
    return [
        *(run, run.comparison, *run.fits.values(), fit.mode, fit.draws, fit.evidence, fit.evidence.minimum),
        *(fit.sandwich, fit.target, fit.identifiability, run["joined"].adjusted, qb.average({"matched": fit})),
        *(inference, inference.j_test, inference.intervals["wald"]["kappa"], qb.montecarlo.load(DATA / "experiment-1")),
        *(solution, solution.responses(8), solution.moments(), solution.variance_decomposition(), solution.forecast(4)),
    ]

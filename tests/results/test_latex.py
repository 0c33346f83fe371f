import dataclasses
import re

import numpy as np
import pandas as pd
import pytest

import qbjax as qb
from qbjax.results.display import Result, Tabular
from tests.problems import DATA


@dataclasses.dataclass
class Given:
    frame: pd.DataFrame
    notes = ("Only 5% of x_1 < 2.",)
    to_latex = Tabular.to_latex

    def to_frame(self):
        return self.frame

    def _heading(self):
        return "Q&A"


def rows(text):
    return [[cell.strip() for cell in line[:-2].split(" & ")] for line in text.splitlines() if line.endswith("\\\\")]


def test_names_numbers_and_notes_are_safe():
    columns = {
        "5%": [-0.25, np.nan, 2e-7],
        "se": [np.inf, 1234.567, -1e-9],
        "n": [1, 20, 300],
        "is": ["ok", "θ≥1", "$"],
    }
    result = Given(pd.DataFrame(columns, ["xi_p", "[b]", "rho"]))
    text = result.to_latex(tex_names={"rho": r"\rho_R"}, label="tab:one")
    assert rows(text) == [
        ["", r"5\%", "se", "n", "is"],
        [r"xi\_p", "$-0.25$", r"$\infty$", "$1$", "ok"],
        ["{[}b{]}", "--", "$1234.57$", "$20$", r"$\theta$$\ge$1"],
        [r"$\rho_R$", r"$2\times10^{-7}$", r"$-1\times10^{-9}$", "$300$", r"\$"],
    ]
    for part in (r"\caption{Q\&A}", r"\label{tab:one}", "{lrrrl}", r"Only 5\% of x\_1 $<$ 2."):
        assert part in text
    short = result.to_latex(columns=["se"], decimals=1, caption="$x$", notes=False, longtable=True)
    assert rows(short)[-2:] == [["{[}b{]}", "$1234.6$"], ["rho", "$0.0$"]]
    assert (r"\caption{$x$}" in short, "Only" in short, r"\begin{table}" in short) == (True, False, False)
    with pytest.raises(qb.InputError, match="Unknown column 'sd'"):
        result.to_latex(columns=["sd"])


def test_every_result_has_a_status_a_frame_and_latex():
    homes = [qb, qb.montecarlo]
    kinds = [x for home in homes for name in home.__all__ if isinstance(x := getattr(home, name), type)]
    with_frames = [kind for kind in kinds if hasattr(kind, "to_frame")]
    assert len(with_frames) > 25
    for kind in with_frames:
        assert issubclass(kind, Tabular)
        assert not issubclass(kind, Result) or hasattr(kind, "status") or "status" in kind.__dataclass_fields__


def test_a_stored_run_gives_a_row_for_each_row_of_its_frames():
    run = qb.load(DATA / "run-1")
    fit, inference = run["matched"], run.inference["matched"]
    parts = [fit.mode, fit.draws, fit.evidence, fit.sandwich, fit.target, fit.identifiability, run["joined"].adjusted]
    for result in [run, run.comparison, fit, *parts, inference, inference.j_test, inference.intervals["wald"]["kappa"]]:
        text = result.to_latex()
        assert len(rows(text)) == 1 + len(result.to_frame())
        assert len({len(row) for row in rows(text)}) == 1
        assert not re.search(r"(?<!\\)[_%#]", text)


def test_decision_rules_are_the_closed_form():
    def equations(ahead, now, past, shock, p):
        return [now.x - p.rho * past.x - shock.e, now.y - 1 - 0.5 * ahead.y - now.x]

    model = qb.Model(equations, variables=["y", "x"], shocks=["e"], parameters={"rho": 0.8})
    expected = pd.DataFrame({"y": [2, 0.8 / 0.6, 1 / 0.6], "x": [0, 0.8, 1]}, ["steady state", "x(-1)", "e"])
    pd.testing.assert_frame_equal(model.solve().to_frame(), expected)
    assert "No unique stable solution at rho=1.5" in model.solve({"rho": 1.5}).to_latex()

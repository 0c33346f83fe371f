import dataclasses
import re

import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest

import qbjax as qb
from qbjax.priors.base import as_prior
from qbjax.results.display import Result, Tabular
from qbjax.results.tex_text import prose, symbol
from qbjax.results.wording import for_readers, prior_in_words
from qbjax.runtime.parameters import replace_field
from tests import tex
from tests.problems import DATA


class Given(Result):
    frame: pd.DataFrame
    status: qb.Status = dataclasses.field(default_factory=lambda: qb.Status.named("ok"))

    def to_frame(self):
        return self.frame

    def _heading(self):
        return f"Q&A: {self.status.name}"

    def _remarks(self):
        return ["Only 5% of x_1 < -2.", self.status.message]


@pytest.fixture(scope="module")
def run():
    return qb.load(DATA / "run-1")


def rows(text):
    return [[cell.strip() for cell in line[:-2].split(" & ")] for line in text.splitlines() if line.endswith("\\\\")]


def body(text):
    return [row for part in re.findall(r"\\midrule\n(.*?)\\bottomrule", text, re.S) for row in rows(part)]


def test_names_numbers_and_notes_are_safe():
    columns = {
        "5%": [-0.25, np.nan, 2e-7],
        "se": [np.inf, 1234.567, -1e-9],
        "n": [1, 20, 300],
        "is": ["yes", "θ≥1", "$"],
    }
    result = Given(pd.DataFrame(columns, ["fed_funds", "[b]", "rho"]))
    text = result.to_latex(tex_names={"rho": r"\rho_R"}, label="tab:one")
    assert rows(text) == [
        ["", r"5\%", "Std. error", "N", "Is"],
        [r"fed\_funds", "$-0.2500$", r"$\infty$", "$1$", "yes"],
        ["{[}b{]}", "--", "$1234.57$", "$20$", r"$\theta$$\ge$1"],
        [r"$\rho_R$", r"$2.0\times10^{-7}$", r"$-1.0\times10^{-9}$", "$300$", r"\$"],
    ]
    for part in (r"\caption{Q\&A}", r"\label{tab:one}", "{lrrrl}", r"Only 5\% of x\_1 $<$ $-2$."):
        assert part in text
    short = result.to_latex(columns=["se"], decimals=1, caption="$x$", notes=False, longtable=True)
    assert rows(short)[-2:] == [["{[}b{]}", "$1234.6$"], [r"$\rho$", "$0.0$"]]
    assert (r"\caption{$x$}" in short, "Only" in short, r"\begin{table}" in short) == (True, False, False)
    with pytest.raises(qb.InputError, match="Unknown column 'sd'"):
        result.to_latex(columns=["sd"])
    signs = Given(pd.DataFrame({"x": [-0.0, -np.inf, -3e-22, 2.0], "y": [True, False, True, True]}, list("abcd")))
    assert [row[1:] for row in body(signs.to_latex())[:3]] == [
        ["$0.0000$", "yes"],
        [r"$-\infty$", "no"],
        ["$0.0000$", "yes"],
    ]


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("kappa", r"$\kappa$"),
        ("sigma_phi", r"$\sigma_{\phi}$"),
        ("σ_z", r"$\sigma_{z}$"),
        ("Omega2", r"$\Omega_{2}$"),
        ("rho_tfp_1", r"$\rho_{\mathrm{tfp},1}$"),
        ("pi(-1)", r"$\pi$$(-1)$"),
        ("stderr_epsilon_a", r"s.d.($\epsilon_{a}$)"),
        *[(name, None) for name in ("pinf", "beta_", "o", "Alpha", "half_life")],
    ],
)
def test_greek_names_become_letters(name, expected):
    assert symbol(name, {}) == expected


def test_sentences_have_minus_signs_and_keep_their_hyphens():
    assert prose("A t-1 lag of -3.5, 1e-07 or 0-12, up to -inf.") == (
        r"A t-1 lag of $-3.5$, $1\times10^{-7}$ or 0-12, up to $-\infty$."
    )


def test_priors_are_in_a_papers_form():
    priors = {
        "Beta (0.5, 0.2)": qb.priors.Beta(0.5, 0.2),
        "Inv. gamma I (0.1, ∞)": qb.priors.InvGamma1(0.1, np.inf),
        "Uniform on [-1, 2]": qb.priors.Uniform(-1.0, 2.0),
        "Beta (0.3333, 0.2) on [-1, 1]": qb.priors.Beta(1 / 3, 0.2, lower=-1.0, upper=1.0),
        "Gamma (2, 0.5) on [1, ∞)": qb.priors.Gamma(2.0, 0.5, lower=1.0),
        "Normal (0, 1) cut to [0, ∞)": qb.priors.Normal(0.0, 1.0).truncated(0.0, np.inf),
        "Log Normal (loc 0, scale 2)": as_prior(dist.LogNormal(0.0, 2.0), "x"),
    }
    assert [prior_in_words(repr(prior)) for prior in priors.values()] == list(priors)


@pytest.mark.parametrize(
    ("note", "expected"),
    [
        (
            'R-hat for a is 1.30. Ask for more draws, or pass thin="auto". The default method, "mixture", is faster.',
            "R̂ for a is 1.30.",
        ),
        ('The Laplace approximation does not apply: use method="auto".', "The Laplace approximation does not apply."),
        ("Its mean may not be typical. failure_table() lists them.", "Its mean may not be typical."),
        ("Double bootstrap from the VAR: 19 × 64 draws, ok", "Double bootstrap from the VAR: 19 × 64 draws."),
        ("No mode under Beta(mean=0.5, sd=0.2). Widen that prior.", "No mode under Beta (0.5, 0.2)."),
        (
            "No solution at rho=1.5. 2 roots are explosive. Check the timing.",
            "No solution at rho=1.5. 2 roots are explosive.",
        ),
    ],
)
def test_a_note_keeps_its_cause_and_loses_its_advice(note, expected):
    assert for_readers([note]) == [expected]


def test_every_result_has_a_status_a_frame_and_latex():
    homes = [qb, qb.montecarlo]
    kinds = [x for home in homes for name in home.__all__ if isinstance(x := getattr(home, name), type)]
    with_frames = [kind for kind in kinds if hasattr(kind, "to_frame")]
    assert len(with_frames) > 25
    for kind in with_frames:
        assert issubclass(kind, Tabular)
        assert not issubclass(kind, Result) or hasattr(kind, "status") or "status" in kind.__dataclass_fields__


def test_results_give_a_row_for_each_row_of_their_frames_in_a_papers_words():
    assert tex.JARGON.findall(r"Beta(mean=0.5) & sandwich\_se by smc+bridge, ok. Pass thin=") == [
        *("Beta", r"sandwich\_se", "smc", "ok", "Pass ", "thin=")
    ]
    for result in tex.results_at_hand():
        text = result.to_latex()
        assert len(body(text)) == len(result.to_frame())
        assert len({len(row) for row in body(text)}) == 1
        assert tex.JARGON.findall(text) == []


def test_a_fit_reads_as_in_a_paper(run):
    fit = run["matched"]
    fit = dataclasses.replace(fit, evidence=replace_field(fit.evidence, "method", "smc+bridge"))
    text, draws = fit.to_latex(level=0.68, decimals=3), fit.draws.params["rho_r"]
    figures = [fit.mode.params["rho_r"], draws.mean(), draws.std(), *np.percentile(draws, [16, 84])]
    assert rows(text)[1][:7] == ["Parameter", "Prior (mean, s.d.)", "Mode", "Mean", "S.d.", r"16\%", r"84\%"]
    assert body(text)[1][:7] == [r"$\rho_{r}$", "Beta (0.7, 0.1)", *(f"${x:.3f}$" for x in figures)]
    assert "is 33.24, with a Monte Carlo error of 0.006 (sequential Monte Carlo with bridge sampling)" in text
    assert "Posterior intervals and chi-squared tests do not." in text


def doubtful_results(run):
    fit, inference = run["matched"], run.inference["matched"]
    stuck = dataclasses.replace(fit, draws=replace_field(fit.draws, "rhat", {"kappa": 1.4, "rho_r": 1.0}))
    shaky = dataclasses.replace(fit, evidence=replace_field(fit.evidence, "status", qb.Status.named("unreliable")))
    wald = inference.intervals["wald"] | {"kappa": qb.Interval(0.0, np.inf, qb.Status.named("at edge"))}
    return {
        "stuck": stuck,
        "shaky": shaky,
        "run": qb.Run({"rival": run["rival"], "shaky": shaky, "stuck": stuck}),
        "inference": dataclasses.replace(inference, intervals={"wald": wald}),
    }


def test_a_doubt_is_marked_and_explained_even_without_notes(run):
    results = doubtful_results(run)
    texts = {name: result.to_latex(notes=False, caption="Mine") for name, result in results.items()}
    assert "This result is doubtful: the computation did not converge." in texts["stuck"]
    assert r"The chains disagree: $\hat{R}$ for $\kappa$ is 1.40." in results["stuck"].to_latex()
    assert "(bridge sampling). It is doubtful: the diagnostics do not support it." in results["shaky"].to_latex()
    assert [row[0] for row in body(texts["run"])] == ["rival", r"shaky$^{\dagger}$", r"stuck$^{\ddagger}$"]
    assert r"$^{\ddagger}$Doubtful: the computation did not converge." in texts["run"]
    assert [[r"\dagger" in cell for cell in row[3:]] for row in body(texts["inference"])[:2]] == [
        [True] * 2,
        [False] * 2,
    ]
    assert "oubtful" not in run["matched"].to_latex() + run.to_latex()
    assert [found for result in results.values() for found in tex.JARGON.findall(result.to_latex())] == []


def large(count, columns):
    values = np.arange(count * columns).reshape(count, columns) + 0.25
    return Given(pd.DataFrame(values, [f"row {k}" for k in range(count)], [f"series {k}" for k in range(columns)]))


def test_a_table_that_is_split_keeps_each_figure_once_and_one_label():
    text = large(150, 20).to_latex(label="tab:large")
    assert sorted(float(cell.strip("$")) for row in body(text) for cell in row[1:]) == list(np.arange(3000) + 0.25)
    assert text.count(r"\label") == 1 < text.count(r"\begin{table}") == 1 + text.count(r"\addtocounter{table}{-1}")


@pytest.mark.parametrize("points", [10, 12])
def test_tables_compile_and_fit_the_page(run, tmp_path, points):
    names = [
        "[a]",
        "*b",
        'a_b%&#$~^\\{}<>|"',
        "αβγδεζηθικλμνξοπρςστυφχψω",
        "ΑΒΓΔΘΛΞΠΣΥΦΨΩ",
        "ϕϵϑµ₁²−≈",
        "ŷ π̂ é ü ß –",
        "a\tb\n",
    ]
    odd = Given(pd.DataFrame({"x_1": -1e-9, "50%": np.nan}, names), qb.Status.named("empty", " ".join(names)))
    results = [*tex.results_at_hand(), *doubtful_results(run).values(), odd, large(150, 20), large(44, 3)]
    results += [tex.forward_looking().solve({"rho": 1.5}), *(large(2, columns) for columns in range(4, 16))]
    assert tex.faults([result.to_latex() for result in results], tmp_path, points=points) == []
    tables = [result.to_latex(longtable=True, label=f"tab:{k}") for k, result in enumerate(results)]
    assert tex.faults(tables, tmp_path, packages="booktabs,longtable", points=points) == []


def test_the_check_finds_an_error_and_a_table_that_is_too_wide(tmp_path):
    assert tex.faults(["a_b"], tmp_path)[0].startswith("! Missing $")
    assert tex.faults([r"\noindent\rule{500pt}{1pt}"], tmp_path)[0].startswith("Overfull")


def test_without_tex_the_check_skips_but_in_ci_it_fails(tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", str(tmp_path))
    for needed, outcome in (("", pytest.skip), ("1", pytest.fail)):
        monkeypatch.setenv("QBJAX_TEST_NEEDS_TEX", needed)
        with pytest.raises(outcome.Exception, match="pdflatex is not installed"):
            tex.faults([], tmp_path)


def test_decision_rules_are_the_closed_form():
    model = tex.forward_looking()
    expected = pd.DataFrame({"y": [2, 0.8 / 0.6, 1 / 0.6], "x": [0, 0.8, 1]}, ["steady state", "x(-1)", "e"])
    pd.testing.assert_frame_equal(model.solve().to_frame(), expected)
    assert "No unique stable solution at rho=1.5" in model.solve({"rho": 1.5}).to_latex()

"""Declarations and the model block, beyond what a plain model uses."""

import json

import numpy as np
import pytest

import qbjax as qb
from qbjax.modfile.assembly import Replacements
from qbjax.modfile.program import ModProgram
from qbjax.modfile.tape import numpy_functions
from tests.problems import DATA

MODELS = DATA / "mod" / "language"
ANSWERS = json.loads((MODELS / "answers.json").read_text())
TAGGED = "var x y; varexo e; model; [name='a'] x = e; [name='b', kind='c'] x + y = 1; end;"


@pytest.fixture
def structure(tmp_path):
    def structure(text):
        (tmp_path / "m.mod").write_text(text, encoding="utf-8")
        return ModProgram.read(tmp_path / "m.mod", None, Replacements()).assembler.blocks

    return structure


def residuals(blocks):
    """At a point where each name has a value of its own in each period."""

    def leaf(kind, name, period):
        return np.float64(1 + np.sin(sum(map(ord, name + kind)) + period) / 2)

    return blocks.tape.program([equation.residual for equation in blocks.dynamic]).run(leaf, numpy_functions())


@pytest.mark.filterwarnings("ignore:.*(nostrict|is left out)")
@pytest.mark.parametrize("name", [pytest.param("trends", marks=pytest.mark.slow), "edited"])
def test_agrees_with_dynare(name):
    model, answer = qb.read_mod(MODELS / f"{name}.mod"), ANSWERS[name]
    assert (model.variables, set(model.shocks)) == (tuple(answer["steady"]), set(answer["shocks"]))
    solution = model.solve()
    np.testing.assert_allclose(solution.steady_state, list(answer["steady"].values()), atol=1e-11)
    paths = np.asarray(solution.irf(3))
    for label, expected in answer["irfs"].items():
        variable, shock = label.rsplit("_", 1)
        found = paths[:, model.variables.index(variable), model.shocks.index(shock)]
        np.testing.assert_allclose(found, expected, atol=1e-9, err_msg=label)


@pytest.mark.parametrize(
    ("written", "meant"),
    [
        (
            "var g; trend_var(growth_factor=g) A; var(deflator=A) y; model; g = 1; y(+2) = y(-2); end;",
            "var g y; model; g = 1; y(+2)*g(+1)*g(+2) = y(-2)/g/g(-1); end;",
        ),
        (
            "parameters g; log_trend_var(log_growth_factor=g) a; var(log_deflator=2*a) y; model; y(1) = 2*a(-1); end;",
            "var y; parameters g; model; y(1) + 2*g = -2*g; end;",
        ),
        (
            "var y; varexo e; model; y = adl(y, 'a', 2) + adl(diff(e), 'b', [1 4]); end;",
            "var y; varexo e; parameters a_lag_1 a_lag_2 b_lag_1 b_lag_4; model;"
            "y = a_lag_1*y(-1) + a_lag_2*y(-2) + b_lag_1*(e(-1) - e(-2)) + b_lag_4*(e(-4) - e(-5)); end;",
        ),
        (
            "var x; varexo e; model; x = e; end; stoch_simul; var y; model; y = x(1); end;",
            "var x y; varexo e; model; x = e; y = x(1); end;",
        ),
        (
            "// --+ options: include_eqs=[kind=('c, d', e)] +--\nvar x y; model; x = 1; [kind='c, d'] y = x; "
            "[kind='e'] z|e = 2; end;",
            "var y z; varexo x; model; y = x; z = 2; end;",
        ),
        ("var y; model; y = 1 ⟂ y > 0; end;", "var y; model; y = 1; end;"),
    ],
    ids=["deflator", "log_deflator", "adl", "after a command", "include_eqs", "complementarity"],
)
def test_the_equations_are_those_that_are_meant(structure, written, meant):
    ours, plain = structure(written), structure(meant)
    for kind in ("variable", "shock", "parameter"):
        assert ours.declarations.names(kind) == plain.declarations.names(kind)
    np.testing.assert_allclose(residuals(ours), residuals(plain), rtol=1e-14)


def test_equations_may_be_listed_in_a_file(structure, tmp_path):
    (tmp_path / "out.txt").write_text("name=\na\n")
    assert structure(f"// --+ options: exclude_eqs=out.txt +--\n{TAGGED}").declarations.names("shock") == ("x", "e")


@pytest.mark.parametrize(
    ("right", "linear"),
    [("a*y(-1)/exp(a) - e*STEADY_STATE(y)^2 + 1", True), ("y(-1)*e", False), ("a/y(1)", False), ("abs(e)", False)],
)
def test_linear_equations_are_recognised(structure, right, linear):
    text = f"var y; varexo e; parameters a; model; y = {right}; end;"
    assert structure(text).is_linear == linear
    if not linear:
        declared = structure(f"{text} model_options(linear);")
        assert not declared.is_linear
        assert "declared linear, and this equation is not" in declared.notices[-1]


def test_what_only_looks_nonlinear_may_be_declared_linear(structure):
    assert structure("var y; varexo e; model(linear); y = log(exp(y(-1))*exp(e)); end;").is_linear


def test_growth_must_be_balanced_at_the_calibration(tmp_path):
    text = (MODELS / "trends.mod").read_text().replace("labour = 0.7", "labour = 0.69")
    (tmp_path / "m.mod").write_text(text)
    with pytest.raises(qb.InputError, match="line 19: The trend A does not cancel"):
        qb.read_mod(tmp_path / "m.mod")


EXTERNAL = """var x y z; varexo e;
external_function(name=bent, nargs=2, first_deriv_provided); external_function(name=logncdf, nargs=3);
model; x = 0.5*x(-1) + 1 + e; y = bent(x, 3); z = logncdf(x, log(2), 0.5); end;
initval; x = 1; end; shocks; var e = 1; end;"""


@pytest.mark.slow
def test_an_external_function_is_differentiated(tmp_path):
    (tmp_path / "m.mod").write_text(EXTERNAL)
    for sign in (1, -1):  # the second file must not get the first one's compiled program
        code = f"function [y, slope] = bent(x, n)\nif x > 0\n y = {sign}*x^n;\nelse\n y = 0;\nend\nslope = 0;"
        (tmp_path / "bent.m").write_text(code)
        solution = qb.read_mod(tmp_path / "m.mod").solve()
        np.testing.assert_allclose(solution.steady_state, [2, 8 * sign, 0.5])
        np.testing.assert_allclose(solution.irf(0)[0, :, 0], [1, 12 * sign, 1 / np.sqrt(2 * np.pi)])


@pytest.mark.slow
def test_a_model_without_shocks_has_a_steady_state(tmp_path):
    (tmp_path / "m.mod").write_text("var y x; model; y = 0.5*y(-1) + 1; x = 0.5*x(+1) + y^2; end; steady; check;")
    np.testing.assert_allclose(qb.read_mod(tmp_path / "m.mod").solve().steady_state, [2, 8])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (f"{TAGGED} model_remove('aa');", "No equation so far has the tag name='aa'"),
        (f"{TAGGED} model_remove(kind='c');", "needs a variable of its own"),
        (f"{TAGGED} model_remove(a);", "List the equations in brackets"),
        (f"{TAGGED} var_remove y;", "y has been removed from the model"),
        (f"{TAGGED} change_type(shock) y;", "change_type needs one of"),
        (f"{TAGGED} model_options(lineer);", "Did you mean linear"),
        (f"{TAGGED} var z;", "2 equations for 3 variables.*No equation has z"),
        (f"var(heterogeneity=h) z; {TAGGED}", "option heterogeneity=h of var is refused"),
        ("trend_var(growth_factor=2) A; var(deflator=A) p; var(deflator=p) y;", "p is neither"),
        ("trend_var(growth_factor=A(-1)) A;", "growth factor must be stationary"),
        ("trend_var(growth_factor=2) A; var(deflator=A) y; model; y = EXPECTATION(-1)(y); end;", "stationary argument"),
        (EXTERNAL, r"Put bent\.m beside the model"),
        (EXTERNAL.replace("bent", "atan2").replace("nargs=3", "nargs=2"), "declared with nargs=2, and given 3"),
    ],
    ids=range(13),
)
def test_errors(structure, text, message):
    with pytest.raises(qb.InputError, match=message):
        structure(text)

import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import qbjax as qb
from benchmarks import conformance
from benchmarks.dynare import linear_mod_file
from tests.modfile import BASE, read
from tests.problems import DATA, medium_scale

MODELS = DATA / "mod"
PLAIN = BASE.format(before="", after="")


@pytest.mark.filterwarnings("ignore:The deterministic shocks tax")
@pytest.mark.parametrize("name", ["features", "numeric"])
def test_agrees_with_dynare(name):
    answer = json.loads((MODELS / f"{name}.json").read_text())
    verdict, detail = conformance.check(MODELS / answer["path"], answer)
    assert verdict == "match", detail
    model = qb.read_mod(MODELS / answer["path"])
    assert (model.variables, model.shocks) == (tuple(answer["steady_state"]), tuple(answer["irf"]))
    expected = [list(paths.values()) for paths in answer["orthogonalised"].values()]
    np.testing.assert_allclose(model.solve().irf(1)[1].T, expected, atol=1e-7)


def test_the_conformance_check_can_fail():
    answer = json.loads((MODELS / "features.json").read_text())
    answer["irf"]["news"]["c"][2] += 1e-3
    assert conformance.check(MODELS / "features.mod", answer)[0] == "FAILED"


def test_what_the_file_says_of_itself():
    model = qb.read_mod(MODELS / "features.mod")
    assert list(model.parameters) == ["alpha", "beta", "delta", "nu", "rho", "psi", "y_bar"]
    assert model.parameters["rho"] == 0.8
    assert model.parameters["psi"] == pytest.approx(model.solve().steady_state[1] ** -0.3)
    assert (model.file.long_names["c"], model.file.tex_names["k"]) == ("consumption; per head", "{k_{t}}")
    verdicts = dict(line.split(": ", 1)[1].rsplit(" [", 1) for line in model.file.skipped)
    assert (verdicts["disp(j)"], verdicts["rho = 0.1;"][:7]) == ("cannot change a number]", "applied")


def test_derivatives_pass_through_a_parameter_that_the_steady_state_sets():
    model = qb.read_mod(MODELS / "features.mod", responses={"percent": "100*c/steady_state(c)"})
    f = model.responses(qb.Target([0.0], se=[1.0], nobs=9, labels=[("e_a", "percent", 2)]))

    def by_solving(alpha):
        solution = model.solve({"alpha": alpha})
        return 100 * solution.irf(2)[2, 0, 0] / solution.steady_state[0]

    value, slope = jax.jit(jax.value_and_grad(lambda alpha: f({"alpha": alpha})[0]))(0.3)
    assert value == pytest.approx(by_solving(0.3))
    assert slope == pytest.approx((by_solving(0.30001) - by_solving(0.29999)) / 2e-5, rel=1e-6)


def test_a_file_gives_the_bundled_models_criterion(tmp_path):
    bundled = medium_scale().criterion
    formulas = {name: formula.text for name, formula in bundled.f.calibrated.responses.formulas}
    model = read(
        tmp_path, linear_mod_file(bundled.f.model), information={"monetary": {"R": "policy"}}, responses=formulas
    )
    ours = qb.MinimumDistance(model.responses(bundled.target), bundled.target)
    assert ours.log_likelihood({"b": 0.6}) == pytest.approx(float(bundled.log_likelihood({"b": 0.6})), abs=1e-8)


@pytest.mark.parametrize(
    "text",
    [
        PLAIN.replace("\n", "\r\n"),
        PLAIN.encode("utf-8-sig"),
        PLAIN.encode("utf-16"),
        ("// Galí's façade\n" + PLAIN).encode("latin-1"),
        PLAIN.replace("\n", " "),
        PLAIN.replace("model(linear)", "MODEL ( Linear , use_dll )").replace("end;", "END ;").replace("var e", "VAR e"),
        PLAIN.replace("x(-1)", "x /* end; */ ( - 1 ) % it's; lagged\n"),
        PLAIN.replace("var y x;", "var y, x, y; periods 1000;"),
        PLAIN.replace("shocks; var e; stderr 0.1; end;", "Sigma_e = [0.1^2];"),
        PLAIN.replace("shocks;", "shocks; var e = 9; end; shocks(overwrite); var e; periods 1:2; values 3;"),
        PLAIN.replace("beta*y(+1) + x;", "beta*y(+1)" + " + x/4000" * 4000 + ";"),
        PLAIN.replace("+ x;", "+ " + "(0 + 1*" * 190 + "x" + ")" * 190 + ";"),
        PLAIN.replace(
            "stoch_simul(order=1);", "for k = 1:2\n stoch_simul;\n set_param_value('rho', 0.1)\n end\n /* never closed"
        ),
    ],
    ids=range(13),
)
def test_forms_of_one_model(tmp_path, text):
    model = read(tmp_path, text)
    assert (model.variables, model.parameters) == (("y", "x"), {"rho": 0.5, "beta": 0.9})
    if len(text) < 10_000:
        np.testing.assert_allclose(model.solve().irf(1)[..., 0], 0.1 * np.outer([1, 0.5], [1 / 0.55, 1]))


def test_a_correlation_becomes_a_covariance_within_its_block(tmp_path):
    text = "var y x; varexo e u; model; y = e; x = u; end; shocks; {} end; shocks; var e = 1; var u = 0.04; end;"
    impact = read(tmp_path, text.format("var e = 0.01; var u = 0.04; corr e, u = 0.5;")).solve().irf(0)[0]
    np.testing.assert_allclose(impact @ impact.T, [[1, 0.01], [0.01, 0.04]])
    with pytest.warns(qb.QbjaxWarning, match="Dynare would drop it"):
        impact = read(tmp_path, text.format("corr e, u = 0.5;")).solve().irf(0)[0]
    np.testing.assert_allclose(impact @ impact.T, [[1, 0.1], [0.1, 0.04]])


def test_overriding_what_the_steady_state_sets_is_announced():
    with pytest.warns(qb.QbjaxWarning, match="steady state sets psi"):
        qb.read_mod(MODELS / "features.mod", parameters={"psi": 2})
    with pytest.warns(qb.QbjaxWarning, match="psi keep their calibrated values"):
        qb.read_mod(MODELS / "features.mod", parameters={"psi": 2}, guess={"k": 10, "c": 1, "lambda": 1})


def test_information_reaches_a_lagged_shock(tmp_path):
    text = PLAIN.replace("x = rho*x(-1) + e;", "[name='rule'] x = rho*x(-1) + e + e(-2);")
    responses = read(tmp_path, text, information={"e": {"x": "rule"}}).solve().irf(3, size="unit")[..., 0]
    np.testing.assert_allclose(responses[:, 1], [1, 0.5, 1.25, 0.625])
    np.testing.assert_allclose(responses[:2, 0], [0, (0.5 + 0.9) / 0.55], atol=1e-12)


def test_python_can_replace_a_matlab_steady_state_that_cannot_be_followed(tmp_path):
    text = "var y; varexo e; parameters a level; level = 4; model; y = a*sqrt(y(-1))*exp(e); end;"
    (tmp_path / "m_steadystate.m").write_text("function [ys, params, check] = m_steadystate(ys, exo, M_, options_)")
    with pytest.raises(qb.InputError, match=r"(?s)m_steadystate\.m.*steady_state="):
        read(tmp_path, text)
    model = read(tmp_path, text, steady_state=lambda p: {"y": p.level, "a": jnp.sqrt(p.level)})
    np.testing.assert_allclose(model.solve({"level": 9}).irf(1, size="unit").ravel(), [9, 4.5])
    assert read(tmp_path, text, parameters={"a": 3}, guess={"y": 7}).solve().steady_state == pytest.approx([9])


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("order=1", "loglinear", "loglinear option is not applied"),
        ("beta = 0.9;", "beta = 0.9; options_.loglinear = 1;", "loglinear option is not applied"),
        ("stoch_simul(order=1);", "if cputime > 0.5\nstoch_simul;\nend", "this may not run"),
        ("y = beta", "[name='y', bind='c'] y = 0; [name='y', relax='c'] y = beta", "reference regime"),
        ("beta = 0.9;", "beta = 1.8*rho; estimated_params; rho, beta_pdf, 0.5, 0.1; end;", "computes beta from rho"),
    ],
)
def test_notices(tmp_path, old, new, message):
    with pytest.warns(qb.QbjaxWarning, match=message):
        model = read(tmp_path, PLAIN.replace(old, new))
    assert model.solve({"rho": 0.2}).irf(0)[0, 0, 0] == pytest.approx(0.1 / (1 - 0.9 * 0.2))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("beta = 0.9;", "twice = 2*rho\nbeta = twice - 0.1;", "computes beta from rho"),
        ("beta = 0.9;", "s.a = 1.8*rho; s.b = 1;\nM_.params(2) = s.a;", "computes beta from rho"),
        ("0.1;", "rho/5;", "stderr_e from rho"),
        ("stderr 0.1", "stderr 0", "no variance"),
    ],
)
def test_a_posterior_warns_of_what_will_not_move(tmp_path, old, new, message):
    target = qb.Target([0.2], se=[1.0], nobs=9, labels=[("e", "y", 0)])
    criterion = qb.MinimumDistance(read(tmp_path, PLAIN.replace(old, new)).responses(target), target)
    with pytest.warns(qb.QbjaxWarning, match=message):
        qb.QuasiPosterior(criterion, {"rho": qb.priors.Beta(0.5, 0.1)})


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("beta*y", "Beta*y", r"m\.mod, line 9: Beta is not declared.*Did you mean 'beta'"),
        ("+ e;", "+ e", "line 9: Did not expect 'y'"),
        ("+ x;", "+ x", "line 10.*needs a semicolon"),
        ("+ x;", "+ (x;", "line 9: This statement ends too soon"),
        ("x(-1)", "x(rho)", "must be a whole number"),
        ("x(-1)", "exp(x, 1)", "takes 1 argument"),
        ("x(-1)", "__import__(x)", "neither declared nor one of Dynare's functions"),
        ("var y x;", "var y x z;", "2 equations for 3 variables"),
        ("var y x;", "var y x z; ramsey_model;", "Optimal policy"),
        ("var y x;", "var y x rho;", "declared as a variable and as a parameter"),
        ("var y x;", "trend_var(2) A; var y x;", "growth_factor"),
        ("beta = 0.9;", "", "no finite value.*: beta"),
        ("beta = 0.9;", "beta = log(-1);", "line 5.*not a real number"),
        ("beta = 0.9;", "/* beta = 0.9;", "line 5: This comment is never closed"),
        ("var e; stderr 0.1;", "var e = -1;", "covariance of -1"),
        ("var e;", "var u;", "u is not declared"),
    ],
)
def test_errors(tmp_path, old, new, message):
    with pytest.raises(qb.InputError, match=message):
        read(tmp_path, PLAIN.replace(old, new))

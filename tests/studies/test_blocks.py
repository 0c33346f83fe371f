"""A study's blocks of Jacobians, and the bundled study `us-households`."""

import numpy as np
import pytest

import qbjax as qb
from benchmarks import household_jacobians
from qbjax.studies.catalogue import copy_study, find_study
from qbjax.studies.check import describe_study
from qbjax.studies.study import read_study

PERIODS = 40
LAG = np.subtract.outer(np.arange(PERIODS), np.arange(PERIODS))
MODEL = """var y c d; varexo e; parameters rho; rho = 0.5;
model(linear); y = rho*y(-1) + e; [name='spending'] c = y; [name='other'] d = c; end;
shocks; var e; stderr 1; end;
"""
STUDY = """target = { file = "responses.csv", nobs = 100 }
priors.rho = { distribution = "Beta", mean = 0.5, sd = 0.1 }
[model]
file = "m.mod"
[model.blocks.households]
file = "0.5.npz"
replaces = "spending"
outputs = { c = "C" }
inputs = { y = "Y" }
"""
POINTS = [0.1, 0.3, 0.5, 0.7]
GRID = f'grid = {{ parameter = "m", values = {POINTS}, files = {[f"{point}.npz" for point in POINTS]} }}'
SPLINE = "by a spline in m through the Jacobians in 0.1.npz, 0.3.npz, 0.5.npz, 0.7.npz."
INCOME = 0.5 ** np.arange(6)


@pytest.fixture
def study(tmp_path):
    """The stored block is c = y + m^4 y(+1)."""
    (tmp_path / "m.mod").write_text(MODEL)
    (tmp_path / "responses.csv").write_text("shock,variable,horizon,estimate,se\ne,c,0,1,0.1\ne,c,1,0.5,0.1\n")
    for point in POINTS:
        np.savez(tmp_path / f"{point}.npz", C_Y=(LAG == 0) + point**4 * (LAG == -1), C_ss=2.0)

    def read(more="", text=STUDY):
        (tmp_path / "s.toml").write_text(text + more)
        return read_study(tmp_path / "s.toml")

    return read


def block(keys, name="v"):
    return f"[variants.{name}.model.blocks.households]\n{keys}\n"


def path_of(variant, name="c", **params):
    return np.asarray(variant.model.solve(params).irf(5))[:, variant.model.variables.index(name), 0]


def test_variants_inherit_override_and_drop_a_block(study):
    variants = study(
        'sticky_expectations = "theta"\nparameters = { theta = 0.6 }\n[variants.base]\n'
        + block('file = "0.7.npz"\nscale = { c = "C_ss" }\nsticky_expectations = false', "rational")
        + block("cognitive_discounting = 0.8\nperiods = 30", "myopic")
        + "[variants.none]\nmodel.blocks.households = false\n"
        + '[variants.other]\nmodel.file = "m.mod"\n'
    ).variants
    informed = 1 - 0.9 ** np.arange(1, 7)
    np.testing.assert_allclose(path_of(variants["base"], theta=0.9), INCOME * (1 + informed * 0.5**4 * 0.5))
    np.testing.assert_allclose(path_of(variants["rational"]), INCOME * (1 + 0.7**4 * 0.5) / 2)
    np.testing.assert_allclose(path_of(variants["myopic"]), INCOME * (1 + 0.8 * 0.5**4 * 0.5))
    for name in ("none", "other"):
        np.testing.assert_allclose(path_of(variants[name]), INCOME)
    assert [name for name, variant in variants.items() if "theta" in variant.parameters] == ["base"]
    opening = "The block households replaces the equation spending by the Jacobians in"
    assert {name: variant.sources for name, variant in variants.items()} == {
        "base": (f"{opening} 0.5.npz, with sticky expectations set by the parameter theta.",),
        "rational": (f"{opening} 0.7.npz.",),
        "myopic": (f"{opening} 0.5.npz, with cognitive discounting of 0.8.",),
        "none": (),
        "other": (),
    }


def test_a_second_block_takes_the_output_of_the_first(study):
    more = '[model.blocks.firms]\nfile = "0.7.npz"\nreplaces = ["other"]\noutputs = { d = "C" }\ninputs = { c = "Y" }'
    expected = INCOME * (1 + 0.5**4 * 0.5) * (1 + 0.7**4 * 0.5)
    np.testing.assert_allclose(path_of(study(more).variants["baseline"], "d"), expected)


def test_a_grid_is_interpolated_and_its_doubts_reach_the_check(study):
    prior = '[priors.m]\ndistribution = "Beta"\nmean = 0.5\nsd = 0.2\n'
    text = STUDY.replace("priors.rho", "# priors.rho") + block(GRID + "\nparameters = { m = 0.4 }") + prior
    found = study(text=text)
    cubic = np.polyval(np.polyfit(POINTS, np.power(POINTS, 4), 3), 0.4)
    np.testing.assert_allclose(path_of(found.variants["v"]), INCOME * (1 + cubic * 0.5))
    lines = "\n".join(describe_study(found))
    assert "Warning: The interpolated Jacobian of c with respect to y" in lines
    assert "Add truncated = [0.1, 0.7]" in lines
    assert SPLINE in lines
    mended = text.replace('parameter = "m"', 'tolerance = 0.2, parameter = "m"') + "truncated = [0.1, 0.7]"
    assert not study(text=mended).variants["v"].cautions


@pytest.mark.parametrize(
    ("more", "message"),
    [
        (block("sticky_expectation = 0.5"), "Did you mean 'sticky_expectations'"),
        (block("sticky_expectations = 1.5"), "a number from 0 to 1"),
        (block("sticky_expectations = true"), "a number from 0 to 1"),
        (block('sticky_expectations = "theta"'), r"Unknown parameter 'theta'.*parameters = \{ theta"),
        (block('sticky_expectations = "rho"\nparameters = { rho = 0.5 }'), "already has the parameter 'rho'. Leave"),
        (block("sticky_expectations = 0.5\ncognitive_discounting = 0.5"), "Keep one"),
        (block('file = "0.6.npz"'), r"\[variants.v.model.blocks.households\].*no file of Jacobians"),
        (block('replaces = ["spend"]'), "Did you mean 'spending'"),
        (block('outputs = ["C"]'), "'C'"),
        (block("periods = 41"), "periods"),
        (block(GRID + '\nfile = "0.5.npz"'), "exactly one of the keys file and grid"),
        (block(GRID.replace("0.7]", "0.7, 0.9]")), "for each of the 5 values"),
        (block(GRID + "\nparameters = { m = 0.8 }"), "m is 0.8, and its block is defined only from 0.1 to 0.7"),
        ("[variants.v]\nfix.m = 0\n" + block(GRID + "\nparameters = { m = 0.4 }"), "m is 0, and its block"),
        ("[variants.v]\nmodel.blocks.household = false", "no block 'household' to drop. Did you mean"),
        ('[variants.v]\nmodel.blocks.file = "0.5.npz"', "Give each block a name"),
        ("[variants.v]\nmodel.command = 0", "does not go with 'blocks'"),
        ("[variants.v]\nmodel.order = 2", "first order"),
    ],
)
def test_refusals(study, more, message):
    with pytest.raises(qb.InputError, match=message):
        study(more)


def stored(name):
    return dict(np.load(find_study("us-households").with_name(f"{name}.npz")))


@pytest.mark.parametrize("name", ["representative", "heterogeneous"])
def test_the_stored_households_keep_to_the_budget_of_the_model_file(name):
    values = qb.read_mod(find_study("us-households").with_name("sticky_wages.mod")).parameters
    jacobians, beta = stored(name), values["beta"]
    prices = beta ** np.arange(len(jacobians["C_Z"]))
    weights = prices.copy()
    weights[-1] /= 1 - beta  # the representative agent spends for ever as in the last period
    np.testing.assert_allclose((weights @ jacobians["C_Z"])[:20], prices[:20], rtol=1e-3)
    np.testing.assert_allclose((weights @ jacobians["C_r"])[:20], values["wealth"] * prices[:20], rtol=1e-3)
    assert jacobians["C_Z"][:4, 0].sum() == pytest.approx(0.51 if name == "heterogeneous" else 0.02, abs=0.001)


@pytest.mark.slow
def test_the_script_makes_the_stored_files():
    pytest.importorskip("sequence_jacobian")
    made = {"representative": household_jacobians.representative()}
    made["heterogeneous"], _ = household_jacobians.heterogeneous()
    for name, jacobians in made.items():
        for key, matrix in stored(name).items():
            np.testing.assert_allclose(jacobians[key], matrix, atol=1e-7)


def test_the_stored_representative_agent_is_the_euler_equation(tmp_path):
    file = copy_study("us-households", tmp_path)
    file.write_text(file.read_text() + "\n[variants.euler]\nmodel.blocks.households = false\n")
    variants = read_study(file).variants
    np.testing.assert_allclose(*(variants[name].model.solve().irf(20) for name in ("RANK", "euler")), atol=1e-8)


@pytest.mark.slow
def test_a_run_reports_a_coarse_grid_and_has_the_qml_of_quadrature(study, tmp_path):
    prior = '[priors.m]\ndistribution = "Uniform"\nlower = 0.1\nupper = 0.7\n'
    study(block(GRID + "\nparameters = { m = 0.4 }") + prior, STUDY.replace("priors.rho", "# priors.rho"))
    with pytest.warns(qb.QbjaxWarning, match="v: The interpolated Jacobian"):
        run = qb.run_study(tmp_path / "s.toml", out=tmp_path / "out", progress=False)
    report = (tmp_path / "out" / "report.html").read_text(encoding="utf-8")
    assert "The interpolated Jacobian" in report
    assert f"{SPLINE} The model is solved in the sequence space" in report
    excess = 0.5 * np.polyval(np.polyfit(POINTS, np.power(POINTS, 4), 3), np.linspace(0.1, 0.7, 20001))
    evidence = run["v"].evidence
    exact = np.log(np.mean(np.exp(-0.5 * 1.25 * excess**2 / 0.01))) - np.log(2 * np.pi * 0.01)
    assert evidence.log_qml == pytest.approx(exact, abs=4 * evidence.se)

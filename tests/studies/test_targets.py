import tomllib

import jax
import numpy as np
import pandas as pd
import pytest

import qbjax as qb
from qbjax.empirical.var import bootstrap
from qbjax.studies.data import READING, read_data
from qbjax.studies.section import Section
from qbjax.studies.targets import make_targets, plan_target
from qbjax.target import provenance_of
from tests.empirical.test_var_options import economy, external
from tests.report.test_resuming import counted

KEY = jax.random.key(0)
DATA, SHOCK, PROXY = economy(300)
HEAD = "[target]\nmax_horizon = 2\n"
VAR = HEAD + '[var]\ndata = "data.csv"\nlags = 1\n'
PROJECTIONS = VAR.replace("[var]", "[projections]")


@pytest.fixture
def plan(tmp_path):
    frame = pd.DataFrame({" Fed Funds": DATA.r, "GDP": np.exp(DATA.y.cumsum() / 100), "Z": PROXY[DATA.index]})
    frame.to_csv(tmp_path / "data.csv")
    SHOCK.rename("Surprise").to_timestamp().to_frame().to_excel(tmp_path / "shocks.xlsx")
    return lambda text: plan_target(Section(tomllib.loads(text), tmp_path / "study.toml"))


def assert_same(target, expected):
    assert (target.labels, target.nobs, target.normalisation) == (
        expected.labels,
        expected.nobs,
        expected.normalisation,
    )
    np.testing.assert_allclose(target.estimate, expected.estimate, atol=1e-9)
    np.testing.assert_allclose(target.covariance, expected.covariance, atol=1e-9)


def test_a_var_from_a_file_equals_the_one_from_python(plan):
    make = plan(
        HEAD
        + """normalisation = { money = { variable = "r", size = 0.25 } }
        [var]
        data = "data.csv"
        variables = { y = "100*diff(log(Gdp))", r = "fed_funds" }
        start = "1710:2"
        end = 1770
        lags = "bic"
        max_lags = 3
        deterministic = "trend"
        identification = "external"
        instrument = "z"
        shocks = { money = "R" }
        bootstrap = "block"
        block_length = 5
        replications = 50
        """
    )
    var = qb.VAR(DATA["1710Q2":"1770Q4"][["y", "r"]], lags=1, deterministic="trend", identification=external(PROXY))
    options = {"bootstrap": "block", "block_length": 5, "replications": 50}
    assert_same(make(KEY), var.target(KEY, max_horizon=2, normalisation=[("money", "r", 0, 0.25)], **options))


def test_targets_at_several_horizons_come_from_one_bootstrap_and_are_each_what_it_is_alone(plan, monkeypatch):
    """The root is not finite in some draws, and in more of them at the longer horizon."""
    keys = 'variables = { r = "fed_funds" }\nreplications = 250\nresponses = { r = "r", root = "sqrt(r - SIZE)" }'
    level = qb.VAR(DATA[["r"]], lags=1).irf(4)[4, 0, 0]
    keys = keys.replace("SIZE", str(0.9 * level))
    plans = [plan(VAR.replace("max_horizon = 2", f"max_horizon = {last}") + keys) for last in (1, 4)]
    with pytest.warns(qb.QbjaxWarning, match="not finite") as alone:
        expected = [make(KEY) for make in plans]
    batches = counted(monkeypatch, bootstrap, "_draw_for_each")
    monkeypatch.delattr(bootstrap, "bootstrap_draw")
    with pytest.warns(qb.QbjaxWarning) as together:
        targets = make_targets([*plans, plans[0]], KEY)
    assert [indices[0] for _, indices in batches] == [0, 256]
    assert [str(one.message) for one in together] == [str(one.message) for one in alone]
    for target, own in zip(targets.values(), expected, strict=True):
        assert target.labels == own.labels
        assert provenance_of(target).estimator == provenance_of(own).estimator
        np.testing.assert_array_equal(target.estimate, own.estimate)
        np.testing.assert_allclose(target.covariance, own.covariance, rtol=1e-12)


def test_projections_on_a_shock_from_another_file(plan):
    make = plan(
        PROJECTIONS
        + """variables = { r = "Fed Funds", y = "100*diff(log(gdp))" }
        identification = "observed"
        shocks = { money = { data = "shocks.xlsx", column = "SURPRISE" } }
        hac_lags = 1
        """
    )
    expected = qb.LocalProjections(DATA[1:], lags=1, shocks={"money": SHOCK}).target(max_horizon=2, hac_lags=1)
    assert_same(make(KEY), expected)


def test_columns_take_the_spelling_of_the_study(plan):
    keys = (
        'identification = "external"\ninstrument = "Z"\nshocks = { m = "FED FUNDS" }\nresponses = { R = "Fed_Funds" }'
    )
    assert plan(PROJECTIONS + keys)(KEY).labels == (("m", "R", 0), ("m", "R", 1), ("m", "R", 2))
    target = plan(PROJECTIONS.replace("data.csv", "us_var") + 'variables = ["Hours", "inflation"]')(KEY)
    assert (target.labels[0], target.nobs) == (("Hours", "Hours", 0), 230)


def test_a_normalised_table(plan, tmp_path):
    (tmp_path / "irf.csv").write_text("shock,variable,horizon,estimate,se\nm,r,0,1,0\nm,r,1,0.5,0.1\n")
    target = plan('[target]\nfile = "irf.csv"\nnobs = 9\nnormalisation = { m = { variable = "r", size = 1 } }')(KEY)
    assert (target.labels, target.normalisation) == ((("m", "r", 1),), (("m", "r", 0, 1.0),))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (HEAD, "one source of responses"),
        (VAR + '[projections]\ndata = "us_var"\nlags = 1', "one source of responses"),
        (VAR.replace("[var]", "nobs = 3\n[var]"), "nobs belongs to a table"),
        (VAR + "max_lag = 3", "Did you mean 'max_lags'"),
        (VAR + 'bootstrap = "blocks"', r"\[var\] of study.toml.*Did you mean 'block'"),
        (VAR + "replications = 1", "replications must be"),
        (VAR + "long_run = 1", 'needs identification = "mixed"'),
        (VAR + 'identification = "external"', "needs the key 'instrument'"),
        (VAR.replace("data.csv", "us_vars"), "Did you mean 'us_var'"),
        (VAR.replace("data.csv", "date.csv"), "Did you mean 'data.csv'"),
        (VAR + 'variables = ["gpd"]', "Did you mean 'gdp'"),
        (VAR + 'variables = { x = "log(fed_funds)" }', "takes the log of -"),
        (VAR + 'variables = ["gdp", "z"]', "'z' is nan at"),
        (VAR + 'variables = ["gdp"]\nstart = "1600Q1"', "the data run from 1705Q1"),
        (VAR + 'variables = ["gdp"]\nend = "soon"', "not clearly a date"),
        (VAR + 'variables = ["gdp"]\nshocks = { m = "z" }', "no column 'z'"),
        (VAR + 'variables = ["gdp"]\nresponses = { y = "gpd" }', "Did you mean 'gdp'"),
        (VAR + 'variables = ["gdp"]\n[target.normalisation.m]\nvariable = "gdp"\nsize = 1', "Unknown shock 'm'"),
        (PROJECTIONS + "replications = 9", "replications belongs to a bootstrap"),
        (PROJECTIONS + 'identification = "long-run"', "Unknown identification"),
    ],
)
def test_mistakes_show_before_any_computation(plan, text, message):
    with pytest.raises(qb.InputError, match=message):
        plan(text)


def test_a_wide_table_of_responses(plan, tmp_path):
    (tmp_path / "wide.csv").write_text("horizon,y,y_var\n0,1,0.25\n1,2,4\n")
    target = plan('[target]\nfile = "wide.csv"\nnobs = 50\nshock = "money"\n')(KEY)
    assert (target.labels, target.se.tolist()) == ((("money", "y", 0), ("money", "y", 1)), [0.5, 2])


@pytest.mark.parametrize(("transform", "last"), [("true", [np.log(2), -1]), ("{ gdp = 2 }", [4, 2])])
def test_transformations_and_missing_values_of_a_data_file(tmp_path, transform, last):
    (tmp_path / "fred.csv").write_text("date,GDP,R\ntransform,5,2\n1959Q1,1,-999\n1959Q2,4,3\n1959Q3,8,2\n")
    keys = f'data = "fred.csv"\nmissing = -999\nfrequency = "quarterly"\ntransform = {transform}'
    frame = read_data(Section(tomllib.loads(keys), tmp_path / "study.toml").expect({"data": str}, READING))
    np.testing.assert_allclose(frame.iloc[-1], last)
    assert frame["r"].iloc[:1].isna().all()

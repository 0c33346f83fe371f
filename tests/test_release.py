"""What a release promises: its names and signatures, and that what it stored opens again.

After adding a public name or option, run `python -m tests.test_release` to add it to the list. A line that is
already there may only gain optional keywords.
"""

import inspect
import json
import shutil
import types

import arviz
import jax
import numpy as np
import pytest
import typer
import xarray as xr
from scipy import stats

import qbjax as qb
from qbjax import cli
from qbjax.dsge.file import ModelFile
from qbjax.inference.classical.efficient_moments import EfficientEstimates
from qbjax.inference.classical.residual_tests import ResidualTests
from qbjax.inference.classical.worst_case import WorstCase
from qbjax.labels import InPart, Steady
from qbjax.posterior.mode import LocalMode
from qbjax.results.display import Tabular
from qbjax.results.status import Code
from qbjax.selection.result import Figure
from qbjax.target import Label, Normalisation, Pair
from tests.problems import DATA

LISTED = DATA / "public_names.txt"
PARTS = (
    Figure,
    Label,
    LocalMode,
    ModelFile,
    Normalisation,
    Pair,
    WorstCase,
    EfficientEstimates,
    ResidualTests,
    Steady,
    InPart,
)
"""Users meet these as attributes, and never make them."""
NOT_MADE_BY_USERS = (*PARTS, Tabular, qb.CommandResult)


def signature(function):
    found = inspect.signature(function)
    kept = [p.replace(annotation=p.empty) for name, p in found.parameters.items() if name != "self" and name[0] != "_"]
    return str(found.replace(parameters=kept, return_annotation=found.empty))


def surface(name, thing):
    if isinstance(thing, types.ModuleType):
        for inner in sorted(thing.__all__):
            yield from surface(f"{name}.{inner}", getattr(thing, inner))
    elif not isinstance(thing, type):
        yield name + signature(thing)
    elif issubclass(thing, Exception):
        yield f"{name}: {thing.__base__.__name__}"
    else:
        is_made = not inspect.isabstract(thing) and (thing is qb.Target or not issubclass(thing, NOT_MADE_BY_USERS))
        yield name + (signature(thing.__init__) if is_made else "")
        fields = [name for base in thing.__mro__ for name in inspect.get_annotations(base)]
        for inner in sorted(x for x in {*dir(thing), *fields} - {"count", "index"} if x[0] != "_"):
            member = getattr(thing, inner, None)
            if thing is Tabular or inner not in ("notes", "to_latex") or not issubclass(thing, Tabular):
                yield f"{name}.{inner}" + (signature(member) if inspect.isroutine(member) else "")


def public_names():
    lines = [*surface("qb", qb), *(line for part in (*PARTS, Tabular) for line in surface(part.__name__, part))]
    lines += [f"status {code.value}: {code.label}" for code in Code]
    for name, command in typer.main.get_command(cli.app).commands.items():
        lines += [f"qbjax {name} {' '.join(option.opts)}" for option in command.params]
    return lines


def test_the_public_names_and_signatures_are_the_listed_ones():
    assert public_names() == LISTED.read_text().splitlines()


def assert_within(old, new):
    """All that `old` holds is in `new`."""
    if isinstance(old, dict):
        for key, value in old.items():
            assert_within(value, new[key])
    elif isinstance(old, list):
        for pair in zip(old, new, strict=True):
            assert_within(*pair)
    else:
        assert new == (pytest.approx(old, rel=1e-12) if isinstance(old, float) else old)


def test_a_run_of_format_1_opens_whole(tmp_path):
    run, old = qb.load(DATA / "run-1"), json.loads((DATA / "run-1" / "results.json").read_text())
    qb.save(run, tmp_path)
    new = json.loads((tmp_path / "results.json").read_text())
    assert (old.pop("format_version"), list(old["models"])) == (1, ["matched", "rival", "joined", "random"])
    for name, record in old["models"].items():
        del record["sha256"], record["notes"]  # the wording is free to change
        before, after = (xr.load_datatree(folder / record["draws"]) for folder in (DATA / "run-1", tmp_path))
        for group in before.children:
            for array, values in before[group].data_vars.items():
                xr.testing.assert_equal(after[group][array], values)
        assert run[name].evidence.log_qml == record["log_qml"]
    assert_within(old, new)


def test_an_experiment_of_format_1_opens_whole():
    """Replication `i` of a design gave `i` times its `scale`, and the fourth was marked as failed."""
    result = qb.montecarlo.load(DATA / "experiment-1")
    assert (result.replications, result.status) == ({"one": 6, "ten": 6}, "unreliable")
    np.testing.assert_array_equal(result.values("ten")["x"], [0, 10, 20, np.nan, 40, 50])
    assert result.failure_table()["cause"].tolist() == ["at edge"] * 2


def noisy_mean(params):
    return params["mu"] * np.ones(2)


def posterior_design(estimate=0.9):
    distance = qb.MinimumDistance(noisy_mean, qb.Target([estimate, 1.1], np.eye(2), nobs=100))
    composite = qb.Composite({"a": distance, "b": distance}, shared="all", independent=True)
    likelihood = qb.Likelihood(qb.models.two_shock_new_keynesian(), {"pi": [0.1, -0.2, 0.3], "x": [0.4, 0.1, -0.3]})
    return {"posterior": qb.QuasiPosterior(composite, {"mu": qb.priors.Normal(0.0, 1.0)}), "likelihood": likelihood}


def draw_density(key, design):
    mu = jax.random.normal(key)
    return {"mu": mu, "log_density": design["posterior"].log_density({"mu": mu})}


def test_an_experiment_of_the_first_release_resumes(tmp_path):
    """That release ran the first two replications. The programs that it traced were not those of today."""
    out = shutil.copytree(DATA / "experiment-1-posterior", tmp_path / "out")
    with pytest.raises(qb.InputError, match="another design"):
        qb.montecarlo.run(draw_density, posterior_design(0.8), replications=4, out=out)
    with pytest.warns(qb.QbjaxWarning, match="was begun with qbjax 0.1.0"):
        found = qb.montecarlo.run(draw_density, posterior_design(), replications=4, out=out).values()
    expected = stats.norm.logpdf(found["mu"][:, None], [0.9, 1.1, 0.0]).sum(1)
    np.testing.assert_allclose(found["log_density"], expected)
    assert len(set(found["mu"])) == 4


@pytest.mark.parametrize(
    ("load", "file"), [(qb.load, "run-1/results.json"), (qb.montecarlo.load, "experiment-1/experiment.json")]
)
def test_a_newer_format_is_refused(tmp_path, load, file):
    folder, name = file.split("/")
    path = shutil.copytree(DATA / folder, tmp_path / folder) / name
    path.write_text(json.dumps(json.loads(path.read_text()) | {"format_version": 99}))
    with pytest.raises(qb.InputError, match=r"format version 99.*Upgrade qbjax"):
        load(path.parent)


def test_draws_open_in_arviz():
    draws = qb.load(DATA / "run-1")["matched"].draws
    data = draws.to_arviz()
    assert (data.groups(), data.posterior["kappa"].dims) == (["posterior", "sample_stats"], ("chain", "draw"))
    assert float(arviz.ess(data)["kappa"]) == pytest.approx(draws.ess["kappa"])
    np.testing.assert_array_equal(data.sample_stats["lp"], draws.log_density)


if __name__ == "__main__":
    LISTED.write_text("\n".join(public_names()) + "\n")

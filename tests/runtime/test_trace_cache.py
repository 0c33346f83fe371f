"""A kept trace must serve the program that it was made for, and no other."""

import functools
import os
import shutil
import subprocess
import sys
from pathlib import Path

import equinox as eqx
import jax
import numpy as np
import pytest

import qbjax as qb
from qbjax.posterior.samplers.mixture import moments
from qbjax.runtime import disk_cache, trace_cache

SCRIPT = """
import sys, warnings
import numpy as np
import qbjax as qb
warnings.simplefilter("error")
qb.configure(cpu_devices=2, cache="cache")
model = qb.read_mod("m.mod")
labels = [("e", "x", horizon) for horizon in range(4)]
target = qb.Target(0.5 ** np.arange(4), covariance=1e-6 * np.eye(4), nobs=100, labels=labels)
posterior = qb.QuasiPosterior(qb.MinimumDistance(model.responses(target), target), {"a": qb.priors.Uniform(0, 0.9)})
print(qb.find_mode(posterior, 0, starts=2, explore=False, progress=False).params["a"], "blackjax" in sys.modules)
"""
MOD = "var x; varexo e; parameters a; a = 0.1; model(linear); x = a*x(-1) + e; end; shocks; var e = 1; end;"


def run(folder, script, **environment):
    done = subprocess.run(
        [sys.executable, "-c", script], cwd=folder, env=os.environ | environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return done.stdout.split()


@pytest.mark.slow
def test_a_later_process_traces_nothing_until_the_model_changes(tmp_path):
    """The search imports blackjax only to trace the program that evaluates its starts."""
    (tmp_path / "m.mod").write_text(MOD)
    (first, traced), again = (run(tmp_path, SCRIPT, PYTHONHASHSEED=seed) for seed in "12")
    assert (float(first), traced) == (pytest.approx(0.5), "True")
    assert again == [first, "False"]
    (tmp_path / "m.mod").write_text(MOD.replace("a*x", "2*a*x"))
    assert float(run(tmp_path, SCRIPT)[0]) == pytest.approx(0.25)


@pytest.mark.slow
def test_a_change_of_our_source_is_noticed_even_under_a_running_process(tmp_path):
    shutil.copytree(Path(qb.__file__).parent, tmp_path / "qbjax", ignore=shutil.ignore_patterns("__pycache__"))
    script = """
import pathlib
import numpy as np
import qbjax as qb
from qbjax.runtime.compilation import compiled
from qbjax.posterior.samplers import mixture
qb.configure(cache="cache")
file = pathlib.Path(mixture.__file__)
file.write_text(file.read_text().replace("mean = weights @ z", "mean = 2 * weights @ z")) if {} else None
print(compiled(mixture.moments)(np.ones((3, 1)), np.ones(3))[0][0])
"""
    assert [run(tmp_path, script.format(upgrade)) for upgrade in (False, True, False)] == [["3.0"], ["3.0"], ["6.0"]]


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setattr(trace_cache, "_folder", tmp_path / "traces")
    return tmp_path / "traces"


def factor_used(factor, static=(), shape=(), function=moments, tree=None):
    """Offer a trace that multiplies by `factor`. A kept one shows by having another."""
    shapes = [jax.ShapeDtypeStruct(shape, float)]
    flat, _ = trace_cache.kept(lambda: (lambda x: [factor * x], tree), function, static, shapes)
    return flat(np.ones(shape))[0].max()


def test_anything_that_could_change_a_trace_gives_a_new_one(folder):
    assert [factor_used(1, (1, "a")), factor_used(2, (1, "a"))] == [1, 1]
    assert factor_used(3, (1.0, "a")) == 3
    assert factor_used(4, (1, "a"), shape=(1,)) == 4
    assert factor_used(5, (1, "a"), function=qb.compare) == 5
    with jax.threefry_partitionable(False):
        assert factor_used(6, (1, "a")) == 6


def own(x):
    return x


@functools.cache
def remembered(x):
    return x


class Own(eqx.Module):
    x: float


class Secretive:
    def __reduce__(self):
        return dict, ()


@pytest.mark.parametrize(
    "static",
    [
        own,
        lambda x: x,
        remembered,
        jax.jit(own),
        jax.custom_jvp(own),
        functools.partial(own),
        jax.tree.structure(jax.tree_util.Partial(own)),
        jax.tree.structure(Own(1.0)),
        Secretive(),
    ],
)
def test_a_program_that_holds_a_users_code_is_never_kept(folder, static):
    assert [factor_used(1, [static]), factor_used(2, [static]), factor_used(3, function=own)] == [1, 2, 3]
    assert not folder.exists()


def test_a_result_that_holds_a_module_keeps_its_tree(folder):
    tree = jax.tree.structure(qb.priors.Beta(0.5, 0.1))
    assert [factor_used(1, tree=tree), factor_used(2, tree=tree)] == [1, 1]
    assert trace_cache.kept(None, moments, (), [jax.ShapeDtypeStruct((), float)])[1] == tree


@pytest.mark.parametrize("damage", [lambda content: b"", lambda content: content[:-9], lambda content: content[::-1]])
def test_a_damaged_file_is_replaced(folder, damage):
    factor_used(1)
    (file,) = folder.iterdir()
    file.write_bytes(damage(file.read_bytes()))
    assert [factor_used(2), factor_used(3)] == [2, 2]


def test_a_folder_that_cannot_be_written_only_costs_time(folder):
    folder.write_text("in the way")
    assert [factor_used(1), factor_used(2)] == [1, 2]


def test_a_whole_file_that_cannot_be_loaded_is_replaced(folder):
    factor_used(1)
    (file,) = folder.iterdir()
    disk_cache.write(folder, file.stem, b"not a pickle")
    assert [factor_used(2), factor_used(3)] == [2, 2]

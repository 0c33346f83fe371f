import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import jaxlib
import lineax
import numpy as np
import pytest
from jax.extend.core import jaxpr_as_fun

import qbjax as qb
from qbjax.runtime.compilation import batched
from qbjax.runtime.lapack_guard import guarded, splits_batches


def python(code, **variables):
    environment = {name: value for name, value in os.environ.items() if name != "JAX_ENABLE_X64"} | variables
    return subprocess.run(
        [sys.executable, "-c", code], env=environment, capture_output=True, text=True, check=True
    ).stdout


@pytest.mark.parametrize("imports", ["qbjax, jax", "jax, qbjax"])
def test_importing_turns_on_doubles_and_nothing_else(imports):
    code = f"import {imports}; print(jax.numpy.ones(1).dtype, jax.device_count('cpu'))"
    assert python(code).split() == ["float64", "1"]


@pytest.mark.parametrize("imports", ["qbjax as qb, jax", "jax, qbjax as qb"])
def test_a_choice_of_single_precision_is_kept_and_named(imports):
    code = f"""
import os, {imports}
print(os.environ["JAX_ENABLE_X64"], jax.numpy.ones(1).dtype)
target = qb.Target([0.1], se=[1.0])
with jax.enable_x64():
    criterion = qb.MinimumDistance(lambda p: p["a"] * jax.numpy.ones(1), target)
    print(qb.QuasiPosterior(criterion, dict(a=qb.priors.Normal(0, 1))).criterion.distance(dict(a=0.0)) == 0.1**2 / 2)
try:
    criterion.distance(dict(a=0.0))
except qb.InputError as error:
    print(error)
"""
    lines = python(code, JAX_ENABLE_X64="0").splitlines()
    assert lines[:2] == ["0 float32", "True"]
    assert "needs 64-bit floats" in lines[2]
    assert "JAX_ENABLE_X64=0" in lines[2]


def test_work_is_refused_once_doubles_are_switched_off():
    model, data = qb.models.medium_scale(), qb.datasets.us_var().iloc[:, :2]
    var = qb.VAR(data, lags=1, identification=qb.identification.Recursive({"first": data.columns[0]}))
    calls = [model.solve, qb.models.medium_scale, lambda: var.target(0, max_horizon=2)]
    for call in calls:
        with jax.enable_x64(False), pytest.raises(qb.InputError, match=r"64-bit floats.*switched them off"):
            call()


@pytest.mark.slow
def test_devices_can_be_configured_after_every_import():
    code = "from qbjax import *; import jax; configure(cpu_devices=3, cache=False); print(jax.device_count('cpu'))"
    assert python(code).split() == ["3"]


def test_help_does_not_import_jax():
    code = "import sys; from qbjax.cli import app; app(['--help'], standalone_mode=False); print('jax' in sys.modules)"
    assert python(code).split()[-1] == "False"


@pytest.mark.parametrize(("arguments", "code", "words"), [(["--version"], 0, "qbjax 0."), (["run", "x"], 2, "Error")])
def test_the_command_ends_with_its_code_and_all_its_output(arguments, code, words):
    environment = {name: value for name, value in os.environ.items() if name != "PYTHONUNBUFFERED"}
    done = subprocess.run([sys.executable, "-m", "qbjax", *arguments], env=environment, capture_output=True, text=True)
    assert done.returncode == code
    assert words in done.stdout + done.stderr


def test_every_public_name_loads():
    assert all(getattr(qb, name).__doc__ for name in qb.__all__)
    with pytest.raises(AttributeError, match="Did you mean 'estimate'"):
        _ = qb.estimat


@batched(cpu_rows=32)
def _factorise(shift, matrix):
    def triangle(_, matrix):
        return jnp.linalg.qr(matrix, mode="r")

    return jnp.abs(jax.lax.fori_loop(0, 2, triangle, matrix + shift)), jnp.linalg.solve(matrix, matrix[0])


def test_batches_of_large_factorisations_finish_on_all_devices():
    """Unguarded, jaxlib's thread pool hangs on this. The count is not a multiple of the devices or the rows."""
    matrices = np.random.default_rng(0).normal(size=(301, 40, 40))
    triangles, solutions = _factorise(np.float64(1), matrices)
    np.testing.assert_allclose(triangles, np.abs(np.linalg.qr(matrices + 1, mode="r")), atol=1e-9)
    np.testing.assert_allclose(solutions, np.linalg.solve(matrices, matrices[:, 0, :, None])[..., 0], rtol=1e-6)


def test_methods_can_be_jitted_as_they_are():
    model, target = qb.models.small_new_keynesian(), qb.Target([0.2], [[1.0]], nobs=9, labels=[("technology", "pi", 0)])
    criterion = qb.MinimumDistance(model.responses(target), target)
    posterior = qb.QuasiPosterior(criterion, {"kappa": qb.priors.Flat(0, 1)})
    for function in (criterion.f, model.solve, criterion.log_likelihood, posterior.log_density):
        for _ in range(2):
            shapes = jax.jit(function).eval_shape({"kappa": 0.1})
        assert jax.tree.structure(shapes) == jax.tree.structure(
            jax.eval_shape(lambda p, f=function: f(p), {"kappa": 0.1})
        )


@pytest.mark.parametrize(
    ("version", "hangs"), [("0.9.2", False), ("0.10.0", True), ("0.11.0", True), ("0.11.1", False), ("0.12.0.1", False)]
)
def test_the_guard_is_only_for_the_versions_whose_lapack_calls_use_the_thread_pool(version, hangs):
    assert splits_batches(version) == hangs


@pytest.mark.skipif(not splits_batches(jaxlib.__version__), reason="This jaxlib needs no guard")
def test_the_guard_reaches_the_solves_inside_lineax():
    """A numerical steady state is found with them, so without the guard an estimation hangs."""

    def solve(matrix, vector):
        return lineax.linear_solve(lineax.MatrixLinearOperator(matrix), vector, lineax.QR(), throw=False).value

    rng = np.random.default_rng(0)
    matrices, vectors = rng.normal(size=(256, 24, 24)), rng.normal(size=(256, 24))
    program = jax.jit(jaxpr_as_fun(guarded(jax.make_jaxpr(jax.vmap(solve))(matrices, vectors))))
    calls = [line for line in program.lower(matrices, vectors).as_text().splitlines() if "@lapack" in line]
    assert calls
    assert not any("tensor<256x" in call for call in calls)
    expected = np.linalg.solve(matrices, vectors[..., None])[..., 0]
    np.testing.assert_allclose(program(matrices, vectors)[0], expected, rtol=1e-6)

"""A kernel as a JAX function, shown on the inverse."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import Mesh, PartitionSpec

from qbjax.linalg.small import invert
from qbjax.runtime import kernels
from tests.kernels import assert_close, each_variant, needs_kernels, on

pytestmark = needs_kernels


def matrices(*batch, size=5):
    return np.random.default_rng(0).normal(size=(*batch, size, size))


def by_numpy(a):
    return np.linalg.inv(a), np.linalg.slogdet(a)[1]


def calls(function, *arguments, platform="cpu"):
    return jax.jit(function).trace(*arguments).lower(lowering_platforms=(platform,)).as_text().count("@qbjax_")


@pytest.mark.sanitised
@each_variant
@pytest.mark.parametrize(("count", "size"), [(0, 3), (1, 3), (2, 9), (3, 4), (13, 7), (9, 17), (5, 50)])
def test_the_inverse_agrees_with_numpy(variant, count, size):
    a = matrices(count, size=size)
    assert_close(on(variant, jax.vmap(invert), a), by_numpy(a))


@pytest.mark.sanitised
@each_variant
def test_a_bad_matrix_spoils_only_itself(variant):
    a = matrices(9)
    a[1, 2, 3], a[4], a[6, 0, 0] = np.nan, 0.0, np.inf
    inverse, log_size = on(variant, jax.vmap(invert), a)
    good = [0, 2, 3, 5, 7, 8]
    assert_close((inverse[good], log_size[good]), by_numpy(a[good]))
    assert not np.isfinite(log_size[[1, 4, 6]]).any()


@pytest.mark.parametrize("size", [1, 2, 5, 50])
def test_the_jax_path_agrees_with_numpy(size):
    a = matrices(7, size=size)
    assert_close(on("jax", jax.vmap(invert), a), by_numpy(a))


def test_nested_maps_make_one_call():
    a, nested = matrices(3, 2, 4), jax.vmap(jax.vmap(jax.vmap(invert), 1, 1))
    assert_close(jax.jit(nested)(a), by_numpy(a))
    assert calls(nested, a) == 1


def test_it_runs_eagerly_and_in_loops():
    a = matrices()
    assert_close(invert(a), by_numpy(a))
    with jax.disable_jit():
        assert_close(invert(a), by_numpy(a))
    assert_close(jax.lax.map(invert, matrices(3)), by_numpy(matrices(3)))
    assert_close(jax.lax.while_loop(lambda s: s[0] < 2, lambda s: (s[0] + 1, invert(s[1])[0]), (0, a))[1], a)


@pytest.mark.parametrize("checked", [False, True])
def test_it_runs_on_each_device(checked):
    a, rows, mesh = matrices(6), PartitionSpec("rows"), Mesh(np.array(jax.devices()), ("rows",))
    sharded = jax.shard_map(jax.vmap(invert), mesh=mesh, in_specs=rows, out_specs=rows, check_vma=checked)
    assert_close(jax.jit(sharded)(a), by_numpy(a))


@pytest.mark.usefixtures("each_path")
def test_a_loop_of_inverses_has_second_derivatives():
    def value(inverse):
        def step(a, _):
            return inverse(a)[0] + jnp.eye(3), inverse(a)[1]

        return lambda a: jax.lax.scan(step, a, length=3)[1].sum()

    a, expected = matrices(size=3), value(lambda a: (jnp.linalg.inv(a), jnp.linalg.slogdet(a)[1]))
    assert_close(jax.jit(jax.hessian(value(invert)))(a), jax.jit(jax.hessian(expected))(a))


def test_the_choice_of_kernels_is_part_of_a_programs_key():
    function, a = jax.jit(invert), matrices()
    assert calls(function, a) == 1
    with kernels.using("jax"):
        assert calls(function, a) == 0
    assert calls(function, a) == 1


def test_other_platforms_and_single_precision_get_no_custom_call():
    a = matrices(3)
    assert calls(jax.vmap(invert), a, platform="cuda") == 0
    with jax.enable_x64(False):
        assert calls(jax.vmap(invert), a.astype(np.float32)) == 0


def test_a_users_export_needs_nothing_of_ours():
    a = matrices(3)
    exported = jax.export.export(jax.jit(jax.vmap(invert)))(a)
    assert "@qbjax_" not in exported.mlir_module()
    assert_close(jax.export.deserialize(exported.serialize()).call(a), by_numpy(a))

"""The medium-scale model against figures that were computed elsewhere. See `tests/data/README.md`."""

import contextlib
import functools

import blackjax
import jax
import numpy as np
import pandas as pd
import pytest

import qbjax as qb
from qbjax.posterior.density import Points
from qbjax.posterior.quasi_posterior import density_of
from qbjax.posterior.samplers.metropolis import first_moves, run_chains
from tests.problems import DATA, central_difference, medium_scale, reference_qml

REFERENCE = reference_qml()
HARD = "xi_w=0.1"
ORDINARY = [name for name in REFERENCE if name != HARD]


def test_responses():
    table = pd.read_csv(DATA / "medium_scale_responses.csv").assign(se=1.0).rename(columns={"response": "estimate"})
    target = qb.read_target(table, nobs=229)
    np.testing.assert_allclose(qb.models.medium_scale().responses(target)({}), target.estimate, atol=1e-8, rtol=0)


def test_a_weak_rule_is_indeterminate():
    status = qb.models.medium_scale().solve({"r_pi": 0.8}).status
    assert status == "indeterminate"
    assert "r_pi=0.8: 8 explosive roots for 9 forward-looking variables" in status.message


@functools.cache
def variant(name):
    posterior = medium_scale().fix(**REFERENCE[name]["fixed"])
    return posterior, qb.find_mode(posterior, jax.random.key(0))


@pytest.mark.slow
@pytest.mark.optimised
@pytest.mark.parametrize("name", ORDINARY)
def test_mode_and_laplace(name):
    posterior, mode = variant(name)
    assert mode.status.ok
    assert mode.log_density == pytest.approx(REFERENCE[name]["log_posterior_at_mode"], abs=2e-3)
    with pytest.warns(qb.QbjaxWarning, match="2 separate modes") if name == "S2=2" else contextlib.nullcontext():
        laplace = qb.evidence(posterior, jax.random.key(1), method="laplace", mode=mode)
    assert laplace.log_qml == pytest.approx(REFERENCE[name]["laplace"], abs=0.05)


@pytest.mark.slow
@pytest.mark.optimised
@pytest.mark.parametrize("name", ORDINARY)
def test_auto(name):
    posterior, mode = variant(name)
    result = qb.evidence(posterior, jax.random.key(1), mode=mode)
    assert result.status.ok
    assert result.log_qml == pytest.approx(REFERENCE[name]["log_qml"], abs=0.2)
    assert result.se <= 0.1


@pytest.mark.slow
@pytest.mark.optimised
def test_local_searches_alone_find_both_modes():
    mode = qb.find_mode(variant("S2=2")[0], jax.random.key(0), explore=False)
    assert [local.status.name for local in mode.local_modes if local.matters] == ["ok", "ok"]


@pytest.mark.slow
@pytest.mark.optimised
def test_auto_finds_the_mass_that_local_searches_miss():
    posterior, mode = variant(HARD)
    result = qb.evidence(posterior, jax.random.key(1), mode=mode)
    assert result.log_qml == pytest.approx(44.6, abs=1.0)
    assert result.method.startswith("smc")
    assert not mode.status.ok
    assert np.isnan(result.estimates["laplace"].log_qml)


@pytest.mark.slow
@pytest.mark.optimised
def test_gradient_and_hessian_agree_with_finite_differences():
    posterior, mode = variant("baseline")

    def log_density(x):
        return posterior.log_density(dict(zip(mode.names, x, strict=True)))

    both, at_mode = jax.jit(jax.value_and_grad(log_density)), np.array(list(mode.params.values()))
    away = 0.97 * at_mode
    np.testing.assert_allclose(both(away)[1], central_difference(lambda x: both(x)[0], away, 1e-4), rtol=1e-6)
    scale = np.sqrt(np.outer(mode.hessian.diagonal(), mode.hessian.diagonal()))
    np.testing.assert_allclose(
        mode.hessian / scale, central_difference(lambda x: both(x)[1], at_mode) / scale, atol=1e-7
    )
    value, gradient = both(np.where(np.array(mode.names) == "r_pi", 0.5, at_mode))
    assert value == -np.inf
    assert np.isfinite(gradient).all()


@pytest.mark.slow
def test_lowers_for_cuda():
    density, key = density_of(medium_scale()), jax.random.key(0)
    z = np.zeros((64, len(density.names)))

    def log_kernel(z):
        return density.at(z).log_kernel

    def metropolis(z):
        return run_chains(density, Points(z, z[:, 0], z[:, 0]), first_moves(z.shape[1]), np.float64(1), key, 50)

    def nuts(z):
        sampler = blackjax.nuts(log_kernel, 0.1, np.ones(len(z)))
        return sampler.step(key, sampler.init(z))[0].position

    jobs = [
        (log_kernel, z[0]),
        (jax.vmap(log_kernel), z),
        (jax.grad(log_kernel), z[0]),
        (metropolis, z),
        (jax.vmap(nuts), z),
    ]
    for function, argument in jobs:
        exported = jax.export.export(jax.jit(function), platforms=["cuda"])(argument)
        assert exported.platforms == ("cuda",)
        assert "lapack" not in exported.mlir_module()
        assert "python_gpu_callback" not in exported.mlir_module()

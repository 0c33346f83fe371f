"""Local projections give the same numbers directly, under `jit` and under `vmap`."""

import functools

import jax
import numpy as np
import pytest

import qbjax as qb
from qbjax.target import derivation_of
from tests.empirical.test_var_options import KEY, economy, external


def one_sample(seed):
    data, shock, proxy = economy(140, seed)
    return data.to_numpy(), np.column_stack([shock[data.index], proxy[data.index]])


VALUES, OUTSIDE = map(np.stack, zip(*map(one_sample, range(3)), strict=True))


def projections(kind, values, outside, lags=1, **options):
    kinds = {
        "recursive": {"augment": True, "bias_correction": True},
        "observed": {"shocks": {"money": outside[:, 1]}, "bias_correction": True, "contemporaneous": ["y"]},
        "external": {"identification": external({"a": outside[:, 0], "b": outside[:, 1]}, flip=["money"])},
    }
    return qb.LocalProjections({"r": values[:, 0], "y": values[:, 1]}, lags=lags, **kinds[kind], **options)


def target_of(kind, values, outside, **options):
    responses = {"r": "r", "level": "cumsum(y)"}
    return projections(kind, values, outside).target(KEY, max_horizon=3, responses=responses, **options)


def assert_same(traced, direct, row=...):
    assert traced.labels == direct.labels
    assert np.asarray(traced.nobs)[row] == direct.nobs
    np.testing.assert_allclose(traced.estimate[row], direct.estimate, atol=1e-11)
    np.testing.assert_allclose(traced.covariance[row], direct.covariance, atol=1e-11)
    np.testing.assert_allclose(derivation_of(traced).terms[row], derivation_of(direct).terms, atol=1e-11)


@pytest.mark.parametrize("kind", ["recursive", "observed", "external"])
def test_mapped_samples_repeat_direct_calls_and_failures_are_nan(kind):
    values, outside = VALUES[[0, 1, 2, 2, 2, 2, 2]], OUTSIDE[[0, 1, 2, 2, 2, 2, 2]]
    values[2, 50, 0], values[3, :, 1] = np.nan, 2 * values[3, :, 0]
    outside[4, 7:], outside[5, 1:, 1], outside[6, 50] = np.nan, values[5, :-1, 0], np.inf
    mapped = jax.jit(jax.vmap(functools.partial(target_of, kind)))(values, outside)
    for row in range(2):
        assert_same(mapped, target_of(kind, values[row], outside[row]), row)
    for row in range(2, 4 if kind == "recursive" else 7):
        assert np.isnan(mapped.estimate[row]).all()
        assert np.isnan(mapped.covariance[row]).all()
        with pytest.raises(qb.InputError):
            target_of(kind, values[row], outside[row])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "bootstrap"), [("recursive", "wild"), ("observed", "residual"), ("external", "block")]
)
def test_a_traced_bootstrap_repeats_a_direct_one(kind, bootstrap):
    target = functools.partial(target_of, kind, bootstrap=bootstrap, replications=70)
    direct = target(VALUES[1], OUTSIDE[1])
    assert_same(jax.jit(target)(VALUES[1], OUTSIDE[1]), direct)
    assert_same(jax.vmap(target)(VALUES, OUTSIDE), direct, 1)


@pytest.mark.slow
def test_only_the_key_or_the_shock_need_be_mapped():
    fitted, keys = projections("observed", VALUES[0], OUTSIDE[0]), jax.random.split(KEY)

    def errors(key):
        return fitted.target(key, max_horizon=1, bootstrap="residual", replications=20).se

    np.testing.assert_allclose(jax.vmap(errors)(keys), [errors(key) for key in keys])
    assert not np.allclose(*map(errors, keys))

    def responses(outside):
        return projections("observed", VALUES[0], outside).irf(2)

    np.testing.assert_allclose(jax.vmap(responses)(OUTSIDE), [responses(outside) for outside in OUTSIDE], atol=1e-12)


@pytest.mark.slow
def test_a_criterion_chooses_the_lags_of_each_mapped_sample():
    values = VALUES.copy()
    for t in range(2, values.shape[1]):
        values[1, t] -= 0.7 * values[1, t - 2]

    def summary(values, outside):
        fitted = projections("observed", values, outside, "bic", max_lags=2, augment=True)
        target = fitted.target(max_horizon=2)
        return fitted.lags, fitted.nobs, target.estimate, target.covariance

    mapped = jax.jit(jax.vmap(summary))(values, OUTSIDE)
    assert set(mapped[0].tolist()) == {1, 2}
    for ours, direct in zip(mapped, zip(*map(summary, values, OUTSIDE), strict=True), strict=True):
        np.testing.assert_allclose(ours, direct, atol=1e-11)


@pytest.mark.slow
def test_an_experiment_repeats_a_direct_call():
    def replication(key, periods):
        shock, noise = jax.random.normal(key, (2, periods))
        fitted = qb.LocalProjections({"y": shock + noise}, lags=1, shocks={"e": shock}, augment=True)
        return {"se": fitted.target(key, max_horizon=2, bootstrap="block", replications=30).se}

    result = qb.montecarlo.run(replication, 80, replications=4, seed=3)
    np.testing.assert_allclose(result.values()["se"][2], replication(qb.montecarlo.replication_key(3, 2), 80)["se"])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"max_horizon": 115}, "horizon 115 has 3 complete periods"),
        ({"max_horizon": 2, "hac_lags": 200}, "Lower it"),
        ({"max_horizon": 2, "normalisation": [("y", "r", 0, 1)]}, "zero by assumption"),
    ],
)
def test_what_the_shapes_show_is_an_error_under_jit_too(options, message):
    with pytest.raises(qb.InputError, match=message):
        jax.jit(lambda values: projections("recursive", values, OUTSIDE[0]).target(**options))(VALUES[0])

import jax
import numpy as np
import pytest
from scipy import special, stats

from qbjax.runtime import keys

KEY = jax.random.key(0)


def test_the_generator_gives_the_published_words():
    """The first five of SplitMix64 from the seed 1234567."""
    expected = [
        6457827717110365317,
        3203168211198807973,
        9817491932198370423,
        4593380528125082431,
        16408922859458223821,
    ]
    assert keys.split_mix(np.uint64(1234567), 5).tolist() == expected
    assert jax.jit(keys.split_mix, static_argnums=1)(np.uint64(1234567), 5).tolist() == expected


def test_keys_split_as_in_jax():
    expected = jax.random.key_data(jax.random.split(KEY, 3))
    for split in (keys.split, jax.jit(keys.split, static_argnums=1)):
        np.testing.assert_array_equal([jax.random.key_data(key) for key in split(KEY, 3)], expected)


def test_variates_are_the_same_directly_and_under_jit():
    def draw(key):
        return keys.uniform(key, (3, 700)), keys.normal(key, (2000,)), keys.log_gamma(key, np.array([0.01, 1, 30]), 500)

    for direct, traced in zip(draw(KEY), jax.jit(draw)(KEY), strict=True):
        assert isinstance(direct, np.ndarray)
        np.testing.assert_allclose(traced, direct, rtol=1e-11, atol=1e-13)


def test_the_streams_of_neighbouring_keys_are_normal_and_unrelated():
    draws = np.array([keys.normal(key, (5000,)) for key in keys.split(KEY, 20)])
    assert stats.kstest(draws.ravel(), "norm").pvalue > 1e-3
    series = np.concatenate([draws[:, 1:], draws[:, :-1]])
    correlations = np.corrcoef(series)[np.triu_indices(len(series), 1)]
    assert stats.kstest(correlations * 5000**0.5, "norm").pvalue > 1e-3


@pytest.mark.parametrize("shape", [0.05, 0.7, 1.0, 4.0, 1e6])
def test_gamma_variates(shape):
    draws = keys.log_gamma(KEY, np.array([shape]), 50_000)[:, 0]
    assert stats.kstest(draws, stats.loggamma(shape).cdf).pvalue > 1e-3


def test_gamma_variates_that_underflow_and_shapes_that_are_impossible():
    tiny, *impossible = keys.log_gamma(KEY, np.array([1e-4, -1.0, np.nan, np.inf]), 10_000).T
    assert tiny.mean() == pytest.approx(special.digamma(1e-4), abs=4 * special.polygamma(1, 1e-4) ** 0.5 / 100)
    assert np.isnan(impossible).all()

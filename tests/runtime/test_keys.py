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


def test_the_normals_of_a_stream_are_independent_and_standard():
    first, second = (keys.normal(stream, (2, 100_000)) for stream in keys.split(keys.as_stream(0)))
    rows = np.vstack([first, second, keys.normal(keys.as_stream(1), (1, 100_000))])  # a word gives one of each row
    for row in rows:
        assert stats.kstest(row, "norm").statistic < 0.006
    both = np.vstack([rows, rows**2, np.roll(rows, 1, 1)])
    assert np.abs(np.corrcoef(both) - np.eye(15))[:5, :5].max() < 0.013
    assert np.abs(np.corrcoef(both) - np.eye(15)).max() < 0.03  # a square has heavier tails
    assert (np.abs(rows) > 4).sum() == pytest.approx(2 * rows.size * stats.norm.sf(4), abs=20)


def test_a_stream_is_the_same_from_a_seed_from_its_key_and_under_jit():
    def draw(key):
        stream = keys.fold_in(keys.as_stream(key), 3)
        return keys.normal(stream, (7,)), keys.log_gamma(stream, np.array([2.5, 80.0]), 3)

    direct = draw(2**40 + 5)
    for other in (draw(jax.random.key(2**40 + 5)), jax.jit(draw)(jax.random.key(2**40 + 5))):
        for ours, theirs in zip(direct, other, strict=True):
            np.testing.assert_allclose(ours, theirs, rtol=1e-9)

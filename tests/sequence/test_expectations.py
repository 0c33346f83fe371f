"""Frictions of information, against the sum over the dates at which agents revise their beliefs."""

import jax
import numpy as np
import pytest

import qbjax as qb
from tests.kernels import VARIANTS, assert_close, on

PERIODS = 11
MATRIX = np.random.default_rng(0).normal(size=(PERIODS, PERIODS))
T, S = np.ogrid[:PERIODS, :PERIODS]


def by_revisions(beliefs):
    """A revision at date u of what is expected for period s is a new shock, which lies s - u periods ahead."""
    revisions = np.diff(np.where(S > T, beliefs, 1.0), axis=0, prepend=0.0)
    return sum(revisions[u] * np.pad(MATRIX, (u, 0))[:PERIODS, :PERIODS] for u in range(PERIODS))


def sticky(rate):
    return by_revisions(1 - rate ** (T + 1))


def discounted(rate):
    return by_revisions(rate ** abs(S - T))


@pytest.mark.sanitised
@pytest.mark.parametrize("variant", ["jax", *VARIANTS])
def test_values_and_derivatives(variant):
    def both(rate):
        return jax.numpy.stack([qb.sticky_expectations(MATRIX, rate), qb.cognitive_discounting(MATRIX, rate)])

    def expected(rate):
        return np.stack([sticky(rate), discounted(rate)])

    def everything(rate):
        return both(rate), jax.grad(lambda x: (both(x) * MATRIX).sum())(rate)

    rates = np.array([0.0, 0.7])
    values, slopes = on(variant, jax.vmap(everything), rates)
    assert_close(values, np.array([expected(rate) for rate in rates]), 1e-13)
    assert_close(slopes, np.array([(expected(rate + 1e-20j) * MATRIX).sum().imag * 1e20 for rate in rates]), 1e-12)


def test_a_matrix_of_expectations_takes_a_whole_block():
    beliefs = np.where(S > T, np.random.default_rng(1).uniform(size=MATRIX.shape), 1.0)
    found = jax.jit(lambda x: qb.with_expectations({"c": {"r": MATRIX}}, x))(beliefs)
    assert_close(found["c"]["r"], by_revisions(beliefs), 1e-13)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: qb.sticky_expectations(MATRIX, 1.2), "stickiness is 1.2. It must lie between 0 and 1"),
        (lambda: qb.cognitive_discounting(MATRIX[:3], 0.5), r"has shape \(3, 11\). It must be square"),
        (lambda: qb.with_expectations(MATRIX, np.ones((3, 3))), r"expectations has shape \(3, 3\)"),
        (lambda: qb.with_expectations(MATRIX, np.triu(np.ones(MATRIX.shape))), "may need to be transposed"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(qb.InputError, match=message):
        call()

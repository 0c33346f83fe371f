"""The density of a moving average, against SciPy's multivariate normal and finite differences."""

import jax
import numpy as np
import pytest
import scipy.stats

from qbjax.sequence.moving_average import lagged_products
from qbjax.sequence.toeplitz import log_densities, log_density

PERIODS, SERIES, MEMORY = 10, 2, 4
COEFFICIENTS, TILT = np.random.default_rng(0).normal(size=(2, MEMORY, SERIES, 3))
DATA, SHIFT = np.random.default_rng(1).normal(size=(2, PERIODS, SERIES))


def normal(coefficients, data):
    """The covariance comes from the matrix that maps all shocks to all data."""
    shifts = (np.eye(len(data), len(data) + MEMORY, MEMORY - lag) for lag in range(MEMORY))
    loading, seen = sum(map(np.kron, shifts, coefficients)), ~np.isnan(data.ravel())
    return scipy.stats.multivariate_normal(cov=loading[seen] @ loading[seen].T).logpdf(data.ravel()[seen])


@pytest.mark.parametrize(
    ("gaps", "promised"),
    [
        ([], 0),
        pytest.param([1, 8, 9], 4, marks=pytest.mark.slow),
        pytest.param([1, 8, 9], None, marks=pytest.mark.slow),
    ],
)
def test_the_terms_and_the_gradient_are_those_of_the_normal_density(gaps, promised):
    data = np.where(np.isin(np.arange(DATA.size), gaps).reshape(DATA.shape), np.nan, DATA)

    @jax.jit
    def evaluate(coefficients):
        def moments(step):
            moved = coefficients + step * TILT
            return lagged_products(moved, moved, PERIODS - 1), data + step * SHIFT, promised

        return log_densities(*moments(0.0)), *jax.value_and_grad(lambda step: log_density(*moments(step)))(0.0)

    terms, value, slope = evaluate(COEFFICIENTS)
    expected = [normal(COEFFICIENTS, data[: last + 1]) for last in range(PERIODS)]
    np.testing.assert_allclose(np.r_[np.cumsum(terms), value], [*expected, expected[-1]], rtol=1e-11)
    above, below = (normal(COEFFICIENTS + step * TILT, data + step * SHIFT) for step in (1e-5, -1e-5))
    assert slope == pytest.approx((above - below) / 2e-5, rel=1e-7)

    terms, value, slope = evaluate(COEFFICIENTS[:, [0, 0]])
    assert (terms.max(), value, slope) == (-np.inf, -np.inf, 0.0)

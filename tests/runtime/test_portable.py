import jax
import numpy as np
import pytest
import threadpoolctl

from qbjax.runtime import portable

GOOD = np.array([[4.0, 1.0], [1.0, 2.0]])


@pytest.mark.parametrize(
    ("function", "bad"),
    [
        (portable.cholesky, [[1.0, 2.0], [2.0, 1.0]]),
        (portable.inverse, [[1.0, 1.0], [1.0, 1.0]]),
        (lambda x: portable.inverse_of_lower(x * np.tri(2)), [[1.0, 0.0], [1.0, 0.0]]),
        (lambda x: portable.eigh(x)[0], [[np.nan, 0.0], [0.0, 1.0]]),
    ],
    ids=["cholesky", "inverse", "inverse_of_lower", "eigh"],
)
def test_a_matrix_that_fails_spoils_no_other_and_raises_nothing(function, bad):
    direct, traced = (run(np.array([GOOD, bad])) for run in (function, jax.jit(function)))
    np.testing.assert_allclose(direct[0], traced[0], atol=1e-15)
    assert not np.isfinite(direct[1]).all()
    assert not np.isfinite(traced[1]).all()


def test_logsumexp_of_extremes():
    rows = np.array([[1000.0, 1000.0], [-np.inf, -np.inf], [-np.inf, 3.0], [np.inf, 0.0]])
    np.testing.assert_allclose(portable.portable(portable.logsumexp)(rows, 1), [1000 + np.log(2), -np.inf, 3, np.inf])


def test_only_the_needed_rows_are_computed():
    seen, needed = [], np.array([False, True, False, True])
    results = portable.at_rows(needed, lambda rows: seen.append(rows) or {"twice": 2 * rows}, np.arange(4))
    assert (seen[0].tolist(), results["twice"][needed].tolist()) == ([1, 3], [2, 6])


def test_blas_gets_its_threads_back_after_nested_calls():
    def threads():
        return {library["num_threads"] for library in threadpoolctl.threadpool_info() if library["user_api"] == "blas"}

    with threadpoolctl.threadpool_limits(2, "blas"):
        before = threads()
        assert portable.portable(lambda: (portable.portable(threads)(), threads()))() == ({1}, {1})
        assert threads() == before

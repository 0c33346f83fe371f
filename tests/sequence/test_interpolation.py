import jax
import numpy as np
import pytest
import scipy

import qbjax as qb
from qbjax.sequence.interpolation import JacobianGrid

T, S = np.indices((12, 12))


def exact(mpc):
    """Spending a share of cash on hand, and a Jacobian that is linear in that share."""
    return {"c": {"y": mpc * (1 - mpc) ** abs(T - S) * (T >= S), "r": mpc * np.eye(12)}}


def grid_of(values, **options):
    return JacobianGrid(values, [exact(value) for value in values], **options)


@pytest.mark.parametrize("values", [[0.5, 0.1, 0.3], [0.1, 0.15, 0.3, 0.32, 0.4, 0.5]])
def test_it_is_scipys_spline_with_its_derivatives(values):
    grid, ordered = grid_of(values, tolerance=np.inf), sorted(values)
    spline = scipy.interpolate.CubicSpline(ordered, [exact(value)["c"]["y"] for value in ordered])

    @jax.jit
    @jax.vmap
    def expansion(value):
        def f(x):
            return grid(x)["c"]["y"]

        return f(value), jax.jacrev(f)(value), jax.hessian(f)(value)

    places = np.array([0.1, 0.12, 0.3 - 1e-12, 0.3, 0.45, 0.5])
    for order, found in enumerate(expansion(places)):
        np.testing.assert_allclose(found, spline(places, order), atol=1e-10)
    np.testing.assert_allclose(grid(0.45)["c"]["y"], spline(0.45), atol=1e-14)
    assert np.isnan(expansion(np.array([0.0999, 0.5001, -1, 9, np.nan, np.inf]))[0]).all()
    assert np.isnan(grid(0.51)["c"]["r"]).all()


@pytest.mark.parametrize(
    "values",
    [
        *(np.linspace(0.1, 0.5, count) for count in (3, 4, 5, 9, 17)),
        np.geomspace(0.05, 0.6, 7),
        [0.1, 0.11, 0.12, 0.13, 0.5],
        [0.1, 0.11, 0.12, 0.48, 0.49, 0.5],
    ],
)
def test_the_reported_error_bounds_the_true_one_and_is_of_its_order(values):
    grid, places = grid_of(values, tolerance=np.inf), np.linspace(values[0], values[-1], 201)
    true = max(abs(grid(x)["c"]["y"] - exact(x)["c"]["y"]).max() for x in places) / values[-1]
    # Twice the spacing has 16 times the error, and the gaps at the ends add to that.
    assert true <= grid.errors["c"]["y"] <= 40 * true
    assert grid.errors["c"]["r"] < 1e-10


def test_a_coarse_grid_is_warned_of():
    with pytest.warns(qb.QbjaxWarning, match=r"of c with respect to y may be off .* between 0.13 and 0.5. Add points"):
        grid_of([0.1, 0.11, 0.12, 0.13, 0.5])
    grid_of(np.linspace(0.1, 0.5, 9))


@pytest.mark.parametrize(
    ("values", "jacobians", "message"),
    [
        ([1, 2], [exact(0.1)] * 2, "three or more"),
        ([1, 2, 2], [exact(0.1)] * 3, "distinct"),
        ([1, 2, "x"], [exact(0.1)] * 3, "finite"),
        ([1, 2, 3], [exact(0.1)] * 2, "has 3 values"),
        ([1, 2, 3], [exact(0.1)] * 2 + [{"c": {"y": np.eye(12)}}], "at 3 of c on y for 12 periods. Give the same"),
    ],
)
def test_refusals(values, jacobians, message):
    with pytest.raises(qb.InputError, match=message):
        JacobianGrid(values, jacobians)

"""The steady state in any units. The growth model with power utility has a closed form to compare with."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import qbjax as qb
from qbjax.criteria.protocols import review_estimate

CALIBRATION = {"alpha": 0.3, "beta": 0.96, "rho": 0.8, "sigma": 2.0, "A": 30.0}
FILE = """
var c k z; varexo e; parameters alpha beta rho sigma A;
alpha = 0.3; beta = 0.96; rho = 0.8; sigma = 2; A = {A};
model;
  c^(-sigma) = beta*c(+1)^(-sigma)*(alpha*A*exp(z(+1))*k^(alpha-1) + 0.9);
  c + k = A*exp(z)*k(-1)^alpha + 0.9*k(-1);
  z = rho*z(-1) + e;
end;
{block}; k = {k}; c = A*k^alpha - 0.1*k; z = 0; end;
shocks; var e; stderr 0.01; end;
"""
CAPITAL = "(alpha*A/(1/beta - 0.9))^(1/(1-alpha))"


def growth(ahead, now, past, shock, p):
    return {
        "euler": now.utility
        - p.beta * ahead.utility * (p.alpha * p.A * jnp.exp(ahead.z) * now.k ** (p.alpha - 1) + 0.9),
        "utility": now.utility - now.c**-p.sigma,
        "budget": now.c + now.k - p.A * jnp.exp(now.z) * past.k**p.alpha - 0.9 * past.k,
        "technology": now.z - p.rho * past.z - shock.e,
    }


def at_rest(p, share=1.0):
    k = share * (p["alpha"] * p["A"] / (1 / p["beta"] - 0.9)) ** (1 / (1 - p["alpha"]))
    c = p["A"] * k ** p["alpha"] - 0.1 * k
    return {"c": c, "k": k, "utility": c ** -p["sigma"], "z": 0.0}


def model(parameters=CALIBRATION, **options):
    return qb.Model(growth, variables=["c", "k", "utility", "z"], shocks=["e"], parameters=parameters, **options)


def read(tmp_path, block, k, A):
    (file := tmp_path / "growth.mod").write_text(FILE.format(block=block, k=k, A=A))
    return qb.read_mod(file)


@pytest.fixture(scope="module")
def searched():
    return model(guess=at_rest(CALIBRATION, 1.1))


@pytest.mark.parametrize("A", [1e-9, 1e-3, 1.0, 30.0, 1e3, 1e9])
@pytest.mark.parametrize("sigma", [2.0, 8.0])
def test_the_root_is_followed_from_the_calibration_to_any_units(searched, A, sigma):
    params = CALIBRATION | {"A": A, "sigma": sigma}
    found = searched.solve(params).steady_state
    np.testing.assert_allclose(found[:3], list(at_rest(params).values())[:3], rtol=1e-9)
    assert abs(found[3]) < 1e-14


def test_the_derivative_holds_in_large_units(searched):
    """Capital is proportional to A^(1/(1 - alpha)), and marginal utility is below 1e-16."""
    _, slope = jax.jvp(lambda A: jnp.log(searched.solve({"A": A}).steady_state[:3]), (1e6,), (1e6,))
    np.testing.assert_allclose(slope, np.array([1, 1, -2]) / 0.7, rtol=1e-8)


def test_parameters_without_a_steady_state_say_so(searched):
    assert searched.solve({"beta": 1.2}).status == "no steady state"  # capital would need a negative return


@pytest.mark.parametrize("A", [1e-6, 30, 1e6])
def test_initval_may_be_off_in_any_units(tmp_path, A):
    k = read(tmp_path, "initval", f"1.1*{CAPITAL}", A).solve().steady_state[1]
    assert k == pytest.approx(at_rest(CALIBRATION | {"A": A})["k"], rel=1e-10, abs=0)


@pytest.mark.parametrize("k", ["0/0", "1/0"])
def test_an_initval_that_is_not_finite_is_refused(tmp_path, k):
    with pytest.raises(qb.InputError, match=r"initval or endval gives [ck] the value"):
        read(tmp_path, "initval", k, 30)


def test_a_wrong_closed_form_that_dynare_accepts_is_warned_of(tmp_path):
    message = r"not the steady state.*enough for Dynare.*k = 780\.917 \(not 4486\.01\)"
    with pytest.warns(qb.QbjaxWarning, match=message):
        wrong = read(tmp_path, "steady_state_model", CAPITAL.replace("0.9", "1"), 50)
    with pytest.warns(qb.QbjaxWarning, match=message):
        wrong.solve()


def test_a_wrong_closed_form_in_small_units_has_no_steady_state(tmp_path):
    wrong, right = read(tmp_path, "steady_state_model", f"1.02*{CAPITAL}", 1e-6), at_rest(CALIBRATION | {"A": 1e-6})
    with pytest.warns(qb.QbjaxWarning, match=rf"not the steady state\. .*k = {right['k']:.6g}"):
        assert wrong.solve().status == "no steady state"


def test_a_closed_form_that_is_only_rounded_passes(tmp_path):
    assert read(tmp_path, "steady_state_model", "780.92", 50).solve().ok


def test_a_closed_form_that_is_wrong_only_at_the_estimate_is_warned_of():
    """It holds at the calibration, and ignores A. In these units its residuals are small all the same."""
    small = CALIBRATION | {"A": 1e-7, "sigma": 0.0}
    stale = model(small, steady_state=at_rest(small))
    assert stale.solve().steady_state[1] == at_rest(small)["k"]
    right = at_rest(small | {"A": 1.2e-7})["k"]
    with pytest.warns(qb.QbjaxWarning, match=f"k = {right:.6g}"):
        stale.solve({"A": 1.2e-7})
    target = qb.Target([0.1], se=[1.0], labels=[("e", "k", 0)])
    for criterion in (
        qb.MinimumDistance(stale.responses(target), target),
        qb.Likelihood(stale, pd.DataFrame({"k": [1.0, -1.0]})),
    ):
        with pytest.warns(qb.QbjaxWarning, match=f"k = {right:.6g}"):
            review_estimate(criterion, {"A": 1.2e-7})


def test_a_unit_root_keeps_its_guess():
    """The Euler equation's derivatives cancel, to rounding. Scaling must not turn what is left into a restriction."""

    def saving(ahead, now, past, shock, p):
        return [1 / now.c - p.beta * (1 + p.r) / ahead.c, now.c + now.b - (1 + p.r) * past.b - p.y - shock.e]

    parameters = {"beta": 1 / 1.03, "r": 0.03, "y": 1.0}
    saver = qb.Model(saving, variables=["c", "b"], shocks=["e"], parameters=parameters, guess={"c": 1.3, "b": 10.0})
    np.testing.assert_allclose(saver.solve().steady_state, [1.3, 10.0], rtol=1e-9)
    c, b = saver.solve({"y": 1.01}).steady_state
    assert c - 0.03 * b == pytest.approx(1.01, rel=1e-12)
    assert abs(c - 1.3) < 0.02

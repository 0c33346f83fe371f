"""What a model with blocks refuses, warns of, and gives as a status."""

import jax
import numpy as np
import pytest

import qbjax as qb
from tests.dsge.blocks.economy import BETA, FORMS, NONE, PERIODS, S, aggregate, target_of, with_household

ONE = np.eye(PERIODS)


@pytest.mark.parametrize(
    ("jacobians", "options", "message"),
    [
        ({"c": {"r": ONE[:50]}}, {}, r"Jacobian of c by r has shape \(50, 100\). It must be square"),
        ({"c": {"r": ONE, "y": ONE[:50, :50]}}, {}, "that of c by r has 100, and that of c by y has 50"),
        ({"c": {"r": ONE * np.nan}}, {}, "is nan in row 0 and column 0"),
        ({"c": ONE}, {}, "no Jacobians by the names of inputs"),
        (ONE, {}, "by output and then by input"),
        (lambda params: {"c": {"r": params["phi"] * ONE[0]}}, {}, r"has shape \(100,\)"),
        (lambda params: {"c": {"r": params["theta"] * ONE}}, {}, "reads the parameter 'theta'"),
        ({"C": {"r": ONE}}, {}, "output 'C' is not a variable of the model. Did you mean 'c'"),
        ({"c": {"rate": ONE}}, {}, "input 'rate' is not a variable or a shock"),
        ({"c": {"r": ONE}}, {"replaces": ["eular"]}, "Did you mean 'euler'"),
        ({"c": {"r": ONE}}, {"replaces": ["euler", "goods"]}, r"1 outputs \(c\), and replaces 2 equations"),
        ({"c": {"r": ONE}, "y": {"r": ONE}}, {"replaces": ["euler", 0]}, "'euler' is replaced twice"),
        ({"c": {"r": ONE}}, {"replaces": ["price level"]}, "singular: level appears in no equation"),
        ({"c": {"r": ONE}}, {"periods": 200}, "has only 100"),
        ({"c": {"r": ONE[:5, :5]}}, {}, "have 5 periods"),
        ({"c": {"r": ONE}}, {"parameters": {"phi": 1.0}}, "already has the name 'phi'"),
    ],
)
def test_bad_blocks(jacobians, options, message):
    with pytest.raises(qb.InputError, match=message):
        aggregate().with_block(jacobians, **{"replaces": ["euler"]} | options)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda model: model.solve(order=2), "has no order 2"),
        (lambda model: model.solve().irf(PERIODS), "no response at horizon 100"),
        (lambda model: model.solve().transition, "needs decision rules"),
        (lambda model: model.replace(information={"m": {"r": "policy"}}), "r moves on impact"),
        (lambda model: model.replace(information={"m": {"i": "policy", "pi": "euler"}}), "which a block replaces"),
        (lambda model: jax.jit(lambda x: model.with_block({"u": {"e": x}}, replaces="cost"))(ONE), "traced values"),
    ],
)
def test_bad_requests(call, message):
    with pytest.raises(qb.InputError, match=message):
        call(with_household())


def status_with(r, y):
    return aggregate().with_block({"c": {"r": r, "y": y}}, replaces=["euler"]).solve().status


def test_a_block_that_repeats_another_equation_is_singular():
    status = status_with(NONE, ONE)
    assert status == "indeterminate"
    assert "The system is singular" in status.message


def test_interest_that_nobody_pays_has_no_stable_solution():
    """Households with wealth gain from a higher rate. Without a tax to match, their wealth grows without end."""
    household = FORMS["consumption function"]
    with pytest.warns(qb.QbjaxWarning, match="keep a budget at an interest rate of 1.01%, and the model does not pay"):
        status = status_with(household["r"] + 4 * (1 - BETA) * BETA ** (S + 1), household["y"])
    assert status == "explosive"
    assert "winding number is 1, where a unique solution has 0" in status.message


def test_transposed_jacobians_are_reported():
    with pytest.warns(qb.QbjaxWarning, match="keep a budget only if they are transposed"):
        status_with(*(FORMS["consumption function"][name].T for name in "ry"))


def test_a_truncation_that_moves_the_responses_is_reported_with_its_remedy():
    model, params = with_household(), {"rho": 0.97, "kappa": 0.0002}
    with pytest.warns(qb.QbjaxWarning, match="truncation at 100 periods moves the results .* over more periods"):
        found = model.solve(params).irf(20)
    assert np.abs(found[:, 0, 0] / aggregate().solve(params).irf(20)[:, 0, 0] - 1).max() > 1e-3


@pytest.mark.slow
def test_shocks_that_a_block_drops_or_that_break_its_budget_are_reported():
    def equations(next, now, before, shocks, p):
        return [now.c - next.c + 0.5 * now.r - shocks.taste, now.y - now.c - shocks.gift, now.r - now.y]

    model = qb.Model(equations, variables=["c", "y", "r"], shocks=["taste", "gift"], parameters={}, steady_state=0)
    with pytest.warns(qb.QbjaxWarning) as caught:
        model.with_block({"c": FORMS["consumption function"]}, replaces=[0])
    dropped, breaking = (str(one.message) for one in caught)
    assert "taste appears only in an equation that a block replaces" in dropped
    assert "gift adds to demand" in breaking
    assert "1.01% a period" in breaking


@pytest.mark.slow
def test_an_estimate_at_which_the_budget_no_longer_holds_is_reported():
    def household(params):
        return {"c": FORMS["consumption function"] | {"y": params["share"] * FORMS["consumption function"]["y"]}}

    model = aggregate().with_block(household, replaces=["euler"], parameters={"share": 1.0})
    with pytest.warns(qb.QbjaxWarning, match="Walras's law holds at the calibration and fails at the estimate"):
        model.responses(target_of(aggregate())).review({"share": 0.8})


@pytest.mark.slow
def test_a_qml_that_the_truncation_shapes_is_unreliable():
    model = aggregate().replace(parameters={"rho": 0.97, "kappa": 0.0002})
    target = target_of(model)
    criterion = qb.MinimumDistance(with_household(model=model).responses(target), target)
    with pytest.warns(qb.QbjaxWarning, match="truncation at 100 periods moves the results at the calibration"):
        posterior = qb.QuasiPosterior(criterion, {"phi": qb.priors.Gamma(mean=1.5, sd=0.02)})
    with pytest.warns(qb.QbjaxWarning, match="truncation at 100 periods moves the results"):
        fit = qb.estimate(posterior, 0, draws=100)
    assert fit.evidence.status == "unreliable"
    assert "the truncation shapes the posterior" in fit.evidence.status.message

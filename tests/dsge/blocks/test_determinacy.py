"""Verdicts where a plain winding number or a plain truncation would fail, against the state space."""

import numpy as np
import pytest

import qbjax as qb
from tests.dsge.blocks.economy import ELASTICITY, FORMS, S, T, aggregate
from tests.kernels import assert_close

pytestmark = pytest.mark.slow


def consumption(beta, level=1.0):
    return {"r": level * ELASTICITY * ((S < T) - beta ** (S + 1)), "y": (1 - beta) * beta**S + 0 * T}


def model_of(equations, variables, **parameters):
    return qb.Model(equations, variables=variables.split(), shocks=["e"], parameters=parameters, steady_state=0)


def assert_same_verdicts(model, other, points):
    verdicts = [other.solve(point).status.name for point in points]
    assert len(set(verdicts)) > 1
    assert [model.solve(point).status.name for point in points] == verdicts


def test_debt_selects_the_solution_under_active_fiscal_policy(each_path):
    def equations(next, now, before, shocks, p):
        return [
            now.y - next.y + ELASTICITY * now.r,
            now.r - p.phi * now.pi + next.pi,
            now.pi - 0.99 * next.pi - 0.3 * now.y,
            now.debt - (1.01 - p.tax) * before.debt - p.phi * before.pi + 1.01 * now.pi - shocks.e,
        ]

    plain = model_of(equations, "y r pi debt", phi=0.3, tax=0.0)
    model = plain.with_block({"y": {"r": FORMS["summed Euler equation"]["r"]}}, replaces=[0])
    assert_close(model.solve().irf(20), plain.solve().irf(20), 1e-9)
    assert_same_verdicts(model, plain, [{"phi": phi, "tax": tax} for phi in (0.3, 1.5) for tax in (0.0, 0.1)])


def test_wealth_that_grows_unseen_by_the_truncation_is_reported():
    """The debt-elastic rate is off, so only the numbers, and not the equations, keep wealth from feeding back."""

    def equations(next, now, before, shocks, p):
        return [now.c - next.c - p.psi * now.b, now.b - 1.01 * before.b + now.c - now.y, now.y - shocks.e]

    model = model_of(equations, "c b y", psi=0.0).with_block({"y": {"e": np.eye(100)}}, replaces=[2])
    with pytest.warns(qb.QbjaxWarning, match="the response of b to e grows ever faster"):
        model.solve().irf(5)


def test_two_countries_have_two_redundant_markets_whatever_their_units():
    def equations(next, now, before, shocks, p):
        return [
            now.c - next.c + ELASTICITY * now.r,
            now.c2 - next.c2 + 1e5 * ELASTICITY * now.r2,
            now.r2 - now.r - now.y2 / 1e5,
            now.y - now.c,
            now.y2 - now.c2,
            now.r - p.phi * now.pi + next.pi - shocks.e,
            now.pi - 0.99 * next.pi - 0.05 * (now.y + now.y2 / 1e5),
        ]

    plain, abroad = model_of(equations, "c c2 y y2 r r2 pi", phi=1.5), consumption(0.9901, 1e5)
    blocks = {"c": consumption(0.99), "c2": {"r2": abroad["r"], "y2": abroad["y"]}}
    assert_same_verdicts(plain.with_block(blocks, replaces=[0, 1]), plain, [{"phi": 0.5}, {"phi": 1.5}])


@pytest.mark.parametrize("beta", [0.9, 0.9995])
@pytest.mark.parametrize("stickiness", [0.0, 0.95])
def test_patience_does_not_move_the_taylor_principle(beta, stickiness):
    household = qb.sticky_expectations({"c": consumption(beta)}, stickiness)
    model = aggregate().with_block(household, replaces=["euler"])
    assert_same_verdicts(model, aggregate(), [{"phi": 0.99}, {"phi": 1.01}])


def test_many_roots_near_the_unit_circle():
    names = [f"z{k}" for k in range(14)]

    def equations(next, now, before, shocks, p):
        processes = [now[name] - p.rho * before[name] - shocks.e for name in names]
        return [now.y - 0.5 * next.y - now.x, now.x - sum(now[name] for name in names), *processes]

    plain = model_of(equations, " ".join(["y", "x", *names]), rho=0.5)
    model = plain.with_block({"y": {"x": np.triu(0.5 ** (S - T + 0.0))}}, replaces=[0])
    assert_same_verdicts(model, plain, [{"rho": rho} for rho in (0.95, 0.99, 1.0, 1.001)])

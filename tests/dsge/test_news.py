"""Responses to news, against the equations stacked over time."""

import jax
import numpy as np
import pytest

import qbjax as qb
from tests.problems import central_difference

COUNT, LAST = 4, 6

# The rule has a lag and a lead of the shock, and there is a long lead, so the solver adds variables of each kind.
FILE = """
var y pi R; varexo e; parameters kappa phi; kappa = 0.2; phi = 1.5;
model(linear);
y = 0.5*y(+1) + 0.1*y(+2) + 0.4*y(-1) - (R - pi(+1));
pi = 0.9*pi(+1) + kappa*y;
[name='policy'] R = 0.5*R(-1) + 0.5*phi*pi(+1) + 0.1*y + e + 0.3*e(-1) + 0.2*e(+1);
end;
"""


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    (path := tmp_path_factory.mktemp("news") / "news.mod").write_text(FILE)
    return qb.read_mod(path)


def stacked(kappa, phi, *, restricted=False, periods=120):
    """The perfect-foresight paths. If `restricted`, output and inflation stay at zero in the first period."""
    one, zero = np.eye(periods), np.zeros((periods, periods))
    lead, lag = np.eye(periods, k=1), np.eye(periods, k=-1)
    matrix = np.block(
        [
            [one - 0.5 * lead - 0.1 * lead @ lead - 0.4 * lag, -lead, one],
            [-kappa * one, one - 0.9 * lead, zero],
            [-0.1 * one, -0.5 * phi * lead, one - 0.5 * lag],
        ]
    )
    if restricted:
        matrix[[0, periods]] = np.eye(3 * periods)[[0, periods]]
    paths = np.linalg.solve(matrix, np.vstack([zero, zero, one + 0.3 * lag + 0.2 * lead])[:, :COUNT])
    return paths.reshape(3, periods, COUNT).swapaxes(0, 1)[: LAST + 1]


def test_news_solve_the_stacked_equations(model):
    solution = model.solve()
    np.testing.assert_allclose(solution.news("e", COUNT, LAST), stacked(0.2, 1.5), atol=1e-10)
    assert np.isnan(model.solve({"phi": 0.5}).news("e", COUNT, LAST)).all()


def test_only_those_who_see_the_news_move_at_once(model):
    solution = model.replace(information={"e": {"R": "policy"}}).solve()
    news = np.asarray(solution.news("e", COUNT, LAST))
    np.testing.assert_allclose(news, stacked(0.2, 1.5, restricted=True), atol=1e-10)
    np.testing.assert_allclose(news[0, :, 0], np.asarray(solution.impact)[:3, 0], atol=1e-12)


def test_derivatives_are_right_and_finite_on_failure(model):
    def news(x):
        return model.solve({"kappa": x[0], "phi": x[1]}).news("e", COUNT, LAST)

    good, failed = jax.jit(jax.vmap(jax.jacfwd(news)))(np.array([[0.2, 1.5], [0.2, 0.5]]))
    np.testing.assert_allclose(good, central_difference(lambda x: stacked(*x), np.array([0.2, 1.5])), atol=1e-7)
    assert np.isfinite(failed).all()


def test_mistakes_are_named(model):
    solution = model.solve()
    for arguments, message in [(("u", 2, 2), "Unknown shock"), (("e", 0, 2), "count"), ((0, 2, 2), "name of one")]:
        with pytest.raises(qb.InputError, match=message):
            solution.news(*arguments)

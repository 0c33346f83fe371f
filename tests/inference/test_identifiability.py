import jax
import numpy as np
import pytest
from scipy import integrate, stats

import qbjax as qb
from qbjax.report.page import render
from tests import problems

KEY = jax.random.key(0)
NORMAL = problems.gaussian().posterior.priors


def test_movement_and_strength_have_closed_forms_for_a_normal_posterior():
    problem = problems.gaussian()
    result = qb.identifiability(problem.posterior, KEY)
    assert (result.rank, result.flat, result.weak, result.status.name) == (2, (), (), "ok")
    whitened = np.linalg.solve(np.linalg.cholesky(0.04 * problems.COVARIANCE), problems.LINEAR)
    np.testing.assert_allclose(result.singular_values, np.linalg.svd(whitened * [1, 2])[1], rtol=0.05)
    for name, prior in {"a": stats.norm(0.5, 1), "b": stats.norm(-0.3, 2)}.items():
        after, row = stats.norm(problem.mean[name], problem.sd[name]), result.to_frame().loc[name]
        grid = np.linspace(-12, 12, 20_001)
        assert row["moved"] == pytest.approx(
            integrate.trapezoid(abs(after.pdf(grid) - prior.pdf(grid)), grid) / 2, abs=0.04
        )
        assert row["shift"] == pytest.approx((after.mean() - prior.mean()) / prior.std(), abs=0.07)
        assert row["spread_ratio"] == pytest.approx(after.std() / prior.std(), rel=0.06)


def test_a_parameter_that_the_data_barely_touch_is_weak():
    fit = qb.estimate(problems.posterior_of([[1, 0, 0, 0], [0, 0.01, 0, 0], [1, 0, 0, 0]], [1, 0, 1], 0.2, NORMAL), KEY)
    assert (fit.identifiability.rank, fit.identifiability.weak) == (2, (("b",),))
    assert fit.to_frame()["moved"]["b"] < 0.07
    assert any("less than the prior about b" in note for note in fit.notes)
    marked = [row for row in render(qb.Run({"one": fit})).split("<tr>") if "†</td>" in row]
    assert [row.startswith('<td class="text">b</td>') for row in marked] == [True]


def test_a_criterion_that_is_flat_only_at_the_mode_is_not_said_to_teach_nothing():
    """The moment a² + a/1000 has hardly a slope at zero, and yet it rules out all of the prior beyond 0.2 or so."""
    fit = qb.estimate(
        problems.posterior_of([[1e-3, 0, 1, 0], [0, 1, 0, 0], [0, 0, 0, 0]], [-0.01, 0, 0], 0.01, NORMAL), KEY
    )
    grid = np.linspace(-1, 1, 20_001)
    prior = stats.norm(0.5, 1).pdf(grid)
    marginal = problems.COVARIANCE[::2, ::2] * 1e-4  # b takes up the second moment
    kernel = prior * stats.multivariate_normal([-0.01, 0], marginal).pdf(np.c_[grid**2 + grid / 1000, 0 * grid])
    moved = 1 - integrate.trapezoid(np.minimum(prior, kernel / integrate.trapezoid(kernel, grid)), grid)
    assert fit.identifiability.weak == (("a",),)
    assert fit.to_frame()["moved"]["a"] == pytest.approx(moved, abs=0.04)
    (note,) = fit.identifiability.notes
    assert "less than the prior" not in note
    assert "almost flat along a," in note
    assert f"for a by {fit.to_frame()['moved']['a']:.0%}" in note


def test_a_ridge_is_named_and_estimate_warns(tmp_path):
    with pytest.warns(qb.QbjaxWarning, match="rank 1 for 2 parameters: a and b cannot be told apart"):
        fit = qb.estimate(problems.ridge().posterior, KEY)
    assert fit.sandwich is None
    qb.save({"ridge": fit}, tmp_path)
    assert qb.load(tmp_path)["ridge"].identifiability.flat == (("a", "b"),)
    assert "cannot be told apart" in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_laplace_is_withdrawn_where_only_the_prior_makes_a_mode():
    priors = dict.fromkeys("ab", qb.priors.Normal(1, 0.3))
    posterior = problems.posterior_of([[0, 0, 0, 1], [0, 0, 0, 2], [0, 0, 0, -1]], [1, 2.1, -0.9], 0.1, priors)
    with pytest.warns(qb.QbjaxWarning, match="Laplace approximation and sandwich errors do not apply"):
        fit = qb.estimate(posterior, KEY, evidence="laplace")
    assert fit.mode.status.ok
    assert (fit.evidence.status.name, fit.sandwich) == ("unreliable", None)


def test_the_rank_is_local():
    posterior = problems.posterior_of([[0, 0, 1, 0], [0, 1, 0, 0], [0, 0, 0, 0]], [1, 0, 0], 0.3, NORMAL)
    draws = qb.sample(posterior, KEY)
    assert qb.identifiability(posterior, KEY, at={"b": 1, "a": 1}, draws=draws).rank == 2
    assert "a has no effect" in qb.identifiability(posterior, KEY, at={"a": 0, "b": 1}, draws=draws).status.message
    with pytest.raises(qb.InputError, match="These have none: b"):
        qb.identifiability(posterior, KEY, at={"a": 0})

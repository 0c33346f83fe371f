import contextlib
import functools

import jax
import numpy as np
import pytest
import scipy.optimize
from scipy import integrate, stats

import qbjax as qb
from qbjax.posterior.quasi_posterior import density_of
from qbjax.runtime import trace_cache
from qbjax.selection import estimators, quadrature
from tests import problems

KEY = jax.random.key(0)


def walled():
    return problems.skewed(wall=1.0)


def assert_recovers(problem, result):
    assert result.status.ok
    assert 0 < result.se < 0.04
    assert result.log_qml == pytest.approx(problem.log_qml, abs=4 * result.se + 1e-3)


SIMULATED = ["geweke", "swz", "chib-jeliazkov", "chib-jeliazkov-estimated", "bridge", "smc"]


@pytest.mark.parametrize("method", SIMULATED)
@pytest.mark.parametrize(
    "problem",
    [problems.gaussian, *(pytest.param(x, marks=pytest.mark.slow) for x in (problems.skewed, walled, problems.ridge))],
)
def test_simulated_estimators(problem, method):
    result = qb.evidence(problem().posterior, KEY, method=method)
    assert result.method == method
    assert_recovers(problem(), result)


def test_laplace_is_exact_for_a_normal_posterior():
    result = qb.evidence(problems.gaussian().posterior, KEY, method="laplace")
    assert result.status.ok
    assert result.log_qml == pytest.approx(problems.gaussian().log_qml, abs=1e-9)


def test_laplace_with_the_criterion_alone():
    """Equation 11 of Inoue and Shintani (2014), by hand."""
    problem = problems.gaussian()
    information = problems.LINEAR.T @ np.linalg.solve(0.04 * problems.COVARIANCE, problems.LINEAR)
    expected = problem.posterior.log_density(problem.mean) + np.log(2 * np.pi) - np.linalg.slogdet(information)[1] / 2
    result = qb.evidence(problem.posterior, KEY, method="laplace-criterion")
    assert result.log_qml == pytest.approx(float(expected), abs=1e-7)


def test_the_criterion_alone_is_flat_where_only_the_prior_has_curvature():
    priors = problems.gaussian().posterior.priors
    posterior = problems.posterior_of([[1, 1, 0, 0], [2, 2, 0, 0], [0, 0, 0, 0]], [1, 2, 0], 0.2, priors)
    result = qb.evidence(posterior, KEY, method=["laplace-criterion", "laplace"])
    assert (result.status.name, result.estimates["laplace"].status.name) == ("not identified", "ok")
    assert np.isnan(result.log_qml)
    assert "a combination of" in result.status.message


@pytest.mark.parametrize(
    "problem", [problems.gaussian, problems.skewed, problems.two_modes, problems.ridge, problems.edge]
)
def test_quadrature(problem):
    result = qb.evidence(problem().posterior, KEY, method="quadrature")
    assert result.status.ok
    assert result.log_qml == pytest.approx(problem().log_qml, abs=1e-4)


def test_quadrature_across_a_wall():
    def kernel(b, a):
        moments = [a + a * b, b, a**2]
        return likelihood.pdf(moments) * 42 * a**5 * (1 - a) * 16 * b * np.exp(-4 * b)

    likelihood = stats.multivariate_normal([1.3, 0.1, 1.0], 0.09 * problems.COVARIANCE)
    exact = np.log(integrate.dblquad(kernel, 0, 1, 0, lambda a: 1 - a)[0])
    result = qb.evidence(walled().posterior, KEY, method="quadrature")
    assert result.status.ok
    assert result.log_qml == pytest.approx(exact, abs=2e-3)


@pytest.fixture
def smaller_grid(monkeypatch):
    """The limit is part of traced programs, so none is reused or kept."""
    monkeypatch.setattr(quadrature, "_MOST_POINTS", 2**20)
    monkeypatch.setattr(trace_cache, "_folder", None)
    jax.clear_caches()
    yield
    jax.clear_caches()


@pytest.mark.slow
@pytest.mark.usefixtures("smaller_grid")
def test_quadrature_owns_up_to_a_ridge_that_is_too_thin():
    assert qb.evidence(problems.ridge().posterior, KEY, method="quadrature").status.ok
    thin = problems.posterior_of(
        [[0, 0, 0, 1], [0, 0, 0, 2], [0, 0, 0, -1]], [1, 2, -1], 1e-5, problems.ridge().posterior.priors
    )
    with pytest.warns(qb.QbjaxWarning, match="too narrow"):
        assert qb.evidence(thin, KEY, method="quadrature").status == "unreliable"


@pytest.mark.parametrize("truncation", [0.1, 0.5])
def test_the_harmonic_means_at_other_truncations(truncation):
    problem = problems.skewed()
    usual, result = (
        qb.evidence(problem.posterior, KEY, method=["geweke", "swz"], truncation=t) for t in (0.9, truncation)
    )
    for name, figure in result.estimates.items():
        assert_recovers(problem, figure)
        assert figure.se > usual.estimates[name].se


def test_every_estimator_has_its_modified_qml():
    result = qb.evidence(problems.edge().posterior, KEY, method=["laplace", "swz", "quadrature"], modified=True)
    assert np.isnan(result.modified.log_qml)
    for name in ("swz", "quadrature"):
        added = result.modified_estimates[name].log_qml - result.estimates[name].log_qml
        assert added == pytest.approx(0.9 * result.minimum.value)
        assert result.to_frame().loc[name, "modified"] == result.modified_estimates[name].log_qml


@pytest.mark.parametrize(
    ("options", "message"), [({"truncation": 1}, "above 0 and below 1"), ({"method": "quadrature"}, "at most 3 free")]
)
def test_bad_options(options, message):
    criterion = qb.MinimumDistance(lambda p: list(p.values()), qb.Target(np.ones(4), np.eye(4), nobs=9))
    with pytest.raises(qb.InputError, match=message):
        qb.evidence(qb.QuasiPosterior(criterion, dict.fromkeys("abcd", qb.priors.Normal(0, 1))), KEY, **options)


def test_laplace_is_near_for_a_skewed_one():
    result = qb.evidence(problems.skewed().posterior, KEY, method="laplace")
    assert result.log_qml == pytest.approx(problems.skewed().log_qml, abs=0.2)


@pytest.mark.parametrize(
    ("problem", "method", "reason", "laplace"),
    [
        (problems.gaussian, "bridge", "one dominant interior mode", "ok"),
        (problems.two_modes, "smc+bridge", "2 separate modes", "unreliable"),
        (problems.edge, "smc+bridge", "edge", "at edge"),
        (problems.ridge, "smc+bridge", "flat", "not identified"),
        (walled, "smc+bridge", "no interior maximum", "not converged"),
    ],
)
def test_auto_chooses_its_route_and_says_why(problem, method, reason, laplace):
    result = qb.evidence(problem().posterior, KEY)
    assert_recovers(problem(), result)
    assert result.method == method
    assert reason in result.reason
    assert result.estimates["laplace"].status == laplace
    assert np.isnan(result.estimates["laplace"].log_qml) == (laplace not in ("ok", "unreliable"))


@pytest.mark.slow
def test_auto_moves_on_from_draws_that_did_not_mix():
    problem = problems.skewed()
    poor = qb.sample(problem.posterior, KEY, method="rwmh", draws=8)
    with pytest.warns(qb.QbjaxWarning, match="by bridge is unreliable. The draws behind"):
        assert qb.evidence(problem.posterior, KEY, method="bridge", draws=poor).status == "unreliable"
    result = qb.evidence(problem.posterior, KEY, draws=poor)
    assert "did not mix" in result.reason
    assert_recovers(problem, result)


@functools.cache
def figures_over_seeds():
    posterior, keys = problems.skewed().posterior, jax.random.split(KEY, 25)
    draws = (qb.sample(posterior, key, method="rwmh", draws=400) for key in keys)
    return [
        qb.evidence(posterior, key, method=SIMULATED, draws=own, particles=6400).estimates
        for key, own in zip(keys, draws, strict=True)
    ]


@pytest.mark.slow
@pytest.mark.parametrize("method", SIMULATED)
def test_standard_errors_match_the_spread_over_seeds(method):
    figures = [estimates[method] for estimates in figures_over_seeds()]
    assert all(figure.status.ok for figure in figures)
    scores = [(figure.log_qml - problems.skewed().log_qml) / figure.se for figure in figures]
    low, high = stats.chi2(25).ppf([0.001, 0.999])
    assert low < np.sum(np.square(scores)) < high


def prior_mass_below(wall):
    return integrate.quad(lambda a: stats.beta(6, 2).pdf(a) * stats.gamma(2, scale=0.25).cdf(wall - a), 0, wall)[0]


def test_lost_prior_mass_and_renormalising():
    kept = prior_mass_below(1.0)
    result = qb.evidence(walled().posterior, KEY, method="bridge", renormalise=True)
    assert result.prior_mass_lost == pytest.approx(1 - kept, abs=4 * np.sqrt(kept * (1 - kept) / 4096))
    assert result.log_qml == pytest.approx(walled().log_qml - np.log(kept), abs=4 * result.se)


@pytest.mark.parametrize(
    ("problem", "bounds", "tolerance"),
    [(problems.gaussian, None, 1e-6), (problems.edge, [(0, 2), (-2, 2)], 1e-5), (walled, [(0, 1), (0, None)], 0.02)],
)
def test_modified_qml_uses_the_minimum_over_the_support(problem, bounds, tolerance):
    criterion = problem().posterior.criterion
    f, weights = criterion.f, np.linalg.inv(criterion.target.covariance)

    def distance(x):
        gap = criterion.target.estimate - f.weights @ [x[0], x[1], x[0] ** 2, x[0] * x[1]]
        return gap @ weights @ gap / 2

    wall = {"type": "ineq", "fun": lambda x: min(f.wall, 99) - x.sum()}
    least = scipy.optimize.minimize(distance, [0.4, 0.4], bounds=bounds, constraints=wall, tol=1e-12).fun
    result = qb.evidence(problem().posterior, KEY, method="bridge", modified=True)
    assert result.modified.status.ok
    assert result.modified.log_qml - result.log_qml == pytest.approx((1 - 100**-0.5) * least, abs=tolerance)


@pytest.mark.slow
def test_a_parked_parameter_leaves_the_integral_alone():
    """Fixing one of five keeps its slot, so that the variant shares the model's programs."""
    names, estimate = "abcde", np.linspace(-1, 1, 5)
    criterion = qb.MinimumDistance(lambda p: [p[name] for name in names], qb.Target(estimate, np.eye(5), nobs=9))
    posterior = qb.QuasiPosterior(criterion, dict.fromkeys(names, qb.priors.Normal(0, 2))).fix(b=0.3)
    expected = stats.norm([0, 0.3, 0, 0, 0], np.sqrt([5, 1, 5, 5, 5])).logpdf(estimate).sum()
    result = qb.evidence(posterior, KEY, modified=True)
    assert (posterior.names, posterior.criterion.fixed, len(density_of(posterior).names)) == (
        tuple("acde"),
        {"b": 0.3},
        5,
    )
    assert result.estimates["laplace"].log_qml == pytest.approx(expected, abs=1e-9)
    assert result.log_qml == pytest.approx(expected, abs=4 * result.se)
    assert result.modified.log_qml - result.log_qml == pytest.approx((1 - 1 / 3) * 0.8**2 / 2, abs=1e-7)


def test_results_from_another_posterior_are_refused():
    ours, other = problems.skewed().posterior, walled().posterior
    with pytest.raises(qb.InputError, match="not from this posterior"):
        qb.evidence(other, KEY, method="bridge", draws=qb.sample(ours, KEY, draws=50))
    with pytest.raises(qb.InputError, match="another posterior"):
        qb.evidence(other, KEY, mode=qb.find_mode(ours, KEY))
    with pytest.raises(qb.InputError, match="Did you mean 'bridge'"):
        qb.evidence(ours, KEY, method="brige")


@pytest.mark.slow
def test_a_prior_that_is_rarely_feasible():
    problem = problems.skewed(wall=0.45)
    result = qb.evidence(problem.posterior, KEY, method="smc")
    assert 1 - result.prior_mass_lost == pytest.approx(prior_mass_below(0.45), abs=4 * np.sqrt(0.002 / 100_000))
    assert result.log_qml == pytest.approx(problem.log_qml, abs=4 * result.se)


@pytest.mark.slow
def test_a_prior_that_is_vastly_wider_than_the_posterior():
    criterion = qb.MinimumDistance(lambda p: [jax.numpy.exp(p.a)], qb.Target([2.0], se=[0.01], nobs=9))
    expected = np.log(integrate.quad(lambda a: stats.norm(2, 0.01).pdf(np.exp(a)), 0.6, 0.8)[0])
    result = qb.evidence(qb.QuasiPosterior(criterion, {"a": qb.priors.Flat(0, 300)}), KEY, method="smc")
    assert result.log_qml == pytest.approx(expected, abs=4 * result.se)


def test_draws_under_a_narrower_flat_prior_are_refused():
    narrow = problems.edge().posterior
    wide = qb.QuasiPosterior(narrow.criterion, narrow.priors | {"a": qb.priors.Flat(-2, 2)})
    with pytest.raises(qb.InputError, match="not from this posterior"):
        qb.evidence(wide, KEY, method="bridge", draws=qb.sample(narrow, KEY, draws=50))


@pytest.mark.parametrize(
    ("offset", "method", "status"), [(-0.5, "smc+bridge", "ok"), (-3, "smc", "unreliable"), (0.5, "smc", "unreliable")]
)
def test_auto_when_smc_and_the_bridge_disagree(monkeypatch, offset, method, status):
    honest = estimators.smc
    monkeypatch.setattr(estimators, "smc", lambda particles: (honest(particles).value + offset, honest(particles).se))
    with pytest.warns(qb.QbjaxWarning, match="misses part") if status != "ok" else contextlib.nullcontext():
        result = qb.evidence(problems.two_modes().posterior, KEY)
    assert (result.method, result.status.name) == (method, status)

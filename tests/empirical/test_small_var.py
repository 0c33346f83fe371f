"""The kernel of the double bootstrap's inner draws, against statsmodels and against the general kernel."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from statsmodels.tsa.api import VAR

import qbjax as qb
from qbjax.empirical.var import small_bootstrap
from qbjax.linalg.stein import is_explosive
from qbjax.target import provenance_of
from tests.empirical.test_var import simulated

KEY = jax.random.key(0)


@pytest.mark.parametrize(("size", "lags", "terms", "trend"), [(2, 2, "none", "n"), (3, 5, "quadratic", "ctt")])
def test_many_fits_agree_with_statsmodels(size, lags, terms, trend):
    samples = [simulated(103, size, seed) for seed in range(4)]
    samples[3]["a"] += 1.05 ** np.arange(103)
    target = qb.VAR(samples[0], lags=lags, deterministic=terms).target(
        KEY, max_horizon=6, replications=2, explosive="keep"
    )
    estimator, sample = provenance_of(target).estimator, provenance_of(target).sample
    fit = jax.jit(
        lambda data: small_bootstrap.fit_many(estimator.specification, data, sample.deterministic, estimator.selection)
    )
    responses, explosive = fit(np.stack(samples, -1))
    theirs = [VAR(data).fit(lags, trend=trend) for data in samples]
    np.testing.assert_allclose(responses, [one.orth_ma_rep(6).T.ravel() for one in theirs], atol=1e-8)
    assert explosive.tolist() == [not one.is_stable() for one in theirs]
    assert explosive[3]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("bootstrap", "scheme"), [("residual", "Recursive"), ("wild", "LongRun"), ("block", "Recursive")]
)
def test_both_kernels_give_one_covariance(bootstrap, scheme):
    data = simulated(80, 2) + 1e4 + 0.1 * np.arange(80)[:, None]
    var = qb.VAR(data, lags=2, deterministic="trend", identification=getattr(qb.identification, scheme)())
    target = var.target(KEY, max_horizon=3, replications=20_000, bootstrap=bootstrap)
    provenance = provenance_of(target)
    estimate, covariance = jax.jit(
        lambda fitted: provenance.estimator.bootstrap(provenance.sample, fitted, KEY, 20_000)
    )(var._fitted)
    rows = provenance.estimator.rows(target.labels)
    np.testing.assert_allclose(estimate[rows], target.estimate)
    np.testing.assert_allclose(
        (covariance[np.ix_(rows, rows)] - target.covariance) / np.outer(target.se, target.se), 0, atol=0.07
    )


@pytest.mark.parametrize("scheme", [qb.identification.Recursive(), qb.identification.Mixed(long_run=1)])
@pytest.mark.slow
def test_the_bootstraps_data_generating_process_has_the_estimated_shocks(scheme):
    var = qb.VAR(simulated(60, 3), lags=4, identification=scheme)
    fitted = provenance_of(var.target(KEY, max_horizon=1, replications=16)).estimated()
    np.testing.assert_allclose(np.cov(fitted.residuals.T, ddof=0), var.irf(0)[0] @ var.irf(0)[0].T, atol=1e-9)


@pytest.mark.usefixtures("each_path")
def test_explosive_matrices_are_told_from_stable_ones():
    rng = np.random.default_rng(0)
    matrices = rng.normal(size=(400, 5, 5)) * np.where(np.tri(5), 1, 30)
    radii = 1 + rng.choice([-1, 1], 400) * 10 ** rng.uniform(-5, -0.1, 400)
    matrices *= (radii / np.abs(np.linalg.eigvals(matrices)).max(1))[:, None, None]
    np.testing.assert_array_equal(is_explosive(jnp.moveaxis(matrices, 0, -1)), radii > 1)
    np.testing.assert_array_equal(jax.vmap(is_explosive)(matrices), radii > 1)

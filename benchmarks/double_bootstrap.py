"""The double bootstrap beside statsmodels and batched NumPy: `python -m benchmarks.double_bootstrap`.

The design is the paper's: 232 periods, two lags, horizons 0-8, and 500 × 500 draws. The peers only make the draws and
their covariances. qbjax also estimates the model in each sample.
"""

import resource
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from statsmodels.tsa.api import VAR

import qbjax as qb
from benchmarks.irf_inference import BOUNDS, sample_var
from benchmarks.timing import against, interleaved, show

PERIODS, LAGS, HORIZON, DRAWS = 232, 2, 8, 500

Fitted = tuple[np.ndarray, np.ndarray, np.ndarray]
"""The slopes, the residuals and the responses of one VAR or of many."""


def simulate(data: np.ndarray, slopes: np.ndarray, residuals: np.ndarray, rng: Any, count: int) -> np.ndarray:
    """`[draw, time, variable]`."""
    paths = np.empty((PERIODS, count, 2))
    paths[:LAGS] = data[:LAGS, None]
    paths[LAGS:] = (residuals - residuals.mean(0))[rng.integers(len(residuals), size=(len(residuals), count))]
    for t in range(LAGS, PERIODS):
        for lag in range(LAGS):
            paths[t] += paths[t - 1 - lag] @ slopes[2 * lag : 2 * lag + 2]
    return np.ascontiguousarray(paths.swapaxes(0, 1))


def fit_numpy(data: np.ndarray) -> Fitted:
    """By the normal equations, for all draws at once."""
    x = np.concatenate([data[:, LAGS - k : -k] for k in range(1, LAGS + 1)], 2)
    slopes = np.linalg.solve(x.mT @ x, x.mT @ data[:, LAGS:])
    residuals = data[:, LAGS:] - x @ slopes
    paths = [np.linalg.cholesky(residuals.mT @ residuals / (PERIODS - 3 * LAGS)).mT]
    for _ in range(HORIZON):
        paths.append(np.sum([past @ slopes[:, 2 * k : 2 * k + 2] for k, past in enumerate(paths[::-1][:LAGS])], 0))
    return slopes, residuals, np.stack(paths, -1).reshape(len(data), -1)


def fit_statsmodels(data: np.ndarray) -> Fitted:
    fits = [VAR(one).fit(LAGS, trend="n") for one in data]
    slopes, residuals, responses = zip(
        *((f.params, f.resid, f.orth_ma_rep(HORIZON).T.ravel()) for f in fits), strict=True
    )
    return np.array(slopes), np.array(residuals), np.array(responses)


def peer(fit: Callable[[np.ndarray], Fitted], data: np.ndarray, outer: int) -> list[np.ndarray]:
    """Both peers simulate in batched NumPy, which flatters the loop over statsmodels."""
    rng, (slopes, residuals, _) = np.random.default_rng(0), fit(data[None])
    samples = simulate(data, slopes[0], residuals[0], rng, outer)
    return [
        np.cov(fit(simulate(sample, own_slopes, own_residuals, rng, DRAWS))[2].T)
        for sample, own_slopes, own_residuals in zip(samples, *fit(samples)[:2], strict=True)
    ]


def main() -> None:
    qb.configure()
    key, model = jax.random.key(0), qb.models.small_new_keynesian(calvo=True)
    var = sample_var(key, PERIODS, LAGS)
    target = var.target(key, max_horizon=HORIZON, replications=DRAWS, explosive="keep")
    result = qb.match(qb.MinimumDistance(model.var_responses(target), target, weighting="optimal"), BOUNDS, key)
    data = np.asarray(model.solve().simulate(key, PERIODS)[:, :2])

    for fit in (fit_numpy, fit_statsmodels):
        np.testing.assert_allclose(fit(data[None])[2][0], var.irf(HORIZON).T.ravel(), atol=1e-10)
    errors = np.sqrt(np.diagonal(np.mean(peer(fit_numpy, data, 100), 0)))
    np.testing.assert_allclose(errors[errors > 0], target.se, rtol=0.2)

    seconds = interleaved(
        {
            "qbjax": (lambda: qb.double_bootstrap(result, key, replications=DRAWS).failed, DRAWS),
            "batched NumPy": (lambda: peer(fit_numpy, data, 50), 50),
            "a loop over statsmodels": (lambda: peer(fit_statsmodels, data, 4), 4),
        },
        rounds=9,
    )
    show(f"{DRAWS} × {DRAWS} draws, qbjax", f"{DRAWS * np.median(seconds['qbjax']):.2f} s")
    for name, goal in (("batched NumPy", 1), ("a loop over statsmodels", 100)):
        ratio = against(np.median(seconds[name] / seconds["qbjax"]), "times ours", goal, at_least=True)
        show(f"The same by {name}, extrapolated", f"{DRAWS * np.median(seconds[name]):.1f} s", ratio)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    show("Peak memory of this process", "", against(peak, "GB", 2, at_least=False))


if __name__ == "__main__":
    main()

"""Section 6 of Canova and Matthes (2017), and the coverage of adjusted draws: `python -m benchmarks.composite`."""

import argparse
import itertools
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import qbjax as qb
from benchmarks import replication
from benchmarks.replication import Cell, published, sweep
from qbjax.priors import Flat, Normal

TRAINING, ESTIMATION, BURN_IN = 100, 50, 400
DESIGNS = list(itertools.product((0.5, 1.0, 2.0), ((0.7, -0.1), (0.5, 0.2), (0.6, 0.35))))
FIXED = {"AR(1)": 1.0, "MA(1)": 0.0, "equal": 0.5}
TRAINED = ("evidence", "mse", "composite")
SLOPE = Normal(0, 1).truncated(-1, 1)
"""Beyond one, the moving average has a second mode with a smaller variance."""
CHAINS = 16
SEARCH: dict[str, Any] = {"starts": 4, "explore": False, "progress": False}

COVERAGE_SAMPLES, COVERAGE_PERIODS, COVERAGE_ROOT = 500, 1000, 0.5


def simulate(key: Any, periods: int, variance: Any, slopes: Any) -> Any:
    def step(past: Any, shock: Any) -> tuple[Any, Any]:
        now = slopes[0] * past[0] + slopes[1] * past[1] + shock
        return (now, past[0]), now

    return jax.lax.scan(step, (0.0, 0.0), variance**0.5 * jax.random.normal(key, (BURN_IN + periods,)))[1][BURN_IN:]


def autoregression(p: Any) -> Any:
    return qb.StateSpace(p["rho"], p["sigma"], 1.0, constant=p.get("mu", 0.0))


def moving_average(p: Any) -> Any:
    return qb.StateSpace.abcd(0.0, p["sigma"], p["theta"], p["sigma"])


def white_noise(p: Any) -> Any:
    return qb.StateSpace.abcd(0.0, 0.0, 0.0, p["sigma"], constant=p["mu"])


def posterior_of(y: Any, weights: Any = None) -> Any:
    parts = {"AR": qb.Likelihood(autoregression, y), "MA": qb.Likelihood(moving_average, y)}
    priors = {"sigma": Flat(0.01, 20.0), "AR.rho": SLOPE, "MA.theta": SLOPE}
    return qb.QuasiPosterior(qb.Composite(parts, shared=["sigma"], weights=weights), priors)


def estimate_variance(key: Any, design: tuple[Any, Any, int]) -> dict[str, Any]:
    for_data, for_weights, for_draws = jax.random.split(key, 3)
    y = simulate(for_data, TRAINING + ESTIMATION, *design[:2])
    training, later = posterior_of(y[:TRAINING]), y[TRAINING:]
    trained = {x: qb.train_weights(training, for_weights, method=x, evidence="laplace", **SEARCH) for x in TRAINED}
    weights = FIXED | {method: result.weights["AR"] for method, result in trained.items()}

    def summary(posterior: Any) -> dict[str, Any]:
        draws = qb.sample(posterior, for_draws, chains=CHAINS, draws=design[2] // CHAINS)
        variance, weight = draws.params["sigma"] ** 2, jnp.mean(posterior.criterion.weights_at(draws.params)["AR"])
        return {"mean": variance.mean(), "sd": variance.std(), "weight": weight, "status": draws.status}

    # The weights are data, so one program serves them all.
    rows = jax.lax.map(lambda w: summary(posterior_of(later, [w, 1 - w])), jnp.array([*weights.values()]))
    outputs = {method: jax.tree.map(lambda x, k=k: x[k], rows) for k, method in enumerate(weights)}
    for method, result in trained.items():
        outputs[method]["status"] = qb.Status(jnp.maximum(outputs[method]["status"].code, result.status.code))
    return outputs | {"random": summary(posterior_of(later, Normal(0.5, 0.1).truncated(0.05, 0.95)))}


def pseudo_true(variance: float, slopes: tuple[float, float]) -> tuple[float, float]:
    """The least mean squared error of each model in the population. A composite's is their weighted mean."""
    z = np.exp(2j * np.pi * np.arange(4096) / 4096)
    spectrum = variance / abs(1 - slopes[0] * z - slopes[1] * z**2) ** 2
    errors = lambda x: np.mean(spectrum * abs(1 - x * z) ** 2), lambda x: np.mean(spectrum / abs(1 + x * z) ** 2)
    first, second = (scipy.optimize.minimize_scalar(error, bounds=(-0.99, 0.99)).fun for error in errors)
    return first, second


def cover_mean(key: Any, draws: int) -> dict[str, Any]:
    """White noise and an autoregression both describe one autocorrelated series, whose mean is zero."""
    for_data, for_mode, for_draws = jax.random.split(key, 3)
    y = simulate(for_data, COVERAGE_PERIODS, 1.0, (COVERAGE_ROOT, 0.0))
    parts = {"noise": qb.Likelihood(white_noise, y), "AR": qb.Likelihood(autoregression, y)}
    priors = {"mu": Flat(-5, 5), "noise.sigma": Flat(0.1, 5), "AR.sigma": Flat(0.1, 5), "AR.rho": Flat(-0.99, 0.99)}
    posterior = qb.QuasiPosterior(qb.Composite(parts, shared=["mu"], hac_lags=20), priors)
    mode = qb.find_mode(posterior, for_mode, **SEARCH)
    raw = qb.sample(posterior, for_draws, method=qb.RandomWalk(), chains=CHAINS, draws=draws // CHAINS, mode=mode)
    outputs: dict[str, Any] = {"status": (adjusted := qb.adjust(posterior, raw, mode)).status}
    for name, values in {"raw": raw.params["mu"], "adjusted": adjusted.params["mu"]}.items():
        low, high = jnp.quantile(values, jnp.array([0.05, 0.95]))
        outputs[name] = {"coverage": 1.0 * ((low <= 0) & (high >= 0)), "length": high - low}
    return outputs


def _cell(table: str, label: str, theirs: float, run: Any, design: str, output: str) -> Cell:
    """Where training gave no weights, the draws are not from any posterior."""
    outputs, sound = run.values(design, keep_failed=True), run.values(design)[output]
    weights = outputs.get(f"{output.partition('.')[0]}.weight", 0.0)
    every = np.where(np.isnan(weights), np.nan, outputs[output])
    known = every[~np.isnan(every)]
    counts = len(every) - len(known), int(np.isnan(sound).sum())
    return Cell(table, label, theirs, known.mean(), known.std(ddof=1) / len(known) ** 0.5, *counts)


def cells(options: argparse.Namespace) -> Iterator[Cell]:
    common = {"seed": options.seed, "chunk": jax.device_count()}
    samples = COVERAGE_SAMPLES * options.replications // 50
    run = sweep(cover_mean, {"mean": 4 * options.draws}, options.out / "coverage", replications=samples, **common)
    for kind, figure in itertools.product(("raw", "adjusted"), ("coverage", "length")):
        yield _cell("coverage", f"{kind} {figure}", np.nan, run, "mean", f"{kind}.{figure}")

    names = {f"variance {variance}, slopes {a} {b}": (variance, (a, b)) for variance, (a, b) in DESIGNS}
    designs = {name: (*map(np.array, design), options.draws) for name, design in names.items()}
    run = sweep(estimate_variance, designs, options.out / "variance", replications=options.replications, **common)
    theirs = published("composite").set_index(["variance", "rho_1", "rho_2", "method"])
    for (name, (variance, slopes)), method in itertools.product(names.items(), (*FIXED, *TRAINED, "random")):
        for figure in ("mean", "sd", "weight"):
            value = theirs.get(figure, {}).get((variance, *slopes, method), np.nan)
            yield (cell := _cell("1", f"{name}, {method}, {figure}", value, run, name, f"{method}.{figure}"))
        first, second = pseudo_true(variance, slopes)
        yield Cell("1", f"{name}, {method}, pseudo-true", np.nan, cell.ours * first + (1 - cell.ours) * second, 0.0)


if __name__ == "__main__":
    replication.main(__doc__, cells, replications=50, draws=4096, draws_are="from each posterior, after warm-up")

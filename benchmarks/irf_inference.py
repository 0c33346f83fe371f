"""Tables 1-3 of Guerron-Quintana, Inoue and Kilian (2017): `python -m benchmarks.irf_inference`."""

import argparse
import itertools
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

import qbjax as qb
from benchmarks import replication
from benchmarks.replication import Cell, published, sweep

TRUTH = 0.75
BOUNDS = {"alpha": (0.01, 0.99)}
HORIZONS = (2, 4, 8)
WEIGHTINGS = ("optimal", "diagonal")
SOURCES = ("var", "model")
FULL_SIZE = (232, 2)
"""This design has two and a half times the replications of the others. By default that is the paper's 500."""


def sample_var(key: Any, periods: int, lags: int) -> Any:
    sample = qb.models.small_new_keynesian(calvo=True).solve().simulate(key, periods)
    scheme = qb.identification.Recursive({"technology": "pi", "monetary": "R"})
    return qb.VAR({"pi": sample[:, 0], "R": sample[:, 1]}, lags=lags, deterministic="none", identification=scheme)


def one_sample(key: Any, design: tuple[int, int, int]) -> dict[str, Any]:
    """All horizons and weights share their bootstrap samples. Those from the model are at the first estimate."""
    (periods, lags, draws), model = design, qb.models.small_new_keynesian(calvo=True)
    for_data, for_target, for_search, for_bootstrap = jax.random.split(key, 4)
    var, matches = sample_var(for_data, periods, lags), {}
    for horizon in HORIZONS:
        target = var.target(for_target, max_horizon=horizon, replications=draws, explosive="keep")
        for weighting in WEIGHTINGS:
            criterion = qb.MinimumDistance(model.var_responses(target), target, weighting=weighting)
            matches[f"{horizon} {weighting}"] = qb.match(criterion, BOUNDS, for_search, starts=8)
    outputs = {name: {"alpha": match.params["alpha"], "status": match.status} for name, match in matches.items()}
    for source in SOURCES:
        for name, bootstrap in qb.double_bootstrap(matches, for_bootstrap, replications=draws, source=source).items():
            interval = bootstrap.interval("alpha")
            outputs[f"{source} {name}"] = {
                "covers": interval.contains(TRUTH),
                "failed": bootstrap.failed,
                "status": interval.status,
            }
            if name.endswith("optimal"):
                test, accepts = qb.j_test(bootstrap), qb.wald_set(bootstrap, for_search).contains({"alpha": TRUTH})
                outputs[f"{source} {name}"] |= {"wald": accepts, "rejects": test.p_value <= 0.1}
    return outputs


def cells(options: argparse.Namespace) -> Iterator[Cell]:
    table = published("irf_inference").set_index(["T", "p", "H"])
    for periods, lags in sorted({design[:2] for design in table.index}, key=lambda pair: (pair != FULL_SIZE, pair)):
        count = options.replications * 5 // 2 if (periods, lags) == FULL_SIZE else options.replications
        folder, design = options.out / f"T={periods}, p={lags}", {"": (periods, lags, options.draws)}
        run = sweep(one_sample, design, folder, replications=count, seed=options.seed, chunk=4 * jax.device_count())
        every, sound = run.values(keep_failed=True), run.values()
        for horizon in HORIZONS:
            yield from _row(
                f"T={periods}, p={lags}, H={horizon}", horizon, table.loc[periods, lags, horizon], every, sound
            )


def _row(label: str, horizon: int, row: Any, every: Any, sound: Any) -> Iterator[Cell]:
    for weighting in WEIGHTINGS[::-1]:
        errors = every[output := f"{horizon} {weighting}.alpha"] - TRUTH
        counts, errors = (np.isnan(errors).sum(), np.isnan(sound[output]).sum()), errors[~np.isnan(errors)]
        rmse, root = np.mean(errors**2) ** 0.5, len(errors) ** 0.5
        figures = {
            "bias": (errors.mean(), errors.std(ddof=1) / root),
            "sd": (errors.std(ddof=1), ((errors - errors.mean()) ** 2).std() / (2 * errors.std() * root)),
            "rmse": (rmse, (errors**2).std() / (2 * rmse * root)),
        }
        for name, figure in figures.items():
            yield Cell("1", f"{label}, {weighting} {name}", row[f"{weighting} {name}"], *figure, *counts)
    shares = [("2", f"{s} {w}", f"{s} {horizon} {w}.covers") for s, w in itertools.product(SOURCES, WEIGHTINGS[::-1])]
    shares += [("3", f"{source} wald", f"{source} {horizon} optimal.wald") for source in SOURCES]
    shares += [("J", f"{source} rejects", f"{source} {horizon} optimal.rejects") for source in SOURCES]
    for table, column, output in shares:
        share = every[output].mean()
        se = (share * (1 - share) / len(every[output])) ** 0.5
        doubted = int(np.isnan(sound[output]).sum())
        yield Cell(table, f"{label}, {column}", row.get(column, np.nan), 100 * share, 100 * se, doubted=doubted)


if __name__ == "__main__":
    replication.main(__doc__, cells, replications=200, draws=500, draws_are="on each level of the bootstrap")

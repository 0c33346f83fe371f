"""The bias and coverage of local projections in a short, persistent sample: `python -m benchmarks.projections`.

The data are from a VAR(1) of two variables, whose larger root is 0.95. The figures are for the first variable's
response to its own recursive shock of one standard deviation. The shocks are normal, or else GARCH(1, 1).
"""

import argparse
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import qbjax as qb

SLOPES, IMPACT = np.array([[0.95, 0.0], [0.3, 0.5]]), np.array([[1.0, 0.0], [0.5, 1.0]])
PERIODS, BURN_IN, LAGS, DRAWS = 160, 200, 1, 128
HORIZONS = (0, 4, 8, 12)
REACH = 1.645  # for bands of 90%
DESIGNS = {"normal": np.array([0.0, 0.0]), "GARCH": np.array([0.15, 0.75])}
"""The weights of the last square and of the last variance in a shock's variance, which is one on average."""
BOTH = {"augment": True, "bias_correction": True}
ESTIMATORS: dict[str, tuple[dict[str, bool], dict[str, Any]]] = {
    "plain": ({}, {}),
    "augmented": ({"augment": True}, {}),
    "augmented, hac_lags=0": ({"augment": True}, {"hac_lags": 0}),
    "corrected": ({"bias_correction": True}, {}),
    "augmented and corrected": (BOTH, {}),
    "both, residual bootstrap": (BOTH, {"bootstrap": "residual", "replications": DRAWS}),
    "both, block bootstrap": (BOTH, {"bootstrap": "block", "replications": DRAWS}),
}
TRUTH = np.array([(np.linalg.matrix_power(SLOPES, horizon) @ IMPACT)[0, 0] for horizon in HORIZONS])


def simulate(key: Any, garch: Any) -> dict[str, Any]:
    def step(state: Any, noise: Any) -> Any:
        values, variance = state
        shocks = jnp.sqrt(variance) * noise
        values = SLOPES @ values + IMPACT @ shocks
        return (values, 1 - garch.sum() + garch[0] * shocks**2 + garch[1] * variance), values

    values = jax.lax.scan(step, (jnp.zeros(2), jnp.ones(2)), jax.random.normal(key, (BURN_IN + PERIODS, 2)))[1]
    return dict(zip("xy", values[BURN_IN:].T, strict=True))


def replication(key: Any, garch: Any) -> dict[str, Any]:
    for_data, for_bootstrap = jax.random.split(key)
    scheme = qb.identification.Recursive({"shock": "x"})
    project = functools.partial(qb.LocalProjections, simulate(for_data, garch), lags=LAGS, identification=scheme)
    outputs = {}
    for name, (model, errors) in ESTIMATORS.items():
        target = project(**model).target(for_bootstrap, max_horizon=HORIZONS[-1], responses={"x": "x"}, **errors)
        rows = np.array([target.labels.index(("shock", "x", horizon)) for horizon in HORIZONS])
        outputs[name] = jnp.stack([target.estimate[rows] - TRUTH, target.se[rows]])
    return outputs


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replications", type=int, default=1000)
    count = parser.parse_args().replications
    qb.configure()
    result = qb.montecarlo.sweep(replication, DESIGNS, replications=count)
    print(f"The true responses at horizons {HORIZONS} are {TRUTH.round(3)}.")
    for design in DESIGNS:
        rows = {}
        for name in ESTIMATORS:
            error, se = result.values(design)[name].swapaxes(0, 1)
            figures = {
                "bias": error.mean(0),
                "se / sd": se.mean(0) / error.std(0, ddof=1),
                "coverage": np.where(np.isnan(se), np.nan, abs(error) < REACH * se).mean(0),
            }
            rows[name] = pd.DataFrame(figures, HORIZONS).unstack()
        print(f"\n{design} shocks, {count} samples\n{pd.DataFrame(rows).T.round(3).to_string()}")


if __name__ == "__main__":
    main()

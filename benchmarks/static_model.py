"""The static model of Inoue and Shintani (2014), as their experiment estimates it."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import qbjax as qb

FIVE = (("y", "y"), ("y", "pi"), ("y", "R"), ("pi", "pi"), ("pi", "R"))
ROWS = {"five": (0, 1, 2, 3, 4), "three": (1, 3, 4)}
BOXES = {"sigma": (0, 4), "kappa": (0, 3), "xi_p": (0.01, 0.99), "theta": (0, 10)}
"""The paper's priors are flat, and it gives no bounds."""


@dataclasses.dataclass(frozen=True)
class Moments:
    """Their equations 23 and 24. The bundled model's `covariances` gives the same, at the cost of solving it."""

    rows: tuple[int, ...]

    def __call__(self, p: Any) -> Any:
        sigma = p["sigma"]
        kappa = p["kappa"] if "kappa" in p else (1 - p["xi_p"]) * (1 - 0.99 * p["xi_p"]) * p["theta"] / p["xi_p"]
        variance = 1 + sigma**2
        moments = [variance, kappa * variance, -sigma, 1 + kappa**2 * variance, -sigma * kappa]
        return jnp.stack([moments[row] for row in self.rows])


def parse(name: str) -> dict[str, Any]:
    """A model from a name such as "five: sigma; kappa=1": its moments, its free parameters, and the fixed ones."""
    moments, _, parameters = name.partition(": ")
    free, _, fixed = parameters.partition("; ")
    values = {fixed.partition("=")[0]: np.array(float(fixed.partition("=")[2]))} if fixed else {}
    return {"rows": ROWS[moments], "free": tuple(free.split(", ")), "fixed": values}


def with_priors(criterion: Any, model: dict[str, Any]) -> Any:
    return qb.QuasiPosterior(
        criterion.fix(**model["fixed"]), {name: qb.priors.Flat(*BOXES[name]) for name in model["free"]}
    )


def posterior(model: dict[str, Any], estimate: Any, covariance: Any, nobs: Any) -> Any:
    """Under optimal weights. `estimate` and `covariance` are of all five moments."""
    rows = np.array(model["rows"])
    target = qb.Target(estimate[rows], covariance[np.ix_(rows, rows)], nobs=nobs)
    return with_priors(qb.MinimumDistance(Moments(model["rows"]), target, weighting="optimal"), model)


def simulate(key: Any, periods: int) -> dict[str, Any]:
    model = qb.models.static_new_keynesian()
    return dict(zip(model.variables, model.solve().simulate(jax.random.fold_in(key, 0), periods).T, strict=True))


def sample_moments(key: Any, periods: int) -> dict[str, Any]:
    target = qb.covariance_target(simulate(key, periods), jax.random.fold_in(key, 1), pairs=FIVE, bootstrap="iid")
    return {"estimate": target.estimate, "covariance": target.covariance}

"""A model with closed forms, and a target with a part of each kind."""

import functools

import numpy as np

import qbjax as qb
from qbjax.target import Pair

TRUTH = {"mu": 2.0, "rho": 0.6, "sigma": 0.5}


def equations(next, current, previous, shocks, params):
    return [
        current.y - params.mu - params.rho * (previous.y - params.mu) - shocks.e,
        current.i - params.share * current.y**2,
    ]


@functools.cache
def model():
    return qb.Model(
        equations,
        variables=["y", "i"],
        shocks=["e"],
        parameters=TRUTH | {"share": 0.1},
        steady_state=lambda params: {"y": params.mu, "i": params.share * params.mu**2},
        shock_sd={"e": "sigma"},
    )


def closed_form(mu, rho, sigma):
    """Of the entries of `parts`."""
    variance = sigma**2 / (1 - rho**2)
    return np.array([sigma, sigma * rho, sigma * rho**2, 2 * rho, 2 * rho**2, rho * variance, 0.1 * mu, 10 * mu])


def parts():
    """Their estimates are the truth."""
    values, labels = closed_form(**TRUTH), [("e", "y", h) for h in range(3)]
    return {
        "var": qb.Target(values[:3], 0.001 * (np.eye(3) + 0.5), labels=labels, nobs=200, replications=500),
        "lp": qb.Target(values[3:5], 0.01 * np.eye(2), labels=labels[1:], nobs=120, normalisation=[("e", "y", 0, 2)]),
        "cov": qb.Target(values[5:6], [[0.002]], labels=[Pair("y", "y", 1)]),
        "ratios": qb.steady_state_target({"i/y": (values[6], 0.01), "10*mu": (values[7], 1.0)}, independent=True),
    }

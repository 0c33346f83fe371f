"""A New Keynesian model, and a representative agent's Jacobians that say what its Euler equation says."""

import functools

import numpy as np

import qbjax as qb

PERIODS, BETA, ELASTICITY = 100, 0.99, 0.5
T, S = np.ogrid[:PERIODS, :PERIODS]
NONE = np.zeros((PERIODS, PERIODS))

FORMS = {
    "summed Euler equation": {"r": -ELASTICITY * (S >= T), "y": NONE},
    "consumption function": {"r": ELASTICITY * ((S < T) - BETA ** (S + 1)), "y": (1 - BETA) * BETA**S + NONE},
    "without wealth": {
        "r": -ELASTICITY * BETA ** (S - T + 1) * (S >= T),
        "y": (1 - BETA) * BETA ** (S - T) * (S >= T),
    },
}


def equations(next, now, before, shocks, p):
    return {
        "euler": now.c - p.discount * next.c + ELASTICITY * now.r,
        "goods": now.y - now.c,
        "real rate": now.r - now.i + next.pi,
        "prices": now.pi - BETA * next.pi - p.kappa * now.y - now.u,
        "policy": now.i - p.rho * before.i - (1 - p.rho) * p.phi * now.pi - shocks.m,
        "cost": now.u - p.rho_u * before.u - shocks.e,
        "price level": now.level - before.level - now.pi,
    }


@functools.cache
def aggregate():
    parameters = {"kappa": 0.05, "rho": 0.7, "rho_u": 0.6, "phi": 1.5, "discount": 1.0}
    variables = ["c", "y", "r", "pi", "i", "u", "level"]
    return qb.Model(equations, variables=variables, shocks=["m", "e"], parameters=parameters, steady_state=0)


def with_household(form="consumption function", model=None, **options):
    return (model or aggregate()).with_block({"c": FORMS[form]}, replaces=["euler"], **options)


def target_of(model, noise=0.05):
    labels = [("m", name, horizon) for name in ("y", "pi", "i") for horizon in range(1, 7)]
    blank = qb.Target(np.zeros(len(labels)), np.eye(len(labels)), labels=labels)
    estimate = model.responses(blank)() + noise * np.random.default_rng(0).normal(size=len(labels))
    return qb.Target(estimate, noise**2 * np.eye(len(labels)), labels=labels, nobs=200)

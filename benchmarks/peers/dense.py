"""A linear model's responses to unit shocks in plain JAX: dense Jacobians, cyclic reduction, and LAPACK under `vmap`.

It leaves out the verdict on determinacy, which favours it.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

import qbjax as qb
from qbjax.dsge.model import calibrated_model_of


def jacobians(model: qb.Model, free: Any) -> list[Array]:
    """Of the equations, by next, current and previous values and by shocks."""
    size, calibrated = len(model.variables), calibrated_model_of(model)

    def residuals(inputs: Array) -> Array:
        values = calibrated.solver.equations.labelled(jnp.unstack(inputs), calibrated.complete(free), [0.0] * size)
        return jnp.stack(list(values.values()))

    return jnp.split(jax.jacfwd(residuals)(jnp.zeros(3 * size + len(model.shocks))), [size, 2 * size, 3 * size], 1)


def dense_responses(model: qb.Model, target: qb.Target) -> Callable[[Any], Array]:
    """The only restriction on information that it knows is the medium-scale model's."""
    assert target.labels is not None
    calibrated = calibrated_model_of(model)
    size, equations = len(model.variables), calibrated.solver.equations
    shocks, variables, horizons = zip(*target.labels, strict=True)
    names = list(dict.fromkeys(variables))
    position = np.array([horizons, [names.index(v) for v in variables], [model.shocks.index(s) for s in shocks]])

    def f(free: Any) -> Array:
        params = calibrated.complete(dict(free))
        lead, current, lag, shock = jacobians(model, params)

        def reduce(state: tuple[Any, ...]) -> tuple[Any, ...]:
            count, a, b, c, total = state
            by_lead, by_lag = jnp.split(jnp.linalg.solve(b, jnp.concatenate([a, c], 1)), 2, 1)
            crossed = a @ by_lag
            return count + 1, -a @ by_lead, b - crossed - c @ by_lead, -c @ by_lag, total - crossed

        def unfinished(state: tuple[Any, ...]) -> Array:
            return (state[0] < 30) & (jnp.abs(state[1]).max() * jnp.abs(state[3]).max() > 1e-14)

        matrix = lax.while_loop(unfinished, reduce, (0, lead, current, lag, current))[-1]
        transition, impact = jnp.split(-jnp.linalg.solve(matrix, jnp.concatenate([lag, shock], 1)), [size], 1)
        if calibrated.solver.restrictions:
            rate, rule = model.variables.index("R"), equations.structure.names.index("policy")
            monetary = model.shocks.index("monetary")
            impact = impact.at[:, monetary].set(np.eye(size)[rate] * -shock[rule, monetary] / matrix[rule, rate])
        _, paths = lax.scan(lambda y, _: (transition @ y, y), impact, length=max(horizons) + 1)
        return calibrated.responses.evaluate(names, paths[:, equations.structure.order], params)[tuple(position)]

    return f

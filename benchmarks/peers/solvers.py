"""The peers that run in Python with no derivatives. Each maps parameters to the responses in the target's order."""

from collections.abc import Callable

import dsgelab
import jax
import numpy as np
import scipy.linalg

from benchmarks.peers.dense import jacobians
from benchmarks.peers.problems import PERIODS, Problem

Responses = Callable[[dict[str, float]], np.ndarray]


def by_dsgelab(problem: Problem) -> Responses:
    """The steady state is found once, which favours it."""
    file = dsgelab.from_mod(problem.text)
    steady = dsgelab.steady_state(file.model, dict.fromkeys(file.model.names, 0.0), file.params)

    def responses(params: dict[str, float]) -> np.ndarray:
        solution = dsgelab.solve(file.model, file.params | params, steady=steady)
        paths = [solution.irf(shock, 1.0, PERIODS, percent=False) for shock in problem.model.shocks]
        return np.concatenate([path[name] for path in paths for name in problem.series])

    return responses


def by_qz(problem: Problem) -> Responses:
    """Klein (2000) with SciPy. Its matrices come from compiled code, which favours it."""
    names, size = list(problem.priors), len(problem.model.variables)
    matrices = jax.jit(lambda x: jacobians(problem.model, dict(zip(names, x, strict=True))))
    states = np.flatnonzero(np.any(matrices(np.array([*problem.start.values()]))[2], 0))
    count = len(states)

    def responses(params: dict[str, float]) -> np.ndarray:
        lead, current, lag, shock = map(np.asarray, matrices(np.array([params[name] for name in names])))
        left, right = np.eye(count + size), np.zeros((count + size, count + size))
        left[count:, count:] = lead
        right[range(count), count + states], right[count:, :count], right[count:, count:] = 1, -lag[:, states], -current
        *_, above, below, _, z = scipy.linalg.ordqz(right, left, sort="iuc", check_finite=False)
        if (abs(above) < abs(below)).sum() != count:
            return np.full(len(problem.labels()), np.nan)
        policy, expected = np.linalg.solve(z[:count, :count].T, z[count:, :count].T).T, np.zeros((size, size))
        expected[:, states] = lead @ policy
        paths = [-np.linalg.solve(current + expected, shock)]
        for _ in range(PERIODS - 1):
            paths.append(policy @ paths[-1][states])
        return problem.flatten(paths)

    return responses

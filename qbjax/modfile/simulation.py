"""Dynare's function `simult_`, which applies the decision rules of `stoch_simul` to given shocks."""

from typing import Any

import numpy as np

from qbjax.modfile.matlab.machine import Machine
from qbjax.modfile.matlab.values import Deferred, Lost, checked, known, matrix, scalar


def simulate_rules(machine: Machine, _: int, *arguments: Any) -> list[Any]:
    """`simult_(M_, options_, y0, dr, shocks, order)` gives the levels `[variable, period]`, with `y0` first."""
    start, rules, shocks, order = map(known, arguments[2:])
    if scalar(order) != 1:
        raise Lost("simulates above first order")
    if not isinstance(rules, dict) or "ghx" not in rules or isinstance(rules["ys"], Deferred):
        raise Lost("needs the decision rules of an earlier stoch_simul")
    names = ("ys", "ghx", "ghu", "inv_order_var", "state_var")
    steady, policy, impact, rows, states = (matrix(known(rules[name])) for name in names)
    rows, states = (places.ravel().astype(int) - 1 for places in (rows, states))
    checked((len(steady), len(matrix(shocks)) + 1))
    policy, path = policy[rows], np.vstack([(matrix(start) - steady).T, matrix(shocks) @ impact[rows].T])
    machine.spend(len(path))
    for period in range(1, len(path)):
        path[period] += policy @ path[period - 1, states]
    return [path.T + steady]

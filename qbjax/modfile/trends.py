"""Rewrites equations in trending variables as equations in stationary ones, and checks for balanced growth."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from qbjax.modfile.tape import Tape, numpy_functions


class Trend(NamedTuple):
    """A trend variable's growth factor, or a variable's deflator."""

    expression: int
    additive: bool


class Trends:
    def __init__(self, tape: Tape) -> None:
        self.tape = tape
        self.growth: dict[str, Trend] = {}
        self.deflators: dict[str, Trend] = {}

    def trending(self, root: int) -> list[str]:
        """The names in an expression that are not stationary."""
        leaves = self.tape.leaves([root]) if self.growth or self.deflators else []
        return [name for kind, name, _ in leaves if kind == "trend" or (kind == "variable" and name in self.deflators)]

    def deflate(self, root: int) -> int:
        """In the result each variable stands for its detrended self, and each trend is the current period's."""
        tape = self.tape

        def inflated(kind: str, name: Any, period: int) -> int:
            leaf = tape.add(kind, name, period)
            if kind != "variable" or name not in self.deflators:
                return leaf
            deflator, additive = self.deflators[name]
            return tape.add("+" if additive else "*", leaf, tape.shift(deflator, period))

        def current(kind: str, name: Any, period: int) -> int:
            if kind != "trend":
                return tape.add(kind, name, period)
            (factor, additive), level = self.growth[name], tape.add(kind, name, 0)
            for ahead in range(1, period + 1):
                level = tape.add("+" if additive else "*", level, tape.shift(factor, ahead))
            for back in range(0, period, -1):
                level = tape.add("-" if additive else "/", level, tape.shift(factor, back))
            return level

        return tape.rewrite(tape.rewrite([root], inflated), current)[0]

    def stationary(self, root: int) -> int:
        """On a balanced growth path the trends' levels cancel, so each can be set to one, or its log to zero."""

        def level(kind: str, name: Any, period: int) -> int:
            return (
                self.tape.constant(not self.growth[name].additive)
                if kind == "trend"
                else self.tape.add(kind, name, period)
            )

        return self.tape.rewrite([self.deflate(root)], level)[0] if self.trending(root) else root

    def unbalanced(self, residual: int, values: Mapping[str, float], tolerance: float) -> str | None:
        """A trend whose level does more than scale the residual, so that it does not cancel from the equation.

        The scale is compared at several points near `values`, which has the parameters and any guesses.
        """
        program = self.tape.program([self.deflate(residual)])
        random, points = np.random.default_rng(0), {}
        for kind, name, period in (step for step in program.steps if step[0] in ("variable", "shock", "steady")):
            centre = values.get(name) or (0.01 if kind == "shock" else 0.5)
            points[kind, name, period] = centre * random.uniform(0.9, 1.1, 8)

        def at(raised: str | None) -> Any:
            def leaf(kind: str, name: str, period: int) -> Any:
                if kind == "trend":
                    return np.float64((not self.growth[name].additive) + (name == raised))
                return np.float64(values.get(name, np.nan)) if kind == "parameter" else points[kind, name, period]

            return np.atleast_1d(program.run(leaf, numpy_functions())[0])

        with np.errstate(all="ignore"):
            base = at(None)
            for name in dict.fromkeys(step[1] for step in program.steps if step[0] == "trend"):
                scales = at(name) / base
                scales = scales[np.isfinite(scales) & (np.abs(base) > 1e-7)]
                if scales.size and np.ptp(scales) > tolerance * np.abs(scales).max():
                    return str(name)
        return None

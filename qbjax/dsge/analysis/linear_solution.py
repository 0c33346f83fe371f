"""A solved linear model as NumPy arrays with names. What is computed from it needs no compiling, and does not trace."""

import dataclasses
from collections.abc import Sequence

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from qbjax.dsge.solver import DecisionRules
from qbjax.results.errors import InputError, check_names
from qbjax.results.status import Status

Names = str | Sequence[str] | None
"""One name, several, or None for all."""


class NotTraceableError(InputError):
    """A labelled table was asked for under a JAX transformation."""


@dataclasses.dataclass(frozen=True, eq=False)
class LinearSolution:
    """`y(t) = policy @ y(t-1)[states] + impact @ e(t)`, in deviations from the steady state. It is NaN on failure."""

    variables: tuple[str, ...]
    """In the declared order. The first `declared` are the user's, and the auxiliary ones follow."""
    declared: int
    shocks: tuple[str, ...]
    states: Int[np.ndarray, " state"]
    steady_state: Float[np.ndarray, " variable"]
    policy: Float[np.ndarray, "variable state"]
    impact: Float[np.ndarray, "variable shock"]
    """Of shocks of size one."""
    shock_covariance: Float[np.ndarray, "shock shock"]
    logged: Bool[np.ndarray, " variable"]
    status: Status

    @classmethod
    def of(cls, rules: DecisionRules) -> "LinearSolution":
        check_tabular(rules)
        equations, (policy, impact, _) = rules.solver.equations, rules.system("unit")
        order = equations.structure.order
        rows, states = np.argsort(order), order[equations.structure.blocks.states]
        undefined = 0.0 if rules.ok else np.nan
        root = np.eye(len(equations.shocks)) if rules.shock_root is None else np.asarray(rules.shock_root)
        root = np.asarray(rules.shock_sd)[:, None] * root
        return cls(
            equations.variables,
            rules.solver.declared,
            equations.shocks,
            np.sort(states),
            np.asarray(rules.steady_state),
            np.asarray(policy)[rows][:, np.argsort(states)] + undefined,
            np.asarray(impact)[rows] + undefined,
            root @ root.T,
            np.zeros(len(order), bool),
            rules.status,
        )

    def in_logs(self) -> "LinearSolution":
        """The solution for the variables' logarithms, as under Dynare's `loglinear`."""
        # An auxiliary variable that holds a shock rests at zero, and stays as it is.
        logged = self.steady_state > 0
        refused = [name for name, fine in zip(self.variables[: self.declared], logged, strict=False) if not fine]
        if refused and self.status.ok:
            raise InputError(
                f"loglinear takes the logarithm of every variable, but the steady state of {', '.join(refused)} is "
                "not positive. Remove the option, and define the logarithms that you need as variables."
            )
        scale = np.where(logged, self.steady_state, 1.0)
        return dataclasses.replace(
            self,
            steady_state=np.where(logged, np.log(scale), self.steady_state),
            policy=self.policy * scale[self.states] / scale[:, None],
            impact=self.impact / scale[:, None],
            logged=logged,
        )

    @property
    def shock_root(self) -> Float[np.ndarray, "shock shock"]:
        """The lower Cholesky factor of the shocks' covariance. A shock that adds no variance has a column of zeros."""
        left, root = self.shock_covariance.copy(), np.zeros_like(self.shock_covariance)
        for k, variance in enumerate(np.diag(self.shock_covariance)):
            if not left[k, k] <= 1e-12 * variance:
                root[k:, k] = left[k:, k] / np.sqrt(left[k, k])
                left -= np.outer(root[:, k], root[:, k])
        return root

    def chosen_variables(self, names: Names = None) -> tuple[list[str], list[int]]:
        """The names without repeats, and their rows. The default leaves out the auxiliary variables."""
        return chosen_names(self.variables[: self.declared] if names is None else names, self.variables, "variable")

    def chosen_shocks(self, names: Names = None) -> tuple[list[str], list[int]]:
        return chosen_names(self.shocks if names is None else names, self.shocks, "shock")

    def propagate(self, first: Float[np.ndarray, "variable k"], periods: int) -> Float[np.ndarray, "period variable k"]:
        """The deviations that start at `first`, without further shocks."""
        path = np.empty((periods, *first.shape))
        path[:1] = first
        for period in range(1, periods):
            path[period] = self.policy @ path[period - 1, self.states]
        return path

    def simulate(
        self, shocks: Float[np.ndarray, "period shock"], start: Float[np.ndarray, " variable"] | None = None
    ) -> Float[np.ndarray, "period variable"]:
        """The levels under these shocks. `start` holds those of the period before, by default the steady state."""
        path = shocks @ self.impact.T
        previous = np.zeros(len(self.variables)) if start is None else start - self.steady_state
        for now in path:
            now += self.policy @ previous[self.states]
            previous = now
        return path + self.steady_state


def check_tabular(rules: DecisionRules) -> None:
    """Refuse rules that are traced, or a batch of them."""
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(rules)):
        raise NotTraceableError(
            "Labelled tables are computed in NumPy, so they do not work under jit, vmap or grad. Use the "
            "solution's arrays there, such as irf(). For posterior bands of a table, use qb.bands."
        )
    if np.ndim(rules.ok):
        raise InputError("This holds many solutions. Solve for one set of parameters to get a table.")


def chosen_names(names: str | Sequence[str], known: tuple[str, ...], kind: str) -> tuple[list[str], list[int]]:
    listed = [names] if isinstance(names, str) else list(names)
    check_names(listed, known, kind)
    if not listed:
        raise InputError(f"The list of {kind}s is empty. Name at least one, or leave it out to get all.")
    listed = list(dict.fromkeys(listed))
    return listed, [known.index(name) for name in listed]

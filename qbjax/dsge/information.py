"""Information restrictions: shocks that only some variables see in the period when they hit."""

import dataclasses
from collections.abc import Mapping

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from qbjax.dsge.equations import Equations
from qbjax.linalg.first_order import impact_matrix
from qbjax.linalg.sparse_form import SparseForm
from qbjax.results.errors import InputError, check_names

Information = Mapping[str, Mapping[str, str | int]]
"""For each restricted shock, the variables that see it, each with the equation that sets it."""


@dataclasses.dataclass(frozen=True)
class Restriction:
    """One shock, the rows of the equations that hold on impact, and the variables in the solver's order."""

    shock: int
    rows: tuple[int, ...]
    columns: tuple[int, ...]

    def impact(self, system: SparseForm, policy: Array, ok: Array) -> Array:
        """The shock's effect on all variables. It is not finite if the equations do not determine it."""
        if not self.rows:
            return jnp.zeros(len(policy))
        own, columns = system.dense(self.rows), np.eye(len(policy))[list(self.columns)]
        matrix = impact_matrix(own, system.sparsity.blocks, policy)
        if len(self.rows) == 1:
            return -own.shock[0, self.shock] / jnp.where(ok, matrix[0, self.columns[0]], 1.0) * columns[0]
        matrix = jnp.where(ok, matrix @ columns.T, np.eye(len(columns)))
        return jnp.linalg.solve(matrix, -own.shock[:, self.shock]) @ columns


def parse_information(information: Information, equations: Equations, declared: int) -> tuple[Restriction, ...]:
    """Variables from `declared` on are auxiliary. Their equations are definitions, so they always hold."""
    example = '{"monetary": {"R": "policy"}}'
    if not isinstance(information, Mapping) or not all(isinstance(seen, Mapping) for seen in information.values()):
        raise InputError(f"information maps a shock to the variables that see it and their equations: {example}.")
    check_names(information, equations.shocks, "shock", "information")
    structure, restrictions = equations.structure, []
    position = np.argsort(structure.order)
    for shock, seen in information.items():
        check_names(seen, equations.variables[:declared], "variable", f"the information on {shock!r}")
        rows = tuple(row_of(equation, structure.names, "information") for equation in seen.values())
        if len(set(rows)) < len(rows):
            raise InputError(f"The information on {shock!r} names an equation twice. Give each variable its own.")
        index = equations.shocks.index(shock)
        auxiliary = tuple(range(declared, len(equations.variables)))
        if rows and not structure.pattern[[*rows, *auxiliary], structure.splits[-1] + index].any():
            raise InputError(
                f"The shock {shock!r} appears in none of the equations {list(seen.values())}, so it would have no "
                "effect. Name the equation that contains it."
            )
        columns = [position[k] for k in (*map(equations.variables.index, seen), *auxiliary)]
        restrictions.append(Restriction(index, rows + auxiliary, tuple(map(int, columns))))
    return tuple(restrictions)


def row_of(equation: str | int, names: tuple[str | int, ...], argument: str) -> int:
    """Of an equation that `argument` gives by its name or position."""
    if isinstance(equation, int):
        if not 0 <= equation < len(names):
            raise InputError(f"There is no equation {equation}. Positions run from 0 to {len(names) - 1}.")
        return equation
    named = [name for name in names if isinstance(name, str)]
    if not named:
        raise InputError(
            f"No equation is named {equation!r}. Name it (by a dict key, or a name tag), or give its position."
        )
    check_names([equation], named, "equation", argument)
    return names.index(equation)

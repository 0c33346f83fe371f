"""The public `SequenceSolution`: the responses of a model with blocks of Jacobians."""

import itertools
from collections.abc import Sequence
from typing import Any, NoReturn

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float

from qbjax.dsge.analysis.impulse_responses import ImpulseResponses
from qbjax.dsge.blocks.model import BlockModel
from qbjax.dsge.blocks.rules import SequenceRules
from qbjax.dsge.blocks.truncation import response_name, warn_of_truncation
from qbjax.dsge.higher.impulses import Kind, Place, Size
from qbjax.dsge.named_paths import responses_table
from qbjax.dsge.solution import Solution
from qbjax.results.errors import check_count
from qbjax.results.wording import Paper
from qbjax.runtime.tracing import is_traced


class SequenceSolution(Solution):
    """The solution of a model from `Model.with_block`. It is a `Solution` that has responses and no decision rules.

    Outside `jit`, `vmap` and `grad`, its responses warn if the truncation moves them.

    Attributes
    ----------
    periods : int
        The number of periods over which the model is solved.
    winding_number : int
        Zero if the solution is unique, negative if there are many, and positive if none is stable. The turn that a
        market adds when it clears by Walras's law is taken out.

    Examples
    --------
    >>> import qbjax as qb
    >>> import numpy as np
    >>> def equations(next, current, previous, shocks, params):
    ...     return {"euler": current.c - next.c + current.r, "policy": current.r - 0.5 * previous.r - shocks.e}
    >>> model = qb.Model(equations, variables=["c", "r"], shocks=["e"], parameters={}, steady_state=0)
    >>> solution = model.with_block({"c": {"r": -np.triu(np.ones((100, 100)))}}, replaces=["euler"]).solve()
    >>> solution.status.name, int(solution.winding_number)
    ('unique', 0)
    """

    _model: BlockModel

    @property
    def _sequence(self) -> SequenceRules:
        assert isinstance(self._rules, SequenceRules)
        return self._rules

    @property
    def periods(self) -> int:
        """The number of periods over which the model is solved."""
        return self._sequence.periods

    @property
    def winding_number(self) -> Array:
        """Zero if the solution is unique, negative if there are many, and positive if none is stable."""
        return self._sequence.excess_turns

    @property
    def impact(self) -> Float[Array, "variable shock"]:
        """The responses in period 0 to shocks of size one."""
        return self.irf(0, size="unit")[..., 0, :, :]

    @property
    def stochastic_steady_state(self) -> Float[Array, " variable"]:
        """The steady state, since the solution is of first order."""
        return jnp.where(self.ok[..., None], self.steady_state, jnp.nan)

    ergodic_mean = stochastic_steady_state

    def _no_rules(self, *_: Any, **__: Any) -> NoReturn:
        """A model with a block has no decision rules in a few states, so this is refused."""
        self._sequence.system()

    transition = states = derivatives = property(_no_rules)
    forecast = _no_rules

    def irf(
        self, max_horizon: int, *, size: Size = "sd", kind: Kind = "deterministic", start: Place = None
    ) -> Float[Array, "horizon variable shock"]:
        self._review(check_count(max_horizon, "max_horizon", 0))
        return super().irf(max_horizon, size=size, kind=kind, start=start)

    def responses(
        self,
        max_horizon: int,
        *,
        size: Size = "sd",
        kind: Kind = "deterministic",
        start: Place = None,
        variables: str | Sequence[str] | None = None,
        shocks: str | Sequence[str] | None = None,
    ) -> ImpulseResponses:
        self._review(last := check_count(max_horizon, "max_horizon", 0))
        return responses_table(
            self._rules, self._named, self._rules.solver.impulse(size, kind, start), last, variables, shocks
        )

    irf.__doc__, responses.__doc__ = Solution.irf.__doc__, Solution.responses.__doc__

    def _review(self, last: int) -> None:
        self._model.check_horizon(last)
        if is_traced(self) or np.ndim(self.ok) or not self.ok:
            return
        model = self._model.shortened()
        short, last = Solution(model.solve(self._rules.params), self._named), min(last, model.layout.periods - 1)
        values, others = (np.ravel(Solution.irf(one, last)) for one in (self, short))
        names = list(itertools.starmap(response_name, itertools.product(model.variables, model.shocks)))
        warn_of_truncation(values, others, names * (last + 1), self.periods, "here")

    def to_frame(self) -> pd.DataFrame:
        """Tabulate the steady state, and the responses in period 0 to shocks of size one.

        Returns
        -------
        DataFrame
            A column for each variable.
        """
        rows = np.column_stack([self.steady_state, Solution.irf(self, 0, size="unit")[0]]).T
        return pd.DataFrame(rows, ["steady state", *self._model.shocks], list(self._model.variables))

    def _paper(self, level: float | None) -> Paper:
        return Paper("Responses on impact", of_variables=True)

    def _heading(self) -> str:
        return f"Responses on impact, solved over {self.periods} periods: {self.status.name}"

    def __repr__(self) -> str:
        counts = f"{len(self._model.variables)} variables, {len(self._model.shocks)} shocks, {self.periods} periods"
        return f"SequenceSolution({counts}, {self.status!r})"

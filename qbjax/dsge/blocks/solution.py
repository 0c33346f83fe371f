"""The public `SequenceSolution`: the responses of a model with blocks of Jacobians."""

import itertools
from collections.abc import Sequence
from typing import Any, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from qbjax.dsge.analysis.filters import TwoSidedFilter, chosen_filter
from qbjax.dsge.analysis.impulse_responses import ImpulseResponses
from qbjax.dsge.analysis.moments import Moments
from qbjax.dsge.analysis.variance_decomposition import VarianceDecomposition, periods_and_title
from qbjax.dsge.blocks.model import BlockModel
from qbjax.dsge.blocks.process import moving_average_of
from qbjax.dsge.blocks.rules import SequenceRules
from qbjax.dsge.blocks.tables import chosen_variables, moments_of, second_moments_of, shares_of
from qbjax.dsge.blocks.truncation import response_name, warn_of_growth, warn_of_truncation
from qbjax.dsge.higher.impulses import Kind, Place, Size, StartingPoint
from qbjax.dsge.higher.tables import as_shocks
from qbjax.dsge.named_paths import responses_table
from qbjax.dsge.solution import Solution
from qbjax.dsge.solver import without_message
from qbjax.results.errors import InputError, check_count, warn
from qbjax.results.wording import Paper
from qbjax.runtime.compilation import compiled
from qbjax.runtime.keys import as_key
from qbjax.runtime.memory import check_memory
from qbjax.runtime.parameters import check_flags
from qbjax.runtime.tracing import is_traced
from qbjax.sequence.moving_average import not_faded


class SequenceSolution(Solution):
    """The solution of a model from `Model.with_block`. It is a `Solution` that has responses and no decision rules.

    Its moments, paths and simulations take the responses to be zero after the last period. So they are NaN for a
    variable whose responses have not faded by then, as under a unit root. Outside `jit`, `vmap` and `grad`, its results
    warn if the truncation moves them.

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
        return self._sequence.elimination.turns.sum(-1)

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

    def news(self, shock: str, count: int, max_horizon: int) -> Float[Array, "horizon variable period"]:
        self._model.check_horizon(check_count(max_horizon, "max_horizon", 0))
        paths = super().news(shock, count, max_horizon)
        if (short := self._shortened()) is not None:
            last, early = min(max_horizon, short.periods - 1), min(count, short.periods)
            values, others = np.asarray(paths)[: last + 1, :, :early], Solution.news(short, shock, early, last)
            names = [response_name(name, f"news of {shock}") for name in self._model.variables for _ in range(early)]
            warn_of_truncation(values.ravel(), np.ravel(others), names * (last + 1), self.periods, "here")
        return paths

    def moments(
        self,
        *,
        lags: int = 5,
        hp_filter: float | None = None,
        band_pass: tuple[float, float] | None = None,
        variables: str | Sequence[str] | None = None,
    ) -> Moments:
        self._model.check_horizon(lags := check_count(lags, "lags", 0))
        self._review_variances(variables, cycle := chosen_filter(hp_filter, band_pass))
        return moments_of(self._sequence, variables, lags, cycle)

    def variance_decomposition(
        self,
        *,
        periods: int | Sequence[int] | None = None,
        hp_filter: float | None = None,
        band_pass: tuple[float, float] | None = None,
        variables: str | Sequence[str] | None = None,
    ) -> VarianceDecomposition:
        ahead, title = periods_and_title(periods, cycle := chosen_filter(hp_filter, band_pass))
        if ahead is None:
            self._review_variances(variables, cycle)
        else:
            self._review(ahead[-1] - 1)
        return shares_of(self._sequence, variables, ahead, cycle, title)

    def path(self, shocks: ArrayLike, *, start: Place = None, pruning: bool = True) -> Float[Array, "period variable"]:
        check_flags(pruning=pruning)
        given = as_shocks(shocks, self._model.shocks)
        check_memory(len(given) * self._declared_size, f"{len(given):,} periods", "Give fewer.", on_device=True)
        if StartingPoint.parse(start, self._rules.solver.variables_at(1), "steady state").levels:
            raise InputError(
                "A model with a block of Jacobians has no states whose levels could start a path. Leave out start, and "
                "put the shocks that lead there before the others."
            )
        self._review(min(len(given), self.periods // 2) - 1)  # a path that outlasts the periods cannot be compared
        return self._explained(_path(without_message(self._rules), given))

    def simulate(self, key: PRNGKeyArray, periods: int) -> Float[Array, "period variable"]:
        """Simulate a sample under normal shocks, from the stationary distribution.

        Parameters
        ----------
        key : JAX key or int
            The source of the random numbers, such as `jax.random.key(0)`, or a seed.
        periods : int
            The length of the sample.

        Returns
        -------
        array, [period, variable]
            The sample, in deviations from the steady state. A variable whose responses do not fade is NaN.
        """
        numbers = check_count(periods, "periods") * (self._declared_size + self.shock_sd.shape[-1])
        check_memory(numbers, f"Simulating {periods:,} periods", "Lower periods.", on_device=True)
        self._review_variances(None, None)
        return self._explained(_sample(without_message(self._rules), as_key(key), int(periods)))

    irf.__doc__, responses.__doc__ = Solution.irf.__doc__, Solution.responses.__doc__
    news.__doc__, path.__doc__ = Solution.news.__doc__, Solution.path.__doc__
    moments.__doc__, variance_decomposition.__doc__ = Solution.moments.__doc__, Solution.variance_decomposition.__doc__

    @property
    def _can_warn(self) -> bool:
        return not is_traced(self) and not np.ndim(self.ok) and bool(self.ok)

    def _shortened(self) -> "SequenceSolution | None":
        if not self._can_warn:
            return None
        model = self._model.shortened()
        return SequenceSolution(model.solve(self._rules.params), self._named, model)

    def _review(self, last: int) -> None:
        self._model.check_horizon(last)
        if (short := self._shortened()) is not None:
            warn_of_growth(self._rules, "here")
            model, last = self._model, min(last, short.periods - 1)
            values, others = (np.ravel(Solution.irf(one, last)) for one in (self, short))
            names = list(itertools.starmap(response_name, itertools.product(model.variables, model.shocks)))
            warn_of_truncation(values, others, names * (last + 1), self.periods, "here")

    def _review_variances(self, variables: str | Sequence[str] | None, cycle: TwoSidedFilter | None) -> None:
        if (short := self._shortened()) is not None:
            names, rows = chosen_variables(self._sequence, variables)
            whole, cut = (second_moments_of(one._sequence, rows, 0, cycle) for one in (self, short))
            if whole.exist.any():
                values, others = (np.sqrt(one.by_shock.sum(1))[whole.exist] for one in (whole, cut))
                groups = [f"the standard deviation of {name}" for name in itertools.compress(names, whole.exist)]
                warn_of_truncation(values, others, groups, self.periods, "here")

    def _explained(self, path: Array) -> Array:
        if self._can_warn and not is_traced(path) and (unknown := np.isnan(path).any(0)).any():
            warn(not_faded(", ".join(itertools.compress(self._model.variables, np.ravel(unknown))), self.periods))
        return path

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


@compiled
def _path(rules: Any, shocks: Array) -> Array:
    if jnp.ndim(rules.ok):
        return jax.vmap(lambda one: _path(one, shocks))(rules)
    return moving_average_of(rules, rules.solver.equations.variables[: rules.solver.declared], "unit").path(shocks)


@compiled
def _sample(rules: Any, key: PRNGKeyArray, periods: int) -> Array:
    if jnp.ndim(rules.ok):
        return jax.vmap(lambda one: _sample(one, key, periods))(rules)
    return moving_average_of(rules, rules.solver.equations.variables[: rules.solver.declared]).simulate(key, periods)

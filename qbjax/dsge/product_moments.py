"""The first and second moments that Dynare's `matched_moments` lists, in a model and in data."""

from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float

from qbjax.dsge.calibrated import CalibratedModel
from qbjax.dsge.counterpart import UNIT_ROOT, AsModel, Counterpart
from qbjax.dsge.relevance import needed_states
from qbjax.dsge.solver import DecisionRules
from qbjax.results.errors import InputError
from qbjax.statespace.moments import autocovariances


class Product(NamedTuple):
    """The mean of `first` times the value that `second` had `lag` periods before, or without `second` of `first`."""

    first: str
    second: str = ""
    lag: int = 0

    def __str__(self) -> str:
        return f"E[{self.first}{f'*{self.second}' if self.second else ''}{f'({-self.lag})' if self.lag else ''}]"


class Series(eqx.Module):
    """Some of a model's variables. A unit root in states that they do not depend on leaves them their moments."""

    names: tuple[str, ...] = eqx.field(static=True)
    _rows: tuple[int, ...] = eqx.field(static=True)
    _states: tuple[int, ...] = eqx.field(static=True)

    def __init__(self, calibrated: CalibratedModel, names: Sequence[str]) -> None:
        equations = calibrated.solver.equations
        order = [equations.variables[k] for k in equations.structure.order]
        self.names = tuple(dict.fromkeys(names))
        self._rows = tuple(order.index(name) for name in self.names)
        self._states = needed_states(equations, self._rows, calibrated.calibration)

    def means(self, rules: DecisionRules) -> Float[Array, " series"]:
        return rules.steady_state[rules.solver.equations.structure.order[list(self._rows)]]

    def autocovariances(self, rules: DecisionRules, max_lag: int) -> tuple[Float[Array, "lag series series"], Array]:
        """At lags 0 to `max_lag`, and whether they exist."""
        policy, impact, first_state = rules.system()
        needed, rows = np.isin(range(policy.shape[1]), self._states), np.array(self._rows)
        matrices, stationary = autocovariances(policy * needed, impact, first_state, max_lag)
        return matrices[:, rows[:, None], rows], rules.ok & stationary


class ProductMoments(Counterpart):
    """The pure function from parameters to the model's product moments, followed by the parameters in `penalised`."""

    labels: tuple[Product | str, ...] = eqx.field(static=True)
    centred: bool = eqx.field(static=True)
    """Whether second moments are taken about the means."""
    series: Series

    why_undefined = UNIT_ROOT

    def __init__(
        self,
        calibrated: CalibratedModel,
        as_model: AsModel,
        products: Sequence[Product],
        *,
        centred: bool,
        penalised: Sequence[str] = (),
    ) -> None:
        self.calibrated, self.as_model = calibrated, as_model
        self.labels, self.centred = (*products, *penalised), centred
        self.series = Series(calibrated, [name for product in products for name in product[:2] if name])

    def at_solution(self, rules: DecisionRules) -> Float[Array, " moment"]:
        products, names = [label for label in self.labels if isinstance(label, Product)], self.series.names
        firsts, seconds, lags = np.transpose(
            [(names.index(first), names.index(second or first), lag) for first, second, lag in products]
        )
        means = self.series.means(rules)
        matrices, exist = self.series.autocovariances(rules, int(lags.max()))
        second = matrices[lags, firsts, seconds] + (0.0 if self.centred else means[firsts] * means[seconds])
        moments = jnp.where(np.array([bool(product.second) for product in products]), second, means[firsts])
        values = [rules.params[label][None] for label in self.labels if isinstance(label, str)]
        return jnp.where(exist, jnp.concatenate([moments, *values]), jnp.nan)


def products_in(
    data: pd.DataFrame, products: Sequence[Product], *, centred: bool
) -> Float[np.ndarray, "period moment"]:
    """Each period's product. As in Dynare, one that a lag or a gap leaves undefined is the mean of the others."""
    factors, columns = data - data.mean() if centred else data, []
    for product in products:
        first, second, lag = product
        column = factors[first] * factors[second].shift(lag) if second else data[first]
        if not np.isfinite(column.mean()):
            raise InputError(f"The {len(data)} periods of data give no finite {product}. Leave that moment out.")
        columns.append(column.fillna(column.mean()).to_numpy(float))
    return np.column_stack(columns)

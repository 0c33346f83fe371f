"""The moments that Dynare's `matched_moments` lists: in data, and up to the second exactly in a model."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float

from qbjax.dsge.calibrated import CalibratedModel
from qbjax.dsge.counterpart import UNIT_ROOT, AsModel, Counterpart
from qbjax.dsge.higher.moments import check_moments_fit_in_memory, pruned_moments
from qbjax.dsge.relevance import needed_states
from qbjax.dsge.solver import DecisionRules
from qbjax.results.errors import InputError
from qbjax.statespace.moments import autocovariances


class Factor(NamedTuple):
    name: str
    lead: int
    power: int


class Product(NamedTuple):
    """The mean of the product of these factors, the latest of which comes first."""

    factors: tuple[Factor, ...]

    @property
    def degree(self) -> int:
        return sum(factor.power for factor in self.factors)

    def __str__(self) -> str:
        dated = [(f"{name}({lead})" if lead else name, power) for name, lead, power in self.factors]
        if self.degree == 2:
            dated = [(x, 1) for x, power in dated for _ in range(power)]
        return f"E[{'*'.join(f'{x}^{power}' if power > 1 else x for x, power in dated)}]"


class Series(eqx.Module):
    """Some of a model's variables. A unit root in states that they do not depend on leaves them their moments."""

    names: tuple[str, ...] = eqx.field(static=True)
    _rows: tuple[int, ...] = eqx.field(static=True)
    _states: tuple[int, ...] = eqx.field(static=True)

    def __init__(self, calibrated: CalibratedModel, names: Sequence[str]) -> None:
        equations = calibrated.solver.equations
        self.names = tuple(dict.fromkeys(names))
        self._rows = tuple(map(equations.ordered.index, self.names))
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
    _order: int = eqx.field(static=True)

    why_undefined = UNIT_ROOT

    def __init__(
        self,
        calibrated: CalibratedModel,
        as_model: AsModel,
        products: Sequence[Product],
        *,
        order: int = 1,
        centred: bool,
        penalised: Sequence[str] = (),
    ) -> None:
        self.calibrated, self.as_model = calibrated, as_model
        self.labels, self.centred, self._order = (*products, *penalised), centred, order
        self.series = Series(calibrated, [factor.name for product in products for factor in product.factors])
        check_moments_fit_in_memory(calibrated.solver.equations, order)

    @property
    def order(self) -> int:
        return self._order

    def at_solution(self, rules: DecisionRules) -> Float[Array, " moment"]:
        products, names = [label for label in self.labels if isinstance(label, Product)], self.series.names
        ends = [(product.factors[0], product.factors[-1]) for product in products]
        firsts, seconds, lags = np.transpose(
            [(names.index(a.name), names.index(b.name), a.lead - b.lead) for a, b in ends]
        )
        if self.order == 1:
            means, (matrices, exist) = self.series.means(rules), self.series.autocovariances(rules, int(lags.max()))
        else:
            means, matrices, stationary = pruned_moments(rules.expansion(self.order), names, int(lags.max()))
            exist = rules.ok & stationary.all()
        second = matrices[lags, firsts, seconds] + (0.0 if self.centred else means[firsts] * means[seconds])
        moments = jnp.where(np.array([product.degree == 2 for product in products]), second, means[firsts])
        values = [rules.params[label][None] for label in self.labels if isinstance(label, str)]
        return jnp.where(exist, jnp.concatenate([moments, *values]), jnp.nan)


def products_in(
    data: pd.DataFrame, products: Sequence[Product], *, centred: bool
) -> Float[np.ndarray, "period moment"]:
    """Each period's product. As in Dynare, one that a lag or a gap leaves undefined is the mean of the others."""
    gaps, columns = data - data.mean() if centred else data, []
    for product in products:
        series = gaps if product.degree > 1 else data
        column: pd.Series = math.prod(series[name].shift(-lead) ** power for name, lead, power in product.factors)
        if not np.isfinite(column.mean()):
            raise InputError(f"The {len(data)} periods of data give no finite {product}. Leave that moment out.")
        columns.append(column.fillna(column.mean()).to_numpy(float))
    return np.column_stack(columns)

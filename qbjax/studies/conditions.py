"""Reads the moment conditions and the instruments of a study file's `[gmm]`, and lines up their data."""

import dataclasses
from collections.abc import Collection, Iterable, Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array

from qbjax.dsge.calibrated import CalibratedModel
from qbjax.dsge.higher.tables import resting_levels
from qbjax.empirical.data_selection import column
from qbjax.expressions.dated import Dated, DatedFormula, ergodic_mean_of, parse_dated
from qbjax.expressions.formula import Node, evaluate, names_in
from qbjax.results.errors import InputError, check_names, suggest
from qbjax.runtime.parameters import Params
from qbjax.studies.section import Section
from qbjax.tables.table import matching_columns

_FAULTS = {"finite": "is not finite", "positive": "takes the log or a power of {:g}", "nonzero": "divides by zero"}

Moment = tuple[DatedFormula, DatedFormula]
"""A condition, and one of its instruments."""


class FormulaMoments(eqx.Module):
    """The `moments` of `GMM`, for the data of `observations`: each condition times its instrument."""

    conditions: tuple[DatedFormula, ...] = eqx.field(static=True)
    parameters: tuple[str, ...] = eqx.field(static=True)
    """Those that need a prior or a value."""
    model: CalibratedModel | None
    """Only if a condition uses its steady state or its means."""
    means: tuple[str, ...] = eqx.field(static=True, default=())
    """The variables whose ergodic means the conditions use."""
    order: int = eqx.field(static=True, default=1)

    def __call__(self, params: Params, data: dict[str, Array]) -> list[Array]:
        values = {name: params[name] for name in self.parameters}
        if self.model is not None:
            own = {name: params.get(name, value) for name, value in self.model.calibration.items()}
            rules = self.model.rules(own, order=self.order if self.means else 1)
            exists = jnp.isfinite(rules.steady_state).all()
            values |= {name: jnp.where(exists, value, jnp.nan) for name, value in rules.constants().items()}
            if self.means:
                means = jnp.where(rules.ok, resting_levels(rules.expansion(), self.means, True), jnp.nan)
                values |= zip(map(ergodic_mean_of, self.means), jnp.unstack(means), strict=True)
        errors = {one: evaluate(one.tree, values | data) for one in dict.fromkeys(self.conditions)}
        return [errors[one] * data[_instrument(k)] for k, one in enumerate(self.conditions)]


@dataclasses.dataclass(frozen=True)
class Vocabulary:
    """The names that a variant's formulas may use."""

    frame: pd.DataFrame
    any_case: bool
    """Whether the series are a file's columns, and not named by the study."""
    constants: Collection[str]

    def series_of(self, name: str) -> str | None:
        columns = list(self.frame.columns)
        is_series = bool(matching_columns(name, columns)) if self.any_case else name in columns
        if is_series and name in self.constants:
            raise InputError(f"{name!r} is both a parameter and a series. Give the series another name in variables.")
        if is_series or name in self.constants:
            return column(self.frame, name) if is_series else None
        if name.startswith(("steady_state(", "ergodic_mean(")):
            raise InputError(f"{name} needs a [model] that has this variable.")
        raise InputError(
            f"{name!r} is neither a series nor a parameter. {suggest(name, [*columns, *self.constants])} A parameter "
            "needs a prior in [priors], or a value in parameters."
        )


def read_moments(conditions: Section, instruments: Section, vocabulary: Vocabulary) -> list[Moment]:
    """Each key is read from the table that has it."""
    with conditions.blame():
        stated = conditions["conditions"]
        texts = _texts(list(stated.values()) if isinstance(stated, dict) else stated, "conditions")
        formulas = [parse_dated(text, vocabulary.series_of) for text in texts]
        for formula in formulas:
            if not formula.dated:
                raise InputError(f"The condition {formula.text!r} uses no series. Write it in terms of the data.")
    with instruments.blame():
        listed = instruments.values.get("instruments", ["1"])
        if not isinstance(listed, dict):
            lists = [listed] * len(formulas)
        elif isinstance(stated, dict):
            check_names(listed, stated, "condition", "instruments")
            lists = [listed.get(name, ["1"]) for name in stated]
        else:
            raise InputError('instruments by name need conditions by name, as in conditions = { euler = "..." }.')
        moments = [
            (formula, _read_instrument(text, vocabulary))
            for formula, own in zip(formulas, lists, strict=True)
            for text in _texts(own, "instruments")
        ]
        for k, (condition, instrument) in enumerate(moments):
            if moments.index((condition, instrument)) < k:
                raise InputError(f"{condition.text!r} with the instrument {instrument.text!r} comes twice. Keep one.")
    return moments


def _texts(given: Any, key: str) -> list[str]:
    entries = given if isinstance(given, list) else [given]
    if not entries or not all(type(entry) in (str, int, float) for entry in entries):
        example = '["1", "pi(-1)"]' if key == "instruments" else '["pi - beta*pi(+1) - slope*gap"]'
        raise InputError(f"{key} must list one or more formulas in quotes, such as {example}.")
    return list(map(str, entries))


def _read_instrument(text: str, vocabulary: Vocabulary) -> DatedFormula:
    formula = parse_dated(text, vocabulary.series_of)
    if formula.constants:
        raise InputError(
            f"The instrument {text!r} uses the parameter {formula.constants[0]}, and may use only series. Write its "
            "product with the condition as a condition of its own."
        )
    return formula


def dated_series(moments: Iterable[Moment]) -> list[Dated]:
    return list(dict.fromkeys(dated for moment in moments for formula in moment for dated in formula.dated))


def line_up_dates(sample: pd.DataFrame, dated: Sequence[Dated]) -> pd.DataFrame:
    """A column for each, over the periods that have all their leads and lags in the sample."""
    shifts = [0, *(shift for _, shift in dated)]
    first, end = -min(shifts), len(sample) - max(shifts)
    if end <= first:
        raise InputError(
            f"Lags of {first} and leads of {max(shifts)} periods leave none of the {len(sample)}. Shorten them."
        )
    columns = {str(one): sample[one.series].to_numpy(float)[first + one.shift : end + one.shift] for one in dated}
    return pd.DataFrame(columns, sample.index[first:end])


def observations(moments: Sequence[Moment], table: pd.DataFrame, shared: Sequence[Dated]) -> pd.DataFrame:
    """The criterion's data: the `shared` series of all variants' conditions, and each moment's instrument.

    Models are ranked together if their data are equal. So that holds for rival conditions, and not for other
    instruments.
    """
    if len(table) <= len(moments):
        raise InputError(
            f"{len(moments)} moment conditions need more than the {len(table)} periods that have every lead and lag. "
            "Use fewer instruments, or a longer sample."
        )
    for formula in dict.fromkeys(formula for moment in moments for formula in moment):
        _check_data(formula, table)
    instruments = np.column_stack([_values(instrument.tree, table) for _, instrument in moments])
    for k, (condition, instrument) in enumerate(moments):
        own = instruments[:, [j for j in range(k + 1) if moments[j][0] == condition]]
        if not own[:, -1].any() or np.linalg.matrix_rank(own / np.linalg.norm(own, axis=0), 1e-10) < own.shape[1]:
            raise InputError(f"The instrument {instrument.text!r} is a combination of those before it. Leave it out.")
    return table[list(map(str, shared))].assign(**{_instrument(k): x for k, x in enumerate(instruments.T)})


def _check_data(formula: DatedFormula, table: pd.DataFrame) -> None:
    """The innermost parts go first, since they show the cause."""
    for part, domain in reversed(list(formula.observed_parts())):
        values = _values(part, table)
        allowed = {"finite": np.isfinite(values), "positive": values > 0, "nonzero": values != 0}[domain]
        if len(rows := np.flatnonzero(~allowed)):
            cause = _FAULTS[domain].format(values[rows[0]])
            names = ", ".join(dict.fromkeys(name.removesuffix("(+0)") for name in names_in(part)))
            raise InputError(f"{formula.text!r} {cause} at {table.index[rows[0]]}. Check {names or 'its numbers'}.")


def _values(tree: Node, table: pd.DataFrame) -> np.ndarray:
    with np.errstate(all="ignore"):
        return np.broadcast_to(evaluate(tree, {name: table[name].to_numpy() for name in names_in(tree)}), len(table))


def _instrument(place: int) -> str:
    return f"instrument {place}"

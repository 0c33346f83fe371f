"""Steady-state ratios and means as a target."""

import contextlib
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from qbjax.empirical.periods import numbered
from qbjax.empirical.sample_means import MeanTerms, automatic_lags, long_run_root, persistence
from qbjax.expressions.formula import parse_formula
from qbjax.labels import Steady
from qbjax.linalg.hac import chosen_lags
from qbjax.results.errors import InputError, check_count
from qbjax.runtime.parameters import check_flags
from qbjax.tables.series import as_series
from qbjax.target import Target, with_caveats, with_derivation

_FEWEST_PERIODS = 3
_FEWEST_EFFECTIVE = 10  # the independent observations that a series must be worth, as an AR(1)
_FORMS = 'as in {"i/y": (0.22, 0.01)} for a value and its standard error, or {"i/y": series} for a sample mean'


def steady_state_target(
    entries: Mapping[str, Any] | pd.DataFrame,
    *,
    hac_lags: int | None = None,
    independent: bool = False,
    nobs: int | None = None,
) -> Target:
    """Make a target of steady-state ratios and means, from stated values or from the means of series.

    Each entry is named by a formula of the model's parameters and variables, such as `"i/y"` or `"400*(R - 1)"`. A
    variable stands for its steady state. `model.responses(target)` is the model's counterpart, and `qb.join_targets`
    puts these entries beside responses.

    Parameters
    ----------
    entries : dict or DataFrame
        For each formula, either `(value, standard error)` or the series whose mean it should equal. All entries must
        be of one form. A DataFrame has a column for each formula.
    hac_lags : int, optional
        For series, the lags of the Newey-West covariance of the means. The default grows with the persistence of the
        most persistent series, by the rule of Andrews (1991).
    independent : bool, default False
        For stated values, whether to assume that their errors are independent, which `notes` then says. Otherwise a
        target of several values has standard errors only.
    nobs : int, optional
        For stated values, the number of observations behind them. Only the modified QML needs it.

    Returns
    -------
    Target
        The values, each labelled by its formula.

    Examples
    --------
    >>> import qbjax as qb
    >>> qb.steady_state_target({"i/y": (0.22, 0.01), "400*(R - 1)": (4.0, 0.5)}).to_frame()
           formula  estimate    se
    0          i/y      0.22  0.01
    1  400*(R - 1)      4.00  0.50
    >>> qb.steady_state_target({"400*(pi - 1)": qb.datasets.us_var()["inflation"]})
    Target(1 steady-state values, nobs=231, full covariance)
    """
    if not isinstance(entries, Mapping | pd.DataFrame) or not len(formulas := list(entries)):
        raise InputError(f"A steady-state target needs entries by formula, {_FORMS}.")
    check_flags(independent=independent)
    for formula in formulas:
        if not parse_formula(formula).names:
            raise InputError(f"The formula {formula!r} uses no variable or parameter. Write it in terms of one.")
    labels: list[Any] = list(map(Steady, formulas))
    stated = [isinstance(entry, tuple | list) and len(entry) == 2 for _, entry in entries.items()]
    if all(stated):
        if hac_lags is not None:
            raise InputError("hac_lags belongs to the means of series, and these values are stated. Leave it out.")
        return _stated(entries, labels, bool(independent), nobs)
    for (formula, entry), is_stated in zip(entries.items(), stated, strict=True):
        if (not is_stated and not hasattr(entry, "__len__")) or getattr(entry, "ndim", 1) == 0:
            raise InputError(f"The entry {formula!r} has no standard error. Give each entry {_FORMS}.")
    if any(stated):
        raise InputError(
            "Some of these entries are stated and others are series. Make a target of each form, and pass both to "
            "qb.join_targets."
        )
    if independent or nobs is not None:
        raise InputError("Series give their own covariance and number of observations. Leave out independent and nobs.")
    return _means(entries, labels, hac_lags)


def _stated(entries: Any, labels: list[Any], independent: bool, nobs: int | None) -> Target:
    columns: list[Any] = list(zip(*entries.values(), strict=True))
    target = Target(columns[0], se=columns[1], labels=labels, nobs=nobs)
    names = ", ".join(entries)
    if len(labels) > 1 and not independent:
        caveat = (
            f"The correlations between the stated values of {names} are not known. Pass independent=True to "
            "qb.steady_state_target to assume that they are zero."
        )
        return with_caveats(target, [caveat])
    covariance = (jnp if isinstance(target.se, jax.core.Tracer) else np).diag(target.se**2)
    caveat = f"The errors of the stated values of {names} are assumed to be independent." * (len(labels) > 1)
    return with_caveats(Target(target.estimate, covariance, labels=labels, nobs=nobs), [caveat])


def _means(entries: Any, labels: list[Any], hac_lags: int | None) -> Target:
    names, values, index = as_series(entries)
    if (count := len(values)) < _FEWEST_PERIODS:
        raise InputError(f"A mean needs at least {_FEWEST_PERIODS} periods, not {count}. Give each entry {_FORMS}.")
    terms, is_known = (values - values.mean(0)) / count, isinstance(values, np.ndarray)
    with jax.core.eval_context() if is_known else contextlib.nullcontext():  # known data stay so under jit
        caveats = _doubts(names, values, terms) if is_known else []
        lags = automatic_lags(terms) if hac_lags is None else chosen_lags(check_count(hac_lags, "hac_lags", 0), count)
        root = long_run_root(terms, lags)
    target = Target(values.mean(0), root.T @ root, nobs=count, labels=labels)
    return with_caveats(with_derivation(target, MeanTerms(*numbered(index), values, tuple(labels))), caveats)


def _doubts(names: tuple[str, ...], values: np.ndarray, terms: np.ndarray) -> list[str]:
    if len(constant := np.flatnonzero(np.ptp(values, axis=0) == 0)):
        raise InputError(
            f"The series for {names[constant[0]]!r} is constant, so its mean has no error. State its value with a "
            "standard error, or fix it in the model."
        )
    rho = persistence(terms)
    worth = len(terms) * (1 - rho) / (1 + rho)
    return [
        f"The series for {names[k]} is so persistent, with an autocorrelation of {rho[k]:.2f}, that the standard error "
        "of its mean is probably too small."
        for k in np.flatnonzero((worth < _FEWEST_EFFECTIVE) & (rho > 0))
    ]

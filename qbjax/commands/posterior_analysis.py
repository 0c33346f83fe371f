"""The options `bayesian_irf` and `moments_varendo` of `estimation`: responses and moments over the posterior draws."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from qbjax.commands.linear_model import (
    by_column,
    by_period,
    by_shock,
    error_variances,
    forecast_error_periods,
    probability,
    response_panels,
    responses_at,
    solution_at,
    two_sided_filter,
    units,
)
from qbjax.commands.output import Output
from qbjax.commands.session import Session
from qbjax.dsge.analysis.linear_solution import LinearSolution
from qbjax.dsge.analysis.moments import theoretical_moments
from qbjax.dsge.analysis.variance_decomposition import variance_decomposition
from qbjax.modfile.steps import Effects, Step
from qbjax.results.bands import Bands
from qbjax.results.errors import InputError, warn
from qbjax.runtime import progress
from qbjax.runtime.memory import check_memory
from qbjax.workflows.fit import Fit
from qbjax.workflows.posterior_bands import parameter_draws, summarise, tabulate

_SUMMARIES = {"mean": "Mean", "median": "Median", "lower": "HPDinf", "upper": "HPDsup"}
"""Our names, and Dynare's."""
_DECOMPOSITIONS = {
    "variance_decomposition": ("variance decomposition", "VarianceDecomposition"),
    "variance_decomposition_ME": ("variance decomposition with measurement errors", "VarianceDecompositionME"),
    "conditional_variance_decomposition": ("conditional variance decomposition", "ConditionalVarianceDecomposition"),
    "conditional_variance_decomposition_ME": (
        "conditional variance decomposition with measurement errors",
        "ConditionalVarianceDecompositionME",
    ),
}
"""By field, the title and Dynare's name."""


def posterior_analysis(step: Step, session: Session) -> Output:
    """What these options add to the estimate that `step` has just made. A fault in them does not cost the estimate."""
    asked = [option for option in ("bayesian_irf", "moments_varendo") if step.options.flag(option)]
    if not asked or session.estimate is None or session.estimate.step is not step:
        return Output()
    if not isinstance(fit := session.estimate.fit, Fit) or step.options.number("sub_draws", 1000) == 0:
        return Output(
            notes=[f"{' and '.join(asked)}: there are no draws to use. stoch_simul gives the figures at a point."]
        )
    try:
        return _over_draws(step, fit, asked)
    except InputError as error:
        warn(message := f"{step.line}: there are no results of {' and '.join(asked)}. {error}")
        return Output(notes=[message])


def _over_draws(step: Step, fit: Fit, asked: list[str]) -> Output:
    draws, level = (
        parameter_draws(fit, max(step.options.whole("sub_draws", 1000), 2)),
        probability(step, "mh_conf_sig", 0.9),
    )
    only_observed = step.options.flag("consider_only_observed") and not step.listed
    variables = step.space.observables if only_observed else step.variables
    found: dict[str, list[pd.DataFrame]] = {}
    for done, params in enumerate(draws):
        progress.report("posterior responses and moments", done / len(draws))
        solution = solution_at(step, params)
        tables = _moments(step, solution, variables, params) if "moments_varendo" in asked else {}
        if "bayesian_irf" in asked and (responses := responses_at(step, solution, variables)) is not None:
            tables["irfs"] = responses
        if not done:
            numbers = len(draws) * sum(table.size for table in tables.values())
            check_memory(numbers, f"The tables at {len(draws):,} draws", "Lower sub_draws, irf or ar.")
        for name, table in tables.items():
            found.setdefault(name, []).append(table)
    bands = {name: summarise(tabulate((x, None) for x in tables), level, hpd=True) for name, tables in found.items()}
    notes = [
        f"{' and '.join(asked)}: the intervals hold {100 * level:g}% of {len(draws):,} draws, and are the shortest."
    ]
    notes += [f"Posterior {name}: {band.status.message}" for name, band in bands.items() if not band.status.ok]
    output = Output(notes=notes)
    if "irfs" in bands:
        output |= _responses(step, bands["irfs"])
    return output | _moment_tables(step, bands) if "moments" in bands else output


def _moments(
    step: Step, solution: LinearSolution, variables: tuple[str, ...], params: dict[str, float]
) -> dict[str, pd.DataFrame]:
    options, cycle = step.options, two_sided_filter(step, solution)
    if options.flag("one_sided_hp_filter"):
        raise options.error("one_sided_hp_filter", "The one-sided HP filter has no theoretical moments. Set it to 0.")
    moments = theoretical_moments(solution, lags=min(options.whole("ar", 5), 1000), cycle=cycle, variables=variables)
    tables = {"moments": moments.to_frame(), "covariance": moments.covariance}
    if options.flag("contemporaneous_correlation"):
        tables["correlations"] = moments.correlations()
    kinds: dict[str, dict[str, Any]] = {} if options.flag("nodecomposition") else {"": {"cycle": cycle}}
    if periods := forecast_error_periods(step, solution):
        kinds["conditional_"] = {"periods": periods}
    errors = {name: variance for name, variance in error_variances(step, params).items() if name in variables}
    for prefix, kind in kinds.items():
        field = f"{prefix}variance_decomposition"
        tables[field] = variance_decomposition(solution, variables=variables, **kind).to_frame()
        if errors:
            measured = variance_decomposition(solution, variables=list(errors), errors=errors, **kind)
            tables[f"{field}_ME"] = measured.to_frame()
    return tables


def _each(band: Bands, layout: Callable[[pd.DataFrame], Any], *, as_in_dynare: bool = False) -> dict[str, Any]:
    return {theirs if as_in_dynare else ours: layout(getattr(band, ours)) for ours, theirs in _SUMMARIES.items()}


def _responses(step: Step, band: Bands) -> Output:
    def named(table: pd.DataFrame) -> dict[str, np.ndarray]:
        return {f"{v}_{shock}": x[:, None] for shock, paths in by_shock(table).items() for v, x in paths.items()}

    panels = response_panels(step, "Posterior mean responses", value=band.mean, lower=band.lower, upper=band.upper)
    return Output(
        panels=panels,
        levels=dict.fromkeys(panels, band.level),
        fields={"posterior_irfs": _each(band, by_shock)},
        effects=Effects(results={"PosteriorIRF": {"dsge": _each(band, named, as_in_dynare=True)}}),
    )


def _moment_tables(step: Step, bands: dict[str, Bands]) -> Output:
    def entries(table: pd.DataFrame) -> dict[str, dict[str, np.ndarray]]:
        """By variable and column, with any periods in a vector."""
        names = table.index.unique(0)
        return {row: {name: x[:, None] for name, x in by_column(table.loc[[row]]).items()} for row in names}

    def own_lags(table: pd.DataFrame) -> dict[str, dict[str, np.ndarray]]:
        return {name: {name: row[3:, None]} for name, row in by_column(table.T).items()}

    moments, output = bands["moments"], Output()
    output.tables[f"Posterior moments{units(step)}"] = _with_intervals(moments, ["mean", "sd"])
    if len(moments.mean.columns) > 3:
        output.tables["Posterior mean of the autocorrelations"] = moments.mean.iloc[:, 3:].round(4)
    output.fields["posterior_moments"] = _each(moments, pd.DataFrame.to_dict)
    stored = {
        "covariance": _each(bands["covariance"], entries, as_in_dynare=True),
        "correlation": _each(moments, own_lags, as_in_dynare=True),
    }
    if band := bands.get("correlations"):
        output.tables["Posterior mean of the correlations"] = band.mean.round(4)
        output.fields["posterior_correlations"] = _each(band, pd.DataFrame.to_dict)
        stored["contemporaneous_correlation"] = _each(band, entries, as_in_dynare=True)
    for field, (title, theirs) in _DECOMPOSITIONS.items():
        if band := bands.get(field):
            output.tables[f"Posterior mean of the {title}, in percent"] = band.mean.round(2)
            layout = by_period if band.mean.index.nlevels > 1 else lambda table: table.to_dict("index")
            output.fields[f"posterior_{field}"] = _each(band, layout)
            stored[theirs] = _each(band, lambda table: entries(table / 100), as_in_dynare=True)
    return output | Output(effects=Effects(results={"PosteriorTheoreticalMoments": {"dsge": stored}}))


def _with_intervals(band: Bands, columns: list[str]) -> pd.DataFrame:
    parts = {"": band.mean, f": {100 * band.level:g}% HPD from": band.lower, ": to": band.upper}
    return pd.DataFrame({f"{name}{words}": table[name] for name in columns for words, table in parts.items()})

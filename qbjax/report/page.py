"""The report: one HTML page that needs no other file."""

import math

import jinja2
import pandas as pd

from qbjax.report import charts, command_charts
from qbjax.report.command_result import format_figure
from qbjax.report.run import Run, comparable_fits
from qbjax.results.display import format_estimate, format_number, format_probability, heading_of
from qbjax.results.errors import InputError
from qbjax.workflows.averaging import Average, matched_moments, mix, obstacle_to_averaging
from qbjax.workflows.fit import Fit
from qbjax.workflows.inference_result import KINDS, inference_details

_MOST_COMMANDS = 60  # a loop may run thousands


def render(run: Run) -> str:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("qbjax.report", "."), autoescape=True, undefined=jinja2.StrictUndefined
    )
    environment.filters["number"] = lambda value: "-" if pd.isna(value) else format_number(value)
    environment.filters["probability"] = format_probability
    environment.filters["contour"] = charts.confidence_set
    environment.filters["table"] = lambda table: table.to_html(
        float_format=format_figure, na_rep="-", border=0, classes="narrow", justify="right"
    )
    environment.tests["refusal"] = lambda line: "[refused" in line
    environment.globals.update(
        command_charts=command_charts,
        estimate=format_estimate,
        charts=charts,
        coverage=_coverage,
        kinds=KINDS,
        heading=heading_of,
        inference_details=inference_details,
    )
    if run.commands:
        return environment.get_template("commands.html.j2").render(run=run, most=_MOST_COMMANDS)
    if not all(isinstance(fit, Fit) for fit in run.fits.values()):
        raise InputError("An estimate without draws is saved with the run of its Dynare file. Save that run.")
    ranking = run.to_frame()
    behind = ranking["difference"].max() - ranking["difference"]
    ranking["bar"] = (100 * behind / max(behind.max(), 1e-9)).fillna(0)
    parts = {"ranking": ranking, "verdict": _verdict(ranking), "averaged": _averaged(run, ranking)}
    any_modified = any(fit.evidence.modified for fit in run.fits.values())
    return environment.get_template("report.html.j2").render(run=run, any_modified=any_modified, **parts)


def _averaged(run: Run, ranking: pd.DataFrame) -> Average | None:
    if ranking["probability"].count() < 2 or obstacle_to_averaging(comparable_fits(run)):
        return None
    draws, labels = matched_moments(comparable_fits(run))
    return mix(draws, ranking["probability"][list(comparable_fits(run))].to_dict(), 0.9, labels)


def _verdict(ranking: pd.DataFrame) -> str:
    ranked = ranking.dropna(subset="probability")
    if len(ranked) < 2:
        return ""
    (best, second), lead = ranked.index[:2], ranked["log_qml"].iloc[0] - ranked["log_qml"].iloc[1]
    if lead < 2 * math.hypot(*ranked["se"].iloc[:2]):
        return f"{best} and {second} are tied at the top, within Monte Carlo error."
    # The words are Kass and Raftery's (1995), for twice the log Bayes factor at 2, 6 and 10.
    strength = next(
        word
        for bound, word in ((1, "slight"), (3, "positive"), (5, "strong"), (math.inf, "very strong"))
        if lead < bound
    )
    scale = f"On the usual scale for Bayes factors, that is {strength} evidence."
    return f"{best} ranks first, {lead:.2f} log points ahead of {second}. {scale}"


def _coverage(fit: Fit) -> str:
    if fit.target is None or fit.fitted is None:
        return ""
    inside = int((abs(fit.fitted[1] - fit.target.estimate) <= 1.96 * fit.target.se).sum())
    return f"The model's median lies inside the data's 95% band for {inside} of {len(fit.target)} moments."

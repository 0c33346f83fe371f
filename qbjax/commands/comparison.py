"""The command `model_comparison`."""

import math
import re
from pathlib import Path

import numpy as np
import pandas as pd
import scipy.special

from qbjax.commands.output import Output
from qbjax.commands.session import Session
from qbjax.modfile.steps import Step
from qbjax.results.errors import InputError
from qbjax.results.status import Code, Status, doubted
from qbjax.selection.result import Evidence, Figure
from qbjax.tables.matlab import read_mat
from qbjax.tables.text import read_bytes
from qbjax.workflows.ranking import mismatches

_MODEL = re.compile(r"""\s*,?\s*(?:'([^']+)'|([^\s,()']+))\s*(?:\(\s*([0-9.eE+-]+)\s*\))?""")
_DENSITIES = {
    "laplace": ("laplace", "LaplaceApproximation", "the Laplace approximation"),
    "modifiedharmonicmean": ("geweke", "ModifiedHarmonicMean", "the modified harmonic mean"),
}
"""Our estimator, Dynare's field, and their name in words."""


def model_comparison(step: Step, session: Session) -> Output:
    """Another model is run if its file is there. Otherwise its figure comes from the results that Dynare saved."""
    if (kind := step.options.text("marginal_density", "laplace").lower()) not in _DENSITIES:
        raise step.options.error("marginal_density", "marginal_density must be laplace or modifiedharmonicmean.")
    (method, field, words), weights = _DENSITIES[kind], _listed(step)
    figures, evidence, notes = {}, dict[str, Evidence](), []
    for name in weights:
        file = step.assembler.file.parent / f"{name}.mod"
        if Path(name).name == step.assembler.file.stem:
            if session.estimate is None:
                raise step.line.error(f"{name} is this file, and it has no estimate yet. Put an estimation first.")
            evidence[name] = session.estimate.fit.evidence
        elif file.is_file():
            evidence[name] = _run(file, step, session)
        else:
            figures[name] = _saved_by_dynare(file, field, step)
            notes.append(f"There is no {file.name}, so the figure of {name} is the one that Dynare saved.")
            continue
        if not math.isfinite((figure := evidence[name].estimates.get(method, _missing())).log_qml):
            raise step.line.error(f"{name} has no figure by {words}. {figure.status.message}")
        figures[name] = figure

    prior = np.array(list(weights.values())) / sum(weights.values())
    density = np.array([figures[name].log_qml for name in weights])
    with np.errstate(over="ignore"):
        odds = np.exp(density + np.log(prior) - density[0] - np.log(prior[0]))
    columns = {
        "prior": prior,
        "log marginal density": density,
        "posterior odds": odds,
        "probability": scipy.special.softmax(density + np.log(prior)),
    }
    table = pd.DataFrame(columns, list(weights))
    if any(one.method != method for one in evidence.values()):
        table["our best figure"] = pd.Series({name: one.log_qml for name, one in evidence.items()})
    doubts = [f"{name}: {figure.status.message}" for name, figure in figures.items() if figure.status.failed]
    fields = {"log_marginal_density": table["log marginal density"], "probability": table["probability"]}
    return Output(
        doubted([*doubts, *mismatches(evidence)]),
        {f"Model comparison by {words}": table},
        fields={name: column.to_dict() for name, column in fields.items()},
        notes=notes,
    )


def _missing() -> Figure:
    return Figure(math.nan, math.nan, Status(Code.UNDEFINED, "It needs draws: set mh_replic."))


def _listed(step: Step) -> dict[str, float]:
    """The models' names without an ending, with their prior weights."""
    text, position, weights = step.arguments.text.rstrip() if step.arguments else "", 0, {}
    while position < len(text) and (found := _MODEL.match(text, position)):
        name = re.sub(r"\.(mod|dyn)$", "", (found[1] or found[2]).replace("\\", "/"))
        try:
            weights[name], position = float(found[3] or 1), found.end()
        except ValueError:
            break
    if position < len(text) or not weights or not all(0 < weight < math.inf for weight in weights.values()):
        raise step.line.error("List the models with positive prior weights, as in `model_comparison a(0.7) b(0.3);`.")
    return weights


def _run(file: Path, step: Step, session: Session) -> Evidence:
    """Its last estimate joins this run's."""
    run = session.run_other(file)
    estimating = [one for one in run.commands if one.command in ("estimation", "method_of_moments")]
    if not estimating or "model" not in estimating[-1].results:
        cause = estimating[-1].status.message if estimating else "Add an estimation to it."
        raise step.line.error(f"{file.name} gives no estimate. {cause}")
    session.keep(file.stem, fit := run[estimating[-1].results["model"]])
    evidence: Evidence = fit.evidence
    return evidence


def _saved_by_dynare(file: Path, field: str, step: Step) -> Figure:
    results = file.with_suffix("") / "Output" / f"{file.stem}_results.mat"
    try:
        stored = read_mat(read_bytes(results, limit_mb=200, kind="file of results"), results.name)
        value = float(stored["oo_"]["MarginalDensity"].item()[field].item().item())
    except (InputError, KeyError, IndexError, ValueError, TypeError):
        raise step.line.error(
            f"There is no {file.name}, nor a figure in Dynare's {results.name}. Put the model's file beside this one."
        ) from None
    return Figure(value, math.nan, Status(Code.OK))

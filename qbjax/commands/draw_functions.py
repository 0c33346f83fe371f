"""The commands `prior_function` and `posterior_function`, which apply a MATLAB function to draws of the parameters."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from qbjax.commands.output import Output
from qbjax.commands.session import Session
from qbjax.modfile.companions import MatlabFunction, model_structure, stand_in
from qbjax.modfile.starting_values import in_dynares_order, priors_of
from qbjax.modfile.steps import Effects, Step
from qbjax.priors.base import quantiles
from qbjax.workflows.fit import Fit


def prior_function(step: Step, session: Session) -> Output:
    """As in Dynare, the draws ignore the rows' bounds and any restriction on the prior."""
    if not step.space.rows or not all(row.shape for row in step.space.rows.values()):
        raise step.line.error("prior_function needs a prior for each row of estimated_params. Add them before it.")
    generator, count = session.generator, _count(step)
    priors = priors_of(step, bounded=False)
    return _apply(step, {name: quantiles(prior, generator.uniform(size=count)) for name, prior in priors.items()})


def posterior_function(step: Step, session: Session) -> Output:
    if session.estimate is None or not isinstance(session.estimate.fit, Fit):
        raise step.line.error("posterior_function needs draws. Put an estimation with mh_replic above 0 before it.")
    draws = session.estimate.fit.draws
    rows = np.linspace(0, draws.log_density.size - 1, _count(step)).astype(int)
    return _apply(step, {name: values.ravel()[rows] for name, values in draws.params.items()})


def _count(step: Step) -> int:
    if not 0 < (count := step.options.whole("sampling_draws", 500)) <= 100_000:
        raise step.options.error("sampling_draws", "sampling_draws must be from 1 to 100,000.")
    return count


def _apply(step: Step, draws: Mapping[str, np.ndarray]) -> Output:
    name = step.options.text("function")
    if not name or (function := MatlabFunction.find(name, step.space)) is None:
        raise step.line.error(f"{step.word} needs function='name', with name.m beside the model's file.")
    names = [name for name in in_dynares_order(step) if name in draws]
    calibration = {name: value for name, value in step.space.parameters.items() if name not in draws}
    rows: list[list[Any]] = []
    for values in zip(*(draws[name] for name in names), strict=True):
        model = model_structure(step.space.declarations, calibration | dict(zip(names, values, strict=True)))
        arguments = [np.array(values), model, *(stand_in() for _ in range(6))]
        (cells,) = function(*arguments[: len(function.inputs)])
        if not isinstance(cells, np.ndarray) or cells.dtype != object or (rows and cells.size != len(rows[0])):
            raise step.line.error(f"{name}.m must return a cell array with one row, of the same length at each draw.")
        rows.append(list(cells.ravel()))
    results: Any = np.empty((len(rows), len(rows[0])), object)
    for draw, k in np.ndindex(results.shape):
        results[draw, k] = rows[draw][k]
    numeric = {
        f"output {k + 1}": [cell.item() for cell in column]
        for k, column in enumerate(results.T)
        if all(isinstance(cell, np.ndarray) and cell.dtype != object and cell.size == 1 for cell in column)
    }
    frame = pd.DataFrame(numeric, dtype=float)
    summary = pd.DataFrame({"mean": frame.mean(), "sd": frame.std()})
    summary = summary.assign(**{f"{level:.0%}": frame.quantile(level) for level in (0.05, 0.5, 0.95)})
    return Output(
        tables={f"{name} over {len(rows):,} draws": summary},
        fields={"values": numeric},
        effects=Effects(results={f"{step.word}_results": results}),
    )

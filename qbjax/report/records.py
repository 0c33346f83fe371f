"""A fit as a JSON record and a netCDF tree, and back."""

import math
from typing import Any

import jax
import numpy as np
import xarray as xr

from qbjax.composite.adjustment import Adjusted, prior_bounds
from qbjax.composite.fit import Composition, composite_fit, composition_of
from qbjax.composite.parameter_map import ParameterMap
from qbjax.composite.weights import ModelWeights
from qbjax.criteria.scale import Scale, scale_of_result
from qbjax.inference.classical.identifiability import MOVEMENT, Identifiability
from qbjax.posterior.draws import Draws, SamplerRecord, as_datasets, record_of, stored_names
from qbjax.posterior.minimum import Minimum, parameter_count
from qbjax.posterior.mode import LocalMode, Mode
from qbjax.report.error_records import Arrays, read_sandwich, read_worst_case, sensitivity_arrays
from qbjax.report.target_records import read_target_record, target_groups, write_target
from qbjax.results.status import Status
from qbjax.selection.result import Evidence, Figure, modification_of
from qbjax.workflows.fit import BAND, Approximation, Fit, FitDetails, PriorCurve, details_of

Record = dict[str, Any]


def plain(value: Any) -> Any:
    """`value` in JSON's types. A number that is not finite becomes null."""
    if isinstance(value, dict):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        return plain(value.tolist())
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def write_number(value: float) -> float | str:
    """JSON has no infinity, and null stands for a number that is not known."""
    return str(value) if math.isinf(value) else value


def read_number(value: float | str | None) -> float:
    return math.nan if value is None else float(value)


def write_status(status: Status) -> Record:
    return {"status": status.name, "message": status.message}


def write_figure(figure: Figure | Evidence) -> Record:
    return {"log_qml": figure.log_qml, "se": figure.se, **write_status(figure.status)}


def _minimum(minimum: Minimum, modification: float | None) -> Record:
    fields = {name: getattr(minimum, name) for name in ("value", "params", "interior")}
    if terms := parameter_count(minimum) - len(minimum.names):
        fields["fitted_terms"] = terms
    return fields | {"modification": modification} | write_status(minimum.status)


def _identifiability(result: Identifiability) -> Record:
    fields = {name: getattr(result, name) for name in ("rank", "flat", "weak", "singular_values")}
    return fields | dict(zip(MOVEMENT, result.to_frame()[list(MOVEMENT)].to_numpy().T, strict=True))


def _read_minimum(record: Record, names: tuple[str, ...]) -> tuple[Minimum | None, float | None]:
    if not record["modified"]:
        return None, None
    entry = record["minimum"]
    estimates = tuple(read_number(entry["params"][name]) for name in names)
    minimum = Minimum(
        names,
        estimates,
        read_status(entry),
        read_number(entry["value"]),
        entry["interior"],
        _scale=Scale(*record["scale"]),
        _terms=entry.get("fitted_terms", 0),
    )
    return minimum, read_number(entry["modification"])


def _read_identifiability(record: Record, names: tuple[str, ...]) -> Identifiability:
    flat, weak = (tuple(map(tuple, record[kind])) for kind in ("flat", "weak"))
    movement = np.array([record[column] for column in MOVEMENT], float).T
    return Identifiability(names, flat, weak, np.array(record["singular_values"], float), movement)


def read_status(record: Record) -> Status:
    return Status.named(record["status"], record["message"])


def read_figure(record: Record) -> Figure:
    return Figure(read_number(record["log_qml"]), read_number(record["se"]), read_status(record))


def write_local_modes(mode: Mode) -> list[Record]:
    return [
        {"params": one.params, "log_density": one.log_density, "starts": one.starts, "matters": one.matters}
        | write_status(one.status)
        for one in mode.local_modes
    ]


def read_local_modes(record: Record, names: tuple[str, ...]) -> tuple[LocalMode, ...]:
    return tuple(
        LocalMode(
            {name: read_number(mode["params"][name]) for name in names},
            -math.inf if mode["log_density"] is None else mode["log_density"],
            read_status(mode),
            mode["starts"],
            mode["matters"],
        )
        for mode in record["local_modes"]
    )


def write_fit(fit: Fit) -> tuple[Record, xr.DataTree]:
    evidence, draws, names = fit.evidence, fit.draws, fit.draws.names
    stored_as, sampler, details = stored_names(draws), record_of(draws), details_of(fit)
    summary = fit.to_frame().astype({"ess": float}).assign(ess=[draws.ess[name] for name in names])
    record = write_figure(evidence) | {
        "method": evidence.method,
        "reason": evidence.reason,
        "estimates": {name: write_figure(figure) for name, figure in evidence.estimates.items()},
        "modified": evidence.modified and write_figure(evidence.modified),
        "minimum": evidence.minimum and _minimum(evidence.minimum, modification_of(evidence)),
        "identifiability": fit.identifiability and _identifiability(fit.identifiability),
        "prior_mass_lost": evidence.prior_mass_lost,
        "renormalised": evidence.renormalised,
        "scale": scale_of_result(evidence),
        "fixed": fit.fixed,
        "parameters": {name: row.to_dict() | {"stored_as": stored_as[str(name)]} for name, row in summary.iterrows()},
        "sampler": {name: getattr(draws, name) for name in ("method", "thin", "acceptance", "divergences")},
        "missed_mode": sampler.missed_mode,
        "on_a_ridge": sampler.on_a_ridge,
        "cautions": sampler.warnings,
        "local_modes": write_local_modes(fit.mode),
        "order": details.approximation.order,
        "approximation": details.approximation.words,
        **({"has_news": True} if details.approximation.has_news else {}),
        "weighting": fit.weighting,
        "target": fit.target and write_target(fit.target),
        "sandwiches": {point: {"params": one.params, "se": one.se} for point, one in fit.sandwiches.items()},
        "adjusted": fit.adjusted and write_status(fit.adjusted.status),
        "composite": _composition(fit),
        "no_sandwich": details.no_sandwich,
        "worst_case": fit.worst_case and {"params": fit.worst_case.params, "se": fit.worst_case.se},
        "no_worst_case": details.no_worst_case,
        "no_modified": details.no_modified,
        "conditions": details.conditions,
        "notes": fit.notes,
    }
    square = ("parameter", "parameter_2")
    arrays: Arrays = {
        "hessian": (square, fit.mode.hessian),
        "prior_grid": (("parameter", "point"), np.stack([details.prior_curves[name].grid for name in names])),
        "prior_density": (("parameter", "point"), np.stack([details.prior_curves[name].density for name in names])),
    }
    if fit.sandwich is not None:
        arrays["sandwich"] = (square, fit.sandwich.covariance)
    arrays |= sensitivity_arrays(fit.sandwich or fit.worst_case)
    for point, errors in details.central_sandwiches.items():
        arrays |= {f"sandwich_{point}": (square, errors.covariance), **sensitivity_arrays(errors, f"_{point}")}
    if fit.adjusted is not None:
        arrays |= {
            "adjustment": (square, fit.adjusted.matrix),
            "bounds": (("parameter", "end"), prior_bounds(fit.adjusted)),
        }
    groups = as_datasets(draws) | {"summary": xr.Dataset(arrays, {"parameter": list(names)})}
    if fit.target is not None:
        groups |= target_groups(fit.target)
        matched = {
            "fitted": (("quantile", "moment"), fit.fitted),
            "moment_draws": (("sample", "moment"), details.moment_draws),
        }
        groups["summary"] = groups["summary"].assign(matched).assign_coords(quantile=list(BAND))
    return record, xr.DataTree.from_dict(groups)


def _composition(fit: Fit) -> Record | None:
    if (composition := composition_of(fit)) is None:
        return None
    weights, shared = composition.weights, composition.parameter_map.shared
    return {"models": weights.models, "weights": weights.values, "least": weights.least, "shared": shared}


def _read_composition(record: Record | None) -> Composition | None:
    if record is None:
        return None
    models, values = tuple(record["models"]), record["weights"] and np.array(record["weights"], float)
    triples = tuple((name, model, own) for name, users in record["shared"].items() for model, own in users.items())
    return Composition(ModelWeights(models, values, record["least"]), ParameterMap(models, triples))


def read_fit(record: Record, tree: xr.DataTree) -> Fit:
    parameters, summary = record["parameters"], tree["summary"].to_dataset()
    names = tuple(str(name) for name in summary["parameter"].values)
    modes = read_local_modes(record, names)
    draws = Draws(
        names,
        np.stack([tree["posterior"].to_dataset()[parameters[name]["stored_as"]].values for name in names]),
        tree["sample_stats"].to_dataset()["lp"].values,
        {name: read_number(parameters[name]["rhat"]) for name in names},
        {name: read_number(parameters[name]["ess"]) for name in names},
        **record["sampler"],
        _record=SamplerRecord(
            tuple(parameters[name]["prior"] for name in names),
            record["missed_mode"],
            record["on_a_ridge"],
            tuple(record["cautions"]),
        ),
    )
    figure = read_figure(record)
    evidence = Evidence(
        figure.log_qml,
        figure.se,
        figure.status,
        record["method"],
        record["reason"],
        {name: read_figure(entry) for name, entry in record["estimates"].items()},
        record["prior_mass_lost"],
        record["renormalised"],
        *_read_minimum(record, names),
        _scale=Scale(*record["scale"]),
    )
    curves = zip(names, summary["prior_grid"].values, summary["prior_density"].values, strict=True)
    target = record["target"] and read_target_record(record["target"], tree)
    labels = target.labels if target else None
    central = {
        point: read_sandwich(summary, {name: entry["params"][name] for name in names}, labels, f"_{point}")
        for point, entry in record["sandwiches"].items()
        if point != "mode"
    }
    adjusted = None
    if record["adjusted"]:
        centre, status = np.array([*modes[0].params.values()]), read_status(record["adjusted"])
        adjusted = Adjusted(draws, summary["adjustment"].values, status, centre, summary["bounds"].values)
    details = FitDetails(
        {name: PriorCurve(parameters[name]["prior"], grid, density) for name, grid, density in curves},
        summary["moment_draws"].values if "moment_draws" in summary else None,
        record["no_sandwich"],
        central,
        record.get("no_modified", ""),
        record.get("no_worst_case", ""),
        record.get("conditions", 0),
        Approximation(record.get("order"), record.get("approximation", ""), record.get("has_news", False)),
    )
    fit = Fit(
        Mode(names, summary["hessian"].values, modes),
        draws,
        evidence,
        read_sandwich(summary, modes[0].params, labels) if "sandwich" in summary else None,
        record["fixed"],
        details,
        _read_identifiability(record["identifiability"], names) if record["identifiability"] else None,
        target,
        record["weighting"],
        summary["fitted"].values if "fitted" in summary else None,
        read_worst_case(summary, modes[0].params, labels) if record.get("worst_case") else None,
    )
    return composite_fit(fit, adjusted, _read_composition(record["composite"]))

"""Reads a study file's `[model]`, `[priors]` and `[variants]`: the models to rank, each with its priors."""

import dataclasses
import inspect
from collections.abc import Mapping

from qbjax import models, priors
from qbjax.criteria.base import declared_parameters
from qbjax.criteria.likelihood.filtering import kalman_problem
from qbjax.criteria.likelihood.gaussian import Likelihood
from qbjax.dsge.file import estimation_blocks_of
from qbjax.dsge.model import Model, calibrated_model_of
from qbjax.modfile.reader import read_mod
from qbjax.posterior.quasi_posterior import QuasiPosterior
from qbjax.results.errors import InputError, check_names
from qbjax.studies.likelihood import Likelihoods
from qbjax.studies.section import Section
from qbjax.tables.table import simplify

_FAMILIES = [name for name in priors.__all__ if name not in ("Prior", "Dirichlet")]
_OF_ANY_MODEL = {"parameters": dict, "information": dict, "responses": dict}
_OF_FILES = {"macros": dict, "guess": dict}
_CRITERIA = ("target", "var", "projections", "likelihood")


@dataclasses.dataclass(frozen=True)
class Variant:
    model: Model
    priors: Mapping[str, priors.Prior]
    fixed: Mapping[str, float]
    observables: Mapping[str, str] | None
    section: Section
    likelihood: Likelihood | None
    own: QuasiPosterior | None = None
    """The estimation of the model's file, if that stands in for a target or a likelihood."""
    start: Mapping[str, float] | None = None

    @property
    def parameters(self) -> list[str]:
        """The model's, and those of the measurement errors."""
        criterion = self.own.criterion if self.own else self.likelihood
        declared = criterion and declared_parameters(criterion)
        return list(declared or calibrated_model_of(self.model).calibration)


def read_variants(root: Section) -> dict[str, Variant]:
    listed, base = root.section("variants").each(dict), root.section("model")
    sections = {name: listed.section(name) for name in listed.values} or {"baseline": listed}
    for section in sections.values():
        section.expect({}, {"model": dict, "fix": dict, "priors": dict, "target": dict, "likelihood": dict})
        if "likelihood" in section and "likelihood" not in root:
            raise InputError(f"{section.place} has options of a likelihood, and the study has no [likelihood].")
    shared = _model(base) if any("model" not in section for section in sections.values()) else None
    chosen = {
        name: _model(_inherit(base, section.section("model"))) if shared is None or "model" in section else shared
        for name, section in sections.items()
    }
    likelihoods, bare = Likelihoods(root) if "likelihood" in root else None, {}
    for name, model in chosen.items():
        keys = _inherit(base, sections[name].section("model"))
        if (command := _own_command(root, sections[name], keys, model)) is not None:
            bare[name] = _own_estimation(model, command, sections[name])
            continue
        observables = keys.values.get("observables")
        matches = "composite" in root and list(sections[name].given("target", "likelihood")) == ["target"]
        likelihood = None if matches or likelihoods is None else likelihoods.of(sections[name], model, observables)
        bare[name] = Variant(model, {}, {}, observables, sections[name], likelihood)
    # A prior of the study applies to every model that has its parameter.
    common = read_priors(root.section("priors"), [name for variant in bare.values() for name in variant.parameters])
    return {name: _with_priors(variant, common) for name, variant in bare.items()}


def _own_command(root: Section, variant: Section, keys: Section, model: Model) -> int | None:
    """A study that states no criterion takes the file's first estimation."""
    stated = root.given(*_CRITERIA) or variant.given(*_CRITERIA)
    if "command" not in keys and (stated or model.file is None or not estimation_blocks_of(model.file).commands):
        return None
    if clash := [*variant.given(*_CRITERIA), *keys.given("observables"), *root.given("inference", "composite")]:
        raise InputError(
            f"{variant.place} is a file's own estimation, which does not go with {clash[0]!r}. Leave that out, or "
            "state the criterion in [target] or [likelihood] and leave out command."
        )
    return int(keys.values.get("command", 0))


def _own_estimation(model: Model, index: int, section: Section) -> Variant:
    assert model.file is not None
    with section.blame():
        command = estimation_blocks_of(model.file).command(index, model.file.name)
        return Variant(model, {}, {}, None, section, None, command.posterior(), command.start())


def _inherit(base: Section, own: Section) -> Section:
    """A variant's keys over the study's. Another file or model keeps only the restrictions and the formulas."""
    kept = base.given("information", "responses", "observables") if own.given("name", "file") else base.values
    merged = {
        key: {**kept[key], **own[key]}
        for key in ("macros", "parameters", "responses", "observables")
        if key in kept and isinstance(own.values.get(key), dict) and isinstance(kept[key], dict)
    }
    return dataclasses.replace(own, values={**kept, **own.values, **merged})


def _model(section: Section) -> Model:
    section.expect({}, {"name": str, "file": str, "observables": dict, "command": int, **_OF_ANY_MODEL, **_OF_FILES})
    section.section("observables").each(str)
    section.section("responses").each(str)
    for shock in section.section("information").each(dict).values:
        section.section("information").section(shock).each((str, int))
    if section.one_of("name", "file") == "file":
        with section.blame():
            return read_mod(section.locate("file"), **section.given(*_OF_ANY_MODEL, *_OF_FILES))
    section.expect({"name": str}, _OF_ANY_MODEL | {"observables": dict})
    check_names([section["name"]], models.__all__, "bundled model", section.place)
    with section.blame():
        model: Model = getattr(models, section["name"])().replace(**section.given(*_OF_ANY_MODEL))
    return model


def _with_priors(variant: Variant, common: Mapping[str, priors.Prior]) -> Variant:
    section, model, known = variant.section, variant.model, variant.parameters
    fixed = section.section("fix").each(float)
    check_names(fixed.values, known, "parameter", fixed.place)
    stated = {name: prior for name, prior in common.items() if name in known} | read_priors(
        section.section("priors"), known
    )
    with section.blame():
        # Measurement errors play no part in impulse responses, and a study's own replace the file's.
        used = [] if variant.likelihood is None else kalman_problem(variant.likelihood).errors.parameters
        blocks = estimation_blocks_of(model.file) if model.file else None
        idle = [name for name in blocks.measurement_errors if name not in used] if blocks else []
        if variant.own is not None:
            from_file = variant.own.priors
        else:
            from_file = blocks.priors_except([*stated, *idle], fixed.values) if blocks else {}
        if not (from_file.keys() | stated.keys()) - fixed.values.keys():
            raise InputError("No parameter is free. Give one a prior, in [priors] or in the file's estimated_params.")
    return dataclasses.replace(variant, priors=from_file | stated, fixed=fixed.values)


def read_priors(section: Section, known: list[str]) -> dict[str, priors.Prior]:
    check_names(section.each(dict).values, known, "parameter", section.place)
    return {name: _prior(section.section(name)) for name in section.values}


def _prior(section: Section) -> priors.Prior:
    section.expect({"distribution": str}, {**dict.fromkeys(("mean", "sd", "lower", "upper"), float), "truncated": list})
    family = next((name for name in _FAMILIES if simplify(name) == simplify(section["distribution"])), None)
    check_names([family or section["distribution"]], _FAMILIES, "distribution", section.place)
    kind = getattr(priors, str(family))
    arguments = list(inspect.signature(kind.__init__).parameters.values())[1:]
    required = {argument.name: float for argument in arguments if argument.default is argument.empty}
    section.expect(
        {"distribution": str, **required}, {argument.name: float for argument in arguments} | {"truncated": list}
    )
    bounds = section.values.get("truncated", [])
    with section.blame():
        if len(bounds) not in (0, 2) or not all(type(bound) in (int, float) for bound in bounds):
            raise InputError("truncated must be two numbers, such as [0, inf].")
        prior: priors.Prior = kind(**section.given(*(argument.name for argument in arguments))).truncated(*bounds)
    return prior

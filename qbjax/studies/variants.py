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
from qbjax.studies.blocks import BlockLimits, blocks_in, describe_sources, merge_blocks, with_blocks
from qbjax.studies.gmm import MomentProblem, read_gmm, refuse_idle
from qbjax.studies.likelihood import Likelihoods
from qbjax.studies.orders import OF_ORDERS, read_order, refuse_likelihood, unstated_order
from qbjax.studies.section import TARGET_TABLES, Section
from qbjax.tables.table import simplify
from qbjax.workflows.approximation import approximation_of

_FAMILIES = [name for name in priors.__all__ if name not in ("Prior", "Dirichlet")]
_OF_ANY_MODEL = {"parameters": dict, "information": dict, "responses": dict}
_OF_FILES = {"macros": dict, "guess": dict}
_CRITERIA = (*TARGET_TABLES, "likelihood", "gmm")


@dataclasses.dataclass(frozen=True)
class Variant:
    stated_model: Model | None
    """Only GMM does without one."""
    priors: Mapping[str, priors.Prior]
    fixed: Mapping[str, float]
    observables: Mapping[str, str] | None
    section: Section
    likelihood: Likelihood | None
    own: QuasiPosterior | None = None
    """The estimation of the model's file, if that stands in for a target or a likelihood."""
    start: Mapping[str, float] | None = None
    gmm: MomentProblem | None = None
    order: int = 1
    caution: str = ""
    """Where that order is not what the user may think."""
    limits: BlockLimits = dataclasses.field(default_factory=BlockLimits)
    sources: tuple[str, ...] = ()
    """Where its blocks come from, in words."""

    @property
    def cautions(self) -> list[str]:
        """What its user must know, both before a run and in the results."""
        free = {name: prior for name, prior in self.priors.items() if name not in self.fixed}
        return list(filter(None, [self.caution, *self.limits.cautions(free)]))

    @property
    def model(self) -> Model:
        assert self.stated_model is not None
        return self.stated_model

    @property
    def matches_target(self) -> bool:
        return self.likelihood is None and self.own is None and self.gmm is None

    @property
    def parameters(self) -> list[str]:
        """The model's, and those of the measurement errors. Under GMM, those that the conditions depend on."""
        if self.gmm is not None:
            return list(self.gmm.parameters)
        criterion = self.own.criterion if self.own else self.likelihood
        declared = criterion and declared_parameters(criterion)
        return list(declared or calibrated_model_of(self.model).calibration)


def read_variants(root: Section) -> dict[str, Variant]:
    listed, base = root.section("variants").each(dict), root.section("model")
    sections = {name: listed.section(name) for name in listed.values} or {"baseline": listed}
    for section in sections.values():
        section.expect({}, dict.fromkeys(("model", "fix", "priors", "target", "likelihood", "gmm"), dict))
        if "likelihood" in section and "likelihood" not in root:
            raise InputError(f"{section.place} has options of a likelihood, and the study has no [likelihood].")
    by_gmm = _gmm_variants(root, sections)
    of_base = [name for name, x in sections.items() if "model" not in x and ("model" in root or name not in by_gmm)]
    built = dict.fromkeys(of_base, _model(base)) if of_base else {}
    built |= {name: _model(_inherit(base, x.section("model"))) for name, x in sections.items() if "model" in x}
    chosen = {name: model for name, (model, _) in built.items()}
    orders = {name: read_order(_stating_order(base, sections[name]), model) for name, model in chosen.items()}
    likelihoods, bare = Likelihoods(root) if "likelihood" in root else None, {}
    for name, section in sections.items():
        if (model := chosen.get(name)) is None:
            continue
        keys = _inherit(base, section.section("model"))
        if (command := _own_command(root, section, keys, model)) is not None:
            bare[name] = _own_estimation(model, command, section, keys)
        elif name not in by_gmm:
            observables = keys.values.get("observables")
            matches = "composite" in root and list(section.given("target", "likelihood")) == ["target"]
            likelihood, order = None, orders[name]
            if not matches and likelihoods is not None:
                refuse_likelihood(_stating_order(base, section), order)
                likelihood = likelihoods.of(section, model, observables)
            is_stated = "order" in keys or (likelihood is None and _every_part_has_an_order(root))
            caution = "" if is_stated else unstated_order(model, has_choice=likelihood is None)
            variant = Variant(model, {}, {}, observables, section, likelihood, order=order, caution=caution)
            bare[name] = dataclasses.replace(variant, limits=built[name][1], sources=describe_sources(keys))
        elif blocks_in(keys):
            raise InputError(f"In {section.place}, the model's blocks play no part in GMM. Leave them out.")
    if "gmm" in root:
        stated = {name: (sections[name], chosen.get(name)) for name in by_gmm if name not in bare}
        bare |= _with_conditions(root, stated, orders, alone=not bare)
    # A prior of the study applies to every model that has its parameter.
    common = read_priors(root.section("priors"), [name for variant in bare.values() for name in variant.parameters])
    return {name: _with_priors(bare[name], common) for name in sections}


def _stating_order(base: Section, variant: Section) -> Section:
    """A variant's keys for the model, at the place that gives its order."""
    own = variant.section("model")
    return dataclasses.replace(own if own.given(*OF_ORDERS) else base, values=_inherit(base, own).values)


def _every_part_has_an_order(root: Section) -> bool:
    parts = [part for part in root.section("parts").values.values() if isinstance(part, dict)]
    return bool(parts) and all("order" in part or "steady_state" in part for part in parts)


def _gmm_variants(root: Section, sections: Mapping[str, Section]) -> list[str]:
    """All of a study with `[gmm]`. Where a composite has other criteria too, those that have a table `gmm`."""
    others = list(root.given(*TARGET_TABLES, "likelihood"))
    if "gmm" in root and others and "composite" not in root:
        raise InputError(f"{root.place} has both [gmm] and [{others[0]}]. Keep one, or join them in a [composite].")
    names = [name for name, section in sections.items() if "gmm" in section or ("gmm" in root and not others)]
    for section in (sections[name] for name in names):
        if "gmm" not in root:
            raise InputError(f"{section.place} has options of GMM, and the study has no [gmm].")
        if stray := list(section.given("target", "likelihood")):
            raise InputError(f"{section.place} is estimated by GMM, and has a {stray[0]}. Leave that out.")
    if names and "inference" in root:
        raise InputError(
            f"In {root.place}, [inference] needs a target or a likelihood, and does not go with [gmm]. Leave it out: "
            "the report has sandwich errors, and in Python qb.minimise gives the GMM estimate and the J statistic."
        )
    return names


def _with_conditions(
    root: Section, stated: Mapping[str, tuple[Section, Model | None]], orders: Mapping[str, int], *, alone: bool
) -> dict[str, Variant]:
    """`alone` says that the study has no other variants."""
    if not stated:
        raise InputError(f"{root.place} has [gmm], and no variant uses it. Give one a table called gmm.")
    for owner in [*[root] * alone, *(section for section, _ in stated.values())]:
        if stray := list((keys := owner.section("model")).given("observables", "responses", "information")):
            raise InputError(f"In {keys.place}, {stray[0]} plays no part in GMM. Leave it out.")
    problems = read_gmm(root, stated, orders)
    if alone:
        refuse_idle(root.section("priors"), [name for problem in problems.values() for name in problem.parameters])
    variants = {}
    for name, (section, model) in stated.items():
        problem, order, caution = problems[name], orders.get(name, 1), ""
        if order > 1 and not problem.function.means:
            caution = (
                f"The conditions use no ergodic mean, so order = {order} plays no part in them. A steady state is the "
                "same at every order. For the mean under risk, write ergodic_mean(y) in place of steady_state(y)."
            )
        elif model and problem.function.means and "order" not in _stating_order(root.section("model"), section):
            caution = unstated_order(model, has_choice=True)
        variants[name] = Variant(model, {}, {}, None, section, None, gmm=problem, order=order, caution=caution)
    return variants


def _own_command(root: Section, variant: Section, keys: Section, model: Model) -> int | None:
    """A study that states no criterion takes the file's first estimation."""
    stated = root.given(*_CRITERIA) or variant.given(*_CRITERIA)
    if "command" not in keys and (stated or model.file is None or not estimation_blocks_of(model.file).commands):
        return None
    clash = [*variant.given(*_CRITERIA), *keys.given("observables"), *root.given("inference", "composite")]
    if clash := clash + ["blocks"] * bool(blocks_in(keys)):
        raise InputError(
            f"{variant.place} is a file's own estimation, which does not go with {clash[0]!r}. Leave that out, or "
            "state the criterion in [target] or [likelihood] and leave out command."
        )
    return int(keys.values.get("command", 0))


def _own_estimation(model: Model, index: int, section: Section, keys: Section) -> Variant:
    assert model.file is not None
    with section.blame():
        command = estimation_blocks_of(model.file).command(index, model.file.name)
        posterior, start = command.posterior(), command.start()
    order = approximation_of(posterior.criterion).order
    if "order" in keys and keys["order"] != order:
        if isinstance(posterior.criterion, Likelihood):
            refuse_likelihood(section, keys["order"])
        raise InputError(
            f"{section.place} is a file's own estimation, so the command on line {command.line} of {model.file.name} "
            f"sets its order. Leave out order = {keys['order']}, or state the criterion in the study."
        )
    return Variant(model, {}, {}, None, section, None, posterior, start, order=order or 1)


def _inherit(base: Section, own: Section) -> Section:
    """A variant's keys over the study's. Another file or model keeps only restrictions, formulas and the order."""
    carried = base.given("information", "responses", "observables", *OF_ORDERS)
    kept = carried if own.given("name", "file") else base.values
    merged = {
        key: {**kept[key], **own[key]}
        for key in ("macros", "parameters", "responses", "observables")
        if key in kept and isinstance(own.values.get(key), dict) and isinstance(kept[key], dict)
    }
    if isinstance(own.values.get("blocks"), dict) and isinstance(inherited := kept.get("blocks", {}), dict):
        with own.blame():
            merged["blocks"] = merge_blocks(inherited, own["blocks"])
    return dataclasses.replace(own, values={**kept, **own.values, **merged})


def _model(section: Section) -> tuple[Model, BlockLimits]:
    return with_blocks(_aggregate_model(section), section)


def _aggregate_model(section: Section) -> Model:
    of_any = _OF_ANY_MODEL | OF_ORDERS | {"observables": dict, "blocks": dict}
    section.expect({}, {"name": str, "file": str, "command": int, **of_any, **_OF_FILES})
    section.section("observables").each(str)
    section.section("responses").each(str)
    for shock in section.section("information").each(dict).values:
        section.section("information").section(shock).each((str, int))
    if section.one_of("name", "file") == "file":
        with section.blame():
            return read_mod(section.locate("file"), **section.given(*_OF_ANY_MODEL, *_OF_FILES))
    section.expect({"name": str}, of_any)
    check_names([section["name"]], models.__all__, "bundled model", section.place)
    with section.blame():
        model: Model = getattr(models, section["name"])().replace(**section.given(*_OF_ANY_MODEL))
    return model


def _with_priors(variant: Variant, common: Mapping[str, priors.Prior]) -> Variant:
    section, model, known = variant.section, variant.stated_model, variant.parameters
    fixed = section.section("fix").each(float)
    check_names(fixed.values, known, "parameter", fixed.place)
    stated = {name: prior for name, prior in common.items() if name in known} | read_priors(
        section.section("priors"), known
    )
    with section.blame():
        variant.limits.check(fixed.values)
        # Measurement errors play no part in impulse responses, and a study's own replace the file's.
        used = [] if variant.likelihood is None else kalman_problem(variant.likelihood).errors.parameters
        blocks = estimation_blocks_of(model.file) if model and model.file else None
        idle = [name for name in blocks.measurement_errors if name not in used] if blocks else []
        if blocks and variant.gmm is not None:
            idle += [name for name in blocks.structural_parameters() if name not in known]
        if variant.own is not None:
            from_file = variant.own.priors
        else:
            from_file = blocks.priors_except([*stated, *idle], fixed.values) if blocks else {}
        if not (from_file.keys() | stated.keys()) - fixed.values.keys():
            raise InputError("No parameter is free. Give one a prior, in [priors] or in the file's estimated_params.")
        if variant.gmm is not None:
            _check_values(variant.gmm, model, [*from_file, *stated, *fixed.values])
    return dataclasses.replace(variant, priors=from_file | stated, fixed=fixed.values)


def _check_values(problem: MomentProblem, model: Model | None, settled: list[str]) -> None:
    """`settled` are the parameters that have a prior or are fixed."""
    if missing := [name for name in problem.function.parameters if name not in (*settled, *problem.values)]:
        raise InputError(f"The parameter {missing[0]!r} has no value in the model. Give it a prior, or a value.")
    if model is not None:
        calibrated_model_of(model).warn_of_constants(settled)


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

"""A study file, read and checked before any computation."""

import dataclasses
import tomllib
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from jaxtyping import PRNGKeyArray

from qbjax.dsge.model import Model
from qbjax.errors import InputError, check_count, check_names
from qbjax.posterior.from_mode import RandomWalk
from qbjax.posterior.sampling import Sampling
from qbjax.selection.settings import Selection
from qbjax.studies.inference import Request, read_request
from qbjax.studies.section import Section
from qbjax.studies.targets import plan_target
from qbjax.studies.variants import Variant, read_variants
from qbjax.tables.text import decode, read_bytes
from qbjax.target import Target

_ESTIMATION = {
    "starts": int,
    "sampler": (str, dict),
    "chains": int,
    "draws": int,
    "thin": (int, str),
    "evidence": (str, list),
    "particles": int,
    "truncation": float,
    "modified": bool,
    "renormalise": bool,
}


@dataclasses.dataclass(frozen=True)
class Matching:
    """A variant's target, and how its model is held against it. Variants with one target share `make_target`."""

    make_target: Callable[[PRNGKeyArray], Target]
    weighting: Any
    through_var: bool


@dataclasses.dataclass(frozen=True)
class Study:
    title: str
    credit: str
    seed: int
    variants: Mapping[str, Variant]
    matchings: Mapping[str, Matching]
    """Empty if the variants have likelihoods."""
    estimation: Mapping[str, Any]
    """Options of `estimate`."""
    inference: Request | None


def read_study(file: Path) -> Study:
    text, _ = decode(read_bytes(file, limit_mb=10, kind="study file"), file.name)
    try:
        root = Section(tomllib.loads(text), file)
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(
            f'{file.name} is not valid TOML: {error}. Text, and keys such as "b=0.1", need straight quotes.'
        ) from None
    tables = ("target", "var", "projections", "likelihood", "priors", "variants", "estimation", "inference")
    root.expect({"model": dict}, {"title": str, "credit": str, "seed": int, **dict.fromkeys(tables, dict)})
    estimation, variants = _estimation(root.section("estimation")), read_variants(root)
    with root.blame():
        if not 0 <= (seed := root.values.get("seed", 0)) < 2**63:
            raise InputError(f"seed must be a whole number from 0 to 2^63 - 1, not {seed}.")
    return Study(
        root.values.get("title", file.stem),
        root.values.get("credit", ""),
        seed,
        variants,
        {} if "likelihood" in root else _matchings(root, variants),
        estimation,
        read_request(root, variants),
    )


def _matchings(root: Section, variants: Mapping[str, Variant]) -> dict[str, Matching]:
    base, model, matchings = root.section("target"), next(iter(variants.values())).model, {}
    plans: dict[int | None, Callable[[PRNGKeyArray], Target]] = {}
    for name, variant in variants.items():
        own = variant.section.section("target").expect({}, {"max_horizon": int, "weighting": str, "counterpart": str})
        merged = {**base.values, **own.values}
        for section in (base, own):
            check_names(
                [section.values.get("weighting", "diagonal")], ("diagonal", "optimal"), "weighting", section.place
            )
            check_names([section.values.get("counterpart", "model")], ("model", "var"), "counterpart", section.place)
        if (horizon := own.values.get("max_horizon")) not in plans:
            plans[horizon] = _plan_target(dataclasses.replace(root, values={**root.values, "target": merged}), model)
        if (through_var := merged.get("counterpart") == "var") and "var" not in root:
            raise InputError(f'In {root.place}, counterpart = "var" needs responses from [var].')
        matchings[name] = Matching(plans[horizon], merged.get("weighting", "diagonal"), through_var)
    return matchings


def _plan_target(root: Section, model: Model) -> Callable[[PRNGKeyArray], Target]:
    section = root.section("target")
    if root.given("var", "projections") or "file" in section or model.file is None or not model.file._matched:
        return plan_target(root)
    section.expect({"nobs": int}, {"weighting": str, "counterpart": str})
    with section.blame():
        target = model.file.target(nobs=section["nobs"])
    return lambda _: target


def _estimation(section: Section) -> Mapping[str, Any]:
    values = dict(section.expect({}, _ESTIMATION).values)
    if isinstance(values.get("sampler"), dict):
        walk = section.section("sampler").expect(
            {}, {"scale": float, "first_scale": float, "ridge": float, "burn_in": int, "adapt": bool}
        )
        with walk.blame():
            values["sampler"] = RandomWalk(**walk.values)
    with section.blame():
        check_count(values.get("starts", 1), "starts")
        Sampling(values.get("sampler", "mixture"), **section.given("chains", "draws", "thin"))
        Selection.of(values.get("evidence", "auto"), **section.given("particles", "truncation"))
    return values

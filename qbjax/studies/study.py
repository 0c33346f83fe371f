"""A study file, read and checked before any computation."""

import dataclasses
import tomllib
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from qbjax.criteria.moments.taper import check_taper
from qbjax.dsge.file import estimation_blocks_of
from qbjax.dsge.model import Model
from qbjax.results.errors import InputError, check_names, check_seed
from qbjax.results.levels import LEVEL, as_level
from qbjax.studies.comparison import ComparisonSettings, read_comparison
from qbjax.studies.composite import CompositeSettings, read_composite
from qbjax.studies.covariances import plan_matched_covariances
from qbjax.studies.description import plan_without_model, read_levels
from qbjax.studies.estimation import read_estimation
from qbjax.studies.gmm_weights import sources_of_weights
from qbjax.studies.inference import InferenceSettings, read_inference_settings
from qbjax.studies.orders import refuse_misplaced
from qbjax.studies.parts import JoinedPlan, plan_parts
from qbjax.studies.recipe import OF_COVARIANCES, OF_IMPULSES, OF_NEWS, Recipe, inherited_keys, read_recipe
from qbjax.studies.section import TARGET_TABLES, Section
from qbjax.studies.target_plan import KnownTarget, TargetPlan
from qbjax.studies.targets import plan_target
from qbjax.studies.variants import Variant, read_variants
from qbjax.tables.text import decode, read_bytes


@dataclasses.dataclass(frozen=True)
class Matching:
    """A variant's target, and how its model is held against it. Variants with one target share `make_target`."""

    make_target: TargetPlan
    weighting: Any
    recipe: Recipe


@dataclasses.dataclass(frozen=True)
class Study:
    title: str
    credit: str
    seed: int
    variants: Mapping[str, Variant]
    matchings: Mapping[str, Matching]
    """For the variants that match a target."""
    estimation: Mapping[str, Any]
    """Options of `estimate`."""
    inference: InferenceSettings | None
    composite: CompositeSettings | None
    comparison: ComparisonSettings
    level: float = LEVEL
    weights_from: Mapping[str, Variant] = dataclasses.field(default_factory=dict)
    """For the variants of two-step GMM, the one that gives the weights. It need not be among those to estimate."""
    unmatched: TargetPlan | None = None
    """The target of a study that has no model."""
    levels: tuple[float, ...] = ()
    """Those of its bands."""

    def adapted(self, seed: int | None, variants: Sequence[str] | None) -> "Study":
        names = list(self.variants if variants is None else [variants] if isinstance(variants, str) else variants)
        if names and self.unmatched:
            raise InputError("This study has no model, and so no variants to choose from. Leave out variants.")
        check_names(names, self.variants, "variant")
        if len(set(names)) < (least := 2 if self.composite else 0 if self.unmatched else 1):
            raise InputError(f"This study needs at least {least} of its variants: {', '.join(self.variants)}.")
        chosen = {name: self.variants[name] for name in names}
        return dataclasses.replace(self, seed=self.seed if seed is None else check_seed(seed), variants=chosen)


def read_study(file: Path) -> Study:
    text, _ = decode(read_bytes(file, limit_mb=10, kind="study file"), file.name)
    try:
        root = Section(tomllib.loads(text), file)
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        remedy = 'Text, and keys such as "b=0.1", need straight quotes.'
        remedy += " Replace its no-break spaces with plain ones." if "\xa0" in text else ""
        raise InputError(f"{file.name} is not valid TOML: {error}. {remedy}") from None
    tables = ("model", *TARGET_TABLES, "likelihood", "gmm", "priors", "variants", "estimation", "inference")
    about = {"title": str, "credit": str, "seed": int, "level": float, "levels": (list, float)}
    refuse_misplaced(root)
    root.expect({}, {**about, **dict.fromkeys([*tables, "composite", "comparison"], dict)})
    title, credit = root.values.get("title", file.stem), root.values.get("credit", "")
    with root.blame():
        seed, level = check_seed(root.values.get("seed", 0)), as_level(root.values.get("level", LEVEL))
    if root.given(*TARGET_TABLES) and set(root.values) <= {*about, *TARGET_TABLES}:
        levels, plan = read_levels(root), plan_without_model(root)
        return Study(title, credit, seed, {}, {}, {}, None, None, ComparisonSettings(), levels[-1], {}, plan, levels)
    listed = root.values.get("variants", {}).values()
    each_has_one = listed and all(isinstance(variant, dict) and "model" in variant for variant in listed)
    if not root.given("model", "composite", "gmm") and not each_has_one:
        raise InputError(f"{root.place} needs the key 'model', as a table.")
    if "levels" in root:
        raise InputError(f"In {root.place}, levels is for a study without a model. Give one level, as in level = 0.68.")
    estimation, variants = read_estimation(root.section("estimation")), read_variants(root)
    matched = {name: variant for name, variant in variants.items() if variant.matches_target}
    composite = read_composite(root, variants, estimation)
    if composite and "inference" in root and (not composite.alone or 0 < len(matched) < len(variants)):
        raise InputError(f"In {root.place}, [inference] needs each variant estimated alone, by one kind of criterion.")
    if root.given("likelihood", "gmm") and not matched and (stray := list(root.given(*TARGET_TABLES))):
        raise InputError(f"{root.place} has [{stray[0]}], and no variant uses it. Give one a table called target.")
    if "gmm" in root and "likelihood" in root and all(variant.likelihood is None for variant in variants.values()):
        raise InputError(f"{root.place} has [likelihood], and no variant uses it. Leave it out.")
    matchings = _matchings(root, matched) if matched else {}
    source = next((matching.make_target for matching in matchings.values()), None)
    return Study(
        title,
        credit,
        seed,
        variants,
        matchings,
        estimation,
        read_inference_settings(root, variants, source),
        composite,
        read_comparison(
            root, level, source, has_target=any(one.matches_target or one.own for one in variants.values())
        ),
        level,
        sources_of_weights(variants),
    )


def _matchings(root: Section, variants: Mapping[str, Variant]) -> dict[str, Matching]:
    base, model, matchings = root.section("target"), next(iter(variants.values())).model, {}
    plans: dict[int | None, TargetPlan] = {}
    _refuse_news(root, [base, *(variant.section.section("target") for variant in variants.values())])
    if "parts" in root:
        plans[None] = plan_parts(root)
    elif "covariances" in root:
        plans[None] = plan_matched_covariances(root, variants.values())
    for name, variant in variants.items():
        own = variant.section.section("target").expect(
            {}, {"max_horizon": int, "weighting": (str, dict), **OF_COVARIANCES, **OF_IMPULSES, **OF_NEWS}
        )
        for section in (base, own):
            _check_weighting(section)
        if isinstance(joined := plans.get(None), JoinedPlan):
            joined.check_counterpart(own)
        read_recipe(base)
        recipe = read_recipe(inherited_keys(base, own), variant.order)
        merged = {key: value for key, value in recipe.section.values.items() if key != "simulation"}
        if isinstance(joined, JoinedPlan):
            with variant.section.blame():
                joined.check_model(variant.model, recipe, variant.observables)
        if (horizon := merged.get("max_horizon")) not in plans:
            plans[horizon] = _plan_target(dataclasses.replace(root, values={**root.values, "target": merged}), model)
        plans[horizon].check_counterpart(own if "counterpart" in own else base)
        recipe.check(variant.model)
        matchings[name] = Matching(plans[horizon], merged.get("weighting", "diagonal"), recipe)
    return matchings


def _refuse_news(root: Section, sections: Sequence[Section]) -> None:
    """`sections` are the tables called target."""
    with_news = [section for section in sections if section.values.get("news")]
    if not with_news and (stray := [section for section in sections if "news_g" in section]):
        raise InputError(f"In {stray[0].place}, news_g needs news. Add those, or leave it out.")
    if with_news and (others := list(root.given("parts", "covariances"))):
        raise InputError(
            f"In {with_news[0].place}, news need one target of responses, and do not go with [{others[0]}]. Leave "
            "them out."
        )
    if with_news and "inference" in root:
        raise InputError(
            f"In {root.place}, the tests, sets and bootstrap of [inference] do not allow for fitted news. Leave it "
            "out: the report has sandwich errors."
        )


def _check_weighting(section: Section) -> None:
    """A table holds the options of `tapered_weights`."""
    if isinstance(weighting := section.values.get("weighting", "diagonal"), str):
        if "taper" in weighting.lower():
            raise InputError(f"In {section.place}, write tapered weights as weighting = {{ decay = 1, across = 0.5 }}.")
        check_names([weighting], ("diagonal", "optimal"), "weighting", section.place)
        return
    taper = section.section("weighting").expect({}, {"decay": float, "across": float})
    with taper.blame():
        check_taper(**taper.values)


def _plan_target(root: Section, model: Model) -> TargetPlan:
    section = root.section("target")
    has_source = root.given("var", "projections") or "file" in section
    if has_source or model.file is None or not estimation_blocks_of(model.file).matched_irfs:
        return plan_target(root)
    section.expect({}, {"nobs": int, "weighting": (str, dict), "counterpart": str, **OF_IMPULSES, **OF_NEWS})
    with section.blame():
        target = model.file.target(**section.given("nobs"))
    return KnownTarget(section, target)

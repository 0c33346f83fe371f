"""The keys of a target or a part that say how a model's side of the match is computed."""

import dataclasses
from collections.abc import Mapping
from typing import Any

from qbjax.dsge.model import Model, calibrated_model_of
from qbjax.results.errors import InputError, check_count, check_names, check_seed
from qbjax.studies.section import Section
from qbjax.workflows.news_distance import checked_g

COUNTERPARTS = ("model", "var", "projections", "simulated")
OF_IMPULSES = {"kind": str, "start": (str, dict), "size": (str, float, dict)}
OF_COVARIANCES = {"counterpart": str, "simulation": dict}
OF_NEWS = {"news": dict, "news_g": float}


@dataclasses.dataclass(frozen=True)
class Recipe:
    section: Section
    """The keys, at the place that an error should name."""
    order: int = 1
    key: Any = 0
    """For a simulation that has no seed of its own."""

    @property
    def counterpart(self) -> str:
        return str(self.section.values.get("counterpart", "model"))

    @property
    def impulse(self) -> dict[str, Any]:
        """The options of `Model.responses`."""
        return self.section.given(*OF_IMPULSES)

    @property
    def news(self) -> dict[str, Any]:
        """The options of `NewsDistance` that shape the model's side, or nothing if there are no news."""
        return self.section.given("news", "size") if self.section.values.get("news") else {}

    @property
    def simulation(self) -> dict[str, Any]:
        """The options of `Model.simulated_moments`."""
        own = self.section.section("simulation")
        return {"key": own.values.get("seed", self.key), **own.given("periods", "burn_in")}

    def check(self, model: Model) -> None:
        if self.order > 1 and self.counterpart in ("var", "projections"):
            owner = "this part" if self.section.path[:1] == ("parts",) else "this variant's model"
            raise InputError(
                f'In {self.section.place}, counterpart = "{self.counterpart}" is known at first order only, and order '
                f"is {self.order}. Leave it out, to match the model's own responses, or give {owner} order = 1."
            )
        with self.section.blame():
            solver = calibrated_model_of(model).solver
            solver.impulse(**self.impulse, order=solver.checked_order(self.order))


def inherited_keys(base: Section, own: Section) -> Section:
    """A variant's keys over the study's. Another counterpart or kind drops the keys that went with the study's."""
    dropped = ["start"] * (own.values.get("kind") == "average")
    if "counterpart" in own and own["counterpart"] != base.values.get("counterpart", "model"):
        dropped += [*OF_IMPULSES, *OF_NEWS, "simulation"]
    values = {key: value for key, value in base.values.items() if key not in dropped} | dict(own.values)
    if isinstance(values.get("simulation"), dict) and isinstance(base.values.get("simulation"), dict):
        values["simulation"] = base["simulation"] | values["simulation"]
    return dataclasses.replace(own if own.given(*OF_IMPULSES, *OF_COVARIANCES, *OF_NEWS) else base, values=values)


def read_recipe(section: Section, order: int = 1) -> Recipe:
    """Check the keys as far as that needs no model."""
    _check_impulse(section)
    dataclasses.replace(section, values=section.given(*OF_COVARIANCES)).expect({}, OF_COVARIANCES)
    recipe = Recipe(section, order)
    check_names([recipe.counterpart], COUNTERPARTS, "counterpart", section.place)
    if recipe.impulse and recipe.counterpart != "model":
        raise InputError(
            f"In {section.place}, {next(iter(recipe.impulse))} belongs to the model's own responses. Leave it out, or "
            "leave out counterpart."
        )
    _check_news(recipe)
    if "simulation" in section and recipe.counterpart != "simulated":
        raise InputError(f'In {section.place}, simulation needs counterpart = "simulated". Add that, or leave it out.')
    simulation = section.section("simulation").expect({}, dict.fromkeys(("periods", "burn_in", "seed"), int))
    with simulation.blame():
        check_count(simulation.values.get("periods", 3), "periods", 3)
        check_count(simulation.values.get("burn_in", 0), "burn_in", 0)
        check_seed(simulation.values.get("seed", 0))
    return recipe


def _check_news(recipe: Recipe) -> None:
    section = recipe.section
    dataclasses.replace(section, values=section.given(*OF_NEWS)).expect({}, OF_NEWS)
    section.section("news").each((int, list))
    with section.blame():
        checked_g(section.values.get("news_g", 1))
        if not recipe.news:
            return
        if recipe.order > 1:
            raise InputError(f"News are known at first order only, and order is {recipe.order}. Write order = 1.")
        if recipe.counterpart != "model":
            raise InputError("News are fitted to the model's own responses. Leave out news, or leave out counterpart.")


def _check_impulse(section: Section) -> None:
    if (start := section.values.get("start")) is not None and str(start)[:1].isdigit():
        raise InputError(
            f'In {section.place}, start is the state in which a shock hits, such as "ergodic mean". Give the first '
            "period of the sample beside its data."
        )
    dataclasses.replace(section, values=section.given(*OF_IMPULSES)).expect({}, OF_IMPULSES)
    for key in ("start", "size"):
        if isinstance(section.values.get(key), dict):
            section.section(key).each(float)
    size = section.values.get("size")
    if 0 in (size.values() if isinstance(size, Mapping) else [size]):
        raise InputError(f"In {section.place}, size is zero, so there is no response. Give a number such as 1 or -2.")

"""Reads a study file's `[estimation]`, which holds the options of `estimate`."""

from collections.abc import Mapping
from typing import Any

from qbjax.posterior.optimize.multistart import check_starts
from qbjax.posterior.samplers.from_mode import RandomWalk
from qbjax.posterior.sampling import Sampling
from qbjax.selection.settings import Selection
from qbjax.studies.section import Section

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
    "se": float,
}


def read_estimation(section: Section) -> Mapping[str, Any]:
    values = dict(section.expect({}, _ESTIMATION).values)
    if isinstance(values.get("sampler"), dict):
        walk = section.section("sampler").expect(
            {}, {"scale": float, "first_scale": float, "ridge": float, "burn_in": int, "adapt": bool}
        )
        with walk.blame():
            values["sampler"] = RandomWalk(**walk.values)
    with section.blame():
        check_starts(values.get("starts", 1), 1)
        Sampling(values.get("sampler", "mixture"), **section.given("chains", "draws", "thin")).check_size(1)
        Selection.of(values.get("evidence", "auto"), **section.given("particles", "truncation", "se")).check_size(1)
    return values

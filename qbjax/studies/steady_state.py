"""Reads a part's `steady_state`, which gives ratios and means to match."""

from qbjax.empirical.data_selection import select
from qbjax.empirical.steady_state import steady_state_target
from qbjax.results.errors import InputError
from qbjax.studies.data import READING, SAMPLE, complete_sample, read_data
from qbjax.studies.section import Section
from qbjax.studies.target_plan import KnownTarget


def plan_steady_state(section: Section) -> KnownTarget:
    """Each entry is `[value, standard error]`, or with `data` a column or a formula whose mean is taken."""
    of_means = {"data": str, **READING, "start": SAMPLE["start"], "end": SAMPLE["end"], "hac_lags": int}
    of_stated = {"independent": bool, "nobs": int}
    section.expect({"entries": dict}, of_means | of_stated)
    entries, has_data = dict(section["entries"]), "data" in section
    for formula, entry in entries.items():
        is_pair = isinstance(entry, list) and len(entry) == 2 and all(type(x) in (int, float) for x in entry)
        if not (isinstance(entry, str) if has_data else is_pair):
            form = "a column or a formula of data" if has_data else "[value, standard error], since there is no data"
            raise InputError(
                f"In {section.place}, the entry {formula!r} must be {form}. Give stated values and means a part each."
            )
    if stray := list(section.given(*(of_stated if has_data else of_means))):
        owner = "stated values" if has_data else "the means of data"
        raise InputError(f"In {section.place}, {stray[0]} belongs to {owner}. Leave it out.")
    with section.blame():
        if has_data and entries:
            series = select(read_data(section), entries)
            entries = dict(complete_sample(section, series, {}).items())
        return KnownTarget(section, steady_state_target(entries, **section.given("hac_lags", *of_stated)))

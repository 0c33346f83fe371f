"""The level of a band or an interval: its default, its tails and its label."""

import statistics
from collections.abc import Iterable

from qbjax.results.errors import InputError, check_number

LEVEL = 0.9


def as_level(level: object) -> float:
    """`level` as a probability."""
    if isinstance(level, int | float) and 1 < level < 100:
        raise InputError(f"level must be a probability, not {level!r}. For {level:g}%, give {level / 100:g}.")
    return check_number(level, "level", above=0, below=1)


def as_levels(levels: object) -> tuple[float, ...]:
    """One level or several, from the narrowest band to the widest."""
    several = isinstance(levels, Iterable) and not isinstance(levels, str)
    return tuple(sorted({as_level(level) for level in (levels if several else [levels])}))  # type: ignore[attr-defined]


def band_columns(level: float) -> tuple[str, str]:
    """The names of a band's ends in a table that may have several."""
    return f"lower_{percent(level)[:-1]}", f"upper_{percent(level)[:-1]}"


def tails(level: float) -> tuple[float, float, float]:
    """The probabilities of an equal-tailed interval's lower end, of the median, and of its upper end."""
    half = as_level(level) / 2
    return round(0.5 - half, 14), 0.5, round(0.5 + half, 14)


def normal_reach(level: float) -> float:
    """The standard deviations each way that hold `level` of a normal distribution."""
    return -statistics.NormalDist().inv_cdf((1 - as_level(level)) / 2)


def percent(share: float) -> str:
    """With all the digits that it needs: 0.975 is 97.5%."""
    return f"{round(100 * share, 10):.10g}%"


def check_own_level(asked: float | None, own: float | None, what: str) -> None:
    """Refuse another level for a result whose intervals were fixed when it was computed, or that has none."""
    if asked is None or as_level(asked) == own:
        return
    if own is None:
        raise InputError(f"This {what} has no bands or intervals, so level does not apply. Leave it out.")
    raise InputError(
        f"This {what} was computed at the level {own:g}. For {asked:g}, compute it again with level={asked:g}."
    )

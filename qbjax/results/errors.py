"""What qbjax raises and warns with, and the checks that its fronts share."""

import difflib
import inspect
import math
import numbers
import warnings
from collections.abc import Iterable

_MOST_NAMES_LISTED = 40


class InputError(ValueError):
    """Input that qbjax cannot use. The message names the cause and the remedy."""


class QbjaxWarning(UserWarning):
    """The work went on, but something about its result needs attention."""


def warn(message: str) -> None:
    """Warn, pointing at the first caller outside the package. Constructors are called through equinox."""
    level, frame = 1, inspect.currentframe()
    while frame is not None and frame.f_globals.get("__name__", "").partition(".")[0] in ("qbjax", "equinox"):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, QbjaxWarning, stacklevel=level)


def nearest(name: object, known: Iterable[str]) -> str | None:
    """The known name that `name` most likely misspells."""
    folded = {candidate.casefold(): candidate for candidate in known}
    close = difflib.get_close_matches(str(name).casefold(), folded, n=1, cutoff=0.55)
    return folded[close[0]] if close else None


def suggest(name: object, known: Iterable[str], *, choices: str = "Choose from") -> str:
    """A sentence with the nearest known name, or with the choices if none is near."""
    names = list(known)
    if (close := nearest(name, names)) is not None:
        return f"Did you mean {close!r}?"
    if not names:
        return "There are none."
    more = ", ..." if len(names) > _MOST_NAMES_LISTED else "."
    return f"{choices}: {', '.join(names[:_MOST_NAMES_LISTED])}{more}"


def check_names(names: Iterable[object], known: Iterable[str], kind: str, where: str = "") -> None:
    """Refuse the first of `names` that is not known."""
    choices = dict.fromkeys(known)
    for name in names:
        if not isinstance(name, str) or name not in choices:
            place = f" in {where}" if where else ""
            raise InputError(f"Unknown {kind} {name!r}{place}. {suggest(name, choices)}")


def check_count(value: object, name: str, least: int = 1) -> int:
    """`value` as a whole number of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    return int(value)


def check_number(
    value: object, name: str, *, least: float = -math.inf, above: float = -math.inf, below: float = math.inf
) -> float:
    """`value` as a finite number within the limits."""
    number = float(value) if isinstance(value, numbers.Real) and not isinstance(value, bool) else math.nan
    if not (number >= least and above < number < below):
        limits = {"of at least": least, "above": above, "below": below}
        allowed = " and ".join(f"{words} {limit:g}" for words, limit in limits.items() if math.isfinite(limit))
        raise InputError(f"{name} must be a finite number {allowed}, not {value!r}.")
    return number

"""The package's exceptions and warning, and the checks of names and numbers that raise them."""

import contextlib
import contextvars
import difflib
import inspect
import math
import numbers
import warnings
from collections.abc import Iterable, Iterator
from typing import Any

_MOST_NAMES_LISTED = 40
_RECORD: contextvars.ContextVar[list[str] | None] = contextvars.ContextVar("warnings", default=None)


class InputError(ValueError):
    """Input that qbjax cannot use. It is a `ValueError` whose message names the cause and the remedy.

    Examples
    --------
    >>> import qbjax as qb
    >>> try:
    ...     qb.priors.Uniform(1.0, 0.0)
    ... except qb.InputError as error:
    ...     print(error)
    Uniform(lower=1, upper=0) is impossible: lower must be below upper.
    """


class SaveError(InputError):
    """Results could not be written, as on a full disk. It is an `InputError` that holds them, so they are not lost.

    In a notebook, an error that was not caught is `sys.last_value`.

    Attributes
    ----------
    result : Run or Experiment
        The run, for `qb.save` to write elsewhere, or an experiment's replications so far.
    cause : str
        The message, without its advice on where the results are.

    Examples
    --------
    >>> import qbjax as qb
    >>> from pathlib import Path
    >>> _ = Path("ar.mod").write_text("var y; varexo e; model(linear); y = 0.5*y(-1) + e; end; steady;")
    >>> run = qb.run_mod("ar.mod", progress=False)
    >>> try:
    ...     qb.save(run, "ar.mod/results")
    ... except qb.SaveError as error:
    ...     qb.save(error.result, "results")
    >>> qb.load("results").commands[0].command
    'steady'
    """

    def __init__(self, message: str, result: Any = None, *, cause: str = "") -> None:
        super().__init__(message)
        self.result, self.cause = result, cause or message


class QbjaxWarning(UserWarning):
    """The work went on, but something about its result needs attention. It is a `UserWarning`.

    Examples
    --------
    >>> import qbjax as qb
    >>> import numpy as np
    >>> target = qb.Target([0.9, 1.1], [[0.02, 0.0], [0.0, 0.02]], nobs=100)
    >>> criterion = qb.MinimumDistance(lambda params: params["mu"] * np.ones(2), target)
    >>> other = qb.MinimumDistance(criterion.f, qb.Target([1.1, 1.3], [[0.02, 0.0], [0.0, 0.02]], nobs=100))
    >>> import warnings
    >>> composite = qb.Composite({"first": criterion, "second": other}, shared=["mu"], weights=qb.priors.Dirichlet())
    >>> with warnings.catch_warnings(record=True) as caught:
    ...     warnings.simplefilter("always", qb.QbjaxWarning)
    ...     posterior = qb.QuasiPosterior(composite, {"mu": qb.priors.Normal(0.0, 1.0)})
    >>> print(caught[0].message)
    The weights are random, and the models describe different data...
    """


def warn(message: str) -> None:
    """Warn, pointing at the first caller outside the package. Constructors are called through equinox."""
    if (record := _RECORD.get()) is not None:
        record.append(message)
    level, frame = 1, inspect.currentframe()
    while frame is not None and frame.f_globals.get("__name__", "").partition(".")[0] in ("qbjax", "equinox"):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, QbjaxWarning, stacklevel=level)


@contextlib.contextmanager
def recording(messages: list[str]) -> Iterator[None]:
    """Add each warning to `messages` as well, whatever the user's filters do with it."""
    token = _RECORD.set(messages)
    try:
        yield
    finally:
        _RECORD.reset(token)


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
        hint = (
            f" Write it as {int(value)}." if isinstance(value, float) and value.is_integer() and value >= least else ""
        )
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}.{hint}")
    return int(value)


def check_seed(seed: object) -> int:
    """`seed` as a whole number that JAX takes for a key."""
    if isinstance(seed, bool) or not isinstance(seed, numbers.Integral) or not 0 <= int(seed) < 2**63:
        raise InputError(f"seed must be a whole number from 0 to 2^63 - 1, not {seed!r}.")
    return int(seed)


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

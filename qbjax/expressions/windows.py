"""The functions that reach a fixed number of periods back, such as `diff(x, 4)`, as weights on their operand's lags."""

from qbjax.results.errors import InputError

WINDOWS = ("lag", "diff", "sum", "mean")
LONGEST = 1000


def lag_weights(function: str, periods: int) -> dict[int, float]:
    """The weight of each lag that takes part. Lag 0 is the current period."""
    if function == "lag":
        return {periods: 1.0}
    if function == "diff":
        return {0: 1.0, periods: -1.0}
    return dict.fromkeys(range(periods), 1.0 if function == "sum" else 1 / periods)


def checked_periods(function: str, periods: float | None, text: str) -> int:
    """A function's second argument, which is None if it is anything but a number."""
    example = f"as in {function}(x, 4)"
    if periods is None:
        raise InputError(
            f"In {text!r}, the periods of {function} are not a plain number, and they cannot be a parameter or a "
            f"formula. Write the number itself, {example}."
        )
    if periods > LONGEST:
        remedy = " For a sum over all earlier periods, use cumsum(x)." * (function == "sum")
        raise InputError(f"In {text!r}, {function} is given {periods:g} periods. Use at most {LONGEST:,}.{remedy}")
    if periods < 1 or not periods.is_integer():
        raise InputError(
            f"In {text!r}, {function} is given {periods:g} periods. Give a whole number of at least 1, {example}."
        )
    return int(periods)

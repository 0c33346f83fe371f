"""Lets a caller learn the labels of a bare array that a user's function got from the package and handed on."""

import contextvars
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeVar

T = TypeVar("T")

AxisLabels = Mapping[str, Sequence[Any]]
"""The labels along each axis, by the axis's name."""

_noted: contextvars.ContextVar[list[tuple[Any, AxisLabels]] | None] = contextvars.ContextVar("noted", default=None)


def labelled(array: T, axes: AxisLabels) -> T:
    """`array` itself. Its labels are noted if `with_labels` is waiting for them."""
    if (noted := _noted.get()) is not None:
        noted.append((array, axes))
    return array


def with_labels(function: Callable[..., T], *arguments: Any) -> tuple[T, AxisLabels | None]:
    """The function's result, and its labels if it is the very array that `labelled` saw."""
    noted: list[tuple[Any, AxisLabels]] = []
    token = _noted.set(noted)
    try:
        result = function(*arguments)
    finally:
        _noted.reset(token)
    return result, next((axes for array, axes in noted if array is result), None)

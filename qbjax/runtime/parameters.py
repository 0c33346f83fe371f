"""Values addressed by name: what users' functions receive, and the check of what users pass."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from qbjax.results.errors import InputError, check_names, suggest
from qbjax.runtime.precision import require_doubles

T = TypeVar("T")

Params = Mapping[str, Any]
"""Scalars by name."""


class Named:
    """Read-only values, as attributes (`y.c`) or by key (`y["lambda"]`). Iterating gives the names."""

    __slots__ = ("__kind", "__values")

    def __init__(self, values: Mapping[str, Any], kind: str) -> None:
        self.__values, self.__kind = values, kind

    def __getitem__(self, name: str) -> Any:
        if name not in self.__values:
            raise InputError(f"Unknown {self.__kind} {name!r}. {suggest(name, self.__values)}")
        return self.__values[name]

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__") or name.startswith("_Named__"):
            raise AttributeError(name)
        return self[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self.__values)


class WatchedParams(dict[str, Any]):
    """The dict that a user's function receives. It notes the names asked for, and explains a missing one."""

    def __init__(self, params: Params, asked: set[str] | None = None) -> None:
        super().__init__((name, params[name]) for name in sorted(params))
        self._asked = set() if asked is None else asked

    def __getitem__(self, name: str) -> Any:
        self._asked.add(name)
        if name not in self:
            given = suggest(name, dict.keys(self), choices="Those given are")
            raise InputError(f"The function reads the parameter {name!r}, which has no prior or value. {given}")
        return super().__getitem__(name)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return self[name]

    def get(self, name: str, default: Any = None) -> Any:
        self._asked.add(name)
        return super().get(name, default)

    def __iter__(self) -> Iterator[str]:
        self._asked.update(dict.keys(self))
        return super().__iter__()

    def values(self) -> Any:
        return dict(self).values()

    def items(self) -> Any:
        return dict(self).items()

    def __or__(self, other: Any) -> Any:
        return {**self, **other}

    def __ror__(self, other: Any) -> Any:
        return {**other, **self}


# The user's function may itself be jitted. Its leaves are in the sorted order of a plain dict's.
jax.tree_util.register_pytree_node(
    WatchedParams,
    lambda params: ([params[name] for name in sorted(params)], tuple(sorted(params))),
    lambda names, values: WatchedParams(dict(zip(names, values, strict=True))),
)


def as_scalars(params: Params, kind: str = "parameter") -> dict[str, Any]:
    """Each value as a 64-bit scalar, which `jit` treats as data. Tracers pass through."""
    require_doubles()
    if not isinstance(params, Mapping):
        raise InputError(f"Give {kind}s as a dict of numbers by name, not as a {type(params).__name__}.")
    scalars = {}
    for name, value in params.items():
        try:
            if value is None or isinstance(value, str):
                raise TypeError
            scalar = jnp.asarray(value, float) if isinstance(value, jax.core.Tracer) else np.asarray(value, float)
        except (TypeError, ValueError):
            raise InputError(f"The {kind} {name!r} must be a number, not {value!r}.") from None
        if scalar.shape:
            raise InputError(
                f"The {kind} {name!r} must be one number, but it has shape {scalar.shape}. "
                "To evaluate many values at once, use jax.vmap."
            )
        scalars[name] = scalar
    return scalars


def free_values(params: Params, names: Sequence[str]) -> dict[str, Any]:
    """As scalars, which must be exactly those of `names`."""
    values = as_scalars(params)
    check_names(values, names, "free parameter")
    if missing := [name for name in names if name not in values]:
        raise InputError(f"Give a value for every free parameter. These have none: {', '.join(missing)}.")
    return values


def as_finite_scalars(params: Params, kind: str = "parameter") -> dict[str, Any]:
    scalars = as_scalars(params, kind)
    for name, value in scalars.items():
        if isinstance(value, np.ndarray) and not np.isfinite(value):
            raise InputError(f"The {kind} {name!r} is {value}. Give it a finite value.")
    return scalars


class Jittable(eqx.Module):
    """`jax.jit` hashes the function that it gets, and so a method's object. A module that holds arrays has no hash."""

    __hash__ = object.__hash__


def copy_of(module: T) -> T:
    """A shallow copy of an equinox module. Equinox would hold one from `copy.copy` for ever, as still being built."""
    duplicate = object.__new__(type(module))
    vars(duplicate).update(vars(module))
    return duplicate


def replace_field(module: T, name: str, value: Any) -> T:
    """A copy of an equinox module with one field replaced. Unlike `tree_at`, it can replace an empty dict."""
    duplicate = copy_of(module)
    object.__setattr__(duplicate, name, value)
    return duplicate


def describe(params: Params) -> str:
    return ", ".join(f"{name}={float(value):.4g}" for name, value in params.items())


def check_flags(**flags: object) -> None:
    for name, value in flags.items():
        if not isinstance(value, bool | np.bool_):
            raise InputError(f"{name} must be True or False, not {value!r}.")

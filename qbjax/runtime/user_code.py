"""Tracing functions that users write."""

import hashlib
import numbers
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, subjaxprs

from qbjax.results.errors import InputError
from qbjax.runtime.parameters import WatchedParams
from qbjax.runtime.precision import require_doubles

SCALAR = jax.ShapeDtypeStruct((), float)

_NOT_JAX = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
)


def trace(function: Callable[..., Any], *shapes: Any, name: str) -> ClosedJaxpr:
    """Trace `function`, which calls the user's code, without compiling it. `name` is for the messages."""
    require_doubles()
    try:
        return jax.make_jaxpr(lambda *arguments: function(*arguments))(*shapes)  # a new function, so no cached trace
    except _NOT_JAX as error:
        raise InputError(
            f"{name} must be written in JAX: use jax.numpy in place of numpy or math, and jnp.where in place of `if`. "
            "A parameter, even a fixed one, cannot serve as a size or an index."
        ) from error
    except jax.errors.NonConcreteBooleanIndexError as error:
        raise InputError(
            f"{name} selects from an array by a condition, and in JAX no shape may depend on values. Select the data "
            "beforehand, or use jnp.where."
        ) from error
    except TypeError as error:
        cause = str(error).rstrip(". ")
        remedy = "Check the arguments that it takes." if "argument" in cause else "Check its arrays' shapes and types."
        raise InputError(f"{name} failed: {cause}. {remedy}") from error


def fingerprint(traced: ClosedJaxpr, *, portable: bool = False, constants: Sequence[Any] = ()) -> str:
    """A digest of a trace's operations and constants, those inside its loops and calls included.

    Compiled programs are looked up by the user's function. In a notebook the same function may read a global
    that has changed since, so the lookup includes this too. A `portable` digest rounds the constants to single
    precision, since another machine may compute their last bits differently. `constants` are results that the
    function gave without computing them in JAX.
    """
    known: dict[int, bytes] = {}

    def of_constant(value: Any) -> bytes:
        if isinstance(value, jax.core.Tracer):
            return b""
        if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
            value = jax.random.key_data(value)
        array = np.asarray(value)
        if portable and array.dtype == float:
            mantissa, exponent = np.frexp(array)
            return bytes(np.asarray(mantissa, np.float32).tobytes() + np.asarray(exponent).tobytes())
        return array.tobytes()

    def of_setting(value: Any) -> bytes:
        if isinstance(value, ClosedJaxpr):
            return b"".join([of_setting(value.jaxpr), *map(of_constant, value.consts)])
        if isinstance(value, Jaxpr):
            if id(value) not in known:
                known[id(value)] = of_jaxpr(value)
            return known[id(value)]
        if isinstance(value, tuple | list):
            return b"(" + b",".join(map(of_setting, value)) + b")"
        return str(value).encode() if isinstance(value, numbers.Number | np.dtype) else b""

    def of_jaxpr(jaxpr: Jaxpr) -> bytes:
        digest = hashlib.sha256()
        places = {atom: str(k).encode() for k, atom in enumerate([*jaxpr.constvars, *jaxpr.invars])}

        def add(atoms: Any) -> None:
            digest.update(b",".join(of_constant(a.val) if isinstance(a, Literal) else places[a] for a in atoms))

        for line in jaxpr.eqns:
            add(line.invars)
            digest.update(f"{line.primitive.name}{[getattr(a.aval, 'shape', '') for a in line.outvars]}".encode())
            digest.update(of_setting([value for _, value in sorted(line.params.items())]))
            places.update({atom: f"{len(places)}.{k}".encode() for k, atom in enumerate(line.outvars)})
        add(jaxpr.outvars)
        return digest.digest()

    given = (of_constant(x) if isinstance(x, np.ndarray) else of_setting(x) for x in constants)
    return hashlib.sha256(of_setting(traced) + b"".join(given)).hexdigest()


def operations(traced: ClosedJaxpr) -> Iterator[Any]:
    """Every equation of a trace, those inside its loops and calls included."""
    jaxprs, seen = [traced.jaxpr], set()
    while jaxprs:
        if id(jaxpr := jaxprs.pop()) not in seen:
            seen.add(id(jaxpr))
            jaxprs.extend(subjaxprs(jaxpr))
            yield from jaxpr.eqns


def names_read(call: Callable[..., Any], *arguments: Any, name: str) -> list[str] | None:
    """The parameters that `call(params, *arguments)` asks for, or None if it hides them, as a jitted function does."""
    asked: set[str] = set()
    while True:
        offered = set(asked)
        try:
            trace(lambda at: call(WatchedParams(at, asked), *arguments), dict.fromkeys(offered, SCALAR), name=name)
        except InputError:
            if asked == offered:
                return None
        else:
            return sorted(asked) or None

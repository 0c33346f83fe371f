"""What makes an experiment the same one, so that a resumed run never mixes two."""

import dataclasses
import hashlib
import re
from collections.abc import Iterator, Mapping
from typing import Any

import equinox as eqx
import jax
import numpy as np
import pandas as pd

from qbjax.montecarlo._program import Program
from qbjax.results.errors import InputError
from qbjax.runtime import kernels
from qbjax.runtime.user_code import fingerprint, operations
from qbjax.runtime.versions import TRACED_LIBRARIES, library_versions

Identity = dict[str, Any]

_MOST_SHOWN = 8  # entries of an array


def identify(design: Any, program: Program) -> Identity:
    shapes = [list(value.shape) for value in program.traced.out_avals[::2]]
    path = "in JAX" if kernels.in_use() == kernels.JAX else "in C++"  # their traces differ
    return {
        "design": dict(_describe(design, "design")),
        "outputs": dict(zip(program.names, shapes, strict=True)),
        "trace": fingerprint(program.traced, portable=True),
        "callbacks": any(
            line.primitive.name in ("pure_callback", "io_callback") for line in operations(program.traced)
        ),
        "versions": library_versions(TRACED_LIBRARIES) | {"backend": jax.default_backend(), "kernels": path},
    }


def check_same(saved: Identity, now: Identity, where: str) -> str:
    """Refuse another experiment. Gives a sentence if it cannot be shown to be the same one."""
    remedy = "Restore it to resume, or give another folder as out=."
    for entry in sorted(saved["design"].keys() | now["design"].keys()):
        before, after = (identity["design"].get(entry, "absent") for identity in (saved, now))
        if before != after:
            raise InputError(f"{where} was run with another design: {entry} was {before}, and is {after}. {remedy}")
    if differs(saved, now):
        raise InputError(f"{where} was run with another function, or with other values of what it reads. {remedy}")
    if saved["trace"] != now["trace"]:
        changed = [f"{name} {was}" for name, was in saved["versions"].items() if now["versions"].get(name) != was]
        return f"{where} was begun with {', '.join(changed)}. Across versions, a change of the function would not show."
    return (
        f"{where} was resumed, and its function calls back to Python. A change there would not show."
        if now["callbacks"]
        else ""
    )


def differs(first: Identity, second: Identity) -> bool:
    """Whether the functions are known to differ. Traces can be compared only under the same versions."""
    if list(first["outputs"].items()) != list(second["outputs"].items()):
        return True
    return bool(first["trace"] != second["trace"] and first["versions"] == second["versions"])


def _describe(value: Any, path: str) -> Iterator[tuple[str, str]]:
    """Text for each entry of a design. What it leaves out, such as a function's body, the trace covers."""
    if isinstance(value, eqx.Module):
        # A part may name what identifies it, so that a new field does not stop an earlier release's run from resuming.
        parts = jax.tree.leaves(value, is_leaf=lambda part: hasattr(type(part), "identified_by"))
        leaves = [text for part in parts for _, text in _describe(getattr(part, "identified_by", part), "")]
        yield path, f"a {type(value).__name__} with digest {_digest(repr(leaves).encode())}"
    elif isinstance(value, Mapping) and value:
        yield f"the order of {path}", ", ".join(map(_text, value))
        for name, entry in value.items():
            yield from _describe(entry, f"{path}[{name!r}]")
    elif dataclasses.is_dataclass(value) and not isinstance(value, type):
        for field in dataclasses.fields(value):
            yield from _describe(getattr(value, field.name), f"{path}.{field.name}")
    elif isinstance(value, tuple | list) and value:
        for place, entry in zip(getattr(value, "_fields", range(len(value))), value, strict=True):
            yield from _describe(entry, f"{path}.{place}" if isinstance(place, str) else f"{path}[{place}]")
    else:
        yield path, _text(value)


def _text(value: Any) -> str:
    if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        value = jax.random.key_data(value)
    if isinstance(value, pd.DataFrame | pd.Series):
        return f"a table with digest {_digest(value.to_csv().encode())}"
    if eqx.is_array(value):
        text = repr(np.asarray(value).tolist())
        return text if value.size <= _MOST_SHOWN else f"an array {value.shape} with digest {_digest(text.encode())}"
    if isinstance(value, set | frozenset):
        return f"{{{', '.join(sorted(map(_text, value)))}}}"
    return getattr(value, "__qualname__", None) or re.sub(r" at 0x[0-9a-fA-F]+", "", repr(value))


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:16]

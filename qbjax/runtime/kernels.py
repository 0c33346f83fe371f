"""Finding the native kernels, and choosing between their variants and the JAX path. See docs/kernels.md."""

import contextlib
import contextvars
import ctypes
import functools
import hashlib
import os
import re
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax

from qbjax.results.errors import InputError
from qbjax.runtime.arguments import on_a_cpu

JAX = "jax"
SOURCES = Path(__file__).parents[1] / "linalg" / "native"

_WIDTHS = {"avx512": 8, "avx2": 4, "baseline": 2, "wide": 4}
"""The doubles in a register that each variant needs, in order of preference. `wide` is only for tests."""

# JAX keys its traces and programs by this, as it does by its own settings.
_chosen = jax.make_user_context(None)
_for_this_installation = contextvars.ContextVar("for_this_installation", default=False)
_registering = threading.Lock()


class _Unavailable(Exception):
    """Its message completes "because ..."."""


def in_use() -> str:
    """The variant that a program traced now would call on a CPU, or "jax". Its handler is then registered."""
    name: str = _chosen.value or _default()[0]
    return name


def are_native() -> bool:
    """Whether to trace the kernels' primitives, and not the JAX code that they stand for."""
    return in_use() != JAX and on_a_cpu()


def available() -> list[str]:
    """The variants that this installation can run on this processor, best first."""
    return [name for name in _WIDTHS if _obstacle(name) is None]


def describe() -> str:
    name, reason = _default()
    if (backend := jax.default_backend()) != "cpu":
        name, reason = JAX, f"the default device is a {backend.upper()}"
    return f"Kernels: native ({name})" if name != JAX else f"Kernels: JAX, because {reason}."


def fingerprint() -> str:
    """What a kept trace or result depends on, beyond the Python source."""
    return JAX if (name := in_use()) == JAX else f"{name} {_sources_digest()}"


@contextlib.contextmanager
def using(name: str) -> Iterator[None]:
    """Use this variant, or "jax", in the calling thread."""
    with _chosen(_required(name)):
        yield


@contextlib.contextmanager
def exporting_natively() -> Iterator[list[jax.export.DisabledSafetyCheck]]:
    """Let `jax.export` keep the custom calls, given these `disabled_checks`. The result needs these kernels."""
    token = _for_this_installation.set(True)
    try:
        yield [jax.export.DisabledSafetyCheck.custom_call(_target(in_use()))]
    finally:
        _for_this_installation.reset(token)


def target(*, exporting: bool) -> str | None:
    """The custom call to lower to. A user's export gets none, so that it runs wherever JAX does."""
    if (name := in_use()) == JAX or (exporting and not _for_this_installation.get()):
        return None
    return _target(name)


def _target(name: str) -> str:
    return f"qbjax_{name}"


def _required(name: str) -> str:
    if name != JAX and name not in _WIDTHS:
        raise InputError(f"QBJAX_KERNELS={name} names no kernels. Choose jax, baseline, avx2 or avx512, or unset it.")
    if name != JAX and (obstacle := _obstacle(name)) is not None:
        raise InputError(f"QBJAX_KERNELS={name} cannot be used, because {obstacle}. Unset it, or choose jax.")
    return name


@functools.cache
def _default() -> tuple[str, str | None]:
    if name := os.environ.get("QBJAX_KERNELS", "").lower():
        return _required(name), "QBJAX_KERNELS asks for that"
    return next(((name, None) for name in _WIDTHS if _obstacle(name) is None), (JAX, _obstacle("baseline")))


def _obstacle(name: str) -> str | None:
    with _registering:
        return _register(name)


@functools.cache
def _register(name: str) -> str | None:
    try:
        if _load("baseline").qbjax_widest() < _WIDTHS[name]:
            return "this processor lacks those instructions"
        handler = _load(name).qbjax_handler
        jax.devices("cpu")  # before the backend exists, a refusal would be put off and would then stop JAX
        jax.ffi.register_ffi_target(_target(name), jax.ffi.pycapsule(handler), platform="cpu")
    except _Unavailable as reason:
        return str(reason)
    except RuntimeError as error:
        return f"JAX refused the native ones ({error})"
    return None


@functools.cache
def _load(name: str) -> Any:
    file = Path(os.environ.get("QBJAX_KERNELS_FOLDER") or SOURCES / "lib", f"qbjax-{name}.so")
    if not file.exists():
        raise _Unavailable("the native ones were not built; install a C++ compiler, and then qbjax again")
    try:
        library = ctypes.CDLL(str(file))
        library.qbjax_sources.restype = ctypes.c_char_p
        built_for = library.qbjax_ffi_major(), library.qbjax_ffi_minor()
    except (OSError, AttributeError) as error:
        raise _Unavailable(f"the native ones cannot be loaded ({error})") from error
    if library.qbjax_sources().decode() != _sources_digest():
        raise _Unavailable("the native ones were built from other sources; install qbjax again, or run `make kernels`")
    if (offered := _ffi_version()) is not None and (built_for[0] != offered[0] or built_for[1] > offered[1]):
        needed, found = (".".join(map(str, version)) for version in (built_for, offered))
        raise _Unavailable(f"the native ones need version {needed} of XLA's interface, and this jaxlib has {found}")
    return library


@functools.cache
def _sources_digest() -> str:
    """As CMakeLists.txt computes it."""
    files = sorted(file for file in SOURCES.iterdir() if file.suffix in (".cc", ".h"))
    return hashlib.sha256("".join(hashlib.sha256(f.read_bytes()).hexdigest() for f in files).encode()).hexdigest()


def _ffi_version() -> tuple[int, ...] | None:
    """That of the installed jaxlib, if its headers say. XLA checks it again when a handler is registered."""
    try:
        header = Path(jax.ffi.include_dir(), "xla/ffi/api/c_api.h").read_text(encoding="utf-8")
    except OSError:
        return None
    numbers = re.findall(r"#define XLA_FFI_API_M(?:AJ|IN)OR (\d+)", header)
    return tuple(map(int, numbers)) if len(numbers) == 2 else None

"""Traced programs on disk, so that a later process need not trace them again.

JAX's own cache is looked up by a program's text, and tracing to get that text takes longer than a small study runs.
This one is looked up by all that a trace depends on: our source, the libraries' versions, the kernels in use, JAX's
settings, the shapes, and a pickle of everything static. Python code of a user's may read anything, so a program that
holds any is never kept.
"""

import contextlib
import functools
import hashlib
import importlib.metadata
import io
import pickle
import sys
import types
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax

from qbjax.runtime import IMPORTED, disk_cache, kernels
from qbjax.runtime.versions import LIBRARIES

Flat = tuple[Callable[..., Any], Any]
"""A function from arrays to a list of arrays, and the tree that those make."""

_KNOWN = {"qbjax", *LIBRARIES, "builtins", "collections", "copyreg", "datetime", "functools", "_operator"}
_PACKAGE = Path(__file__).parents[1]

_folder: Path | None = None


def keep_in(folder: Path) -> None:
    global _folder
    _folder = folder


def kept(trace: Callable[[], Flat], function: Callable[..., Any], static: Any, shapes: Any) -> Flat:
    """What `trace` gives, from disk if it is there. It may depend only on `function`, `static` and `shapes`."""
    enabled = jax.config.values["jax_enable_compilation_cache"]
    if _folder is None or not enabled or (name := _name(function, static, shapes)) is None:
        return trace()
    if (content := disk_cache.read(_folder, name)) is not None:
        with contextlib.suppress(Exception):  # whatever keeps an entry from loading, making it again mends it
            return _imported(content)
    flat, tree = trace()
    if (content := _export(flat, tree, shapes)) is None:
        return flat, tree
    disk_cache.write(_folder, name, content)
    # A new program takes this way too, so that JAX's cache sees the same text now and later.
    return _imported(content)


def code_digest() -> str | None:
    """Of our source, the kernels and the libraries' versions. None if the files may not be the code in memory."""
    digest, files = _installation()
    if not files or not all(map(_is_as_imported, files)):
        return None
    return hashlib.sha256(digest + kernels.fingerprint().encode()).hexdigest()


def _imported(content: bytes) -> Flat:
    module, tree = pickle.loads(content)
    return jax.export.deserialize(module).call, tree


class _Pickler(pickle.Pickler):
    """Refuses an object, a class or a function whose code is not covered by `_installation`."""

    def reducer_override(self, value: Any) -> Any:
        kind = value if isinstance(value, type) else type(value)
        for home in (kind.__module__, getattr(value, "__module__", None) or "builtins"):
            if home.partition(".")[0] not in _KNOWN:
                raise pickle.PicklingError(home)
        # equinox marks an absent field with one object, which a copy would not equal.
        is_mark = value is getattr(sys.modules.get(type(value).__module__), "MISSING", None)
        return "MISSING" if is_mark else NotImplemented


def _pickled(value: Any) -> bytes | None:
    pickler = _Pickler(buffer := io.BytesIO(), protocol=5)
    pickler.fast = True  # the bytes then depend on values alone, and not on which of them are one object
    try:
        pickler.dump(value)
    except Exception:  # an object may refuse in any way
        return None
    return buffer.getvalue()


def _name(function: Callable[..., Any], static: Any, shapes: Any) -> str | None:
    if not isinstance(function, types.FunctionType) or "<" in function.__code__.co_qualname:
        return None  # a lambda or an inner function is more than its name
    code = function.__code__
    if Path(code.co_filename) not in _installation()[1] or (digest := code_digest()) is None:
        return None
    settings = {name: repr(value) for name, value in jax.config.values.items() if "cache" not in name}
    leaves, tree = jax.tree.flatten(shapes)
    described = _pickled(
        (
            (digest, sorted(settings.items()), jax.default_backend(), jax.local_device_count()),
            (function.__module__, code.co_qualname),
            (static, tree, [(leaf.shape, str(leaf.dtype)) for leaf in leaves]),
        )
    )
    return None if described is None else f"{code.co_name}-{hashlib.sha256(described).hexdigest()}"


@functools.cache
def _installation() -> tuple[bytes, list[Path]]:
    """A digest of our source and the libraries' versions, and the files that an upgrade would replace, if known."""
    files, digest = sorted(_PACKAGE.rglob("*.py")), hashlib.sha256()
    try:
        for file in files:
            digest.update(hashlib.sha256(file.read_bytes()).digest())
        for name in LIBRARIES:
            library = importlib.metadata.distribution(name)
            digest.update(f"{name} {library.version}".encode())
            files.append(Path(str(library.locate_file(f"{name}/__init__.py"))))
    except (OSError, importlib.metadata.PackageNotFoundError):
        return b"", []
    return digest.digest(), files


def _is_as_imported(file: Path) -> bool:
    """After an upgrade under a running notebook, the files no longer describe the code in memory."""
    try:
        status = file.stat()
    except OSError:
        return False
    return max(status.st_mtime, status.st_ctime) < IMPORTED


def _export(flat: Callable[..., Any], tree: Any, shapes: Any) -> bytes | None:
    if (described := _pickled(tree)) is None or pickle.loads(described) != tree:
        return None
    try:
        with kernels.exporting_natively() as allowed:
            exported = jax.export.export(jax.jit(flat), disabled_checks=allowed)(*jax.tree.leaves(shapes))
    except (ValueError, NotImplementedError):  # JAX exports only operations that it promises to keep
        return None
    return _pickled((exported.serialize(), tree))

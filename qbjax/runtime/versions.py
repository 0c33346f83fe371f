"""The versions of the libraries that a number can depend on. Runs, experiments and the cache of traces record them."""

import platform
from importlib import metadata

from qbjax import __version__

TRACED_LIBRARIES = ("jax", "blackjax", "equinox", "numpyro")
"""Those whose code becomes part of a traced program."""

LIBRARIES = (*TRACED_LIBRARIES, "jaxlib", "numpy", "pandas", "scipy")
"""Also those that compile it, or that compute its constants."""


def library_versions(names: tuple[str, ...] = LIBRARIES) -> dict[str, str]:
    """With that of qbjax, which comes first."""
    return {"qbjax": __version__} | {name: metadata.version(name) for name in names}


def installed_versions() -> dict[str, str]:
    """With that of Python too."""
    return {"qbjax": __version__, "python": platform.python_version()} | library_versions()

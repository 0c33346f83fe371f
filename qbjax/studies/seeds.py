"""The random numbers of a study's variants and parts."""

import hashlib

from jaxtyping import PRNGKeyArray

from qbjax.runtime.keys import fold_in


def key_for(key: PRNGKeyArray, name: str) -> PRNGKeyArray:
    """A key that depends on the name, so that adding or reordering others leaves its results alone."""
    return fold_in(key, int.from_bytes(hashlib.sha256(name.encode()).digest()[:4], "little"))

"""Schemes that identify a VAR's shocks."""

from qbjax.empirical.identification.internal import Internal
from qbjax.empirical.identification.max_share import MaxShare
from qbjax.empirical.identification.schemes import External, Identification, LongRun, Mixed, Recursive
from qbjax.empirical.identification.signs.scheme import Signs

__all__ = ["External", "Identification", "Internal", "LongRun", "MaxShare", "Mixed", "Recursive", "Signs"]

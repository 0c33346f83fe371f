"""Schemes that identify a VAR's shocks."""

from qbjax.empirical.identification.schemes import External, Identification, LongRun, Mixed, Recursive

__all__ = ["External", "Identification", "LongRun", "Mixed", "Recursive"]

"""Whole `.mod` files in Dynare and in qbjax, command by command. See `python -m benchmarks.conformance --help`."""

from benchmarks.conformance.solutions import check

__all__ = ["check"]

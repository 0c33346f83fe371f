"""Kernels that search for the posterior's mode and for the criterion's minimum."""

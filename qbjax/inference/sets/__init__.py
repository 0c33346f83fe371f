"""Confidence sets that invert a test, and their projections."""

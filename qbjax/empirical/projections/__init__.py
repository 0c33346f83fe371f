"""Impulse responses by local projections."""

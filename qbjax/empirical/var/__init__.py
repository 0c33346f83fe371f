"""Structural vector autoregressions and their bootstrap."""

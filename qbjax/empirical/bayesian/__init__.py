"""Bayesian vector autoregressions with conjugate priors."""

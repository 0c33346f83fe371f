"""Kernels that draw from the posterior: Metropolis, Hamiltonian and sequential Monte Carlo."""

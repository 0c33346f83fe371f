"""Kernels in C++ for the CPU, and the JAX primitives that call them. See docs/kernels.md."""

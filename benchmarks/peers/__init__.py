"""qbjax beside Dynare, dsgelab, SciPy and plain JAX, on models of four sizes."""

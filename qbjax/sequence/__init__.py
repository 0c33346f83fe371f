"""Linear systems in the sequence space, where a Jacobian maps one whole path to another."""

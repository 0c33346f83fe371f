"""Sign, zero and narrative restrictions, which identify a set of shocks."""

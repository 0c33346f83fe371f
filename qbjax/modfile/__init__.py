"""Reads a Dynare file into a `Model`. The text is parsed and interpreted here, and never handed to Python to run."""

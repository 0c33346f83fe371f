"""Running the commands of a Dynare file."""

"""An interpreter for the MATLAB statements that a Dynare file uses to compute numbers."""

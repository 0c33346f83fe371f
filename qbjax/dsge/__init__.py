"""DSGE models: their equations, steady state, first-order solution and moments."""

"""What is computed from a solved model, in NumPy: responses, moments, variance decompositions and forecasts."""

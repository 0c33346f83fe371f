"""The identification of structural shocks, by restrictions or by an instrument."""

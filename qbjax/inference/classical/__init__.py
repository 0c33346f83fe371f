"""Classical point estimates, their standard errors, and local identification."""

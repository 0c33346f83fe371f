"""Estimators of the moments that make a `Target`: VARs, local projections and sample covariances."""

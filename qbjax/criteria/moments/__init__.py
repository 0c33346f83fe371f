"""Criteria that rest on moments: minimum distance, GMM and the empirical likelihood."""

"""Composite likelihoods (Canova and Matthes, 2017): criteria, weights, the block sampler, adjustment and pools.

The packages below this one do not import it. It reaches them through the protocols that they publish.
"""

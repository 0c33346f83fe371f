"""Priors for scalar parameters, stated by mean and standard deviation.

Any scalar, continuous distribution from `numpyro.distributions` is a valid prior too.
"""

from qbjax.priors.base import Prior
from qbjax.priors.dirichlet import Dirichlet
from qbjax.priors.families import Beta, Flat, Gamma, InvGamma1, InvGamma2, Normal, Uniform, Weibull

__all__ = ["Beta", "Dirichlet", "Flat", "Gamma", "InvGamma1", "InvGamma2", "Normal", "Prior", "Uniform", "Weibull"]

"""Published models, by name."""

from qbjax.models._medium_scale import medium_scale
from qbjax.models._small import (
    small_new_keynesian,
    static_new_keynesian,
    three_shock_new_keynesian,
    two_shock_new_keynesian,
)

__all__ = [
    "medium_scale",
    "small_new_keynesian",
    "static_new_keynesian",
    "three_shock_new_keynesian",
    "two_shock_new_keynesian",
]

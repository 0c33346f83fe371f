"""Published models, by name."""

from qbjax.models._del_negro_schorfheide import del_negro_schorfheide
from qbjax.models._medium_scale import medium_scale
from qbjax.models._small import (
    small_new_keynesian,
    static_new_keynesian,
    three_shock_new_keynesian,
    two_shock_new_keynesian,
)

__all__ = [
    "del_negro_schorfheide",
    "medium_scale",
    "small_new_keynesian",
    "static_new_keynesian",
    "three_shock_new_keynesian",
    "two_shock_new_keynesian",
]

"""Whether the modified QML orders some models otherwise than the QML does."""

import itertools
import math
from collections.abc import Mapping

from qbjax.selection.result import Evidence, Figure


def lead_of(first: Figure | Evidence, second: Figure | Evidence) -> float:
    """It is zero within Monte Carlo error. Laplace's figure has none."""
    lead = first.log_qml - second.log_qml
    error = math.hypot(*(one.se for one in (first, second) if math.isfinite(one.se)))
    return lead if abs(lead) >= 2 * error else 0.0


def describe_reversal(ranked: Mapping[str, Evidence]) -> str:
    """The change of order that is nearest the top, if the modified QML makes one. `ranked` has the best first."""
    figures = {name: x for name, one in ranked.items() if (x := one.modified) and math.isfinite(x.log_qml)}
    swaps = [
        (above, below, lead)
        for above, below in itertools.combinations(figures, 2)
        if (lead := lead_of(figures[below], figures[above])) > 0
    ]
    if not swaps:
        return ""
    above, below, lead = max((swap for swap in swaps if swap[0] == swaps[0][0]), key=lambda swap: swap[2])
    doubt = " That figure is itself in doubt." * bool(figures[above].status.failed or figures[below].status.failed)
    if above == next(iter(ranked)):
        change = f"reverses the ranking: it puts {below} first, {lead:.2f} log points ahead of {above}"
    else:
        change = f"reverses the ranking below the top: it puts {below} {lead:.2f} log points ahead of {above}"
    return f"The modified QML {change}.{doubt}"

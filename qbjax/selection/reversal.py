"""Whether the modified QML orders some models otherwise than the QML does."""

import itertools
import math
from collections.abc import Mapping

from qbjax.posterior.minimum import parameter_count
from qbjax.selection.result import Evidence, Figure

_WORSE = 3.0  # log points, which is strong evidence on the usual scale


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
    return " ".join(filter(None, [f"The modified QML {change}.{doubt}", describe_odd_lead(ranked, below, above)]))


def describe_odd_lead(results: Mapping[str, Evidence], leader: str, rival: str) -> str:
    """A warning if `leader`, which the modified QML alone prefers, is no smaller than `rival` and fits worse."""
    ours, theirs = results[leader].minimum, results[rival].minimum
    if ours is None or theirs is None or lead_of(results[rival], results[leader]) <= 0:
        return ""
    if parameter_count(ours) < parameter_count(theirs) or not ours.value > theirs.value + _WORSE:
        return ""
    return (
        f"{leader} has no fewer parameters than {rival} and fits worse, with a least distance of {2 * ours.value:.1f} "
        f"against {2 * theirs.value:.1f}. The modified QML discounts that misfit, but counts in full how far a model's "
        "best fit lies from its priors. Rely on the plain QML here."
    )

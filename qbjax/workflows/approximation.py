"""The order to which a criterion solves its model, in words, and the responses which that order leaves at zero."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from qbjax.criteria.base import Criterion
from qbjax.criteria.likelihood.filtering import Filtering, kalman_problem
from qbjax.criteria.moments.minimum_distance import MinimumDistance
from qbjax.dsge.blocks.model import BlockModel
from qbjax.dsge.counterpart import Counterpart
from qbjax.dsge.covariances import Covariances
from qbjax.dsge.joined import JoinedMoments, OwnMoments
from qbjax.dsge.matched_irfs import TransformedResponses
from qbjax.dsge.news_responses import NewsResponses
from qbjax.dsge.product_moments import ProductMoments
from qbjax.dsge.responses import Responses
from qbjax.dsge.simulated import Simulated
from qbjax.dsge.simulated_products import SimulatedProducts
from qbjax.dsge.solver import DecisionRules, moments_at, without_message
from qbjax.dsge.steady_values import SteadyValues
from qbjax.runtime.parameters import replace_field
from qbjax.workflows.fit import Approximation, Fit, details_of
from qbjax.workflows.news_distance import NewsDistance

_ORDINALS = {1: "first", 2: "second", 3: "third"}
_MUST_FADE = (
    "Parameters at which a series has not faded within those periods count as having no stable solution, so very "
    "persistent shocks need longer Jacobians."
)
_ROUNDING = 1e-11  # a formula such as 400*log(y) is taken of two levels, and leaves up to 1e-13 between equal ones


def approximation_of(criterion: Criterion) -> Approximation:
    """Its order is None unless it is known to solve a model. At first order only a simulation needs words."""
    if isinstance(criterion, Filtering):
        source = kalman_problem(criterion).source
        words = describe_blocks(getattr(source, "calibrated", None))
        return Approximation(None if source.defaults is None else 1, words and f"{words} {_MUST_FADE}")
    if isinstance(criterion, NewsDistance):
        sentences = describe_blocks(criterion.f.calibrated), describe_news(criterion.f), _cost_of_news(criterion)
        return Approximation(1, " ".join(filter(None, sentences)), has_news=True)
    if not isinstance(criterion, MinimumDistance) or not isinstance(f := criterion.f, Counterpart):
        return Approximation()
    return Approximation(f.order, " ".join(filter(None, [describe_blocks(f.calibrated), describe_counterpart(f)])))


def joint_approximation(models: Mapping[str, Approximation]) -> Approximation:
    """That of a composite, whose order is the highest of its models'."""
    order = max((one.order for one in models.values() if one.order), default=None)
    if not any(one.words for one in models.values()):
        return Approximation(order)
    known = {name: one.words or solved_to(one.order) for name, one in models.items() if one.order}
    return Approximation(order, " ".join(f"{name}: {words}" for name, words in known.items()))


def describe_approximation(fit: Fit) -> str:
    """Also at first order."""
    order, words, _ = details_of(fit).approximation
    return words or (solved_to(order) if order else "")


def solved_to(order: int, *, pruned: bool = True) -> str:
    return f"The model is solved to {_ORDINALS[order]} order{', and pruned' * (pruned and order > 1)}."


def describe_blocks(model: object) -> str:
    return (
        f"The model is solved in the sequence space, with {model.describe()}." if isinstance(model, BlockModel) else ""
    )


def describe_news(f: NewsResponses) -> str:
    paths = (
        f"{x.identified} to {x.periods} period{'s' * (x.periods > 1)} of news of the model's shock {x.shock}"
        + ", under its normalisation" * (x.normalisation is not None)
        for x in f.paths
    )
    return (
        f"Paths of news are fitted by weighted least squares, which matches the target's shock {'; and '.join(paths)}."
    )


def _cost_of_news(criterion: NewsDistance) -> str:
    if not (free := criterion.f.free):
        return ""
    g = float(criterion.g)
    return (
        f"The QML integrates the news out under a g-prior with g = {g:g}, so their count of {free} costs "
        f"{free / 2 * np.log1p(g):.2f} log points. The fitted bands leave out the error of the news themselves."
    )


def describe_counterpart(f: Counterpart) -> str:
    if f.order == 1 and not any(f.simulated_periods):
        return ""
    if not isinstance(f, JoinedMoments):
        pruned = not isinstance(f, SimulatedProducts) or f.pruned
        return f"{solved_to(f.order, pruned=pruned)} The target is matched to {_what(f)}."
    parts = (f"{name} to {_what(member)}" for name, member in zip(f.names, f.members, strict=True))
    return f"{solved_to(f.order)} The parts are matched as follows: {'; '.join(parts)}."


def _what(f: Counterpart) -> str:
    order = f"{_ORDINALS[f.order]}-order"
    if isinstance(f, SteadyValues):
        return "the deterministic steady state, which has no correction for risk"
    if isinstance(f, OwnMoments):
        return "a function of the parameters"
    if isinstance(f, Simulated):
        return f"the moments of a {order} simulation of {f.periods:,} periods"
    if isinstance(f, Covariances):
        return f"{order} covariances"
    if isinstance(f, ProductMoments):
        return f"{order} means and second moments"
    if not isinstance(f, Responses) or f.order == 1:
        return f"{order} responses"
    start = "the stated levels" if f.impulse.start.levels else f"the {f.impulse.start.place}"
    return {
        "deterministic": f"{order} responses from {start}",
        "generalised": f"{order} generalised responses at {start}",
        "average": f"{order} responses averaged over states and shocks",
    }[f.impulse.kind] + _size(f)


def _size(f: Responses) -> str:
    if isinstance(f, TransformedResponses) and f.relative:
        return f", for shocks of size {f.relative:g}"
    if f.impulse.multiples is None:
        return ", for shocks of size one" * (f.size == "unit")
    sizes = dict(zip(f.calibrated.shocks, np.asarray(f.impulse.multiples).tolist(), strict=True))
    listed = (f"{sizes[shock]:g} for {shock}" for shock in dict.fromkeys(label.shock for label in f.labels))
    return f", with sizes in standard deviations of {' and '.join(listed)}"


class Silence(NamedTuple):
    """A matched shock that has a variance, and moves none of the matched responses."""

    shock: str
    order: int


def own_responses(f: Counterpart) -> list[Responses]:
    if isinstance(f, NewsResponses):
        return [f.usual] if f.usual else []
    return [one for one in (f.members if isinstance(f, JoinedMoments) else [f]) if isinstance(one, Responses)]


def silent_shocks(f: Counterpart, rules: DecisionRules) -> list[Silence]:
    """`rules` are a solution of the order of `f`."""
    found, sds = [], dict(zip(f.calibrated.shocks, np.asarray(rules.shock_sd), strict=True))
    for member in own_responses(f):
        # A normalisation would scale rounding error up to a response.
        sizes = np.abs(moments_at(replace_field(member, "normalisation", ()), without_message(rules)))
        for shock in dict.fromkeys(label.shock for label in member.labels):
            own = sizes[np.array([label.shock == shock for label in member.labels]) & np.isfinite(sizes)]
            if sds[shock] and len(own) and own.max() < _ROUNDING:
                found.append(Silence(shock, member.order))
    return list(dict.fromkeys(found))

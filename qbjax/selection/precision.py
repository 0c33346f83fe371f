"""Running an estimator of the QML for as long as the Monte Carlo error that is wanted calls for.

The error falls with the root of the effort, so one run tells how long the next must be. A traced program has arrays of
fixed sizes, and makes only the first.
"""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import TypeVar

from jaxtyping import PRNGKeyArray

from qbjax.posterior.density import Density
from qbjax.posterior.draws import Draws
from qbjax.posterior.feasible import Feasible, draw_feasible, is_enough
from qbjax.posterior.mode import Mode
from qbjax.posterior.quasi_posterior import QuasiPosterior
from qbjax.posterior.samplers.smc import Population
from qbjax.posterior.sampling import Sampling, draw
from qbjax.results.errors import InputError
from qbjax.results.status import Code
from qbjax.runtime.keys import fold_in, split
from qbjax.runtime.memory import check_memory
from qbjax.runtime.tracing import is_traced
from qbjax.selection import reliability
from qbjax.selection.result import Figure, with_doubt
from qbjax.selection.settings import Selection

T = TypeVar("T")

MOST_DRAWS = 1_024_000
"""In all chains together, or as particles."""

_MARGIN = 1.3  # an error is itself an estimate
_MOST_RUNS = 4
_COPIES = 8  # of the draws, that are held at once
_PRIOR_DRAWS = 4096


def _grown(
    run: Callable[[int, PRNGKeyArray], tuple[Figure, int, T]],
    size: int,
    key: PRNGKeyArray,
    se: float | None,
    parameters: int,
) -> T:
    """`run` gives its figure, the size that it used, and its result."""
    figure, size, result = run(size, fold_in(key, 0))
    for attempt in range(1, _MOST_RUNS):
        if se is None or is_traced() or not figure.se > se or size >= MOST_DRAWS:
            break
        wanted = math.ceil(min(size * _MARGIN * min(figure.se / se, MOST_DRAWS) ** 2, MOST_DRAWS))
        try:
            check_memory(_COPIES * wanted * (parameters + 2), "", "")
        except InputError:  # what there is keeps its status, where an error would lose it
            break
        figure, size, result = run(wanted, fold_in(key, attempt))
    return result


def prior_mass(density: Density, key: PRNGKeyArray, selection: Selection) -> tuple[Feasible, Selection]:
    """Draws that measure the prior's feasible share, and the settings with what that leaves of `se`."""
    feasible, se = draw_feasible(density, key, _PRIOR_DRAWS), selection.se
    if se is None or not selection.renormalise or is_traced() or not is_enough(feasible):
        return feasible, selection
    if (excess := min(feasible.log_share_variance**0.5 / (se / 2), MOST_DRAWS) ** 2) > 1:
        more = math.ceil(min(feasible.tried * excess, MOST_DRAWS))
        feasible = draw_feasible(density, fold_in(key, _PRIOR_DRAWS), more)
    used = min(feasible.log_share_variance**0.5 / se, 0.9)
    return feasible, dataclasses.replace(selection, se=float(se * (1 - used**2) ** 0.5))


def from_draws(
    methods: Sequence[str],
    posterior: QuasiPosterior,
    key: PRNGKeyArray,
    selection: Selection,
    sampling: Sampling,
    origin: tuple[Mode | None, Population | None],
    given: Draws | None,
) -> tuple[dict[str, Figure], Draws]:
    """The figures, and their draws. Chains start from `origin`. The method of the result is held to `se`."""
    leading = "bridge" if selection.methods[0] == "auto" else selection.methods[0]

    def run(size: int, key: PRNGKeyArray) -> tuple[Figure, int, tuple[dict[str, Figure], Draws]]:
        for_draws, for_estimators = split(key)
        if size:
            longer = dataclasses.replace(sampling, draws=max(-(-size // sampling.chains), 8), brief=False)
            draws = draw(posterior, for_draws, longer, *origin)
        else:
            draws = given or draw(posterior, for_draws, sampling, *origin)
        figures = reliability.from_draws(methods, posterior, draws, for_estimators, selection.truncation)
        # The error of chains that have not mixed says nothing of how long they should run.
        size = draws.log_density.size if is_traced() or draws.status.ok else MOST_DRAWS
        return figures.get(leading, figures[methods[0]]), size, (figures, draws)

    return _grown(run, 0, key, selection.se if leading in methods else None, len(posterior.names))


def by_smc(
    posterior: QuasiPosterior, key: PRNGKeyArray, particles: int, se: float | None, memory: float = 10.0
) -> Figure:
    def run(size: int, key: PRNGKeyArray) -> tuple[Figure, int, Figure]:
        figure, population = reliability.smc(posterior, key, size, memory)
        return figure, population.points.log_prior.size, figure

    return _grown(run, particles, key, se, len(posterior.names))


def judged(figure: Figure, se: float | None) -> Figure:
    """Unreliable if its error is above the one that is wanted."""
    if se is None:
        return figure

    def message() -> str:
        remedy = "Raise se, or ask for more draws or particles."
        return f"The Monte Carlo error is {figure.se:.2g}, and {se:g} was wanted. {remedy}"

    return with_doubt(figure, (figure.status.ok & (figure.se > se), Code.UNRELIABLE, message))

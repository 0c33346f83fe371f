"""The method "auto" for the QML: bridge sampling if its checks pass, and otherwise tempered SMC."""

from typing import Any, NamedTuple

from jaxtyping import PRNGKeyArray

from qbjax.posterior.draws import Draws
from qbjax.posterior.mode import Mode, describe_rivals, has_rivals, is_beyond_tempering
from qbjax.posterior.quasi_posterior import QuasiPosterior
from qbjax.posterior.sampling import Sampling
from qbjax.results.status import Code, Status, inherited, verdict
from qbjax.runtime.keys import split
from qbjax.runtime.tracing import choose, is_traced, namespace
from qbjax.selection import precision, reliability
from qbjax.selection.laplace import laplace
from qbjax.selection.result import Figure, with_doubt
from qbjax.selection.settings import Selection

_CONFIRMING_SE = 0.3  # a vaguer SMC figure would agree with anything
_SMC_MEMORY = 20.0  # in kept draws
_SMC_LAG = 1.5  # log points
_LAPLACE_GAP = 2.0  # log points; skewness alone gives up to about one in 16 dimensions
_CHECKED = ("geweke", "bridge")


class Route(NamedTuple):
    method: str
    figure: Figure
    estimates: dict[str, Figure]
    draws: Draws | None
    reason: str = ""


def auto(
    posterior: QuasiPosterior,
    key: PRNGKeyArray,
    selection: Selection,
    sampling: Sampling,
    mode: Mode,
    given: Draws | None,
) -> Route:
    """Under a transformation both routes run, and the same tests choose between them."""
    for_draws, for_smc, for_new_draws, for_more = split(key, 4)
    first, doubt = {"laplace": laplace(posterior, mode)}, _doubt_of_mode(mode)
    if is_traced() or doubt.ok:
        figures, draws = precision.from_draws(_CHECKED, posterior, for_draws, selection, sampling, (mode, None), given)
        from_mcmc = first | figures
        doubt = _doubt_of_estimates(doubt, from_mcmc, draws)
    if not is_traced() and doubt.ok:
        reason = "The posterior has one dominant interior mode, the chains mixed, and the estimators agree."
        if has_rivals(mode):
            reason = (
                f"{describe_rivals(mode)} Tempering fell far short of their mass, so the chains started at them. They "
                "mixed, and the estimators agree."
            )
        return Route("bridge", from_mcmc["bridge"], from_mcmc, draws, reason)

    tempered, population = reliability.smc(posterior, for_smc, selection.particles or 12_800, _SMC_MEMORY)
    origin = mode, population
    figures, new_draws = precision.from_draws(_CHECKED, posterior, for_new_draws, selection, sampling, origin, None)
    from_smc = first | figures
    if selection.se is not None and not is_traced():
        # A sound bridge needs SMC only to confirm it.
        wanted = max(selection.se, _CONFIRMING_SE / 1.2) if from_smc["bridge"].status.ok else selection.se
        if tempered.se > wanted and not (from_smc["bridge"].status.ok and tempered.se < _CONFIRMING_SE):
            more = min(2 * population.points.log_prior.size, precision.MOST_DRAWS)
            tempered = precision.by_smc(posterior, for_more, more, wanted, _SMC_MEMORY)
    sharpened, figure, tempered = _reconcile(tempered, from_smc["bridge"], from_smc["geweke"])
    if is_traced():
        estimates = choose(doubt.ok, from_mcmc, from_smc) | {"smc": tempered}
        return Route(
            "auto",
            choose(doubt.ok, from_mcmc["bridge"], figure),
            estimates,
            given or choose(doubt.ok, draws, new_draws),
        )
    reason = f"{doubt.message} So tempered SMC was used."
    reason += " Bridge sampling on its draws sharpened the figure." if sharpened else ""
    return Route("smc+bridge" if sharpened else "smc", figure, from_smc | {"smc": tempered}, new_draws, reason)


def _differ(first: Figure, second: Figure) -> Any:
    xp = namespace(first, second)
    return ~(xp.abs(first.log_qml - second.log_qml) <= 4 * xp.hypot(first.se, second.se) + 0.02)


def _doubt_of_mode(mode: Mode) -> Status:
    return verdict(
        (mode.status == "at edge", Code.UNRELIABLE, "The mode lies at an edge of the prior's support."),
        (mode.status == "not identified", Code.UNRELIABLE, "The posterior is flat in some direction."),
        (mode.status.failed, Code.UNRELIABLE, "The search found no interior maximum."),
        (has_rivals(mode) & (not is_beyond_tempering(mode)), Code.UNRELIABLE, lambda: describe_rivals(mode)),
    )


def _doubt_of_estimates(so_far: Status, estimates: dict[str, Figure], draws: Draws) -> Status:
    bridged = estimates["bridge"]
    skewed = abs(bridged.log_qml - estimates["laplace"].log_qml) > _LAPLACE_GAP

    def disagreement() -> str:
        values = ", ".join(f"{name} {figure.log_qml:.2f}" for name, figure in estimates.items())
        return f"The estimators disagree ({values})."

    return verdict(
        inherited(so_far),
        (draws.status.failed, Code.UNRELIABLE, "The chains did not mix."),
        (bridged.status.failed | _differ(bridged, estimates["geweke"]) | skewed, Code.UNRELIABLE, disagreement),
    )


def _reconcile(tempered: Figure, bridged: Figure, geweke: Figure) -> tuple[Any, Figure, Figure]:
    """Whether the bridge's figure stands, the figure to report, and SMC's as it should be listed."""
    comparable = namespace(tempered).logical_and(bridged.status.ok, tempered.se < _CONFIRMING_SE)
    apart, lead = comparable & _differ(bridged, tempered), bridged.log_qml - tempered.log_qml
    # Both estimators err downwards when they miss mass, and SMC's slow early stages miss some first. So a
    # slightly lower SMC figure is set aside if Geweke's backs the bridge. A higher one never is.
    lagging = apart & (lead > 0) & (lead < _SMC_LAG) & ~_differ(bridged, geweke)

    def conflict() -> str:
        return (
            f"SMC gives {tempered.log_qml:.2f}, but bridge sampling on its draws gives {bridged.log_qml:.2f}. "
            "One of them misses part of the posterior. Ask for more particles."
        )

    short = "SMC falls short of the two estimators that use its draws."
    sharpened = comparable & (lagging | ~apart)
    figure = choose(sharpened, bridged, with_doubt(tempered, (apart, Code.UNRELIABLE, conflict)))
    return sharpened, figure, with_doubt(tempered, (lagging, Code.UNRELIABLE, short))

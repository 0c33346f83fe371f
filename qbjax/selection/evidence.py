"""The public `evidence`, which estimates the quasi-marginal likelihood by a named method or an automatic choice."""

from collections.abc import Sequence

from jaxtyping import PRNGKeyArray

from qbjax.criteria.base import scale_of
from qbjax.criteria.protocols import MatchesTarget, WeightedDistance, sample_size
from qbjax.posterior.draws import Draws
from qbjax.posterior.minimum import Minimum, minimise
from qbjax.posterior.mode import Mode, with_search
from qbjax.posterior.quasi_posterior import QuasiPosterior, check_posterior, density_of, variant_key
from qbjax.posterior.sampling import Sampling
from qbjax.priors.improper import refuse_improper
from qbjax.results.errors import InputError, warn
from qbjax.runtime import progress as bar
from qbjax.runtime.keys import split
from qbjax.runtime.tracing import is_traced, to_python, traceable
from qbjax.selection import precision, reliability
from qbjax.selection.auto import Route, auto
from qbjax.selection.laplace import laplace
from qbjax.selection.quadrature import MOST_PARAMETERS
from qbjax.selection.result import Evidence
from qbjax.selection.settings import Estimator, Selection
from qbjax.target import SET_IDENTIFIED

NO_SAMPLE_SIZE = "It needs the number of observations behind the target. Make the target with nobs=, in Python."

_FROM_THE_MODE = {"auto", "laplace", "laplace-criterion", "quadrature"}


@traceable
def evidence(
    posterior: QuasiPosterior,
    key: PRNGKeyArray,
    *,
    method: Estimator | Sequence[Estimator] = "auto",
    draws: Draws | None = None,
    mode: Mode | None = None,
    modified: bool = False,
    renormalise: bool = False,
    particles: int | None = None,
    truncation: float = 0.9,
    progress: bool = True,
    se: float | None = None,
) -> Evidence:
    """Estimate the log quasi-marginal likelihood (QML): the log of the integral of quasi-likelihood times prior.

    Parameters
    ----------
    posterior : QuasiPosterior
        The criterion and the priors.
    key : JAX key or int
        The source of the random numbers.
    method : str or sequence of str, default "auto"
        "auto" uses bridge sampling, checked by Geweke's and Laplace's figures. It moves to tempered SMC if there are
        several modes, the mode is not an interior maximum, the chains do not mix, or the estimators disagree. "laplace"
        is the normal approximation at the mode, and "laplace-criterion" is that with the criterion's Hessian alone.
        "geweke" and "swz" (Sims, Waggoner and Zha) are modified harmonic means. "chib-jeliazkov" uses the sampler's own
        random walk, and "chib-jeliazkov-estimated" one with the covariance of the draws. "bridge" is Meng and Wong's
        bridge sampling, "smc" tempers from the prior, and "quadrature" integrates up to three parameters on a grid.
        With a list, the first gives the result and the rest join `.estimates`.
    draws : Draws, optional
        Draws from this posterior. Without them, a method that needs draws makes its own.
    mode : Mode, optional
        The result of `find_mode` for this posterior. Without it, a method that needs the mode searches for it.
    modified : bool, default False
        Whether to give the modified QML of Inoue and Shintani (2014) too. It needs the minimum of the criterion, which
        must be a `MinimumDistance` or a `GMM`.
    renormalise : bool, default False
        Whether to scale the prior up by the mass that it loses where the likelihood is zero.
    particles : int, optional
        The number of particles for SMC, rounded up to a multiple of 6,400. The default is 25,600, or 76,800 for up to
        three parameters. Within "auto" it is 12,800.
    truncation : float, default 0.9
        The share that the harmonic means keep: τ for "geweke", and q for "swz".
    progress : bool, default True
        Whether to show a progress bar.
    se : float, optional
        The Monte Carlo error that is wanted of the log QML. The work then starts small, and grows until the error is
        no larger. A figure that still misses it at about a million draws is unreliable. By default the work is fixed.

    Returns
    -------
    Evidence
        The log QML, its Monte Carlo error and its status. An unreliable figure also gives a warning.

    Examples
    --------
    >>> import qbjax as qb
    >>> import numpy as np
    >>> target = qb.Target([0.9, 1.1], [[0.02, 0.0], [0.0, 0.02]], nobs=100)
    >>> criterion = qb.MinimumDistance(lambda params: params["mu"] * np.ones(2), target)
    >>> posterior = qb.QuasiPosterior(criterion, {"mu": qb.priors.Normal(0.0, 1.0)})
    >>> round(qb.evidence(posterior, key=0, method="laplace").log_qml, 2)
    -1.23
    """
    check_posterior(posterior)
    options = {"modified": modified, "renormalise": renormalise, "particles": particles, "truncation": truncation}
    selection = Selection.of(method, se=se, **options)
    check_selection(posterior, selection)
    sampling = Sampling.of("mixture", Sampling.chains, None, "auto", se)
    with bar.showing(progress):
        result, _ = integrate(posterior, variant_key(posterior, key), selection, sampling, mode, draws)
    if not is_traced() and result.status == "unreliable":
        warn(f"The log QML by {result.method} is unreliable. {result.status.message}")
    return result


def why_no_modified(posterior: QuasiPosterior) -> str:
    """Why a criterion of a kind that has a modified QML has none with this target, or nothing."""
    criterion = posterior.criterion
    if isinstance(criterion, MatchesTarget) and criterion.target.set_identified:
        return f"It needs responses that are point-identified. {SET_IDENTIFIED}"
    lacks_size = isinstance(criterion, WeightedDistance) and sample_size(criterion, posterior.names) is None
    return NO_SAMPLE_SIZE * lacks_size


def check_selection(posterior: QuasiPosterior, selection: Selection) -> None:
    refuse_improper(posterior.priors, "marginal likelihood")
    selection.check_size(len(posterior.names))
    if selection.modified and not isinstance(posterior.criterion, WeightedDistance):
        raise InputError(f"The modified QML is not defined for {type(posterior.criterion).__name__}.")
    if selection.modified and (reason := why_no_modified(posterior)):
        raise InputError(f"The modified QML cannot be computed. {reason}")
    if "quadrature" in selection.methods and len(posterior.names) > MOST_PARAMETERS:
        raise InputError(
            f"Quadrature takes at most {MOST_PARAMETERS} free parameters, and this posterior has "
            f'{len(posterior.names)}. Use method="auto", or fix some.'
        )


def integrate(
    posterior: QuasiPosterior,
    key: PRNGKeyArray,
    selection: Selection,
    sampling: Sampling,
    mode: Mode | None,
    draws: Draws | None,
) -> tuple[Evidence, Draws | None]:
    """The evidence, and the draws that it rests on, if any."""
    for_mode, for_draws, for_auto, for_prior, for_minimum, for_smc, for_grid = split(key, 7)
    if mode is not None or _FROM_THE_MODE.intersection(selection.methods) or selection.modified:
        mode = with_search(posterior, mode, for_mode, brief=selection.se is not None)

    wanted, (feasible, selection) = selection.se, precision.prior_mass(density_of(posterior), for_prior, selection)
    chosen, estimates = None, {}
    if selection.methods[0] == "auto":
        assert mode is not None
        chosen = auto(posterior, for_auto, selection, sampling, mode, draws)
        estimates, draws = dict(chosen.estimates), chosen.draws
    remaining = [name for name in dict.fromkeys(selection.methods) if name not in estimates]
    if sampled := [name for name in remaining if name in reliability.FROM_DRAWS]:
        figures, draws = precision.from_draws(sampled, posterior, for_draws, selection, sampling, (mode, None), draws)
        estimates |= figures
    for name in remaining:
        if name == "smc":
            se = selection.se if selection.methods[0] == "smc" else None
            usual = 76_800 if len(posterior.names) <= 3 else 25_600  # few parameters mean few stages
            estimates[name] = precision.by_smc(posterior, for_smc, selection.particles or (12_800 if se else usual), se)
        elif name == "quadrature" and mode is not None:
            estimates[name] = reliability.on_grid(posterior, mode, for_grid)
        elif name.startswith("laplace") and mode is not None:
            estimates[name] = laplace(posterior, mode, criterion_alone=name != "laplace")
    chosen = chosen or Route(selection.methods[0], estimates[selection.methods[0]], estimates, draws)

    figure = reliability.renormalised(chosen.figure, feasible) if selection.renormalise else chosen.figure
    figure = precision.judged(figure, wanted)
    minimum = minimise(posterior, for_minimum, mode=mode, progress=False) if selection.modified else None
    result = Evidence(
        figure.log_qml,
        figure.se,
        figure.status,
        chosen.method,
        chosen.reason,
        estimates,
        to_python(1 - feasible.share),
        selection.renormalise,
        minimum,
        None if minimum is None else _modification(posterior, minimum),
        _scale=scale_of(posterior.criterion, posterior.names),
    )
    return result, draws


def _modification(posterior: QuasiPosterior, minimum: Minimum) -> float:
    """The modified QML gives back all but the share `T^-1/2` of the least distance (Inoue and Shintani, 2014)."""
    criterion = posterior.criterion
    assert isinstance(criterion, WeightedDistance)
    value: float = to_python((1 - sample_size(criterion, posterior.names) ** -0.5) * minimum.value)
    return value

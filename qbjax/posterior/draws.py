"""Posterior draws, with their diagnostics."""

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
import pandas as pd
from jaxtyping import Float, PRNGKeyArray

from qbjax.posterior.density import Density, Points, constrain, unconstrain
from qbjax.posterior.diagnostics import convergence
from qbjax.posterior.evaluation import evaluate
from qbjax.posterior.hpd import shortest_interval
from qbjax.posterior.quasi_posterior import QuasiPosterior, density_of
from qbjax.results.display import Result, distinct
from qbjax.results.errors import InputError
from qbjax.results.levels import LEVEL, as_level, percent, tails
from qbjax.results.status import Code, Status, verdict
from qbjax.results.wording import Paper
from qbjax.runtime.portable import at_rows
from qbjax.runtime.tracing import is_traced, namespace, to_python

_AXES = ("chain", "draw")
_HIGHEST_RHAT = 1.05
_LOWEST_ESS = 100.0
_MISSED = 'The chains never came near another mode that the search found. The method "mixture" moves between modes.'
_RIDGE = "The posterior is flat at the mode, and fixed steps may cover only part of the ridge. Pass adapt=True."
_FOREIGN = "These draws are not from this posterior. Leave draws out, or call sample on this one."


class Chains(NamedTuple):
    """Draws as kernels see them, with the density in whose space they lie."""

    density: Density
    points: Points
    step: Any
    """The Cholesky factor of the covariance of the sampler's random walk, if it is known."""


class SamplerRecord(eqx.Module):
    """What `Draws` keeps besides its public figures. A saved run keeps the first four."""

    priors: tuple[str, ...] = eqx.field(static=True)
    missed_mode: bool = False
    on_a_ridge: bool = False
    """These two are doubts about chains that all started at the mode, which R-hat cannot see."""
    warnings: tuple[str, ...] = eqx.field(static=True, default=())
    points: Points | None = None
    step: Any = None
    natural: bool = eqx.field(static=True, default=False)


class Draws(Result):
    """The result of `sample`: draws from the quasi-posterior, with their diagnostics.

    Attributes
    ----------
    params : dict of str to array
        The draws of each parameter, `[chain, draw]`.
    names : tuple of str
        The free parameters, in the order of the priors.
    log_density : array, [chain, draw]
        The log quasi-likelihood plus the log prior at each draw.
    rhat : dict of str to float
        Each parameter's rank-normalised split R-hat.
    ess : dict of str to float
        Each parameter's bulk effective sample size.
    method : str
        The sampler's name.
    thin : int
        The number of steps for each kept draw.
    acceptance : float
        The acceptance rate.
    divergences : int
        The number of trajectories of "hmc" or "nuts" that diverged.
    status : Status
        It is ok if every R-hat is below 1.05 and every effective sample size is at least 100. The chains of a
        `RandomWalk` must also have visited every mode that matters, and need `adapt` on a ridge.
    notes : tuple of str
        The diagnostics, in plain words.

    Examples
    --------
    >>> import qbjax as qb
    >>> import numpy as np
    >>> target = qb.Target([0.9, 1.1], [[0.02, 0.0], [0.0, 0.02]], nobs=100)
    >>> criterion = qb.MinimumDistance(lambda params: params["mu"] * np.ones(2), target)
    >>> posterior = qb.QuasiPosterior(criterion, {"mu": qb.priors.Normal(0.0, 1.0)})
    >>> draws = qb.sample(posterior, key=0)
    >>> draws.params["mu"].shape, round(draws.rhat["mu"], 1), draws.status.name
    ((64, 1000), 1.0, 'ok')
    """

    names: tuple[str, ...] = eqx.field(static=True)
    _values: Float[np.ndarray, "parameter chain draw"]
    log_density: Float[np.ndarray, "chain draw"]
    rhat: dict[str, float]
    ess: dict[str, float]
    method: str = eqx.field(static=True)
    thin: int
    acceptance: float
    divergences: int
    _record: SamplerRecord

    @property
    def params(self) -> dict[str, np.ndarray]:
        """The draws of each parameter, `[chain, draw]`."""
        return dict(zip(self.names, self._values, strict=True))

    @property
    def status(self) -> Status:
        """Whether the chains have converged, and if not, why."""
        remedy = 'Ask for more draws, or pass thin="auto".'
        if self.method not in ("mixture", "gibbs"):
            remedy = f'{remedy} The default method, "mixture", usually mixes faster and moves between modes.'

        def disagree() -> str:
            worst = _extreme(self.rhat, 1)
            return f"The chains disagree: R-hat for {worst} is {self.rhat[worst]:.2f}. {remedy}"

        def too_few() -> str:
            fewest = _extreme(self.ess, -1)
            return f"The draws of {fewest} are worth only {self.ess[fewest]:.0f} independent ones. {remedy}"

        xp = namespace(self.rhat)
        rhat, ess = xp.array([*self.rhat.values()]), xp.array([*self.ess.values()])
        return verdict(
            (~(rhat.max(0) < _HIGHEST_RHAT), Code.NOT_CONVERGED, disagree),
            (~(ess.min(0) >= _LOWEST_ESS), Code.NOT_CONVERGED, too_few),
            (self._record.missed_mode, Code.NOT_CONVERGED, _MISSED),
            (self._record.on_a_ridge, Code.NOT_CONVERGED, _RIDGE),
        )

    def to_frame(self, *, level: float = LEVEL) -> pd.DataFrame:
        """Summarise the draws.

        Parameters
        ----------
        level : float, default 0.9
            The probability between the two quantiles, whose columns are named as `5%` and `95%` are.

        Returns
        -------
        DataFrame
            For each parameter, the posterior mean, standard deviation and interval, and the diagnostics.
        """
        flat = self._values.reshape(len(self.names), -1)
        shares = tails(level)[::2]
        ends = dict(zip(map(percent, shares), np.quantile(np.sort(flat), shares, axis=1), strict=True))
        summary = {"mean": flat.mean(1), "sd": flat.std(1, ddof=1), **ends}
        return pd.DataFrame(summary, index=list(self.names)).assign(
            rhat=pd.Series(self.rhat), ess=pd.Series(self.ess).round().astype("Int64")
        )

    def hpd(self, level: float = 0.9) -> pd.DataFrame:
        """Find each parameter's interval of highest posterior density: the shortest that holds `level` of the draws.

        Parameters
        ----------
        level : float, default 0.9
            The probability within each interval.

        Returns
        -------
        DataFrame
            A row for each parameter, with the columns `lower` and `upper`.
        """
        lower, upper = shortest_interval(self._values.reshape(len(self.names), -1).T, as_level(level))
        return pd.DataFrame({"lower": lower, "upper": upper}, index=list(self.names))

    def to_arviz(self) -> Any:
        """Convert the draws for ArviZ, which must be installed.

        Returns
        -------
        arviz.InferenceData or xarray.DataTree
            The groups `posterior` and `sample_stats`, as the installed version of ArviZ holds them.
        """
        import xarray

        try:
            import arviz
        except ImportError:
            raise InputError("ArviZ is not installed. Run: pip install arviz") from None
        tree = xarray.DataTree.from_dict(as_datasets(self))
        return arviz.from_datatree(tree) if hasattr(arviz, "from_datatree") else tree

    def _paper(self, level: float | None) -> Paper:
        columns = [column for column in self.to_frame(level=level or LEVEL) if column not in ("rhat", "ess")]
        return Paper("Posterior distribution", "Parameter", [describe_draws(self)], columns=columns)

    def _heading(self) -> str:
        chains, draws = self.log_density.shape
        thinned = f", keeping one in {self.thin}" if self.thin > 1 else ""
        outcome = f"acceptance {self.acceptance:.2f}, {self.status.name}"
        return f"Draws: {chains} chains of {draws} by {self.method}{thinned}, {outcome}"

    def _remarks(self) -> list[str]:
        diverged = (
            f"{self.divergences} trajectories diverged. Each one that meets the edge of the region where the model "
            "has a solution counts. Otherwise the posterior has a narrow part that the draws may miss."
        )
        return [self.status.message, diverged if self.divergences else "", *self._record.warnings]


def describe_draws(draws: Draws) -> str:
    """Their number and diagnostics in a paper's words."""
    chains, length = draws.log_density.shape
    rhat, ess = np.max([*draws.rhat.values()]), np.min([*draws.ess.values()])
    diagnostics = f" R-hat is at most {rhat:.3f}, and the effective sample size at least {ess:,.0f}."
    return f"The figures are from {chains} chains of {length:,} draws.{diagnostics * bool(np.isfinite(rhat + ess))}"


def values_of(draws: Draws) -> Float[np.ndarray, "parameter chain draw"]:
    return draws._values


def record_of(draws: Draws) -> SamplerRecord:
    return draws._record


def with_record(draws: Draws, **changes: Any) -> Draws:
    return dataclasses.replace(draws, _record=dataclasses.replace(draws._record, **changes))


def stored_names(draws: Draws) -> dict[str, str]:
    """For each parameter, a name that xarray and netCDF allow."""
    return distinct(draws.names, r"[/\x00-\x1f]|^\.$", _AXES)


def as_datasets(draws: Draws) -> dict[str, Any]:
    """The groups `posterior` and `sample_stats`, as ArviZ lays them out."""
    import xarray

    stored_as, places = stored_names(draws), dict(zip(_AXES, map(np.arange, draws.log_density.shape), strict=True))
    return {
        "posterior": xarray.Dataset({stored_as[name]: (_AXES, x) for name, x in draws.params.items()}, places),
        "sample_stats": xarray.Dataset({"lp": (_AXES, draws.log_density)}, places),
    }


def _extreme(values: Mapping[str, float], sign: int) -> str:
    return max(values, key=lambda name: np.nan_to_num(sign * values[name], nan=np.inf))


def _describe(posterior: QuasiPosterior) -> tuple[str, ...]:
    return tuple(map(repr, posterior.priors.values()))


def summarise(posterior: QuasiPosterior, chains: Chains, **settings: Any) -> Draws:
    """`Draws` from a kernel's chains."""
    (density, points, step), names = chains, posterior.names
    x, log_prior, _ = flat = points.flatten()
    if not density.natural or len(names) < len(density.names):
        moved = namespace(flat).concatenate([np.ones(1, bool), (flat.z[1:] != flat.z[:-1]).any(1)])
        x, log_prior = at_rows(moved, lambda z: constrain(density, z), flat.z)
    shape = points.log_prior.shape
    values = namespace(x).stack([x[:, slot].reshape(shape) for slot in density.slots(names)])
    rhat, ess = (dict(zip(names, to_python(statistic), strict=True)) for statistic in convergence(values))
    log_density = log_prior.reshape(shape) + points.log_likelihood
    record = SamplerRecord(_describe(posterior), points=points, step=step, natural=density.natural)
    return Draws(names, values, log_density, rhat, ess, **settings, _record=record)


def check_draws(posterior: QuasiPosterior, draws: Draws) -> None:
    if not isinstance(draws, Draws) or draws.names != posterior.names:
        raise InputError(_FOREIGN)
    if not is_traced(draws) and draws._record.priors != _describe(posterior):
        raise InputError(_FOREIGN)


def chains_of(posterior: QuasiPosterior, draws: Draws, key: PRNGKeyArray) -> Chains:
    """The kernels' view of `draws`, which must come from this posterior."""
    check_draws(posterior, draws)
    density, shape = density_of(posterior), draws.log_density.shape
    if draws._record.points is not None and draws._record.points.z.shape[2] == len(density.names):
        own, probe = density.in_space(natural=draws._record.natural), draws._record.points.take(np.s_[:, -1])
        if is_traced() or np.allclose(evaluate(own, probe.z).log_kernel, probe.log_kernel, rtol=1e-9, atol=1e-6):
            return Chains(own, draws._record.points, draws._record.step)
    if is_traced():
        raise InputError(_FOREIGN)
    x = np.array(jax.random.normal(key, (draws.log_density.size, len(density.names))))
    x[:, density.slots(draws.names)] = draws._values.reshape(len(draws.names), -1).T
    points = evaluate(density, unconstrain(density, x))
    log_density = constrain(density, points.z)[1] + points.log_likelihood
    if np.mean(np.isclose(log_density, draws.log_density.ravel(), rtol=1e-7, atol=1e-5)) < 0.9:
        raise InputError(_FOREIGN)
    return Chains(density, Points(*(values.reshape(*shape, *values.shape[1:]) for values in points)), None)

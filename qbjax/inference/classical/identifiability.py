"""Checks of identification: the Jacobian's rank, and how far the posterior moved from the prior."""

from collections.abc import Sequence

import equinox as eqx
import numpy as np
import pandas as pd
from jaxtyping import Float, PRNGKeyArray

from qbjax.criteria.scores import Derivatives
from qbjax.inference.classical.derivatives import derivatives
from qbjax.inference.classical.rank import flat_directions
from qbjax.posterior.density import constrain
from qbjax.posterior.draws import Draws, check_draws
from qbjax.posterior.feasible import require_feasible
from qbjax.posterior.mode import with_search
from qbjax.posterior.quasi_posterior import QuasiPosterior, check_posterior, density_of, variant_key
from qbjax.posterior.sampling import Sampling, draw
from qbjax.results.display import Result
from qbjax.results.errors import InputError
from qbjax.results.status import Code, Status
from qbjax.results.wording import Paper
from qbjax.runtime import progress as bar
from qbjax.runtime.keys import split
from qbjax.runtime.parameters import Params, free_values
from qbjax.runtime.tracing import is_traced

MOVEMENT = ("shift", "spread_ratio", "moved")

_PRIOR_DRAWS = 4096
_BINS = 32
_MAIN_WEIGHT = 0.4  # of the largest, for a parameter to be named in a weak direction
# The Jacobian sees only the curvature at one point. The data may still rule out most of the prior: along a ridge that
# bends, by a slope, or through the other directions. Data that say as much as a normal prior, and lie one of its
# standard deviations from its mean, move it by 0.28.
_LITTLE_MOVED = 0.3


class Identifiability(Result):
    """Local identification at one point, and the movement of each parameter's distribution from its prior.

    `identifiability` returns it, and `to_frame` gives the measures of movement.

    Attributes
    ----------
    names : tuple of str
        The free parameters.
    rank : int or None
        The rank of the Jacobian. It is None if the Jacobian is not finite.
    flat : tuple of tuple of str
        The parameters of each direction along which the moments do not change.
    weak : tuple of tuple of str
        The main parameters of each other direction in which the criterion curves less than the prior, at this point.
        Farther away it may be steep, so the posterior can still have moved.
    singular_values : array
        The singular values of the weighted Jacobian, with parameters in units of their prior's spread. A value below
        one marks a weak direction.
    status : Status
        It is ok if the Jacobian has full rank.

    Examples
    --------
    >>> import qbjax as qb
    >>> import numpy as np
    >>> target = qb.Target([0.9, 1.1], [[0.02, 0.0], [0.0, 0.02]], nobs=100)
    >>> criterion = qb.MinimumDistance(lambda params: params["mu"] * np.ones(2), target)
    >>> posterior = qb.QuasiPosterior(criterion, {"mu": qb.priors.Normal(0.0, 1.0)})
    >>> result = qb.identifiability(posterior, key=0, at={"mu": 1.0}, progress=False)
    >>> result.rank, result.flat, result.weak
    (1, (), ())
    """

    names: tuple[str, ...] = eqx.field(static=True)
    flat: tuple[tuple[str, ...], ...] = eqx.field(static=True)
    weak: tuple[tuple[str, ...], ...] = eqx.field(static=True)
    singular_values: Float[np.ndarray, " parameter"]
    _movement: Float[np.ndarray, "parameter 3"]

    @property
    def rank(self) -> int | None:
        """The rank of the Jacobian. It is None if the Jacobian is not finite."""
        return len(self.names) - len(self.flat) if np.isfinite(self.singular_values).all() else None

    @property
    def status(self) -> Status:
        """It is ok if the Jacobian has full rank. Otherwise it names the parameters that are not identified."""
        if self.rank is None:
            return Status(Code.UNDEFINED, "Identification was not checked, since the derivatives are not finite.")
        if not self.flat:
            return Status(Code.OK)
        faults = [
            f"{group[0]} has no effect" if len(group) == 1 else f"{_listed(group)} cannot be told apart"
            for group in self.flat
        ]
        return Status(
            Code.NOT_IDENTIFIED,
            f"The Jacobian has rank {self.rank} for {len(self.names)} parameters: {'; '.join(faults)}. The Laplace "
            "approximation and sandwich errors do not apply. Fix one parameter of each group, or fit more data.",
        )

    def to_frame(self) -> pd.DataFrame:
        """Tabulate how far each parameter's distribution moved from its prior.

        Returns
        -------
        DataFrame
            A row for each parameter. `shift` is the change of the median in prior spreads, `spread_ratio` is the
            posterior's spread over the prior's, and `moved` is the share of probability that moved (the total variation
            distance). `direction` is "flat" or "weak" if the parameter lies in such a direction.
        """
        kinds = {name: "weak" for group in self.weak for name in group}
        kinds |= {name: "flat" for group in self.flat for name in group}
        frame = pd.DataFrame(self._movement, list(self.names), list(MOVEMENT))
        return frame.assign(direction=[kinds.get(name, "") for name in self.names])

    def _paper(self, level: float | None) -> Paper:
        rank = f"The Jacobian has full rank, {self.rank}." if self.status.ok else ""
        moved = "The share moved is the total variation distance from prior to posterior. A shift is in prior spreads."
        columns = [*MOVEMENT, *["direction"] * bool(self.flat or self.weak)]
        return Paper("Identification", "Parameter", [rank, moved], columns=columns, status=Status(Code.OK))

    def _heading(self) -> str:
        return f"Identification: rank {self.rank} of {len(self.names)}, {self.status.name}"

    def _remarks(self) -> list[str]:
        moved = dict(zip(self.names, self._movement[:, MOVEMENT.index("moved")], strict=True))
        learnt = [name for name in self.names if moved[name] > _LITTLE_MOVED]
        everywhere = [group for group in self.weak if not set(group) & set(learnt)]
        nearby = [group for group in self.weak if group not in everywhere]
        notes = [self.status.message]
        if everywhere:
            notes.append(
                f"The data say less than the prior about {describe_directions(everywhere)}. There the prior sets the "
                "posterior's spread, and Laplace's figure and sandwich errors are poor guides."
            )
        if nearby:
            shares = [f"{name} by {moved[name]:.0%}" for name in learnt if any(name in group for group in nearby)]
            notes.append(
                f"Close to the estimate the criterion is almost flat along {describe_directions(nearby)}, so "
                "Laplace's figure and sandwich errors are poor guides there. The data are informative all the same: "
                f"they moved the posterior away from the prior, for {_listed(shares)}."
            )
        return notes


def describe_directions(groups: Sequence[Sequence[str]]) -> str:
    return "; ".join(group[0] if len(group) == 1 else f"a combination of {_listed(group)}" for group in groups)


def _listed(names: Sequence[str]) -> str:
    return f"{', '.join(names[:-1])} and {names[-1]}" if names[1:] else names[0]


def identifiability(
    posterior: QuasiPosterior,
    key: PRNGKeyArray,
    *,
    at: Params | None = None,
    draws: Draws | None = None,
    progress: bool = True,
) -> Identifiability:
    """Diagnose identification from the criterion's exact Jacobian, and from the posterior draws.

    The Jacobian's rank shows whether the parameters are locally identified. The draws show how far the data move each
    parameter from its prior. For your own subclass of `Criterion`, define `contributions`: its scores then take the
    place of the Jacobian. This function does not work under `jit`.

    Parameters
    ----------
    posterior : QuasiPosterior
        The criterion and its priors.
    key : JAX key or int
        The random key, or a seed, for the mode search and the draws.
    at : dict of str to float, optional
        The free parameters' values at which to take the Jacobian. The default is the mode.
    draws : Draws, optional
        Draws from this posterior. Without them it makes its own.
    progress : bool, default True
        Whether to show a progress bar.

    Returns
    -------
    Identifiability
        The rank, the flat and the weak directions, and each parameter's movement from its prior.

    Examples
    --------
    >>> import qbjax as qb
    >>> import numpy as np
    >>> target = qb.Target([0.9, 1.1], [[0.02, 0.0], [0.0, 0.02]], nobs=100)
    >>> criterion = qb.MinimumDistance(lambda params: params["mu"] * np.ones(2), target)
    >>> posterior = qb.QuasiPosterior(criterion, {"mu": qb.priors.Normal(0.0, 1.0)})
    >>> result = qb.identifiability(posterior, key=0, at={"mu": 1.0}, progress=False)
    >>> result.rank, result.flat, result.weak
    (1, (), ())
    """
    check_posterior(posterior)
    if is_traced(posterior, key):
        raise InputError("identifiability names parameters, so it cannot be traced. Use the status of sandwich.")
    for_mode, for_draws, for_prior = split(variant_key(posterior, key), 3)
    with bar.showing(progress):
        mode = with_search(posterior, None, for_mode) if at is None else None
        values = free_values(mode.params if mode else at or {}, posterior.names)
        parts = derivatives(posterior.criterion, {name: values[name] for name in posterior.names})
        if parts is None:
            raise InputError(f"{type(posterior.criterion).__name__} has no Jacobian to judge identification by.")
        draws = draw(posterior, for_draws, Sampling(), mode, None) if draws is None else draws
        check_draws(posterior, draws)
        return diagnose(posterior, parts, draws, for_prior)


def diagnose(posterior: QuasiPosterior, parts: Derivatives, draws: Draws, key: PRNGKeyArray) -> Identifiability:
    # The prior is the one in force: without the part where the model has no solution.
    density, names = density_of(posterior), posterior.names
    prior = constrain(density, require_feasible(density, key, _PRIOR_DRAWS).points.z)[0].T[density.slots(names)]
    movement = np.array([_movement(*pair) for pair in zip(prior, draws.params.values(), strict=True)])
    scaled = parts.jacobian * [_spread(values) for values in prior]
    if not np.isfinite(scaled).all():
        return Identifiability(names, (), (), np.full(len(names), np.nan), movement)
    flat = flat_directions(scaled, names)
    _, sizes, directions = np.linalg.svd(np.pad(scaled, ((0, len(names)), (0, 0))), full_matrices=False)
    weak = [
        tuple(np.array(names)[weights > _MAIN_WEIGHT * weights.max()].tolist())
        for size, weights in zip(sizes[: len(names) - len(flat)], np.abs(directions), strict=False)
        if size < 1
    ]
    return Identifiability(names, tuple(flat), tuple(dict.fromkeys(weak[::-1])), sizes, movement)


def _spread(values: np.ndarray) -> float:
    """A standard deviation need not exist. This is one for a normal distribution."""
    return float(np.ptp(np.quantile(values, [0.1, 0.9])) / 2.563)


def _movement(prior: np.ndarray, posterior: np.ndarray) -> tuple[float, float, float]:
    levels = np.arange(1, _BINS // 2) / (_BINS // 2)
    edges = np.sort(np.r_[-np.inf, np.quantile(prior, levels), np.quantile(posterior, levels), np.inf])
    before, after = (np.histogram(values, edges)[0] / values.size for values in (prior, posterior))
    shift = (np.median(posterior) - np.median(prior)) / _spread(prior)
    return shift, _spread(posterior) / _spread(prior), np.abs(after - before).sum() / 2

"""A Minnesota prior as dummy observations, and the posterior of its hyperparameters. It is portable.

Each hyperparameter only scales some of the dummy observations. So the marginal likelihood has exact derivatives in
closed form, which Newton's method and the sampler's proposal use.
"""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, PRNGKeyArray

from qbjax.empirical.bayesian.conjugate import NormalInverseWishart
from qbjax.empirical.bayesian.minnesota import Minnesota
from qbjax.empirical.var.ols import Regression
from qbjax.results.errors import InputError, check_names, warn
from qbjax.runtime import keys, portable
from qbjax.runtime.threads import in_threads
from qbjax.runtime.tracing import is_traced, namespace, repeat

_DIFFUSE = 1e7  # the prior variance of a constant, in units of the residual's
_SCALE_PRIOR = 0.02**2  # the shape and the scale of an inverse gamma
_STEPS = 0.5 ** np.arange(0, 12, 2)
_MOST_ITERATIONS = 100
_FREEDOM = 6  # of the Student proposal
_WARMUP, _THINNING = 200, 4


class Hyperparameter(NamedTuple):
    """Its log x enters the log squared weight of each dummy observation as `powers * x`."""

    name: str
    value: Any
    """As it is fixed, or where the search starts."""
    powers: np.ndarray
    is_free: bool
    bounds: tuple[Any, Any]
    prior: tuple[float, float, float]
    """The a, b and c of the log density a x - b exp(x) - c exp(-x)."""


@dataclasses.dataclass(frozen=True)
class Hierarchy:
    """The data and the prior, as functions of the logs of the estimated hyperparameters."""

    names: tuple[str, ...]
    dummies: Float[Any, "row column"]
    """With the fixed hyperparameters applied."""
    powers: Float[np.ndarray, "hyperparameter row"]
    start: Any
    bounds: Float[Any, "2 hyperparameter"]
    priors: Float[np.ndarray, "3 hyperparameter"]
    regression: Regression
    prior_freedom: int

    @classmethod
    def of(cls, prior: Minnesota, regression: Regression, variables: tuple[str, ...], instruments: int) -> "Hierarchy":
        """The first of the variables are so many `instruments`, which are expected to be white noise."""
        xp, size = namespace(regression.columns), regression.size
        blocks = _dummy_observations(prior, regression, _own_lags(prior, variables, instruments))
        every = _hyperparameters(prior, regression, variables, {name: len(rows) for name, rows in blocks.items()})
        free, dummies = [one for one in every if one.is_free], xp.concatenate(list(blocks.values()))
        for one in every:
            dummies = dummies if one.is_free else dummies * one.value ** (one.powers[:, None] / 2)
        return cls(
            tuple(one.name for one in free),
            dummies,
            np.array([one.powers for one in free]).reshape(len(free), len(dummies)),
            xp.log(xp.array([one.value for one in free])),
            xp.log(xp.array([one.bounds for one in free]).reshape(-1, 2).T),
            np.array([one.prior for one in free]).reshape(-1, 3).T * prior.hyperpriors,
            regression,
            size + 2 + len(dummies) - regression.columns.shape[1],
        )

    def _weighted(self, x: Any) -> Any:
        return self.dummies * namespace(x, self.dummies).exp(x @ self.powers / 2)[..., None]

    def _prior(self, x: Any) -> NormalInverseWishart:
        return NormalInverseWishart.of(self._weighted(x), self.regression.size, self.prior_freedom)

    def posterior(self, x: Float[Any, "*draw hyperparameter"]) -> NormalInverseWishart:
        xp, data = namespace(x, self.dummies), self.regression.factor
        rows = xp.concatenate([self._weighted(x), xp.broadcast_to(data, (*x.shape[:-1], *data.shape))], -2)
        return NormalInverseWishart.of(rows, self.regression.size, self.prior_freedom + len(self.regression.columns))

    def log_marginal_likelihood(self, x: Float[Any, "*draw hyperparameter"]) -> Any:
        return self.posterior(x).log_constant() - self._prior(x).log_constant()

    def _log_density(self, x: Any) -> Any:
        """That of the hyperparameters themselves, and not of their logs."""
        xp, (a, b, c) = namespace(x, self.dummies), self.priors
        return self.log_marginal_likelihood(x) + (a * x - b * xp.exp(x) - c * xp.exp(-x)).sum(-1)

    def _expansion(self, x: Any) -> tuple[Any, Any]:
        xp, rows, (a, b, c) = namespace(x, self.dummies), self._weighted(x), self.priors
        gradient, hessian = map(xp.subtract, self.posterior(x).expansion(rows), self._prior(x).expansion(rows))
        rising, falling = b * xp.exp(x), c * xp.exp(-x)
        return self.powers @ gradient + a - rising + falling, self.powers @ hessian @ self.powers.T - xp.diag(
            rising + falling
        )

    @portable.portable
    def mode(self) -> Any:
        """By Newton's method within the bounds, from the best of a grid of tightnesses. It is NaN if that fails."""
        if not self.names:
            return self.start
        xp, (lower, upper) = namespace(self.dummies), self.bounds
        shifts = np.linspace(-4, 3, 8)[:, None] * (np.array(self.names) == "tightness")

        def best_of(points: Any) -> tuple[Any, Any]:
            values = xp.nan_to_num(self._log_density(points), nan=-np.inf)
            return points[values.argmax()], values.max()

        def step(state: tuple[Any, ...]) -> tuple[Any, ...]:
            count, x, value, _ = state
            gradient, hessian = self._expansion(x)
            moves = ~((x <= lower) & (gradient < 0) | (x >= upper) & (gradient > 0))
            sizes, axes = portable.eigh(xp.where(moves[:, None] & moves, -hessian, np.eye(len(x))))
            direction = axes @ (axes.T @ (gradient * moves) / xp.maximum(xp.abs(sizes), 1e-8))
            points = x + _STEPS[:, None] * direction / xp.maximum(1, xp.abs(direction).max() / 2)
            new, reached = best_of(xp.clip(points, lower, upper))
            return count + 1, xp.where(reached > value, new, x), xp.maximum(reached, value), reached - value

        start = np.int64(0), *best_of(self.start + shifts), np.float64(np.inf)
        _, x, _, gain = repeat(lambda state: (state[0] < _MOST_ITERATIONS) & (state[3] > 1e-9), step, start)
        return xp.where(gain <= 1e-9, x, np.nan)

    def review(self, mode: np.ndarray) -> None:
        if not np.isfinite(mode).all():
            raise InputError(
                "The search for the prior's hyperparameters failed. Check the data's scale, or give them as numbers, "
                "as in qb.Minnesota(tightness=0.2)."
            )
        for name, x, ends in zip(self.names, mode, self.bounds.T, strict=True):
            if np.isclose(x, ends).any():
                warn(
                    f"The prior's {name} is at the edge of its range, {np.exp(x):.3g}, so the data would move it "
                    "further. Check that own_lag suits the variables, or give it as a number."
                )

    @portable.portable
    def draw(self, key: PRNGKeyArray, mode: np.ndarray, count: int, at_once: int) -> np.ndarray:
        """From the posterior, by Metropolis steps whose proposals are independent, and so are evaluated in batches."""
        (for_normals, for_tails, for_verdicts), total = keys.split(key, 3), _WARMUP + _THINNING * count
        sizes, axes = np.linalg.eigh(-self._expansion(mode)[1])
        # No direction is given more spread than a flat posterior has. The Jacobian of the logs moves the centre.
        spread = axes / np.maximum(sizes, 0.25) ** 0.5
        centre = np.clip(mode + spread @ spread.sum(0), *self.bounds)
        tails = np.exp(-keys.log_gamma(for_tails, np.array([_FREEDOM / 2]), total) / 2) * (_FREEDOM / 2) ** 0.5
        noise = keys.normal(for_normals, (total, len(mode))) * tails
        noise[0] = 0
        points = centre + noise @ spread.T
        inside = ((points >= self.bounds[0]) & (points <= self.bounds[1])).all(1)
        batches = np.array_split(points[inside], -(-inside.sum() // at_once))
        ratios = np.full(total, -np.inf)
        ratios[inside] = np.concatenate(in_threads(self._log_density, batches))
        ratios += points.sum(1) + (_FREEDOM + len(mode)) / 2 * np.log1p((noise**2).sum(1) / _FREEDOM)
        chain, now = np.zeros(total, int), 0
        for k, hurdle in enumerate(ratios - np.log(keys.uniform(for_verdicts, (total,)))):
            now = chain[k] = k if hurdle > ratios[now] else now
        if (share := len(np.unique(chain)) / total) < 0.05:
            warn(
                f"The sampler of the prior's hyperparameters accepted only {share:.1%} of its proposals, so their "
                'uncertainty is measured badly. Hold more of them fixed, as scales="ar" does.'
            )
        return np.asarray(points[chain[_WARMUP::_THINNING]])


def _own_lags(prior: Minnesota, variables: tuple[str, ...], instruments: int) -> np.ndarray:
    usual, given = (1.0, prior.own_lag) if isinstance(prior.own_lag, Mapping) else (prior.own_lag, {})
    check_names(given, variables, "variable", "own_lag")
    return np.array([given.get(name, usual * (k >= instruments)) for k, name in enumerate(variables)], float)


def _dummy_observations(prior: Minnesota, regression: Regression, own_lags: np.ndarray) -> dict[str, Any]:
    """With all hyperparameters at one. Each row has the regressors and then the current values."""
    xp, terms, lags, size = namespace(regression.columns), regression.terms, regression.lags, regression.size
    unit, outside = np.eye(regression.columns.shape[1]), regression.columns[:, :terms]
    on_lags = unit[terms:-size] * np.repeat(np.arange(1.0, lags + 1), size)[:, None] ** (prior.decay / 2)
    on_lags[:size, -size:] = np.diag(own_lags)
    blocks = {
        "terms": unit[:terms] * ((outside**2).mean(0)[:, None] / _DIFFUSE) ** 0.5,
        "lags": on_lags,
        "scales": unit[-size:],
    }
    initial = regression.columns[0, terms:-size].reshape(lags, size).mean(0)
    if prior.sum_of_coefficients is not False:
        rows = [np.zeros((size, terms)), *[xp.diag(initial)] * lags, xp.diag(initial * own_lags)]
        blocks["sum_of_coefficients"] = xp.concatenate(rows, 1)
    if prior.single_unit_root is not False:
        blocks["single_unit_root"] = xp.concatenate([outside[0], xp.tile(initial, lags + 1)])[None]
    return blocks


def _hyperparameters(
    prior: Minnesota, regression: Regression, variables: tuple[str, ...], counts: Mapping[str, int]
) -> list[Hyperparameter]:
    """The priors and the bounds are those of Giannone, Lenza and Primiceri."""
    block = np.repeat(list(counts), list(counts.values()))
    tightness = prior.tightness or 0.2
    every = [
        Hyperparameter(
            "tightness", tightness, -2.0 * (block == "lags"), prior.tightness is None, (1e-4, 5), _gamma(0.2, 0.4)
        )
    ]
    for name in ("sum_of_coefficients", "single_unit_root"):
        if (given := getattr(prior, name)) is not False:
            every.append(
                Hyperparameter(name, float(given), -2.0 * (block == name), given is True, (1e-4, 50), _gamma(1, 1))
            )
    variable = (np.arange(len(block)) - regression.terms) % regression.size
    for k, scale in enumerate(_scales(prior, regression, variables)):
        powers, bounds = 1.0 * (np.isin(block, ["lags", "scales"]) & (variable == k)), (scale / 100, scale * 100)
        inverse_gamma = -_SCALE_PRIOR - 1, 0.0, _SCALE_PRIOR
        every.append(
            Hyperparameter(f"scale[{variables[k]}]", scale, powers, prior.scales == "estimated", bounds, inverse_gamma)
        )
    return every


def _gamma(mode: float, sd: float) -> tuple[float, float, float]:
    ratio = (mode / sd) ** 2
    shape = 1 + (ratio + math.sqrt(ratio * (4 + ratio))) / 2
    return shape - 1, math.sqrt(shape) / sd, 0.0


def _scales(prior: Minnesota, regression: Regression, variables: tuple[str, ...]) -> list[Any]:
    """As given, or the residual variance of each variable's AR(1) with a constant."""
    given = prior.scales if isinstance(prior.scales, Mapping) else {}
    check_names(given, variables, "variable", "scales")
    if len(given) == len(variables):
        return [float(given[name]) for name in variables]
    if len(columns := regression.columns[1:]) < 4:
        raise InputError(
            f"The sample has {len(regression.columns)} periods after the lags, too few for the AR(1) that scales the "
            "Minnesota prior. Use fewer lags, or give scales."
        )
    centred = columns - columns.mean(0)
    before, now = centred[:, regression.terms :][:, : regression.size], centred[:, -regression.size :]
    with np.errstate(invalid="ignore"):
        variances = ((now - before * (before * now).sum(0) / (before**2).sum(0)) ** 2).sum(0) / (len(columns) - 2)
    sizes = (columns[:, -regression.size :] ** 2).mean(0)
    for name, variance, level in () if is_traced(variances) else zip(variables, variances, sizes, strict=True):
        if name not in given and not variance > 1e-20 * level:
            raise InputError(f"The variable {name!r} is constant or follows its own lag exactly. Drop it.")
    return [given.get(name, variance) for name, variance in zip(variables, variances, strict=True)]

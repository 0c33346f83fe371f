"""The public `Composite`: the composite likelihood of several models, and its sandwich."""

from collections.abc import Mapping, Sequence
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from qbjax.composite.calendar import line_up
from qbjax.composite.combination import Combination
from qbjax.composite.first_step import first_step_estimates
from qbjax.composite.fit import CompositeLikelihood
from qbjax.composite.gibbs import metropolis_within_gibbs
from qbjax.composite.parameter_map import Shared
from qbjax.composite.power_prior import PowerPrior
from qbjax.composite.priors import check_proper, warn_of_units
from qbjax.composite.weights import weighted_sum
from qbjax.criteria.base import Criterion, all_values
from qbjax.criteria.protocols import calendar_of, derivatives_at, sandwich_caveat, why_no_sandwich
from qbjax.criteria.scores import Derivatives, centred, long_run
from qbjax.posterior.density import Density, JointPrior, Points
from qbjax.posterior.protocols import BlockDraws, HasBlockSampler
from qbjax.posterior.quasi_posterior import QuasiPosterior
from qbjax.priors import Prior
from qbjax.results.errors import check_count
from qbjax.runtime.parameters import Params, as_scalars, replace_field
from qbjax.runtime.tracing import is_traced
from qbjax.workflows.protocols import HasFirstStep


class Composite(Combination, CompositeLikelihood, HasBlockSampler, HasFirstStep):
    """The weighted sum of several log quasi-likelihoods, each with its own data (Canova and Matthes, 2017).

    A shared parameter has a plain name. Every other is private, and is written `model.name`. In a `QuasiPosterior`, a
    model's weight also applies to the priors of its private parameters.

    Parameters
    ----------
    criteria : dict of str to Criterion
        Likelihoods, distances, GMM criteria or any others, by the model's name.
    shared : sequence of str, "all" or dict
        The shared parameters. Each name in a list is shared by the models that have it, and "all" shares every
        parameter. A dict says for each name which models share it: "all", a list of them, or their own names for it by
        model, as in `{"slope": {"small": "kappa", "large": "kappa_p"}}`.
    weights : dict, sequence of float or prior, optional
        Numbers by model or in order, which add up to one. The default is equal weights, and zero drops a model. A
        `qb.priors.Dirichlet` makes them random, and so does any prior for the first of two. Each model but the last
        then has a parameter `model:share`, its share of what the earlier ones left.
    independent : bool, default False
        For the sandwich, whether to take the models' data sets to be independent of each other. Otherwise their scores
        are lined up by date.
    hac_lags : int, optional
        For the sandwich, the lags of the Newey-West estimator, in periods of the lowest frequency. The default is 4
        (T/100)^(2/9), rounded down. A model that is not lined up with another keeps its own by default.

    Attributes
    ----------
    models : tuple of str
        The models' names.
    criteria : dict of str to Criterion
        Each model's criterion.
    shared : dict
        For each shared parameter, the models that use it, with their own names for it.
    fixed : dict
        The parameters that `fix` has made constants, with their values.
    independent, hac_lags
        As above.

    Examples
    --------
    >>> import qbjax as qb
    >>> import numpy as np
    >>> target = qb.Target([0.9, 1.1], [[0.02, 0.0], [0.0, 0.02]], nobs=100)
    >>> criterion = qb.MinimumDistance(lambda params: params["mu"] * np.ones(2), target)
    >>> other = qb.MinimumDistance(criterion.f, qb.Target([1.1, 1.3], [[0.02, 0.0], [0.0, 0.02]], nobs=100))
    >>> composite = qb.Composite({"first": criterion, "second": other}, shared=["mu"], weights=[0.75, 0.25])
    >>> {model: round(float(value), 3) for model, value in composite.log_likelihoods({"mu": 1.0}).items()}
    {'first': 1.574, 'second': -0.426}
    >>> round(float(composite.log_likelihood({"mu": 1.0})), 3)
    1.074
    """

    independent: bool = eqx.field(static=True)
    hac_lags: int | None = eqx.field(static=True)
    _places: tuple[Any, ...]
    """For each model, its rows' periods on the common calendar, or None if it has no place there."""
    _span: int = eqx.field(static=True)
    _first_step: dict[str, dict[str, Any]]
    """After `two_step`, the estimates from each model alone that its private parameters were fixed at."""

    def __init__(
        self,
        criteria: Mapping[str, Criterion],
        *,
        shared: Shared,
        weights: Any = None,
        independent: bool = False,
        hac_lags: int | None = None,
    ) -> None:
        super().__init__(criteria, shared=shared, weights=weights)
        self.independent, self._first_step = bool(independent), {}
        self.hac_lags = None if hac_lags is None else check_count(hac_lags, "hac_lags", 0)
        self._places, self._span = self._line_up()

    def with_weights(self, weights: Any) -> Self:
        new = super().with_weights(weights)
        places, span = new._line_up()
        return replace_field(replace_field(new, "_places", places), "_span", span)

    def _line_up(self) -> tuple[tuple[Any, ...], int]:
        used = () if self.independent else self._members.active
        places = line_up([calendar_of(part) if model in used else None for model, part in self.criteria.items()])
        return tuple(places), 1 + max((int(own.max()) for own in places if own is not None), default=0)

    def log_likelihoods(self, params: Params) -> dict[str, Array]:
        """Compute each model's own log quasi-likelihood, without its weight.

        Parameters
        ----------
        params : dict
            A number for each parameter that is not fixed, under the composite's names.

        Returns
        -------
        dict
            A scalar array for each model that has weight.
        """
        return dict(zip(self._members.active, self._members.log_likelihoods(all_values(self, params)), strict=True))

    def evaluate(self, params: Params) -> Float[Array, ""]:
        params = self._with_fixed_values(params)
        return _add_up(self._members.active_weights(params), self._members.log_likelihoods(params))

    def _gather_priors(self, given: Mapping[str, Any]) -> dict[str, Prior]:
        priors = super()._gather_priors(given)
        if not is_traced():
            check_proper(self._members, priors)
            warn_of_units(self._members, list(priors), self._fixed)
        return priors

    def _joint_prior(self, priors: Mapping[str, Prior]) -> JointPrior | None:
        return PowerPrior.of(self._members, self._fixed, priors, powered=True)

    def _component_weights(self) -> Any:
        return self._members.weights.values

    def _why_no_minimum(self) -> str:
        random = self._members.weights.values is None
        return "A composite likelihood is highest with all weight on one model. Fix them with with_weights." * random

    def _sample_blocks(
        self,
        density: Density,
        start: Points,
        keys: tuple[PRNGKeyArray, PRNGKeyArray],
        chains: int,
        draws: int,
        thin: int | None,
    ) -> BlockDraws:
        return metropolis_within_gibbs(density, start, keys, chains, draws, thin)

    def _second_step(self, posterior: QuasiPosterior, key: PRNGKeyArray, progress: bool) -> QuasiPosterior:
        estimates, owner = first_step_estimates(posterior, key, progress), self._members.parameter_map.owner
        private = {name: x for own in estimates.values() for name, x in own.items() if owner(name)}
        plugged = replace_field(self.fix(**private), "_first_step", {m: as_scalars(x) for m, x in estimates.items()})
        return QuasiPosterior(plugged, {name: x for name, x in posterior.priors.items() if owner(name) is None})

    def _why_no_sandwich(self) -> str:
        if self._members.weights.values is None:
            return "The weights are random. Fix them, for instance at their posterior means, with with_weights."
        reasons = {model: why_no_sandwich(self.criteria[model]) for model in self._members.active}
        return next((f"In {model}: {why}" for model, why in reasons.items() if why), "")

    def _groups(self) -> list[list[str]]:
        """The models on the common calendar, and each of the others by itself."""
        placed = [model for model in self._members.active if self._places[self.models.index(model)] is not None]
        return [placed] * bool(placed) + [[model] for model in self._members.active if model not in placed]

    def _sandwich_caveat(self) -> str:
        for model in self._members.active:
            if caveat := sandwich_caveat(self.criteria[model]):
                return f"In {model}: {caveat}"
            if model in self._first_step and calendar_of(self.criteria[model]) is None:
                return f"They leave out the error of the first step in {model}, which has no scores by period."
        if self.independent or len(groups := self._groups()) == 1:
            return ""
        return (
            f"The data of {groups[-1][0]} cannot be lined up in time with the others', so these errors are an upper "
            "bound. Give the data dates, or pass independent=True if they are independent."
        )

    def _derivatives(self, params: Params, names: Sequence[str]) -> Derivatives | None:
        if self._members.weights.values is None:
            return None
        weights, by_model = dict(zip(self._members.active, self._members.active_weights(params), strict=True)), {}
        for model, own_names in self._members.own_names(names).items():
            if own_names:
                if (own := self._model_derivatives(model, params, list(own_names))) is None:
                    return None
                selector = np.eye(len(names))[[names.index(name) for name in own_names]]
                by_model[model] = Derivatives(
                    weights[model] ** 0.5 * own.jacobian @ selector,
                    weights[model] * selector.T @ own.curvature @ selector,
                    weights[model] ** 2 * selector.T @ own.score_covariance @ selector,
                    None if own.scores is None else weights[model] * centred(own.scores) @ selector,
                    own.mismatch,
                )
        groups = [kept for group in self._groups() if (kept := [model for model in group if model in by_model])]
        # The variance of a sum is at most that of each term over its share, whatever their dependence.
        shares = [1.0 if self.independent else sum(weights[model] for model in group) + 1e-300 for group in groups]
        total = 1.0 if self.independent else sum(shares)
        return Derivatives(
            jnp.concatenate([part.jacobian for part in by_model.values()]),
            sum(part.curvature for part in by_model.values()),
            sum(self._covariance(group, by_model) * total / share for group, share in zip(groups, shares, strict=True)),
            mismatch=jnp.array([part.mismatch for part in by_model.values()]).any(),
        )

    def _covariance(self, group: Sequence[str], by_model: Mapping[str, Derivatives]) -> Any:
        if len(group) == 1:
            own, scores = by_model[group[0]].score_covariance, by_model[group[0]].scores
            return own if scores is None or self.hac_lags is None else long_run(scores, self.hac_lags)
        sums = jnp.zeros((self._span, len(by_model[group[0]].curvature)))
        for model in group:
            scores = by_model[model].scores
            sums = sums.at[self._places[self.models.index(model)][-len(scores) :]].add(scores)
        return long_run(sums, self.hac_lags)

    def _model_derivatives(self, model: str, params: Params, names: list[str]) -> Derivatives | None:
        """A model's derivatives. After `two_step`, the scores include what the first step's error does to them."""
        part, first = self.criteria[model], self._first_step.get(model, {})

        def at(values: Params, names: Sequence[str]) -> Any:
            own_names = self._members.own_names(names)[model]
            return derivatives_at(
                part, all_values(part, self._members.own_params(values)[model]), [own_names[name] for name in names]
            )

        every = list(dict.fromkeys([*names, *first]))
        if (second_step := at(params, every)) is None or not first:
            result: Derivatives | None = second_step
            return result
        kept = np.s_[: len(names)]
        if second_step.scores is not None:
            first_step, rows = at({**params, **first}, list(first)), np.array([every.index(name) for name in first])
            private = np.array([self._members.parameter_map.owner(name) is not None for name in first])
            errors = jnp.linalg.solve(first_step.curvature, first_step.scores.T).T * private
            scores = second_step.scores - errors @ second_step.curvature[rows]
            second_step = second_step._replace(scores=scores, score_covariance=long_run(scores, self.hac_lags))
        scores = None if second_step.scores is None else second_step.scores[:, kept]
        curvature, covariance = second_step.curvature[kept, kept], second_step.score_covariance[kept, kept]
        return Derivatives(second_step.jacobian[:, kept], curvature, covariance, scores, second_step.mismatch)


@eqx.filter_jit
def _add_up(weights: Array, values: list[Array]) -> Array:
    return weighted_sum(weights, jnp.stack(values))

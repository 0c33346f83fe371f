"""A Bayesian structural VAR, and the target that its posterior makes."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, Literal

import numpy as np
import pandas as pd
from jaxtyping import PRNGKeyArray

from qbjax.empirical.bayesian.conjugate import NormalInverseWishart
from qbjax.empirical.bayesian.hierarchy import Hierarchy
from qbjax.empirical.bayesian.impacts import identify_draws, is_portable
from qbjax.empirical.bayesian.minnesota import Minnesota
from qbjax.empirical.identification.schemes import Identification
from qbjax.empirical.lags import DETERMINISTIC, Regressors
from qbjax.empirical.periods import numbered
from qbjax.empirical.var.drawing import VARSource, check_draws
from qbjax.empirical.var.drawn_target import check_centre, check_room
from qbjax.empirical.var.ols import VARDraws
from qbjax.empirical.var.provenance import ResponseEstimator
from qbjax.empirical.var.resampling import Resampling
from qbjax.empirical.var.sample import VARSample
from qbjax.empirical.var.structural import Estimated, StructuralVAR
from qbjax.expressions.responses import Definitions
from qbjax.results.errors import InputError, check_count, check_names
from qbjax.runtime import keys
from qbjax.runtime import progress as bar
from qbjax.runtime.memory import check_memory
from qbjax.runtime.portable import portable
from qbjax.runtime.tracing import is_traced, namespace, to_python
from qbjax.target import Derivation, Target, with_derivation, with_var

_BATCH = 1000
_NUMBERS_IN_A_BATCH = 2**22
_MOST_HYPERPARAMETERS = 4000  # distinct draws of them for one target


class BVAR(StructuralVAR):
    """A Bayesian structural VAR with a conjugate prior, whose posterior is drawn from directly.

    `coefficients`, `residuals`, `largest_root` and `irf` are at the posterior means of the slopes and the covariance.
    With a point-identifying scheme, and hyperparameters that are not drawn, it also works under `jit` and `vmap`.

    Parameters
    ----------
    data : DataFrame or dict
        A series for each variable, in the order that the identification assumes.
    lags : int or {"aic", "bic", "hq"}
        The number of lags, or an information criterion, to take the number that a `VAR` of the data would.
    identification : Identification, optional
        A scheme from `qb.identification`. The default is `Recursive()`.
    prior : {"minnesota", "flat"} or Minnesota, default "minnesota"
        "minnesota" is `qb.Minnesota()`, whose tightness is chosen by the marginal likelihood. "flat" is Jeffreys'
        prior, under which the slopes are centred on least squares.
    min_lags : int, optional
        The fewest lags that a criterion may choose. The default is one.
    max_lags : int, optional
        The most lags that a criterion may choose. The default is as for a `VAR`.
    deterministic : {"none", "constant", "trend", "quadratic"}, default "constant"
        The deterministic terms. Each choice includes those before it.
    exogenous : Series, DataFrame or dict of Series, optional
        Further regressors for every equation, at their current values. They are aligned with the data by their index.
    leave_out : date or list of dates, optional
        Periods whose data to ignore, such as `2020`, `"2020Q2"` or `"2020Q1 to 2021Q2"`. The periods that have them
        as lags are left out of the regression too.

    Attributes
    ----------
    first_stage, first_stage_f
        With an instrument, its strength, as for a `VAR`.

    Examples
    --------
    >>> import qbjax as qb
    >>> data = qb.datasets.us_var()[["inflation", "hours", "fed_funds"]]
    >>> bvar = qb.BVAR(data, lags=4, identification=qb.identification.Recursive({"monetary": "fed_funds"}))
    >>> round(bvar.hyperparameters["tightness"], 1)
    0.3
    >>> bvar.target(0, max_horizon=8).draws.shape
    (1000, 25)
    """

    def __init__(
        self,
        data: Any,
        *,
        lags: int | str,
        identification: Identification | None = None,
        prior: str | Minnesota = "minnesota",
        min_lags: int | None = None,
        max_lags: int | None = None,
        deterministic: str = "constant",
        exogenous: Any = None,
        leave_out: Any = None,
    ) -> None:
        if not isinstance(prior, Minnesota):
            check_names([prior.lower() if isinstance(prior, str) else prior], ("minnesota", "flat"), "prior of a BVAR")
        self._prior = prior if isinstance(prior, Minnesota) else None if prior.lower() == "flat" else Minnesota()
        regressors = Regressors(lags, max_lags, deterministic, min_lags)
        sample = self._sample = VARSample.read(data, regressors, identification, exogenous, leave_out)
        traced, self._lags = is_traced(sample.arrays), sample.candidates[0]
        if traced and (isinstance(lags, str) or (self._prior and self._prior.drawn)):
            raise InputError("Under jit, a BVAR needs a number of lags, and hyperparameters that are not drawn.")
        if not isinstance(lags, str):
            self._lags = int(lags)
            self._check_size()
        sample.check_series(self._lags)
        if isinstance(lags, str) or self._prior is None:
            self._lags = int(regressors.choose(sample.values, sample.variables, sample.additions))
            self._check_size()
        self._fit()
        if traced:
            return
        if not (self._is_set_identified or np.isfinite(self._at_mean.impact).all()):
            raise InputError("These restrictions do not identify the shocks in these data. Try another scheme.")
        self._review_instruments()

    def _check_size(self) -> None:
        size, sample = len(self.variables), self._sample
        regressors = (
            DETERMINISTIC.index(sample.regressors.deterministic) + len(sample.additions.names) + self.lags * size
        )
        if self.nobs < 1:
            raise InputError(f"No period has all its {self.lags} lags. Use fewer, and check that periods are rows.")
        if self.nobs >= regressors + size + 2:
            return
        counts = f"{self.nobs} periods after the lags, for {regressors} regressors and {size} variables"
        if self._prior is None:
            fault = "is improper" if self.nobs < regressors + size else "has no finite variance"
            raise InputError(
                f"Under the flat prior the posterior {fault}: the sample has {counts}, and it needs at least "
                f'{regressors + size + 2}. Use prior="minnesota", or fewer lags or variables.'
            )
        is_external = sample.instruments and not sample.ordered_first
        if not is_portable(sample.at(self.lags)[0]) or (is_external and self.nobs < 2 * size):
            raise InputError(
                f"This scheme runs regressions of its own, and the sample has only {counts}. Use fewer lags."
            )

    @portable
    def _fit(self) -> None:
        regression, sample = self._regression, self._sample
        size, traced = regression.size, is_traced(sample.arrays)
        if self._prior is None:
            self._hierarchy, self._mode = None, np.zeros(0)
            self._posterior = NormalInverseWishart.of(regression.factor, size, self.nobs - regression.regressors)
        else:
            self._hierarchy = Hierarchy.of(self._prior, regression, self.variables, sample.ordered_first)
            self._mode = self._hierarchy.mode()
            if not traced:
                self._hierarchy.review(self._mode)
            self._posterior = self._hierarchy.posterior(self._mode)
        slopes, root = self._posterior.mean()
        mean = identify_draws(sample.at(self.lags)[0], regression, VARDraws(slopes, root).take(None), None).take(0)
        impact = np.full((size, len(self.shocks)), np.nan) if mean.impact is None else mean.impact
        self._at_mean = regression.fitted_var(mean.slopes, impact, mean.root)

    def _apply(self, kernel: Callable[..., Any]) -> Any:
        return kernel(self._at_mean)

    @property
    def hyperparameters(self) -> dict[str, float]:
        """The posterior mode of the prior's estimated hyperparameters, by name. It is empty if there are none."""
        names = () if self._hierarchy is None else self._hierarchy.names
        return {name: to_python(namespace(x).exp(x)) for name, x in zip(names, self._mode, strict=True)}

    @property
    def log_marginal_likelihood(self) -> float:
        """The log density of the data given the first lags, at those hyperparameters."""
        if self._hierarchy is None:
            raise InputError('The flat prior is improper, so it has no marginal likelihood. Use prior="minnesota".')
        return to_python(self._hierarchy.log_marginal_likelihood(self._mode))

    def draw_hyperparameters(self, key: PRNGKeyArray, count: int = 1000) -> pd.DataFrame:
        """Draw the prior's estimated hyperparameters from their posterior.

        Parameters
        ----------
        key : JAX key or int
            The source of the random numbers, such as `jax.random.key(0)`, or a seed.
        count : int, default 1000
            The number of draws.

        Returns
        -------
        DataFrame
            A row for each draw, and a column for each of `hyperparameters`.
        """
        if not self.hyperparameters:
            raise InputError("This prior has no estimated hyperparameters. Use qb.Minnesota() without a tightness.")
        check_memory(20 * check_count(count, "count") * len(self._mode), f"{count:,} draws", "Lower count.")
        return pd.DataFrame(
            np.exp(self._log_hyperparameters(keys.as_stream(key), count)), columns=[*self.hyperparameters]
        )

    def _log_hyperparameters(self, key: PRNGKeyArray, count: int) -> np.ndarray:
        assert self._hierarchy is not None
        if is_traced(key):
            raise InputError("Under jit, a BVAR's hyperparameters cannot be drawn. Hold them at their mode.")
        return self._hierarchy.draw(key, self._mode, count, _batch_size(2 * self._hierarchy.dummies.size))

    def target(
        self,
        key: PRNGKeyArray,
        *,
        max_horizon: int,
        responses: Definitions | None = None,
        normalisation: Iterable[tuple[str, str, int, float]] = (),
        replications: int = 1000,
        explosive: Literal["redraw", "keep"] = "keep",
        centre: Literal["median", "mean", "nearest"] = "median",
        progress: bool = True,
    ) -> Target:
        """Make a target of the responses' posterior: its centre, its covariance and its draws.

        Responses that are fixed by assumption are left out.

        Parameters
        ----------
        key : JAX key or int
            The source of the random numbers, such as `jax.random.key(0)`, or a seed.
        max_horizon : int
            The last horizon. Horizon 0 is the impact.
        responses : dict of str to str or callable, optional
            Formulas by name, such as `{"output": "cumsum(growth)"}`. The default is the variables. A JAX function may
            take a formula's place, as for a `VAR`.
        normalisation : iterable of tuple, optional
            `(shock, response, horizon, size)` for each shock to scale so that this response is `size` in every draw.
        replications : int, default 1000
            The number of draws to keep.
        explosive : {"keep", "redraw"}, default "keep"
            What to do with a draw whose VAR is explosive. To draw it again truncates the prior.
        centre : {"median", "mean", "nearest"}, default "median"
            What to take for the estimate. "nearest" is the single draw that is nearest to the median.
        progress : bool, default True
            Whether to show a progress bar.

        Returns
        -------
        Target
            The responses, labelled by shock, variable and horizon, with their full covariance and their `draws`.
        """
        with bar.showing(progress and not is_traced(self._sample.arrays, key)):
            options = responses, normalisation, replications, explosive, centre
            return self._estimate(key, [max_horizon], *options).targets[0]

    def _estimate(  # type: ignore[override]
        self,
        key: PRNGKeyArray,
        horizons: Sequence[int],
        responses: Definitions | None = None,
        normalisation: Iterable[tuple[str, str, int, float]] = (),
        replications: int = 1000,
        explosive: str = "keep",
        centre: str = "median",
    ) -> Estimated:
        selections, (for_prior, for_var) = (
            self._selections(horizons, responses, normalisation),
            keys.split(keys.as_stream(key)),
        )
        check_draws(replications, explosive)
        check_centre(centre)
        self._refuse_traced_signs(for_var)
        for selection in selections:
            check_room(selection, replications, len(self._at_mean.slopes))
        drawn = self._draw(self._source(for_prior, replications), for_var, replications, explosive == "redraw")
        estimated = self._from_draws(drawn, selections, centre)
        (periods, frequency), specification = numbered(self._sample.index), self._sample.at(self.lags)[0]
        for k, selection in enumerate(selections):
            target = with_derivation(
                estimated.targets[k], Derivation(periods[self._sample.positions(self.lags)], frequency)
            )
            estimator = ResponseEstimator(specification, selection, Resampling(), redraw=False)
            estimated.targets[k] = (
                target if target.set_identified else with_var(target, estimator.parameters, estimator.largest_rank)
            )
        return estimated

    def _source(self, key: PRNGKeyArray, count: int) -> VARSource:
        specification, regression, hierarchy = self._sample.at(self.lags)[0], self._regression, self._hierarchy
        pool, numbers = None, self._at_mean.slopes.size
        if hierarchy is not None and self._prior is not None and self._prior.drawn:
            pool = self._log_hyperparameters(key, int(np.clip(count, 500, _MOST_HYPERPARAMETERS)))
            numbers = 2 * hierarchy.dummies.size
        # A scheme holds many matrices for each draw, and an instrument needs the draw's residuals.
        size = _batch_size(
            max(numbers, 64 * regression.size**2, 0 if regression.instrument is None else self.residuals.size)
        )

        def batch(own: PRNGKeyArray) -> VARDraws:
            for_reduced, for_instrument, for_pool = keys.split(own, 3)
            posterior = self._posterior
            if hierarchy is not None and pool is not None:
                posterior = hierarchy.posterior(pool[(keys.uniform(for_pool, (size,)) * len(pool)).astype(int)])
            return identify_draws(specification, regression, posterior.draw(for_reduced, size), for_instrument)

        return VARSource(batch, size, regression.terms, is_portable(specification), is_traced(self._sample.arrays, key))

    def __repr__(self) -> str:
        prior = "flat prior" if self._prior is None else "Minnesota prior"
        if self._prior is not None:
            tightness = self.hyperparameters.get("tightness", self._prior.tightness)
            is_drawn = self._prior.drawn and self._prior.tightness is None
            prior += f" with tightness {'drawn, at its mode ' * is_drawn}{tightness:.3g}"
        return f"BVAR({self._describe()}, {prior})"


def _batch_size(numbers: int) -> int:
    """For draws that each hold so many numbers."""
    return int(np.clip(_NUMBERS_IN_A_BATCH // numbers, 4, _BATCH))

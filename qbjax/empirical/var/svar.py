"""A structural vector autoregression, and the target that its responses make."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, Literal

import numpy as np
from jaxtyping import PRNGKeyArray

from qbjax.empirical.identification.schemes import External, Identification
from qbjax.empirical.lags import Regressors, at_chosen_lags
from qbjax.empirical.periods import numbered
from qbjax.empirical.response_selection import ResponseSelection
from qbjax.empirical.var.bootstrap import (
    DrawTotals,
    Specification,
    bootstrap_draw,
    bootstrap_responses,
    bootstrap_selections,
    bootstrap_var,
    estimate_var,
    named_responses,
    warn_of_failures,
)
from qbjax.empirical.var.drawing import Drawn, VARSource, check_draws
from qbjax.empirical.var.drawn_target import check_centre, check_room, describe_tails
from qbjax.empirical.var.from_statsmodels import is_from_statsmodels, unpack
from qbjax.empirical.var.influence import VARDerivation
from qbjax.empirical.var.ols import VARData, VARDraws
from qbjax.empirical.var.provenance import Provenance, ResponseEstimator
from qbjax.empirical.var.resampling import Resampling
from qbjax.empirical.var.sample import VARSample
from qbjax.empirical.var.structural import Estimated, StructuralVAR
from qbjax.empirical.var.weak_instrument import anderson_rubin_bands
from qbjax.expressions.responses import Definitions
from qbjax.linalg.hac import check_hac_lags
from qbjax.results.bands import Bands
from qbjax.results.errors import InputError, check_count, warn
from qbjax.results.levels import LEVEL, as_level
from qbjax.runtime import progress as bar
from qbjax.runtime.keys import as_key, as_stream, key_of
from qbjax.runtime.tracing import is_traced
from qbjax.target import Target, caveats_of, with_caveats, with_derivation, with_var

_BATCH = 256


def _check_totals(totals: DrawTotals, replications: int) -> None:
    if totals.kept < replications and totals.failed > totals.made / 2:
        raise InputError("The responses are not finite in most bootstrap draws. Check their formulas.")
    if totals.kept < replications:
        raise InputError(
            f"Only {totals.kept} of {totals.made} bootstrap draws gave a stable VAR. Difference or detrend the "
            'data, or pass explosive="keep".'
        )
    warn_of_failures(totals)


class VAR(StructuralVAR):
    """A structural vector autoregression, estimated and identified.

    Under `jit`, as in a Monte Carlo experiment, values cannot be checked. A failure then shows as NaN in the target.

    Parameters
    ----------
    data : DataFrame, dict or statsmodels results
        A series for each variable, in the order that the identification assumes. Or a VAR that statsmodels has
        fitted, which brings its own lags and deterministic terms.
    lags : int or {"aic", "bic", "hq"}
        The number of lags, or the information criterion that chooses it. Leave it out only for a fitted VAR.
    identification : Identification, optional
        A scheme from `qb.identification`. The default is `Recursive()`.
    min_lags : int, optional
        The fewest lags that a criterion may choose. The default is one.
    max_lags : int, optional
        The most lags that a criterion may choose. The default is 12 (periods / 100)^(1/4).
    deterministic : {"none", "constant", "trend", "quadratic"}, optional
        The deterministic terms. Each choice includes those before it. The default is "constant".
    exogenous : Series, DataFrame or dict of Series, optional
        Further regressors for every equation, at their current values. They are aligned with the data by their index.
    leave_out : date or list of dates, optional
        Periods whose data to ignore, such as `2020`, `"2020Q2"` or `"2020Q1 to 2021Q2"`. The periods that have them
        as lags are left out of the regression too.

    Attributes
    ----------
    first_stage : DataFrame or None
        With an instrument, the regression of its variable's residual on it: the columns `f`, `robust_f`, `r_squared`
        and `nobs`, in a row for each shock's variable.
    first_stage_f : float or None
        The smallest `robust_f` there, which is the F statistic that is robust to heteroskedasticity.

    Examples
    --------
    >>> import qbjax as qb
    >>> data = qb.datasets.us_var()[["inflation", "fed_funds"]]
    >>> var = qb.VAR(data, lags=2, identification=qb.identification.Recursive({"monetary": "fed_funds"}))
    >>> var.shocks, var.nobs
    (('monetary',), 229)
    >>> var.coefficients.shape
    (2, 2, 2)
    """

    def __init__(
        self,
        data: Any,
        *,
        lags: int | str | None = None,
        identification: Identification | None = None,
        min_lags: int | None = None,
        max_lags: int | None = None,
        deterministic: str | None = None,
        exogenous: Any = None,
        leave_out: Any = None,
    ) -> None:
        if is_from_statsmodels(data):
            if (lags, min_lags, max_lags, deterministic) != (None,) * 4 or exogenous is not None:
                raise InputError("A fitted VAR brings its own lags and deterministic terms. Leave those options out.")
            data, regressors, exogenous = unpack(data)
        elif lags is None:
            raise InputError('A VAR needs lags: a number, or "aic", "bic" or "hq" to choose it.')
        else:
            regressors = Regressors(lags, max_lags, "constant" if deterministic is None else deterministic, min_lags)
        sample = self._sample = VARSample.read(data, regressors, identification, exogenous, leave_out)
        sample.check_series(sample.candidates[0])
        self._lags = regressors.choose(sample.values, sample.variables, sample.additions)
        if is_traced(sample.arrays):
            return
        sample.check_series(self._lags)
        if not (self._is_set_identified or np.isfinite(self._fitted.impact).all()):
            raise InputError("These restrictions do not identify the shocks in these data. Try another scheme.")
        self._review_instruments()

    def _on_sample(self, kernel: Callable[..., Any], *arguments: Any) -> Any:
        """`kernel(specification, sample, *arguments)`, at the chosen number of lags."""
        if isinstance(self._lags, int):
            return kernel(*self._sample.at(self._lags), *arguments)

        def with_lags(lags: int) -> Callable[..., Any]:
            return lambda arrays, arguments: kernel(*self._sample.with_arrays(*arrays).at(lags), *arguments)

        return at_chosen_lags(with_lags, self._sample.candidates, self._lags, self._sample.arrays, arguments)

    def _apply(self, kernel: Callable[..., Any]) -> Any:
        return self._on_sample(lambda *problem: kernel(estimate_var(*problem)))

    def target(
        self,
        key: PRNGKeyArray,
        *,
        max_horizon: int,
        responses: Definitions | None = None,
        normalisation: Iterable[tuple[str, str, int, float]] = (),
        bootstrap: Literal["residual", "wild", "block"] = "residual",
        block_length: int | None = None,
        replications: int = 1000,
        explosive: Literal["redraw", "keep"] = "redraw",
        centre: Literal["median", "mean", "nearest"] | None = None,
        progress: bool = True,
    ) -> Target:
        """Make a target of the responses, with their covariance from a bootstrap.

        Responses that are fixed by assumption are left out.

        Parameters
        ----------
        key : JAX key or int
            The source of the random numbers, such as `jax.random.key(0)`, or a seed.
        max_horizon : int
            The last horizon. Horizon 0 is the impact.
        responses : dict of str to str or callable, optional
            Formulas by name, such as `{"output": "cumsum(growth)"}`. The default is the variables. A JAX function may
            take a formula's place. It gets a dict of one shock's paths by name, and returns one path.
        normalisation : iterable of tuple, optional
            `(shock, response, horizon, size)` for each shock to scale so that this response is `size`, in the
            estimate and in every draw.
        bootstrap : {"residual", "wild", "block"}, default "residual"
            Whether to draw single residuals, to multiply each by a random weight, or to draw moving blocks of them.
        block_length : int, optional
            The length of the block bootstrap's blocks. The default is 5.03 nobs^(1/4), and at most a quarter of nobs.
        replications : int, default 1000
            The number of bootstrap draws to keep.
        explosive : {"redraw", "keep"}, default "redraw"
            What to do with a draw whose estimated VAR is explosive.
        centre : {"median", "mean", "nearest"}, optional
            Under sign restrictions, what to take for the estimate: the draws' median, which is the default, their
            mean, or the single draw that is nearest to the median.
        progress : bool, default True
            Whether to show a progress bar.

        Returns
        -------
        Target
            The responses, labelled by shock, variable and horizon, with their full covariance.
        """
        drawing = bootstrap, block_length, replications, explosive, centre
        with bar.showing(progress and not is_traced(self._sample.arrays, key)):
            return self._estimate(key, [max_horizon], responses, normalisation, *drawing).targets[0]

    def weak_instrument_bands(
        self,
        max_horizon: int,
        *,
        level: float = LEVEL,
        responses: Definitions | None = None,
        normalisation: Iterable[tuple[str, str, int, float]] = (),
        hac_lags: int = 0,
    ) -> Bands:
        """Compute bands that hold however weak an external instrument is (Montiel Olea, Stock and Watson, 2021).

        Each is the set of values that an Anderson-Rubin test accepts. It needs one instrument for one shock.

        Parameters
        ----------
        max_horizon : int
            The last horizon. Horizon 0 is the impact.
        level : float, default 0.9
            The probability with which each band covers its response.
        responses : dict of str to str, optional
            Linear formulas by name, such as `{"output": "cumsum(growth)"}`. The default is the variables.
        normalisation : iterable of tuple, optional
            `[(shock, response, horizon, size)]`, as for `target`. By default the shock moves its own variable by one
            unit on impact.
        hac_lags : int, default 0
            The lags of the Newey-West estimator. With none, the bands are robust to heteroskedasticity.

        Returns
        -------
        Bands
            Its `mean` and `median` are the estimate, and its `sd` is the usual standard error by the delta method.
            If the instrument is too weak to bound the responses, the ends are infinite, and the status says so.
        """
        sample = self._sample
        if not isinstance(sample.identification, External) or len(sample.instruments) != 1:
            raise InputError("These bands need qb.identification.External, with one instrument for one shock.")
        if is_traced(sample.arrays):
            raise InputError(
                "These bands are a table, so they cannot be traced. Compute them for each sample in a loop."
            )
        selection = ResponseSelection.parse(self.variables, self.shocks, max_horizon, responses, normalisation)
        check_hac_lags(check_count(hac_lags, "hac_lags", 0), self.nobs)
        own, sign = self.variables.index(sample.instrumented[0]), -1.0 if sample.identification.flip else 1.0
        return anderson_rubin_bands(self._regression, self._fitted, selection, (own, sign), as_level(level), hac_lags)

    def _estimate(  # type: ignore[override]
        self,
        key: PRNGKeyArray,
        horizons: Sequence[int],
        responses: Definitions | None = None,
        normalisation: Iterable[tuple[str, str, int, float]] = (),
        bootstrap: str = "residual",
        block_length: int | None = None,
        replications: int = 1000,
        explosive: str = "redraw",
        centre: str | None = None,
    ) -> Estimated:
        selections = self._selections(horizons, responses, normalisation)
        resampling, key = Resampling(bootstrap, block_length), as_key(key)
        check_draws(replications, explosive)
        options: dict[str, Any] = {"replications": replications, "redraw": explosive == "redraw"}
        if bootstrap == "wild" and isinstance(self._sample.identification, External):
            warn(
                "The wild bootstrap is not valid with an external instrument (Jentsch and Lunsford, 2019). "
                'Use bootstrap="block".'
            )

        def draw() -> Drawn:
            check_room(selections[-1], replications, len(self._fitted.slopes))
            return self._draw(self._source(resampling), as_stream(key), replications, explosive == "redraw")

        if self._is_set_identified:
            self._refuse_traced_signs(key)
            check_centre(centre or "median")
            self._check_estimates([])
            return self._from_draws(draw(), selections, centre or "median")
        if centre is not None:
            raise InputError("centre belongs to sign restrictions. This VAR has one estimate, so leave it out.")

        def kernel(specification: Specification, sample: VARData, key: PRNGKeyArray) -> list[Any]:
            if len(selections) > 1:
                return bootstrap_selections(specification, sample, selections, resampling, key, **options)
            return [bootstrap_responses(specification, sample, selections[0], resampling, key, **options)]

        def finish(selection: ResponseSelection, estimate: Any, covariance: Any, totals: DrawTotals) -> Target:
            if not traced:
                _check_totals(totals, replications)
            varies = self._varying(selection) if traced else selection.varying(estimate, covariance)
            target = selection.target(estimate, covariance, varies, nobs=self.nobs, replications=replications)
            target = self._with_remarks(target, selection)
            if not isinstance(self._lags, int):
                return target
            specification, sample = self._sample.at(self._lags)
            estimator = ResponseEstimator(specification, selection, resampling, explosive == "redraw")
            provenance = Provenance(estimator, sample)
            if not traced:
                periods, frequency = numbered(self._sample.index)
                derivation = VARDerivation(periods[self._sample.positions(self._lags)], frequency, provenance)
                target = with_derivation(target, derivation)
            if selection.normalisation and not traced:
                target = self._with_tails(target, provenance, key)
            return with_var(target, estimator.parameters, estimator.largest_rank, provenance)

        if not (traced := is_traced(self._sample.arrays, key)):
            self._check_estimates(selections)
        drawn = zip(selections, self._on_sample(kernel, key), strict=True)
        return Estimated([finish(selection, *own) for selection, own in drawn], selections, draw)

    def _with_tails(self, target: Target, provenance: Provenance, key: PRNGKeyArray) -> Target:
        """Normalised responses are ratios, whose draws need have no variance."""
        own = provenance.estimator
        shared = own.specification, provenance.sample, self._fitted, own.selection, own.resampling, key
        draws = np.asarray(bootstrap_draw(shared, np.arange(_BATCH))[0])[:, own.rows(target.labels or ())]
        return with_caveats(target, [*caveats_of(target), describe_tails(target, draws[np.isfinite(draws).all(1)])])

    def _source(self, resampling: Resampling) -> VARSource:
        specification, sample = self._sample.at(self._lags)
        shared = specification, sample, self._fitted, resampling

        def batch(stream: PRNGKeyArray) -> VARDraws:
            return VARDraws(*bootstrap_var((*shared, key_of(stream)), np.arange(_BATCH)))

        return VARSource(batch, _BATCH, sample.deterministic.shape[1], in_numpy=False)

    def _check_estimates(self, selections: Sequence[ResponseSelection]) -> None:
        if self.largest_root > 1:
            warn(
                f"The VAR is explosive: its largest root is {self.largest_root:.4f}. Its responses at long horizons, "
                "and their bootstrap errors, are unreliable. Consider differencing or detrending the data."
            )
        for selection in selections:
            selection.check(np.asarray(named_responses(self._fitted, selection)[0]))

    def __repr__(self) -> str:
        return f"VAR({self._describe()}, largest root {self.largest_root:.3f})"

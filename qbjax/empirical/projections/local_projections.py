"""Local projections, and the target that their responses make."""

import dataclasses
import functools
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, Literal

import jax
import numpy as np
from jaxtyping import Float, PRNGKeyArray

from qbjax.empirical.identification.instrument import check_varies, warn_if_weak
from qbjax.empirical.identification.schemes import Identification
from qbjax.empirical.lags import Additions, Regressors, at_chosen_lags
from qbjax.empirical.leaving_out import series_without
from qbjax.empirical.periods import numbered
from qbjax.empirical.projections.bootstrap import bootstrap_covariance
from qbjax.empirical.projections.checks import check_periods, first_stage_f
from qbjax.empirical.projections.derivation import ProjectionDerivation, ProjectionEstimator
from qbjax.empirical.projections.estimator import (
    ProjectionData,
    ProjectionSpecification,
    complete_periods,
)
from qbjax.empirical.projections.impulses import read_shocks
from qbjax.empirical.projections.moments import checked_paths, free_responses, target_moments
from qbjax.empirical.response_selection import ResponseSelection
from qbjax.empirical.var.resampling import Resampling
from qbjax.expressions.responses import Definitions
from qbjax.results.errors import InputError, check_count
from qbjax.runtime import progress as bar
from qbjax.runtime.keys import as_key
from qbjax.runtime.parameters import check_flags
from qbjax.runtime.tracing import is_traced
from qbjax.target import Target, with_derivation, with_instrument


class LocalProjections:
    """Jordà's (2005) regressions of each variable, at each horizon, on a shock and on lags of all variables.

    Under `jit`, as in a Monte Carlo experiment, values cannot be checked. A failure then shows as NaN in the target.

    Parameters
    ----------
    data : DataFrame or dict
        A series for each variable.
    lags : int or {"aic", "bic", "hq"}
        The number of lags, or an information criterion, to take the number that a VAR of the data would.
    shocks : dict of str to Series, optional
        Observed shocks, as series by name. They are aligned by index, and may have missing values.
    identification : Recursive or External, optional
        A scheme from `qb.identification`, in place of `shocks`. The default is `Recursive()`. `External` may have
        several instruments for its one shock.
    min_lags : int, optional
        The fewest lags that a criterion may choose. The default is one.
    max_lags : int, optional
        The most lags that a criterion may choose. The default is as for a `VAR`.
    deterministic : {"none", "constant", "trend", "quadratic"}, default "constant"
        The deterministic terms. Each choice includes those before it.
    contemporaneous : sequence of str, optional
        With observed shocks or an instrument, the variables whose current values are controls too. They do not
        move on impact.
    augment : bool, default False
        Whether to control for one more lag, and then to use no Newey-West lags for the slopes (Montiel Olea and
        Plagborg-Møller, 2021).
    bias_correction : bool, default False
        Whether to correct the responses for their bias in small samples (Herbst and Johannsen, 2024). It is not
        available with an instrument.
    leave_out : date or list of dates, optional
        Periods whose data to ignore, as for a `VAR`. A regression drops each period whose shock, lags or outcome
        lies in one of them.

    Attributes
    ----------
    variables, shocks : tuple of str
        The names of the variables and of the shocks.
    lags : int
        The number of lags, as given or as chosen. It does not count the one that `augment` adds.
    nobs : int
        The number of periods in the regressions at horizon 0.
    first_stage_f : float or None
        With instruments, their Wald statistic over their number, robust to heteroskedasticity. It is None under `jit`.

    Examples
    --------
    >>> import qbjax as qb
    >>> data = qb.datasets.us_var()[["inflation", "fed_funds"]]
    >>> scheme = qb.identification.Recursive({"monetary": "fed_funds"})
    >>> projections = qb.LocalProjections(data, lags=2, identification=scheme)
    >>> projections.irf(8).shape
    (9, 2, 1)
    >>> float(projections.irf(8)[0, 0, 0])  # inflation is ordered first, so it does not move on impact
    0.0
    >>> robust = qb.LocalProjections(data, lags=2, identification=scheme, augment=True, bias_correction=True)
    >>> robust.target(max_horizon=8)
    Target(17 responses of 2 variables to monetary, horizons 0-8, nobs=228, full covariance)
    """

    variables: tuple[str, ...]
    shocks: tuple[str, ...]
    lags: int
    nobs: int
    first_stage_f: float | None = None

    def __init__(
        self,
        data: Any,
        *,
        lags: int | str,
        shocks: Mapping[str, Any] | None = None,
        identification: Identification | None = None,
        min_lags: int | None = None,
        max_lags: int | None = None,
        deterministic: str = "constant",
        contemporaneous: Sequence[str] = (),
        augment: bool = False,
        bias_correction: bool = False,
        leave_out: Any = None,
    ) -> None:
        if shocks is not None and identification is not None:
            raise InputError("Give either shocks, which are observed, or an identification, not both.")
        check_flags(augment=augment, bias_correction=bias_correction)
        self.variables, values, self._index, left_out = series_without(data, leave_out)
        self._additions = Additions(left_out=left_out)
        self._regressors, self._augment = Regressors(lags, max_lags, deterministic, min_lags), bool(augment)
        self.lags = self._regressors.choose(values, self.variables, self._additions)
        if augment and isinstance(self.lags, int):  # checks the data with the further lag
            Regressors(self.lags + 1, None, deterministic).choose(values, self.variables, self._additions)
        kind, impulses, names, outside = read_shocks(
            self.variables, self._index, shocks, identification, contemporaneous
        )
        if bias_correction and kind == "external":
            raise InputError(
                "The bias correction is derived for least squares, and not for an instrument. Leave it out, or give "
                "the instrument as an observed shock, with shocks= and a normalisation."
            )
        self.shocks, self._series = tuple(impulse.name for impulse in impulses), (values, outside)
        # `_problem` fills in the lags, which a criterion may leave unknown under `jit`.
        self._specification = ProjectionSpecification(self.variables, kind, impulses, 0, bool(bias_correction))
        if is_traced(self._series):
            self.nobs = len(values) - self.lags - self._augment
            if names or left_out is not None:
                self.nobs = self._traced(lambda *problem: complete_periods(*problem).sum())
            return
        specification, sample = self._problem(self.lags, *self._series)
        for name, series in zip(names, outside.T, strict=True):
            check_varies(series[specification.lags :], name)
        check_periods(specification, sample, 0)
        self.nobs = int(complete_periods(specification, sample).sum())
        if kind == "external":
            self.first_stage_f = first_stage_f(specification, sample)
            warn_if_weak(self.first_stage_f, self.variables[impulses[0].own])

    def _problem(self, lags: int, values: Any, outside: Any) -> tuple[ProjectionSpecification, ProjectionData]:
        lags += self._augment
        kept = None if self._additions.left_out is None else ~self._additions.left_out
        sample = ProjectionData(values, self._regressors.terms(len(values) - lags), outside, kept)
        return dataclasses.replace(self._specification, lags=lags), sample

    def _traced(self, kernel: Callable[..., Any], *arguments: Any) -> Any:
        """`kernel(specification, sample, *arguments)` at the chosen number of lags, with all arrays traced."""

        def with_lags(lags: int) -> Callable[..., Any]:
            return lambda series, arguments: kernel(*self._problem(lags, *series), *arguments)

        if isinstance(self.lags, int):
            return jax.jit(with_lags(self.lags))(self._series, arguments)
        candidates = self._regressors.candidates(len(self._index), len(self.variables), self._additions)
        return at_chosen_lags(with_lags, candidates, self.lags, self._series, arguments)

    def _on_noise(self) -> tuple[ProjectionSpecification, ProjectionData]:
        """Where the data are not known yet, noise shows what their shape and the specification imply."""
        noise, shape = np.random.default_rng(0).normal, self._series[0].shape
        lags = self.lags if isinstance(self.lags, int) else self._regressors.candidates(*shape)[0]
        return self._problem(lags, *(noise(size=series.shape) for series in self._series))

    def irf(self, max_horizon: int) -> Float[np.ndarray, "horizon variable shock"]:
        """Compute the impulse responses to shocks of one standard deviation.

        Parameters
        ----------
        max_horizon : int
            The last horizon. Horizon 0 is the impact.

        Returns
        -------
        array, [horizon, variable, shock]
            The responses at horizons 0 to `max_horizon`.
        """
        last = check_count(max_horizon, "max_horizon", 0)
        if is_traced(self._series):
            with jax.core.eval_context():
                check_periods(*self._on_noise(), last)
            paths: np.ndarray = self._traced(functools.partial(checked_paths, max_horizon=last)).responses.value
        else:
            paths = checked_paths(*self._problem(self.lags, *self._series), last).responses.value
        return paths

    def target(
        self,
        key: PRNGKeyArray | None = None,
        *,
        max_horizon: int,
        responses: Definitions | None = None,
        normalisation: Iterable[tuple[str, str, int, float]] = (),
        hac_lags: int | None = None,
        bootstrap: Literal["residual", "wild", "block"] | None = None,
        block_length: int | None = None,
        replications: int | None = None,
        progress: bool = True,
    ) -> Target:
        """Make a target of the responses, with one covariance for them all.

        Responses that are fixed by assumption are left out.

        Parameters
        ----------
        key : JAX key or int, optional
            The source of the random numbers, such as `jax.random.key(0)`, or a seed. Only a bootstrap needs it.
        max_horizon : int
            The last horizon. Horizon 0 is the impact.
        responses : dict of str to str or callable, optional
            Formulas by name, such as `{"output": "cumsum(growth)"}`. The default is the variables. A JAX function may
            take a formula's place. It gets a dict of one shock's paths by name, and returns one path.
        normalisation : iterable of tuple, optional
            `(shock, response, horizon, size)` for each shock to scale so that this response is `size`.
        hac_lags : int, optional
            The lags of the Newey-West estimator. The default is `max_horizon`. With `augment` it is none, except for
            the error in a shock's size.
        bootstrap : {"residual", "wild", "block"}, optional
            In place of that estimator, the covariance over samples from a VAR with the same lags. Its residuals are
            drawn singly, multiplied by random weights, or drawn in moving blocks.
        block_length : int, optional
            The length of the block bootstrap's blocks. The default is as for a `VAR`.
        replications : int, optional
            The number of bootstrap draws. The default is 1000.
        progress : bool, default True
            Whether a bootstrap shows a progress bar.

        Returns
        -------
        Target
            The responses, labelled by shock, variable and horizon, with their full covariance.
        """
        selection = ResponseSelection.parse(self.variables, self.shocks, max_horizon, responses, normalisation)
        draw = None
        if bootstrap is not None:
            replications = 1000 if replications is None else check_count(replications, "replications", 2)
            resampling = self._resampling(key, bootstrap, block_length, hac_lags)
            draw = functools.partial(bootstrap_covariance, resampling=resampling, replications=replications)
        elif block_length is not None or replications is not None:
            raise InputError(
                'block_length and replications belong to a bootstrap. Add bootstrap="block", or omit them.'
            )
        elif hac_lags is not None:
            hac_lags = check_count(hac_lags, "hac_lags", 0)
        elif not self._augment:
            hac_lags = selection.max_horizon
        key = None if key is None else as_key(key)
        kernel = functools.partial(target_moments, selection, hac_lags, draw)
        if is_traced(self._series, key):
            with jax.core.eval_context():
                varies = free_responses(selection, hac_lags, *self._on_noise())
            estimate, covariance, influence = self._traced(kernel, key)
        else:
            with bar.showing(progress and draw is not None):
                estimate, covariance, influence = kernel(*self._problem(self.lags, *self._series), key)
            varies = selection.varying(estimate, covariance)
        target = selection.target(estimate, covariance, varies, nobs=self.nobs, replications=replications)
        return with_derivation(with_instrument(target, self.first_stage_f), self._derivation(selection, influence))

    def _resampling(self, key: Any, bootstrap: str, block_length: int | None, hac_lags: int | None) -> Resampling:
        resampling = Resampling(bootstrap, block_length)
        if key is None:
            raise InputError("A bootstrap needs a key first, as in target(jax.random.key(0), max_horizon=12, ...).")
        if hac_lags is not None:
            raise InputError("A bootstrap takes the place of the Newey-West estimator. Leave out hac_lags.")
        if bootstrap == "wild" and self._specification.kind == "external":
            raise InputError(
                "The wild bootstrap is not valid with an external instrument (Jentsch and Lunsford, 2019). "
                'Use bootstrap="block".'
            )
        return resampling

    def _derivation(self, selection: ResponseSelection, influence: Any) -> ProjectionDerivation | None:
        if not isinstance(self.lags, int):
            return None
        specification, (periods, frequency) = self._problem(self.lags, *self._series)[0], numbered(self._index)
        first, estimator = specification.lags, ProjectionEstimator(specification, selection)
        return ProjectionDerivation(periods[first:], frequency, estimator, influence[first:])

    def __repr__(self) -> str:
        options = ", augmented" * self._augment + ", bias-corrected" * self._specification.bias_correction
        return (
            f"LocalProjections({len(self.variables)} variables, {self.lags} lags{options}, nobs={self.nobs}, "
            f"shocks {', '.join(self.shocks)})"
        )

"""What a `VAR` and a `BVAR` share: their sample, their identified shocks, and targets that are made of draws."""

import abc
import inspect
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
from jaxtyping import Float, PRNGKeyArray

from qbjax.empirical.identification.instrument import first_stage, warn_if_weak
from qbjax.empirical.identification.internal import describe_filling
from qbjax.empirical.identification.schemes import shock_variables
from qbjax.empirical.identification.signs.narrative import Narrative
from qbjax.empirical.identification.signs.rotations import Rotator
from qbjax.empirical.identification.signs.scheme import Signs, restrictions_of
from qbjax.empirical.response_selection import ResponseSelection
from qbjax.empirical.var import drawn_target
from qbjax.empirical.var.analysis import VARAnalysis, analysis_of
from qbjax.empirical.var.bootstrap import Specification, bootstrap_responses, largest_root, named_responses
from qbjax.empirical.var.drawing import Drawn, VARSource, draw_identified
from qbjax.empirical.var.ols import FittedVAR, Regression, VARData, VARDraws
from qbjax.empirical.var.resampling import Resampling
from qbjax.empirical.var.rotating import draw_rotated
from qbjax.empirical.var.sample import VARSample
from qbjax.results.errors import InputError, check_names
from qbjax.results.levels import as_levels
from qbjax.runtime import progress as bar
from qbjax.runtime.keys import as_key
from qbjax.runtime.tracing import is_traced, to_python
from qbjax.target import Target, caveats_of, with_caveats, with_instrument

_UNSCALED = (
    "Noise in an instrument that is ordered first scales its shock down by an unknown factor. Give the target a "
    "normalisation before matching it."
)


class Estimated(NamedTuple):
    """A target for each last horizon."""

    targets: list[Target]
    selections: list[ResponseSelection]
    drawn: Callable[[], Drawn]
    """The draws of the VAR behind the last, or like ones if it kept none."""


class StructuralVAR(abc.ABC):
    """The base class of `VAR` and `BVAR`."""

    first_stage_f: float | None = None
    first_stage: pd.DataFrame | None = None
    _sample: VARSample
    _lags: Any

    @abc.abstractmethod
    def _apply(self, kernel: Callable[..., Any]) -> Any:
        """`kernel(fitted)`, at the estimate. Under sign restrictions its impact is NaN."""

    @abc.abstractmethod
    def _estimate(self, key: PRNGKeyArray, horizons: Sequence[int], **options: Any) -> Estimated:
        """It takes the options of `target`."""

    @property
    def _fitted(self) -> FittedVAR:
        if not isinstance(self._lags, int):
            raise InputError("Under jit, the shape of this is not known when a criterion chooses the lags. Fix them.")
        fitted: FittedVAR = self._apply(lambda fitted: fitted)
        return fitted

    @property
    def _is_set_identified(self) -> bool:
        return isinstance(self._sample.identification, Signs)

    @property
    def _regression(self) -> Regression:
        return Regression.of(self._sample.at(self._lags)[1], self._lags)

    @property
    def variables(self) -> tuple[str, ...]:
        """The variables' names, in the data's order, after any instruments that are ordered first."""
        return self._sample.variables

    @property
    def shocks(self) -> tuple[str, ...]:
        """The names of the identified shocks."""
        return tuple(shock_variables(self._sample.identification, self.variables))

    @property
    def lags(self) -> int:
        """The number of lags, as given or as chosen."""
        return self._lags

    @property
    def nobs(self) -> int:
        """The number of residuals."""
        if isinstance(self._lags, int):
            return len(self._sample.positions(self._lags))
        counts = [len(self._sample.positions(lags)) for lags in self._sample.candidates]
        return jax.numpy.array(counts)[self._lags - self._sample.candidates[0]]  # type: ignore[return-value]

    @property
    def largest_root(self) -> float:
        """The modulus of the largest root. The VAR is explosive if it exceeds one."""
        return to_python(self._apply(largest_root))

    @property
    def coefficients(self) -> Float[np.ndarray, "lag equation variable"]:
        """The slopes, as `[lag, equation, variable]`, with the first lag first."""
        return self._fitted.coefficients

    @property
    def residuals(self) -> Float[np.ndarray, "time variable"]:
        """The reduced form's residuals, as `[period, variable]`. Periods that are left out have none."""
        return self._fitted.residuals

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
        if self._is_set_identified:
            raise InputError(
                "Sign restrictions leave a set of responses, and irf needs them point-identified. Use target(key, ...) "
                'for their draws, with centre="nearest" for a single one.'
            )
        selection = ResponseSelection.parse(self.variables, self.shocks, max_horizon)
        return self._apply(lambda fitted: named_responses(fitted, selection)[0]).T

    def analyse(
        self, key: PRNGKeyArray, *, max_horizon: int = 20, levels: float | Sequence[float] = (0.68, 0.9), **options: Any
    ) -> VARAnalysis:
        """Compute the responses, the variance and historical decompositions, and the identified shocks.

        Parameters
        ----------
        key : JAX key or int
            The source of the random numbers, such as `jax.random.key(0)`, or a seed.
        max_horizon : int, default 20
            The last horizon. Horizon 0 is the impact.
        levels : float or sequence of float, default (0.68, 0.9)
            The probabilities within the bands.
        **options
            Those of `target`, such as `responses` and `replications`.

        Returns
        -------
        VARAnalysis
            The tables, and a target with the estimate and the covariance that `target` gives with the same key.
        """
        if is_traced(self._sample.arrays, key):
            raise InputError("analyse makes tables, so it cannot be traced. Under jit, use target or irf.")
        check_names(options, inspect.signature(self.target).parameters, "option", "analyse")  # type: ignore[attr-defined]
        chosen = as_levels(levels)
        with bar.showing(options.pop("progress", True)):
            (target,), (selection,), drawn = self._estimate(key, [max_horizon], **options)
            draws, fitted = VARDraws.join(drawn().parts), self._fitted
            model = VARDraws(fitted.slopes, fitted.root, fitted.impact)
            if target.set_identified:
                model = draws.take(drawn_target.nearest_draw(target.draws))
            return analysis_of(target, selection, model, draws, self._sample, self._regression, chosen, repr(self))

    def _review_instruments(self) -> None:
        sample, fitted = self._sample, self._fitted
        if not sample.instruments:
            return
        own = fitted.residuals[:, [self.variables.index(name) for name in sample.instrumented]]
        instruments = sample.instrument[sample.positions(self.lags)]
        if sample.ordered_first:
            instruments = np.where(np.isnan(instruments), np.nan, fitted.residuals[:, : sample.ordered_first])
        self.first_stage = first_stage(instruments, own, sample.instrumented)
        self.first_stage_f = float(self.first_stage["robust_f"].min())
        warn_if_weak(self.first_stage_f, str(self.first_stage["robust_f"].idxmin()))

    def _selections(self, horizons: Sequence[int], responses: Any, normalisation: Any) -> list[ResponseSelection]:
        if self._sample.ordered_first and not responses:
            responses = {name: name for name in self.variables[self._sample.ordered_first :]}
        selections = [
            ResponseSelection.parse(self.variables, self.shocks, last, responses, normalisation) for last in horizons
        ]
        for selection in selections:
            selection.check_size()
        return selections

    def _with_remarks(self, target: Target, selection: ResponseSelection) -> Target:
        sample, caveats = self._sample, list(caveats_of(target))
        if sample.ordered_first and not is_traced(sample.arrays):
            caveats.append(describe_filling(sample.instrument, sample.additions.left_out))
            caveats.append(_UNSCALED * (len(selection.normalisation) < len(selection.shocks)))
        return with_caveats(with_instrument(target, self.first_stage_f), caveats)

    def _draw(self, source: VARSource, key: PRNGKeyArray, count: int, redraw: bool) -> Drawn:
        scheme = self._sample.identification
        if not isinstance(scheme, Signs):
            return draw_identified(source, key, count, redraw)
        positions = self._sample.positions(self.lags)
        rotator = Rotator.of(scheme, self.variables, self._regression, self._sample.index, positions)
        return draw_rotated(source, rotator, key, count, redraw)

    def _refuse_traced_signs(self, key: PRNGKeyArray) -> None:
        if self._is_set_identified and is_traced(self._sample.arrays, key):
            raise InputError(
                "Sign restrictions draw until enough rotations are accepted, so they cannot be traced or mapped. Call "
                "target for each sample in a loop."
            )

    def _from_draws(self, drawn: Drawn, selections: list[ResponseSelection], centre: str) -> Estimated:
        terms, kept, targets = len(self._fitted.drift), drawn, []
        for selection in selections:
            if selection.normalisation and not is_traced(drawn):
                unscaled = drawn_target.responses_at([drawn.parts[0].take(slice(50))], terms, selection, False)
                selection.check(np.nanmedian(np.abs(unscaled), 0))
            values = drawn_target.responses_at(drawn.parts, terms, selection, True)
            if not (traced := is_traced(values)):
                kept, values = drawn_target.without_failures(drawn, values)
            varies = self._varying(selection) if traced else None
            target = drawn_target.target_of_draws(kept, values, selection, centre, self.nobs, varies)
            targets.append(self._with_remarks(target, selection))
        return Estimated(targets, selections, lambda: kept)

    def _varying(self, selection: ResponseSelection) -> np.ndarray:
        """Which responses the scheme leaves free. Where the data are not known yet, noise shows it as well."""
        lags, size, noise = self._sample.candidates[0], len(self.variables), np.random.default_rng(0).normal
        periods = max(len(self._sample.values), 2 * (lags + 1) * (size + 1))
        instrument = noise(size=(periods - lags, len(self._sample.instruments))) if self._sample.instruments else None
        sample = VARData(noise(size=(periods, size)), np.ones((periods - lags, 1)), instrument)
        problem = Specification(self.variables, lags, self._sample.identification), sample
        with jax.core.eval_context():
            pilot = bootstrap_responses(*problem, selection, Resampling(), as_key(0), replications=16, redraw=False)
        return selection.varying(*pilot[:2])

    def _describe(self) -> str:
        scheme = "Internal" if self._sample.ordered_first else type(self._sample.identification).__name__
        return (
            f"{len(self.variables)} variables, {self.lags} lags, nobs={self.nobs}, {scheme} shocks "
            f"{', '.join(self.shocks)}"
        )


def check_narrative(var: StructuralVAR) -> None:
    """Refuse, before any draw, narrative restrictions that its sample cannot carry."""
    sample = var._sample
    assert isinstance(sample.identification, Signs)
    episodes = restrictions_of(sample.identification)[1]
    Narrative.of(episodes, sample.index, sample.positions(var.lags), var.shocks, var.variables)


def targets_at_horizons(var: StructuralVAR, key: PRNGKeyArray, horizons: Sequence[int], **options: Any) -> list[Target]:
    """What `var.target` gives for each `max_horizon`, from one set of draws. It cannot be traced."""
    return var._estimate(key, horizons, **options).targets

"""Local projections, and the target that their responses make."""

from collections.abc import Iterable, Mapping
from typing import Any

import jax
import numpy as np
import pandas as pd
from jaxtyping import Array, Float

from qbjax.empirical.identification.instrument import align, check_varies, strength, warn_if_weak
from qbjax.empirical.identification.schemes import External, Identification, Recursive, check_scheme, shock_variables
from qbjax.empirical.lags import Regressors, lagged
from qbjax.empirical.projections.regressions import Projection, ProjectionEstimate, implied_sd
from qbjax.empirical.response_selection import ResponseSelection
from qbjax.linalg.hac import newey_west
from qbjax.results.errors import InputError, check_count
from qbjax.runtime.compilation import compiled
from qbjax.runtime.tracing import is_traced
from qbjax.tables.series import as_series
from qbjax.target import Target, with_instrument


class LocalProjections:
    """Jordà's (2005) regressions of each variable, at each horizon, on a shock and on lags of all variables.

    Parameters
    ----------
    data : DataFrame
        A column for each variable.
    lags : int or {"aic", "bic", "hq"}
        The number of lags, or an information criterion, to take the number that a VAR of the data would.
    shocks : dict of str to Series, optional
        Observed shocks, as series by name. They are aligned by index, and may have missing values.
    identification : Recursive or External, optional
        A scheme from `qb.identification`, in place of `shocks`. The default is `Recursive()`.
    min_lags : int, optional
        The fewest lags that a criterion may choose. The default is one.
    max_lags : int, optional
        The most lags that a criterion may choose. The default is as for a `VAR`.
    deterministic : {"none", "constant", "trend", "quadratic"}, default "constant"
        The deterministic terms. Each choice includes those before it.

    Attributes
    ----------
    variables, shocks : tuple of str
        The names of the variables and of the shocks.
    lags : int
        The number of lags, as given or as chosen.
    nobs : int
        The number of periods in the regressions at horizon 0.
    first_stage_f : float or None
        With an instrument, its F statistic, robust to heteroskedasticity.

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
    ) -> None:
        if shocks is not None and identification is not None:
            raise InputError("Give either shocks, which are observed, or an identification, not both.")
        if is_traced(data):
            raise InputError("Local projections run in NumPy, so they cannot be traced or mapped. A qb.VAR can.")
        self.variables, values, index = as_series(data)
        regressors = Regressors(lags, max_lags, deterministic, min_lags)
        self.lags = regressors.choose(values, self.variables)
        self._outcomes = values[self.lags :]
        self._controls = np.column_stack([regressors.terms(len(self._outcomes)), lagged(values, self.lags)])
        self._flip: tuple[str, ...] = ()
        self._own: dict[str, int] = {}
        if shocks is not None:
            self._projections = self._observed(shocks, index)
        else:
            self._projections = self._identified(Recursive() if identification is None else identification, index)
        self.shocks = tuple(self._projections)
        self.nobs = min(len(projection.rows(0)) for projection in self._projections.values())

    def _observed(self, shocks: Any, index: pd.Index) -> dict[str, Projection]:
        """Each is also controlled for the others, and for the lags of all."""
        if not isinstance(shocks, Mapping | pd.DataFrame) or not len(shocks.keys()):
            raise InputError('shocks must map names to series, such as {"monetary": surprises}.')
        aligned = {str(name): align(series, index, f"shock {name!r}") for name, series in shocks.items()}
        values = np.column_stack(list(aligned.values()))
        current, past = values[self.lags :], lagged(values, self.lags)
        projections = {}
        for k, name in enumerate(aligned):
            check_varies(current[:, k], f"shock {name!r}")
            controls = np.column_stack([self._controls, past, np.delete(current, k, 1)])
            projections[name] = Projection(current[:, k], current[:, k], controls, controls.shape[1])
        return projections

    def _identified(self, scheme: Any, index: pd.Index) -> dict[str, Projection]:
        if not isinstance(scheme, Recursive | External):
            raise InputError(
                "Local projections take qb.identification.Recursive or External. Long-run restrictions need a VAR."
            )
        check_scheme(scheme, self.variables)
        self._flip = scheme.flip
        self._own = {name: self.variables.index(own) for name, own in shock_variables(scheme, self.variables).items()}
        projections, shared = {}, self._controls.shape[1]
        for name, own in self._own.items():
            impulse = self._outcomes[:, own]
            if isinstance(scheme, External):
                instrument = align(scheme.instrument, index, "instrument")[self.lags :]
                check_varies(instrument, "instrument")
                projection = projections[name] = Projection(impulse, instrument, self._controls, shared)
                z, x = projection.partial(projection.rows(0))
                self.first_stage_f = strength(z, x, shared + 1)
                warn_if_weak(self.first_stage_f, self.variables[own])
            else:
                controls = np.column_stack([self._controls, self._outcomes[:, :own]])
                projections[name] = Projection(impulse, impulse, controls, shared)
        return projections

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
        return self._estimate(check_count(max_horizon, "max_horizon", 0)).value

    def target(
        self,
        *,
        max_horizon: int,
        responses: Mapping[str, str] | None = None,
        normalisation: Iterable[tuple[str, str, int, float]] = (),
        hac_lags: int | None = None,
    ) -> Target:
        """Make a target of the responses, with one Newey-West covariance for them all.

        Responses that are fixed by assumption are left out.

        Parameters
        ----------
        max_horizon : int
            The last horizon. Horizon 0 is the impact.
        responses : dict of str to str, optional
            Formulas by name, such as `{"output": "cumsum(growth)"}`. The default is the variables.
        normalisation : iterable of tuple, optional
            `(shock, response, horizon, size)` for each shock to scale so that this response is `size`.
        hac_lags : int, optional
            The lags of the Newey-West estimator. The default is `max_horizon`.

        Returns
        -------
        Target
            The responses, labelled by shock, variable and horizon, with their full covariance.
        """
        selection = ResponseSelection.parse(self.variables, self.shocks, max_horizon, responses, normalisation)
        lags = max_horizon if hac_lags is None else check_count(hac_lags, "hac_lags", 0)
        paths = self._estimate(selection.max_horizon)
        selection.check_size()
        if lags >= self.nobs:
            raise InputError(f"hac_lags is {lags}, and must be well below the {self.nobs} periods. Lower it.")
        unscaled, estimate, influence = map(np.asarray, _delta_method(selection, paths))
        selection.check(unscaled)
        if not np.isfinite(influence).all():
            raise InputError("A response's formula has no finite derivative at the estimate. Check its roots and logs.")
        covariance = newey_west(influence.reshape(len(influence), -1), lags)
        target = selection.target(
            estimate, covariance, selection.varying(estimate, covariance), nobs=self.nobs, replications=None
        )
        return with_instrument(target, self.first_stage_f)

    def _estimate(self, max_horizon: int) -> ProjectionEstimate:
        parts = [self._one_shock(name, max_horizon) for name in self.shocks]
        return ProjectionEstimate(*(np.stack(arrays, -1) for arrays in zip(*parts, strict=True)))

    def _one_shock(self, name: str, max_horizon: int) -> ProjectionEstimate:
        projection = self._projections[name]
        unit = projection.slopes(self._outcomes, max_horizon)
        if self.first_stage_f is None:
            # A recursive ordering makes these exactly zero, and rounding would leave them close to it.
            earlier = slice(self._own.get(name, 0))
            unit.value[0, earlier] = unit.influence[:, 0, earlier] = 0
            sd = projection.impulse_sd()
        else:
            whole = projection._replace(instrument=projection.impulse)
            residuals = whole.partial(whole.rows(0), self._outcomes)[2:].T
            impact = ProjectionEstimate(unit.value[0], unit.influence[:, 0])
            sd = implied_sd(impact, residuals, len(residuals) - projection.fitted)
        return unit.times(ProjectionEstimate(-sd.value, -sd.influence) if name in self._flip else sd)

    def __repr__(self) -> str:
        return (
            f"LocalProjections({len(self.variables)} variables, {self.lags} lags, nobs={self.nobs}, "
            f"shocks {', '.join(self.shocks)})"
        )


@compiled
def _delta_method(selection: ResponseSelection, paths: ProjectionEstimate) -> tuple[Array, Array, Array]:
    """The named responses before and after normalisation, and each period's influence on the latter."""
    estimate, derivative = jax.linearize(selection.evaluate, paths.value)
    return selection.unscaled(paths.value), estimate, jax.vmap(derivative)(paths.influence)

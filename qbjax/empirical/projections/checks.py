"""Whether a sample can carry local projections: as errors where its values are known, and as a flag under `jit`."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from qbjax.empirical.identification.instrument import robust_wald
from qbjax.empirical.projections.estimator import (
    ProjectedPaths,
    ProjectionData,
    ProjectionSpecification,
    complete_periods,
    fewest_periods,
    projection_of,
    shared_controls,
)
from qbjax.empirical.projections.regressions import EXPLAINED
from qbjax.results.errors import InputError
from qbjax.runtime.portable import portable


def check_periods(specification: ProjectionSpecification, sample: ProjectionData, horizon: int) -> None:
    complete = complete_periods(specification, sample)
    count = _count(specification, sample, horizon)
    for impulse in specification.impulses:
        if count < (needed := fewest_periods(specification, sample, impulse)):
            raise InputError(
                f"The projection at horizon {horizon} has {count} complete periods, and needs at least {needed}. "
                "Use fewer horizons, lags or variables."
            )
    if specification.bias_correction and complete.sum() <= horizon + 1:
        raise InputError(
            f"The bias correction at horizon {horizon} needs at least {horizon + 2} complete periods, and there are "
            f"{complete.sum()}. Lower max_horizon."
        )


def check_paths(specification: ProjectionSpecification, sample: ProjectionData, paths: ProjectedPaths) -> None:
    _check_identified(specification, sample, paths.identified)
    if not np.isfinite(paths.responses.value).all():
        raise InputError(
            "The projections have no finite estimate, as when an instrument is exactly uncorrelated with its variable, "
            "or the numbers overflow. Check the series and their units."
        )


def _check_identified(specification: ProjectionSpecification, sample: ProjectionData, identified: np.ndarray) -> None:
    """`identified` is `[horizon, shock]`."""
    if len(failures := np.argwhere(~identified.T)):
        count = _count(specification, sample, failures[0, 1])
        several = specification.kind == "external" and sample.outside.shape[1] > 1
        raise InputError(
            f"Over the {count} periods of a projection, the shock or its instrument is constant, or an exact "
            f"combination of the controls{' and the other instruments' * several}. Check the series, or lower "
            "max_horizon."
        )


def _count(specification: ProjectionSpecification, sample: ProjectionData, horizon: int) -> int:
    complete = complete_periods(specification, sample)
    rows = complete[: max(len(complete) - horizon, 0)]
    return int((rows if sample.kept is None else rows & sample.kept[specification.lags + horizon :]).sum())


@portable
def first_stage_f(specification: ProjectionSpecification, sample: ProjectionData) -> float:
    """The instruments' Wald statistic at the impact, robust to heteroskedasticity, over their number."""
    projection = projection_of(specification, sample, specification.impulses[0])
    rows, number = projection.complete, sample.outside.shape[1]
    residuals = projection.partial(rows)
    impulse, _, identified = projection.first_stage(rows, residuals)
    _check_identified(specification, sample, identified.reshape(1, 1))
    wald = robust_wald(residuals(projection.instruments)[rows], impulse[rows])
    return float(wald * (1 - (projection.controls + number) / rows.sum()) / number)


def passes_checks(specification: ProjectionSpecification, sample: ProjectionData) -> Any:
    """Under `jit`, whether the variables and their lags are independent, and the shocks or instruments vary."""
    columns = jnp.column_stack([shared_controls(specification, sample), sample.data[specification.lags :]])
    if len(columns) < columns.shape[1]:
        return False
    left, outside = jnp.abs(jnp.linalg.qr(columns, mode="r").diagonal()), sample.outside[specification.lags :]
    vary = jnp.nanmax(outside, 0) > jnp.nanmin(outside, 0)
    return (left > EXPLAINED * jnp.linalg.norm(columns, axis=0)).all() & vary.all()

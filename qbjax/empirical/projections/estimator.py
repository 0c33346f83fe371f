"""The kernel of local projections: from a specification and a sample to the responses and their influences."""

import dataclasses
from typing import Any, Literal, NamedTuple

import jax
import numpy as np

from qbjax.empirical.lags import lagged
from qbjax.empirical.projections.bias import corrected
from qbjax.empirical.projections.regressions import Projection, ProjectionEstimate, implied_sd
from qbjax.runtime.portable import portable
from qbjax.runtime.tracing import namespace


class Impulse(NamedTuple):
    """How one shock enters its regressions."""

    name: str
    own: int
    """Its place among the observed shocks, or else that of its variable."""
    current: tuple[int, ...]
    """The variables whose current values are controls."""
    sign: int = 1


@dataclasses.dataclass(frozen=True)
class ProjectionSpecification:
    """Local projections, without their data."""

    variables: tuple[str, ...]
    kind: Literal["recursive", "observed", "external"]
    impulses: tuple[Impulse, ...]
    lags: int
    """With the one that augmentation adds."""
    bias_correction: bool


class ProjectionData(NamedTuple):
    """The sample that local projections are fitted to."""

    data: Any
    deterministic: Any
    """One row for each period after the first lags."""
    outside: Any
    """The observed shocks or the instruments in every period, with NaN where they are missing. Or no columns."""
    kept: Any = None
    """If any period is left out: for every period, whether it is not."""


class ProjectedPaths(NamedTuple):
    """The responses to shocks of one standard deviation. The shocks run along the last axis of each array."""

    responses: ProjectionEstimate
    """`[horizon, variable, shock]`"""
    size_influence: Any
    """Each period's influence on the log of that standard deviation."""
    identified: Any
    """For each horizon, whether the controls leave something of the shock or of each instrument."""


def complete_periods(specification: ProjectionSpecification, sample: ProjectionData) -> Any:
    """For each period after the first lags, whether it has all that the regressions need."""
    seen, lags = ~namespace(sample).isnan(sample.outside), specification.lags
    complete = seen[lags:].all(1)
    if sample.kept is not None:
        complete = complete & periods_with_data(specification, sample)
    return complete & lagged(seen, lags).all(1) if specification.kind == "observed" else complete


def periods_with_data(specification: ProjectionSpecification, sample: ProjectionData) -> Any:
    """For each period after the first lags, whether neither it nor any of its lags is left out."""
    if sample.kept is None:
        return np.ones(len(sample.deterministic), bool)
    return sample.kept[specification.lags :] & lagged(sample.kept[:, None], specification.lags).all(1)


def shared_controls(specification: ProjectionSpecification, sample: ProjectionData) -> Any:
    """The deterministic terms and the lags of the data."""
    return namespace(sample).column_stack([sample.deterministic, lagged(sample.data, specification.lags)])


def fewest_periods(specification: ProjectionSpecification, sample: ProjectionData, impulse: Impulse) -> int:
    """Two more than the regressors of the first stage."""
    lags, outside = specification.lags, sample.outside.shape[1]
    further = {"recursive": 1, "observed": outside * (lags + 1), "external": outside}[specification.kind]
    return int(sample.deterministic.shape[1] + lags * len(specification.variables) + len(impulse.current) + further + 2)


def projection_of(specification: ProjectionSpecification, sample: ProjectionData, impulse: Impulse) -> Projection:
    xp, lags = namespace(sample), specification.lags
    outcomes, outside = sample.data[lags:], sample.outside[lags:]
    controls = [shared_controls(specification, sample), outcomes[:, np.array(impulse.current, int)]]
    if specification.kind == "observed":
        controls += [lagged(sample.outside, lags), xp.delete(outside, impulse.own, 1)]
    series = (outside if specification.kind == "observed" else outcomes)[:, impulse.own]
    instruments = outside if specification.kind == "external" else series[:, None]
    whole = Projection.of(series, instruments, xp.column_stack(controls), complete_periods(specification, sample))
    return whole if sample.kept is None else whole._replace(kept=sample.kept[lags:])


@portable
def project(specification: ProjectionSpecification, sample: ProjectionData, max_horizon: int) -> ProjectedPaths:
    """The responses are NaN if any regression has too few periods, or does not identify its slope."""
    xp = namespace(sample)
    # LAPACK's singular value decomposition need not end if it is given an infinity.
    finite = xp.isfinite(sample.data).all() & ~xp.isinf(sample.outside).any()
    sample = sample._replace(data=xp.where(finite, sample.data, 0.0), outside=xp.where(finite, sample.outside, 0.0))
    parts = [_one_shock(specification, sample, impulse, max_horizon) for impulse in specification.impulses]
    paths: ProjectedPaths = jax.tree.map(lambda *arrays: xp.stack(arrays, -1), *parts)
    value = xp.where(paths.identified.all() & xp.isfinite(paths.responses.value).all(), paths.responses.value, np.nan)
    return paths._replace(responses=paths.responses._replace(value=value))


def _one_shock(
    specification: ProjectionSpecification, sample: ProjectionData, impulse: Impulse, max_horizon: int
) -> ProjectedPaths:
    xp, outcomes = namespace(sample), sample.data[specification.lags :]
    projection, shared = projection_of(specification, sample, impulse), shared_controls(specification, sample)
    unit, identified = projection.slopes(outcomes, max_horizon)
    # A current control does not move on impact, and rounding would leave its response only close to zero.
    fixed = np.zeros(unit.value.shape, bool)
    fixed[0, list(impulse.current)] = True
    unit = ProjectionEstimate(*(xp.where(fixed, 0.0, array) for array in unit))
    enough = projection.rows(max_horizon).sum() >= fewest_periods(specification, sample, impulse)
    if specification.bias_correction:
        unit = corrected(unit, projection, sample.deterministic.shape[1] > 0)
        enough &= projection.complete.sum() > max_horizon + 1
    if specification.kind == "external":
        whole = Projection.of(
            projection.impulse, projection.instruments, shared, periods_with_data(specification, sample)
        )
        impact = ProjectionEstimate(unit.value[0], unit.influence[:, 0])
        sd = implied_sd(impact, whole.partial(whole.complete)(outcomes), whole.complete, shared.shape[1])
    else:
        sd = projection.impulse_sd(projection.controls if specification.kind == "observed" else shared.shape[1])
    scaled = unit.times(ProjectionEstimate(impulse.sign * sd.value, impulse.sign * sd.influence))
    return ProjectedPaths(
        scaled._replace(value=xp.where(enough, scaled.value, np.nan)), sd.influence / sd.value, identified
    )

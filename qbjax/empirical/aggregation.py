"""A target of impulse responses at a lower frequency, such as a monthly one in quarters."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from qbjax.empirical.response_selection import Aggregation
from qbjax.results.errors import InputError, check_count, check_names, warn
from qbjax.runtime.parameters import as_finite_scalars, replace_field
from qbjax.target import (
    WEAK_F,
    Derivation,
    Label,
    Normalisation,
    Target,
    caveats_of,
    derivation_of,
    fixed_by_assumption,
    fixed_entries_of,
    largest_rank_of,
    provenance_of,
    with_caveats,
    with_derivation,
    with_draws,
    with_fixed_entries,
    with_instrument,
    with_var,
)

Rule = Literal["mean", "sum", "last"]

_CANCELLED = 1e-12  # a variance, relative to what it would be if no errors offset each other
_WORST_CASE = (
    "The target had standard errors only, so those of its aggregated responses are upper bounds, which hold for any "
    "correlation between horizons. Give the covariance for exact ones."
)


class AggregatedDerivation(Derivation):
    """The errors of the aggregated responses are about linear in those of the original ones."""

    original: Derivation
    jacobian: Any
    labels: tuple[Label, ...] = eqx.field(static=True)
    original_labels: tuple[Label, ...] = eqx.field(static=True)
    span: int = eqx.field(static=True)
    """The original horizons in a new one."""

    @property
    def step(self) -> int:
        return self.span * self.original.step

    def influence(self, labels: Sequence[Any]) -> np.ndarray | None:
        terms = self.original.influence(self.original_labels)
        return None if terms is None else terms @ self.jacobian[np.array([*map(self.labels.index, labels)], int)].T


def aggregate_target(
    target: Target,
    periods: int,
    *,
    how: Rule | Mapping[str, Rule] = "mean",
    fixed: Mapping[tuple[str, str, int], float] | None = None,
) -> Target:
    """Lower the frequency of a target of impulse responses, so that a quarterly model can match monthly estimates.

    With `periods=3`, horizon h of the result covers the months 3h to 3h + 2, so the shock hits in a quarter's first
    month. An incomplete last quarter is left out, with a warning.

    A normalised shock is scaled anew, so that the stated size holds for the aggregated response in the quarter of the
    stated horizon. The covariance then comes from the target's `draws` if it has any, and otherwise from the delta
    method. Without a normalisation it is exact. Standard errors alone give upper bounds, with a warning.

    Parameters
    ----------
    target : Target
        Impulse responses, from any source. Under `jit` it may be traced.
    periods : int
        How many of its periods make one of the model's: 3 from months to quarters, or 4 from quarters to years.
    how : {"mean", "sum", "last"} or dict, default "mean"
        Whether a quarter takes the mean of its months, their sum, or the last one. A dict chooses by variable, and
        those that it leaves out take the mean.
    fixed : dict, optional
        The values of responses that the target lacks because they are fixed by assumption, by `(shock, variable,
        horizon)`. A target knows those that it left out itself, unless it has been saved or built by hand.

    Returns
    -------
    Target
        The aggregated responses. `nobs` still counts the original periods.

    Examples
    --------
    >>> import qbjax as qb
    >>> import numpy as np
    >>> labels = [("monetary", "output", month) for month in range(1, 6)]
    >>> monthly = qb.Target([-0.1, -0.2, -0.3, -0.4, -0.5], 0.03 * np.eye(5), nobs=480, labels=labels)
    >>> quarterly = qb.aggregate_target(monthly, 3, fixed={("monetary", "output", 0): 0.0})
    >>> quarterly.to_frame().round(3)
          shock variable  horizon  estimate     se
    0  monetary   output        0      -0.1  0.082
    1  monetary   output        1      -0.4  0.100
    """
    if not isinstance(target, Target) or not isinstance((target.labels or [None])[0], Label):
        raise InputError(
            "aggregate_target needs a Target that labels each entry with a shock, a variable and a horizon. Build it "
            "from a VAR or with read_target, or pass labels= to Target. For covariances, aggregate the data."
        )
    assert target.labels is not None
    known = _known_entries(target, {} if fixed is None else fixed)
    entries = [*target.labels, *known]
    aggregation = _parse_aggregation(periods, how, [label.variable for label in entries])
    if aggregation.periods == 1:
        return target
    sums, spare = _sums(entries, aggregation)
    scales = [_restated(scale, sums, aggregation.periods) for scale in target.normalisation]
    if spare:
        warn(
            f"Left out {len(spare)} response(s) at the last horizons, which do not fill {periods} periods. The first "
            f"is {spare[0]}. To use them, estimate up to horizon {(spare[0].horizon // periods + 1) * periods - 1}."
        )
    mapping = _EntryMap.of(sums, entries, list(known.values()), scales, target)
    result = _aggregated(target, mapping, aggregation.periods)
    return with_var(result, target.var_parameters, largest_rank_of(target), _provenance(target, aggregation))


def _parse_aggregation(periods: int, how: Any, variables: Sequence[str]) -> Aggregation:
    rules = dict(how) if isinstance(how, Mapping) else dict.fromkeys(variables, how)
    check_names(rules, variables, "variable", "how")
    check_names(rules.values(), ("mean", "sum", "last"), "way to aggregate", "how")
    return Aggregation(check_count(periods, "periods"), tuple(sorted(x for x in rules.items() if x[1] != "mean")))


def _known_entries(target: Target, fixed: Any) -> dict[Label, Any]:
    """The responses that the target lacks because they are fixed by assumption, with their values."""
    if not isinstance(fixed, Mapping) or not all(isinstance(key, tuple) and len(key) == 3 for key in fixed):
        raise InputError('fixed must map (shock, variable, horizon) to a value, as in {("monetary", "y", 0): 0.0}.')
    known = fixed_entries_of(target) | {Label(*scale[:3]): scale.size for scale in target.normalisation}
    estimated = target.labels or ()
    for (shock, variable, horizon), value in fixed.items():
        check_names([shock], (label.shock for label in estimated), "shock", "fixed")
        check_names([variable], (label.variable for label in (*estimated, *known)), "variable", "fixed")
        label = Label(shock, variable, check_count(horizon, "A horizon in fixed", 0))
        if label in estimated or label in known:
            raise InputError(f"The target already has a value for {label}. Leave it out of fixed.")
        known[label] = as_finite_scalars({str(label): value}, "fixed value of")[str(label)]
    return {label: value for label, value in known.items() if label not in estimated}


def _sums(entries: Sequence[Label], aggregation: Aggregation) -> tuple[dict[Label, dict[Label, float]], list[Label]]:
    """For each aggregated response, the weights of the original ones. And those left over at the last horizons."""
    periods, horizons = aggregation.periods, dict[tuple[str, str], set[int]]()
    for shock, variable, horizon in entries:
        horizons.setdefault((shock, variable), set()).add(horizon)
    sums, spare = {}, []
    for (shock, variable), held in horizons.items():
        complete = (max(held) + 1) // periods
        spare += [Label(shock, variable, horizon) for horizon in sorted(held) if horizon // periods == complete]
        for new in sorted({horizon // periods for horizon in held} - {complete}):
            weights = {Label(shock, variable, h): w for h, w in aggregation.weights(variable, new).items()}
            if absent := [label for label in weights if label.horizon not in held]:
                raise InputError(
                    f"The target lacks {absent[0]}, which the aggregated horizon {new} needs. Add it to the table. If "
                    f"it is fixed by assumption, give its value, as in fixed={{{tuple(absent[0])!r}: 0.0}}."
                )
            sums[Label(shock, variable, new)] = weights
    if not sums:
        raise InputError(f"No response spans {periods} periods. Give a target that reaches horizon {periods - 1}.")
    return sums, spare


def _restated(scale: Normalisation, sums: Mapping[Label, Any], periods: int) -> Normalisation:
    restated = scale._replace(horizon=scale.horizon // periods)
    if Label(*restated[:3]) not in sums:
        first = restated.horizon * periods
        raise InputError(
            f"The shock {scale.shock!r} is normalised by {scale.variable}, so the target needs that response at all "
            f"of the horizons {first} to {first + periods - 1}. Add them."
        )
    return restated


@dataclasses.dataclass(frozen=True)
class _EntryMap:
    """The function from a target's entries to the aggregated ones, which include those fixed by assumption."""

    labels: tuple[Label, ...]
    weights: np.ndarray
    offsets: Any
    """What the fixed entries add."""
    scales: tuple[Normalisation, ...]
    xp: Any
    """`jax.numpy` if the target is traced, and otherwise NumPy."""

    @classmethod
    def of(
        cls,
        sums: Mapping[Label, Mapping[Label, float]],
        entries: Sequence[Label],
        known: list[Any],
        scales: Sequence[Normalisation],
        target: Target,
    ) -> "_EntryMap":
        """`entries` are the target's, and then those whose values are `known`."""
        numbers = jax.tree.leaves((target.estimate, target.se, target.draws, known))
        xp = jnp if any(isinstance(x, jax.core.Tracer) for x in numbers) else np
        columns, matrix = {label: k for k, label in enumerate(entries)}, np.zeros((len(sums), len(entries)))
        for row, weights in enumerate(sums.values()):
            matrix[row, [columns[label] for label in weights]] = list(weights.values())
        offsets = matrix[:, len(target) :] @ xp.asarray(known, float)
        return cls(tuple(sums), matrix[:, : len(target)], offsets, tuple(scales), xp)

    @property
    def anchors(self) -> list[int]:
        """The row that each normalisation fixes."""
        return [self.labels.index(Label(*scale[:3])) for scale in self.scales]

    def unscaled(self, values: Any) -> Any:
        return self.xp.asarray(values) @ self.weights.T + self.offsets

    def __call__(self, values: Any) -> Any:
        """The entries are on the last axis."""
        result = self.unscaled(values)
        for scale, row in zip(self.scales, self.anchors, strict=True):
            result = self.xp.where(self._of_shock(scale), result / result[..., row, None] * scale.size, result)
        return result

    def jacobian(self, values: Any) -> Any:
        unscaled, result = self.unscaled(values), self.weights
        for scale, row in zip(self.scales, self.anchors, strict=True):
            quotient = self.weights - (unscaled / unscaled[row])[:, None] * self.weights[row]
            result = self.xp.where(self._of_shock(scale)[:, None], quotient * scale.size / unscaled[row], result)
        return result

    def _of_shock(self, scale: Normalisation) -> np.ndarray:
        return np.array([label.shock == scale.shock for label in self.labels])


def _aggregated(target: Target, mapping: _EntryMap, periods: int) -> Target:
    xp, caveats = mapping.xp, _review_scales(target, mapping)
    estimate, jacobian = mapping(target.estimate), mapping.jacobian(target.estimate)
    draws = None if target.draws is None else mapping(target.draws)
    largest_se, is_linear = abs(jacobian) @ xp.asarray(target.se), not mapping.weights[mapping.anchors].any()
    if target.covariance is None:
        covariance = None
        caveats += [_WORST_CASE] * (not is_linear or bool(np.count_nonzero(mapping.weights, 1).max() > 1))
    elif draws is None or is_linear:
        covariance = jacobian @ xp.asarray(target.covariance) @ jacobian.T
    else:
        covariance = xp.atleast_2d(xp.cov(draws, rowvar=False))
    variance = largest_se**2 if covariance is None else covariance.diagonal()
    remains = variance > _CANCELLED * largest_se**2
    varies = _varying(mapping, estimate, variance, remains)
    labels = tuple(label for label, kept in zip(mapping.labels, varies, strict=True) if kept)
    result = Target(
        xp.where(remains, estimate, np.nan)[varies],  # under jit, one that turns out to be fixed cannot be left out
        None if covariance is None else ((covariance + covariance.T) / 2)[np.ix_(varies, varies)],
        se=largest_se[varies] if covariance is None else None,
        nobs=target.nobs,
        labels=labels,
        replications=target.replications,
        normalisation=[scale for scale in mapping.scales if any(label.shock == scale.shock for label in labels)],
    )
    result = with_fixed_entries(result, [mapping.labels[k] for k in np.flatnonzero(~varies)], estimate[~varies])
    kept_draws = None if draws is None else draws[:, varies]
    result = with_draws(result, kept_draws, set_identified=target.set_identified, acceptance=target.acceptance)
    if (own := derivation_of(target)) is not None:
        derivation = AggregatedDerivation(
            own.periods, own.frequency, own, jacobian[varies], labels, target.labels or (), periods
        )
        result = with_derivation(result, derivation)
    for caveat in caveats:
        warn(caveat)
    return with_instrument(with_caveats(result, [*caveats_of(target), *caveats]), target.first_stage_f)


def _review_scales(target: Target, mapping: _EntryMap) -> list[str]:
    """Refuse to divide by an aggregated response of zero, and give a caveat for one that is a doubtful divisor."""
    if mapping.xp is not np:
        return []
    caveats, unscaled, spread = [], mapping.unscaled(target.estimate), np.asarray(target.se)
    covariance = np.outer(spread, spread) if target.covariance is None else np.asarray(target.covariance)
    remedy = "Aggregate that variable in another way, or normalise the shock by another response."
    for scale, row in zip(mapping.scales, mapping.anchors, strict=True):
        value, weights = unscaled[row], mapping.weights[row]
        subject = f"The shock {scale.shock!r} is normalised by the aggregated response of {scale.variable}"
        if abs(value) <= 1e-9 * abs(scale.size):
            raise InputError(f"{subject}, which is zero. {remedy}")
        if value**2 < WEAK_F * (variance := weights @ covariance @ weights):
            caveats.append(
                f"{subject}, which is {value:.3g} with a standard error of {variance**0.5:.3g}. Ratios to it are "
                f"skewed, and their errors unreliable. {remedy}"
            )
        if value * scale.size < 0:
            caveats.append(f"{subject}, whose sign is opposite to the stated size. So the shock is reversed. {remedy}")
    return caveats


def _varying(mapping: _EntryMap, estimate: Any, variance: Any, remains: Any) -> np.ndarray:
    """Which aggregated responses are estimated rather than fixed. `remains` marks errors that do not cancel."""
    varies: np.ndarray
    if mapping.xp is np:
        if not np.isfinite(variance).all():
            raise InputError(
                "In some draws, the aggregated response that normalises a shock is zero. Normalise by another."
            )
        varies = remains & ~fixed_by_assumption(estimate, np.sqrt(abs(variance)), mapping.labels)
    else:
        varies = np.count_nonzero(mapping.weights, 1) > 0
    varies[mapping.anchors] = False
    if not varies.any():
        raise InputError("Every one of the aggregated responses is fixed by assumption. Give later horizons too.")
    return varies


def _provenance(target: Target, aggregation: Aggregation) -> Any:
    """With an estimator that aggregates too, so that a bootstrap draws the aggregated responses."""
    if (provenance := provenance_of(target)) is None:
        return None
    selection = provenance.estimator.selection.aggregated(aggregation)
    return replace_field(provenance, "estimator", dataclasses.replace(provenance.estimator, selection=selection))

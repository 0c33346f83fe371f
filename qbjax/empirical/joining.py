"""Several targets as one, with the covariance between them where it is known and a stated assumption elsewhere."""

import contextlib
import functools
import itertools
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike

from qbjax.empirical.alignment import overlap
from qbjax.empirical.cross_covariance import admissible_share, joint_errors
from qbjax.empirical.periods import describe_unlike_steps, step_of
from qbjax.labels import InPart, kind_of
from qbjax.results.errors import InputError, check_count, check_names, warn
from qbjax.runtime.memory import check_memory
from qbjax.runtime.parameters import check_flags
from qbjax.target import (
    Target,
    caveats_of,
    derivation_of,
    of_part,
    with_caveats,
    with_draws,
    with_instrument,
    with_parts,
)

Between = tuple[str, str]
"""The names of two parts, in the target's order."""


class _Relations(NamedTuple):
    """The pairs of parts without a stated covariance, by what is known of it."""

    apart: list[Between]
    estimable: list[Between]
    unknown: dict[Between, str]
    """With the reason, as a clause."""
    terms: dict[str, Any]
    """The influence of each part that was asked for it, or None."""


class _Joint(NamedTuple):
    covariance: Any
    remarks: list[str]
    caveats: list[str]


def join_targets(
    parts: Mapping[str, Target],
    *,
    covariances: Mapping[tuple[str, str], ArrayLike] | None = None,
    independent: bool = False,
    aligned: bool = False,
    hac_lags: int | None = None,
    nobs: int | None = None,
) -> Target:
    """Join targets from different estimators or samples into one, with the covariance between them.

    Each part keeps its own estimates, covariance and normalisation. The covariance between two parts is the block in
    `covariances` if there is one. Otherwise it is zero if their dated samples do not overlap, and it is estimated if
    they do and both parts keep each period's contribution to their error. If it is still unknown, the target has
    standard errors only, unless `independent` is set. The target's `notes` say which case holds for each pair.

    Under `jit`, the samples of traced parts cannot be compared, so their covariance must be stated or assumed.

    Parameters
    ----------
    parts : dict of str to Target
        The targets by name, in order: responses, covariances, steady-state values or moments without labels.
    covariances : dict, optional
        Known blocks, as `{("var", "lp"): matrix}`, with a row for each entry of the first part and a column for each
        of the second. The number 0 stands for a block of zeros.
    independent : bool, default False
        Whether to assume a covariance of zero where it is unknown. Notes, tables and reports repeat the assumption.
    aligned : bool, default False
        Whether equal row numbers mean the same period in all parts whose data have no dates.
    hac_lags : int, optional
        The lags of the Newey-West estimate, in periods of the coarsest frequency. The default is twice the longest
        horizon, or more if the terms are persistent.
    nobs : int, optional
        The number of observations for the modified QML. The default is the smallest that any part has.

    Returns
    -------
    Target
        The parts' entries, one part after the other. Its `parts` gives them back, and `model.responses(target)` is
        the model's counterpart of them all.

    Examples
    --------
    >>> import qbjax as qb
    >>> responses = qb.Target([-0.1, -0.3], [[0.01, 0.01], [0.01, 0.04]], labels=[("e", "y", 1), ("e", "y", 2)])
    >>> ratios = qb.steady_state_target({"i/y": (0.22, 0.01)})
    >>> qb.join_targets({"var": responses, "ratios": ratios})
    Target(2 responses in 'var', 1 steady-state values in 'ratios', standard errors only)
    >>> joined = qb.join_targets({"var": responses, "ratios": ratios}, independent=True)
    >>> joined.covariance[2].tolist(), joined.notes
    ([0.0, 0.0, 0.0001], ('The errors of the parts var and ratios are assumed to be independent, because ...',))
    """
    _check_parts(parts)
    check_flags(independent=independent, aligned=aligned)
    hac_lags = None if hac_lags is None else check_count(hac_lags, "hac_lags", 0)
    stated = _stated_blocks(parts, covariances)
    with jax.core.eval_context():  # parts that are known stay so under jit
        relations = _relate(parts, stated, bool(aligned))
    if hac_lags is not None and not relations.estimable:
        raise InputError("hac_lags has no use here, since no covariance between the parts is estimated. Leave it out.")
    obstacles = _obstacles(parts, {} if independent else relations.unknown)
    joint = _Joint(None, [], obstacles) if obstacles else _joint(parts, stated, relations, hac_lags)
    members = list(parts.values())
    target = Target(
        _stacked([part.estimate for part in members]),
        joint.covariance,
        se=_stacked([part.se for part in members]) if obstacles else None,
        nobs=_least(part.nobs for part in members) if nobs is None else nobs,
        replications=_least(part.replications for part in members),
    )
    target = with_instrument(with_parts(target, parts, joint.remarks), _least(part.first_stage_f for part in members))
    target = with_draws(target, None, set_identified=any(part.set_identified for part in members))
    inherited = [of_part(name, caveat) for name, part in parts.items() for caveat in caveats_of(part)]
    return with_caveats(target, [*inherited, *joint.caveats, _review_steps(parts)])


def _review_steps(parts: Mapping[str, Target]) -> str:
    """A caveat and no error, since a function of the user's may bridge the two frequencies."""
    if caveat := describe_unlike_steps({name: step_of(part) for name, part in parts.items()}):
        warn(caveat := f"{caveat} Use qb.aggregate_target on the more frequent part.")
    return caveat


def _check_parts(parts: Any) -> None:
    if not isinstance(parts, Mapping) or not parts or not all(isinstance(name, str) and name for name in parts):
        raise InputError('join_targets needs targets by name, such as {"var": responses, "ratios": ratios}.')
    for name, part in parts.items():
        if not isinstance(part, Target):
            raise InputError(f"The part {name!r} must be a qb.Target, not a {type(part).__name__}.")
        if kind_of(part.labels) is InPart:
            raise InputError(f"The part {name!r} is a joined target itself. Join its parts and the others in one call.")
        if np.ndim(part.estimate) != 1:
            raise InputError(f"The part {name!r} holds many targets. Join them inside the function that you map.")


def _stated_blocks(parts: Mapping[str, Target], covariances: Any) -> dict[Between, Any]:
    form = 'covariances must give a block for each pair of different parts, as in {("var", "lp"): matrix}.'
    if not isinstance(covariances := {} if covariances is None else covariances, Mapping):
        raise InputError(form)
    blocks, order = {}, list(parts)
    for pair, given in covariances.items():
        if not isinstance(pair, tuple) or len(pair) != 2 or pair[0] == pair[1]:
            raise InputError(form)
        check_names(pair, parts, "part", "covariances")
        if pair[::-1] in covariances:
            raise InputError(f"covariances lists {pair[0]!r} and {pair[1]!r} in both orders. Keep one.")
        what, shape = f"The covariance between {pair[0]!r} and {pair[1]!r}", tuple(len(parts[name]) for name in pair)
        block = None
        with contextlib.suppress(TypeError, ValueError):
            block = _library(given).asarray(given, float)
        if block is None or (isinstance(block, np.ndarray) and not np.isfinite(block).all()):
            raise InputError(f"{what} must hold finite numbers. Leave the pair out if it is not known.")
        if isinstance(block, np.ndarray) and block.shape == () and block == 0:
            block = np.zeros(shape)
        if block.shape != shape:
            raise InputError(
                f"{what} must have shape {shape}, not {block.shape}. Give it a row for each entry of {pair[0]!r}."
            )
        in_order = order.index(pair[0]) < order.index(pair[1])
        blocks[pair if in_order else pair[::-1]] = block if in_order else block.T
    return blocks


def _relate(parts: Mapping[str, Target], stated: Mapping[Between, Any], aligned: bool) -> _Relations:
    found = _Relations([], [], {}, {})
    for pair in itertools.combinations(parts, 2):
        if pair in stated:
            continue
        if reason := _why_not_comparable({name: parts[name] for name in pair}, aligned):
            found.unknown[pair] = reason
        elif not overlap(*(_sample(parts[name]) for name in pair)):
            found.apart.append(pair)
        else:
            found.terms.update({name: _influence(name, parts[name]) for name in pair if name not in found.terms})
            if lacking := [name for name in pair if found.terms[name] is None]:
                found.unknown[pair] = f"their samples overlap, and the error of {lacking[0]} is not known by period"
            else:
                found.estimable.append(pair)
    return found


def _why_not_comparable(pair: Mapping[str, Target], aligned: bool) -> str:
    for name, part in pair.items():
        if derivation_of(part) is None:
            return f"{name} has no record of its sample"
    if traced := [name for name, part in pair.items() if _library(part) is jnp]:
        return f"the sample of {traced[0]} is not known while it is traced"
    undated = [name for name, part in pair.items() if not _sample(part).frequency]
    if len(undated) == 1:
        return f"the data of {undated[0]} have no dates"
    return "their data have no dates, and were not said to be aligned" if undated and not aligned else ""


def _sample(part: Target) -> Any:
    return derivation_of(part)


def _influence(name: str, part: Target) -> np.ndarray | None:
    if (terms := _sample(part).influence(part.labels or range(len(part)))) is None:
        return None
    if np.shape(terms) != (len(_sample(part).periods), len(part)) or not np.isfinite(terms).all():
        raise InputError(
            f"The part {name!r} does not have a finite error for each period and entry, so its covariance with the "
            "others cannot be estimated. State that with covariances=."
        )
    return np.asarray(terms, float)


def _obstacles(parts: Mapping[str, Target], unknown: Mapping[Between, str]) -> list[str]:
    """Why the whole has standard errors only."""
    found = [
        f"The part {name} has standard errors only, and so has the joined target. Give that part a covariance."
        for name, part in parts.items()
        if part.covariance is None and len(part) > 1
    ]
    if unknown:
        causes = [f"The covariance between {_both(pair)} is not known, because {why}." for pair, why in unknown.items()]
        found.append(
            f"{' '.join(causes)} So the joined target has standard errors only. Pass covariances= to qb.join_targets "
            "to state what is missing, or independent=True to assume that it is zero."
        )
    return found


def _joint(parts: Mapping[str, Target], stated: Mapping[Between, Any], known: _Relations, lags: int | None) -> _Joint:
    size = sum(map(len, parts.values()))
    check_memory(size**2, f"The covariances of {size:,} moments", "Join fewer moments.")
    own = {(name, name): _own_covariance(part) for name, part in parts.items()}
    given = _assembled(parts, own | dict(stated))
    with jax.core.eval_context():
        blocks, remarks, caveats = _estimated_blocks(parts, known, lags)
    estimated = _assembled(parts, blocks)
    share = admissible_share(given, estimated) if isinstance(given, np.ndarray) else 1.0
    if share < 1:
        caveats.append(
            f"The estimated covariances between parts are multiplied by {np.floor(1000 * share) / 1000:g}, to agree "
            "with those that are stated or zero."
        )
    remarks += [f"The covariance between {_both(pair)} is the stated one." for pair in stated]
    caveats += [f"The samples of {_both(x)} do not overlap, so their covariance is taken as zero." for x in known.apart]
    caveats += [
        f"The errors of {_both(pair)} are assumed to be independent, because {reason}."
        for pair, reason in known.unknown.items()
    ]
    covariance = given + share * estimated
    if blocks and not isinstance(given, np.ndarray):  # a traced matrix can be neither refused nor mended
        correlation = covariance / jnp.sqrt(jnp.outer(given.diagonal(), given.diagonal()))
        covariance = jnp.where(jnp.linalg.eigvalsh(correlation)[0] > -1e-8, covariance, jnp.nan)
    return _Joint(covariance, remarks, caveats)


def _estimated_blocks(
    parts: Mapping[str, Target], known: _Relations, lags: int | None
) -> tuple[dict[Between, np.ndarray], list[str], list[str]]:
    """With their remarks and caveats. Parts with dates share one calendar, and those without share another."""
    blocks: dict[Between, np.ndarray] = {}
    remarks, caveats = [], []
    for is_dated in (True, False):
        if not (pairs := [pair for pair in known.estimable if bool(_sample(parts[pair[0]]).frequency) == is_dated]):
            continue
        group = {name: part for name, part in parts.items() if any(name in pair for pair in pairs)}
        roots, periods, used = joint_errors(group, known.terms, lags)
        blocks |= {pair: roots[pair[0]].T @ roots[pair[1]] for pair in pairs}
        how = f"by {'date' if is_dated else 'row number'}, with {used} Newey-West lag{'s' * (used != 1)}"
        remarks += [f"The covariance between {_both(pair)} is estimated from their samples, {how}." for pair in pairs]
        if (count := sum(map(len, group.values()))) >= periods:
            caveats.append(
                f"The covariance between parts with {count} moments is estimated from only {periods} periods, which is "
                "too few for optimal weights. Use diagonal or tapered weights."
            )
    return blocks, remarks, caveats


def _own_covariance(part: Target) -> Any:
    return part.se[:, None] ** 2 if part.covariance is None else part.covariance


def _assembled(parts: Mapping[str, Target], blocks: Mapping[Between, Any]) -> Any:
    """The symmetric matrix with these blocks, and zeros elsewhere."""
    xp = _library(list(blocks.values()))

    def block(row: str, column: str) -> Any:
        if (row, column) in blocks:
            return blocks[row, column]
        return blocks[column, row].T if (column, row) in blocks else np.zeros((len(parts[row]), len(parts[column])))

    return xp.block([[xp.asarray(block(row, column)) for column in parts] for row in parts])


def _both(pair: Between) -> str:
    return f"the parts {pair[0]} and {pair[1]}"


def _library(values: Any) -> Any:
    """NumPy unless these very values are traced, so that known numbers are checked even under `jit`."""
    return jnp if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(values)) else np


def _stacked(vectors: list[Any]) -> Any:
    return _library(vectors).concatenate(vectors)


def _least(values: Iterable[Any]) -> Any:
    """Of those that are not None."""
    if _library(known := [value for value in values if value is not None]) is jnp:
        return functools.reduce(jnp.minimum, known)
    return min((np.asarray(value).item() for value in known), default=None)

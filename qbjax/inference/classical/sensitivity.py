"""A sensitivity matrix as its pictures show it: in units of the moments' errors, and grouped by response."""

from typing import Any, NamedTuple

import numpy as np

from qbjax.inference.classical.standard_errors import MatchedMoments, Sandwich, moments_of
from qbjax.labels import Label, Pair, short_name, split_label

_MOST_ALONE = 30  # unlabelled moments that get a column each


class MomentGroup(NamedTuple):
    shock: str
    """Empty unless the moments are responses."""
    name: str
    places: list[int]
    """In the target, by rising horizon or lag."""
    part: str = ""
    """Empty unless the target is joined."""


class SensitivityGrid(NamedTuple):
    groups: list[MomentGroup]
    heights: np.ndarray
    """`[parameter, moment]`: the effect of one standard error of the moment, over the largest of the row."""
    shares: np.ndarray
    """`[parameter, group]`: the group's part of the row's absolute effects, whose sum is the worst-case error."""


def sensitivity_grid(errors: Sandwich) -> SensitivityGrid:
    moments = moments_of(errors)
    effects, groups = np.asarray(errors.sensitivity * moments.se), _groups(moments)
    sizes = np.abs(effects)
    shares = np.column_stack([sizes[:, group.places].sum(1) for group in groups]) / sizes.sum(1, keepdims=True)
    return SensitivityGrid(groups, effects / sizes.max(1, keepdims=True), shares)


def _groups(moments: MatchedMoments) -> list[MomentGroup]:
    by_part: dict[str, dict[int, Any]] = {}
    for k, (part, label) in enumerate(map(split_label, moments.labels or range(len(moments.se)))):
        by_part.setdefault(part, {})[k] = label
    return [group._replace(part=part) for part, labels in by_part.items() for group in _groups_of_part(labels)]


def _groups_of_part(labels: dict[int, Any]) -> list[MomentGroup]:
    """`labels` are by their place in the whole target."""
    first = next(iter(labels.values()))
    if isinstance(first, int) and len(labels) > _MOST_ALONE:
        runs = [run.tolist() for run in np.array_split(list(labels), 10)]
        return [MomentGroup("", f"moments {labels[run[0]]}-{labels[run[-1]]}", run) for run in runs]
    if not isinstance(first, Label | Pair):
        return [MomentGroup("", short_name(label), [k]) for k, label in labels.items()]
    by_shock: dict[str, dict[str, list[int]]] = {}
    for k, label in labels.items():
        shock, name = label[:2] if isinstance(label, Label) else ("", f"{label.first}, {label.second}")
        by_shock.setdefault(shock, {}).setdefault(name, []).append(k)
    return [
        MomentGroup(shock, name, sorted(places, key=lambda k: labels[k][2]))
        for shock, paths in by_shock.items()
        for name, places in paths.items()
    ]

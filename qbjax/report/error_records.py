"""The sensitivity of an estimate, and its worst-case errors, as named arrays and back."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from qbjax.criteria.scores import LinearMoments
from qbjax.inference.classical.standard_errors import MatchedMoments, Sandwich, moments_of
from qbjax.inference.classical.worst_case import WorstCase, linear_moments_of, worst_case_variances
from qbjax.results.status import Status

Arrays = dict[str, tuple[tuple[str, ...], Any]]
"""Each with the names of its dimensions."""


def sensitivity_arrays(errors: Sandwich | None, suffix: str = "") -> Arrays:
    """Worst-case errors add what their efficient estimates and their tests need."""
    if errors is None or errors.sensitivity is None:
        return {}
    arrays: Arrays = {
        f"sensitivity{suffix}": (("parameter", "moment"), errors.sensitivity),
        f"moment_se{suffix}": (("moment",), moments_of(errors).se),
    }
    if isinstance(errors, WorstCase):
        linear = linear_moments_of(errors)
        arrays["residual"] = (("moment",), linear.gap)
        arrays["jacobian"] = (("moment", "parameter"), linear.jacobian)
        arrays["weight_root"] = (("moment", "moment_2")[: linear.root.ndim], linear.root)
        if linear.terms is not None:
            arrays["fitted_terms"] = (("moment", "term"), linear.terms)
    return arrays


def read_sandwich(arrays: Any, params: Mapping[str, float], labels: Any, suffix: str = "") -> Sandwich:
    """A run of the first release has no sensitivity."""
    covariance, sensitivity, moments = np.array(arrays[f"sandwich{suffix}"], float), None, None
    if f"sensitivity{suffix}" in arrays:
        sensitivity = np.array(arrays[f"sensitivity{suffix}"], float)
        moments = MatchedMoments(np.array(arrays[f"moment_se{suffix}"], float), labels)
    return Sandwich(tuple(params), covariance, Status.named("ok"), tuple(params.values()), sensitivity, moments)


def read_worst_case(arrays: Any, params: Mapping[str, float], labels: Any) -> WorstCase:
    linear = LinearMoments(*(np.array(arrays[x], float) for x in ("residual", "jacobian", "weight_root", "moment_se")))
    if "fitted_terms" in arrays:
        linear = linear._replace(terms=np.array(arrays["fitted_terms"], float))
    sensitivity = np.array(arrays["sensitivity"], float)
    return WorstCase(
        tuple(params),
        worst_case_variances(sensitivity, linear.se),
        Status.named("ok"),
        tuple(params.values()),
        sensitivity,
        MatchedMoments(linear.se, labels),
        _linear=linear,
    )

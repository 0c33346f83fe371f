"""The data and the settings behind a VAR that statsmodels has fitted."""

from typing import Any

import numpy as np
import pandas as pd

from qbjax.empirical.lags import DETERMINISTIC, Regressors
from qbjax.results.errors import InputError

_TRENDS = dict(zip(("n", "c", "ct", "ctt"), DETERMINISTIC, strict=True))


def is_from_statsmodels(value: Any) -> bool:
    return any(kind.__module__.startswith("statsmodels.") for kind in type(value).__mro__)


def unpack(results: Any) -> tuple[pd.DataFrame, Regressors, Any]:
    """The data, the lags and deterministic terms, and the exogenous regressors or None."""
    if not all(hasattr(results, name) for name in ("coefs", "k_ar", "trend", "endog")) or hasattr(results, "A"):
        raise InputError(
            f"Give the results of statsmodels' VAR(data).fit(...), not a {type(results).__name__}. State any "
            "restrictions with identification=."
        )
    if not results.k_ar:
        raise InputError("This statsmodels VAR has no lags. Fit it with at least one.")
    names = [str(name) for name in results.names]
    data = pd.DataFrame(np.asarray(results.endog), results.model.data.row_labels, names)
    return data, Regressors(int(results.k_ar), None, _TRENDS.get(results.trend, results.trend)), results.exog

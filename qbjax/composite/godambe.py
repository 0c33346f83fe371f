"""The Godambe information of a composite likelihood, and the information criteria that rest on it."""

from typing import Any

import equinox as eqx
import numpy as np
import pandas as pd

from qbjax.composite.fit import CompositeLikelihood, component_weights
from qbjax.criteria.base import Criterion
from qbjax.inference.classical.derivatives import derivatives
from qbjax.inference.classical.sandwich import check_sandwich, from_derivatives, inverse_by_scaling
from qbjax.results.display import Result
from qbjax.results.errors import InputError
from qbjax.results.status import Code, Status, inherited, verdict
from qbjax.runtime.parameters import Params
from qbjax.runtime.tracing import namespace, to_python, traceable


class Godambe(Result):
    """Equations 3 to 8 of Canova and Matthes (2017), for the whole sample. Matrices are in the order of `names`."""

    names: tuple[str, ...] = eqx.field(static=True)
    sensitivity: Any
    """H, minus the Hessian of the composite log likelihood."""
    variability: Any
    """J, the HAC covariance of its gradient."""
    information: Any
    """`H J^-1 H`, the inverse of the sandwich covariance."""
    log_likelihood: float
    dimension: float
    """The effective number of parameters, the trace of `J H^-1`."""
    components: int
    """K, the models, blocks or units that have weight."""
    status: Status

    @property
    def aic(self) -> float:
        return -2 * self.log_likelihood + 2 * self.dimension

    @property
    def bic(self) -> float:
        """Its penalty is `2 * dimension * log K`, and so grows with the components and not with the periods."""
        value: float = to_python(2 * self.dimension * namespace(self).log(self.components) - 2 * self.log_likelihood)
        return value

    def to_frame(self) -> pd.DataFrame:
        columns = ("log_likelihood", "components", "dimension", "aic", "bic")
        return pd.DataFrame([{name: getattr(self, name) for name in columns}], index=["composite"])

    def _heading(self) -> str:
        return f"Godambe information: {self.status.name}"

    def _remarks(self) -> list[str]:
        return [self.status.message]


@traceable
def godambe(criterion: Criterion, params: Params) -> Godambe:
    """For a `Composite`, `Blocks` or `Panel` at `params`, which should be its maximum from `minimise`."""
    if not isinstance(criterion, CompositeLikelihood):
        raise InputError(f"godambe needs a Composite, Blocks or Panel, not a {type(criterion).__name__}. See sandwich.")
    check_sandwich(criterion)
    errors = from_derivatives(criterion, params, parts := derivatives(criterion, params))
    assert parts is not None
    information, code, _ = inverse_by_scaling(errors.covariance)
    singular = "The scores vary in fewer directions than there are parameters. Use more periods, or more units."
    weights = component_weights(criterion)
    return Godambe(
        errors.names,
        parts.curvature,
        parts.score_covariance,
        information,
        to_python(criterion.log_likelihood(params)),
        to_python((errors.covariance * parts.curvature).sum()),
        to_python((weights > 0).sum(dtype=np.int64)),
        verdict(inherited(errors.status), (code != int(Code.OK), code, singular)),
    )

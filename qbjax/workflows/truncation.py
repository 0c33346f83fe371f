"""Doubts a QML that depends on the number of periods over which a model with blocks is solved."""

from typing import Any

import jax
from jaxtyping import Array

from qbjax.criteria.base import Criterion
from qbjax.dsge.blocks.model import BlockModel
from qbjax.results.status import Code, inherited, verdict
from qbjax.runtime.compilation import compiled
from qbjax.runtime.parameters import Params, as_scalars, replace_field
from qbjax.selection.result import Evidence, with_doubt

_MOST_CHANGE = 1.0  # log points, below which a Bayes factor is slight


def with_doubt_of_truncation(qml: Evidence, criterion: Criterion, mode: Params) -> Evidence:
    """Unreliable if the log likelihood at the mode moves when the model is solved over a fifth fewer periods."""
    if not any(map(_has_blocks, jax.tree.leaves(criterion, _has_blocks))):
        return qml
    shorter = jax.tree.map(lambda x: x.shortened() if _has_blocks(x) else x, criterion, is_leaf=_has_blocks)
    whole, cut = _log_likelihoods((criterion, shorter), as_scalars(mode))
    if abs(whole - cut) <= _MOST_CHANGE:
        return qml
    message = (
        f"The log likelihood at the mode is {whole:.1f}, and {cut:.1f} if the model is solved over a fifth fewer "
        "periods. So the truncation shapes the posterior. Compute the Jacobians over more periods."
    )
    estimates = {
        name: with_doubt(figure, (figure.status.ok, Code.UNRELIABLE, message)) for name, figure in qml.estimates.items()
    }
    status = verdict(inherited(qml.status), (True, Code.UNRELIABLE, message))
    return replace_field(replace_field(qml, "estimates", estimates), "status", status)


def _has_blocks(part: Any) -> bool:
    return isinstance(part, BlockModel)


@compiled
def _log_likelihoods(criteria: tuple[Criterion, ...], params: Params) -> list[Array]:
    return [criterion.log_likelihood(params) for criterion in criteria]

"""The responses to news as a solution gives them to its user: checked, in the model's order and labelled."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from qbjax.dsge.solver import DecisionRules, without_message
from qbjax.results.errors import InputError, check_count, check_names
from qbjax.runtime.array_labels import labelled
from qbjax.runtime.compilation import compiled
from qbjax.runtime.memory import check_memory


def news_array(rules: DecisionRules, shock: str, count: int, max_horizon: int) -> Float[Array, "horizon variable news"]:
    """NaN where `rules`, which may be a batch, are a failure."""
    equations, declared = rules.solver.equations, rules.solver.declared
    if not isinstance(shock, str):
        raise InputError(f"shock must be the name of one shock, such as {equations.shocks[0]!r}, not {shock!r}.")
    check_names([shock], equations.shocks, "shock")
    count, last = check_count(count, "count"), check_count(max_horizon, "max_horizon", 0)
    if rules.order > 1:
        raise InputError("Responses to news are known for a first-order solution only. Solve with order=1.")
    numbers = int(np.size(rules.ok)) * (last + 1) * declared * count
    check_memory(numbers, f"{count:,} news up to horizon {last:,}", "Lower count or max_horizon.", on_device=True)
    paths = _declared_paths(without_message(rules), equations.shocks.index(shock), count, last)
    axes = {"horizon": range(last + 1), "variable": equations.variables[:declared], "period": range(count)}
    return labelled(paths, axes)


@compiled
def _declared_paths(rules: DecisionRules, shock: int, count: int, last: int) -> Array:
    if jnp.ndim(rules.ok):
        return jax.vmap(lambda one: _declared_paths(one, shock, count, last))(rules)
    rows = np.argsort(rules.solver.equations.structure.order)[: rules.solver.declared].tolist()
    return jnp.where(rules.ok, rules.news_paths(shock, count, last, rows), jnp.nan)

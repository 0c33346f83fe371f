"""Frictions of information, as transformations of a Jacobian (Auclert, Rognlie and Straub, 2020)."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from qbjax.linalg.diagonals import along_diagonals, shifted
from qbjax.results.errors import InputError
from qbjax.runtime.parameters import as_scalars
from qbjax.sequence.jacobians import each_jacobian


def sticky_expectations(jacobians: Any, stickiness: Any) -> Any:
    """Give Jacobians to agents who update their expectations only now and then.

    In each period, the first included, an agent learns of a shock with probability `1 - stickiness`. All agents see
    their inputs' current values. This works under `jit`, `vmap` and `grad`.

    Parameters
    ----------
    jacobians : array or dict
        One Jacobian under full information, or a block's by output and input.
    stickiness : float
        From 0, which is full information, to 1, where nobody foresees anything.

    Returns
    -------
    array or dict
        The Jacobians of the average agent, in the same form.

    Examples
    --------
    >>> import qbjax as qb
    >>> import numpy as np
    >>> qb.sticky_expectations(np.ones((3, 3)), 0.5).tolist()
    [[1.0, 0.5, 0.5], [1.0, 1.0, 0.75], [1.0, 1.0, 1.0]]
    """
    rate = _share(stickiness, "stickiness")

    def sticky(matrix: Array) -> Array:
        return along_diagonals(rate, matrix * jnp.where(np.arange(len(matrix)) == 0, 1.0, 1 - rate))

    return each_jacobian(sticky, jacobians)


def cognitive_discounting(jacobians: Any, discount: Any) -> Any:
    """Give Jacobians to agents who shrink what they expect towards the steady state (Gabaix, 2020).

    A change that lies k periods ahead is perceived as `discount**k` times its size. This works under `jit`, `vmap` and
    `grad`.

    Parameters
    ----------
    jacobians : array or dict
        One Jacobian under rational expectations, or a block's by output and input.
    discount : float
        From 1, which is rational expectations, to 0, where nobody foresees anything.

    Returns
    -------
    array or dict
        The Jacobians under discounting, in the same form.

    Examples
    --------
    >>> import qbjax as qb
    >>> import numpy as np
    >>> qb.cognitive_discounting(np.triu(np.ones((3, 3))), 0.5).tolist()
    [[1.0, 0.5, 0.25], [0.0, 1.0, 0.5], [0.0, 0.0, 1.0]]
    """
    rate = _share(discount, "discount")

    def discounted(matrix: Array) -> Array:
        powers = jnp.cumprod(jnp.where(np.arange(len(matrix)) == 0, 1.0, rate))  # a power has no derivatives at zero
        return along_diagonals(1.0, _fake_news(matrix) * powers)

    return each_jacobian(discounted, jacobians)


def with_expectations(jacobians: Any, expectations: ArrayLike) -> Any:
    """Give Jacobians to agents with any expectations. This works under `jit`, `vmap` and `grad`.

    Parameters
    ----------
    jacobians : array or dict
        One Jacobian under full information and rational expectations, or a block's by output and input.
    expectations : array, [t, s]
        The share of a change in period s that the average agent expects in period t. Agents see the present and the
        past, so it is one on and below the diagonal.

    Returns
    -------
    array or dict
        The Jacobians under those expectations, in the same form.

    Examples
    --------
    >>> import qbjax as qb
    >>> import numpy as np
    >>> myopic = np.tril(np.ones((3, 3)))
    >>> qb.with_expectations(np.triu(np.ones((3, 3))), myopic).tolist()
    [[1.0, 0.0, 0.0], [0.0, 1.0, 0.0], [0.0, 0.0, 1.0]]
    """
    beliefs = expectations if isinstance(expectations, jax.core.Tracer) else np.asarray(expectations, float)

    def believed(matrix: Array) -> Array:
        _check_beliefs(beliefs, matrix.shape)
        # J[t, s] is the sum over u of F[t - s + u, u] E[s - u, s], which is a product once diagonals are rows.
        period = np.arange(len(matrix))
        t, s = period[:, None], period
        rows = np.arange(1 - len(matrix), len(matrix))[:, None] + s
        news = jnp.where((rows >= 0) & (rows < len(matrix)), _fake_news(matrix)[rows % len(matrix), s], 0.0)
        weights = jnp.where(t <= s, jnp.asarray(beliefs)[np.abs(s - t), s], 0.0)
        return (news @ weights)[t - s + len(matrix) - 1, s]

    return each_jacobian(believed, jacobians)


def _fake_news(matrix: Array) -> Array:
    """The response in period t to news in period 0 about period s, which is withdrawn in period 1."""
    return matrix - shifted(jnp.asarray(matrix))


def _share(value: Any, name: str) -> Any:
    """A traced value outside the range gives NaN, but for the step that a finite difference takes at either end."""
    share = as_scalars({name: value}, "argument")[name]
    if isinstance(share, np.ndarray) and not 0 <= share <= 1:
        raise InputError(f"{name} is {float(share):g}. It must lie between 0 and 1.")
    return share if isinstance(share, np.ndarray) else share + jnp.where(abs(share - 0.5) > 0.501, np.nan, 0.0)


def _check_beliefs(beliefs: Any, shape: tuple[int, ...]) -> None:
    if beliefs.shape != shape:
        raise InputError(f"expectations has shape {beliefs.shape}, and the Jacobians have {shape}. They must agree.")
    if not isinstance(beliefs, np.ndarray):
        return
    if not np.isfinite(beliefs).all():
        raise InputError("expectations has entries that are not finite. Give a share for each pair of periods.")
    if np.tril(np.abs(beliefs - 1)).max() > 1e-12:
        raise InputError(
            "expectations is not one on and below its diagonal, though agents must know the present and the past to "
            "keep their budgets. Its rows are the periods in which they expect, so it may need to be transposed."
        )

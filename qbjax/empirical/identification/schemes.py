"""Ways to identify a VAR's shocks. Each ties a shock to one variable, and uses the order of the data's columns."""

import abc
import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array

from qbjax.empirical.identification.instrument import count_instruments, instrumented_impact
from qbjax.empirical.var.ols import FittedVAR, Regression
from qbjax.empirical.var.paths import at_one
from qbjax.results.errors import InputError, check_count, check_names
from qbjax.runtime.tracing import namespace


@dataclasses.dataclass(frozen=True, init=False)
class Identification(abc.ABC):
    """The base class of the schemes that identify a VAR's shocks, which also say which shocks to keep.

    Use one of `Recursive`, `LongRun`, `Mixed`, `MaxShare`, `External`, `Internal` and `Signs`.

    Parameters
    ----------
    shocks : dict of str to str, optional
        The shocks to keep, each with the variable that it belongs to, such as `{"monetary": "fed_funds"}`. The
        default keeps all, under the variables' names.
    flip : sequence of str, optional
        The shocks whose sign to reverse.

    Examples
    --------
    >>> import qbjax as qb
    >>> scheme = qb.identification.Recursive({"easing": "fed_funds"}, flip=["easing"])
    >>> isinstance(scheme, qb.identification.Identification), scheme.flip
    (True, ('easing',))
    """

    _shocks: tuple[tuple[str, str], ...] | None
    flip: tuple[str, ...]

    def __init__(self, shocks: Mapping[str, str] | None = None, *, flip: Sequence[str] = ()) -> None:
        if shocks is not None and not (isinstance(shocks, Mapping) and shocks):
            raise InputError('shocks must map names to variables, such as {"monetary": "fed_funds"}.')
        object.__setattr__(self, "_shocks", None if shocks is None else tuple(shocks.items()))
        object.__setattr__(self, "flip", (flip,) if isinstance(flip, str) else tuple(flip))

    def _check(self, variables: Sequence[str]) -> None:
        check_names(shock_variables(self, variables).values(), variables, "variable", "the identification's shocks")
        check_names(self.flip, shock_variables(self, variables), "shock", "flip")

    def _free_impacts(self, variables: Sequence[str]) -> int:
        """At most so many of the named shocks' impacts are estimated."""
        return len(variables) * len(shock_variables(self, variables))

    def _divisor(self, periods: int, regressors: int) -> int:
        """What the residuals' sums of squares are divided by, for shocks of one standard deviation."""
        return periods - regressors

    @abc.abstractmethod
    def _identify(self, regression: Regression, variables: Sequence[str]) -> tuple[Array, Array, Array]:
        """The reduced form's slopes, a root of its covariance, and the impact of each named shock of one sd."""


class Rotation(Identification):
    """A scheme that needs only the slopes of least squares, and the residuals' covariance."""

    def _identify(self, regression: Regression, variables: Sequence[str]) -> tuple[Array, Array, Array]:
        slopes, root = regression.slopes, regression.residual_root
        return slopes, root, self._rotate(slopes[regression.terms :], root, variables)

    @abc.abstractmethod
    def _rotate(self, slopes: Any, root: Any, variables: Sequence[str]) -> Any:
        """The named shocks' impact, from the slopes on the lags and the Cholesky factor of the covariance.

        It is portable, and both may have leading axes of draws.
        """


class Recursive(Rotation):
    """Identification by the order of the data's columns, through the Cholesky factor.

    On impact, a shock moves its own variable up, and does not move the variables before it.

    Parameters
    ----------
    shocks : dict of str to str, optional
        The shocks to keep, each with the variable that it belongs to, such as `{"monetary": "fed_funds"}`. The
        default keeps all, under the variables' names.
    flip : sequence of str, optional
        The shocks whose sign to reverse.

    Examples
    --------
    >>> import qbjax as qb
    >>> data = qb.datasets.us_var()[["inflation", "fed_funds"]]
    >>> scheme = qb.identification.Recursive({"monetary": "fed_funds"})
    >>> impact = qb.VAR(data, lags=2, identification=scheme).irf(0)[0, :, 0]
    >>> [round(abs(float(value)), 1) for value in impact]
    [0.0, 0.9]
    """

    def _rotate(self, slopes: Any, root: Any, variables: Sequence[str]) -> Any:
        return root[..., own_columns(self, variables)]

    def _free_impacts(self, variables: Sequence[str]) -> int:
        return sum(len(variables) - variables.index(own) for own in shock_variables(self, variables).values())


class LongRun(Rotation):
    """Blanchard and Quah's identification by long-run restrictions.

    A shock raises the cumulative sum of its own variable for good, and leaves those of the variables before it
    unchanged. Give the restricted variables as growth rates.

    Parameters
    ----------
    shocks : dict of str to str, optional
        The shocks to keep, each with the variable that it belongs to, such as `{"monetary": "fed_funds"}`. The
        default keeps all, under the variables' names.
    flip : sequence of str, optional
        The shocks whose sign to reverse.

    Examples
    --------
    >>> import qbjax as qb
    >>> data = qb.datasets.us_var()[["productivity_growth", "unemployment"]]
    >>> scheme = qb.identification.LongRun({"supply": "productivity_growth", "demand": "unemployment"})
    >>> responses = qb.VAR(data, lags=2, identification=scheme).irf(200)
    >>> round(abs(float(responses[:, 0, 1].sum())), 3)  # demand has no lasting effect on productivity
    0.0
    """

    def _rotate(self, slopes: Any, root: Any, variables: Sequence[str]) -> Any:
        xp = namespace(slopes, root)
        rotation, triangle = xp.linalg.qr(xp.linalg.solve(at_one(slopes), root).mT)
        impact = root @ rotation * xp.sign(xp.linalg.diagonal(triangle))[..., None, :]
        return impact[..., own_columns(self, variables)]


@dataclasses.dataclass(frozen=True, init=False)
class Mixed(Identification):
    """Long-run and recursive restrictions together, by instrumental variables (Altig and others, 2011).

    The first variables are growth rates whose levels only their own and earlier shocks move for good. The
    others are ordered recursively. On impact the policy shock moves nothing before the policy variable,
    which overidentifies the system, so the reduced form differs from least squares.

    Parameters
    ----------
    shocks : dict of str to str, optional
        The shocks to keep, each with the variable that it belongs to, such as `{"monetary": "fed_funds"}`. The
        default keeps all, under the variables' names.
    long_run : int
        How many variables, from the first, carry a long-run restriction.
    policy : str, optional
        The policy variable. The default is the last.
    flip : sequence of str, optional
        The shocks whose sign to reverse.

    Examples
    --------
    >>> import qbjax as qb
    >>> data = qb.datasets.us_var()[["productivity_growth", "inflation", "fed_funds"]]
    >>> shocks = {"technology": "productivity_growth", "monetary": "fed_funds"}
    >>> qb.VAR(data, lags=2, identification=qb.identification.Mixed(shocks, long_run=1)).shocks
    ('technology', 'monetary')
    """

    long_run: int
    policy: str | None

    def __init__(
        self,
        shocks: Mapping[str, str] | None = None,
        *,
        long_run: int,
        policy: str | None = None,
        flip: Sequence[str] = (),
    ) -> None:
        super().__init__(shocks, flip=flip)
        object.__setattr__(self, "long_run", check_count(long_run, "long_run"))
        object.__setattr__(self, "policy", policy)

    def _check(self, variables: Sequence[str]) -> None:
        super()._check(variables)
        check_names([self.policy or variables[-1]], variables, "variable", "policy")
        if variables.index(self.policy or variables[-1]) < self.long_run:
            raise InputError(
                f"With long_run={self.long_run}, the policy variable must come after the first {self.long_run} "
                f"of {', '.join(variables)}. Reorder the columns, or lower long_run."
            )

    def _identify(self, regression: Regression, variables: Sequence[str]) -> tuple[Array, Array, Array]:
        # A column of `equations` combines the regression's columns into one structural shock.
        k, size = regression.regressors, regression.size
        equations = jnp.zeros((k + size, 0))
        for own in range(self.long_run):
            equation = _long_run_equation(regression, equations, own, variables.index(self.policy or variables[-1]))
            equations = jnp.column_stack([equations, equation])
        current = _complete_recursively(equations[k:], regression.residual_factor)
        rest = current[:, self.long_run :]
        equations = jnp.concatenate([equations, jnp.concatenate([-regression.slopes @ rest, rest])], 1)
        inverse = jnp.linalg.inv(current)
        impact = inverse.T * regression.spread(equations)
        return -equations[:k] @ inverse, impact, impact[:, own_columns(self, variables)]

    def _divisor(self, periods: int, regressors: int) -> int:
        return periods - 1


@dataclasses.dataclass(frozen=True, init=False)
class External(Identification):
    """Shocks identified by instruments that are correlated with them and with no others (Mertens and Ravn, 2013).

    Each shock moves its own variable up on impact. The order of the columns does not matter. Several instruments for
    one shock are combined by two-stage least squares. Several shocks need at least as many instruments, and are told
    apart by their order: a shock's own equation leaves out the current values of the later shocks' variables.

    Parameters
    ----------
    shocks : dict of str to str
        Each shock's name and its variable, such as `{"monetary": "fed_funds"}`.
    instrument : Series, DataFrame or dict of Series
        The instrument, or several. Each is aligned with the data by its index, and may have missing values.
    flip : sequence of str, optional
        The shocks whose sign to reverse.

    Examples
    --------
    >>> import qbjax as qb
    >>> import numpy as np
    >>> shock, other, noise = np.random.default_rng(0).normal(size=(3, 200))
    >>> data = {"rate": shock + other, "output": other - shock}
    >>> scheme = qb.identification.External({"monetary": "rate"}, instrument=shock + noise)
    >>> var = qb.VAR(data, lags=1, identification=scheme)
    >>> var.shocks, var.first_stage_f > 10
    (('monetary',), True)
    """

    # Kernels get the instrument with the sample, so that another one compiles nothing.
    instrument: Any = dataclasses.field(compare=False, repr=False)

    def __init__(self, shocks: Mapping[str, str], *, instrument: Any, flip: Sequence[str] = ()) -> None:
        super().__init__(shocks, flip=flip)
        owns = [own for _, own in self._shocks or ()]
        if not owns or len(set(owns)) < len(owns):
            raise InputError('Name each instrumented shock and a variable of its own: {"monetary": "fed_funds"}.')
        if (count := count_instruments(instrument)) < len(owns):
            raise InputError(
                f"An instrument identifies one shock, and there are {count} for {len(owns)} shocks. Give at least as "
                "many instruments, as a table or a dict, or name fewer shocks."
            )
        object.__setattr__(self, "instrument", instrument)

    def _identify(self, regression: Regression, variables: Sequence[str]) -> tuple[Array, Array, Array]:
        root = regression.residual_root
        impact = instrumented_impact(*regression.instrumented(), root, own_columns(self, variables))
        return regression.slopes, root, impact


def shock_variables(scheme: Identification, variables: Sequence[str]) -> dict[str, str]:
    """The shocks that the scheme keeps, each with the variable that it belongs to."""
    return dict(scheme._shocks or zip(variables, variables, strict=True))


def check_scheme(scheme: Identification, variables: Sequence[str]) -> None:
    """Refuse a scheme that does not fit these variables."""
    scheme._check(variables)


def identify(scheme: Identification, regression: Regression, variables: Sequence[str]) -> FittedVAR:
    """The VAR, with the impact of the shocks that the scheme keeps."""
    slopes, root, impact = scheme._identify(regression, variables)
    return regression.fitted_var(slopes, impact * shock_signs(scheme, variables), root)


def rotated_impact(scheme: Rotation, slopes: Any, root: Any, variables: Sequence[str]) -> Any:
    """The impact that `identify` finds, from the slopes on the lags and the Cholesky factor of the covariance."""
    return scheme._rotate(slopes, root, variables) * shock_signs(scheme, variables)


def count_free_impacts(scheme: Identification, variables: Sequence[str]) -> int:
    """An upper bound on how many impact responses the scheme leaves to be estimated."""
    return scheme._free_impacts(variables)


def variance_divisor(scheme: Identification, periods: int, regressors: int) -> int:
    """The degrees of freedom with which the scheme estimates the shocks' variances."""
    return scheme._divisor(periods, regressors)


def own_columns(scheme: Identification, variables: Sequence[str]) -> np.ndarray:
    """The position of each named shock's variable."""
    return np.array([variables.index(own) for own in shock_variables(scheme, variables).values()])


def shock_signs(scheme: Identification, variables: Sequence[str]) -> np.ndarray:
    """Minus one for each shock that the scheme flips, and one for the others."""
    return np.array([-1.0 if name in scheme.flip else 1.0 for name in shock_variables(scheme, variables)])


def _long_run_equation(regression: Regression, earlier: Array, own: int, policy: int) -> Array:
    """Two-stage least squares, with the later variables in differences so that their levels have no lasting effect."""
    k, size, lags = regression.regressors, regression.size, regression.lags
    unit = np.eye(k + size)

    def column(variable: int, lag: int) -> np.ndarray:
        return unit[(regression.terms + (lag - 1) * size if lag else k) + variable]

    levels = [column(j, lag) for j in range(own + 1) for lag in range(j == own, lags + 1)]
    differences = [
        column(j, lag) - column(j, lag + 1) for j in range(own + 1, size) for lag in range(j >= policy, lags)
    ]
    design = np.stack([*unit[: regression.terms], *levels, *differences], 1)
    # The instruments are the regressors, which span the factor's first rows, and the earlier shocks.
    basis, _ = jnp.linalg.qr(regression.factor[k:] @ earlier) if own else (jnp.zeros((size, 0)), None)
    projected = jnp.concatenate([regression.factor[:k], basis.T @ regression.factor[k:]])
    triangle = jnp.linalg.qr(projected @ np.column_stack([design, column(own, 0)]), mode="r")
    count = design.shape[1]
    return column(own, 0) - design @ solve_triangular(triangle[:count, :count], triangle[:count, count])


def _complete_recursively(first: Array, residual_factor: Array) -> Array:
    """Weights on current values. Each further equation has the earlier variables, instrumented by their shocks."""
    size, known = first.shape
    products, index = residual_factor.T @ residual_factor, jnp.arange(size)

    def add(own: Array, current: Array) -> Array:
        conditions = jnp.where((index < own)[:, None], current.T @ products, jnp.eye(size))
        return current.at[:, own].set(jnp.linalg.solve(conditions, (index == own) * 1.0))

    completed: Array = lax.fori_loop(known, size, add, jnp.pad(first, ((0, 0), (0, size - known))))
    return completed

"""The criterion: a log quasi-likelihood of named parameters. Modes, samplers and the QML need nothing else.

`protocols.py` has what only some criteria can do. The methods with an underscore here have defaults that serve a
user's subclass. The package's own criteria override them, and other modules call them through the functions below.
"""

import abc
import dataclasses
import inspect
from collections.abc import Hashable, Sequence
from typing import Any, Protocol, Self, TypeVar, cast, runtime_checkable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from qbjax.criteria.scale import Scale
from qbjax.results.errors import InputError, check_names
from qbjax.results.status import Code, Status, verdict
from qbjax.runtime.parameters import (
    Jittable,
    Params,
    WatchedParams,
    as_finite_scalars,
    as_scalars,
    copy_of,
    replace_field,
)
from qbjax.runtime.snapshot import Snapshot
from qbjax.runtime.tracing import to_python
from qbjax.runtime.user_code import names_read

C = TypeVar("C", bound="Criterion")

_RESERVED = ("contributions", "evaluate", "fix", "fixed", "log_likelihood", "status")


class Criterion(Jittable):
    """A log quasi-likelihood of named parameters. Subclass it to estimate by a criterion of your own.

    A subclass is an equinox module: it declares its data as fields, which become the arguments of its constructor. It
    must define `evaluate`. That gives it modes, the samplers, the marginal likelihoods, experiments, saving and the
    report.

    It may also define `contributions(self, params)`, which returns a vector with one term for each period. The terms
    must add up to `evaluate(params)`. Their gradients are the scores, which give the sandwich errors and the check of
    identification.

    Attributes
    ----------
    fixed : dict
        The parameters that `fix` has made constants, with their values.

    Examples
    --------
    >>> import jax
    >>> import numpy as np
    >>> import qbjax as qb
    >>> class Poisson(qb.Criterion):
    ...     counts: jax.Array
    ...
    ...     def contributions(self, params):
    ...         return jax.scipy.stats.poisson.logpmf(self.counts, params["rate"])
    ...
    ...     def evaluate(self, params):
    ...         return self.contributions(params).sum()
    >>> round(float(Poisson(np.array([0, 1, 2])).log_likelihood({"rate": 1.0})), 3)
    -3.693
    """

    _fixed: dict[str, Any] = eqx.field(default_factory=dict, kw_only=True, repr=False)
    _evaluate_as: Snapshot | None = eqx.field(default=None, kw_only=True, repr=False, static=True)
    _contributions_as: Snapshot | None = eqx.field(default=None, kw_only=True, repr=False, static=True)

    def __new__(cls, *arguments: Any, **options: Any) -> Self:
        criterion = super().__new__(cls)
        vars(criterion).update(_unset())  # a subclass's own __init__ need not know of them
        return criterion

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if taken := [name for name in inspect.get_annotations(cls) if name in _RESERVED]:
            raise InputError(
                f"{cls.__name__} has a field {taken[0]!r}, and a criterion needs that name. Rename the field."
            )
        if "_log_likelihood" in vars(cls) and "evaluate" not in vars(cls):
            cls.evaluate = vars(cls)["_log_likelihood"]  # type: ignore[method-assign]  # its name in version 0.1

    @abc.abstractmethod
    def evaluate(self, params: Params) -> Float[ArrayLike, ""]:
        """Compute the log quasi-likelihood. This is the method that a subclass writes, as a pure JAX function.

        To get the criterion's value, call `log_likelihood`, which supplies the fixed parameters.

        Parameters
        ----------
        params : dict
            A scalar for each parameter, the fixed ones included.

        Returns
        -------
        scalar
            Higher is better. Where it is not finite, the likelihood is taken to be zero.
        """

    def log_likelihood(self, params: Params) -> Float[Array, ""]:
        """The log quasi-likelihood. It works under `jax.jit`, `jax.vmap`, `jax.grad` and `jax.hessian`.

        Parameters
        ----------
        params : dict
            A number for each parameter that is not fixed.

        Returns
        -------
        scalar array
            It is -inf where the model has no answer, and `status` then says why. It is never NaN.
        """
        return _finite_or_impossible(_value_at(self, all_values(self, params)))

    def status(self, params: Params) -> Status:
        """Whether the criterion is defined at some parameters, and if not, why.

        Parameters
        ----------
        params : dict
            A number for each parameter that is not fixed.

        Returns
        -------
        Status
        """
        return self._status_at(all_values(self, params))

    @property
    def fixed(self) -> dict[str, float]:
        """The parameters that `fix` has made constants, with their values."""
        return {name: to_python(value) for name, value in self._fixed.items()}

    def fix(self, **values: float) -> Self:
        """Make some parameters constants.

        Parameters
        ----------
        **values : float
            Their values, by name.

        Returns
        -------
        Criterion
            A copy, which no longer takes those parameters.
        """
        if (known := self._declared_parameters()) is not None:
            check_names(values, known, "parameter")
        return with_fixed(self, self._fixed | as_finite_scalars(values))

    def _with_fixed_values(self, params: Params) -> dict[str, Any]:
        """For an `evaluate` that has defaults, which would otherwise replace a fixed value that a caller left out."""
        return self._fixed | as_scalars(dict(params.items()))

    def _declared_parameters(self) -> Sequence[str] | None:
        return None

    def _parameters_read(self) -> Sequence[str] | None:
        return names_read(self.evaluate, name=_signature(self))

    def _pinned(self, names: Sequence[str]) -> Self:
        _check_fields(self)
        names, data = [*names, *self._fixed], _data_of(self)
        value = Snapshot.take(_checked_value, names, data, name=_signature(self), earlier=self._evaluate_as)
        value.check_reads(names)
        terms = None
        if isinstance(self, HasContributions):
            label = f"{type(self).__name__}.contributions(params)"
            terms = Snapshot.take(_checked_terms, names, data, name=label, earlier=self._contributions_as)
        return replace_field(replace_field(self, "_evaluate_as", value), "_contributions_as", terms)

    def _comparison_scale(self, names: Sequence[str]) -> Scale:
        leaves = jax.tree.leaves(with_fixed(self, {}))
        return Scale.of_arrays(x for x in leaves if eqx.is_array(x) and x.size > 1 and _is_real(x))

    def _status_at(self, params: Params) -> Status:
        return verdict((~jnp.isfinite(_value_at(self, params)), Code.UNDEFINED, lambda: _missing_data(self)))

    def _for_kernels(self) -> Self:
        return self


@runtime_checkable
class HasContributions(Protocol):
    """A criterion that is a sum over periods."""

    def contributions(self, params: Params) -> Any: ...


def fixed_values(criterion: Criterion) -> dict[str, Any]:
    """`criterion.fixed` as arrays, which compiled programs take as data."""
    return criterion._fixed


def with_fixed(criterion: C, values: dict[str, Any]) -> C:
    """A copy in which exactly these parameters are fixed. Nothing is checked."""
    return replace_field(criterion, "_fixed", values)


def all_values(criterion: Criterion, params: Params) -> dict[str, Any]:
    """The free parameters `params`, and the fixed ones."""
    scalars = as_scalars(params)
    if clash := sorted(scalars.keys() & criterion._fixed.keys()):
        raise InputError(f"The parameter {clash[0]!r} is fixed in this criterion. Leave it out, or call fix again.")
    return scalars | criterion._fixed


def declared_parameters(criterion: Criterion) -> Sequence[str] | None:
    """The parameters that it takes, if a model declares them."""
    return criterion._declared_parameters()


def parameters_read(criterion: Criterion) -> Sequence[str] | None:
    """The parameters that it uses, if they can be found out. This may trace the user's code."""
    return criterion._parameters_read()


def pinned(criterion: C, names: Sequence[str]) -> C:
    """A copy that holds the user's code to what it computes now. Compiled programs may be looked up only by such a one.

    It refuses, without compiling, to be evaluated with these parameters free.
    """
    return criterion._pinned(names)


def contributions_at(criterion: Criterion, params: Params) -> Any:
    """The terms of a criterion that `HasContributions`. `params` includes the fixed ones."""
    if criterion._contributions_as is None:
        return cast(HasContributions, criterion).contributions(WatchedParams(params))
    return criterion._contributions_as(params, _data_of(criterion))


def scale_of(criterion: Criterion, names: Sequence[str]) -> Scale:
    """Digests of its data and its weights, with these parameters free."""
    return criterion._comparison_scale(names)


def for_kernels(criterion: C) -> C:
    """A copy without what an evaluation does not need, so that compiled programs neither carry it nor depend on it."""
    return criterion._for_kernels()


def _unset() -> dict[str, Any]:
    return {"_fixed": {}, "_evaluate_as": None, "_contributions_as": None}


def _data_of(criterion: C) -> C:
    """A copy with only the fields that the subclass declares."""
    bare = copy_of(criterion)
    vars(bare).update(_unset())
    return bare


def _value_at(criterion: Criterion, params: Params) -> Any:
    if criterion._evaluate_as is None:
        return criterion.evaluate(WatchedParams(params))
    return criterion._evaluate_as(params, _data_of(criterion))


@jax.jit
def _finite_or_impossible(value: ArrayLike) -> Array:
    return jnp.where(value < jnp.inf, jnp.asarray(value, float), -jnp.inf)  # type: ignore[operator]


def _signature(criterion: Criterion) -> str:
    return f"{type(criterion).__name__}.evaluate(params)"


def _is_real(array: Any) -> bool:
    return any(jax.dtypes.issubdtype(array.dtype, kind) for kind in (jnp.floating, jnp.integer, jnp.bool_))


def _is_numeric(array: Any) -> bool:
    return isinstance(array, jax.Array) or array.dtype.kind in "biufc"


def _leaves_by_field(criterion: Criterion) -> list[tuple[str, Any]]:
    values = vars(criterion)
    return [(x.name, leaf) for x in dataclasses.fields(criterion) for leaf in jax.tree.leaves(values.get(x.name))]


def _check_fields(criterion: Criterion) -> None:
    """Arrays are passed to compiled programs. Everything else looks a program up, and so needs a hash."""
    for name, leaf in _leaves_by_field(criterion):
        if not (_is_numeric(leaf) if eqx.is_array(leaf) else isinstance(leaf, Hashable)):
            kind = f"an array of type {leaf.dtype}" if eqx.is_array(leaf) else f"a {type(leaf).__name__}"
            raise InputError(
                f"The field {name!r} of {type(criterion).__name__} holds {kind}, which JAX cannot take. Give it an "
                "array of numbers, such as np.asarray(values, float), or a tuple if these are names."
            )


def _missing_data(criterion: Criterion) -> str:
    """The likeliest reason why a user's criterion is undefined, if it applies."""
    for name, leaf in _leaves_by_field(criterion):
        if eqx.is_inexact_array(leaf) and not isinstance(leaf, jax.core.Tracer) and np.isnan(leaf).any():
            return (
                f"The criterion is not finite, and its field {name!r} holds NaN. Drop those rows, or fill them with "
                "zeros and give them no weight."
            )
    return ""


def _checked_value(params: Params, criterion: Criterion) -> Any:
    name, value = type(criterion).__name__, criterion.evaluate(params)
    if not eqx.is_array_like(value) or jnp.shape(value) != ():
        found = f"an array of shape {jnp.shape(value)}" if eqx.is_array(value) else f"a {type(value).__name__}"
        raise InputError(f"{name}.evaluate returns {found}. It must return one number: add up the terms.")
    return value


def _checked_terms(params: Params, criterion: HasContributions) -> Any:
    name, terms = type(criterion).__name__, criterion.contributions(params)
    if not eqx.is_array(terms) or terms.ndim != 1 or len(terms) < 2:
        found = f"an array of shape {terms.shape}" if eqx.is_array(terms) else f"a {type(terms).__name__}"
        raise InputError(f"{name}.contributions returns {found}. It must return a vector with a term for each period.")
    return terms

"""A model's minimal state space, and how many parameters its reduced form has."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, PRNGKeyArray

from qbjax.criteria.base import fixed_values
from qbjax.criteria.likelihood.filtering import kalman_problem
from qbjax.criteria.likelihood.gaussian import Likelihood
from qbjax.inference.classical.deviance import Deviance, StructuralDeviance, space_of
from qbjax.linalg.levenberg_marquardt import Vector
from qbjax.posterior.optimize.parameter_space import Bounds, Space, scatter
from qbjax.results.display import Result
from qbjax.results.errors import InputError
from qbjax.results.status import Code, Status, verdict
from qbjax.results.wording import Paper
from qbjax.runtime.compilation import Polish, batched, compiled
from qbjax.runtime.keys import as_key
from qbjax.runtime.parameters import Params
from qbjax.runtime.tracing import is_traced
from qbjax.statespace import minimal
from qbjax.statespace.minimal import Form
from qbjax.statespace.spectrum import information_root
from qbjax.statespace.state_space import StateSpace, state_space_of
from qbjax.statespace.system import Dynamics, System

_POINTS = 64
_RANKED_POINTS = 8
_NUDGED = 3
_NEGLIGIBLE = 1e-10  # a singular value over its matrix's norm, at the median point
_DOUBTFUL = 100.0  # the factor around that within which a rank is in doubt


class UnrestrictedDeviance(Deviance):
    """The deviance in a reduced form's entries, and then its free means. Both are in units of the series' sizes."""

    likelihood: Likelihood
    sizes: Any
    constant: Any
    form: Form = eqx.field(static=True)
    free_means: tuple[int, ...] = eqx.field(static=True)
    shocks: int = eqx.field(static=True)

    def vector(self, system: System) -> Vector:
        means = ((system.constant - self.constant) / self.sizes)[np.array(self.free_means, int)]
        return jnp.concatenate([self.form.vector(minimal.rescale(system, 1 / self.sizes)), means])

    def dynamics(self, x: Vector, *, margin: bool = False) -> Dynamics:
        entries, means = jnp.split(x, [len(x) - len(self.free_means)])
        constant = self.constant / self.sizes + means @ np.eye(len(self.sizes))[list(self.free_means)]
        system = minimal.rescale(self.form.system(entries, constant, self.shocks), self.sizes)
        return Dynamics(system, jnp.asarray(int(Code.OK)), None, None)


class MinimalFormDetails(eqx.Module):
    """What a `MinimalForm` keeps besides its counts, for `reduced_form` and the confidence sets."""

    warning: str = eqx.field(static=True)
    """Why the ranks are in doubt, or nothing."""
    form: Form = eqx.field(static=True)
    free_means: tuple[int, ...] = eqx.field(static=True)
    """The series whose means depend on the parameters."""
    structural: StructuralDeviance
    space: Space
    roots: Any
    """`[point, row, parameter]`: roots of the information in the model's parameters, with a norm of one."""


class MinimalForm(Result):
    """Ranks that hold at almost all values of the parameters. `minimal_form` returns it.

    The model's own state space is minimal if `observable` and `reachable` both equal `states`.

    Attributes
    ----------
    names : tuple of str
        The free parameters.
    states : int
        The number of states in `likelihood.state_space`.
    observable : int
        The rank of the observability matrix.
    reachable : int
        The rank of the reachability matrix.
    order : int
        The fewest states of an ABCD form.
    entries : int
        The number of the reduced form's free entries, means included.
    degrees_of_freedom : int
        How many combinations of those entries the data identify.
    structural_rank : int
        How many combinations of the model's own parameters the data identify.
    status : Status
        It is unreliable if some roots cancel or nearly do, so that the ranks are in doubt.

    Examples
    --------
    >>> import qbjax as qb
    >>> import numpy as np
    >>> def ar1(params):
    ...     return qb.StateSpace(transition=params["rho"], impact=1.0, loading=1.0)
    >>> data = np.random.default_rng(6).normal(size=(50, 1))  # the true rho is zero
    >>> likelihood = qb.Likelihood(ar1, data, sequential=True)
    >>> form = qb.minimal_form(likelihood, {"rho": (-0.9, 0.9)}, key=0)
    >>> form.order, form.degrees_of_freedom, form.structural_rank
    (1, 2, 1)
    """

    names: tuple[str, ...] = eqx.field(static=True)
    states: int = eqx.field(static=True)
    observable: int = eqx.field(static=True)
    reachable: int = eqx.field(static=True)
    order: int = eqx.field(static=True)
    entries: int = eqx.field(static=True)
    degrees_of_freedom: int = eqx.field(static=True)
    structural_rank: int = eqx.field(static=True)
    _details: MinimalFormDetails

    @property
    def status(self) -> Status:
        """It is unreliable if the ranks are in doubt."""
        return verdict((bool(self._details.warning), Code.UNRELIABLE, self._details.warning))

    def state_space(self, params: Params) -> StateSpace:
        """Write the model in a balanced ABCD form with `order` states.

        Parameters
        ----------
        params : dict of str to float
            A value for each free parameter.

        Returns
        -------
        StateSpace
            The model at these parameters. Its matrices are NaN if the model has no solution there.
        """
        return _balanced(self._details.structural, self._details.space.vector(params), self.order)

    def to_frame(self) -> pd.DataFrame:
        """Tabulate the ranks and the counts.

        Returns
        -------
        DataFrame
            A row for each of them, in the column `count`.
        """
        fields = "states", "observable", "reachable", "order", "entries", "degrees_of_freedom", "structural_rank"
        return pd.DataFrame({"count": {name: getattr(self, name) for name in fields}})

    def _paper(self, level: float | None) -> Paper:
        return Paper("Minimal form of the state space", "Quantity")

    def _heading(self) -> str:
        return f"Minimal form: {self.order} states, {self.degrees_of_freedom} degrees of freedom, {self.status.name}"

    def _remarks(self) -> list[str]:
        form = self._details.form
        timing = "x(t-1) + D e(t)" if form.lagged else "x(t)"
        states = f"{form.order} state{'s' * (form.order != 1)}"
        equations = f"The reduced form is x(t) = A x(t-1) + B e(t), y(t) = mean + C {timing}, with {states}."
        return [equations, self._details.warning]


def minimal_form_details(form: MinimalForm) -> MinimalFormDetails:
    return form._details


def check_strong(form: MinimalForm, strong: Sequence[str]) -> None:
    """Each of them takes a degree of freedom away, which is right only if the data can tell them apart."""
    if strong and not is_traced(form):
        rank = _rank_of(form._details.roots[..., np.isin(form.names, list(strong))])
        if rank < len(strong):
            raise InputError(
                f"The data identify only {rank} combination(s) of the strong parameters {', '.join(strong)}. "
                "Leave out those that cannot be told apart."
            )


def check_form_fits(form: MinimalForm, likelihood: Likelihood, names: tuple[str, ...]) -> None:
    """Refuse a form that was computed for another likelihood, or with other parameters free."""

    def layout(one: Likelihood) -> Any:
        return (
            one.series,
            one.demean,
            kalman_problem(one).errors.pairs,
            kalman_problem(one).errors.names,
            set(fixed_values(one)),
        )

    if (form.names, layout(form._details.structural.likelihood)) != (names, layout(likelihood)):
        raise InputError(
            "form was computed for other series, options or parameters. Call minimal_form on this likelihood."
        )


def unrestricted(
    likelihood: Likelihood, system: System, form: Form, free_means: tuple[int, ...]
) -> UnrestrictedDeviance:
    return UnrestrictedDeviance(
        likelihood, minimal.spreads(system), system.constant, form, free_means, system.noise.shape[1]
    )


def minimal_form(
    likelihood: Likelihood, bounds: Bounds, key: PRNGKeyArray, *, start: Params | None = None
) -> MinimalForm:
    """Check observability and reachability at random parameters, and count the reduced form's degrees of freedom.

    The reduced form is the smallest state space that can reproduce the model, with its entries left free. This function
    does not work under `jit`.

    Parameters
    ----------
    likelihood : Likelihood
        The model's likelihood. It must have a stationary start, as with `initial="stationary"`.
    bounds : dict
        The pair `(lower, upper)` for each free parameter. A side may be infinite.
    key : JAX key or int
        The random key, or a seed, for the points at which the ranks are taken.
    start : dict of str to float, optional
        The random points lie around it. The default is a model's calibration, or else the middle of the bounds.

    Returns
    -------
    MinimalForm
        The ranks and the counts. `reduced_form` takes it as `form`.

    Examples
    --------
    >>> import qbjax as qb
    >>> import numpy as np
    >>> def ar1(params):
    ...     return qb.StateSpace(transition=params["rho"], impact=1.0, loading=1.0)
    >>> data = np.random.default_rng(6).normal(size=(50, 1))  # the true rho is zero
    >>> likelihood = qb.Likelihood(ar1, data, sequential=True)
    >>> form = qb.minimal_form(likelihood, {"rho": (-0.9, 0.9)}, key=0)
    >>> form.order, form.degrees_of_freedom, form.structural_rank
    (1, 2, 1)
    """
    space = space_of(likelihood, bounds, start, "minimal_form")
    if is_traced(likelihood, space, key):
        raise InputError(
            "The minimal form sets sizes, so it cannot be traced. Compute it outside, and pass it or its count."
        )
    structural = StructuralDeviance(likelihood, space.names)
    points = scatter(space, space.guess, as_key(key), 4 * _POINTS)[1 : 2 * _POINTS + 1]
    systems, sound = _systems(structural, points)
    if sound.sum() < _RANKED_POINTS:
        raise InputError(
            "The model has a stationary solution at almost no point near the start. There: "
            f"{likelihood.status(space.params(space.guess)).message} Give another start, or narrower bounds."
        )
    points, systems = jax.tree.map(lambda rows: rows[sound][-_POINTS:], (points, systems))
    ranks = [_rank(sizes) for sizes in _singular_values(None, systems)]
    (observable, _), (reachable, _), *orders = ranks
    series, shocks = len(likelihood.series), systems.noise.shape[2]
    forms = [Form(lagged, order) for lagged, (order, _) in zip((True, False), orders, strict=True)]
    form = min(forms, key=lambda form: form.most_identified(series, shocks))
    means = tuple(np.flatnonzero(np.ptp(systems.constant, axis=0) > 1e-9 * (1 + abs(systems.constant[0]))).tolist())
    # The last rows are moved off the model. If the rank rises there, the model lies on a singularity of the form.
    rows, nudges = points[np.arange(-_RANKED_POINTS, _NUDGED)], np.repeat([0, 0.05], [_RANKED_POINTS, _NUDGED])
    sizes, roots = _information((structural, space.scale, form, means), rows, nudges)
    free, nearby, own = _rank(sizes[:-_NUDGED]), _rank(sizes[-_NUDGED:]), _rank_of(roots)
    doubt = (
        "Some roots cancel or nearly do, so the ranks are in doubt, and the reduced form may be weakly identified. "
        "Check the sets with other degrees_of_freedom."
    )
    counts = (
        systems.states,
        observable,
        reachable,
        orders[0][0],
        form.entries(series, shocks) + len(means),
        free[0],
        own,
    )
    doubted = orders[not form.lagged][1] or free[1] or nearby[0] > free[0]
    return MinimalForm(space.names, *counts, MinimalFormDetails(doubt * doubted, form, means, structural, space, roots))


def _rank_of(roots: Any) -> int:
    sizes = np.linalg.svd(np.nan_to_num(roots), compute_uv=False)
    return _rank(sizes)[0]


def _rank(sizes: Any) -> tuple[int, bool]:
    """From singular values `[point, rank]`. Also whether one of them is too near the threshold to tell."""
    typical = np.median(np.nan_to_num(sizes), 0) / _NEGLIGIBLE
    return int((typical > 1).sum()), bool(((typical > 1 / _DOUBTFUL) & (typical < _DOUBTFUL)).any())


@batched(cpu_rows=_POINTS, polish=Polish.NONE)
def _systems(structural: StructuralDeviance, x: Vector) -> tuple[System, Array]:
    dynamics = structural.dynamics(x)
    return dynamics.system, kalman_problem(structural.likelihood).start(dynamics)[1]


@batched(cpu_rows=_POINTS // 2, pad=True, polish=Polish.NONE)
def _singular_values(_: None, system: System) -> tuple[Array, ...]:
    return minimal.singular_values(system)


@batched(cpu_rows=1, polish=Polish.NONE)
def _information(
    shared: tuple[StructuralDeviance, Vector, Form, tuple[int, ...]], x: Vector, nudge: Array
) -> tuple[Array, Array]:
    """The singular values of the information's root in the reduced form's entries, and that root in the parameters."""
    structural, scale, (lagged, order), means = shared

    def root(deviance: Deviance, x: Vector, ways: Array) -> tuple[Array, System]:
        along = jax.vmap(lambda way: jax.jvp(lambda x: deviance.dynamics(x).system, (x,), (way,)), out_axes=(None, 0))
        system, changes = along(ways)
        matrix = information_root(system, changes, deviance.likelihood.nobs)
        return matrix / jnp.linalg.norm(matrix), system

    own, system = root(structural, x, jnp.diag(scale))
    free = unrestricted(structural.likelihood, system, Form(lagged, order), means)
    entries = free.vector(system)
    entries += nudge * np.sin(np.arange(1.0, 1 + len(entries)) ** 2)
    return jnp.linalg.svd(root(free, entries, jnp.eye(len(entries)))[0], compute_uv=False), jnp.linalg.qr(own, mode="r")


@compiled
def _balanced(structural: StructuralDeviance, x: Vector, order: int) -> StateSpace:
    dynamics = structural.dynamics(x)
    free = unrestricted(structural.likelihood, dynamics.system, Form(True, order), ())
    system = free.dynamics(free.vector(dynamics.system)).system
    return state_space_of(jax.tree.map(lambda part: jnp.where(Status(dynamics.code).ok, part, jnp.nan), system))

"""The public `Model`: a DSGE model whose equations are a Python function."""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
from jaxtyping import PRNGKeyArray

from qbjax.dsge.blocks.measured import MeasuredInSequence
from qbjax.dsge.blocks.model import BlockModel, with_block
from qbjax.dsge.blocks.solution import SequenceSolution
from qbjax.dsge.calibrated import CalibratedModel
from qbjax.dsge.counterpart import Counterpart
from qbjax.dsge.covariances import Covariances
from qbjax.dsge.equations import Equations
from qbjax.dsge.file import ModelFile, beside_a_block, estimation_blocks_of
from qbjax.dsge.higher.impulses import Kind, Place, Size
from qbjax.dsge.information import Information
from qbjax.dsge.joined import counterpart_of
from qbjax.dsge.measured import Measured
from qbjax.dsge.projection_responses import ProjectionResponses
from qbjax.dsge.simulated import simulated_counterpart
from qbjax.dsge.solution import Solution
from qbjax.dsge.steady_state import SteadyState, Values
from qbjax.dsge.var_responses import VARResponses
from qbjax.expressions.responses import Definitions
from qbjax.model_protocol import StructuralModel
from qbjax.results.errors import InputError
from qbjax.runtime.parameters import Params, as_finite_scalars, replace_field
from qbjax.statespace.source import Setup
from qbjax.target import Target


class Model(StructuralModel):
    """A DSGE model, solved to first, second or third order around its steady state.

    Parameters
    ----------
    equations : callable
        A pure JAX function of `(next, current, previous, shocks, params)`. Each argument gives its values by name, as
        `current.c` or `current["c"]`. It returns one residual for each variable, as a list, or as a dict that names
        the equations.
    variables : sequence of str
        The variables' names.
    shocks : sequence of str
        The shocks' names.
    parameters : dict of str to float
        The calibration, with a value for every parameter.
    steady_state : callable, dict or float, optional
        A closed form: a function from the parameters to a dict of values, such a dict, or one number for all
        variables (0 for a model in deviations). A variable left out is zero. It may set parameters too.
    guess : callable, dict or float, optional
        Where Newton's method starts if there is no closed form, in the same forms. The default is zero.
    shock_sd : dict, optional
        Standard deviations by shock, each a number or a parameter's name. The default is one.
    shock_correlations : dict, optional
        Correlations by pair of shocks, each a number or a parameter's name. The default is zero.
    information : dict, optional
        Shocks that only some variables see on impact, as `{shock: {variable: equation}}`. An equation is given by its
        name or by its position from 0.
    responses : dict of str to str or callable, optional
        Formulas by name, such as `{"output": "100*(gdp + cumsum(muz))"}`. A target may refer to them as to variables.
        A JAX function may take a formula's place. It gets a dict of one shock's paths and the parameters by name, and
        returns one path.

    Attributes
    ----------
    file : ModelFile or None
        The priors, observables and notes of the `.mod` file, if the model was read from one.

    Examples
    --------
    >>> import qbjax as qb
    >>> def equations(next, current, previous, shocks, params):
    ...     return [current.y - params.rho * previous.y - shocks.e]
    >>> model = qb.Model(equations, variables=["y"], shocks=["e"], parameters={"rho": 0.5}, steady_state=0)
    >>> model
    Model(1 variables, 1 shocks, 1 parameters)
    >>> model.replace(parameters={"rho": 0.9}).parameters
    {'rho': 0.9}
    """

    _calibrated: CalibratedModel
    file: ModelFile | None = eqx.field(static=True, default=None)

    def __init__(
        self,
        equations: Callable[..., Any],
        *,
        variables: Sequence[str],
        shocks: Sequence[str],
        parameters: Params,
        steady_state: Values | None = None,
        guess: Values | None = None,
        shock_sd: Mapping[str, float | str] | None = None,
        shock_correlations: Mapping[tuple[str, str], float | str] | None = None,
        information: Information | None = None,
        responses: Definitions | None = None,
    ) -> None:
        if not callable(equations):
            raise InputError("A model needs a function of (next, current, previous, shocks, params) first.")
        calibration = as_finite_scalars(parameters)
        names = _names(variables, "variables"), _names(shocks, "shocks"), tuple(parameters)
        for name, count in Counter(sum(names, ())).items():
            if count > 1:
                raise InputError(f"The name {name!r} is declared {count} times. Give each thing its own name.")
        declared = Equations(equations, *names)
        rule = SteadyState.declare(declared, steady_state, guess, calibration)
        calibrated = CalibratedModel.declare(
            rule,
            calibration,
            shock_sd or {},
            shock_correlations or {},
            declared_variables=len(declared.variables),
            declared_parameters=len(parameters),
            computed_from={},
        )
        self._calibrated = calibrated.with_information(information or {}).with_responses(responses or {})

    def replace(
        self,
        *,
        parameters: Params | None = None,
        information: Information | None = None,
        responses: Definitions | None = None,
    ) -> "Model":
        """Make a copy with some calibrated values changed, or with other information restrictions or responses.

        Parameters
        ----------
        parameters : dict of str to float, optional
            New values for some parameters. The others keep theirs.
        information : dict, optional
            Restrictions as for `Model`, in place of all the present ones. An empty dict removes them.
        responses : dict of str to str or callable, optional
            Formulas by name, in place of all the present ones.

        Returns
        -------
        Model
            The copy. This model does not change.
        """
        calibrated = self._calibrated.with_parameters(parameters or {})
        if information is not None:
            calibrated = calibrated.with_information(information)
        if responses is not None:
            calibrated = calibrated.with_responses(responses)
        return replace_field(self, "_calibrated", calibrated)

    def with_block(
        self,
        jacobians: Any,
        *,
        replaces: Sequence[str | int],
        parameters: Params | None = None,
        periods: int | None = None,
    ) -> "Model":
        """Replace some equations by Jacobians between whole paths, such as those of heterogeneous households.

        The new model is solved to first order in the sequence space (Auclert, Bardóczy, Rognlie and Straub, 2021).
        The replaced equations still set its steady state.

        Parameters
        ----------
        jacobians : dict or callable
            `{output: {input: J}}`, where `J[t, s]` is the derivative of the output in period t by the input in period
            s, in the variables' own units. An output is a variable, and an input is a variable or a shock. It may be a
            `JacobianDict` of sequence-jacobian, or a JAX function from a dict of the parameters to either.
        replaces : sequence of str or int
            One equation for each output, by its name or by its position from 0.
        parameters : dict of str to float, optional
            New parameters for that function, with their values.
        periods : int, optional
            The number of periods over which the model is solved. The default is the Jacobians' size.

        Returns
        -------
        Model
            A copy with the block, to which further blocks can be added. Its `solve` gives a `SequenceSolution`.

        Examples
        --------
        >>> import qbjax as qb
        >>> import numpy as np
        >>> def equations(next, current, previous, shocks, params):
        ...     return {"euler": current.c - next.c + current.r, "policy": current.r - 0.5 * previous.r - shocks.e}
        >>> model = qb.Model(equations, variables=["c", "r"], shocks=["e"], parameters={}, steady_state=0)
        >>> future_rates = -np.triu(np.ones((100, 100)))
        >>> swapped = model.with_block({"c": {"r": future_rates}}, replaces=["euler"])
        >>> swapped.solve().irf(2)[:, 0, 0].round(6).tolist()
        [-2.0, -1.0, -0.5]
        """
        calibrated = with_block(self._calibrated, jacobians, replaces, parameters or {}, periods)
        return as_model(calibrated, self.file and beside_a_block(self.file))

    @property
    def variables(self) -> tuple[str, ...]:
        """The variables' names, in their declared order."""
        return self._calibrated.variables

    @property
    def auxiliary_variables(self) -> tuple[str, ...]:
        """The names of the variables that stand for a file's long leads and lags."""
        solver = self._calibrated.solver
        return solver.equations.variables[solver.declared :]

    @property
    def shocks(self) -> tuple[str, ...]:
        """The shocks' names, in their declared order."""
        return self._calibrated.shocks

    @property
    def parameters(self) -> dict[str, Any]:
        """A copy of the calibration, as a dict of values by name."""
        calibrated = self._calibrated
        values = {name: calibrated.calibration[name] for name in calibrated.users_parameters}
        return {name: v if isinstance(v, jax.core.Tracer) else float(v) for name, v in values.items()}

    def solve(self, params: Params | None = None, *, order: int = 1) -> Solution:
        """Solve the model by perturbation. This works under `jit`, `vmap` and `grad`.

        Parameters
        ----------
        params : dict of str to float, optional
            Values that override the calibration.
        order : {1, 2, 3}, default 1
            The order of the approximation. Above the first, the shocks are taken to be normal, and paths are pruned.

        Returns
        -------
        Solution
            The steady state and the decision rules. If there is no unique stable solution, its `status` says why.
        """
        calibrated = self._calibrated
        rules = calibrated.solve(params, calibrated.checked_order(order))
        if isinstance(calibrated, BlockModel):
            return SequenceSolution(rules, calibrated.responses, calibrated)
        return Solution(rules, calibrated.responses)

    def responses(
        self,
        target: Target,
        *,
        size: Size = "sd",
        parts: Mapping[str, Callable[[Any], Any]] | None = None,
        order: int = 1,
        kind: Kind = "deterministic",
        start: Place = None,
    ) -> Counterpart:
        """Make the function from parameters to the impulse responses that a target lists.

        Parameters
        ----------
        target : Target
            Each of its labels names a shock of the model, a variable or a named response, and a horizon. It may
            also come from `qb.steady_state_target` or `qb.join_targets`. One solution of the model serves all parts.
        size : {"sd", "unit"}, float or dict of str to float, default "sd"
            Whether the shocks are of one standard deviation or of size one. A number of either sign counts standard
            deviations, and a dict gives that by shock. The responses to a shock that the target normalises are then
            scaled as they are there.
        parts : dict of str to callable, optional
            For a joined target, other counterparts by the part's name: one of this model's, such as
            `model.var_responses(part)`, or your own JAX function from a dict of the model's parameters to a vector.
            A part without labels needs one.
        order : {1, 2, 3}, default 1
            The order of the solution. At first order, a named response's formula applies to deviations from the steady
            state. Above it, the formula applies to the levels with and without the shock, and the two are subtracted.
        kind : {"deterministic", "generalised", "average"}, default "deterministic"
            Above first order, which paths are compared. The first kind has no other shocks, though agents expect them.
            A generalised response is the change in the expected path on learning the shock. An average one adds the
            shock to random ones in a random state, as Dynare's simulated responses do.
        start : {"stochastic steady state", "ergodic mean", "steady state"} or dict of str to float, optional
            Above first order, the state in which the shock hits. A dict gives the variables' levels in the period
            before, and one that it leaves out is at its steady state. The default is the stochastic steady state, or
            the ergodic mean for a generalised response.

        Returns
        -------
        callable
            A pure JAX function `f` for `qb.MinimumDistance`. `f(params)` is the vector in the target's order, at the
            calibration overridden by the dict `params`. It is NaN where the model has no unique stable solution,
            and `f.status(params)` says why.
        """
        solver = self._calibrated.solver
        impulse = solver.impulse(size, kind, start, order := self._calibrated.checked_order(order))
        return counterpart_of(self._calibrated, as_model, target, impulse, order, parts)

    def var_responses(self, target: Target, *, observables: Mapping[str, str] | None = None) -> VARResponses:
        """Make the function from parameters to the responses that the target's VAR finds in the model's population.

        That VAR has the same lags and identification, so both sides of the match share their truncation bias. The
        model is solved to first order.

        Parameters
        ----------
        target : Target
            A target from `VAR.target`.
        observables : dict of str to str, optional
            Formulas for the VAR's variables, such as `{"growth": "100*diff(y)"}`. One that is left out is the model's
            response or variable of its name.

        Returns
        -------
        callable
            A pure JAX function `f` for `qb.MinimumDistance`. `f(params)` is the vector in the target's order, at the
            calibration overridden by the dict `params`. It is NaN where the model has no unique stationary solution,
            and `f.status(params)` says why.
        """
        return VARResponses(self._calibrated, as_model, target, observables)

    def projection_responses(
        self, target: Target, *, observables: Mapping[str, str] | None = None
    ) -> ProjectionResponses:
        """Make the function from parameters to the responses that the target's projections find in the model.

        Those are the projections in the model's population, with the same lags, controls and identification. So both
        sides of the match share the bias from too few lags or variables, though not that from a small sample.
        The model is solved to first order.

        Parameters
        ----------
        target : Target
            A target from `LocalProjections.target`. A shock that is observed or instrumented stands for the model's
            shock of its name.
        observables : dict of str to str, optional
            Formulas for the projections' variables, such as `{"growth": "100*diff(y)"}`. One that is left out is the
            model's response or variable of its name.

        Returns
        -------
        callable
            A pure JAX function `f` for `qb.MinimumDistance`. `f(params)` is the vector in the target's order, at the
            calibration overridden by the dict `params`. It is NaN where the model has no unique stable solution or
            no such projection, and `f.status(params)` says why.

        Examples
        --------
        >>> import qbjax as qb
        >>> def equations(next, current, previous, shocks, params):
        ...     return [current.inflation - params.rho * previous.inflation - shocks.e]
        >>> model = qb.Model(equations, variables=["inflation"], shocks=["e"], parameters={"rho": 0.5}, steady_state=0)
        >>> target = qb.LocalProjections(qb.datasets.us_var()[["inflation"]], lags=2).target(max_horizon=2)
        >>> model.projection_responses(target)().round(3).tolist()
        [1.0, 0.5, 0.25]
        """
        return ProjectionResponses(self._calibrated, as_model, target, observables)

    def covariances(self, target: Target, *, order: int = 1) -> Covariances:
        """Make the function from parameters to the covariances that a target lists.

        Parameters
        ----------
        target : Target
            A target from `qb.covariance_target`, whose series are named as the model's variables are.
        order : {1, 2, 3}, default 1
            The order of the solution. Above the first, these are the exact covariances of its pruned state space.

        Returns
        -------
        callable
            A pure JAX function `f` for `qb.MinimumDistance`. `f(params)` is the vector in the target's order, at the
            calibration overridden by the dict `params`. It is NaN where the model has no unique stationary solution,
            and `f.status(params)` says why.
        """
        return Covariances(self._calibrated, as_model, target, order)

    def simulated_moments(
        self,
        target: Target,
        key: PRNGKeyArray,
        *,
        order: int = 1,
        periods: int | None = None,
        burn_in: int = 500,
        statistic: Callable[[Any], Any] | None = None,
    ) -> Counterpart:
        """Make the function from parameters to the moments of a simulation, whose normal shocks are drawn once.

        `qb.MinimumDistance` counts the simulation's noise: it multiplies the target's covariance by
        `1 + target.nobs / periods` (Duffie and Singleton, 1993).

        Parameters
        ----------
        target : Target
            A target from `qb.covariance_target`, whose series are named as the model's variables are. With
            `statistic`, any target that has `nobs`.
        key : JAX key or int
            The source of the random numbers. Models with the same key share those of the shocks that have one name.
        order : {1, 2, 3}, default 1
            The order of the solution. Above the first, the simulation is pruned.
        periods : int, optional
            The length of the simulated sample. The default is ten times `target.nobs`.
        burn_in : int, default 500
            The number of periods before those, which start from the steady state and are dropped.
        statistic : callable, optional
            A JAX function from a dict of the variables' simulated levels, each a vector of `periods` entries, to the
            moments in the target's order. By default the covariances are computed as the target's were.

        Returns
        -------
        callable
            A pure JAX function `f` for `qb.MinimumDistance`. `f(params)` is the vector in the target's order, at the
            calibration overridden by the dict `params`. It is NaN where the model has no unique stable solution or
            no such moments, and `f.status(params)` says why.

        Examples
        --------
        >>> import qbjax as qb
        >>> def equations(next, current, previous, shocks, params):
        ...     return [current.y - params.rho * previous.y - shocks.e]
        >>> model = qb.Model(equations, variables=["y"], shocks=["e"], parameters={"rho": 0.5}, steady_state=0)
        >>> target = qb.Target([0.9], [[0.01]], nobs=200)
        >>> f = model.simulated_moments(target, key=0, statistic=lambda series: abs(series["y"]).mean())
        >>> qb.MinimumDistance(f, target).target.covariance.round(4).tolist()
        [[0.011]]
        """
        return simulated_counterpart(self._calibrated, as_model, target, key, order, periods, burn_in, statistic)

    def _likelihood_setup(self) -> Setup:
        return Setup() if self.file is None else estimation_blocks_of(self.file).likelihood_setup()

    def _state_space_source(self, series: Sequence[str], observables: Mapping[str, str] | None) -> Measured:
        if isinstance(self._calibrated, BlockModel):
            return MeasuredInSequence(self._calibrated, series, observables)
        return Measured(self._calibrated, series, observables)

    def __repr__(self) -> str:
        calibrated = self._calibrated
        counts = f"{len(self.variables)} variables, {len(self.shocks)} shocks, {len(self.parameters)} parameters"
        return f"Model({counts}{f', {calibrated.describe()}' if isinstance(calibrated, BlockModel) else ''})"


def as_model(calibrated: CalibratedModel, file: ModelFile | None = None) -> Model:
    """The public model around `calibrated`."""
    model = object.__new__(Model)
    object.__setattr__(model, "_calibrated", calibrated)
    object.__setattr__(model, "file", file)
    return model


def calibrated_model_of(model: Model) -> CalibratedModel:
    """The solver, the calibration and the named responses of a public model."""
    return model._calibrated


def _names(names: Sequence[str], kind: str) -> tuple[str, ...]:
    listed = () if isinstance(names, str) else tuple(names)
    if not listed or not all(isinstance(name, str) for name in listed):
        raise InputError(f'{kind} must be a list of one or more names, such as ["y", "pi"], not {names!r}.')
    return listed

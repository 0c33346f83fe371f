"""A model's counterpart of a joined target: those of its parts, from one solution."""

import itertools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from qbjax.dsge.calibrated import CalibratedModel
from qbjax.dsge.counterpart import AsModel, Counterpart, cause_of_nan
from qbjax.dsge.covariances import Covariances
from qbjax.dsge.higher.impulses import Disturbance
from qbjax.dsge.responses import Responses
from qbjax.dsge.simulated import Simulated
from qbjax.dsge.solver import DecisionRules
from qbjax.dsge.steady_values import SteadyValues
from qbjax.labels import InPart, Pair, Steady, kind_of
from qbjax.results.errors import InputError, check_names
from qbjax.results.status import Code, Status, inherited, verdict
from qbjax.runtime.parameters import Params
from qbjax.runtime.programs import jit_by_model
from qbjax.runtime.snapshot import Snapshot, hashable
from qbjax.target import Target, joined_labels, of_part

Function = Callable[[Any], Any]


def counterpart_of(
    calibrated: CalibratedModel,
    as_model: AsModel,
    target: Target,
    impulse: Disturbance,
    order: int,
    parts: Mapping[str, Function] | None,
) -> Counterpart:
    """What `model.responses` returns."""
    if isinstance(target, Target) and target.parts:
        return JoinedMoments(calibrated, as_model, target, impulse, order, {} if parts is None else parts)
    if parts is not None:
        raise InputError("parts belongs to a target from qb.join_targets, and this is not one. Leave it out.")
    if isinstance(target, Target) and kind_of(target.labels) is Steady:
        return SteadyValues(calibrated, as_model, target)
    return Responses(calibrated, as_model, target, impulse, order)


class OwnMoments(Counterpart):
    """A user's function of all the model's parameters, with the values that the steady state gives to some."""

    labels: tuple[Any, ...] = eqx.field(static=True)
    function: Function
    snapshot: Snapshot = eqx.field(static=True)

    why_undefined = "Its function is not finite at these parameters."

    def __init__(self, calibrated: CalibratedModel, as_model: AsModel, target: Target, function: Function) -> None:
        self.calibrated, self.as_model = calibrated, as_model
        self.labels = target.labels or tuple(range(len(target)))
        self.function = hashable(function)
        names = calibrated.parameter_names
        self.snapshot = Snapshot.take(_checked, names, self.function, len(target), name="f(params)")

    def at_solution(self, rules: DecisionRules) -> Float[Array, " moment"]:
        params = {name: rules.params[name] for name in self.snapshot.names}
        values = self.snapshot(params, self.function, len(self.labels))
        return jnp.where(rules.ok & jnp.isfinite(values).all(), values, jnp.nan)


class JoinedMoments(Counterpart):
    """The pure function from parameters to the model's counterparts of all parts of a target, in its order.

    The whole vector is NaN where any part is, and `status` says which and why.
    """

    labels: tuple[InPart, ...] = eqx.field(static=True)
    names: tuple[str, ...] = eqx.field(static=True)
    members: tuple[Counterpart, ...]

    def __init__(
        self,
        calibrated: CalibratedModel,
        as_model: AsModel,
        target: Target,
        impulse: Disturbance,
        order: int,
        chosen: Mapping[str, Function],
    ) -> None:
        if not isinstance(chosen, Mapping) or not all(map(callable, chosen.values())):
            raise InputError('parts must give functions by the part\'s name, such as {"var": model.var_responses(t)}.')
        check_names(chosen, target.parts, "part", "parts")
        members = []
        for name, part in target.parts.items():
            try:
                members.append(_member(calibrated, as_model, part, impulse, order, chosen.get(name)))
            except InputError as error:
                raise InputError(of_part(name, str(error))) from error.__cause__
        _check_independent(dict(zip(target.parts, members, strict=True)))
        self.calibrated, self.as_model = calibrated, as_model
        self.labels, self.names, self.members = joined_labels(target.parts), tuple(target.parts), tuple(members)

    @property
    def order(self) -> int:
        return max(member.order for member in self.members)

    @property
    def simulated_periods(self) -> tuple[int, ...]:
        return sum((member.simulated_periods for member in self.members), ())

    def at_solution(self, rules: DecisionRules) -> Float[Array, " moment"]:
        values = jnp.concatenate([member.at_solution(rules) for member in self.members])
        return jnp.where(jnp.isfinite(values).all(), values, jnp.nan)

    def check(self, names: Sequence[str]) -> None:
        for member in self.members:
            member.check(names)

    def status(self, params: Params | None = None) -> Status:
        rules = self.calibrated.solve(params, self.order)
        reasons = (cause_of_nan(member) or "Its moments are not finite." for member in self.members)
        failed = _failures(self, self.calibrated.complete(params))
        checks = zip(failed, itertools.repeat(Code.UNDEFINED), map(of_part, self.names, reasons))
        return verdict(inherited(rules.status), *checks)


@jit_by_model
def _failures(f: JoinedMoments, params: Params) -> list[Array]:
    rules = f.calibrated.rules(params, order=f.order)
    return [~jnp.isfinite(member.at_solution(rules)).all() for member in f.members]


def _member(
    calibrated: CalibratedModel,
    as_model: AsModel,
    part: Target,
    impulse: Disturbance,
    order: int,
    chosen: Function | None,
) -> Counterpart:
    if isinstance(chosen, Counterpart):
        _check_fits(chosen, calibrated, part)
        return chosen
    if chosen is not None:
        return OwnMoments(calibrated, as_model, part, chosen)
    if part.labels is None:
        raise InputError("It has no labels, so the model cannot tell what it measures. Give its function in parts=.")
    if kind_of(part.labels) is Pair:
        return Covariances(calibrated, as_model, part, order)
    return counterpart_of(calibrated, as_model, part, impulse, order, None)


def _check_fits(chosen: Counterpart, calibrated: CalibratedModel, part: Target) -> None:
    theirs = chosen.calibrated
    if not calibrated.solves_like(theirs):
        raise InputError(
            "Its counterpart belongs to another model or calibration, so the two cannot share a solution. Build it "
            "from this model."
        )
    same_entries = chosen.labels == part.labels if part.labels else len(chosen.labels) == len(part)
    same_scale = not (isinstance(chosen, Responses) and part.labels) or chosen.normalisation == part.normalisation
    if not (same_entries and same_scale):
        raise InputError("Its counterpart has other entries or another normalisation. Build it from this part.")


def _check_independent(members: Mapping[str, Counterpart]) -> None:
    """The covariance between the noises of two parts with the same shocks is not that between their data."""
    drawn = {name: x.noise for name, x in members.items() if isinstance(x, Simulated)}
    known = {name: noise[0] for name, noise in drawn.items() if isinstance(noise, np.ndarray)}
    for first, second in itertools.combinations(known, 2):
        if (known[first] == known[second]).all():
            raise InputError(
                f"The parts {first} and {second} are simulated with the same key, so their noise would be correlated. "
                "Give each its own key."
            )


def _checked(params: Params, function: Function, size: int) -> Array:
    moments = jnp.asarray(function(params), float)
    if moments.shape != (size,):
        raise InputError(f"Its function returns an array of shape {moments.shape}. It must return shape ({size},).")
    return moments

"""The observed series of a model with blocks, for the likelihood."""

from collections.abc import Mapping, Sequence

import jax.numpy as jnp
from jaxtyping import Array

from qbjax.dsge.blocks.model import BlockModel
from qbjax.dsge.blocks.process import moving_sums
from qbjax.dsge.measured import Measured
from qbjax.dsge.observed import Observed
from qbjax.model_protocol import MovingAverageSource
from qbjax.results.errors import InputError
from qbjax.runtime.parameters import Params, replace_field
from qbjax.sequence.moving_average import MovingAverage
from qbjax.statespace.source import Setup


class MeasuredInSequence(MovingAverageSource, Measured):
    calibrated: BlockModel

    def __init__(self, calibrated: BlockModel, series: Sequence[str], observables: Mapping[str, str] | None) -> None:
        self.calibrated, self.observed, self.kept = calibrated, Observed.in_levels(calibrated, series, observables), ()

    def following(self, setup: Setup, periods: int) -> "MeasuredInSequence":
        if setup.initial != "stationary":
            raise InputError(
                "A model with a block of Jacobians has no states, so its likelihood has no start but the stationary "
                f'one, and not a {setup.initial} one. Pass initial="stationary", and observe the growth rate of a '
                "series with a unit root."
            )
        stated = {
            "observation_trends": any(name in setup.trends for name in self.observed.formulas.names),
            "filter_initial_state": setup.initial_state,
            "heteroskedastic_shocks": setup.shock_scales or setup.shock_values,
        }
        if found := [name for name, given in stated.items() if given]:
            raise InputError(
                f"The likelihood of a model with a block of Jacobians is that of a stationary process, so it cannot "
                f"follow the file's {found[0]}. Remove that from the file, and adjust the data instead."
            )
        return self

    @property
    def periods(self) -> int:
        return self.calibrated.layout.periods

    def shortened(self) -> "MeasuredInSequence":
        return replace_field(self, "calibrated", self.calibrated.shortened())

    def moving_average(self, params: Params) -> tuple[MovingAverage, Array]:
        rules = self.calibrated.rules({name: params[name] for name in self.calibrated.calibration})
        weights, means = self.observed.around(rules)
        process = moving_sums(rules, self.observed.variables_used, weights)
        ok = process.ok & jnp.isfinite(means).all()
        return replace_field(process, "ok", ok), jnp.where(ok, means, 0.0)

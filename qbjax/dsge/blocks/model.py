"""A calibrated model in which blocks of Jacobians replace some equations."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from qbjax.dsge.blocks.block import JacobianBlock
from qbjax.dsge.blocks.diagnosis import diagnose_blocks, warn_of_budget, warn_of_shocks
from qbjax.dsge.blocks.layout import check_restrictions, lay_out
from qbjax.dsge.blocks.rules import SequenceRules
from qbjax.dsge.blocks.truncation import review_moments, warn_of_growth
from qbjax.dsge.calibrated import CalibratedModel
from qbjax.dsge.diagnosis import diagnose, place_of
from qbjax.dsge.higher.solving import check_order
from qbjax.dsge.information import Information, row_of
from qbjax.dsge.solver import DecisionRules, LinearisedModel
from qbjax.results.errors import InputError, warn
from qbjax.results.status import Code, Status, verdict
from qbjax.runtime.compilation import compiled
from qbjax.runtime.memory import check_memory
from qbjax.runtime.parameters import Params, as_finite_scalars, as_scalars, replace_field
from qbjax.runtime.programs import jit_by_model
from qbjax.runtime.tracing import is_traced, same_values
from qbjax.sequence.elimination import Elimination
from qbjax.sequence.structure import Scales, typical_scales
from qbjax.sequence.system import PathMaps, StackedLayout, StackedSystem
from qbjax.sequence.walras import Redundancy, redundancies, redundant_turns


class BlockModel(CalibratedModel):
    blocks: tuple[JacobianBlock, ...]
    layout: StackedLayout = eqx.field(static=True)
    added: tuple[str, ...] = eqx.field(static=True)
    """The parameters that only the blocks have."""
    scales: Scales
    redundant: Any
    """For each dynamic part, how many of its conditions are, by Walras's law."""

    @property
    def parameter_names(self) -> tuple[str, ...]:
        return super().parameter_names + self.added

    @property
    def users_parameters(self) -> tuple[str, ...]:
        return super().users_parameters + self.added

    def describe(self) -> str:
        outputs = [output for block in self.blocks for output, _ in block.inputs]
        return f"Jacobians for {', '.join(outputs)} over {self.layout.periods} periods"

    def with_parameters(self, parameters: Params) -> CalibratedModel:
        changed = super().with_parameters(parameters)
        assert isinstance(changed, BlockModel)
        return changed if not parameters or is_traced(changed) else _examined(changed)[0]

    def with_information(self, information: Information) -> CalibratedModel:
        restricted = super().with_information(information)
        check_restrictions(restricted.solver, self.blocks, self.layout)
        return restricted

    def shortened(self) -> "BlockModel":
        """Solved over fewer periods, to see what the truncation does."""
        periods = self.layout.periods - self.layout.periods // 5
        blocks = tuple(block.cut(periods) for block in self.blocks)
        return dataclasses.replace(self, blocks=blocks, layout=self.layout._replace(periods=periods))

    def stack(self, params: Params) -> tuple[LinearisedModel, StackedSystem]:
        """Variables are in the solver's order."""
        linear, equations = self.solver.linearised(self.solver.own(params)), self.solver.equations
        linear = linear._replace(params={**params, **linear.params})
        form, (first_state, states_end, first_forward) = linear.system.dense(), equations.structure.blocks
        size = len(form.current)
        outputs = np.zeros((size, size))
        outputs[tuple(np.transpose([(block.row, block.output) for block in self.layout.blocks]))] = 1
        lead, current, lag, shocks = (
            jnp.where(outputs.any(1, keepdims=True), 0.0, jnp.pad(matrix, ((0, 0), padding)))
            for matrix, padding in zip(
                form, [(first_forward, 0), (0, 0), (first_state, size - states_end), (0, 0)], strict=True
            )
        )
        maps = PathMaps.joined([block.maps(linear.params) for block in self.blocks])
        return linear, StackedSystem(lead, current + outputs, lag, shocks, maps, self.layout)

    def rules(self, params: Params, *, margin: bool = False, order: int = 1) -> SequenceRules:
        """The winding number jumps, so the margin says nothing."""
        rules = _solve(self, as_scalars(params))
        return dataclasses.replace(rules, margin=jnp.ones(())) if margin else rules

    def solves_like(self, other: CalibratedModel) -> bool:
        return super().solves_like(other) and isinstance(other, BlockModel) and same_values(self.blocks, other.blocks)

    def checked_order(self, order: object) -> int:
        if (checked := check_order(order)) > 1:
            raise InputError(
                f"Jacobians are of first order, so a model with a block has no order {checked}. Use order=1."
            )
        return 1

    def check_horizon(self, horizon: int) -> None:
        if horizon >= self.layout.periods:
            raise InputError(
                f"The model is solved over {self.layout.periods} periods, so it has no response at horizon {horizon}. "
                "Ask for a shorter horizon, or compute longer Jacobians."
            )

    def review_truncation(self, f: Any, params: Params | None) -> None:
        if not is_traced(self, params):
            if params is None:
                warn_of_growth(self._run(self.calibration, 1), "at the calibration")
            review_moments(f, self, self.shortened(), params)

    def review_steady_state(self, params: Params | None) -> None:
        """Also warn of growing paths, and if Walras's law holds at only one of these and the calibration."""
        super().review_steady_state(params)
        if not params or is_traced(self, params):
            return
        complete = self.complete(params)
        warn_of_growth(self._run(complete, 1), place_of(params))
        if change := (_examined(replace_field(self, "calibration", complete))[0].redundant - self.redundant).sum():
            here, there = ("fails", "holds") if change < 0 else ("holds", "fails")
            warn(
                f"Walras's law {there} at the calibration and {here} at the estimate, so determinacy is judged wrongly "
                "there. An estimated parameter moves the steady interest rate across zero, or changes what the model "
                "pays and not the Jacobians. Fix it or bound it, or clear the asset market instead."
            )

    def _run(self, params: Params, order: int) -> DecisionRules:
        return _solve_now(self, params)

    def _diagnose(self, rules: DecisionRules, params: Params, changed: Params) -> Status:
        assert isinstance(rules, SequenceRules)
        code = Code(int(rules.status.code))
        impossible = rules.shock_root is not None and not np.isfinite(rules.shock_root).all()
        if code == Code.NO_STEADY_STATE or impossible:
            return diagnose(self.solver, self.solver.own(params), changed, code)
        return diagnose_blocks(rules, changed)


def with_block(
    model: CalibratedModel, jacobians: Any, replaces: Sequence[str | int], parameters: Params, periods: int | None
) -> BlockModel:
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves((model, jacobians, parameters))):
        raise InputError(
            "with_block examines the model once, so it cannot take traced values. Call it outside jit, vmap and grad, "
            "and give it a function from the parameters to the Jacobians."
        )
    equations, new = model.solver.equations, as_finite_scalars(parameters)
    if taken := [name for name in new if name in (*model.parameter_names, *equations.variables, *equations.shocks)]:
        raise InputError(
            f"The model already has the name {taken[0]!r}, and parameters declares new ones. Choose another name, or "
            "set that parameter with model.replace."
        )
    listed = [replaces] if isinstance(replaces, str | int) else list(replaces)
    rows = [row_of(name, equations.structure.names[: model.solver.declared], "replaces") for name in listed]
    earlier, added = (model.blocks, model.added) if isinstance(model, BlockModel) else ((), ())
    with jax.core.eval_context():
        block = JacobianBlock.of(jacobians, rows, (*model.parameter_names, *new), periods)
        for name in (name for name in new if block.snapshot is None or name not in block.snapshot.reads):
            warn(f"The block never reads its parameter {name!r}. Give the Jacobians as a function that uses it.")
        if earlier and earlier[0].periods != block.periods:
            raise InputError(
                f"This block has {block.periods} periods, and the model's other has {earlier[0].periods}. Give both "
                f"periods={min(block.periods, earlier[0].periods)}."
            )
        layout = lay_out(model.solver, blocks := (*earlier, block))
        check_restrictions(model.solver, blocks, layout)
        unknowns = len(layout.dense) * layout.periods
        check_memory(2 * unknowns**2, f"A dense system of {unknowns:,} unknowns", "Lower periods.", on_device=True)
        fields = model.calibration | new, model.solver, model.responses, model.declared_parameters, model.computed_from
        scales, redundant = Scales(*np.ones((2, len(equations.variables)))), np.zeros(len(layout.dynamic_parts), int)
        examined, found = _examined(BlockModel(*fields, blocks, layout, (*added, *new), scales, redundant))
        if found is None:
            cause = examined.solve(None).status.message
            raise InputError(f"A block is added at the calibration, and the model fails there. {cause}")
        warn_of_shocks(model.solver, layout, found)
        warn_of_budget(model.solver, _stack(examined, examined.calibration)[1], examined.scales.units, found)
    return examined


def _examined(model: BlockModel) -> tuple[BlockModel, list[Redundancy] | None]:
    """With the scales and the redundant conditions of its calibration, or as it is if it has no derivatives there."""
    at_rest, system = _stack(model, model.calibration)
    if not (at_rest and system.is_finite):
        return model, None
    found = redundancies(system, (scales := typical_scales(system)).units)
    return dataclasses.replace(model, scales=scales, redundant=redundant_turns(system, found)), found


@compiled
def _stack(model: BlockModel, params: Params) -> tuple[Array, StackedSystem]:
    linear, system = model.stack(params)
    return linear.at_rest, system


@jit_by_model
def _solve(model: BlockModel, params: Params) -> SequenceRules:
    linear, system = model.stack(params)
    elimination = Elimination.of(system, model.scales, model.redundant)
    code = verdict(
        (~system.is_finite, Code.UNDEFINED, ""),
        (~elimination.regular_symbol, Code.INDETERMINATE, ""),
        (elimination.explodes(model.layout), Code.EXPLOSIVE, ""),
        ((elimination.turns.sum() < 0) | ~elimination.regular, Code.INDETERMINATE, ""),
        (True, Code.UNIQUE, ""),
    ).code
    shock_sd, root, code = model.solver.shock_sizes(linear.params, code)
    return SequenceRules(
        Status(jnp.where(linear.at_rest, code, int(Code.NO_STEADY_STATE))),
        shock_sd,
        linear.steady_state,
        jnp.zeros((0, 0)),
        jnp.zeros((0, 0)),
        root,
        dict(linear.params),
        model.solver,
        rough=linear.rough,
        stacked=system,
        elimination=elimination,
    )


@compiled
def _solve_now(model: BlockModel, params: Params) -> SequenceRules:
    return model.rules(params)

"""The text of `qbjax check`: a model's steady state, determinacy and identification, or what a study holds."""

from collections.abc import Iterator, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from qbjax.dsge.counterpart import Counterpart
from qbjax.dsge.file import estimation_blocks_of
from qbjax.dsge.higher.impulses import ShockSize
from qbjax.dsge.model import Model, calibrated_model_of
from qbjax.dsge.news_responses import NewsResponses
from qbjax.dsge.solution import Solution
from qbjax.inference.classical.rank import flat_directions
from qbjax.results.errors import InputError
from qbjax.runtime.compilation import compiled
from qbjax.runtime.parameters import replace_field
from qbjax.studies.review import describe_silence, solve_at_a_typical_point
from qbjax.studies.study import Study
from qbjax.studies.variants import Variant
from qbjax.workflows.approximation import describe_news, solved_to

_MAX_HORIZON = 20
_MOST_LISTED = 12


def describe_study(study: Study) -> Iterator[str]:
    """It fits each estimator, solves each model and holds its names against its target, and draws nothing."""
    yield study.title
    plans = [study.unmatched] if study.unmatched else [matching.make_target for matching in study.matchings.values()]
    yield from dict.fromkeys(f"Target: {line}" for plan in dict.fromkeys(plans) for line in plan.check())
    doubted = False
    for name, variant in study.variants.items():
        matched = []
        if (matching := study.matchings.get(name)) is not None:
            with variant.section.blame():
                matched = matching.make_target.check_model(variant.model, matching.recipe, variant.observables)
        free = [parameter for parameter in variant.priors if parameter not in variant.fixed]
        yield f"Model {name}: estimates {', '.join(free)}"
        yield from (f"  {source}" for source in variant.sources)
        order = max((f.order for f in matched), default=variant.order)
        yield from [f"  {solved_to(order)}"] * (order > 1 and (variant.gmm is None or bool(variant.gmm.function.means)))
        yield from (f"  {describe_news(f)}" for f in matched if isinstance(f, NewsResponses))
        for caution in _cautions(variant, matched, order):
            doubted = True
            yield f"  Warning: {caution}"
    if study.unmatched:
        yield "There is no model, so a run reports on the target alone."
    yield "The study can run, but see the warnings above." if doubted else "No mistake was found."


def _cautions(variant: Variant, matched: Sequence[Counterpart], order: int) -> Iterator[str]:
    yield from variant.cautions
    if variant.gmm is not None and not variant.gmm.function.means:  # its model need not have a solution
        return
    if not (rules := solve_at_a_typical_point(variant, order)).ok:
        where = "at the priors' medians, or at its calibration"
        yield f"The model has no solution of order {order} {where}. {rules.status.message}"
    yield from describe_silence(matched, rules)


def describe_model(model: Model, solution: Solution) -> Iterator[str]:
    assert model.file is not None
    extra = f" (and {len(model.auxiliary_variables)} for long leads and lags)" if model.auxiliary_variables else ""
    counts = f"{len(model.variables)} variables{extra}, {len(model.shocks)} shocks, {len(model.parameters)} parameters"
    yield f"{model.file.name}: {counts}"
    if skipped := model.file.skipped:
        yield f"\nSkipped {len(skipped)} line(s):"
        yield from (f"  {line}" for line in skipped[:_MOST_LISTED])
        yield from ["  ... (model.file.skipped has them all)"] * (len(skipped) > _MOST_LISTED)

    if solution.status == "no steady state":
        yield f"\nSteady state: not found. {solution.status.message}"
        return
    yield "\nSteady state:"
    width = max(map(len, model.variables))
    for name, value in zip(model.variables, solution.steady_state, strict=True):
        yield f"  {name:{width}}  {value + 0.0:12.6g}  {model.file.long_names.get(name, '')}".rstrip()
    yield f"\nDeterminacy: {solution.status.name}. {solution.status.message}"
    if solution.ok:
        yield from _order(model, solution.order)
        yield from _identification(model, solution)


def _order(model: Model, order: int) -> Iterator[str]:
    assert model.file is not None
    if order > 1:
        yield f"\n{solved_to(order)} Responses start from the stochastic steady state."
    elif (asked := estimation_blocks_of(model.file).highest_order) is not None:
        yield (
            f"\nThis check is at first order, and the {asked.command} on line {asked.line} is of order {asked.order}. "
            f"For that, add --order {min(asked.order, 3)}."
        )


def _identification(model: Model, solution: Solution) -> Iterator[str]:
    assert model.file is not None
    try:
        estimated = estimation_blocks_of(model.file).structural_parameters()
        observed = model.file.observables or model.variables
    except InputError as error:
        yield f"\nIdentification: not checked. {error}"
        return
    calibrated = calibrated_model_of(model)
    derived = calibrated.solver.steady_state.sets
    names = estimated or tuple(
        name for name, value in model.parameters.items() if np.isfinite(value) and name not in derived
    )
    if not names:
        return
    rows = tuple(map(model.variables.index, observed))
    size: ShockSize = "sd" if np.any(solution.shock_sd) else "unit"
    jacobian = np.asarray(_jacobian(replace_field(model, "file", None), names, rows, size, solution.order))
    scope = f"{len(names)} {'estimated ' * bool(estimated)}parameters, from the responses of {len(rows)} variables"
    if not np.isfinite(jacobian).all():
        broken = ", ".join(np.array(names)[~np.isfinite(jacobian).all(0)])
        yield f"\nIdentification: not checked, since the responses have no derivative by {broken} at the calibration."
        return
    groups = flat_directions(jacobian * [abs(float(calibrated.calibration[name])) or 1.0 for name in names], names)
    yield f"\nIdentification of {scope} at horizons 0-{_MAX_HORIZON}: rank {len(names) - len(groups)}."
    if idle := [group[0] for group in groups if len(group) == 1]:
        yield f"  No effect on those responses: {', '.join(idle)}"
    yield from (f"  Cannot be told apart: {', '.join(group)}" for group in groups if len(group) > 1)
    yield "  Fix one parameter of each group, or give it a firm prior." if groups else "  All are locally identified."


@compiled
def _jacobian(model: Model, names: tuple[str, ...], rows: tuple[int, ...], size: ShockSize, order: int) -> Array:
    def responses(values: Array) -> Array:
        solution = model.solve(dict(zip(names, jnp.unstack(values), strict=True)), order=order)
        return solution.irf(_MAX_HORIZON, size=size)[:, np.array(rows)].ravel()

    calibration = calibrated_model_of(model).calibration
    jacobian: Array = jax.jacfwd(responses)(jnp.stack([calibration[name] for name in names]))
    return jacobian

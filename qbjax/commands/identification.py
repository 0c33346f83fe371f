"""The command `identification`: rank tests and the strength of identification, from the model's solution alone."""

import collections
import dataclasses
from collections.abc import Iterator

import jax
import numpy as np
import pandas as pd

from qbjax.commands.linear_model import fitting_count
from qbjax.commands.output import Output
from qbjax.commands.session import Session
from qbjax.dsge.tangents import solution_tangents
from qbjax.inference.classical.rank_tests import RankTest, asymptotic_errors, closest_groups, enough_lags
from qbjax.modfile.starting_values import priors_of
from qbjax.modfile.steps import Step
from qbjax.posterior.density import Density, constrain, prior_positions
from qbjax.priors.base import quantiles
from qbjax.results.status import Code, Status, verdict
from qbjax.statespace.sensitivity import ObservedSystem, Tangents

_TESTS = {
    "reducedform": "reduced form",
    "minimal": "minimal system",
    "spectrum": "spectrum",
    "moments": "moments",
}
"""By the endings of the options that turn them off."""

_TRIES = 50  # draws from the prior, for each that must have a solution
_MOST_DRAWS = 100_000
_TAIL = 1e-10  # that prior_range leaves out on each side


@dataclasses.dataclass(frozen=True)
class _Point:
    params: dict[str, float]
    tangents: Tangents
    system: ObservedSystem | None
    """None if an observed variable has a unit root."""
    unsettling: tuple[str, ...]
    """The parameters that cannot move without breaking the steady state's closed form."""


def identification(step: Step, session: Session) -> Output:
    _check(step)
    params, where = _parameters(step, session)
    notes, point = [], _expand(step, params)
    if point is None:
        failure = step.calibrated.solve(params).status
        if not _has_priors(step) or (point := next(_prior_points(step, session, 1), None)) is None:
            return Output(failure)
        notes.append(f"There is no solution at {where}, so a draw from the priors stands in. {failure.message}")
        where = "a draw from the priors"
    if point.system is None:
        remedy = "An observed variable has a unit root, and so no moments. Put its growth rate in varobs instead."
        return Output(Status(Code.UNDEFINED, remedy))
    correlations = step.options.flag("useautocorr")
    lags = enough_lags(point.system, least := step.options.whole("ar", 1), correlations=correlations)
    if lags > least:
        notes.append(f"The moments go to lag {lags}, because with ar={least} there are fewer of them than parameters.")
    if step.assembly.errors:
        notes.append("As in Dynare, the measurement errors are left out.")
    tests = _tests(step, point, lags)
    doubt = (
        f"The closed form of the steady state stops solving the model when {', '.join(point.unsettling)} moves, so the "
        "derivatives and the tests are in doubt. Correct the closed form, or do not test that parameter."
    )
    output = Output(verdict((bool(point.unsettling), Code.UNRELIABLE, doubt)), notes=notes)
    output |= _verdicts(tests, point, where) | _strength(step, point)
    if step.options.flag("advanced"):
        output |= _collinearity(step, list(params), point.system.moments(lags, correlations=correlations))
    if (count := fitting_count(step, "prior_mc", 1, 2 * len(step.space.rows) * _has_priors(step))) > 1:
        output |= _over_the_prior(step, session, count, lags)
    return output


def _check(step: Step) -> None:
    if step.order > 1:
        raise step.options.error(
            "order",
            f"order={step.order} is refused in identification, whose tests use the first-order solution. Set order=1. "
            "A parameter that acts only through risk then counts as not identified.",
        )
    if not step.space.observables:
        raise step.line.error("identification needs observed variables. List them with varobs.")
    for name, row in step.space.rows.items():
        if row.pair and step.space.declarations.kinds[row.pair[0]] == "variable":
            raise row.span.error(f"identification has no measurement errors, such as {name}. Declare them as shocks.")
    for name, most in (("ar", 1000), ("prior_mc", _MOST_DRAWS)):
        if step.options.whole(name, 1) > most:
            raise step.options.error(name, f"The option {name} is above the limit of {most:,}. Lower it.")


def _has_priors(step: Step) -> bool:
    return bool(step.space.rows) and all(row.shape for row in step.space.rows.values())


def _parameters(step: Step, session: Session) -> tuple[dict[str, float], str]:
    """Those that are tested, and words for their values. Without `estimated_params` they are all, as in Dynare."""
    calibration, rows = step.calibrated.calibration, step.space.rows
    if not rows:
        names = [*(f"stderr_{shock}" for shock in step.calibrated.shocks), *step.space.declarations.names("parameter")]
        return {name: float(calibration[name]) for name in names}, "the calibration"
    if "parameter_set" in step.options:
        chosen, where = session.parameter_set(step), step.options.text("parameter_set").lower().replace("_", " ")
    elif _has_priors(step):
        chosen, where = {name: row.mean for name, row in rows.items()}, "prior mean"
    else:
        chosen, where = {name: row.typical for name, row in rows.items() if np.isfinite(row.typical)}, "starting values"
    return {name: float(chosen.get(name, calibration[name])) for name in rows}, f"the {where}"


def _expand(step: Step, params: dict[str, float]) -> _Point | None:
    equations = step.calibrated.solver.equations
    if (found := solution_tangents(step.calibrated, params, list(params))) is None:
        return None
    tangents, unsettling = found
    if lost := [name for k, name in enumerate(params) if not all(np.isfinite(x[k]).all() for x in tangents.slopes)]:
        raise step.line.error(f"The solution has no derivative by {', '.join(lost)} at these values. Test at others.")
    system = tangents.observed(list(map(equations.ordered.index, step.space.observables)))
    return _Point(params, tangents, system, unsettling)


def _tests(step: Step, point: _Point, lags: int) -> dict[str, RankTest]:
    system, names, tests = point.system, list(point.params), {}
    assert system is not None
    wanted = [title for option, title in _TESTS.items() if not step.options.flag(f"no_identification_{option}")]
    if "reduced form" in wanted:
        tests["reduced form"] = RankTest.of(point.tangents.reduced_form(), names)
    # With more shocks than series, there are more equivalent systems than Komunjer and Ng's test allows for.
    if "minimal system" in wanted and len(step.space.observables) >= len(step.calibrated.shocks):
        jacobian, mixing = system.minimal_system()
        tests["minimal system"] = RankTest.of(jacobian, names, mixing)
    if "spectrum" in wanted:
        tests["spectrum"] = RankTest.of(system.spectrum(), names)
    if "moments" in wanted:
        tests["moments"] = RankTest.of(system.moments(lags, correlations=step.options.flag("useautocorr")), names)
    return tests


def _verdicts(tests: dict[str, RankTest], point: _Point, where: str) -> Output:
    table = pd.DataFrame(
        [(test.rank, len(test.names), "no" if test.flat else "yes") for test in tests.values()],
        list(tests),
        ["rank", "parameters", "all identified"],
    )
    titles = collections.defaultdict(list)
    for title, test in tests.items():
        titles["; ".join(test.faults) or "all parameters are locally identified"].append(title)
    records = {
        title.replace(" ", "_"): {"rank": test.rank, "without_effect": test.without_effect, "collinear": test.collinear}
        for title, test in tests.items()
    }
    overall = {"identified": not any(test.flat for test in tests.values())} if tests else {}
    return Output(
        tables={f"Rank tests at {where}": table},
        fields={"parameters": point.params, "tests": records, **overall},
        notes=[f"By the {', the '.join(group)}: {finding}." for finding, group in titles.items()],
    )


def _strength(step: Step, point: _Point) -> Output:
    if step.options.flag("no_identification_strength"):
        return Output()
    assert point.system is not None
    names, periods = list(point.params), max(step.options.whole("periods", 300), 1)
    if (information := point.system.information(periods)) is None:
        return Output(notes=["The observed variables have a singular spectrum, so there is no measure of strength."])
    errors = asymptotic_errors(information, names, RankTest.of(point.system.spectrum(), names).unidentified)
    table = pd.DataFrame({"value": point.params}).assign(se=errors)
    table["strength"] = table["value"].abs() / errors
    if _has_priors(step):
        table["prior sd / se"] = [step.space.rows[name].spread for name in names] / errors
    return Output(
        tables={f"Strength of identification in {periods} periods": table},
        fields={"strength": table["strength"].to_dict()},
    )


def _collinearity(step: Step, names: list[str], jacobian: np.ndarray) -> Output:
    output = Output()
    for size in range(1, min(step.options.whole("max_dim_cova_group", 2), len(names) - 1) + 1):
        if not (groups := closest_groups(jacobian, size)):
            return output | Output(notes=[f"There are too many groups of {size} parameters to search them all."])
        rows = [(", ".join(names[k] for k in group) if cosine else "", cosine) for group, cosine in groups]
        title = f"The {size} other{'s' * (size > 1)} whose effect on the moments is closest to each parameter's"
        output.tables[title] = pd.DataFrame(rows, names, ["others", "cosine"])
    return output


def _prior_points(step: Step, session: Session, count: int) -> Iterator[_Point]:
    """Draws at which the observed variables have moments. There are fewer than `count` if those are rare."""
    priors, found = priors_of(step), 0
    density = Density(None, priors, {}, None)  # type: ignore[arg-type]
    for batch in range(_TRIES):
        if step.options.flag("prior_range"):
            lower, upper = np.transpose([quantiles(prior, np.array([_TAIL, 1 - _TAIL])) for prior in priors.values()])
            draws = session.generator.spawn(_TRIES)[batch].uniform(lower, upper, (count, len(priors)))
        else:
            positions = prior_positions(density, jax.random.fold_in(session.key, batch), count)
            draws = constrain(density, positions)[0][:, density.slots(list(priors))]
        for draw in draws:
            point = _expand(step, dict(zip(priors, draw.tolist(), strict=True)))
            if point is not None and point.system is not None:
                yield point
                if (found := found + 1) == count:
                    return


def _over_the_prior(step: Step, session: Session, count: int, lags: int) -> Output:
    if not _has_priors(step):
        return Output(notes=["prior_mc has no effect, as in Dynare, because not every parameter has a prior."])
    if not (draws := [_tests(step, point, lags) for point in _prior_points(step, session, count)]):
        return Output(Status(Code.UNDEFINED, f"The model has no solution at {_TRIES * count} draws from the priors."))
    names = list(step.space.rows)
    shares = pd.DataFrame(
        {
            title: 100 * np.mean([[name in tests[title].unidentified for name in names] for tests in draws], 0)
            for title in draws[0]
        },
        names,
    )
    return Output(
        tables={f"Percent of {len(draws)} draws from the priors at which a parameter is not identified": shares},
        fields={"prior_mc": {str(title).replace(" ", "_"): column.to_dict() for title, column in shares.items()}},
    )

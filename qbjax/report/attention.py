"""What in a run needs its reader's attention: the doubts about its figures, the gravest first and each said once."""

import functools
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from qbjax.criteria.moments.weighting import validity
from qbjax.inference.classical.identifiability import describe_directions
from qbjax.posterior.mode import describe_rivals
from qbjax.report.command_result import CommandResult, warnings_of
from qbjax.report.run import Run, reversal_of
from qbjax.results.levels import LEVEL, normal_reach, percent
from qbjax.target import band_of
from qbjax.workflows.comparison import error_of
from qbjax.workflows.fit import Fit, describe_gmm_fit, j_test_of
from qbjax.workflows.inference_result import Inference, inference_details


class Concern(NamedTuple):
    text: str
    places: dict[str, str]
    """The anchor of each model or command that it concerns, by its name."""

    @property
    def anchors(self) -> list[str]:
        return list(self.places.values())


class _Remark(NamedTuple):
    is_grave: bool
    text: str
    name: str = ""
    anchor: str = ""


def is_refusal(line: str) -> bool:
    return "[refused" in line


def _inside(model: Any, band: tuple[Any, Any]) -> int:
    return int(np.sum((band[0] <= model) & (model <= band[1])))


def coverage(fit: Fit, level: float) -> int:
    """The number of moments for which the model's median lies inside the target's band."""
    assert fit.target is not None
    return _inside(fit.fitted_at()[1], band_of(fit.target, level))


def _miss(model: Any, band_at: Callable[[float], tuple[Any, Any]], level: float) -> str:
    """Even a true model lies outside a narrow band, so none narrower than the default is the judge."""
    level, count = max(level, LEVEL), len(model)
    if 2 * (outside := count - _inside(model, band_at(level))) <= count:
        return ""
    return f"misses most of the target: it lies outside the {percent(level)} band for {outside} of {count} moments."


def miss_of_fit(fit: Fit, level: float) -> str:
    """The end of a sentence on a model that misses most of its target, or else nothing."""
    if fit.target is None or fit.fitted is None:
        return ""
    return _miss(fit.fitted[1], functools.partial(band_of, fit.target), level)


def miss_of_command(command: CommandResult, level: float) -> str:
    """The same for a command that matches responses, which may have no draws."""
    paths = [path for shock in command.results.get("matched_irfs", {}).values() for path in shock.values()]
    model, data, se = (np.array([x for path in paths for x in path[key]], float) for key in ("model", "data", "se"))
    level = command.results.get("level", level)
    return _miss(model, lambda at: (data - normal_reach(at) * se, data + normal_reach(at) * se), level)


def _of_fit(fit: Fit, level: float) -> Iterator[tuple[bool, str]]:
    if j_test_of(fit)[2] < 1 - level:
        yield True, f"The J test rejects the model at {percent(1 - level)}. {describe_gmm_fit(fit)}"
    checked = fit.identifiability
    for part in (fit.draws, fit.evidence, fit.mode, fit.evidence.modified, checked, fit.adjusted):
        if part is not None and part.status.failed:
            yield True, part.status.message
    for note in (describe_rivals(fit.mode), *fit.draws.notes, *(fit.adjusted.notes if fit.adjusted else ())):
        yield False, note
    for group in checked.weak if checked else ():
        flat = f"Close to the mode the criterion is almost flat along {describe_directions([group])}"
        yield False, f"{flat}, so {'worst-case' if fit.worst_case else 'sandwich'} errors are poor guides there."
    if fit.target is not None:
        yield False, validity(fit.target, fit.weighting)


def _of_inference(inference: Inference) -> Iterator[tuple[bool, str]]:
    if inference.status.failed:
        yield True, inference.status.message
    if inference.j_test is not None and inference.j_test.p_value < 1 - inference.level:
        yield True, f"The J test rejects the model at {percent(1 - inference.level)}."
    failed = any(one.status.failed for rows in inference.intervals.values() for one in rows.values())
    for warning in inference_details(inference).warnings:
        yield failed, warning


def _gathered(remarks: Iterable[_Remark]) -> list[Concern]:
    """A remark that is part of another on the same model is left out."""
    listed = sorted((remark for remark in remarks if remark.text), key=lambda remark: not remark.is_grave)
    texts: dict[str, set[str]] = {}
    for remark in listed:
        texts.setdefault(remark.anchor, set()).add(remark.text)
    places: dict[str, dict[str, str]] = {}
    for _, text, name, anchor in listed:
        if not any(text != other and text in other for other in texts[anchor]):
            known = places.setdefault(text, {})
            if name:
                known.setdefault(name, anchor)
    return [Concern(*pair) for pair in places.items()]


def of_models(run: Run, names: Sequence[str]) -> list[Concern]:
    """`names` are in the order of the page. The headline has the instrument, a reversal, and the best model's miss."""
    error = error_of(run.comparison)
    own = (*(f"{name}: " for name in names), *filter(None, [reversal_of(run)]), *(error.remarks if error else ()))
    remarks = [_Remark(note.startswith(tuple(run.failures)), note) for note in run.notes if not note.startswith(own)]
    for place, name in enumerate(names, 1):
        found = [*_of_fit(run[name], run.level), *(_of_inference(run.inference[name]) if name in run.inference else ())]
        if place > 1 and (miss := miss_of_fit(run[name], run.level)):
            found.append((False, f"The model {miss}"))
        remarks += [_Remark(grave, text, name, f"model-{place}") for grave, text in found]
    return _gathered(remarks)


def of_commands(run: Run) -> list[Concern]:
    remarks = []
    for place, command in enumerate(run.commands, 1):
        found = [(True, command.status.message)] * bool(command.status.failed)
        found += [(False, warning) for warning in warnings_of(command)]
        fit = run.fits.get(command.results.get("model", ""))
        if isinstance(fit, Fit):
            found += _of_fit(fit, run.level)
        elif fit:
            found += [(False, note) for note in fit.notes]
        name, anchor = f"{command.command}, line {command.line}", f"command-{place}"
        remarks += [_Remark(grave, text.removeprefix(_place(command)), name, anchor) for grave, text in found]
    return _gathered([*remarks, *(_Remark(True, line) for line in refused_lines(run))])


def _place(command: CommandResult) -> str:
    return f"{command.file}, line {command.line}: "


def refused_lines(run: Run) -> list[str]:
    """Those that no refused command accounts for."""
    said = tuple({_place(command) for command in run.commands if command.status == "refused"})
    return [line for line in run.skipped if is_refusal(line) and not line.startswith(said)]

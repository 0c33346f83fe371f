"""Reads `estimated_params` and its companion blocks as priors."""

import dataclasses
import math
import re
from collections.abc import Callable

from qbjax import priors
from qbjax.modfile.blocks import second_moment_name
from qbjax.modfile.scanner import Statement
from qbjax.modfile.source import Span
from qbjax.modfile.syntax import Node, parse
from qbjax.modfile.workspace import Workspace
from qbjax.results.errors import InputError, suggest

_HEAD = re.compile(r"\s*(?:stderr\s+(\w+)|corr\s+(\w+)\s*,\s*(\w+)|(\w+))\s*(?:,|$)", re.IGNORECASE)
_INVERSE_GAMMAS = {
    "inv_gamma_pdf": priors.InvGamma1,
    "inv_gamma1_pdf": priors.InvGamma1,
    "inv_gamma2_pdf": priors.InvGamma2,
}
_SHAPES = ("beta_pdf", "gamma_pdf", "normal_pdf", "uniform_pdf", "weibull_pdf", *_INVERSE_GAMMAS)


@dataclasses.dataclass
class Row:
    """Fields that the file leaves empty are NaN."""

    span: Span
    pair: tuple[str, str] | None
    """For a standard deviation or a correlation, its shocks."""
    start: float = math.nan
    bounds: tuple[float, float] = (math.nan, math.nan)
    shape: str = ""
    settings: tuple[float, ...] = (math.nan,) * 4

    @property
    def typical(self) -> float:
        """Dynare's starting value."""
        centre = sum(self.settings[2:4]) / 2
        return next((value for value in (self.start, self.settings[0], centre) if math.isfinite(value)), math.nan)

    def prior(self) -> priors.Prior:
        lower, upper = (_given(bound, sign * math.inf) for bound, sign in zip(self.bounds, (-1, 1), strict=True))
        if not self.shape and not math.isfinite(upper - lower):
            raise self.span.error("This parameter has neither a prior nor two finite bounds. Give it one or the other.")
        if self.shape == "weibull_pdf":
            lower = max(lower, _given(self.settings[2], 0.0))
        try:
            return self._density().truncated(lower, upper) if self.shape else priors.Flat(lower, upper)
        except InputError as error:
            raise self.span.error(str(error)) from None

    def _density(self) -> priors.Prior:
        mean, sd, third, fourth = self.settings
        if self.shape == "uniform_pdf":
            if math.isnan(third + fourth):
                return priors.Uniform(mean - math.sqrt(3) * sd, mean + math.sqrt(3) * sd)
            return priors.Uniform(third, fourth)
        if self.shape == "beta_pdf":
            return priors.Beta(mean, sd, lower=_given(third, 0.0), upper=_given(fourth, 1.0))
        if self.shape == "normal_pdf":
            return priors.Normal(mean, sd)
        shift = _given(third, 0.0)
        if self.shape == "gamma_pdf":
            return priors.Gamma(mean, sd, lower=shift)
        # For these two, Dynare 5.3's shift changes the mean too, so the stated mean is not the prior's own.
        if self.shape == "weibull_pdf":
            return priors.Weibull(mean - shift, sd)
        kind: Callable[..., priors.Prior] = _INVERSE_GAMMAS[self.shape]
        return kind(mean + shift, sd, lower=shift)


def _given(value: float, default: float) -> float:
    return default if math.isnan(value) else value


def read_estimated(statement: Statement, space: Workspace, rows: dict[str, Row]) -> None:
    """Apply one block to `rows`."""
    if "overwrite" in statement.options:
        rows.clear()
    for span in statement.body:
        name, pair, fields = _split(span, space)
        shapes = [
            k for k, field in enumerate(fields) if field and field[0] == "name" and field[1].lower().endswith("_pdf")
        ]
        at = shapes[0] if shapes else len(fields)
        numbers = [
            math.nan if field is None or k == at else space.required(field, span, f"the prior of {name}")
            for k, field in enumerate(fields)
        ]
        if statement.word == "estimated_params":
            shape = str((fields[at] or "  ")[1]).lower() if shapes else ""
            if shapes and shape not in _SHAPES:
                raise span.error(f"Unknown prior shape {shape}. {suggest(shape, _SHAPES)}")
            if at not in (0, 1, 3) or len(fields) - at > 6 or (shapes and len(fields) - at < 3):
                raise span.error("Expected `name, [start, [lower, upper,]] shape, mean, sd [, third, fourth, scale];`.")
            start, lower, upper = (numbers[:at] + [math.nan] * 3)[:3]
            rows[name] = Row(span, pair, start, (lower, upper), shape, tuple(numbers[at + 1 :] + [math.nan] * 4)[:4])
        elif statement.word == "estimated_params_remove":
            rows.pop(name, None)
        elif len(numbers) != (1 if statement.word == "estimated_params_init" else 2):
            raise span.error(
                "Expected `name, start;` in estimated_params_init, and `name, lower, upper;` in its bounds."
            )
        elif name in rows and len(numbers) == 1:
            rows[name].start = numbers[0]
        elif name in rows:
            rows[name].bounds = numbers[0], numbers[1]


def _split(span: Span, space: Workspace) -> tuple[str, tuple[str, str] | None, list[Node | None]]:
    if not (head := _HEAD.match(span.text)):
        raise span.error("A row must start with a parameter, `stderr e` or `corr e, u`, and then a comma.")
    rest = span.after(head.end())
    fields = list(parse(rest, "fields")) if rest.text.strip() else []
    if head[4]:
        space.declarations.require(head[4], ("parameter",), span)
        return head[4], None, fields
    names = [head[1], head[1]] if head[1] else [head[2], head[3]]
    for name in names:
        space.declarations.require(name, ("shock", "variable"), span)
    first, second = sorted(names, key=list(space.declarations.kinds).index)
    return second_moment_name(first, second), (first, second), fields

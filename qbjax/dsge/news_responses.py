"""A model's responses in a target's order, as a linear function of paths of news that are still to be fitted."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from qbjax.dsge.counterpart import Counterpart
from qbjax.dsge.higher.impulses import Size
from qbjax.dsge.model import Model, as_model, calibrated_model_of
from qbjax.dsge.responses import Responses
from qbjax.dsge.solver import DecisionRules
from qbjax.expressions.responses import NamedResponses
from qbjax.labels import Label, Normalisation, kind_of
from qbjax.results.errors import InputError, check_count, check_names, warn
from qbjax.runtime.compilation import compiled
from qbjax.runtime.parameters import Params
from qbjax.target import Target

News = Mapping[str, int | tuple[str, int]]
"""For each of some shocks of a target, a number of periods, or the model's shock and that number."""

_ROUNDING = 1e-11  # of the largest impact of the shock on any variable


class NewsPath(NamedTuple):
    identified: str
    """The target's shock."""
    shock: str
    """The model's."""
    periods: int
    normalisation: Normalisation | None

    @property
    def free(self) -> int:
        """A normalisation fixes one combination of the news."""
        return self.periods - (self.normalisation is not None)


class NewsResponses(Counterpart):
    """Its value is the matrix of a `ProjectedDistance`, with a further row for each period of each path of news."""

    labels: tuple[Label, ...] = eqx.field(static=True)
    paths: tuple[NewsPath, ...] = eqx.field(static=True)
    formulas: NamedResponses = eqx.field(static=True)
    usual: Responses | None
    """To the target's shocks that have no news."""

    why_undefined = (
        "The responses to news are not finite, or no news moves the response that normalises the shock. Check the "
        "responses' formulas and the target's normalisation."
    )

    def __init__(self, model: Model, target: Target, news: News, size: Size = "sd") -> None:
        if not isinstance(model, Model):
            raise InputError(f"News need the model itself, not a {type(model).__name__}. Pass a qb.Model first.")
        if not isinstance(target, Target) or kind_of(target.labels) is not Label:
            raise InputError(
                "News are fitted to one target of impulse responses, and this is a joined target or one of other "
                "moments. Pass a target whose entries each name a shock, a variable and a horizon."
            )
        assert target.labels is not None
        self.calibrated, self.as_model, self.labels = calibrated_model_of(model), as_model, target.labels
        self.paths = _parse(news, target, model.shocks)
        names, last = self._needed()
        self.calibrated.check_horizon(last)
        check_names(names, [*self.calibrated.responses.names, *model.variables], "response", "the target")
        self.formulas = self.calibrated.responses.narrowed(names, last + 1)
        _check_linear(self.formulas, names, last, self.calibrated.constants)
        self.usual = None
        if others := [label for label in self.labels if label.shock not in news]:
            ones, scales = np.ones(len(others)), [entry for entry in target.normalisation if entry.shock not in news]
            rest = Target(ones, se=ones, labels=others, normalisation=scales)
            self.usual = Responses(self.calibrated, as_model, rest, self.calibrated.solver.impulse(size))

    @property
    def free(self) -> int:
        return sum(path.free for path in self.paths)

    def _entries(self, path: NewsPath) -> list[tuple[str, int]]:
        """The variables and horizons of its responses, and last those of its normalisation."""
        own = [(label.variable, label.horizon) for label in self.labels if label.shock == path.identified]
        return own + ([] if path.normalisation is None else [path.normalisation[1:3]])

    def _needed(self) -> tuple[list[str], int]:
        names, horizons = zip(*(entry for path in self.paths for entry in self._entries(path)), strict=True)
        return list(dict.fromkeys(names)), max(horizons)

    def check(self, names: Sequence[str]) -> None:
        (self.usual.check if self.usual else self.calibrated.warn_of_constants)(names)
        sds = dict(zip(self.calibrated.shocks, self.calibrated.solver.shock_sd, strict=True))
        needed = {sds[label.shock] for label in self.usual.labels} if self.usual else set()
        for shock in dict.fromkeys(path.shock for path in self.paths):
            if sds[shock] in names and sds[shock] not in needed:
                warn(
                    f"The news set the size of {shock}, so its standard deviation {sds[shock]} drops out of the "
                    "criterion. Give it no prior."
                )

    def review(self, params: Params) -> None:
        """A truncation is judged by the fitted responses, which only the criterion knows."""
        self.calibrated.review_steady_state(params)

    def at_solution(self, rules: DecisionRules) -> Float[Array, "row column"]:
        shocks = dict.fromkeys(path.shock for path in self.paths)
        responses, names = {shock: self._responses_to(shock, rules) for shock in shocks}, self._needed()[0]
        size = len(self.labels) + sum(path.periods for path in self.paths)
        first, fixed, columns, ok = len(self.labels), jnp.zeros(size), [], rules.ok
        for path in self.paths:
            variables, horizons = zip(*self._entries(path), strict=True)
            own = responses[path.shock][np.array(horizons), np.array([names.index(x) for x in variables])]
            maps, is_normalisable = _with_news(own[:, : path.periods], path.normalisation)
            rows = [k for k, label in enumerate(self.labels) if label.shock == path.identified]
            placed = _placed(maps, [*rows, *range(first, first + path.periods)], size)
            first, fixed, ok = first + path.periods, fixed + placed[:, 0], ok & is_normalisable
            columns.append(placed[:, 1:])
        usual = jnp.zeros((size, 1))
        if self.usual is not None:
            rows = [self.labels.index(label) for label in self.usual.labels]
            usual = _placed(self.usual.at_solution(rules)[:, None], rows, size)
        return jnp.where(ok, jnp.concatenate([usual, fixed[:, None], *columns], 1), jnp.nan)

    def _responses_to(self, shock: str, rules: DecisionRules) -> Float[Array, "horizon name news"]:
        """Fitting would scale rounding error up to a response, so news that move nothing give exact zeros."""
        (names, last), equations = self._needed(), rules.solver.equations
        index = equations.shocks.index(shock)
        count = max(path.periods for path in self.paths if path.shock == shock)
        paths = rules.news_paths(index, count, last, list(map(equations.ordered.index, self.formulas.variables)))
        is_rounding = abs(paths).max() < _ROUNDING * abs(rules.for_shocks([index]).paths(0, "unit")[..., index]).max()
        return self.formulas.evaluate(names, jnp.where(is_rounding, 0.0, paths), rules.constants())


def _with_news(responses: Float[Array, "entry news"], normalisation: Normalisation | None) -> tuple[Array, Any]:
    """The responses and under them the news, for a path that meets the normalisation and then for each free direction.

    Paths of different shocks may have different units, so the directions are scaled to responses of about one.
    """
    identity, largest = jnp.eye(responses.shape[1]), jax.lax.stop_gradient(abs(responses).max())
    unit = jnp.where(largest > 0, largest, 1.0)
    if normalisation is None:
        return jnp.pad(jnp.concatenate([responses, identity]) / unit, ((0, 0), (1, 0))), True
    is_moved = abs(responses[-1]).max() > _ROUNDING * unit
    effect = jnp.where(is_moved, responses[-1], 1.0)
    square = effect @ effect
    # Householder's reflection turns the first axis into `effect`, and so the others into paths that leave it alone.
    mirror = effect + jnp.where(effect[0] < 0, -1.0, 1.0) * square**0.5 * identity[0]
    neutral = (identity - 2 * jnp.outer(mirror, mirror) / (mirror @ mirror))[:, 1:]
    news = jnp.column_stack([normalisation.size * effect / square, neutral / unit])
    return jnp.concatenate([responses[:-1] @ news, news]), is_moved


def _placed(values: Array, rows: Sequence[int], size: int) -> Array:
    """Among rows of zeros."""
    if list(rows) == list(range(size)):
        return values
    sources = np.full(size, len(values))
    sources[list(rows)] = np.arange(len(values))
    return jnp.pad(values, ((0, 1), (0, 0)))[sources]


def _parse(news: News, target: Target, shocks: Sequence[str]) -> tuple[NewsPath, ...]:
    form = 'Give it as {"monetary": 8}, or as {"narrative": ("monetary", 8)} if the model has another name for it.'
    if not isinstance(news, Mapping) or not news:
        raise InputError(f"news needs a shock of the target and a number of periods. {form}")
    labels, paths = target.labels or (), []
    check_names(news, dict.fromkeys(label.shock for label in labels), "shock of the target", "news")
    for name, given in news.items():
        pair = given if isinstance(given, tuple | list) else (name, given)
        if len(pair) != 2 or not isinstance(shock := pair[0], str):
            raise InputError(f"The news of {name} are {given!r}, which is not a shock and a number of periods. {form}")
        check_names([shock], shocks, "shock of the model", "news")
        scale = next((entry for entry in target.normalisation if entry.shock == name), None)
        paths.append(path := NewsPath(name, shock, check_count(pair[1], f"The count of news of {name}"), scale))
        horizons = [label.horizon for label in labels if label.shock == name]
        if path.periods > max(horizons) + 1:
            raise InputError(
                f"The news of {name} run to period {path.periods - 1}, and its responses end at horizon "
                f"{max(horizons)}, so the target cannot tell the later news apart. Use at most {max(horizons) + 1}."
            )
        if path.free >= len(horizons):
            raise InputError(
                f"With {path.free} free news, any model would fit the {len(horizons)} responses to {name} exactly. Use "
                "fewer news, or match more variables."
            )
    return tuple(paths)


def _check_linear(formulas: NamedResponses, names: Sequence[str], last: int, constants: Sequence[str]) -> None:
    """At arbitrary values of the constants, the response to a sum of paths must be the sum of the responses."""
    if not formulas.names:
        return
    noise = np.random.default_rng(0).uniform
    first, second = noise(-1, 1, (2, last + 1, len(formulas.variables), 8))
    paths, values = (
        np.dstack([first, second, 2 * first - 3 * second]),
        {x: np.array(noise(0.3, 0.7)) for x in constants},
    )
    with jax.core.eval_context():
        found = np.asarray(compiled(NamedResponses.evaluate)(formulas, tuple(names), jnp.asarray(paths), values))
    for name, own in zip(names, found.swapaxes(0, 1), strict=True):
        first, second, mixed = np.split(own, 3, 1)
        if not np.isfinite(own).all() or abs(mixed - 2 * first + 3 * second).max() > 1e-9 * abs(own).max():
            raise InputError(
                f"The response {name!r} is not linear in the model's variables, so least squares cannot fit news to "
                "it. Write its formula in linear form, without a constant term."
            )

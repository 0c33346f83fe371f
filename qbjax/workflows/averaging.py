"""Bayesian model averaging of impulse responses, or of any other function of the parameters."""

import collections
import itertools
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from qbjax.dsge.analysis.linear_solution import NotTraceableError
from qbjax.labels import Label, label_frame
from qbjax.results.bands import entry_labels
from qbjax.results.display import Result, Tabular
from qbjax.results.errors import InputError, check_names, warn
from qbjax.results.levels import as_level, percent
from qbjax.results.status import Status, doubted
from qbjax.results.wording import Paper
from qbjax.runtime.array_labels import with_labels
from qbjax.runtime.compilation import Polish, batched
from qbjax.runtime.parameters import Params, WatchedParams, as_scalars, replace_field
from qbjax.runtime.user_code import SCALAR, fingerprint, trace
from qbjax.workflows.comparison import compare
from qbjax.workflows.fit import DRAWS_FOR_BANDS, Fit, details_of, spaced_draws
from qbjax.workflows.posterior_bands import tabulate

Quantity = Callable[[Any], Any]


class Average(Result):
    """The result of `average`: the mixture of the models' posteriors of some quantities.

    Attributes
    ----------
    mean, median : array
        The mean and the median of each entry.
    lower, upper : array
        The ends of the band, which holds `level` of the mixture, entry by entry.
    level : float
        The probability within the band.
    probabilities : dict of str to float
        Each model's weight. A model with no probability, or too little to show, is left out.
    labels : tuple or None
        What each entry is, if the target, the function or its result has labels.
    status : Status
        It is unreliable if the models' probabilities or draws are in doubt, or if some entries are not finite.
    notes : tuple of str
        The diagnostics, in plain words.

    Examples
    --------
    >>> import qbjax as qb
    >>> import numpy as np
    >>> target = qb.Target([0.9, 1.1], [[0.02, 0.0], [0.0, 0.02]], nobs=100)
    >>> criterion = qb.MinimumDistance(lambda params: params["mu"] * np.ones(2), target)
    >>> posterior = qb.QuasiPosterior(criterion, {"mu": qb.priors.Normal(0.0, 1.0)})
    >>> fit = qb.estimate(posterior, key=0, evidence="laplace", modified=False)
    >>> result = qb.average({"only": fit})
    >>> result.lower.round(1).tolist(), result.median.round(1).tolist()
    ([0.8, 0.8], [1.0, 1.0])
    """

    mean: np.ndarray
    lower: np.ndarray
    median: np.ndarray
    upper: np.ndarray
    probabilities: dict[str, float]
    level: float = eqx.field(static=True)
    labels: tuple[Any, ...] | None = eqx.field(static=True)
    status: Status

    def to_frame(self) -> pd.DataFrame:
        """Tabulate the mean, the median and the band.

        Returns
        -------
        DataFrame
            One row for each entry. Without labels, the index gives the entry's position.
        """
        frame = label_frame(self.labels)
        if not self.labels and self.mean.ndim > 1:
            frame = pd.DataFrame(index=pd.MultiIndex.from_product(map(range, self.mean.shape)))
        return frame.assign(**{name: getattr(self, name).ravel() for name in ("mean", "lower", "median", "upper")})

    def _paper(self, level: float | None) -> Paper:
        shares = ", ".join(f"{name} {weight:.3f}" for name, weight in self.probabilities.items())
        facts = [f"The models' probabilities are: {shares}."]
        return Paper(f"Model average with {percent(self.level)} bands", "Entry", facts)

    def _heading(self) -> str:
        shares = ", ".join(f"{name} {weight:.3f}" for name, weight in self.probabilities.items())
        return f"Model average with {percent(self.level)} bands, weighing {shares}"

    def _remarks(self) -> list[str]:
        return [self.status.message]


def average(
    fits: Mapping[str, Fit],
    *,
    of: Quantity | Mapping[str, Quantity] | None = None,
    level: float = 0.9,
    prior_probabilities: Mapping[str, float] | None = None,
    modified: bool = False,
) -> Average:
    """Average over models and their parameters. The bands include the doubt about which model is right.

    Parameters
    ----------
    fits : dict of str to Fit
        The results of `estimate`, by the model's name.
    of : callable or dict of str to callable, optional
        What to average: a pure JAX function of the parameters, or one for each model by its name. It may also give a
        labelled table, as `lambda p: model.solve(p).responses(20)` does. The default is the moments that the models
        were matched to.
    level : float, default 0.9
        The probability within the bands.
    prior_probabilities : dict of str to float, optional
        The models' prior probabilities, in any scale. The default is equal ones.
    modified : bool, default False
        Whether to weigh by the modified quasi-marginal likelihood in place of the plain one.

    Returns
    -------
    Average
        The mean, the median and the band of each entry, with the models' probabilities.

    Examples
    --------
    >>> import qbjax as qb
    >>> import numpy as np
    >>> target = qb.Target([0.9, 1.1], [[0.02, 0.0], [0.0, 0.02]], nobs=100)
    >>> criterion = qb.MinimumDistance(lambda params: params["mu"] * np.ones(2), target)
    >>> posterior = qb.QuasiPosterior(criterion, {"mu": qb.priors.Normal(0.0, 1.0)})
    >>> rival = qb.QuasiPosterior(criterion, {"mu": qb.priors.Normal(3.0, 1.0)})
    >>> quick = {"evidence": "laplace", "modified": False}
    >>> fits = {"near": qb.estimate(posterior, key=0, **quick), "far": qb.estimate(rival, key=1, **quick)}
    >>> result = qb.average(fits)
    >>> result.mean.round(1).tolist(), round(result.probabilities["near"], 2)
    ([1.0, 1.0], 0.82)
    """
    if not isinstance(fits, Mapping) or not fits or not all(isinstance(fit, Fit) for fit in fits.values()):
        raise InputError('average needs results of estimate by name, such as {"baseline": fit}.')
    level = as_level(level)
    if of is None:
        if reason := obstacle_to_averaging(fits):
            raise InputError(f"{reason} Say what to average, with of=.")
        draws, labels = matched_moments(fits)
    else:
        functions = _by_model(of, list(fits))
        found = {name: _draws_of(functions[name], fit, name) for name, fit in fits.items()}
        draws, named = {name: values for name, (values, _) in found.items()}, {labels for _, labels in found.values()}
        stated = {getattr(function, "labels", None) for function in functions.values()}
        if len({values.shape for values in draws.values()}) > 1 or len(stated) > 1:
            raise InputError("The functions in of= give different entries. Make them all give the same ones.")
        if len(named - {None}) > 1:
            warn("The functions in of= give entries with different names. They are averaged by their position.")
        labels = stated.pop() or (named.pop() if len(named) == 1 else None)
    comparison = compare(fits, prior_probabilities=prior_probabilities, modified=modified)
    result = mix(draws, comparison.probabilities, level, labels)
    counted = {name: fit.draws.status for name, fit in fits.items() if result.probabilities.get(name, 0) > 0.01}
    doubts = [f"{name}: {status.message}" for name, status in counted.items() if not status.ok]
    if broken := int(np.isnan(result.mean).sum()):
        doubts.append(f"{broken} of the entries are not finite at some draws, so their averages are NaN.")
    for doubt in doubts:
        warn(doubt)
    return replace_field(result, "status", doubted([*comparison.notes, *doubts]))


def obstacle_to_averaging(fits: Mapping[str, Fit]) -> str:
    """Why the matched moments cannot be averaged, or nothing if they can."""
    first = next(iter(fits.values())).target
    for name, fit in fits.items():
        if first is None or fit.target is None or details_of(fit).moment_draws is None:
            return f"{name} holds no draws of matched moments."
        same = (fit.target.labels, len(fit.target)) == (first.labels, len(first))
        if not same or not np.allclose(fit.target.estimate, first.estimate):
            return "These models match different targets."
    return ""


def matched_moments(fits: Mapping[str, Fit]) -> tuple[dict[str, np.ndarray], Any]:
    target = next(iter(fits.values())).target
    return {
        name: np.asarray(details_of(fit).moment_draws, float) for name, fit in fits.items()
    }, target and target.labels


def mix(draws: Mapping[str, np.ndarray], probabilities: Mapping[str, float], level: float, labels: Any) -> Average:
    """A model with no probability, or too little to show, is left out."""
    weights = {name: weight for name, weight in probabilities.items() if weight > 1e-12}
    pooled = np.concatenate([draws[name] for name in weights])
    shares = np.concatenate([np.full(len(draws[name]), weights[name] / len(draws[name])) for name in weights])
    finite, pooled = np.isfinite(pooled).all(0), np.where(np.isfinite(pooled), pooled, 0.0)
    band = np.quantile(pooled, [0.5 - level / 2, 0.5, 0.5 + level / 2], 0, weights=shares, method="inverted_cdf")
    mean, lower, median, upper = (np.where(finite, part, np.nan) for part in (np.average(pooled, 0, shares), *band))
    return Average(mean, lower, median, upper, weights, level, labels, doubted([]))


def _by_model(of: Quantity | Mapping[str, Quantity], names: list[str]) -> Mapping[str, Quantity]:
    functions = of if isinstance(of, Mapping) else dict.fromkeys(names, of)
    check_names(functions, names, "model", "of")
    if len(functions) < len(names) or not all(map(callable, functions.values())):
        raise InputError(f"of must be a function of the parameters, or hold one for each of {', '.join(names)}.")
    return functions


def _draws_of(function: Quantity, fit: Fit, name: str) -> tuple[np.ndarray, tuple[Any, ...] | None]:
    """The function's values at the draws, and the labels that its result brings."""
    labels = None

    def as_array(params: Params) -> Any:
        nonlocal labels
        result, axes = with_labels(function, WatchedParams(params))
        if isinstance(result, Tabular | pd.DataFrame | pd.Series):
            raise NotTraceableError
        labels = None if axes is None else _labels(list(axes), itertools.product(*axes.values()))
        return result

    shapes, draws = dict.fromkeys([*fit.draws.names, *fit.fixed], SCALAR), spaced_draws(fit.draws)
    try:
        version = fingerprint(trace(as_array, shapes, name=f"of(params) for {name}"))
    except NotTraceableError:
        each = ({name: values[k] for name, values in draws.items()} | fit.fixed for k in range(DRAWS_FOR_BANDS))
        tables = tabulate((with_labels(function, WatchedParams(params)) for params in each), DRAWS_FOR_BANDS)
        entries = entry_labels(pd.DataFrame(tables.values[0], tables.index, tables.columns))
        return tables.values.mT.reshape(DRAWS_FOR_BANDS, -1), _labels(entries.names, entries)
    shared = jax.tree_util.Partial(function) if not isinstance(function, eqx.Module) else function
    return np.asarray(_apply((shared, as_scalars(fit.fixed), version), draws)), labels


def _labels(names: Sequence[str | None], entries: Iterable[tuple[Any, ...]]) -> tuple[Any, ...]:
    """Named tuples. Those of responses are a target's."""
    if set(names) == set(Label._fields):
        return tuple(Label(**dict(zip(map(str, names), entry, strict=True))) for entry in entries)
    fields = [name or ("column" if k == 0 else "row") for k, name in enumerate(names)]
    return tuple(itertools.starmap(collections.namedtuple("Entry", fields, rename=True), entries))


@batched(cpu_rows=128, pad=True, polish=Polish.NONE)
def _apply(shared: tuple[Quantity, Params, str], params: Params) -> Any:
    function, fixed, _ = shared
    return jnp.asarray(function(WatchedParams({**params, **fixed})), float)

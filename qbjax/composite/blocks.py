"""The composite likelihood of marginal or conditional blocks of one model's series."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from qbjax.composite.grouped import Grouped
from qbjax.composite.weights import fixed_weights
from qbjax.criteria.likelihood.observations import Periods, make_sample
from qbjax.criteria.scores import long_run
from qbjax.model_protocol import StructuralModel
from qbjax.results.errors import InputError, check_names
from qbjax.runtime.tracing import to_python
from qbjax.statespace.initial import Start
from qbjax.statespace.sample import Sample
from qbjax.statespace.source import Setup
from qbjax.statespace.system import System

_FORM = 'blocks must list the series of each block, such as [["y", "pi"], ["y", "r"]], or give those lists by name.'


class Blocks(Grouped):
    """The composite likelihood of blocks of series, for a model with too few shocks or too many series for one filter.

    It is the sum of `weight * log L(block | given)`, equations 51 and 52 of Canova and Matthes (2017). The model is
    solved once for all blocks.

    Parameters
    ----------
    model : Model or callable
        A `Model`, or a pure JAX function from a dict of parameters to a `StateSpace`.
    data : DataFrame, dict, array or path, optional
        The series, as for `Likelihood`. The default is the `datafile` that the model's file names.
    blocks : sequence or dict of sequences of str
        The series of each block, in a list or by the block's name. A series may be in several blocks.
    given : "others" or dict, optional
        What each block is conditional on, over the whole sample: the series of all other blocks, or series by the
        block's name. The default is nothing. A block and what it is given must not have more series than the model has
        shocks.
    weights : dict or sequence of float, optional
        One for each block, by name or in order. They add up to one, and the default is equal weights.
    **options
        Those of `Likelihood`: `observables`, `measurement_error`, `initial`, `presample`, `demean`, `hac_lags` and
        `sequential`.

    Attributes
    ----------
    weights : dict of str to float
        Each block's weight. A block from a list is named after its series.
    series, nobs, demean, hac_lags, fixed
        As for `Likelihood`.

    Examples
    --------
    >>> import qbjax as qb
    >>> import numpy as np
    >>> def one_shock(params):
    ...     return qb.StateSpace(transition=params["rho"], impact=1.0, loading=[[1.0], [2.0]])
    >>> data = {"y": np.array([0.5, 1.0, 0.0, 1.0]), "c": np.array([1.0, 1.5, 0.5, 2.0])}
    >>> qb.Blocks(one_shock, data, blocks=[["y"], ["c"]], sequential=True).weights
    {'y': 0.5, 'c': 0.5}
    """

    _blocks: tuple[tuple[str, tuple[str, ...], tuple[str, ...]], ...] = eqx.field(static=True)
    """Each has a name, its series, and the series that it is given."""
    _samples: tuple[Sample, ...]

    def __init__(
        self,
        model: Any,
        data: Any = None,
        *,
        blocks: Sequence[Sequence[str]] | Mapping[str, Sequence[str]],
        given: Literal["others"] | Mapping[str, Sequence[str]] | None = None,
        weights: Mapping[str, float] | Sequence[float] | None = None,
        **options: Any,
    ) -> None:
        self._blocks = _read_blocks(blocks, given)
        self._weights = fixed_weights(weights, [name for name, _, _ in self._blocks], "block")
        # A function's rows and an array's columns go by position, so only a model with named data can pick columns.
        by_name = isinstance(model, StructuralModel) and not eqx.is_array(data)
        if by_name and options.get("observables") is None:
            options["observables"] = self._used
        super().__init__(model, data, **options)
        self._check_setup()
        whole, plain = (
            self._problem.sample,
            {"logs": False, "demean": False, "sequential": bool(options.get("sequential"))},
        )
        self._samples = tuple(make_sample(whole.values[:, own], whole.presample, **plain) for own in self._sets()[0])

    @property
    def weights(self) -> dict[str, float]:
        """Each block's weight, by its name."""
        return {name: to_python(self._weights[k]) for k, (name, _, _) in enumerate(self._blocks)}

    @property
    def _used(self) -> list[str]:
        return list(dict.fromkeys(name for _, own, given in self._blocks for name in (*own, *given)))

    def _read(self, data: Any, requested: Sequence[str], setup: Setup) -> tuple[tuple[str, ...], Any, Periods]:
        read = super()._read(data, requested, setup)
        check_names(self._used, read[0], "series", "blocks")
        return read

    def _sets(self) -> tuple[list[np.ndarray], np.ndarray]:
        """The distinct sets of series to filter, and the signs `[block, set]` that make the blocks of them."""
        pairs = [
            [tuple(sorted(map(self.series.index, part))) for part in (own + given, given)]
            for _, own, given in self._blocks
        ]
        sets = list(dict.fromkeys(part for pair in pairs for part in pair if part))
        signs = [[float(one == joint) - (one == given) for one in sets] for joint, given in pairs]
        return list(map(np.array, sets)), np.array(signs)

    def _most_series(self, series: Sequence[str]) -> int:
        return max(len(own + given) for _, own, given in self._blocks)

    def _over_sets(self, run: Callable[[Sample, System, Start], Array], system: System, first: Start) -> Array:
        (sets, signs), values = self._sets(), []
        for own, sample in zip(sets, self._samples, strict=True):
            rows = np.r_[: system.states, system.states + own]
            values.append(run(sample, system.select(rows), first.select(rows)))
        finite = jnp.isfinite(jnp.stack(values))
        return jnp.where(abs(signs) @ ~finite > 0, -jnp.inf, signs @ jnp.where(finite, jnp.stack(values), 0.0))

    def _log_likelihoods(self, system: System, first: Start) -> Array:
        return self._over_sets(Sample.log_likelihood, system, first)

    def _contributions(self, system: System, first: Start) -> Array:
        return self._over_sets(Sample.contributions, system, first)

    def _score_covariance(self, scores: Array) -> tuple[Any, Any]:
        return long_run(scores.sum(0), self.hac_lags), scores.sum(0)

    def _grouping(self) -> str:
        return "; ".join(
            ", ".join(own) + (" given " + ", ".join(given)) * bool(given) for _, own, given in self._blocks
        )

    def __repr__(self) -> str:
        return f"Blocks({self.nobs} periods of {self._grouping()})"


def _read_blocks(blocks: Any, given: Any) -> tuple[tuple[str, tuple[str, ...], tuple[str, ...]], ...]:
    def series(listed: Any) -> tuple[str, ...]:
        names = (listed,) if isinstance(listed, str) else listed
        if not isinstance(names, Sequence) or not all(isinstance(name, str) for name in names):
            raise InputError(_FORM)
        return tuple(names)

    if isinstance(blocks, str) or not isinstance(blocks, Mapping | Sequence) or not blocks:
        raise InputError(_FORM)
    names = map(str, blocks) if isinstance(blocks, Mapping) else (", ".join(series(own)) for own in blocks)
    named = dict(zip(names, map(series, blocks.values() if isinstance(blocks, Mapping) else blocks), strict=True))
    if len(named) < len(blocks):
        raise InputError("blocks lists one block twice. List it once, and raise its weight.")
    if given == "others":
        every = dict.fromkeys(name for own in named.values() for name in own)
        given = {block: [name for name in every if name not in own] for block, own in named.items()}
    if not isinstance(given := given or {}, Mapping):
        raise InputError('given must be "others", or list series by the block\'s name.')
    check_names(given, named, "block", "given")
    result = tuple((block, own, series(given.get(block, ()))) for block, own in named.items())
    for block, own, others in result:
        if not own or len({*own, *others}) < len(own + others):
            raise InputError(f"The block {block!r} needs at least one series, and none twice or among those given.")
    return result

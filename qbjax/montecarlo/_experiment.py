"""The result of a Monte Carlo experiment, with its tables of means and failures."""

from collections.abc import Iterator
from typing import Any

import equinox as eqx
import numpy as np
import pandas as pd

from qbjax.montecarlo._outputs import Outcomes
from qbjax.results.display import Result
from qbjax.results.errors import InputError, check_names
from qbjax.results.status import Code, Status, doubted, inherited, verdict
from qbjax.results.wording import Paper


class Experiment(Result):
    """The result of a Monte Carlo experiment: every replication's outputs.

    An output has failed if it is not finite, or if a status beside it is not ok.

    Attributes
    ----------
    designs : tuple of str
        The names given to `sweep`. The one design of `run` has an empty name.
    replications : dict of str to int
        How many of each design have run, the failed ones included.
    complete : bool
        Whether every planned replication has run.
    seed : int
        The seed from which the replications' keys were made.
    status : Status
        It is "not converged" until every replication has run, and "unreliable" if any output failed.
    notes : tuple of str
        The diagnostics, in plain words.

    Examples
    --------
    >>> import qbjax as qb
    >>> import jax
    >>> def replication(key, design):
    ...     return {"draw": design + jax.random.normal(key)}
    >>> experiment = qb.montecarlo.run(replication, 3.0, replications=100)
    >>> experiment.complete, experiment.values()["draw"].shape, list(experiment.to_frame())
    (True, (100,), ['mean', 'se', 'sd', 'sd_se', 'used', 'failed'])
    """

    seed: int
    _outcomes: tuple[Outcomes, ...]
    designs: tuple[str, ...] = eqx.field(static=True)
    _planned: tuple[int, ...] = eqx.field(static=True)
    _notes: tuple[str, ...] = eqx.field(static=True, default=())

    @property
    def replications(self) -> dict[str, int]:
        """How many of each design have run, the failed ones included."""
        return {name: len(outcomes.indices) for name, outcomes in zip(self.designs, self._outcomes, strict=True)}

    @property
    def complete(self) -> bool:
        """Whether every planned replication has run."""
        return tuple(self.replications.values()) == self._planned

    @property
    def status(self) -> Status:
        """It is `not converged` until every replication has run, and `unreliable` if any output failed."""
        unfinished = "It is not complete. Run it again with the same out= to resume."
        return verdict(
            (not self.complete, Code.NOT_CONVERGED, unfinished), inherited(doubted([describe_failures(self)]))
        )

    def _of(self, design: str | None) -> Outcomes:
        if design is None and len(self.designs) > 1:
            raise InputError(f"Say which design: {', '.join(self.designs)}.")
        check_names([] if design is None else [design], self.designs, "design")
        return self._outcomes[0 if design is None else self.designs.index(design)]

    def values(self, design: str | None = None, *, keep_failed: bool = False) -> dict[str, np.ndarray]:
        """Get the outputs of each replication.

        Parameters
        ----------
        design : str, optional
            The design's name. It may be left out if there is only one.
        keep_failed : bool, default False
            Whether to keep the values of failed outputs. Otherwise they are NaN.

        Returns
        -------
        dict of str to array
            Each output as floats, with a row for each replication. Nested names are joined by dots.
        """
        outcomes = self._of(design)
        return {
            name: np.where(keep_failed | (_causes(outcomes, name) == int(Code.OK)), values, np.nan).astype(float)
            for name, values in outcomes.values.items()
        }

    def _columns(self) -> Iterator[tuple[str, str, np.ndarray, np.ndarray, np.ndarray]]:
        """For each number in each output: its design, its name, and by replication the index, value and code."""
        for design, outcomes in zip(self.designs, self._outcomes, strict=True):
            for name, values in outcomes.values.items():
                causes = _causes(outcomes, name)
                for place in np.ndindex(values.shape[1:]):
                    label = f"{name}[{', '.join(map(str, place))}]" if place else name
                    yield design, label, outcomes.indices, values[:, *place], causes[:, *place]

    def _table(self, rows: list[tuple[Any, ...]], columns: list[str]) -> pd.DataFrame:
        frame = pd.DataFrame(rows, columns=["design", "output", *columns]).set_index(["design", "output"])
        return frame.droplevel("design") if self.designs == ("",) else frame

    def to_frame(self) -> pd.DataFrame:
        """Summarise each output over the replications that did not fail.

        Returns
        -------
        DataFrame
            The `mean` and the standard deviation `sd`, their Monte Carlo errors `se` and `sd_se`, and the counts `used`
            and `failed`.
        """
        rows = [
            (design, name, *_summarise(values[codes == 0].astype(float)), np.sum(codes == 0), np.sum(codes != 0))
            for design, name, _, values, codes in self._columns()
        ]
        return self._table(rows, ["mean", "se", "sd", "sd_se", "used", "failed"])

    def failure_table(self) -> pd.DataFrame:
        """List the failures.

        Returns
        -------
        DataFrame
            For each output and `cause`, the `count` of replications that failed, and the index of the `first`.
        """
        rows = [
            (design, name, Status(code).name, np.sum(codes == code), indices[codes == code][0])
            for design, name, indices, _, codes in self._columns()
            for code in np.unique(codes[codes != 0])
        ]
        return self._table(rows, ["cause", "count", "first"])

    def _paper(self, level: float | None) -> Paper:
        done, each = sum(self.replications.values()), f" over {len(self.designs)} designs" * (len(self.designs) > 1)
        headings = {
            **{"mean": ("Mean", "Estimate"), "se": ("Mean", "Std. error")},
            **{"sd": ("Standard deviation", "Estimate"), "sd_se": ("Standard deviation", "Std. error")},
            **{"used": ("Replications", "Used"), "failed": ("Replications", "Failed")},
        }
        notes = [describe_failures(self), self.status.message]
        return Paper(f"Monte Carlo results from {done:,} replications{each}", notes=notes, headings=headings)

    def _heading(self) -> str:
        done, planned = sum(self.replications.values()), sum(self._planned)
        designs = f" over {len(self.designs)} designs" if len(self.designs) > 1 else ""
        return (
            f"Experiment: {done if self.complete else f'{done} of {planned}'} replications{designs}, seed {self.seed}"
        )

    def _remarks(self) -> list[str]:
        return [describe_failures(self), *self._notes, self.status.message]


def _causes(outcomes: Outcomes, name: str) -> np.ndarray:
    values = outcomes.values[name]
    codes = outcomes.codes[name].reshape(-1, *(1,) * (values.ndim - 1))
    return np.where(Status(codes).failed, codes, np.where(np.isfinite(values), int(Code.OK), int(Code.UNDEFINED)))


def _summarise(values: np.ndarray) -> tuple[float, float, float, float]:
    count = len(values)
    if count < 2:
        return values[0] if count else np.nan, np.nan, np.nan, np.nan
    mean, sd = values.mean(), values.std(ddof=1)
    # The variance of a sample variance, for any distribution, and then the delta method.
    kurtosis = np.mean(((values - mean) / (sd or 1)) ** 4)
    return mean, sd / count**0.5, sd, sd / 2 * np.sqrt(max(kurtosis - (count - 3) / (count - 1), 0) / count)


def describe_failures(experiment: Experiment) -> str:
    """A sentence on the failures, if there are any."""
    failed = 0
    for outcomes in experiment._outcomes:
        flags = [(_causes(outcomes, name) != 0).any(tuple(range(1, x.ndim))) for name, x in outcomes.values.items()]
        failed += int(np.any(flags, 0).sum())
    if not failed:
        return ""
    causes = ", ".join(experiment.failure_table().groupby("cause")["count"].sum().sort_values(ascending=False).index)
    return (
        f"In {failed} of {sum(experiment.replications.values())} replications some output failed ({causes}). Its mean "
        "is over the others, which may not be typical. failure_table() lists them."
    )

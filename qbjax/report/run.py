"""The public `Run`: a set of estimated models, as a study returns it and as it is saved."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import numpy as np
import pandas as pd

from qbjax.composite.fit import composition_of
from qbjax.criteria.scale import scale_of_result
from qbjax.empirical.var.analysis import VARAnalysis
from qbjax.report.command_result import CommandResult, heading_of_command
from qbjax.report.description import TargetDescription, doubts_of, notes_of, tables_of
from qbjax.results.display import Result
from qbjax.results.errors import InputError, suggest
from qbjax.results.levels import LEVEL, as_level, percent, tails
from qbjax.results.status import Status, doubted
from qbjax.results.wording import Paper
from qbjax.runtime.versions import installed_versions
from qbjax.selection.result import Evidence
from qbjax.selection.reversal import describe_reversal
from qbjax.target import Target, describe_instrument
from qbjax.workflows.comparison import Comparison, rank, ranking_for_paper, with_error
from qbjax.workflows.fit import Fit
from qbjax.workflows.inference_result import Inference
from qbjax.workflows.mode_fit import ModeFit
from qbjax.workflows.prior_sensitivity import PriorSensitivity
from qbjax.workflows.ranking import mismatches
from qbjax.workflows.resampling import Resampled


class Checks(eqx.Module):
    """What a study found of how sure its ranking is."""

    resampled: Resampled | None = None
    sensitivity: PriorSensitivity | None = None
    missing: str = eqx.field(static=True, default="")
    """Why nothing was resampled, although it should have been."""


class Run(Result):
    """Estimated models by name, as `run_study`, `run_mod` and `load` return them. `run["baseline"]` is one of the fits.

    The run of a study without a model has no fits. It holds the `target`, its `tables`, and a VAR's `analysis`.

    Parameters
    ----------
    fits : dict of str to Fit
        The results of `estimate`, by the model's name. From a Dynare file, one without draws is a `ModeFit`.
    title : str, default "Model comparison"
        The heading of the table and of the report.
    credit : str, optional
        A line of credit for the report, such as the source of the data. The default is none.
    seed : int, optional
        The seed of the study, for the record. The default is none.
    failures : dict of str to str, optional
        Why a model lacks a fit or its inference, by its name. The default is no failures.
    inference : dict of str to Inference, optional
        Classical inference by model, from a study that has `[inference]`. The default is none.
    versions : dict of str to str, optional
        The versions of qbjax and its libraries. The default is those that are installed.
    commands : tuple of CommandResult, optional
        For a Dynare file, what each command gave, in the order of execution. The default is none.
    skipped : tuple of str, optional
        For a Dynare file, the verdicts on its lines, as in `model.file.skipped`. The default is none.
    level : float, default 0.9
        The probability within the report's bands and posterior intervals.

    Attributes
    ----------
    fits, title, credit, seed, failures, inference, versions, commands, skipped, level
        As above.
    comparison : Comparison
        The ranking, with differences from the first model that has a QML. If a study resampled its target, it has
        intervals, win rates and a confidence set.
    modified_comparison : Comparison or None
        The same by the modified QML, if every ranked model has one.
    prior_sensitivity : PriorSensitivity or None
        From a study, how the ranked models respond to their priors.
    target : Target or None
        That of a study without a model, or else that of the first fit which has one.
    analysis : VARAnalysis or None
        From a study with `[var]` and no model, the VAR's decompositions and shocks.
    tables : dict of str to DataFrame
        From a study without a model, each table that it saves as a CSV file, such as "responses" or "first_stage".
    status : Status
        It is ok if nothing is missing, and every fit and every command is ok.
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
    >>> run = qb.Run({"baseline": fit}, title="A mean")
    >>> run.comparison.best, round(run["baseline"].mode.params["mu"], 2)
    ('baseline', 0.99)
    """

    fits: dict[str, Any]
    _: dataclasses.KW_ONLY
    title: str = "Model comparison"
    credit: str = ""
    seed: int | None = None
    failures: dict[str, str] = dataclasses.field(default_factory=dict)
    inference: dict[str, Inference] = dataclasses.field(default_factory=dict)
    versions: dict[str, str] = dataclasses.field(default_factory=installed_versions)
    commands: tuple[CommandResult, ...] = ()
    skipped: tuple[str, ...] = ()
    level: float = LEVEL
    _checks: Checks = dataclasses.field(default_factory=Checks)
    _description: TargetDescription | None = None

    def __check_init__(self) -> None:
        as_level(self.level)
        fits = self.fits
        if not (
            isinstance(fits, Mapping)
            and (fits or self.commands or self._description)
            and all(isinstance(k, str) and isinstance(v, Fit | ModeFit) for k, v in fits.items())
        ):
            raise InputError('A run needs results of estimate by name, such as {"baseline": fit}.')

    def __getitem__(self, name: str) -> Any:
        if name not in self.fits:
            why = self.failures.get(name) or suggest(name, self.fits)
            raise KeyError(f"The run has no fit named {name!r}. {why}")
        return self.fits[name]

    @property
    def target(self) -> Target | None:
        """That of a study without a model, or else that of the first fit which has one."""
        if self._description:
            return self._description.target
        return next((fit.target for fit in self.fits.values() if fit.target is not None), None)

    @property
    def analysis(self) -> VARAnalysis | None:
        """From a study with `[var]` and no model, the VAR's decompositions and shocks."""
        return self._description.analysis if self._description else None

    @property
    def tables(self) -> dict[str, pd.DataFrame]:
        """From a study without a model, each table that it saves as a CSV file."""
        return tables_of(self._description) if self._description else {}

    @property
    def status(self) -> Status:
        """It is ok if nothing is missing, and every fit and every command is ok."""
        if self._description:
            return doubted(doubts_of(self._description))
        if self.commands:
            return doubted(self._remarks())
        return doubted([*map(self._failure, self.failures), *self._doubts.values(), *_doubts_of_resampling(self)])

    @property
    def _doubts(self) -> dict[str, str]:
        return {name: f"{name}: {fit.status.message}" for name, fit in self.fits.items() if not fit.status.ok}

    @property
    def comparison(self) -> Comparison:
        """The ranking, with differences from the first model that has a QML."""
        if not self.fits:
            held = "target and tables" if self._description else "commands"
            raise InputError(f"{self.title} estimated no model, so there is none to rank. See the run's {held}.")
        usable = [name for name, fit in self.fits.items() if pd.notna(fit.evidence.log_qml)]
        return _ranked(self, self.fits, (usable or list(self.fits))[0])

    @property
    def modified_comparison(self) -> Comparison | None:
        """The ranking by the modified QML, if every ranked model has one."""
        fits = ranked_fits(self) if self.fits else {}
        if not fits or any(fit.evidence.modified is None for fit in fits.values()):
            return None
        return _ranked(self, fits, next(iter(fits)), modified=True)

    @property
    def prior_sensitivity(self) -> PriorSensitivity | None:
        """From a study, how the ranked models respond to their priors."""
        return self._checks.sensitivity

    def to_frame(self) -> pd.DataFrame:
        """Tabulate the ranking, the commands of a Dynare file, or the target of a study without a model.

        Returns
        -------
        DataFrame
            The table of `comparison`. A model on another target or weights than the reference is left unranked, at the
            end. For a Dynare file, each command's line and status, and the name of its fit.
        """
        if self._description:
            return self._description.target.to_frame(levels=self._description.levels)
        if not self.commands:
            return ranking_of(self)
        return pd.DataFrame(
            [(one.command, one.line, one.status.name, one.results.get("model", "")) for one in self.commands],
            columns=["command", "line", "status", "model"],
        )

    def shared_parameters(self, *, level: float | None = None) -> pd.DataFrame:
        """Tabulate each composite's shared parameters: from its models alone, from the composite, and adjusted.

        A model counts as estimated alone if the run has a fit under its name.

        Parameters
        ----------
        level : float, optional
            The probability between the outer quantiles. The default is the run's `level`.

        Returns
        -------
        DataFrame
            Three posterior quantiles, such as `5%`, `50%` and `95%`, with a row for each parameter and source.
        """
        shares = tails(self.level if level is None else level)
        rows: dict[tuple[str, str], np.ndarray] = {}
        for name, fit in self.fits.items():
            composition = composition_of(fit) if isinstance(fit, Fit) else None
            for shared, sharing in composition.parameter_map.shared.items() if composition else ():
                draws = {
                    model: self[model].draws.params.get(own) for model, own in sharing.items() if model in self.fits
                }
                draws[name] = fit.draws.params.get(shared)
                if fit.adjusted is not None and fit.mode.status.ok:
                    draws[f"{name}, adjusted"] = fit.adjusted.params.get(shared)
                rows |= {(shared, source): np.quantile(x, shares) for source, x in draws.items() if x is not None}
        index = pd.MultiIndex.from_tuples(list(rows), names=["parameter", "from"])
        return pd.DataFrame(list(rows.values()), index, list(map(percent, shares)))

    @property
    def _evidence(self) -> dict[str, Evidence]:
        return {name: fit.evidence for name, fit in self.fits.items()}

    def _paper(self, level: float | None) -> Paper:
        if self._description:
            return Paper(self.title, "Moment", [describe_instrument(self._description.target)])
        if self.commands:
            return Paper(self.title, columns=["command", "line", "model"], status=doubted([]))
        paper = ranking_for_paper(self.to_frame(), self.comparison.reference, level=self.comparison.level)
        return dataclasses.replace(
            paper,
            facts=[f"{paper.caption}.", *paper.facts],
            caption=self.title,
            statuses={(name, None): fit.status for name, fit in self.fits.items() if fit.evidence.status.ok},
            status=doubted([]),
        )

    def _heading(self) -> str:
        return self.title

    def _remarks(self) -> list[str]:
        if self._description:
            return notes_of(self._description)
        if self.commands:
            return [f"{heading_of_command(one)}. {one.status.message}" for one in self.commands if one.status.failed]
        notes = self.comparison.notes
        if len(comparable_fits(self)) < len(self.fits) and any(map(composition_of, self.fits.values())):
            unranked = "A composite is not ranked beside its models, nor are models that describe different data."
            notes = (*(note for note in notes if note not in mismatches(self._evidence)), unranked)
        unsaid = [doubt for name, doubt in self._doubts.items() if self[name].evidence.status.ok]
        minima = self._checks.resampled.modified_doubt if self._checks.resampled else ""
        return [*notes, self._checks.missing, reversal_of(self), minima, *unsaid, *map(self._failure, self.failures)]

    def _failure(self, name: str) -> str:
        lack = "has no classical inference" if name in self.fits else "was not estimated"
        return f"{name} {lack}. {self.failures[name]}"


def _ranked(run: Run, fits: Mapping[str, Fit], reference: str, *, modified: bool = False) -> Comparison:
    comparison = rank({name: fit.evidence for name, fit in fits.items()}, reference=reference, modified=modified)
    resampled = run._checks.resampled
    return with_error(comparison, resampled, run.level) if resampled and reference in resampled.models else comparison


def _doubts_of_resampling(run: Run) -> tuple[str, ...]:
    return run._checks.resampled.doubts if run._checks.resampled else ()


def description_of(run: Run) -> TargetDescription | None:
    return run._description


def checks_of(run: Run) -> Checks:
    return run._checks


def with_checks(run: Run, checks: Checks) -> Run:
    return dataclasses.replace(run, _checks=checks)


def ranking_of(run: Run) -> pd.DataFrame:
    comparison, alike = run.comparison, comparable_fits(run)
    if len(alike) == len(run.fits):
        return comparison.to_frame()
    ranked, every = (
        _ranked(run, alike, comparison.reference).to_frame(),
        comparison.to_frame(),
    )
    return pd.concat([ranked, every.drop(ranked.index)[["log_qml", "se", "method", "status"]]])


def reversal_of(run: Run) -> str:
    """A sentence, if the modified QML changes the order of the ranked models."""
    return describe_reversal({name: run[name].evidence for name in ranking_of(run).dropna(subset="probability").index})


def comparable_fits(run: Run) -> dict[str, Fit]:
    """The models whose QML is on the scale of the reference's."""
    scale = scale_of_result(run[run.comparison.reference].evidence)
    return {name: fit for name, fit in run.fits.items() if scale.matches(scale_of_result(fit.evidence))}


def ranked_fits(run: Run) -> dict[str, Fit]:
    """Those of them that have a QML, with the reference first."""
    return {name: fit for name, fit in comparable_fits(run).items() if pd.notna(fit.evidence.log_qml)}

"""The priors, observables and matched responses that a Dynare file holds besides its model."""

import contextlib
import dataclasses
from collections.abc import Callable, Collection, Mapping
from typing import Any, NamedTuple, NoReturn, TypeVar

from qbjax.dsge.matched_irfs import MatchedIrfs
from qbjax.priors import Prior
from qbjax.results.errors import InputError, check_count, warn
from qbjax.statespace.source import Setup
from qbjax.target import Target

T = TypeVar("T")


class EstimatingCommand(NamedTuple):
    posterior: Callable[[], Any]
    start: Callable[[], dict[str, float]]
    line: int


class AskedOrder(NamedTuple):
    order: int
    command: str
    line: int


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class EstimationBlocks:
    """What a file says about estimation. A part that could not be read holds its error instead."""

    observables: tuple[str, ...] | InputError
    priors: Mapping[str, Callable[[], Prior]] | InputError
    matched_irfs: MatchedIrfs | InputError
    transformations: tuple[str, ...] = ()
    """The options of `method_of_moments` that change the model's responses before they are matched."""
    measurement_errors: tuple[str, ...]
    """Those of the priors that belong to measurement errors."""
    setup: Setup | InputError
    commands: tuple[EstimatingCommand, ...] = ()
    """Each `estimation` and `method_of_moments`, in the order of execution."""
    caveat_of_priors: str = ""
    """What restricts the priors, and is not in them."""
    highest_order: AskedOrder | None = None
    """The first command of the highest order, if that is above one."""

    def command(self, index: int, file: str) -> EstimatingCommand:
        if check_count(index, "command", 0) < len(self.commands):
            return self.commands[index]
        if not self.commands:
            raise InputError(f"{file} has no estimation or method_of_moments. Build a qb.QuasiPosterior yourself.")
        lines = ", ".join(f"{k} (line {command.line})" for k, command in enumerate(self.commands[:10]))
        raise InputError(f"{file} has no estimating command {index}. They count from zero: {lines}.")

    def priors_except(self, replaced: Collection[str], optional: Collection[str]) -> dict[str, Prior]:
        """Without those in `replaced`, and without any in `optional` that is not valid."""
        priors: dict[str, Prior] = {}
        if self.caveat_of_priors:
            warn(self.caveat_of_priors)
        for name, make in _readable(self.priors).items():
            with contextlib.suppress(*[InputError] * (name in optional)):
                priors |= {} if name in replaced else {name: make()}
        return priors

    def likelihood_setup(self) -> Setup:
        return _readable(self.setup)

    def structural_parameters(self) -> tuple[str, ...]:
        """The estimated parameters that can bear on the responses."""
        return tuple(name for name in _readable(self.priors) if name not in self.measurement_errors)


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ModelFile:
    """What a `.mod` file holds besides the model. It is the `file` of a model from `qb.read_mod`.

    A part that could not be read raises its error when it is asked for, so it does not block the model.

    Attributes
    ----------
    name : str
        The file's name.
    long_names, tex_names : dict of str to str
        The long names and the LaTeX names that the declarations give.
    observables : tuple of str
        The variables that `varobs` lists.
    priors : dict of str to Prior
        The priors of `estimated_params`.
    start : dict of str to float
        The starting values of the first estimating command.
    notices : tuple of str
        Where the reading departs from what Dynare would do. Each was also given as a warning.
    skipped : tuple of str
        The lines that the model does not hold, each with its file, its number and a verdict in square brackets:
        "applied" by the file's commands, "cannot change a number", or "refused" with the remedy.

    Examples
    --------
    >>> import qbjax as qb
    >>> from pathlib import Path
    >>> _ = Path("ar.mod").write_text(
    ...     "var y; varexo e; parameters rho; rho = 0.5;"
    ...     "model(linear); y = rho*y(-1) + e; end;"
    ...     "shocks; var e; stderr 1; end; varobs y;"
    ... )
    >>> file = qb.read_mod("ar.mod").file
    >>> file.name, file.observables
    ('ar.mod', ('y',))
    """

    name: str
    long_names: Mapping[str, str]
    tex_names: Mapping[str, str]
    notices: tuple[str, ...]
    skipped: tuple[str, ...]
    _estimation: EstimationBlocks = dataclasses.field(kw_only=False)

    @property
    def observables(self) -> tuple[str, ...]:
        """The variables that `varobs` lists."""
        return _readable(self._estimation.observables)

    @property
    def priors(self) -> dict[str, Prior]:
        """The priors of `estimated_params`. `stderr e` is named `stderr_e`, and `corr e, u` is named `corr_e_u`."""
        return self._estimation.priors_except((), ())

    @property
    def start(self) -> dict[str, float]:
        """The starting values of the first estimating command. Its `mode_file` gives them, if it has one."""
        return self._estimation.command(0, self.name).start()

    def posterior(self, command: int = 0) -> Any:
        """Make the quasi-posterior of one of the file's `estimation` or `method_of_moments` commands.

        It has the calibration, the priors with their restrictions, the data and the options that are in force at that
        line. Nothing is estimated. So if the command needs the result of an earlier estimation, call `run_mod`.

        Parameters
        ----------
        command : int, default 0
            Which of the estimating commands, counted from zero in the order of execution.

        Returns
        -------
        QuasiPosterior
            Its log density is Dynare's log posterior kernel. A row with no prior has a density of one.
        """
        return self._estimation.command(command, self.name).posterior()

    def target(self, *, nobs: int | None = None) -> Target:
        """Make a target of the file's `matched_irfs` and `matched_irfs_weights`.

        A weight is the inverse of a variance, and a response without weight is left out. It warns if matching the
        model's responses to this target is not the file's criterion, which `posterior` has.

        Parameters
        ----------
        nobs : int, optional
            The number of observations behind the responses. Only the modified QML needs it.

        Returns
        -------
        Target
            The responses with standard errors. With weights off the diagonal it has a covariance, their inverse.
        """
        if not (matched := _readable(self._estimation.matched_irfs)):
            raise InputError(f"{self.name} has no matched_irfs block. Build the target from a VAR or a table.")
        target, whole = matched.target(nobs), "model.file.posterior() has the file's own criterion."
        if options := self._estimation.transformations:
            warn(f"{self.name} matches its responses under {' and '.join(options)}, which a target lacks. {whole}")
        if target.covariance is not None:
            warn(f'{self.name} has weights off the diagonal, which only weighting="optimal" applies. {whole}')
        return target

    def __repr__(self) -> str:
        return f"ModelFile({self.name}, {len(self.notices)} notices, {len(self.skipped)} lines skipped)"


def estimation_blocks_of(file: ModelFile) -> EstimationBlocks:
    """The file's priors, observables, matched responses and likelihood options, as they were read."""
    return file._estimation


def beside_a_block(file: ModelFile) -> ModelFile:
    """The file as a model with a block has it. Its commands hold the model without the block, so they are refused."""
    commands = tuple(command._replace(posterior=_refuse_posterior) for command in file._estimation.commands)
    return dataclasses.replace(file, _estimation=dataclasses.replace(file._estimation, commands=commands))


def _refuse_posterior() -> NoReturn:
    raise InputError(
        "The file's own estimation is of the model without its block of Jacobians. To estimate the model with it, give "
        "qb.QuasiPosterior a criterion of that model, such as qb.Likelihood(model), and model.file.priors. In a study, "
        "write [likelihood] or [target]."
    )


def _readable(part: T | InputError) -> T:
    if isinstance(part, InputError):
        raise InputError(str(part))
    return part

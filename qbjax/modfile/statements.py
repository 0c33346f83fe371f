"""Applies Dynare's own statements to the workspace, and turns each command into a `Step`."""

import functools
import math
import re
from collections.abc import Callable

from qbjax.modfile import blocks, keywords
from qbjax.modfile.assembly import Assembler
from qbjax.modfile.estimated import read_estimated
from qbjax.modfile.ledger import Ledger
from qbjax.modfile.matlab.values import Unknown
from qbjax.modfile.options import Options, Setting, split_options
from qbjax.modfile.scanner import Statement
from qbjax.modfile.source import Line, Span
from qbjax.modfile.steps import Effects, Step
from qbjax.modfile.structure import refused_option
from qbjax.modfile.support.entries import APPLIED, EVERYTHING, HARMLESS, REFUSED, Entry
from qbjax.modfile.support.lookup import OPTIONS, option_entry
from qbjax.modfile.support.statements import BLOCKS, REFUSED_COMMANDS, STATEMENTS
from qbjax.modfile.syntax import parse
from qbjax.modfile.workspace import Block, Workspace
from qbjax.results.errors import InputError

CarryOut = Callable[[Step], Effects]

MOST_STEPS = 5000

_BY_A_RUN = Entry(APPLIED, "qbjax run carries it out")
_LATER = Entry(APPLIED, "by the later commands, and not in this model")
_NEED_PRIORS = ("estimation", "method_of_moments", "identification", "prior_function")
_OWN_OPTIONS = ("method_of_moments", "identification", "conditional_forecast", "resid")
"""Their options neither come from earlier commands nor pass to later ones."""
_DEFAULT_ORDER = {"stoch_simul": "2", "estimation": "1"}


def foresee(step: Step) -> Effects:
    """What a command would change, for a file that is only read."""
    unknown = Unknown(step.line, "estimates it", "Call run_mod or qbjax run, which carry the estimation out.")
    return Effects(dict.fromkeys(step.space.rows if step.word in keywords.ESTIMATING else (), unknown))


class Statements:
    """`carry_out` gets each command as the file reaches it, so later statements can use its results."""

    def __init__(self, space: Workspace, assembler: Assembler, ledger: Ledger, carry_out: CarryOut) -> None:
        self.space, self.ledger, self._assembler, self._carry_out = space, ledger, assembler, carry_out
        self.steps: list[Step] = []
        self.first: Step | None = None
        """The first command that simulates or estimates. From there on an error blocks only what follows it."""
        self.early_notices = 0
        """How many of the ledger's notices came before that."""

    def perform(self, statement: Statement, doubt: Unknown | None) -> None:
        """Under a `doubt` the statement may not run, so what it sets is unknown."""
        word, line = statement.word, statement.span.source.line_at(statement.span.offset)
        if word in OPTIONS or word in REFUSED_COMMANDS:
            self._written_command(statement, line, doubt)
            return
        entry = Entry(APPLIED) if word == "=" else STATEMENTS.get(word) or BLOCKS[word]
        if entry.verdict == REFUSED:
            self.refuse(word, line, f"{word} is refused. {entry.text}", entry.blocks)
        elif entry.verdict == HARMLESS:
            self.ledger.record(line, entry)
        elif refusal := refused_option(statement):
            self.refuse(f"an option of {word}", line, *refusal)
        elif word.startswith("estimated_params") or word == "varobs":
            self._estimation_statement(statement, line, doubt)
        elif word not in keywords.STRUCTURE:
            self._set(statement, doubt)
            self.applied(line)

    def applied(self, line: Line) -> None:
        if self.first is not None:
            self.ledger.record(line, _LATER)

    def refuse(self, name: str, line: Line, error: InputError | str, blocks: tuple[str, ...] = EVERYTHING) -> None:
        """The later commands that `blocks` names are refused with this error."""
        error = line.error(error) if isinstance(error, str) else error
        self.ledger.record(line, Entry(REFUSED, _reason(error)))
        if blocks:
            self.space.refusals.setdefault(name, (error, blocks))

    def _set(self, statement: Statement, doubt: Unknown | None) -> None:
        word, space = statement.word, self.space
        if word == "=":
            space.assign(statement.span, doubt)
        elif word in ("initval", "endval"):
            blocks.read_levels(statement, space, doubt)
        elif word == "shocks":
            self._shocks(statement, doubt)
        elif word == "homotopy_setup":
            blocks.read_homotopy(statement, space, doubt)
        elif word == "load_params_and_steady_state":
            blocks.read_saved_values(statement, space, self._assembler.file.parent, doubt)
        elif word == "save_params_and_steady_state":
            blocks.save_values(statement, space, doubt)
        elif word == "unit_root_vars":
            space.options["diffuse_filter"] = space.options["nocheck"] = Setting("true", statement.span.line)
        elif doubt:
            self.refuse(word, statement.span.line, doubt.refusal(word))
        else:
            if word == "irf_calibration" and "relative_irf" in statement.options:  # it stays in force, as in Dynare
                space.options["relative_irf"] = Setting("true", statement.span.line)
            self._keep(statement)

    def _keep(self, statement: Statement) -> None:
        """For later commands to read. Each block holds those before it, so their cost grows as their number squared."""
        word, space = statement.word, self.space
        earlier = () if "overwrite" in statement.options else space.blocks.get(word, ())
        if len(earlier) >= MOST_STEPS:
            raise statement.span.line.error(
                f"The file repeats {word} more than the limit of {MOST_STEPS:,} times. Shorten its loops."
            )
        space.blocks[word] = (*earlier, Block(statement, space.copy()))

    def _shocks(self, statement: Statement, doubt: Unknown | None) -> None:
        """The path of a deterministic shock is kept for `forecast`."""
        space, announced = self.space, self.space.declarations.names("deterministic shock")
        if "overwrite" in statement.options:
            space.blocks.pop("shocks", None)
        paths = blocks.read_shocks(statement, space, doubt)
        if any(name in announced for name, _ in paths):
            self._keep(statement)
        if doubt and announced and (paths or "overwrite" in statement.options):
            self.refuse("a path of shocks", statement.span.line, doubt.refusal("the shocks' paths"), ("forecast",))
        for name, row in paths:
            if name not in announced:
                path = "A path of shocks is refused. There are no deterministic simulations."
                self.refuse("a path of shocks", row.line, path, ("forecast",) * bool(announced and not name))

    def _estimation_statement(self, statement: Statement, line: Line, doubt: Unknown | None) -> None:
        """A faulty one blocks only the commands that need it, since the model is sound."""
        space, name = self.space, "varobs" if statement.word == "varobs" else "estimated_params"
        if "overwrite" in statement.options:
            space.refusals.pop(name, None)
        try:
            if name == "varobs":
                space.observables = observables_of(statement, space)
            elif doubt:
                raise doubt.refusal(name)
            else:
                read_estimated(statement, space)
        except InputError as error:
            self.refuse(name, line, error, (*_NEED_PRIORS, *keywords.FILTERING))

    def _written_command(self, statement: Statement, line: Line, doubt: Unknown | None) -> None:
        try:
            given, arguments = split_options(statement.span)
        except InputError as error:
            self.command(statement.word, line, {}, None, doubt, {"its options": error})
            return
        if statement.word in _DEFAULT_ORDER:
            given.setdefault("order", Setting(_DEFAULT_ORDER[statement.word], line))
        if statement.word == "calib_smoother":
            given.setdefault("parameter_set", Setting("calibration", line))
        if statement.word in ("stoch_simul", "estimation"):
            self.space.variables["var_list_"] = re.findall(r"\w+", arguments.text)
        self.command(statement.word, line, given, arguments, doubt)

    def command(
        self,
        word: str,
        line: Line,
        given: dict[str, Setting],
        arguments: Span | None,
        doubt: Unknown | None,
        refusals: dict[str, InputError] | None = None,
    ) -> None:
        """Also for a command that MATLAB calls as a function, which has no options of its own."""
        space = self.space
        if len(self.steps) >= MOST_STEPS:
            error = line.error(f"The file runs more than the limit of {MOST_STEPS:,} commands. Shorten its loops.")
            self.ledger.notices.append(str(error))
            raise error
        options = self._in_force(word, given, doubt)
        refusals = self._refusals(word, line, given, options) | (refusals or {})
        if doubt:
            refusals["a doubt"] = doubt.refusal(f"whether {word} runs")
        step = Step(word, line, options, arguments, space.copy(), self._assembler, refusals)
        self.steps.append(step)
        if self.first is None and word in keywords.COMPUTING:
            if doubt:
                self.ledger.notices.append(f"{line}: the model is taken as it stands here, though this may not run.")
            self.first, self.early_notices = step, len(self.ledger.notices)
        reasons = [*map(_reason, refusals.values()), *(text.partition(": ")[2] for text in step.omissions)]
        self.ledger.record(line, Entry(REFUSED, reasons[0]) if reasons else _BY_A_RUN)
        self._apply(self._carry_out(step), step)
        if (entry := REFUSED_COMMANDS.get(word)) and entry.blocks:
            space.refusals.setdefault(word, (refusals[word], entry.blocks))

    def _in_force(self, word: str, given: dict[str, Setting], doubt: Unknown | None) -> Options:
        shared = self.space.options
        if word in _OWN_OPTIONS:
            own = OPTIONS[word].keys() - {"use_calibration"}
            return Options({name: value for name, value in shared.items() if name not in own} | given)
        kept = given.keys() if word in OPTIONS else given.keys() & OPTIONS["stoch_simul"].keys()
        shared |= {name: Setting(doubt or given[name].value, given[name].line) for name in kept}
        if "diffuse_filter" in given and not given["diffuse_filter"].is_off:
            shared["nocheck"] = given["diffuse_filter"]
        return Options(dict(shared))

    def _refusals(self, word: str, line: Line, given: dict[str, Setting], options: Options) -> dict[str, InputError]:
        if word in REFUSED_COMMANDS:
            return {word: line.error(f"{word} is refused. {REFUSED_COMMANDS[word].text}")}
        found = {
            name: error for name, (error, stops) in self.space.refusals.items() if Entry(REFUSED, "", stops).stops(word)
        }
        for name, setting in options.settings.items():
            if name in given or name in OPTIONS[word]:
                entry = option_entry(word, name)
                if entry.stops(word) and not (setting.is_off and name in OPTIONS[word]):
                    found[name] = setting.line.error(f"The option {name} is refused. {entry.text}")
        return found

    def _apply(self, effects: Effects, step: Step) -> None:
        space = self.space
        space.estimated |= {name for name, value in effects.parameters.items() if not isinstance(value, Unknown)}
        space.pinned = {name: value for name, value in space.pinned.items() if name not in space.estimated}
        for name, value in effects.parameters.items():
            if (pair := space.rows[name].pair) is None:
                space.set_parameter(name, value)
            elif pair[0] == pair[1]:
                space.second_moments[pair] = "covariance", value if isinstance(value, Unknown) else value**2
            else:
                space.correlations[pair] = value
        if any(space.rows[name].pair for name in effects.parameters):
            blocks.restate_covariances(space)
        if step.word in (*keywords.ESTIMATING, *keywords.FILTERING, "check"):  # Dynare solves the model anew
            space.results.pop("dr", None)
        space.results |= effects.results
        space.variables |= effects.variables
        space.saved |= effects.saved
        if step.word in keywords.SOLVING:
            self._settle(step)

    def _settle(self, step: Step) -> None:
        """A command that solves the model leaves its steady state, and any parameters that the closed form sets."""
        space = self.space
        for name, value in self._assembler.set_by_steady_state(space, self.ledger.notices).items():
            if isinstance(value, Unknown) or math.isfinite(value):
                space.parameters[name] = value
        if step.word != "resid":
            space.solved = functools.cache(functools.partial(self._assembler.steady_state, space.copy(), step.line))


def observables_of(statement: Statement, space: Workspace) -> tuple[str, ...]:
    names = tuple(dict.fromkeys(str(entry[2]) for entry in parse(statement.span, "declaration")))
    for name in names:
        space.declarations.require(name, ("variable",), statement.span)
    return names


def _reason(error: InputError) -> str:
    """Without the place and the excerpt."""
    return str(error).partition("\n")[0].split(": ", 1)[-1]

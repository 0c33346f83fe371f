"""Looks a command's option, or a field of `options_` or `M_`, up in the table."""

from qbjax.modfile.support import estimation, fields, filtering, moments, simulation, solving, statements
from qbjax.modfile.support.entries import APPLIED, EVERYTHING, HARMLESS, REFUSED, Entries, Entry
from qbjax.results.errors import nearest

OPTIONS: dict[str, Entries] = (
    solving.OPTIONS | simulation.OPTIONS | filtering.OPTIONS | estimation.OPTIONS | moments.OPTIONS
)
"""By command. These are the commands that are carried out."""

_OF_ANY_COMMAND = {
    name: entry
    for verdict in (HARMLESS, REFUSED, APPLIED)  # where the commands differ, the last of these counts
    for options in OPTIONS.values()
    for name, entry in options.items()
    if entry.verdict == verdict
}


def option_entry(command: str, name: str) -> Entry:
    return OPTIONS[command].get(name) or _unlisted(name, OPTIONS[command], f"an option of {command}")


def statement_option_entry(word: str, name: str) -> Entry:
    known = statements.STATEMENT_OPTIONS.get(word, {})
    return known.get(name) or _unlisted(name, known, f"an option of {word}")


def first_line_entry(name: str) -> Entry:
    return statements.FIRST_LINE.get(name) or _unlisted(name, statements.FIRST_LINE, "an option of dynare")


def is_off_by_default(field: str) -> bool:
    """Whether to set a refused field of `options_` to zero, or to nothing, changes nothing."""
    path = field.lower()
    return field_entry(field)[0] is not None or bool({path, path.partition(".")[0]} & fields.OFF_BY_DEFAULT)


def field_entry(field: str) -> tuple[str | None, Entry]:
    """For a field of `options_` such as "steady.maxit": the option that it stands for, if any, and its entry."""
    path = field.lower()
    if (option := fields.OPTION_OF_FIELD.get(path, path)) in _OF_ANY_COMMAND:
        return option, _OF_ANY_COMMAND[option]
    parts = path.split(".")
    for end in range(len(parts), 0, -1):
        if entry := fields.OPTIONS_FIELDS.get(".".join(parts[:end])):
            return None, entry
    return None, _unlisted(path, _OF_ANY_COMMAND | fields.OPTIONS_FIELDS, "a field of options_")


def model_field_entry(field: str) -> Entry:
    return fields.MODEL_FIELDS.get(field) or _unlisted(field, fields.MODEL_FIELDS, "a field of M_")


def _unlisted(name: str, known: Entries, kind: str) -> Entry:
    remedy = f"Did you mean {close}?" if (close := nearest(name, known)) else "Remove it."
    return Entry(REFUSED, f"It is not {kind} whose effect we know. {remedy}", EVERYTHING)

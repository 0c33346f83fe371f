"""The table of what a Dynare file may hold covers Dynare's manual, and `docs/dynare-support.md` shows the table.

After changing `qbjax/modfile/support/`, run `python -m tests.test_support_page` to write the page again.
"""

import json
import textwrap
from pathlib import Path

import pytest

import qbjax as qb
from qbjax.modfile.assembly import Replacements
from qbjax.modfile.program import ModProgram
from qbjax.modfile.statements import foresee
from qbjax.modfile.support import fields, lookup, statements
from qbjax.modfile.support.entries import APPLIED, EVERYTHING, HARMLESS, REFUSED, Entry

PAGE = Path(__file__).parent.parent / "docs" / "dynare-support.md"
NAMES = Path(__file__).parent / "data" / "mod" / "dynare_names.json"
STATEMENTS = dict.fromkeys(lookup.OPTIONS, Entry(APPLIED)) | statements.STATEMENTS | statements.REFUSED_COMMANDS

INTRODUCTION = """# What a Dynare file may hold

This page lists the statements, blocks, options, fields and companion files of Dynare 7.2. Each is *applied*, or *cannot
change a number*, or is *refused*. Whatever is not listed is refused too. Search the page for the name that you need.

A refusal gives a warning with the line and the remedy below. It stops only the commands that the table names, and if it
names none, only the result that was asked for is missing. An option that tunes one of Dynare's algorithms cannot change
a number in this sense: the quantity that it computes is the same, and the table says what takes the algorithm's place.

[Dynare files](dynare.md) explains how a file is run, and [MATLAB](dynare-matlab.md) which functions it may call.
The page is written from the table that the reader itself consults.
"""


def code(names):
    return ", ".join(f"`{name}`" for name in names)


def verdict(entry, *, of_option=False):
    stops = ""
    if entry.blocks:
        everything = "the command" if of_option else "every later command"
        stops = f", and stops {everything if entry.blocks == EVERYTHING else code(entry.blocks)}"
    return f"{entry.verdict.capitalize()}{stops}. {entry.text}".strip()


def grouped(entries):
    groups = {}
    for name, entry in entries.items():
        groups.setdefault(entry, []).append(name)
    return sorted(groups.items(), key=lambda group: (APPLIED, HARMLESS, REFUSED).index(group[0].verdict))


def table(entries):
    rows = [f"| {code(sorted(names))} | {verdict(entry)} |" for entry, names in grouped(entries)]
    return "\n".join(["| Names | Verdict |", "|---|---|", *rows])


def options_table(by_owner, **how):
    """An option that several owners share has one row."""
    owners, groups = {}, {}
    for owner, entries in by_owner.items():
        for item in entries.items():
            owners.setdefault(item, []).append(owner)
    for (name, entry), sharing in owners.items():
        groups.setdefault(tuple(sharing), {})[name] = entry
    rows = [
        f"| {code(sharing) if k == 0 else 'The same'} | {code(sorted(names))} | {verdict(entry, **how)} |"
        for sharing, entries in sorted(groups.items(), key=lambda group: -len(group[0]))
        for k, (entry, names) in enumerate(grouped(entries))
    ]
    return "\n".join(["| Of | Options | Verdict |", "|---|---|---|", *rows])


def page():
    aliases = ", ".join(f"`{field}` for `{option}`" for field, option in fields.OPTION_OF_FIELD.items())
    aliases = f"A field with the name of an option stands for that option, and so do these: {aliases}. The other "
    aliases += "fields are below, in lower case. A name covers the fields inside it too."
    sections = {
        "Statements and commands": table(STATEMENTS),
        "Blocks": table(statements.BLOCKS),
        "Options of commands": options_table(lookup.OPTIONS, of_option=True),
        "Options of declarations and blocks": options_table(statements.STATEMENT_OPTIONS),
        "Options in the first line": table(statements.FIRST_LINE),
        "Assignments to `options_`": f"{textwrap.fill(aliases, 120)}\n\n{table(fields.OPTIONS_FIELDS)}",
        "Assignments to `M_`": table(fields.MODEL_FIELDS),
        "Files beside `mine.mod`": table({f"mine{name}": entry for name, entry in fields.COMPANIONS.items()}),
    }
    return "\n".join([INTRODUCTION, *(f"## {title}\n{text}\n" for title, text in sections.items())])


def test_the_page_shows_the_table():
    assert PAGE.read_text(encoding="utf-8") == page(), "Run python -m tests.test_support_page."


def test_the_table_has_every_name_of_dynares():
    names = json.loads(NAMES.read_text())
    missing = [name for name in names["commands"].split() if name not in STATEMENTS]
    missing += [name for name in names["blocks"].split() if name not in statements.BLOCKS]
    missing += [name for name in names["dynare"].split() if name not in statements.FIRST_LINE]
    missing += [name for name in names["M_"].split() if name not in fields.MODEL_FIELDS]
    missing += [name for name in names["options_"].split() if "effect we know" in lookup.field_entry(name)[1].text]
    known = lookup.OPTIONS | statements.STATEMENT_OPTIONS
    for owner, options in names["options"].items():
        missing += [f"{owner}({name})" for name in options.split() if name not in known[owner]]
    assert not missing, " ".join(missing)


def refusals(folder, lines):
    (folder / "m.mod").write_text(f"var y; varexo e; model; y = e; end;\n{lines}\nsteady;")
    return list(ModProgram.read(folder / "m.mod", None, Replacements()).run(foresee).steps[-1].refusals.values())


@pytest.mark.parametrize(
    ("lines", "refused"),
    [
        ("options_.risky_steadystate = 1;", True),
        ("options_.risky_steadystate = 0;", False),
        ("options_.steadystate_flag = 0;", True),
        ("options_.never_heard_of = 0;", True),
        ("options_.noconstant = 1;", False),
        ("M_.maximum_lag = 2;", True),
        ("endval(learnt_in = 3); e = 1; end;", True),
        ("shocks(overwrit); var e = 1; end;", True),
        ("shocks(overwrite); var e = 1; end;", False),
    ],
)
def test_a_refusal_stops_only_what_depends_on_it(tmp_path, lines, refused):
    assert [str(error).startswith("m.mod, line 2") for error in refusals(tmp_path, lines)] == [True] * refused


def test_a_hook_is_refused(tmp_path):
    (tmp_path / "m" / "hooks").mkdir(parents=True)
    (tmp_path / "m" / "hooks" / "priorprocessing.m").write_text("")
    with pytest.raises(qb.InputError, match=r"priorprocessing\.m is refused"):
        refusals(tmp_path, "")


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")

"""The options of the `dynare` command that a file gives in its first line, as `// --+ options: nostrict +--`."""

import dataclasses
import re
from pathlib import Path

from qbjax.modfile.source import Line, read_lines
from qbjax.modfile.support.entries import REFUSED
from qbjax.modfile.support.lookup import first_line_entry

Tags = dict[str, str]
"""Tags that an equation must all have, to be chosen."""

_OPTIONS = re.compile(r"\s*//\s*--\+\s*options:(.*?)\+--")
_OPTION = re.compile(r"""(?:"[^"]*"|\[[^\]]*\]|\([^)]*\)|[^\s,])+""")


@dataclasses.dataclass
class FirstLine:
    line: Line
    definitions: list[str] = dataclasses.field(default_factory=list)
    """Each as it would follow `@#define`."""
    folders: list[str] = dataclasses.field(default_factory=list)
    nostrict: bool = False
    excluded: list[Tags] = dataclasses.field(default_factory=list)
    included: list[Tags] = dataclasses.field(default_factory=list)


def read_first_line(path: Path) -> FirstLine:
    lines = read_lines(path)
    first = FirstLine(next((line for line in lines if line.text), lines[0]))
    found = _OPTIONS.match(first.line.text)
    for option in _OPTION.findall(found[1]) if found else ():
        name, _, value = option.partition("=")
        if option.startswith("-D"):
            first.definitions.append(option[2:])
        elif option.startswith("-I"):
            first.folders.append(option[2:].strip('"'))
        elif name == "nostrict":
            first.nostrict = True
        elif name in ("exclude_eqs", "include_eqs"):
            (first.excluded if name == "exclude_eqs" else first.included).extend(_equations(value, path.parent))
            if not value or (first.excluded and first.included):
                raise first.line.error("Give either exclude_eqs or include_eqs, with the equations' tags after =.")
        elif (entry := first_line_entry(name)).verdict == REFUSED:
            raise first.line.error(f"The option {name} is refused. {entry.text}")
    return first


def _equations(value: str, folder: Path) -> list[Tags]:
    """From `eq1`, `[eq1, eq 2]`, `[tag=(a, 'b, c')]`, or a file with one on each line, perhaps below `tag=`."""
    try:
        in_a_file = (folder / value).is_file()
    except OSError:
        in_a_file = False
    if in_a_file:
        rows = [text for line in read_lines(folder / value) if (text := line.text.strip())]
        tag = rows.pop(0)[:-1].strip() if rows and rows[0].endswith("=") else "name"
        return [{tag.lower(): row} for row in rows]
    text, tag = value.removeprefix("[").removesuffix("]"), "name"
    if named := re.fullmatch(r"\s*(\w+)\s*=\s*(?:\((.*)\)|(.*?))\s*", text):
        tag, text = named[1].lower(), named[2] or named[3] or ""
    return [{tag: item.strip().strip("'")} for item in re.findall(r"\s*'[^']*'|[^,]+", text) if item.strip()]

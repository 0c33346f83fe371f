"""Dynare's macro directives, expanded into plain lines."""

import contextlib
import dataclasses
import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from qbjax.modfile.first_line import read_first_line
from qbjax.modfile.macros.expressions import Function, Macros, parse
from qbjax.modfile.macros.values import Truth, show
from qbjax.modfile.source import DEEPEST, LARGEST_MB, MOST_LINES, Line, read_lines
from qbjax.results.errors import InputError, suggest, warn

_DIRECTIVE = re.compile(r"\s*@#\s*([A-Za-z]*)(.*)", re.DOTALL)
_SUBSTITUTION = re.compile(r'@\{((?:"[^"]*"|[^}"])*+)\}')
_CONTINUED = re.compile(r"\\\\\s*(//.*)?\Z")
_NOTHING = re.compile(r"[\s;]*(//.*|%.*|/\*.*)?")
_OPENERS = {"if": "endif", "ifdef": "endif", "ifndef": "endif", "for": "endfor"}
_SIMPLE = ("define", "include", "includepath", "echo", "echomacrovars", "error", "line")
_MOST_CHARACTERS = 5 * LARGEST_MB * 10**6


@dataclasses.dataclass
class _Directive:
    word: str
    argument: str
    line: Line
    body: list["_Directive | Line"] = dataclasses.field(default_factory=list)
    alternatives: list["_Directive"] = dataclasses.field(default_factory=list)


def expand(path: Path, given: Mapping[str, Any]) -> list[Line]:
    """The file's lines after macro expansion. `given` is defined beforehand, as with Dynare's -D.

    It takes precedence over a -D in the file's first line.
    """
    expansion = _MacroExpander(path, given)
    expansion.apply_first_line(path)
    expansion.include(path, 0)
    if unused := [name for name in given if name not in expansion.macros.read]:
        name = unused[0]
        raise InputError(f"{path.name} never uses the macro {name!r}. {suggest(name, sorted(expansion.macros.read))}")
    for message in expansion.warnings:
        warn(message)
    return expansion.lines


def _nest(lines: list[Line]) -> list[_Directive | Line]:
    root = _Directive("", "", lines[0])
    stack, remaining = [root], iter(lines)
    for line in remaining:
        body = (stack[-1].alternatives or [stack[-1]])[-1].body
        if "@#" not in line.text or not (match := _DIRECTIVE.match(line.text)):
            body.append(_joined(line, remaining) if "@{" in line.text else line)
            continue
        word, pieces = match[1].lower(), [match[2].rstrip()]
        while continued := _CONTINUED.search(pieces[-1]):
            pieces[-1:] = pieces[-1][: continued.start()], next(remaining, line._replace(text="")).text.rstrip()
        directive = _Directive(word, " ".join(pieces), line)
        if word in _SIMPLE or word in _OPENERS:
            body.append(directive)
            stack += [directive] if word in _OPENERS else []
            if len(stack) > DEEPEST + 1:
                raise line.error(f"Macro directives are nested more than {DEEPEST} deep. Flatten them.")
        elif word in ("else", "elseif") and _OPENERS.get(stack[-1].word) == "endif":
            if word == "else" and not _NOTHING.fullmatch(directive.argument):
                raise line.error("Nothing may follow @#else on its line. For a further condition, write @#elseif.")
            if any(way.word == "else" for way in stack[-1].alternatives[-1:]):
                raise line.error(f"This @#{word} follows an @#else. Look for a missing @#endif.")
            stack[-1].alternatives.append(directive)
        elif word == _OPENERS.get(stack[-1].word):
            stack.pop()
        elif word in ("else", "elseif", "endif", "endfor"):
            raise line.error(f"This @#{word} has no matching @#{'for' if word == 'endfor' else 'if'}.")
        else:
            raise line.error(
                f"Unknown directive @#{word}. {suggest(word, [*_SIMPLE, *_OPENERS, 'else', 'endif', 'endfor'])}"
            )
    if len(stack) > 1:
        raise stack[-1].line.error(f"This @#{stack[-1].word} is never closed. Add @#{_OPENERS[stack[-1].word]}.")
    return root.body


def _joined(line: Line, remaining: Iterator[Line]) -> Line:
    """A substitution may run over several lines."""
    text = line.text
    for _ in range(DEEPEST):
        before, _, last = text.rpartition("@{")
        if "}" in last or re.search("//|%", before):
            return line._replace(text=text)
        text += " " + next(remaining, line._replace(text="")).text
    raise line.error("This @{ is never closed. Add }.")


class _MacroExpander:
    def __init__(self, path: Path, given: Mapping[str, Any]) -> None:
        self.macros = Macros(given)
        self.lines: list[Line] = []
        self._given = dict(self.macros.values)
        self._folders, self._open = [path.parent], list[Path]()
        self._files: dict[Path, list[_Directive | Line]] = {}
        self._characters = 0
        self.warnings: dict[str, None] = {}

    @contextlib.contextmanager
    def _at(self, line: Line) -> Iterator[None]:
        """Gives the line to what goes wrong."""
        try:
            yield
        except InputError as error:
            raise line.error(str(error)) from None
        except RecursionError:
            raise line.error(f"This macro expression is nested more than {DEEPEST} deep, or calls itself.") from None
        except (TypeError, ValueError, ArithmeticError, LookupError) as error:
            raise line.error(f"Cannot evaluate this macro expression: {error}.") from None
        while self.macros.doubts:
            self.warnings[f"{line}: {self.macros.doubts.pop()}"] = None

    def apply_first_line(self, path: Path) -> None:
        first = read_first_line(path)
        self._folders += [path.parent / folder for folder in first.folders]
        with self._at(first.line):
            for definition in first.definitions:
                if definition.partition("=")[0] not in self._given:
                    self._perform(_Directive("define", definition, first.line))

    def include(self, path: Path, depth: int) -> None:
        if path not in self._files:
            self._files[path] = _nest(read_lines(path))
        self._open.append(path)
        self._run(self._files[path], depth)
        self._open.pop()

    def _run(self, body: list[_Directive | Line], depth: int) -> None:
        for item in body:
            if isinstance(item, Line):
                self._emit(item)
            elif depth >= DEEPEST and item.word in (*_OPENERS, "include"):
                raise item.line.error(f"Directives and includes are nested more than {DEEPEST} deep. Flatten them.")
            elif item.word == "for":
                with self._at(item.line):
                    turns = self.macros.turns(parse(item.argument, "loop"))
                    self.macros.spend(len(turns) * len(item.body))
                    if len(turns) * sum(isinstance(part, Line) for part in item.body) > MOST_LINES:
                        self.macros.spend(10 * MOST_LINES)
                before = len(self.lines)
                for done, bound in enumerate(turns):
                    # Well on the way to the limit, the pace so far tells whether the loop will pass it.
                    added = len(self.lines) - before
                    if added > MOST_LINES // 10 and done > 10 and added / done * len(turns) > 2 * MOST_LINES:
                        with self._at(item.line):
                            self.macros.spend(10 * MOST_LINES)
                    self.macros.values.update(bound)
                    self._run(item.body, depth + 1)
            elif item.word in _OPENERS:
                self._run(next((way.body for way in (item, *item.alternatives) if self._holds(way)), []), depth + 1)
            elif item.word == "include":
                self.include(self._locate(item), depth + 1)
            else:
                with self._at(item.line):
                    self._perform(item)

    def _emit(self, line: Line) -> None:
        if "@{" in line.text:
            with self._at(line):
                line = line._replace(text=_SUBSTITUTION.sub(self._substitute, line.text))
        self._characters += len(line.text)
        self.lines.append(line)
        if len(self.lines) > MOST_LINES or self._characters > _MOST_CHARACTERS:
            raise line.error(
                f"The macros expand beyond the limit of {MOST_LINES:,} lines or {5 * LARGEST_MB} MB. Check the loops."
            )

    def _substitute(self, match: re.Match[str]) -> str:
        try:
            text = show(self._value(match[1]))
        except InputError:
            if re.search("//|%", match.string[: match.start()]):  # in a comment it does no harm
                return match[0]
            raise
        self.macros.spend(len(text) // 20)
        return text

    def _value(self, text: str) -> Any:
        return self.macros.evaluate(parse(text, "value"))

    def _holds(self, way: _Directive) -> bool:
        with self._at(way.line):
            if way.word in ("ifdef", "ifndef"):
                return self.macros.defined(str(parse(way.argument, "define").children[0])) == (way.word == "ifdef")
            return way.word == "else" or self.macros.holds(parse(way.argument, "value"))

    def _locate(self, directive: _Directive) -> Path:
        with self._at(directive.line):
            self.macros.spend(200)
            name = show(self._value(directive.argument)).replace("\\", "/")
            try:
                candidates = (folder / name for folder in (*self._folders, self._open[-1].parent))
                path = next(file for file in candidates if file.is_file())
            except (StopIteration, OSError):
                raise InputError(f"Cannot find {name!r}. Put it beside the model, or use @#includepath.") from None
            if any(path.samefile(file) for file in self._open):
                raise InputError(f"The includes are circular: {' > '.join(file.name for file in (*self._open, path))}.")
            return path

    def _perform(self, directive: _Directive) -> None:
        if directive.word == "error":
            raise InputError(f"The file stops here with an error: {show(self._value(directive.argument))}")
        if directive.word == "includepath":
            self._folders.append(self._folders[0] / show(self._value(directive.argument)))
        if directive.word != "define":
            return
        tree = parse(directive.argument, "define")
        name, *rest = tree.children
        if tree.data == "function":
            self.macros.values[str(name)] = Function([str(n) for n in rest[0].children] if rest[0] else [], rest[1])
            return
        value = self.macros.evaluate(rest[0]) if rest else Truth.TRUE
        if name in self._given and name not in self.macros.read and value != self._given[name]:
            raise InputError(
                f"This replaces the value that you passed for {name}. Put it between @#ifndef {name} and @#endif."
            )
        self.macros.values[str(name)] = value

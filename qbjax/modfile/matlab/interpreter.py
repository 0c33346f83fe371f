"""Interprets one MATLAB statement, as far as it computes or assigns numbers."""

import functools
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from qbjax.modfile import keywords
from qbjax.modfile.ledger import Ledger
from qbjax.modfile.matlab.loading import Loaded, load
from qbjax.modfile.matlab.m_files import MFiles
from qbjax.modfile.matlab.values import Unknown, assigned, attempt, is_function, matrix
from qbjax.modfile.source import Line, Span
from qbjax.modfile.structures import write_field, write_second_moments
from qbjax.modfile.syntax import Node, parse, walk
from qbjax.modfile.workspace import Workspace, as_number
from qbjax.results.errors import InputError

_STRING = re.compile(r"""'(?:[^']|'')*+'|"[^"]*\"""")
_NAME = re.compile(r"[A-Za-z_]\w*")


@functools.lru_cache(maxsize=1024)
def expression(span: Span) -> Node | None:
    try:
        node: Node = parse(span, "expression")[0]
    except InputError:
        return None
    return node


def split_assignment(span: Span) -> tuple[str, Span] | None:
    """The target's text and the value, if the clause is an assignment."""
    depth = 0
    for match in re.finditer(r"[][(){}]|(?<![=<>~!])=(?!=)", _STRING.sub(lambda m: " " * len(m[0]), span.text)):
        if match[0] == "=" and depth == 0:
            return span.text[: match.start()].strip(), span.after(match.end())
        depth += (match[0] in "([{") - (match[0] in ")]}")
    return None


class Matlab:
    """`run` is given the lines of a script or of an `eval`, the calling line, and a doubt that applies to them."""

    def __init__(
        self, space: Workspace, folder: Path, ledger: Ledger, run: Callable[[list[Line], Line, Unknown | None], None]
    ) -> None:
        self.space, self._folder, self._files, self._run = space, folder, MFiles(folder), run
        self._ledger, self.notices = ledger, ledger.notices

    def value(self, span: Span) -> Any:
        node = expression(span)
        if node is None:
            return Unknown(span.line, "is MATLAB that cannot be read here")
        if node[:2] == ("call", "load"):
            arguments = [self.space.evaluate(part, span.line, dynare=False) for part in node[2:]]
            loaded = load(arguments, self._folder, span.line)
            return loaded if isinstance(loaded, Unknown) else loaded.value
        return self.space.evaluate(node, span.line, dynare=False)

    def note_calls(self, span: Span) -> list[str]:
        """Give up on whatever the functions that a clause calls may set. The result is the clause's names."""
        names = _NAME.findall(_STRING.sub("", span.text))
        for name in set(names) - self.space.variables.keys():
            effects = self._files.effects(name)
            if effects.parameters:
                self.space.lose_parameters(Unknown(span.line, f"calls {name}.m, which sets parameters"))
            for shared in effects.variables:
                self.space.variables[shared] = Unknown(span.line, f"calls {name}.m, which may set the global {shared}")
        return names

    def follow(self, span: Span, doubt: Unknown | None) -> bool:
        """Apply a clause, and say whether it was used. Under a `doubt`, all that it might set becomes unknown."""
        names = self.note_calls(span)
        if parts := split_assignment(span):
            return self._assign(*parts, span, doubt)
        if names and names[0] in self.space.variables and re.search(r"^(\+\+|--)|(\+\+|--)$", span.text):
            self.space.set_variable(names[0], Unknown(span.line, "is Octave that cannot be read here"), span.line)
        if not names or not span.text.startswith(names[0]) or names[0] in self.space.variables:
            return False
        return self._command(names[0], span, doubt)

    def _assign(self, target: str, right: Span, span: Span, doubt: Unknown | None) -> bool:
        space, line = self.space, span.line
        if target.startswith("["):
            doubt = doubt or Unknown(line, "takes several results from a function")
            for name in re.findall(r"[A-Za-z_][\w.]*", re.sub(r"\([^)]*\)", "", target)):
                self._assign(name, right, span, doubt)
            return False
        if not (root := _NAME.match(target)):
            return False
        value, node = doubt or self.value(right), expression(Span(target, span.source, span.offset))
        computed_from = space.sources(source) if (source := expression(right)) else frozenset()
        field = re.fullmatch(r"(options_|oo_|M_)\.([\w.]+)(.*)", target.replace(" ", ""))
        if field and field.group(1, 2) != ("M_", "params"):
            name = field[2] if field[1] == "options_" else field[2].partition(".")[0]
            if node is not None and node[0] == "index" and name == field[2]:
                value = self._with_entries(space.evaluate(node[2], line, dynare=False), list(node[3:]), value, line)
            elif field[3] or name != field[2]:
                value = Unknown(line, "assigns to a part that cannot be followed")
            write_field(space, self._ledger, field[1], name, value, line)
            return False
        if root[0] in ("options_", "oo_"):
            return False
        if root[0] == "M_":
            return self._assign_to_model(target, node, value, computed_from, line)
        if target == "Sigma_e" and not isinstance(value, np.ndarray) and not doubt:
            value = self._triangle(right)
        if node is None or node[0] != "name":
            value, computed_from = (
                self._updated(node, value, line),
                computed_from | space.computed_from.get(root[0], frozenset()),
            )
        space.computed_from[root[0]] = computed_from
        space.set_variable(root[0], value, line)
        if target == "Sigma_e":
            write_second_moments(space, space.declarations.names("shock"), value, line)
        return not isinstance(value, Unknown)

    def _triangle(self, right: Span) -> Any:
        """Dynare 4's `Sigma_e`, which gives one triangle of the covariance matrix."""
        node, line = expression(right), right.line

        def fill() -> np.ndarray:
            assert node is not None
            rows = [[self.space.number(entry, line) for entry in row[2:]] for row in node[2][2:] if row[2:]]
            full = np.zeros((len(rows), len(rows)))
            for i, row in enumerate(rows):
                where = slice(None, i + 1) if len(rows[0]) == 1 else slice(i, None)
                full[i, where] = full[where, i] = np.array(row, float)
            return full

        return attempt(fill, line) if node and node[0] == "matrix" else self.value(right)

    def _updated(self, target: Node | None, value: Any, line: Line) -> Any:
        """The whole variable, after an assignment to one field or to some entries."""
        match target:
            case ("name", _):
                return value
            case ("field", field, owner):
                root = next((part[1] for part in walk(owner) if part[0] == "name"), "")
                old = self.space.evaluate(owner, line, dynare=False) if root in self.space.variables else {}
                # A field that does not exist yet reads as unknown, and starts empty.
                if isinstance(old, dict) or (owner[0] == "field" and isinstance(self.space.variables.get(root), dict)):
                    return self._updated(owner, {**(old if isinstance(old, dict) else {}), field: value}, line)
            case ("call", name, *indices):
                return self._with_entries(self.space.variables.get(name), indices, value, line)
        return value if isinstance(value, Unknown) else Unknown(line, "assigns to a part that cannot be followed")

    def _with_entries(self, base: Any, indices: list[Node], value: Any, line: Line) -> Any:
        positions = [self.space.evaluate(index, line, dynare=False) for index in indices]
        unknown = next((part for part in (value, base, *positions) if isinstance(part, Unknown)), None)
        return unknown or attempt(lambda: assigned(base, positions, value), line)

    def _assign_to_model(
        self, target: str, node: Node | None, value: Any, computed_from: frozenset[str], line: Line
    ) -> bool:
        space, names = self.space, self.space.declarations.names("parameter")
        field = re.match(r"M_\s*\.\s*(\w+)", target)
        indices = list(node[3:]) if node and node[0] == "index" else None
        if field and field[1] == "params" and node:
            # Marking the entries with their own positions shows which of them the assignment reaches.
            reached = (
                self._with_entries(np.zeros((len(names), 1)), indices, 1.0, line) if indices else np.ones(len(names))
            )
            new = self._with_entries(np.zeros((len(names), 1)), indices, value, line) if indices else value
            if isinstance(reached, Unknown) or reached.size != len(names):
                space.lose_parameters(
                    reached if isinstance(reached, Unknown) else Unknown(line, "goes beyond M_.params")
                )
                return False
            new = new if isinstance(new, Unknown) else attempt(lambda: matrix(new).reshape(len(names)), line)
            for k in np.flatnonzero(reached):
                space.set_parameter(names[k], new if isinstance(new, Unknown) else float(new[k]), computed_from)
        elif not field or field[1] == "params":
            space.lose_parameters(value if isinstance(value, Unknown) else Unknown(line, "replaces M_"))
        return bool(field and field[1] in ("params", "Sigma_e")) and not isinstance(value, Unknown)

    def _command(self, name: str, span: Span, doubt: Unknown | None) -> bool:
        space, line, node = self.space, span.line, expression(span)
        if node is not None and node[:2] == ("call", name):
            arguments = [space.evaluate(part, line, dynare=False) for part in node[2:]]
        elif span.text[len(name) :].lstrip().startswith("("):
            arguments = [Unknown(line, "is MATLAB that cannot be read here")]
        else:
            arguments = [word.strip("'\"") for word in span.text.split()[1:]]
        text = arguments[0] if arguments and isinstance(arguments[0], str) else None
        if name == "set_param_value" and text is not None and len(arguments) == 2 and node is not None:
            space.declarations.require(text, ("parameter",), span)
            space.set_both(text, doubt or as_number(arguments[1], line), space.sources(node))
        elif name == "load":
            self._load(doubt or load(arguments, self._folder, line), line)
        elif name == "error" and not doubt:
            raise span.error("The file stops here with an error. Change the settings that lead to it.")
        elif name == "eval" and text is not None:
            self._run([line._replace(text=text)], line, doubt)
        elif name == "addpath":
            for folder in _STRING.findall(span.text) or ([text] if text else []):
                self._files.add_folder(folder.strip("'\""), with_subfolders="genpath" in span.text)
            return False
        elif self._is_harmless(name, span):
            return False
        elif (script := self._files.script((text or "").removesuffix(".m") if name == "run" else name)) is not None:
            self._run(script, line, doubt)
        elif name in ("set_param_value", "eval", "evalin", "assignin", "run") or span.text == name:
            doubt = doubt or Unknown(line, "may set any value, since it runs code that is not in sight")
            space.lose_parameters(doubt)
            space.lose_variables(doubt)
        else:
            if node is not None and node[0] == "call":
                self.notices.append(f"{line}: the call to {name} was skipped, on the view that it sets no parameter.")
            return False
        return not doubt

    def _is_harmless(self, name: str, span: Span) -> bool:
        if printing := re.match(r"eval\s*\(\s*(?:\[|sprintf\s*\()\s*'(\w+)\(", span.text):
            name = printing[1]
        known = name in keywords.HARMLESS_CALLS or name in self.space.declarations.kinds or is_function(name)
        return known or self._files.is_function(name)

    def _load(self, loaded: Loaded | Unknown, line: Line) -> None:
        if isinstance(loaded, Unknown):
            self.space.lose_variables(loaded)
            return
        for name, value in loaded.variables.items():
            if name == "M_":
                self.space.lose_parameters(Unknown(line, "replaces M_"))
            elif name not in ("oo_", "options_"):
                self.space.set_variable(name, value, line, loaded=True)
                self.space.computed_from.pop(name, None)

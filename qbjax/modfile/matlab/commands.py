"""MATLAB's functions that act on the running code: `eval`, handles, errors, and what only prints or plots."""

import contextlib
import fnmatch
import functools
import re
from collections.abc import Callable, Iterator
from typing import Any

from qbjax.modfile.matlab import indexing, operators
from qbjax.modfile.matlab.containers import elements
from qbjax.modfile.matlab.control import Construct, read_code
from qbjax.modfile.matlab.executor import STRUCTURES
from qbjax.modfile.matlab.m_files import DATA_ENDINGS
from qbjax.modfile.matlab.machine import Builtin, Machine
from qbjax.modfile.matlab.parser import parse_expression
from qbjax.modfile.matlab.strings import sprintf
from qbjax.modfile.matlab.values import (
    CellArray,
    Handle,
    Lost,
    Unknown,
    attempt,
    boxed,
    cells,
    contents,
    known,
    scalar,
    shape_of,
    size_of,
    text_of,
    texts_of,
    word_set,
)
from qbjax.modfile.scanner import Statement
from qbjax.modfile.source import Line
from qbjax.modfile.syntax import Node, walk

HARMLESS = word_set("""
    annotation area axes axis bar barh beep box boxplot cla clc clf clock close colorbar colormap contour contourf
    cputime date datestr dbstop delete diary dir disp display dprintf drawnow dyn_figure dyn_latex_table dyn_saveas
    dynare_version dyntable errorbar exportgraphics fclose fflush figure fill format fprintf fputs gca gcf get grid
    hist histogram hold home imagesc keyboard legend line linkaxes loglog ls mesh mkdir more nexttile now orient
    patch pause pkg plot plot3 print printf profile puts rand randn rmdir rmpath rng saveas savefig scatter scatter3
    semilogx semilogy set set_dynare_seed sgtitle shading shg skipline stairs stem subplot suptitle surf table text
    tic tiledlayout title toc ver version view warning who whos xlabel xlim xline xticklabels xticks ylabel ylim
    yline yticklabels yticks yyaxis zlabel zlim zoom
""")
"""They print, plot, or touch nothing that a model reads. A value that they give is unknown."""

_OPTIMISERS = word_set("fminbnd fmincon fminsearch fminunc lsqnonlin particleswarm patternsearch simulannealbnd")
"""Files ask whether these exist before they name one in `mode_compute`."""

_MOST_CODE = 200_000  # characters in one eval


def _harmless(name: str) -> Builtin:
    def run(machine: Machine, nargout: int, *nodes: Node) -> list[Any]:
        if nargout:
            raise Lost(f"calls {name}, which is not a function that can be followed")
        for node in nodes:
            if any(part[0] in ("name", "call") and machine.is_users(part[1]) for part in walk(node)):
                machine.value(node)
        return []

    return Builtin(run, takes_nodes=True)


def as_handle(machine: Machine, function: Any) -> Handle:
    """From a handle, a function's name, or the text of an anonymous function."""
    if isinstance(function, Handle):
        return function
    text = text_of(function).strip()
    if not text.startswith("@"):
        return Handle(text, machine.frame.home)
    if not isinstance(made := known(_value_of(machine, text, 1)[0]), Handle):
        raise Lost("uses something else where a function is needed")
    return made


@functools.lru_cache(maxsize=4096)
def _code(line: Line, text: str) -> list[Statement | Construct]:
    return read_code([line._replace(text=text)])


def _read(machine: Machine, text: str) -> list[Statement | Construct]:
    if len(text) > _MOST_CODE:
        raise Lost(f"runs a text of more than the limit of {_MOST_CODE:,} characters")
    machine.spend(len(text) / 10)
    return _code(machine.line, text)


def _value_of(machine: Machine, text: str, nargout: int) -> list[Any]:
    (clause,) = _read(machine, text)
    if not isinstance(clause, Statement):
        raise Lost("is MATLAB that cannot be read here")
    with machine.inside(None):
        return machine.values(parse_expression(clause.span.text) or ("unreadable", text), nargout)


def _eval(machine: Machine, nargout: int, node: Node, *on_error: Node) -> list[Any]:
    if on_error:
        rescue = functools.partial(_eval, machine, nargout, *on_error)
        return list(machine.landing("error", lambda: _eval(machine, nargout, node), lambda _: rescue()))
    # Dynare 4 kept names as rows of text. Its idioms make a cell array of today's names, whose parts are the code.
    code = attempt(lambda: "".join(texts_of(machine.value(node))), machine.line)
    if nargout:
        return _value_of(machine, known(code), nargout)
    if isinstance(items := attempt(lambda: _read(machine, known(code)), machine.line), Unknown):
        _run_unseen(machine, "\0".join(reversed([part[1] for part in walk(node) if part[0] == "text"])), items)
        raise Lost(items)
    with machine.inside(None):
        machine.run(items)
    machine.effects += 1
    return []


def _run_unseen(machine: Machine, literals: str, cause: Unknown) -> None:
    """The texts from which unknown code is put together may still show that it sets little or nothing."""
    doubt = Unknown(machine.line, f"may set any value, since it runs code that is not in sight: it {cause.why}")
    reaches_model = re.search(rf"\b({'|'.join(STRUCTURES)})[^=]*=|set_param_value|assignin|evalin", literals)
    machine.may_call(re.findall(r"[A-Za-z]\w*", literals), doubt)
    if (first := re.match(r"\s*(\w+)[( ]", literals)) and first[1] in (*HARMLESS, "save") and not reaches_model:
        return
    if reaches_model or "=" not in literals:
        machine.lose_everything(doubt)
        if "set_param_value" in literals:
            machine.lose_parameters(doubt)
    else:
        machine.lose_variables(doubt)


@contextlib.contextmanager
def _workspace(machine: Machine, which: Any) -> Iterator[None]:
    machine.frames.append(machine.frames[{"base": 0, "caller": max(len(machine.frames) - 2, 0)}[text_of(which)]])
    try:
        yield
    finally:
        machine.frames.pop()


def _evalin(machine: Machine, nargout: int, which: Node, node: Node, *on_error: Node) -> list[Any]:
    place, code = machine.value(which), machine.value(node)
    with _workspace(machine, place):
        return _eval(machine, nargout, ("table", code), *on_error)


def _assignin(machine: Machine, _: int, which: Any, name: Any, value: Any) -> list[Any]:
    with _workspace(machine, which):
        if isinstance(name, Unknown):
            machine.lose_variables(name)
        machine.effects += machine.store(("name", text_of(name)), value)
    return []


def _feval(machine: Machine, nargout: int, function: Any, *arguments: Any) -> list[Any]:
    if isinstance(function, Unknown) and not nargout:
        machine.lose_parameters(function)
    return machine.call(as_handle(machine, function), arguments, nargout)


def _run(machine: Machine, _: int, name: Any) -> list[Any]:
    if isinstance(name, str) and (file := machine.files.code(name.removesuffix(".m"))) and not file.main:
        machine.script(file)
    else:
        machine.lose_everything(Unknown(machine.line, "may set any value, since it runs code that is not in sight"))
    return []


def _mapping(parts: Callable[[Any], list[Any]]) -> Builtin:
    def run(machine: Machine, nargout: int, function: Any, *arrays: Any) -> list[Any]:
        uniform, handle = True, as_handle(machine, function)
        if len(arrays) > 2 and isinstance(option := arrays[-2], str) and "uniformoutput".startswith(option.lower()):
            uniform, arrays = bool(scalar(arrays[-1])), arrays[:-2]
        if unknown := next((array for array in arrays if isinstance(array, Unknown)), None):
            machine.may_call([handle], unknown)
        (shape,) = set(map(shape_of, arrays))
        rows = [machine.call(handle, items, nargout) for items in zip(*map(parts, arrays), strict=True)]
        columns = [[row[k] for row in rows] for k in range(max(nargout, all(rows)))]
        if uniform and any(size_of(item) != 1 for column in columns for item in column):
            raise Lost("collects results that are not single numbers, without UniformOutput set to false")
        return [indexing.reshaped(indexing.joined(c, 0), shape) if uniform else cells(c, shape) for c in columns]

    return Builtin(run)


def _error(machine: Machine, _: int, *arguments: Any) -> list[Any]:
    named = len(arguments) > 1 and isinstance(arguments[0], str) and re.fullmatch(r"[\w-]+(:[\w-]+)+", arguments[0])
    parts = arguments[1:] if named else arguments
    message = attempt(lambda: sprintf(*parts) if len(arguments) > 1 else text_of(*parts), machine.line)
    if message != "":
        machine.jump("error", message if isinstance(message, str) else "")
    return []


def _assert(machine: Machine, _: int, condition: Any, *message: Any) -> list[Any]:
    plain = not message or isinstance(message[0], str)  # Octave's assert(a, b) compares its arguments
    holds = attempt(lambda: operators.truth(condition), machine.line) if plain else True
    with machine.doubting(holds if isinstance(holds, Unknown) else None):
        stop = functools.partial(_error, machine, 0, *(message or ["An assertion fails."]))
        machine.choose(not isinstance(holds, Unknown) and holds, list, stop)
    return []


def _exist(machine: Machine, _: int, name: Any, kind: Any = "") -> list[Any]:
    if text_of(kind) in ("", "var") and known(machine.read(text_of(name))) is not None:
        return [boxed(1)]
    if kind in ("", "var") and name.isidentifier():
        known(machine.frame.lost)
    if kind == "var" and not name.endswith("_"):  # Dynare's own variables end so
        return [boxed(0)]
    installed = name in machine.library or name in _OPTIMISERS
    if kind in ("", "file") and (installed or any(map(machine.files.exists, (name, f"{name}.m")))):
        return [boxed(2)]
    if name == "OCTAVE_VERSION" or (kind == "" and not name.endswith("_")) or name.lower().endswith(DATA_ENDINGS):
        return [boxed(0)]
    raise Lost(f"asks whether {name} exists, which depends on the system")


def _clear(machine: Machine, _: int, *arguments: Any) -> list[Any]:
    """Dynare's structures stay, since no file that removes them can go on."""
    variables, words = machine.frame.variables, [x for x in arguments if isinstance(x, str)]
    if len(words) < len(arguments) or "-regexp" in words or words[:1] == ["global"]:
        return []
    cut = words.index("-except") if "-except" in words else len(words)
    named = [word for word in words[:cut] if word not in ("all", "variables") and not word.startswith("-")]
    for name in list(variables):
        matches = functools.partial(fnmatch.fnmatchcase, name)
        if any(map(matches, named or "*")) and not any(map(matches, words[cut + 1 :])) and name not in STRUCTURES:
            if machine.doubt:
                variables[name] = machine.doubt
            else:
                del variables[name]
    return []


def _set_param_value(machine: Machine, _: int, name: Any, value: Any) -> list[Any]:
    if isinstance(name, CellArray) and size_of(name) == 1:
        (name,) = contents(name)
    if isinstance(name, str):
        machine.set_parameter(name.rstrip(), machine.doubt or value)
        machine.effects += not isinstance(machine.doubt or value, Unknown)
    else:
        machine.lose_parameters(name if isinstance(name, Unknown) else Unknown(machine.line, "names no parameter"))
    return []


def _addpath(machine: Machine, _: int, *nodes: Node) -> list[Any]:
    for node in nodes:
        below = node[:2] == ("call", "genpath") and len(node) == 3
        if isinstance(folder := machine.value(node[2] if below else node), str) and not folder.startswith("-"):
            machine.files.add_folder(folder, with_subfolders=below)
    return []


def _cd(machine: Machine, nargout: int, folder: Any = None) -> list[Any]:
    before = machine.files.folder
    if isinstance(folder, str) and not machine.doubt:
        machine.files.change_folder(folder)
    return [before]


def _count(position: int) -> Builtin:
    def run(machine: Machine, _: int) -> list[Any]:
        if len(machine.frames) == 1:
            raise Lost("counts arguments outside a function")
        return [boxed(machine.frame.counts[position])]

    return Builtin(run)


def _answer(value: Any) -> Builtin:
    return Builtin(lambda *_: [boxed(value)], comes_first=True)


def _cell_contents(value: Any) -> list[Any]:
    if not isinstance(value, CellArray):
        raise Lost("gives cellfun something that is not a cell array")
    return contents(value)


COMMANDS: dict[str, Builtin] = {
    **{name: _harmless(name) for name in HARMLESS},
    **{"eval": Builtin(_eval, takes_nodes=True), "evalin": Builtin(_evalin, takes_nodes=True), "run": Builtin(_run)},
    **{"assignin": Builtin(_assignin), "feval": Builtin(_feval), "exist": Builtin(_exist), "cd": Builtin(_cd)},
    **{"error": Builtin(_error), "rethrow": Builtin(_error), "assert": Builtin(_assert)},
    **{"clear": Builtin(_clear), "clearvars": Builtin(_clear), "addpath": Builtin(_addpath, takes_nodes=True)},
    **{"cellfun": _mapping(_cell_contents), "arrayfun": _mapping(elements), "nargin": _count(0), "nargout": _count(1)},
    # The code is read as a recent MATLAB with every toolbox would read it.
    **dict.fromkeys(("isoctave", "matlab_ver_less_than", "octave_ver_less_than", "verLessThan"), _answer(False)),
    **dict.fromkeys(("user_has_matlab_license", "user_has_octave_forge_package", "license"), _answer(True)),
    **dict.fromkeys(("narginchk", "nargoutchk"), Builtin(lambda *_: [])),
    "evalc": Builtin(lambda m, _, node: [*_eval(m, 0, node), Unknown(m.line, "takes printed text")], takes_nodes=True),
    "str2func": Builtin(lambda machine, _, text: [as_handle(machine, text)]),
    "func2str": Builtin(lambda _, __, handle: [known(handle).name or text_of(handle)]),
    "str2num": Builtin(lambda machine, _, text: _value_of(machine, f"[{text_of(text)}]", 1)),
    "bsxfun": Builtin(lambda machine, _, function, a, b: _feval(machine, 1, function, a, b)),
    "pwd": Builtin(lambda machine, _: [machine.files.folder]),
    "mfilename": Builtin(lambda machine, _: [machine.line.file.rpartition(".")[0]]),
    "set_param_value": Builtin(_set_param_value, comes_first=True),
    "add_auxiliary_variables_to_steadystate": Builtin(lambda _, __, levels, *___: [levels], comes_first=True),
    "get_param_by_name": Builtin(lambda machine, _, name: [machine.parameter(text_of(name))], comes_first=True),
}

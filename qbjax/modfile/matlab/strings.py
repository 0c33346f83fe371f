"""MATLAB's functions of text."""

import math
import posixpath
import re
from collections.abc import Callable
from typing import Any

import numpy as np

from qbjax.modfile.matlab.values import (
    EMPTY,
    CellArray,
    Lost,
    boxed,
    cells,
    characters,
    checked,
    contents,
    is_number,
    is_text,
    matrix,
    scalar,
    shape_of,
    size_of,
    text_of,
    texts_of,
    whole,
)

_FIELD = re.compile(r"%([-+ 0#]*)(\d{0,3}|\*)(?:\.(\d{0,3}|\*))?l?([diufeEgGsc%])")
_ESCAPES = {"n": "\n", "t": "\t", "r": "\r", "\\": "\\", "'": "'", '"': '"'}
_NUMBER = re.compile(r"[+-]?(?:(?:\d[\d,]*+\.?\d*+|\.\d+)(?:[ed][+-]?\d+)?|inf)", re.IGNORECASE | re.ASCII)


def unescaped(text: str) -> str:
    return re.sub(r"\\(.)", lambda match: _ESCAPES.get(match[1], match[0]), text)


def _formatted(flags: str, width: str, precision: str | None, kind: str, item: str | float) -> str:
    if isinstance(item, str):
        kind = "s"
    elif not math.isfinite(item):
        kind, item, precision = "s", "NaN" if math.isnan(item) else "Inf" if item > 0 else "-Inf", None
    elif kind in "sc" and item.is_integer():
        item = chr(int(item))
    elif kind in "diusc" and not item.is_integer():
        # MATLAB writes such a number with %e and Octave with %f or %g, so we cannot tell what the text is.
        raise Lost("writes a fraction with a format for whole numbers or text")
    return f"%{flags}{width}{'' if precision is None else f'.{precision}'}{kind}" % item


def sprintf(template: Any, *values: Any) -> str:
    """The template is used again until the values run out."""
    pieces = _FIELD.split(unescaped(text_of(template)))
    if any("%" in literal for literal in pieces[::5]):
        raise Lost("has a format that cannot be followed")
    checked((sum(size_of(value) for value in values if not isinstance(value, str)), len(pieces)), 100_000)
    items: list[Any] = []
    for value in values:
        items += [value] if isinstance(value, str) else matrix(value).ravel("F").tolist() or [""]
    items.reverse()
    written, length = [], 0
    while True:
        count = len(items)
        for k in range(0, len(pieces) - 1, 5):
            literal, flags, width, precision, kind = pieces[k : k + 5]
            written.append(literal)
            if kind != "%" and values and not items:
                return "".join(written)
            width, precision = (str(min(int(items.pop()), 999)) if part == "*" else part for part in (width, precision))
            if kind not in "s%" and items and isinstance(items[-1], str) and items[-1]:
                items += [float(ord(letter)) for letter in reversed(items.pop())]
            written.append(
                "%" if kind == "%" else _formatted(flags, width, precision, kind, items.pop() if items else "")
            )
            checked((length := length + len(literal) + len(written[-1]) + len(pieces[-1]) + 20,))
        written.append(pieces[-1])
        if not items or len(items) == count:
            return "".join(written)


def _num2str(value: Any, style: Any = None) -> Any:
    if is_text(value) or not size_of(value):
        return value if is_text(value) else ""
    x = matrix(value)
    largest = np.abs(x[np.isfinite(x)]).max(initial=0)
    if isinstance(style, str):
        template = style
    elif style is not None:
        template = f"%{whole(style) + 7 + (x < 0).any()}.{whole(style)}g"
    elif (x[np.isfinite(x)] % 1 == 0).all():
        template = f"%{len(f'{largest:.0f}') + 2 + (x < 0).any()}d"
    else:
        digits = min(max(math.floor(math.log10(largest)) + 5, 5), 16)
        template = f"%{digits + 7 + (x < 0).any()}.{digits}g"
    checked(x.shape, 10_000)
    rows = [sprintf(template, row[None]).rstrip() for row in x]
    margin = min(len(row) - len(row.lstrip()) for row in rows)
    return padded([row[margin:] for row in rows])


def _mat2str(value: Any, digits: Any = 15.0) -> str:
    checked(shape_of(value), 10_000)
    rows = [sprintf(f"%.{whole(digits)}g ", row[None]).strip() for row in matrix(value)]
    return rows[0] if size_of(value) == 1 else f"[{';'.join(rows)}]"


def number_in(text: str) -> float:
    """NaN unless the text is one number."""
    return float(re.sub("[dD]", "e", text).replace(",", "")) if _NUMBER.fullmatch(text.strip()) else math.nan


def padded(rows: list[str]) -> Any:
    """A matrix of characters, filled with blanks."""
    shape = checked((len(rows), max(map(len, rows), default=0)))
    return boxed(characters("".join(row.ljust(shape[1]) for row in rows)).reshape(shape))


def _char(*values: Any) -> Any:
    return padded([row for x in values for row in texts_of(boxed(characters(x)) if is_number(x) else x)])


def _each(change: Callable[..., str]) -> Callable[..., Any]:
    """A function of one text, applied to each row of a matrix or each cell."""

    def apply(value: Any, *rest: Any) -> Any:
        checked((sum(map(len, texts := texts_of(value))),))
        changed = [change(text, *rest) for text in texts]
        checked((sum(map(len, changed)),))
        return cells(changed, shape_of(value)) if isinstance(value, CellArray) else padded(changed)

    return apply


def _replace(text: str, old: Any, new: Any = "") -> str:
    checked((text.count(text_of(old)), len(text_of(new))), 100_000)
    return text.replace(old, text_of(new)) if text_of(old) else text


def _strcat(*values: Any) -> Any:
    """Blanks at the end of a text are dropped, unless it is in a cell or meets one."""
    shapes = [shape_of(value) for value in values if isinstance(value, CellArray)]
    parts = [[text if shapes else text.rstrip() for text in texts_of(value)] for value in values]
    count = max(map(len, parts)) if all(parts) else 0
    checked((count, sum(max(map(len, part), default=0) for part in parts)))
    texts = ["".join(row) for row in zip(*(part * count if len(part) == 1 else part for part in parts), strict=True)]
    return cells(texts, next((s for s in shapes if math.prod(s) == count), (-1, 1))) if shapes else padded(texts)


def _comparison(fold: Callable[[str], str]) -> Callable[..., Any]:
    def compare(a: Any, b: Any, count: Any = None) -> Any:
        def same(x: Any, y: Any) -> bool:
            shape_of(x), shape_of(y)  # an unknown cell may be either
            if not is_text(x) or not is_text(y):
                return False
            first, second = ([fold(row) for row in texts_of(side)] for side in (x, y))
            if count is None:
                return first == second
            return len(first[0]) >= whole(count) and first[0][: whole(count)] == second[0][: whole(count)]

        if not isinstance(a, CellArray) and not isinstance(b, CellArray):
            return same(a, b)
        x, y = (
            side.data if isinstance(side, CellArray) else cells(texts_of(side) if is_text(side) else [side]).data
            for side in (a, b)
        )
        if x.shape != y.shape and 1 not in (x.size, y.size):
            raise Lost("compares cell arrays whose sizes differ")
        return np.frompyfunc(same, 2, 1)(x, y).astype(bool)

    return compare


def _strmatch(name: Any, names: Any, exact: Any = None) -> Any:
    (start,) = texts_of(name)
    found = [
        k
        for k, text in enumerate(texts_of(names), 1)
        if (text.startswith(start) if exact is None else text.rstrip() == start.rstrip())
    ]
    return np.reshape(found, (-1, 1)) if found else EMPTY


def _strfind(value: Any, part: Any) -> Any:
    def places(text: str) -> Any:
        found = [match.start() + 1 for match in re.finditer(f"(?={re.escape(text_of(part))})", text)] if part else []
        return boxed(np.array([found]) if text else EMPTY)

    return (
        cells(map(places, texts_of(value)), shape_of(value)) if isinstance(value, CellArray) else places(text_of(value))
    )


def _test(holds: Callable[[str, str], bool]) -> Callable[..., Any]:
    def apply(value: Any, parts: Any) -> Any:
        checked((len(texts := texts_of(value)), len(wanted := texts_of(parts))))
        found = [any(holds(text, part) for part in wanted) for text in texts]
        return np.array(found, bool).reshape(shape_of(value) if isinstance(value, CellArray) else (1, 1), order="F")

    return apply


def _strsplit(text: Any, marks: Any = " ") -> Any:
    pattern = "|".join(re.escape(unescaped(mark)) for mark in texts_of(marks) if mark)
    return cells(re.split(f"(?:{pattern})++", text_of(text)), (1, -1))


def _strjoin(value: Any, mark: Any = " ") -> str:
    checked((size_of(value), size_of(mark) + max(map(len, texts_of(value)), default=0)))
    return unescaped(text_of(mark)).join(texts_of(value))


def _strtok(text: Any, marks: Any = " \t\n") -> tuple[str, str]:
    rest = text_of(text).lstrip(text_of(marks))
    end = next((k for k, letter in enumerate(rest) if letter in marks), len(rest))
    return rest[:end], rest[end:]


def _pattern(pattern: Any, text: str) -> re.Pattern[str]:
    """Only a pattern that cannot take long: no repeated group, and few repeats for the length of the text."""
    bare = re.sub(r"\\.|\[[^]]*\]", "x", text_of(pattern))
    effort = (len(text) + 1) ** (1 + sum(map(bare.count, "*+{"))) * 2 ** min(sum(map(bare.count, "?|")), 30)
    if effort > 10**7 or re.search(r"\)[*+{]|\(\?[^:=!]", bare) or re.search(r"\\[<>]|\[[\[:]|--|&&|~~|\|\|", pattern):
        raise Lost("has a regular expression that is too intricate to follow")
    try:
        return re.compile(pattern, re.DOTALL)
    except re.error:
        raise Lost("has a regular expression that cannot be read") from None


def _regexprep(text: str, pattern: Any, new: Any) -> str:
    def replacement(match: re.Match[str]) -> str:
        return (
            re.sub(r"\\(.)|\$(\d)", lambda m: _ESCAPES.get(m[1], m[1]) or match[int(m[2])] or "", new)
            if match[0]
            else ""
        )

    checked((len(text), len(text_of(new))), 100_000)
    return _pattern(pattern, text).sub(replacement, text)


def _regexp(value: Any, pattern: Any, *options: str) -> Any:
    if isinstance(value, CellArray):
        return cells((_regexp(text, pattern, *options)[0] for text in texts_of(value)), shape_of(value))
    text = text_of(value)
    found = [match for match in _pattern(pattern, text).finditer(text) if match[0]][: 1 if "once" in options else None]
    cuts = [0, *(edge for match in found for edge in match.span()), len(text)]
    parts: dict[str, list[Any]] = {
        "start": [match.start() + 1 for match in found],
        "end": [match.end() for match in found],
        "match": [match[0] for match in found],
        "tokens": [cells(match.groups("") or [match[0]], (1, -1)) for match in found],
        "split": [text[a:b] for a, b in zip(cuts[::2], cuts[1::2], strict=True)],
    }

    def result(name: str) -> Any:
        if name in ("start", "end"):
            return boxed(np.array([parts[name]]))
        if "once" in options and name != "split":
            return parts[name][0] if found else {"match": "", "tokens": cells([], (0, 0))}[name]
        return cells(parts[name], (1, -1))

    return tuple(map(result, [option for option in options if option != "once"] or ["start", "end"]))


def _str2double(value: Any) -> Any:
    items = contents(value) if isinstance(value, CellArray) else texts_of(value) if is_text(value) else [value]
    found = [number_in(item) if shape_of(item) and isinstance(item, str) else math.nan for item in items]
    return np.reshape(found, shape_of(value) if isinstance(value, CellArray) else (-1, 1), order="F")


def _fileparts(path: Any) -> tuple[str, str, str]:
    folder, name = posixpath.split(text_of(path).replace("\\", "/"))
    return folder, *posixpath.splitext(name)


STRINGS: dict[str, Callable[..., Any]] = {
    **{"sprintf": sprintf, "num2str": _num2str, "mat2str": _mat2str, "char": _char, "strcat": _strcat},
    **{"strmatch": _strmatch, "strfind": _strfind, "strsplit": _strsplit, "strjoin": _strjoin, "strtok": _strtok},
    **{"regexp": _regexp, "regexprep": _each(_regexprep), "str2double": _str2double, "fileparts": _fileparts},
    **{"deblank": _each(str.rstrip), "strtrim": _each(str.strip), "upper": _each(str.upper), "lower": _each(str.lower)},
    **{"strrep": _each(_replace), "replace": _each(_replace), "erase": _each(_replace)},
    **dict.fromkeys(("strcmp", "strncmp"), _comparison(str)),
    **dict.fromkeys(("strcmpi", "strncmpi"), _comparison(str.lower)),
    **{"contains": _test(str.__contains__), "startsWith": _test(str.startswith), "endsWith": _test(str.endswith)},
    "strvcat": lambda *values: padded([row for value in values for row in texts_of(value) if row]),
    "cellstr": lambda value: value if isinstance(value, CellArray) else cells(map(str.rstrip, texts_of(value))),
    "iscellstr": lambda value: (
        isinstance(value, CellArray) and all(shape_of(x) and is_text(x) for x in contents(value))
    ),
    "int2str": lambda value: _num2str(np.sign(x := matrix(value)) * np.floor(np.abs(x) + 0.5)),
    "blanks": lambda count: " " * checked((int(scalar(count)),))[0],
    "isspace": lambda value: np.char.isspace(characters(value)),
    "isvarname": lambda value: re.fullmatch(r"[A-Za-z]\w*", text_of(value)) is not None,
    "newline": lambda: "\n",
    "filesep": lambda: "/",
    "fullfile": lambda *parts: re.sub("/+", "/", "/".join(part for part in map(text_of, parts) if part)),
}

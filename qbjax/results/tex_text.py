"""Names, numbers and sentences in LaTeX that needs no package."""

import math
import numbers
import re
import unicodedata
from collections.abc import Mapping
from typing import Any

_GREEK = {
    sign: "\\" + (str.capitalize if sign.isupper() else str)(unicodedata.name(sign).split()[-1].lower())
    for sign in "αβγδεζηθικμνξπρστυφχψωΓΔΘΞΠΣΥΦΨΩ"
} | {
    **{"λ": r"\lambda", "Λ": r"\Lambda", "ς": r"\varsigma", "ϑ": r"\vartheta", "ϱ": r"\varrho", "ϖ": r"\varpi"},
    **{"ϕ": r"\phi", "ϵ": r"\epsilon", "µ": r"\mu", "∆": r"\Delta", "ο": "o"},
    **{greek: rf"\mathrm{{{latin}}}" for greek, latin in zip("ΑΒΕΖΗΙΚΜΝΟΡΤΧ", "ABEZHIKMNOPTX", strict=True)},
}
_SPELLED = {command[1:]: command for command in (*_GREEK.values(), r"\varepsilon", r"\varphi") if command[1:].isalpha()}
_MATHS = {
    **_GREEK,
    **{sign: sign for sign in "<>|"},
    **{"±": r"\pm", "×": r"\times", "≤": r"\le", "≥": r"\ge", "∞": r"\infty", "√": r"\surd", "−": "-", "≈": r"\approx"},
    **{"≠": r"\ne", "→": r"\to", "·": r"\cdot", "°": r"^\circ", "′": "'", "∂": r"\partial"},
    **{sign: f"_{digit}" for digit, sign in enumerate("₀₁₂₃₄₅₆₇₈₉")},
    **{sign: f"^{digit}" for digit, sign in enumerate("⁰¹²³⁴⁵⁶⁷⁸⁹")},
}
_SPECIAL = {
    **{sign: "\\" + sign for sign in "&%$#_{}"},
    **{sign: f"${command}$" for sign, command in _MATHS.items()},
    **{sign: "{" + sign + "}" for sign in "[]*"},  # at the start of a row they would be read as part of `\\`
    **{"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}", '"': "''"},
    **{"–": "--", "—": "---", "‘": "`", "’": "'", "“": "``", "”": "''", "…": r"\dots{}", "\xa0": "~"},
}
_ACCENTS = {"\u0302": "hat", "\u0303": "tilde", "\u0304": "bar", "\u0307": "dot"}
_EMS = {".,:'ijl[]": 0.3, " fIJrst()": 0.4, "cez": 0.47, "bdhknpquvxyS": 0.59, "-+mw%<>&#": 0.88, "MW": 1.0}
_NUMBER = r"(?<![\w.)\]-])-(?:\d+(?:\.\d+)?(?:e[-+]?\d+)?|∞)|(?<![\w.])\d+(?:\.\d+)?e[-+]\d+\b"


def escape(text: object) -> str:
    def character(found: re.Match[str]) -> str:
        sign, accent = found[0][0], found[0][1:]
        if accent and (sign in _GREEK or (sign.isascii() and sign.isalpha())):
            return f"$\\{_ACCENTS[accent]}{{{_GREEK.get(sign, sign)}}}$"
        return _SPECIAL.get(sign, sign if sign.isprintable() else " ")

    return re.sub(f".[{''.join(_ACCENTS)}]?", character, unicodedata.normalize("NFC", str(text)), flags=re.DOTALL)


def _figure(text: str) -> str:
    digits, _, power = text.replace("∞", r"\infty").partition("e")
    return f"${digits}" + (rf"\times10^{{{int(power)}}}$" if power else "$")


def number(value: Any, decimals: int | None) -> str:
    """By default figures below ten have four decimals, so that they line up, and at least two significant digits."""
    if math.isinf(value):
        return _figure("-∞" if value < 0 else "∞")
    if isinstance(value, numbers.Integral):
        return _figure(str(value))
    if decimals is None and (0 < abs(value) < 0.001 or abs(value) >= 1e7):
        return _figure(f"{value:#.{2 if abs(value) < 1 else 4}g}")
    return _figure(f"{value:z.{(4 if abs(value) < 10 else 2) if decimals is None else decimals}f}")


def symbol(name: str, tex_names: Mapping[str, str]) -> str | None:
    """The LaTeX of a name that is more than text: one in `tex_names`, or a Greek letter such as `rho_r` or `σ_z`."""
    if name in tex_names:
        return f"${tex_names[name]}$"
    if found := re.fullmatch(r"stderr_(\w+)", name):
        return f"s.d.({symbol(found[1], tex_names) or escape(found[1])})"
    if found := re.fullmatch(r"(\w+)(\([-+]\d+\))", name):
        return f"{symbol(found[1], tex_names) or escape(found[1])}${found[2]}$"
    found = re.fullmatch(r"([^\W\d_]+)(?:_([^\W_]+(?:_[^\W_]+)*)|(\d+))?", name)
    letters = _SPELLED | _GREEK
    if not found or found[1] not in letters:
        return None
    parts = (found[2] or found[3] or "").split("_")
    if not all(part in letters or part.isascii() for part in parts):
        return None
    below = ",".join(letters.get(x) or (rf"\mathrm{{{x}}}" if len(x) > 1 and not x.isdigit() else x) for x in parts)
    return f"${letters[found[1]]}" + (f"_{{{below}}}$" if below else "$")


def prose(text: str, symbols: Mapping[str, str] | None = None) -> str:
    """Text with real minus signs and powers of ten, in which each word of `symbols` is replaced."""
    words = sorted(set(symbols or ()) - {"a", "A", "I"}, key=len, reverse=True)
    named = "".join(rf"|(?<![\w.'-]){re.escape(word)}(?![\w'-])" for word in words)
    text = re.sub(r"(?<=[\s(=])(-?)inf\b(?=[,.)]|$)", r"\1∞", text)
    pieces = re.split(f"({_NUMBER}{named})", text)
    return "".join(
        (symbols or {}).get(piece) or _figure(piece) if k % 2 else escape(piece) for k, piece in enumerate(pieces)
    )


def width(tex: str) -> float:
    """About how many ems it takes, a little on the wide side."""
    plain = re.sub(r"\\rlap\{.*|\\mathrm|\\(?:hat|bar)", "", tex).replace(r"\times", "MM")
    plain = re.sub(r"(?<!\\)[$^_{}]|\\", "", re.sub(r"\\[a-zA-Z]+", "M", plain))
    return sum(next((ems for signs, ems in _EMS.items() if x in signs), 0.8 if x.isupper() else 0.54) for x in plain)

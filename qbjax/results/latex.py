"""Writes a DataFrame as a LaTeX table, and escapes its names and notes."""

import math
import numbers
import unicodedata
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import pandas as pd

_SPECIAL = {
    **{sign: "\\" + sign for sign in "&%$#_{}"},
    **{sign: f"${sign}$" for sign in "<>|"},
    **{sign: "{" + sign + "}" for sign in "[]*"},  # at the start of a row they would be read as part of `\\`
    **{"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}", '"': "''", "\n": " "},
    **{"±": r"$\pm$", "×": r"$\times$", "≤": r"$\le$", "≥": r"$\ge$", "∞": r"$\infty$", "√": r"$\surd$"},
}
_GREEK_CAPITALS = "ΓΔΘΛΞΠΣΥΦΨΩ"  # the others look Latin, and have no command


def _character(sign: str) -> str:
    if sign in _GREEK_CAPITALS or ("α" <= sign <= "ω" and sign not in "ος"):
        name = unicodedata.name(sign).split()[-1].lower().replace("lamda", "lambda")
        return f"$\\{name.capitalize() if sign.isupper() else name}$"
    return _SPECIAL.get(sign, sign)


def escape(text: object) -> str:
    return "".join(map(_character, str(text)))


def _number(value: Any, style: Callable[[float], str]) -> str:
    if math.isinf(value):
        return r"$-\infty$" if value < 0 else r"$\infty$"
    digits, _, power = (str(value) if isinstance(value, numbers.Integral) else style(value)).partition("e")
    return f"${digits}" + (rf"\times10^{{{int(power)}}}$" if power else "$")


def table(
    frame: "pd.DataFrame",
    *,
    style: Callable[[float], str],
    tex_names: Mapping[str, str],
    caption: str,
    label: str | None,
    notes: Sequence[str],
    longtable: bool,
) -> str:
    """`caption`, `label` and the values of `tex_names` are LaTeX already."""
    import pandas as pd

    def name(text: Any) -> str:
        return f"${tex_names[text]}$" if text in tex_names else escape(text)

    def cell(value: Any) -> str:
        if pd.isna(value):
            return "--"
        return _number(value, style) if isinstance(value, numbers.Real) and not isinstance(value, bool) else name(value)

    is_numeric = [pd.api.types.is_numeric_dtype(kind) for kind in frame.dtypes]
    # Row numbers say nothing where columns of words name the rows.
    numbered = isinstance(frame.index, pd.RangeIndex) and not all(is_numeric)
    cells = frame.astype(object).map(cell).rename(index=name, columns=name)
    cells = cells.rename_axis(index=[None] * frame.index.nlevels, columns=[None] * frame.columns.nlevels)
    body = cells.to_latex(
        index=not numbered,
        escape=False,
        multirow=False,
        multicolumn_format="c",
        column_format="l" * (0 if numbered else frame.index.nlevels) + "".join("lr"[kind] for kind in is_numeric),
        **({"longtable": True, "caption": caption, "label": label} if longtable else {}),
    )
    below = ""
    if notes:
        text = escape(" ".join(notes))
        below = (
            f"\\par\\smallskip\\noindent\n\\begin{{minipage}}{{\\linewidth}}\\footnotesize\n{text}\n\\end{{minipage}}\n"
        )
    if longtable:
        return body + below
    tag = "" if label is None else f"\\label{{{label}}}\n"
    return f"\\begin{{table}}\n\\centering\n\\caption{{{caption}}}\n{tag}{body}{below}\\end{{table}}\n"

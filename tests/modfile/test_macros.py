import json
import re
import warnings
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import qbjax as qb
from qbjax.modfile.macros.expansion import expand

DYNARE = json.loads((Path(__file__).parents[1] / "data" / "mod" / "macros.json").read_text())
NUMBER = re.compile(r"\d+\.?\d*(?:e[+-]\d+)?")
SEEDED = settings(max_examples=100)


def expanded(folder, text, **given):
    (folder / "m.mod").write_text(text)
    return " ".join(" ".join(line.text for line in expand(folder / "m.mod", given)).split())


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("@{1 + 2*3^2} @{-2^2} @{7/2} @{1e-3} @{mod(7, 4)}", "19 -4 3.5 0.001 3"),
        ('@{"a" + "b"}@{length("abc")} @{(string) 3 + "x"} @{(real) "2" + 1}', "ab3 3x 3"),
        (
            "@{1:2:6} @{[1:3]} @{[1, 2, 3] - [2]} @{[1, 2] | [2, 3]} @{[1, 2] & [2]}",
            "[1, 3, 5] [[1, 2, 3]] [1, 3] [1, 2, 3] [2]",
        ),
        ("@#define v = [4, 5, 6]\n@{v[2]} @{v[2:3]} @{5 in v} @{!(7 in v) && sum(v) == 15}", "5 [5, 6] true true"),
        ("@{[k^2 for k in 1:4 when k != 2]} @{[k in 1:4 when k > 2]}", "[1, 9, 16] [3, 4]"),
        ('@#for (a, b) in [1, 2]*["x"] when a > 0\n@{b}@{a}\n@#endfor', "x1 x2"),
        ("@#define f(x, y) = x - y\n@#define n = f(5, \\\\\n 2) // three\n@{n}", "3"),
        ("@#define a\n@#ifdef a\n1\n@#endif\n  @# ifndef b\n2\n@#else\n3\n@#endif", "1 2"),
        ("@#if 0\n@{missing}\n@#elseif defined(x) || true\nyes\n@#else\nno\n@#endif", "yes"),
        ("// @{not_defined}", "// @{not_defined}"),
    ],
)
def test_expansion(tmp_path, text, expected):
    assert expanded(tmp_path, text) == expected


def test_values_from_the_caller(tmp_path):
    text = "@#ifndef n\n@#define n = 1\n@#endif\n@{n}"
    assert (expanded(tmp_path, text), expanded(tmp_path, text, n=["a", 2])) == ("1", "[a, 2]")
    with pytest.raises(qb.InputError, match=r"never uses the macro 'nn'\. Did you mean 'n'"):
        expanded(tmp_path, text, nn=2)
    with pytest.raises(qb.InputError, match="replaces the value that you passed"):
        expanded(tmp_path, "@#define n = 1\n@{n}", n=2)


def test_includes_keep_their_own_file_and_line(tmp_path):
    (tmp_path / "parts").mkdir()
    (tmp_path / "parts" / "a.inc").write_text('\n@#include "b.inc"')
    (tmp_path / "parts" / "b.inc").write_text("\n\n@{n}")
    assert expanded(tmp_path, '@#includepath "parts"\n@#include "a.inc"', n=3) == "3"
    with pytest.raises(qb.InputError, match=r"b\.inc, line 3: The macro variable 'n' is not defined"):
        expanded(tmp_path, '@#include "parts/a.inc"')


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("\n@#if 1", "line 2: This @#if is never closed"),
        ("@#endfor", "no matching @#for"),
        ("@#defin x = 1", "Did you mean 'define'"),
        ('@#error "choose one"', "choose one"),
        ("@#if 1 | 0\n@#endif", r"write \|\|"),
        ("// --+ options: nostrikt +--", "line 1: .* Did you mean nostrict"),
        ("// --+ options: onlymodel +--", "runs none of the file's commands"),
        ("@#define a = [1]\n@#for k in 1:99\n@#define a = [a for j in 1:50]\n@#endfor\n@{a}", "beyond the limit"),
        ('@{1 + "a"}', "not a number"),
        ("@{[1][2]}", "outside 1 to 1"),
        ('@#include "absent.mod"', "Cannot find"),
    ],
)
def test_errors(tmp_path, text, message):
    with pytest.raises(qb.InputError, match=message):
        expanded(tmp_path, text)


def outcome(folder, text):
    """The expansion, or None if it is refused."""
    try:
        with warnings.catch_warnings(action="ignore", category=qb.QbjaxWarning):
            return expanded(folder, text)
    except qb.InputError:
        return None


def test_expressions_have_dynares_values(tmp_path):
    for expression, expected in DYNARE["expressions"].items():
        found = outcome(tmp_path, f"{DYNARE['definitions']}@{{{expression}}}")
        assert (found is None) == (expected is None), expression
        if found is not None:
            assert NUMBER.sub("#", found) == NUMBER.sub("#", expected.replace("-nan", "nan")), expression
            ours, theirs = ([float(x) for x in NUMBER.findall(text)] for text in (found, expected))
            assert ours == pytest.approx(theirs, rel=1e-12, abs=0), expression


@pytest.mark.parametrize("text", DYNARE["files"], ids=range(len(DYNARE["files"])))
def test_directives_expand_as_in_dynare(tmp_path, text):
    assert outcome(tmp_path, text) == DYNARE["files"][text]


def test_the_caller_overrides_the_first_line(tmp_path):
    (tmp_path / "parts").mkdir()
    (tmp_path / "parts" / "a.inc").write_text("@{n}")
    text = '// --+ options: -Dn=1 -Iparts +--\n@#include "a.inc"'
    assert (expanded(tmp_path, text)[-1], expanded(tmp_path, text, n=2)[-1]) == ("1", "2")


def test_likely_slips_are_warned_of(tmp_path):
    with pytest.warns(qb.QbjaxWarning, match="line 1: true and false equal no number"):
        assert expanded(tmp_path, "@{sticky == 1}", sticky=True) == "false"
    with pytest.warns(qb.QbjaxWarning, match="line 2: this loop is read as in Dynare 4"):
        assert expanded(tmp_path, "@#define v = [1:2]\n@#for k in v\n@{k}\n@#endfor") == "1 2"


def written(value):
    if isinstance(value, list):
        return f"[{', '.join(map(written, value))}]"
    return json.dumps(value)


@SEEDED
@given(st.recursive(st.integers(-99, 99) | st.booleans() | st.text("ab }%/", max_size=3), st.lists, max_leaves=6))
def test_a_written_value_is_the_one_that_python_passes(tmp_path_factory, value):
    folder = tmp_path_factory.getbasetemp()
    assert expanded(folder, f"@#define w = {written(value)}\n@{{v == w && v in [w]}}", v=value) == "true"


def joined(parts):
    return st.tuples(parts, st.sampled_from("+-*"), parts).map("".join) | parts.map("(-{})".format)


@SEEDED
@given(st.recursive(st.sampled_from("123456789"), joined, max_leaves=8))
def test_arithmetic_has_pythons_precedence(tmp_path_factory, text):
    assert float(expanded(tmp_path_factory.getbasetemp(), f"@{{{text}}}")) == eval(text)


PIECES = """( ) [ ] , : + - * / ^ | & && == < ! in for when 0 2 1e308 nan "a" true v s f length sum defined
    (real) (bool) } @{ @#if @#else @#endif @#for @#endfor @#define = \\\\""".split()  # noqa: SIM905


@SEEDED
@given(st.lists(st.sampled_from(PIECES), max_size=7), st.sampled_from(["@{{{}}}", "@#if {}\n@#endif", "{}"]))
def test_any_text_expands_or_is_refused_with_its_line(tmp_path_factory, pieces, form):
    text, message = DYNARE["definitions"] + form.format(" ".join(pieces)), "m.mod, line 5"
    try:
        with warnings.catch_warnings(action="ignore", category=qb.QbjaxWarning):
            expanded(tmp_path_factory.getbasetemp(), text)
    except qb.InputError as error:
        message = str(error)
    assert re.match(r"m\.mod, line [56]", message)

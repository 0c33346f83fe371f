import pytest

import qbjax as qb
from qbjax.modfile.macros.expansion import expand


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
            "[1, 3, 5] [1, 2, 3] [1, 3] [1, 2, 3] [2]",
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
        ("@{1/0}", "division by zero"),
        ('@{1 + "a"}', "not a number"),
        ("@{[1][2]}", "outside 1 to 1"),
        ('@#include "absent.mod"', "Cannot find"),
    ],
)
def test_errors(tmp_path, text, message):
    with pytest.raises(qb.InputError, match=message):
        expanded(tmp_path, text)

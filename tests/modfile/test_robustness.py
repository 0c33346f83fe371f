import contextlib
import re

import numpy as np
import pytest

import qbjax as qb
from tests.modfile import BASE, read
from tests.problems import DATA

PLAIN = BASE.format(before="", after="")
MATLAB = BASE.format(
    before="v = [1 2; 3 4]'; s.a = v(end, :);\nfor k = 1:2\n if k > 1, t = s.a(k)/8; end\nend\n"
    "rho = t;\nM_.params(2) = 0.8;",
    after="matched_irfs; var y; varexo e; periods 1:2; values (s.a); weights 2; end;",
)
SAMPLES = [*((DATA / "mod" / f"{name}.mod").read_text() for name in ("features", "numeric", "priors")), MATLAB]
INSERTS = [
    *"();,=^'\"[]{}#$%@:\\\n-0é",
    "end;",
    "/*",
    "@#if 1\n",
    "@{",
    "1e999",
    "(-99)",
    "nan",
    "inf",
    "model;",
    "var ",
    "load ",
    "eval(",
]


def mutate(text, rng):
    tokens = re.findall(r"\w+|\s+|.", text)
    for _ in range(rng.integers(1, 4)):
        k, other = rng.integers(len(tokens), size=2)
        choices = [[], [tokens[other]], [tokens[k], INSERTS[rng.integers(len(INSERTS))]], tokens[other : other + 9]]
        tokens[k : k + 1] = choices[rng.integers(4)]
    return "".join(tokens)


@pytest.mark.filterwarnings("ignore::qbjax.results.errors.QbjaxWarning")
@pytest.mark.parametrize("sample", range(len(SAMPLES)))
@pytest.mark.slow
def test_a_mutated_file_gives_a_model_or_our_error(tmp_path, sample):
    rng, models = np.random.default_rng(sample), 0
    for _ in range(250):
        with contextlib.suppress(qb.InputError):
            model = read(tmp_path, mutate(SAMPLES[sample], rng))
            models += 1
            if models <= 2:
                assert model.solve().status.message
            _ = model.file.priors, model.file.observables, model.file.target(nobs=9)
    assert 10 < models < 240


def many(count):
    return f"@#for k in 1:{count}\nvar v@{{k}};\n@#endfor\n"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("%" + " " * 10**7, "limit of 10 MB"),
        ("@#for k in 1:1e12\nx\n@#endfor", "1,000,000 lines"),
        ("@#for k in 1:2000\n@#for j in 1:2000\n// x\n@#endfor\n@#endfor", "1,000,000 lines"),
        ("@#for k in 1:9000\n@#for j in 1:9000\n@#endfor\n@#endfor", "1,000,000 lines"),
        ('@#define s = "ab"\n@#for k in 1:99\n@#define s = s + s\n@#endfor', "expand beyond"),
        ("@#define f(x) = f(x) + f(x)\n@{f(1)}", "calls itself"),
        ("@#if 1\n" * 201 + "@#endif\n" * 201, "more than 200 deep"),
        ("@{" + "(-" * 5000 + "1" + ")" * 5000 + "}", "more than 200 deep"),
        (PLAIN.replace("+ x;", "+ " + "(" * 201 + "x" + ")" * 201 + ";"), "more than 200 deep"),
        ("if 1\n" * 201 + PLAIN, "more than 200 deep"),
        ('@#include "m.mod"', r"circular: m\.mod > m\.mod"),
        (many(2001), "2,000 variables"),
        (PLAIN.replace("x(-1)", "x(-1000000000)"), "2,000 variables"),
        (PLAIN.replace("x(-1)", "x(-1500) + y(-1500)"), "2,000 variables"),
    ],
    ids=range(14),
)
def test_limits(tmp_path, text, message):
    with pytest.raises(qb.InputError, match=message):
        read(tmp_path, text)

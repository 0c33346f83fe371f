"""Whatever the code, the interpreter ends soon, with values, unknown values or an `InputError`."""

import contextlib
import re

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import qbjax as qb
from qbjax.modfile import statements
from qbjax.modfile.matlab import executor, state
from qbjax.modfile.matlab.library import LIBRARY
from qbjax.modfile.matlab.values import Unknown
from tests.modfile.matlab import FOLDER, run

SEEDED = settings(derandomize=True, database=None, deadline=None, max_examples=60)
TOKENS = re.findall(r"\w+|'[^']*'|\S| ", (FOLDER / "snippets.txt").read_text().replace("\\n", " "))
ARGUMENTS = [
    *("[]", "0", "-1", "2", "0.5", "1e9", "NaN", "Inf", "true", "[1 2 3]", "[4 1; 1 3]", "ones(2, 1, 2)", "''", "'a'"),
    *("['a'; 'b']", "'%d'", "{}", "{'a', 'b'}", "{1, {2}}", "struct('a', 1)", "struct('a', {1, 2})", "@sin", "rand"),
]


@pytest.mark.parametrize(
    ("code", "reason"),
    [
        ("r = zeros(1e5);", "2,000,000 entries"),
        ("r = 1:1e12;", "2,000,000 entries"),
        ("r(1e9) = 1;", "2,000,000 entries"),
        ("r = ones(2e3, 1)*ones(1, 2e3);", "2,000,000 entries"),
        ("r = ones(2e3, 1) + ones(1, 2e3);", "2,000,000 entries"),
        ("r = 'ab'; for k = 1:99, r = [r r]; end", "2,000,000 entries"),
        ("r = cell(1e3);", "100,000 entries"),
        ("r = inv(eye(600));", "500 rows"),
        ("r = 0; for k = 1:1e5, r = r + 1; end", "20,000 turns"),
        ("r = 0; for k = 1:9e3, for j = 1:400, r = r + 1; end, end", "500,000 operations"),
        ("f = @(f) f(f); r = f(f);", "24 deep"),
        ("r = 1; s = 'eval(s)'; eval(s)", "24 deep"),
        ("r = " + "(" * 61 + "1" + ")" * 61, "cannot be read"),
        ("r = regexprep(repmat('a', 1, 99), '(a*)*b', '');", "too intricate"),
        ("r = system('ls');", "calls system"),
        ("r = load('answers.json');", "not that of a data file"),
    ],
    ids=range(16),
)
def test_beyond_a_limit_a_value_is_unknown(code, reason):
    assert reason in run(code)["r"].why


def test_endless_loops_and_calls_end(monkeypatch, tmp_path):
    monkeypatch.setattr(executor, "MOST_TURNS", 50)
    monkeypatch.setattr(state, "MOST_WORK", 5000)
    assert "50 turns" in run("r = 0; while true, r = r + 1; end")["r"].why
    (tmp_path / "both.m").write_text("function y = both(x)\ny = both(x) + both(x);")
    with pytest.raises(qb.InputError, match=r"both\.m, line 2: .* limit of 5,000 operations"):
        run("r = both(1);", tmp_path)


@pytest.mark.parametrize("statement", ["data(file=series);", "shocks; var d; periods 1; values 1; end;"])
@pytest.mark.filterwarnings("ignore:The deterministic shocks d are held")
def test_statements_that_pile_up_in_a_loop_have_a_limit(monkeypatch, tmp_path, statement):
    monkeypatch.setattr(statements, "MOST_STEPS", 50)
    model, file = "var y; varexo e; varexo_det d; model(linear); y = 0.5*y(-1) + e + d; end;", tmp_path / "m.mod"
    file.write_text(f"{model}\nfor k = 1:50\n{statement}\nend\n")
    assert qb.read_mod(file).shocks[0] == "e"
    file.write_text(f"{model}\nfor k = 1:51\n{statement}\nend\n")
    with pytest.raises(qb.InputError, match=r"line 3.* repeats (data|shocks) more than the limit of 50 times"):
        qb.read_mod(file)


@SEEDED
@given(st.lists(st.tuples(st.integers(0, len(TOKENS)), st.integers(1, 30)), max_size=5), st.text(max_size=2))
def test_any_mixture_of_code_gives_values_or_our_error(pieces, noise):
    with contextlib.suppress(qb.InputError):
        variables = run(noise.join("".join(TOKENS[start : start + count]) for start, count in pieces))
        assert all(value is not None for value in variables.values())


def test_any_function_on_any_arguments_gives_a_value_or_our_error():
    rng, followed = np.random.default_rng(0), 0
    for name in sorted(LIBRARY):
        for count in (1, 2, 3):
            with contextlib.suppress(qb.InputError):
                followed += not isinstance(run(f"r = {name}({', '.join(rng.choice(ARGUMENTS, count))});")["r"], Unknown)
    assert 0.1 < followed / (3 * len(LIBRARY)) < 0.6


def _combined(parts):
    """An expression with no needless brackets: its text, its value, and how tightly it binds."""
    (left, a, first), sign, (right, b, second) = parts
    level, function = {
        "<": (0, np.less),
        "+": (1, np.add),
        "-": (1, np.subtract),
        ".*": (2, np.multiply),
        "./": (2, np.divide),
    }[sign]
    text = f"{left if first >= level else f'({left})'}{sign}{right if second > level else f'({right})'}"
    with np.errstate(all="ignore"):
        return text, function(a, b).astype(float), level


LEAVES = st.sampled_from(
    [
        ("2", np.full((1, 1), 2.0), 3),
        ("v", np.array([[1.0, -3.0]]), 3),
        ("v'", np.array([[1.0], [-3.0]]), 3),
        ("-v.^2", np.array([[-1.0, -9.0]]), 3),
    ]
)
SIGNS = st.sampled_from(["<", "+", "-", ".*", "./"])


@SEEDED
@given(st.recursive(LEAVES, lambda inner: st.tuples(inner, SIGNS, inner).map(_combined), max_leaves=8))
def test_an_expression_has_numpys_value_alone_and_in_a_list(expression):
    text, value, _ = expression
    found = run(f"v = [1 -3]; r = {text}; both = [{text} {text}];")
    np.testing.assert_array_equal(found["r"], value)
    np.testing.assert_array_equal(found["both"], np.hstack([value, value]))


@SEEDED
@given(st.lists(st.lists(st.integers(1, 3), min_size=1, max_size=3), min_size=3, max_size=3))
def test_indexing_and_assignment_agree_with_numpy(indices):
    place, array = ", ".join(map(str, indices)), np.arange(1.0, 28).reshape(3, 3, 3, order="F")
    found = run(f"A = reshape(1:27, 3, 3, 3); part = A({place}); A({place}) = -part;")
    mesh = np.ix_(*(np.array(index) - 1 for index in indices))
    np.testing.assert_array_equal(np.atleast_3d(found["part"]), array[mesh])
    array[mesh] *= -1
    np.testing.assert_array_equal(found["A"], array)

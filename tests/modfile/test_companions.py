import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.io
import scipy.optimize

import qbjax as qb
from qbjax.modfile.companions import MatlabFunction, model_structure, stand_in
from qbjax.modfile.declarations import Declarations


def function(folder, body, outputs="y", inputs="a"):
    (folder / "f.m").write_text(f"function [{outputs}] = f({inputs})\n{body}\n")
    return MatlabFunction.find("f", folder)


def one_number(f):
    return lambda a: jnp.reshape(f(a)[0], ())


def test_a_function_holds_all_that_it_reads(tmp_path):
    (tmp_path / "helper.m").write_text("function y = helper(x)\nload stored\ny = x*scale;")
    scipy.io.savemat(tmp_path / "stored.mat", {"scale": 3.0})
    f, again = (function(tmp_path, "y = feval('helper', a);") for _ in range(2))
    scipy.io.savemat(tmp_path / "stored.mat", {"scale": 4.0})
    assert (f, hash(f)) == (again, hash(again))
    assert f != MatlabFunction.find("f", tmp_path)
    for file in tmp_path.iterdir():
        file.unlink()
    assert pickle.loads(pickle.dumps(f))(np.array([1.0, 2.0]))[0].tolist() == [[3.0], [6.0]]
    assert MatlabFunction.find("f", tmp_path) is None


BRANCHES = """
s.total = 0; v = [1 a];
if a < 0
    y = -a; return
elseif a > 10 && log(a - 10) > 0
    error('too large');
end
for k = 1:4
    if k > a, break, end
    if k == 2, continue, end
    s.total = s.total + sqrt(a - k);
end
try
    assert(a < 3); v(1) = sqrt(3 - a);
catch
    v(v > 4) = 4;
end
switch a > 2
    case true, y = s.total + prod(v);
    otherwise, y = max(v);
end
"""
NEWTON = """
y = 1; count = 0;
while true
    step = (y^2 - a)/(2*y); y = y - step; count = count + 1;
    if abs(step) < 1e-13, break, end
    if count > 60, y = -1; return, end
end
"""


@pytest.mark.parametrize(
    ("body", "points", "expected"),
    [
        (
            BRANCHES,
            [-2.0, 0.5, 2.5, 3.5, 4.5, 12.0],
            [
                2,
                2.5**0.5,
                1.5**0.5 + 2.5 * 0.5**0.5,
                2.5**0.5 + 0.5**0.5 + 3.5,
                3.5**0.5 + 1.5**0.5 + 0.5**0.5 + 4,
                np.nan,
            ],
        ),
        (NEWTON, [2.0, 9.0, -2.0], [2**0.5, 3, -1]),
    ],
    ids=["branches", "while"],
)
def test_conditions_on_tracers_give_the_values_and_slopes_of_the_branch_taken(tmp_path, body, points, expected):
    f, points = function(tmp_path, body), np.array(points)
    on_host = np.vectorize(lambda a: f(a)[0].item())
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(one_number(f))))(points)
    np.testing.assert_allclose([on_host(points), values], [expected] * 2, rtol=1e-12)
    differences = (on_host(points + 1e-6) - on_host(points - 1e-6)) / 2e-6
    np.testing.assert_allclose(slopes[np.isfinite(expected)], differences[np.isfinite(expected)], rtol=1e-7)


@pytest.mark.parametrize(
    "body",
    [
        "[y, ~, flag] = fzero(@(x) log(x) - log(a)/3, 1); failed = flag < 1;",
        pytest.param(
            "[v, failed] = csolve(@(v, b) [v(1)^2 - v(2); v(1)*v(2) - sqrt(b)^2], [1; 1], [], 1e-8, 50, a); y = v(1);",
            marks=pytest.mark.slow,
        ),
        pytest.param("try, y = fzero(@(x) x^3 - a, [0 9]); failed = 0; catch, failed = 1; end", marks=pytest.mark.slow),
        pytest.param(
            "[y, ~, flag] = fsolve(@(x) fzero(@(z) z - x^2, 0) - a^(2/3), 1); failed = flag < 1;",
            marks=pytest.mark.slow,
        ),
    ],
    ids=["fzero", "csolve", "interval", "nested"],
)
def test_a_root_has_implicit_derivatives_and_its_flag_says_when_there_is_none(tmp_path, body):
    f = function(tmp_path, f"{body}\nif failed, y = a^2; end")
    g = one_number(f)
    found = jax.jit(jax.vmap(lambda a: jnp.stack([g(a), *jax.jvp(jax.grad(g), (a,), (1.0,))])))(np.array([8.0, -1.0]))
    np.testing.assert_allclose(found, [[2, 1 / 12, -1 / 144], [1, -2, 2]], rtol=1e-10)
    np.testing.assert_allclose([f(8.0)[0].item(), f(-1.0)[0].item()], [2, 1], rtol=1e-12)


@pytest.mark.parametrize("call", ["fzero(@(x) x^2 + a, 1)", "fsolve(@(x) x^2 + a, 1)", "fzero(@(x) 1/(x - a), 0.3)"])
def test_where_there_is_no_root_there_is_no_number(tmp_path, call):
    assert np.isnan(function(tmp_path, f"y = {call};")(1.0)[0]).all()


def test_a_poor_start_and_a_curved_valley_still_give_scipys_root(tmp_path):
    f = function(tmp_path, "y = fsolve(@(v) [10*(v(2) - v(1)^2); a - v(1); log(v(3)) + v(1)], [-1.2; 1; 30]);")
    root = scipy.optimize.root(
        lambda v: [10 * (v[1] - v[0] ** 2), 2 - v[0], np.log(v[2]) + v[0]], [2, 4, 0.1], tol=1e-14
    )
    np.testing.assert_allclose(f(2.0)[0].ravel(), root.x, rtol=1e-11)


def test_an_array_of_responses_is_transformed_by_name(tmp_path):
    body = """
    k = ismember(M_.endo_names, 'y');
    for j = 1:M_.exo_nbr
        irf(:, k, j) = 100*cumsum(irf(:, k, j))*get_param_by_name('s');
    end
    irf([3 1], 1, :) = irf([1 3], 1, :) + options_.shift;
    irf(:, end + 1, :) = reshape(filter(1, [1 -0.5], squeeze(irf(:, 1, :))), 3, 1, []);
    """
    f = function(tmp_path, body, "irf", "irf, M_, options_")
    declared = Declarations({"c": "variable", "y": "variable", "e": "shock", "u": "shock", "s": "parameter"})
    irf = np.arange(12.0).reshape(3, 2, 2) ** 2

    def transformed(irf, s):
        return f(irf, model_structure(declared, {"s": s}), stand_in(shift=1.0))[0]

    c = irf[::-1, 0] + [[1], [0], [1]]
    smooth = np.array([[1, 0, 0], [0.5, 1, 0], [0.25, 0.5, 1]]) @ c
    expected = np.stack([c, 200 * irf[:, 1].cumsum(0), smooth], 1)
    np.testing.assert_allclose([transformed(irf, 2.0), jax.jit(transformed)(irf, 2.0)], [expected] * 2)


@pytest.mark.parametrize(
    ("body", "message"),
    [
        ("b = 1;\ny = fminsearch(@(x) x^2, a);", "f.m, line 3.*calls fminsearch"),
        ("y = sum(1:a);", "f.m, line 2.*varies with parameters"),
        ("if a > 0, y = [1 2]; else, y = 1; end", "a size, a kind or a text that depends"),
        ("y = a;\nif is_odd(a), error('no'); end", "line 3.*whether the function stops"),
        ("global options_\ny = options_.unheard_of;", "line 3.*unheard_of of options_"),
        ("z = a;", "leaves a result unset"),
        ("y = f(a);", "limit of 24 deep"),
    ],
)
def test_what_cannot_be_followed_is_named_with_its_line(tmp_path, body, message):
    with pytest.raises(qb.InputError, match=message):
        jax.eval_shape(function(tmp_path, body), 1.0)


MODEL = """
var c k n; varexo e; parameters alpha beta psi unused;
alpha = 0.3; beta = 0.96;
model;
  1/c = beta*alpha*exp(e(+1))*k^(alpha - 1)*n(+1)^(1 - alpha)/c(+1);
  c + k = exp(e)*k(-1)^alpha*n^(1 - alpha);
  psi*c/(1 - n) = (1 - alpha)*exp(e)*k(-1)^alpha*n^(-alpha);
end;
{block}
shocks; var e = 1; end;
steady;
twice = 2*get_param_by_name('psi');
initval; c = twice; end;
"""
ALGEBRA = """
n = 1/3;
k = fsolve(@(k) alpha*beta*(k/n)^(alpha - 1) - 1, 0.1, optimset('Display', 'off'));
c = k^alpha*n^(1 - alpha) - k;
psi = (1 - alpha)*(k/n)^alpha*(1 - n)/c;
"""
STEADY_STATES = {
    "file": f"""function [ys, params, check] = m_steadystate(ys, exo, M_, options_)
        for j = 1:M_.param_nbr, eval([M_.param_names{{j}} ' = M_.params(' int2str(j) ');']); end
        check = 0;
        if beta >= 1, check = 1; params = []; return, end
        {ALGEBRA}
        params = NaN(M_.param_nbr, 1);
        for j = 1:length(M_.params), eval(['params(' num2str(j) ') = ' M_.param_names{{j}} ';']), end
        for j = 1:M_.orig_endo_nbr, ys(j) = eval(M_.endo_names{{j}}); end""",
    "old file": f"""function [ys, check] = another_name(ys, exo)
        global M_
        for j = 1:M_.param_nbr, eval([deblank(M_.param_names(j, :)) ' = M_.params(' int2str(j) ');']); end
        {ALGEBRA}
        check = beta >= 1; ys = [c; k; n]; M_.params(3) = psi;""",
    "helper": f"function [c, k, n, psi, info] = helper(alpha, beta)\ninfo = beta >= 1;{ALGEBRA}",
}


def read_growth_model(folder, kind, **options):
    block = "steady_state_model; [c, k, n, psi, info] = helper(alpha, EXP(ln(beta))); end;" * (kind == "helper")
    (folder / "m.mod").write_text(MODEL.format(block=block))
    (folder / ("helper.m" if block else "m_steadystate.m")).write_text(STEADY_STATES[kind])
    return qb.read_mod(folder / "m.mod", **options)


def growth_model(alpha, beta):
    """Its steady state, and psi. With full depreciation the impact responses equal the steady states of c and k."""
    k = (alpha * beta) ** (1 / (1 - alpha)) / 3
    return np.array([k / (alpha * beta) - k, k, 1 / 3]), 2 * (1 - alpha) / (1 - alpha * beta)


@pytest.mark.parametrize("kind", STEADY_STATES)
def test_a_steady_state_in_matlab_sets_its_parameters(tmp_path, kind):
    assert read_growth_model(tmp_path, kind).parameters["psi"] == pytest.approx(growth_model(0.3, 0.96)[1], rel=1e-12)
    with pytest.warns(qb.QbjaxWarning, match="fails here at the calibration"):
        read_growth_model(tmp_path, kind, parameters={"beta": 1.1})


@pytest.mark.slow
@pytest.mark.parametrize("kind", STEADY_STATES)
def test_a_steady_state_in_matlab_moves_with_the_parameters(tmp_path, kind):
    model = read_growth_model(tmp_path, kind)
    np.testing.assert_allclose(model.solve({"alpha": 0.4}).steady_state[:3], growth_model(0.4, 0.96)[0], rtol=1e-12)
    assert model.solve({"beta": 1.1}).status == "no steady state"
    if kind == "file":
        slope = jax.jit(jax.grad(lambda alpha: model.solve({"alpha": alpha}).steady_state[0]))(0.4)
        expected = (growth_model(0.4 + 1e-6, 0.96)[0][0] - growth_model(0.4 - 1e-6, 0.96)[0][0]) / 2e-6
        assert slope == pytest.approx(expected, rel=1e-7)


def test_a_long_loop_that_breaks_on_convergence_is_differentiated(tmp_path):
    body = """y = 1;
    for turn = 1:100000
        next = (y + a/y)/2;
        if abs(next - y) < 1e-14, break, end
        y = next;
    end
    y = y + (turn > 50);"""
    f = one_number(function(tmp_path, body))
    assert f(np.float64(9)) == pytest.approx(3)
    assert jax.jit(jax.value_and_grad(f))(9.0) == pytest.approx((3, 1 / 6))


def test_a_try_names_the_line_inside_it_that_cannot_be_followed(tmp_path):
    (tmp_path / "g.m").write_text("function y = g(x)\narguments\n  x double\nend\ny = x;\nend")
    with pytest.raises(qb.InputError, match=r"since g\.m, line 2 opens an arguments block"):
        function(tmp_path, "try\ny = g(a);\ncatch\ny = 0;\nend")(np.ones(1))

import numpy as np
import pytest
import scipy.io

import qbjax as qb
from tests.modfile import read


def write_functions(folder):
    (folder / "show_table.m").write_text("function show_table(M_)\ndisp(M_.params)\n")
    (folder / "recalibrate.m").write_text("function recalibrate(k)\nfprintf('%g', k); set_param_value('rho', k)")
    (folder / "share.m").write_text("function share(k)\nglobal t\nt = k;")
    (folder / "with_rho.m").write_text("function M = with_rho(M, k)\nM.params(strcmp(M.param_names, 'rho')) = k;")
    (folder / "lib").mkdir()
    (folder / "lib" / "outer.m").write_text("function t = outer(k)\nrecalibrate(k); t = 1;")


@pytest.mark.parametrize(
    "code",
    [
        "half = 0.125\nrho = 2*half;",
        "v = [1 -0.25, 2 - 1]'; w = -v(end - 1);\nrho = w;",
        "A = [2 0\n 0 ...\n 4]; B = inv(A)*eye(2);\nrho = B(2, 2);",
        "A = zeros(2); A(2, :) = [1 0.25]; s.a = A(end);\nrho = s.a;",
        "x = 0:0.25:1; n = sum(x(x < 0.3));\nrho = n;",
        "set_param_value('rho', beta - 0.65)",
        "M_.params(strmatch('rho', M_.param_names, 'exact')) = 0.25;",
        "if beta > 1\n rho = 0.1;\nelseif beta > 0.5\n rho = 0.25;\nelse\n rho = fzero(@f, 1);\nend",
        "t = 1; for k = 1:2, t = t/2; end\nrho = t;",
        "t = fzero(@(x) x, 1);\nrho = t;\nrho = 0.25;",
        "rho = 0.25;\nclose all; tic\nwhile cputime > 0.5\n fprintf('100%% rho = %g; end\\n', rho); n = 1;\nend",
        "plot(1:3, 'r--')\nrho = 0.25;",
        "verbatim;\n cells = {'a', 'it''s'};\n q = 1/4;\nend;\nrho = q;",
        "load values\nrho = saved;",
        "loaded = load('values.mat');\nrho = loaded.group.inner;",
        "load values.txt;\nrho = values(2, 1);",
        "load both;\nfor k = 1:M_.param_nbr\n eval(['M_.params(k) = ' deblank(M_.param_names(k, :)) ';'])\nend",
        "calibrate",
        "set_param_value('rho', 4); t = 1/rho;\nrho = t;",
        "if beta < 1 set_param_value('rho', 0.25); else error('no') end",
        "t = 0; for k = 1:4 t = t + 1/16; end\nrho = t;",
        "for beta = 1:2, eval(['disp(' num2str(beta) ')']), end\noo_\nsize(rho); stairs(1)\nrho = 0.25;",
        "s = load('both'); n = fieldnames(s);\nfor k = 1:2, set_param_value(n{k}, s.(n{k})), end",
        "p = struct('a', 1); p.b.c = 0.25; p.b.d = 1;\nrho = p.b.c*p.a;",
        "s = 'b';\nswitch s\n case 'a'\n  t = 1;\n case {'b', 'c'}\n  t = 0.25;\nend\nif s == 'b'\n rho = t;\nend",
        "steady;\nrho = 0.25 + oo_.steady_state(1);",
        "saved = 1; load values sav*\nrho = saved;",
        "rho = 0.25;\nshow_table(M_);",
        "t = fzero(@(x) 4*x^2 - x, [0.1 1]);\nrho = t;",
        "t = 1;\nwhile t > 0.3\n t = t/2;\nend\nrho = t;",
        "if ~exist('x')\n rho = 0.25;\nend",
        "recalibrate(0.25)",
        "addpath('lib'); t = outer(0.25);",
        "global t; t = 1; share(0.25);\nrho = t;",
        "t = -0.75;\nt++;\nrho = t;",
        "v = [2 4];\nrho = min(1./v);",
        "kept = M_;\nrho = 0.25;\nkept.params(2) = 0.9; kept.params(1) = rho;\nbeta = 0.1;\nM_ = kept;",
        "M_ = with_rho(M_, 0.25);",
        "v = zeros(2, 1); v(1) = cputime; v(2) = 0.25; s.a = cputime; s.b = v(2);\nrho = s.b;",
        "saved = 1/8; save values saved; clear saved; load values\nrho = 2*saved;",
        "steady;\nrho = 0.25 + oo_.steady_state(1) + oo_.dr.ys(2);",
        "options_.irf = 4; kept = options_; options_.irf = 9; options_ = kept; t = 1/options_.irf;\nrho = t;",
        "set_shock_stderr_value('e', 0.5); t = M_.Sigma_e(1, 1);\nrho = t;",
        "verbatim;\nt = 0.25;\n%{\nt = 0.1;\n%}\nend;\nrho = t;",
    ],
)
def test_code_that_only_moves_numbers_is_followed(tmp_path, code):
    scipy.io.savemat(tmp_path / "values.mat", {"saved": 0.25, "group": {"inner": 0.25}})
    scipy.io.savemat(tmp_path / "both.mat", {"rho": 0.25, "beta": 0.9})
    (tmp_path / "values.txt").write_text("1 2\n0.25 3\n")
    (tmp_path / "calibrate.m").write_text(
        "% a script\nq = 0.25;\n%{\nq = 7;\n%}\nset_param_value('rho', q);\nreturn\nerror('x')"
    )
    write_functions(tmp_path)
    assert read(tmp_path, before=code).parameters == pytest.approx({"rho": 0.25, "beta": 0.9})


@pytest.mark.parametrize(
    ("code", "message"),
    [
        ("t = fminsearch(@(x) x^2, 1);\nu = 2*t;\nrho = u;", "line 6: Cannot follow.*the parameter rho"),
        ("rho = solve_for(beta);", "line 6.*calls solve_for"),
        ("[rho, other] = calibration(1);", "line 6.*calls calibration"),
        ("t = 1;\nwhile t > cputime\n t = t/2;\nend\nrho = t;", "line 7.*loop or a condition"),
        ("if cputime > 0.5\n rho = 0.25;\nend", "line 6.*loop or a condition"),
        ("for k = 1:1e5\n set_param_value('rho', 1/k);\nend", "line 6.*loop or a condition"),
        ("steady;\nrho = oo_.var(1);", "line 7.*oo_"),
        ("M_.params = fminsearch(@f, M_.params);", "line 6"),
        ("my_calibration;", "line 6.*not in sight"),
        ("eval(command)", "line 6"),
        ("recalibrate(cputime)", "line 6.*calls cputime"),
        ("addpath('lib'); t = fminsearch(@outer, 1);", "line 6.*calls fminsearch"),
        ("global t; t = 1; if cputime, share(2); end\nrho = t;", "line 6.*loop or a condition"),
        ("t = 1;\nt = t $ 2;\nrho = t;", "line 7.*cannot be read"),
        ("t = fzero(@(x) x^2 + 1, 1);\nrho = t;", "line 6.*none was found"),
        ("t = 1; try, plot_it(cputime); t = 2; end\nrho = t;", "line 6.*tries code"),
        ("for k = 1:3, t = k; if cputime, break, end, end\nrho = t;", "line 6.*loop or a condition"),
        ("v = [1 1]; k = 1; while cputime, v(k) = 0; k = 2; end\nrho = v(2);", "line 6.*loop or a condition"),
        ("csvwrite('v.csv', 1); t = csvread('v.csv');\nrho = t;", "line 6.*writes a file"),
        ("t = sqrt(-4);\nrho = max(abs(t), 1);", "line 6.*not a real number"),
        ("t = 0.3;\nload absent\nrho = t;", "line 7.*loads a file"),
        ("t = 1; rho = 0.25;", "Dynare would keep the parameter at 0.5"),
        ("t = fsolve(@f, 1);\ninitval; y = t; end;", "initial value of y"),
        ("if rho < 1\n error('no')\nend", "line 7: The file stops here"),
    ],
)
def test_code_that_cannot_be_followed_and_matters_is_an_error(tmp_path, code, message):
    write_functions(tmp_path)
    with pytest.raises(qb.InputError, match=message):
        read(tmp_path, before=code)


def test_a_given_value_stands_in_for_such_code(tmp_path):
    model = read(tmp_path, before="rho = solve_for(beta);\nbeta = 2*rho;", parameters={"rho": 0.3})
    assert model.parameters == {"rho": 0.3, "beta": 0.6}


def test_load_alone_does_not_change_a_parameter(tmp_path):
    scipy.io.savemat(tmp_path / "values.mat", {"rho": np.array(0.25)})
    with pytest.warns(qb.QbjaxWarning, match="load does not change a parameter"):
        assert read(tmp_path, before="load values").parameters["rho"] == 0.5


def test_all_after_the_first_computation_is_skipped_and_listed(tmp_path):
    model = read(tmp_path, after="rho = 0.1;\nshocks; var e = 4; end;\nsystem('touch ran');\nerror('x')\nvarobs y;")
    assert (model.parameters["rho"], model.solve().shock_sd[0], model.file.observables) == (0.5, 0.1, ("y",))
    assert [line.split(":")[0] for line in model.file.skipped] == [f"m.mod, line {k}" for k in range(12, 17)]


def test_a_block_comment_outside_verbatim_is_run_as_in_dynare_with_a_warning(tmp_path):
    with pytest.warns(qb.QbjaxWarning, match="line 6: as in Dynare, %{ opens no comment"):
        assert read(tmp_path, before="%{\nrho = 0.1;\n%}").parameters["rho"] == 0.1

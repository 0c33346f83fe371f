"""The model's counterparts of steady-state and joined targets, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import qbjax as qb
from qbjax.dsge.solver import Solver
from tests import joined
from tests.problems import central_difference

POINT = {"mu": 3.0, "rho": 0.3, "sigma": 1.5}


def steady(*formulas):
    return qb.steady_state_target(dict.fromkeys(formulas, (1.0, 0.1)))


def test_every_part_has_its_closed_form_and_derivative():
    f, x = joined.model().responses(qb.join_targets(joined.parts())), np.array(list(POINT.values()))
    np.testing.assert_allclose(f(POINT), joined.closed_form(**POINT))
    slopes = jax.jit(jax.jacrev(lambda x: f(dict(zip(POINT, x, strict=True)))))(x)
    np.testing.assert_allclose(slopes, central_difference(lambda x: joined.closed_form(*x), x), atol=1e-8)
    assert np.isnan(f({"rho": 1.5})).all()
    assert (f.status(POINT).name, f.status({"rho": 1.5}).name) == ("ok", "explosive")
    assert np.isnan(f({"mu": 0.0})).all()
    assert f.status({"mu": 0.0}).message.startswith("Part ratios: A formula of the steady state is not finite")


def test_other_counterparts_share_the_one_solution(monkeypatch):
    model, parts = joined.model(), joined.parts()
    data = {"y": np.random.default_rng(0).standard_normal(60)}
    var = qb.VAR(data, lags=1, identification=qb.identification.Recursive({"e": "y"}))
    parts = {"var": var.target(0, max_horizon=1, replications=20), "own": qb.Target([1.0], se=[1.0]), "lp": parts["lp"]}
    scale = [2.0]
    chosen = {"var": model.var_responses(parts["var"]), "own": lambda p: [scale[0] * p["rho"] * p["share"]]}
    f = model.responses(qb.join_targets(parts), parts=chosen)
    scale[0], solves, solve = 5.0, [], Solver.solve
    monkeypatch.setattr(Solver, "solve", lambda *args, **options: solves.append(1) or solve(*args, **options))
    np.testing.assert_allclose(f(POINT), [1.5, 0.45, 0.06, 0.6, 0.18])
    assert len(solves) == 1


def test_a_formula_that_fails_leaves_no_nan_in_a_gradient():
    target = steady("sqrt(y)", "steady_state(i)/share")
    f = joined.model().responses(target)
    np.testing.assert_allclose(f({"mu": 4.0}), [2, 16])
    assert f.status({"mu": -1.0}).name == "undefined"
    value, slope = jax.jit(jax.value_and_grad(qb.MinimumDistance(f, target).log_likelihood))({"mu": -1.0})
    assert (value, slope) == (-np.inf, {"mu": 0})


def test_bad_counterparts():
    model, parts = joined.model(), joined.parts() | {"own": qb.Target([1.0], se=[1.0])}
    target, own = qb.join_targets(parts), {"own": lambda p: jnp.ones(1)}
    unscaled = qb.Target([1, 1], se=[1, 1], labels=parts["lp"].labels)
    for chosen, message in [
        ({}, "Part own: It has no labels"),
        ({"own": lambda p: jnp.ones(2)}, r"Part own: .*shape \(1,\)"),
        ({"owm": len}, "Did you mean 'own'"),
        ({"own": 1}, "must give functions"),
        (own | {"lp": model.responses(parts["var"])}, "Part lp: .*other entries"),
        (own | {"lp": model.responses(unscaled)}, "another normalisation"),
        (own | {"lp": model.replace(parameters={"rho": 0.1}).responses(parts["lp"])}, "another model or calibration"),
    ]:
        with pytest.raises(qb.InputError, match=message):
            model.responses(target, parts=chosen)
    for call, message in [
        (lambda: model.responses(parts["var"], parts=own), "this is not one"),
        (lambda: model.responses(steady("ii/y")), "Unknown variable or parameter 'ii'"),
        (lambda: model.responses(steady("diff(y)")), "no meaning in a steady state"),
        (lambda: model.var_responses(target), "a joined target has several sources"),
        (lambda: model.covariances(target), r"use model\.responses"),
        (lambda: qb.Target(target.estimate, se=target.se, labels=target.labels), "call qb.join_targets"),
    ]:
        with pytest.raises(qb.InputError, match=message):
            call()


def test_a_criterion_is_built_from_traced_parts():
    def distance(estimate, mu):
        ratio, own = qb.steady_state_target({"i/y": (estimate, 0.1)}), qb.Target(estimate * np.ones(1), se=[0.2])
        target = qb.join_targets({"ratio": ratio, "own": own}, independent=True)
        f = joined.model().responses(target, parts={"own": lambda p: [p["mu"]]})
        return qb.MinimumDistance(f, target, weighting="optimal").distance({"mu": mu})

    estimates = np.array([0.1, 0.5])
    expected = ((estimates - 0.1) / 0.1) ** 2 / 2 + ((estimates - 1) / 0.2) ** 2 / 2
    np.testing.assert_allclose(jax.jit(jax.vmap(distance, (0, None)))(estimates, 1.0), expected)

"""Five models that share the slope `kappa`, against other people's programs. See `tests/data/README.md`."""

import functools
import json

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import multivariate_normal

import qbjax as qb
from tests.problems import DATA

REFERENCE = json.loads((DATA / "phillips_curve_responses.json").read_text())
HORIZONS = [0, 1, 8]
THREE = ["output", "inflation", "interest_rate"]
SERIES = {
    "rabanal_rubio_ramirez": THREE,
    "rabanal_rubio_ramirez_wages": [*THREE, "real_wage"],
    "justiniano_primiceri_tambalotti": [*THREE, "real_wage", "consumption", "investment", "hours"],
    "christoffel_kuester": [*THREE, "real_wage"],
    "bernanke_gertler_gilchrist": THREE,
}


@functools.cache
def bundled(name):
    return getattr(qb.models, name)()


def responses(model, params, variables, horizon, size="unit"):
    paths = np.array(model.solve(params).irf(horizon, size=size))
    return paths[:, [model.variables.index(variable) for variable in variables]]


@pytest.mark.parametrize("name", SERIES)
@pytest.mark.slow
def test_the_responses_are_those_of_the_replication_code(name):
    model, reference = bundled(name), REFERENCE[name]
    assert set(reference["responses"]) == set(model.shocks)
    for shock, theirs in reference["responses"].items():
        ours = responses(model, reference["parameters"], theirs, 8)[HORIZONS, :, model.shocks.index(shock)]
        if shock == "bargaining":  # Its units are ours, so the reference is for a rise of one in the wage.
            ours /= abs(ours[0, list(theirs).index("real_wage")])
        np.testing.assert_allclose(ours.T, list(theirs.values()), atol=1e-9, rtol=0, err_msg=shock)


@pytest.mark.parametrize("name", SERIES)
def test_the_series_are_stationary_around_zero_and_none_is_a_function_of_the_others(name):
    model = bundled(name)
    solution = model.solve()
    transition, impact = np.array(solution.transition), np.array(solution.impact)
    assert not np.any(solution.steady_state)
    assert np.abs(np.linalg.eigvals(transition)).max() < 0.999
    transfer = np.linalg.solve(np.eye(len(transition)) - np.exp(0.5j) * transition, impact)
    observed = transfer[[model.variables.index(series) for series in SERIES[name]]]
    assert np.linalg.matrix_rank(observed, tol=1e-4) == len(SERIES[name])


@pytest.mark.parametrize("name", SERIES)
def test_a_monetary_shock_raises_the_rate_and_lowers_output_and_prices(name):
    model = bundled(name)
    output, inflation, rate = responses(model, {}, THREE, 1)[:, :, model.shocks.index("monetary")].T
    assert rate[0] > 0
    assert output[0] < 0
    assert inflation[1] < 0


def calvo_economy(ahead, now, past, shock, p):
    """Rabanal and Rubio-Ramírez's economy, in logs and relative to its steady state. Capital is fixed in each firm."""
    mu, mu_ahead = (jnp.exp(x.g - p.risk_aversion * x.output) for x in (now, ahead))
    a, n = (type("Levels", (), {name: jnp.exp(x[name]) for name in CALVO}) for x in (ahead, now))
    hours = (n.output / n.a) ** (1 / (1 - p.alpha))
    cost = jnp.exp(shock.price_markup / p.kappa) * n.real_wage * hours / n.output
    rise, rise_ahead = n.inflation * n.real_wage / jnp.exp(past.real_wage), a.inflation * a.real_wage / n.real_wage
    ep, ew, stays_p, stays_w = p.epsilon_p, p.epsilon_w, p.beta * p.xi_p, p.beta * p.xi_w
    new_price = (n.p1 / n.p2) ** (1 / (1 + ep * p.alpha / (1 - p.alpha)))
    new_wage = (n.w1 / n.w2) ** (1 / (1 + ew * p.nu))
    rule = n.inflation**p.phi_pi * n.output**p.phi_y
    return [
        mu_ahead * n.interest_rate / a.inflation - mu,
        (1 - stays_p) * mu * n.output * cost + stays_p * a.inflation ** (ep / (1 - p.alpha)) * a.p1 - n.p1,
        (1 - stays_p) * mu * n.output + stays_p * a.inflation ** (ep - 1) * a.p2 - n.p2,
        p.xi_p * n.inflation ** (ep - 1) + (1 - p.xi_p) * new_price ** (1 - ep) - 1,
        (1 - stays_w) * hours ** (1 + p.nu) + stays_w * rise_ahead ** (ew * (1 + p.nu)) * a.w1 - n.w1,
        (1 - stays_w) * mu * n.real_wage * hours + stays_w * rise_ahead ** (ew - 1) * a.w2 - n.w2,
        p.xi_w * rise ** (ew - 1) + (1 - p.xi_w) * new_wage ** (1 - ew) - 1,
        jnp.exp(p.rho_r * past.interest_rate + shock.monetary) * rule ** (1 - p.rho_r) - n.interest_rate,
        p.rho_a * past.a + shock.technology - now.a,
        p.rho_g * past.g + shock.preference - now.g,
    ]


CALVO = [*THREE, "real_wage", "a", "g", "p1", "p2", "w1", "w2"]


@pytest.mark.parametrize(("sticky_wages", "xi_w"), [(False, 0.0), (True, 0.63)])
def test_rabanal_rubio_ramirez_is_its_nonlinear_economy_to_first_order(sticky_wages, xi_w):
    kappa = (1 - 0.36) * (1 - 0.7) * (1 - 0.99 * 0.7) / (0.7 * (1 + 0.36 * (6 - 1)))
    linear = bundled("rabanal_rubio_ramirez_wages" if sticky_wages else "rabanal_rubio_ramirez")
    calvo = {"kappa": kappa, "xi_p": 0.7, "epsilon_p": 6.0, "xi_w": xi_w, "epsilon_w": 6.0}
    nonlinear = qb.Model(
        calvo_economy, variables=CALVO, shocks=linear.shocks, parameters=linear.parameters | calvo, steady_state=0.0
    )
    ours, theirs = (responses(model, {"kappa": kappa}, CALVO[:4], 20) for model in (linear, nonlinear))
    np.testing.assert_allclose(ours, theirs, atol=1e-9, rtol=0)


def test_technology_returns_to_its_trend_at_the_rate_rho_a():
    model = bundled("justiniano_primiceri_tambalotti")
    level = responses(model, {"rho_a": 0.8, "rho_z": 0.5}, ["a"], 20)[:, 0, model.shocks.index("technology")]
    powers = np.arange(1, 22)
    np.testing.assert_allclose(level, (0.8**powers - 0.5**powers) / (0.8 - 0.5), atol=1e-10, rtol=0)


def test_the_accelerator_has_a_likelihood_although_no_shock_moves_inflation_on_impact():
    model, periods = bundled("bernanke_gertler_gilchrist"), 12
    paths = responses(model, {}, THREE, 1500, size="sd")
    assert np.abs(paths[0, 1]).max() < 1e-12
    moments = [np.einsum("tis,tjs->ij", paths[lag:], paths[: len(paths) - lag]) for lag in range(periods)]
    covariance = np.block(
        [[moments[t - s] if t >= s else moments[s - t].T for s in range(periods)] for t in range(periods)]
    )
    sample = np.linalg.cholesky(covariance) @ np.random.default_rng(0).standard_normal(3 * periods)
    likelihood = qb.Likelihood(model, dict(zip(THREE, sample.reshape(periods, 3).T, strict=True)))
    assert likelihood.log_likelihood({}) == pytest.approx(multivariate_normal.logpdf(sample, cov=covariance), abs=1e-6)

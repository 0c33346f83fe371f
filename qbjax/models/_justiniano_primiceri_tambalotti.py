"""The model of Justiniano, Primiceri and Tambalotti (2010), with technology that returns to its trend.

Quantities and the wage are relative to technology `a`, whose growth is `z`. The policy rule looks at the gap from an
economy with flexible prices and wages and constant mark-ups, so the real side appears twice.
"""

from types import SimpleNamespace
from typing import Any

import jax.numpy as jnp

from qbjax.dsge.model import Model

_REAL = ("x", "c", "i", "k", "w", "rk", "q", "xi", "hours")
_TRENDING = {"output": "x", "consumption": "c", "investment": "i", "real_wage": "w"}
_VARIABLES = (
    *_TRENDING,
    *("inflation", "interest_rate", "gap"),
    *_REAL,
    *(f"{name}_flexible" for name in _REAL),
    *("a", "z", "mu", "b", "g", "m", "markup_p", "markup_w"),
)
_SIZES = {
    **{"technology": "sigma_z", "investment_efficiency": "sigma_mu", "preference": "sigma_b", "government": "sigma_g"},
    **{"price_markup": "sigma_p", "wage_markup": "sigma_w", "monetary": "sigma_r"},
}
_CALIBRATION = {
    **{"alpha": 0.168, "delta": 0.025, "g_share": 0.22, "beta": 0.99885, "gamma": 0.484},
    **{"kappa": 0.0284, "iota_p": 0.209, "lambda_p": 0.236, "xi_w": 0.697, "iota_w": 0.112, "lambda_w": 0.147},
    **{"h": 0.785, "nu": 3.65, "chi": 5.12, "S2": 2.5},
    **{"rho_r": 0.819, "phi_pi": 2.06, "phi_x": 0.0665, "phi_dx": 0.238},
    **{"rho_a": 0.95, "rho_z": 0.233, "rho_mu": 0.727, "rho_b": 0.657, "rho_g": 0.99, "rho_m": 0.137},
    **{"rho_p": 0.941, "theta_p": 0.739, "rho_w": 0.984, "theta_w": 0.938},
    **{"sigma_z": 0.874, "sigma_mu": 5.36, "sigma_b": 0.0376, "sigma_g": 0.35},
    **{"sigma_p": 0.137, "sigma_w": 0.213, "sigma_r": 0.221},
}


def _patience(now: Any, p: Any) -> Any:
    """The weight on the period's utility. `b` is that weight scaled to enter consumption's Euler equation with one."""
    growth = jnp.exp(p.gamma / 100)
    effect = (1 - p.rho_b) * (growth - p.beta * p.h * p.rho_b) * (growth - p.h)
    return now.b * (growth * p.h + growth**2 + p.beta * p.h**2) / effect


def _marginal_cost(now: Any, p: Any) -> Any:
    return p.alpha * now.rk + (1 - p.alpha) * now.w


def _wage_markup(now: Any, p: Any) -> Any:
    """The real wage less the marginal rate of substitution."""
    return now.w - p.nu * now.hours - _patience(now, p) + now.xi


def _flexible(values: Any) -> SimpleNamespace:
    common = {name: values[name] for name in ("z", "mu", "b", "g")}
    return SimpleNamespace(**common, **{name: values[f"{name}_flexible"] for name in _REAL})


def _real_side(ahead: Any, now: Any, past: Any, p: Any) -> dict[str, Any]:
    """`x` is GDP, which is net of the cost of utilization. `xi` is marginal utility, and `q` the price of capital."""
    growth = jnp.exp(p.gamma / 100)
    survival, rental = (1 - p.delta) / growth, growth / p.beta - 1 + p.delta
    investment_share = p.alpha * (growth - 1 + p.delta) / rental
    utilization = now.rk / p.chi
    services = utilization + past.k - now.z
    production = (1 + p.lambda_p) * (p.alpha * services + (1 - p.alpha) * now.hours)
    private = (1 - p.g_share - investment_share) * now.c + investment_share * now.i + p.alpha * utilization
    surplus = (growth * now.c - p.h * (past.c - now.z)) / (growth - p.h)
    surplus_ahead = (growth * (ahead.c + ahead.z) - p.h * now.c) / (growth - p.h)
    build_up, build_up_ahead = now.i - past.i + now.z, ahead.i - now.i + ahead.z
    payoff = p.beta * (survival * ahead.q + rental / growth * ahead.rk)

    return {
        "marginal_utility": growth * (_patience(now, p) - surplus)
        - p.beta * p.h * (_patience(ahead, p) - surplus_ahead)
        - (growth - p.beta * p.h) * now.xi,
        "capital_price": payoff + ahead.xi - ahead.z - now.xi - now.q,
        "investment_demand": p.S2 * growth**2 * (build_up - p.beta * build_up_ahead) - now.mu - now.q,
        "accumulation": survival * (past.k - now.z) + (1 - survival) * (now.i + now.mu) - now.k,
        "factor_mix": now.w + now.hours - services - now.rk,
        "spending": private / (1 - p.g_share) + now.g - production,
        "gdp": production - p.alpha * utilization - now.x,
    }


def _equations(ahead: Any, now: Any, past: Any, shock: Any, p: Any) -> dict[str, Any]:
    """Each mark-up is an ARMA(1, 1). Its variable is the forecast of next period's value, which takes one state."""
    markup_p, markup_w = past.markup_p + shock.price_markup, past.markup_w + shock.wage_markup
    reset, reset_ahead = now.inflation - p.iota_p * past.inflation, ahead.inflation - p.iota_p * now.inflation
    rise = now.w - past.w + now.inflation + now.z - p.iota_w * (past.inflation + past.z)
    rise_ahead = ahead.w - now.w + ahead.inflation + ahead.z - p.iota_w * (now.inflation + now.z)
    wage_slope = (1 - p.xi_w) * (1 - p.beta * p.xi_w) / p.xi_w / (1 + p.nu * (1 + 1 / p.lambda_w))
    rule = (1 - p.rho_r) * (p.phi_pi * now.inflation + p.phi_x * now.gap) + p.phi_dx * (now.gap - past.gap)
    # The level of technology is an AR(2) with the roots rho_a and rho_z.
    expected_growth = p.rho_a * p.rho_z * past.z - (1 - p.rho_a) * (1 - p.rho_z) * past.a
    flexible = _flexible(now)
    flexible_side = _real_side(_flexible(ahead), flexible, _flexible(past), p)

    return {
        **_real_side(ahead, now, past, p),
        "bonds": ahead.xi + now.interest_rate - ahead.inflation - ahead.z - now.xi,
        "prices": (p.beta * reset_ahead - reset) / (1 + p.beta * p.iota_p)
        + p.kappa * _marginal_cost(now, p)
        + markup_p,
        "wages": (p.beta * rise_ahead - rise - wage_slope * _wage_markup(now, p)) / (1 + p.beta) + markup_w,
        "policy": p.rho_r * past.interest_rate + rule + now.m - now.interest_rate,
        **{f"{name}_flexible": residual for name, residual in flexible_side.items()},
        "prices_flexible": _marginal_cost(flexible, p),
        "wages_flexible": _wage_markup(flexible, p),
        "gap": now.x - flexible.x - now.gap,
        "technology_level": past.a + now.z - now.a,
        "technology": expected_growth + shock.technology - now.z,
        "investment_efficiency": p.rho_mu * past.mu + shock.investment_efficiency - now.mu,
        "preference": p.rho_b * past.b + shock.preference - now.b,
        "government": p.rho_g * past.g + shock.government - now.g,
        "monetary": p.rho_m * past.m + shock.monetary - now.m,
        "price_markup": p.rho_p * markup_p - p.theta_p * shock.price_markup - now.markup_p,
        "wage_markup": p.rho_w * markup_w - p.theta_w * shock.wage_markup - now.markup_w,
        **{name: now[relative] + now.a - now[name] for name, relative in _TRENDING.items()},
    }


def justiniano_primiceri_tambalotti() -> Model:
    """The model of Justiniano, Primiceri and Tambalotti (2010), for data in deviations from a deterministic trend.

    `output`, `consumption`, `investment`, `hours`, `real_wage`, `inflation` and `interest_rate` are in percent, and
    the two rates are quarterly. `kappa` is the slope of the Phillips curve on real marginal cost. Technology is
    stationary, and `rho_a=1` gives it the article's unit root.

    Returns
    -------
    Model
        The model at its default calibration. `model.replace(parameters=...)` gives it another.

    Examples
    --------
    >>> import qbjax as qb
    >>> model = qb.models.justiniano_primiceri_tambalotti()
    >>> len(model.variables), len(model.shocks)
    (33, 7)
    >>> model.parameters["rho_a"]
    0.95
    """
    return Model(
        _equations,
        variables=_VARIABLES,
        shocks=tuple(_SIZES),
        parameters=_CALIBRATION,
        steady_state=0.0,
        shock_sd=_SIZES,
    )

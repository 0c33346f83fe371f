"""The medium-scale New Keynesian model of Christiano, Trabandt and Walentin (2011), log-linearised."""

from typing import Any

from qbjax.dsge.model import Model

_VARIABLES = (
    "psi",  # marginal utility of income
    "c",  # consumption
    "i",  # investment
    "k",  # capital at the end of the period
    "u",  # utilization
    "rk",  # rental rate of capital
    "pk",  # price of installed capital
    "H",  # hours
    "w",  # real wage
    "s",  # real marginal cost
    "pi",  # inflation
    "R",  # nominal interest rate
    "y",  # gross output
    "gdp",  # output less the cost of utilization
    "muz",  # growth of neutral technology
    "mupsi",  # growth of investment technology
    "dw",  # nominal wage growth, net of indexation
)

# The estimated parameters are the posterior means in Table 5 of Inoue and Shintani (2014).
_CALIBRATION = {
    "xi_p": 0.66,
    "iota_p": 0.49,
    "xi_w": 0.85,
    "iota_w": 0.30,
    "rho_R": 0.89,
    "r_pi": 1.51,
    "r_y": 0.15,
    "b": 0.75,
    "phi": 0.14,
    "alpha": 0.25,
    "sigma_a": 0.32,
    "S2": 10.4,
    "rho_psi": 0.55,
    "sigma_z": 0.23,
    "sigma_psi": 0.17,
    "sigma_R": 0.48,
    "beta": 0.999,
    "delta": 0.025,
    "pi_bar": 1.0083,
    "g_share": 0.2,
    "lambda_p": 1.2,
    "lambda_w": 1.2,
    "mu_z": 1.0041,
    "mu_psi": 1.0018,
}

_RESPONSES = {
    "investment_price": "-100*cumsum(mupsi)",
    "trend": "100*cumsum(muz) - alpha/(1 - alpha)*investment_price",
    "output": "100*gdp + trend",
    "inflation": "400*pi",
    "fed_funds": "400*R",
    "utilization": "100*u",
    "hours": "100*H",
    "real_wage": "100*w + trend",
    "consumption": "100*c + trend",
    "investment": "100*i + trend - investment_price",
}


def _equations(ahead: Any, now: Any, past: Any, shock: Any, p: Any) -> dict[str, Any]:
    spillover = p.alpha / (1 - p.alpha)
    growth = p.mu_psi**spillover * p.mu_z
    capital_growth = growth * p.mu_psi
    rental = capital_growth / p.beta - 1 + p.delta
    investment_share = p.alpha / rental * (capital_growth - 1 + p.delta)
    survival = (1 - p.delta) / capital_growth

    trend, trend_ahead = (x.muz + spillover * x.mupsi for x in (now, ahead))
    capital_trend, capital_trend_ahead = trend + now.mupsi, trend_ahead + ahead.mupsi
    services = now.u + past.k - capital_trend
    surplus = growth * now.c - p.b * (past.c - trend)
    surplus_ahead = growth * (ahead.c + trend_ahead) - p.b * now.c
    build_up, build_up_ahead = now.i - past.i + capital_trend, ahead.i - now.i + capital_trend_ahead
    payoff_ahead = p.beta * (rental / capital_growth * ahead.rk + survival * ahead.pk)
    price_slope = (1 - p.xi_p) * (1 - p.beta * p.xi_p) / p.xi_p
    wage_slope = (1 - p.xi_w) * (1 - p.beta * p.xi_w) / p.xi_w / (1 + p.phi * p.lambda_w / (p.lambda_w - 1))
    reset, reset_ahead = now.pi - p.iota_p * past.pi, ahead.pi - p.iota_p * now.pi
    rule = p.r_pi * ahead.pi + p.r_y * now.gdp

    return {
        "marginal_utility": (growth - p.beta * p.b) * (growth - p.b) * now.psi
        + growth * surplus
        - p.beta * p.b * surplus_ahead,
        "bonds": ahead.psi + now.R - ahead.pi - trend_ahead - now.psi,
        "capital_price": ahead.psi - now.psi - capital_trend_ahead + payoff_ahead - now.pk,
        "investment": p.S2 * capital_growth**2 * (build_up - p.beta * build_up_ahead) - now.pk,
        "accumulation": survival * (past.k - capital_trend) + (1 - survival) * now.i - now.k,
        "utilization": p.sigma_a * now.u - now.rk,
        "marginal_cost": p.alpha * now.rk + (1 - p.alpha) * (now.w + now.R) - now.s,
        "factor_mix": now.w + now.R + now.H - services - now.rk,
        "production": p.lambda_p * (p.alpha * services + (1 - p.alpha) * now.H) - now.y,
        "gross_output": now.gdp + p.alpha * now.u - now.y,
        "spending": (1 - p.g_share - investment_share) * now.c + investment_share * now.i - now.gdp,
        "prices": p.beta * reset_ahead + price_slope * now.s - reset,
        "wage_growth": now.w - past.w + now.pi + trend - p.iota_w * past.pi - now.dw,
        "wages": p.beta * ahead.dw + wage_slope * (p.phi * now.H - now.psi - now.w) - now.dw,
        "neutral_technology": p.sigma_z / 100 * shock.neutral - now.muz,
        "investment_technology": p.rho_psi * past.mupsi + p.sigma_psi / 100 * shock.investment - now.mupsi,
        "policy": p.rho_R * past.R + (1 - p.rho_R) * rule + p.sigma_R / 400 * shock.monetary - now.R,
    }


def medium_scale() -> Model:
    """The model that Inoue and Shintani (2014) and Guerron-Quintana, Inoue and Kilian (2017) estimate.

    Variables are log deviations from a balanced growth path. Only the interest rate sees the monetary
    shock within the period. Named responses are in percent, with inflation and the funds rate annualised.

    Returns
    -------
    Model
        The model at its default calibration. `model.replace(parameters=...)` gives it another.

    Examples
    --------
    >>> import qbjax as qb
    >>> model = qb.models.medium_scale()
    >>> model.shocks
    ('monetary', 'neutral', 'investment')
    >>> model.parameters["xi_p"]
    0.66
    """
    return Model(
        _equations,
        variables=_VARIABLES,
        shocks=("monetary", "neutral", "investment"),
        parameters=_CALIBRATION,
        steady_state=0.0,
        information={"monetary": {"R": "policy"}},
        responses=_RESPONSES,
    )

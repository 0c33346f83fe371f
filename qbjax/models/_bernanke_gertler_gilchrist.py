"""The financial accelerator of Bernanke, Gertler and Gilchrist (1999), in its log-linear form."""

from typing import Any

from qbjax.dsge.model import Model

_VARIABLES = ("output", "inflation", "interest_rate", "c", "i", "k", "n", "q", "rk", "mc", "inflation_next", "a", "g")
_SIZES = {"technology": "sigma_a", "government": "sigma_g", "monetary": "sigma_r"}
_CALIBRATION = {
    **{"kappa": 0.0858, "beta": 0.99, "alpha": 0.35, "household_share": 0.64, "delta": 0.025, "markup": 1.1},
    **{"g_share": 0.2, "frisch": 3.0, "varphi": 0.25},
    **{"premium": 1.005, "premium_elasticity": 0.05, "leverage": 2.0, "survival": 0.9728},
    **{"rho_r": 0.9, "phi_pi": 1.1, "rho_a": 0.95, "rho_g": 0.95},
    **{"sigma_a": 0.65, "sigma_g": 1.0, "sigma_r": 0.0625},
}


def _equations(ahead: Any, now: Any, past: Any, shock: Any, p: Any) -> dict[str, Any]:
    """`n` is entrepreneurs' net worth, which their consumption follows. `q` is capital's price, and `rk` its return."""
    safe, risky = 1 / p.beta, p.premium / p.beta
    rental = risky - 1 + p.delta
    # These are relative to output.
    capital = p.alpha / p.markup / rental
    net_worth, entrepreneurs_wage = capital / p.leverage, (1 - p.alpha - p.household_share) / p.markup
    c_share = (p.household_share + p.markup - 1) / p.markup + (safe - 1) * (capital - net_worth) - p.g_share
    i_share = p.delta * capital
    entrepreneurs_share = 1 - c_share - i_share - p.g_share

    hours = (now.output - now.a - p.alpha * past.k) / p.household_share
    revenue = now.output + now.mc
    real_rate, past_real_rate = now.interest_rate - ahead.inflation, past.interest_rate - now.inflation
    assets = past.q + past.k
    repayment = safe * ((p.leverage - 1) * past_real_rate + p.leverage * assets - past.n)
    equity = risky * p.leverage * (now.rk + assets) - repayment
    rule = p.phi_pi * past.inflation

    return {
        "spending": c_share * now.c + entrepreneurs_share * now.n + i_share * now.i + p.g_share * now.g - now.output,
        "bonds": ahead.c - real_rate - now.c,
        "premium": real_rate + p.premium_elasticity * (now.q + now.k - now.n) - ahead.rk,
        "return": (rental * (revenue - past.k) + (1 - p.delta) * now.q) / risky - past.q - now.rk,
        "capital_price": p.varphi * (now.i - past.k) - now.q,
        "labour": revenue - now.c - (1 + 1 / p.frisch) * hours,
        "prices": p.beta * ahead.inflation_next + p.kappa * ahead.mc - now.inflation_next,
        "inflation": past.inflation_next - now.inflation,
        "accumulation": (1 - p.delta) * past.k + p.delta * now.i - now.k,
        "net_worth": p.survival * equity + entrepreneurs_wage / net_worth * revenue - now.n,
        "policy": p.rho_r * past.interest_rate + (1 - p.rho_r) * rule + shock.monetary - now.interest_rate,
        "technology": p.rho_a * past.a + shock.technology - now.a,
        "government": p.rho_g * past.g + shock.government - now.g,
    }


def bernanke_gertler_gilchrist() -> Model:
    """The financial accelerator of Bernanke, Gertler and Gilchrist (1999), with stationary technology.

    `output`, `inflation` and `interest_rate` are in percent, and the two rates are quarterly. `kappa` is the slope of
    the Phillips curve on real marginal cost. Prices are set a period ahead, as in the article.

    Returns
    -------
    Model
        The model at its default calibration. `model.replace(parameters=...)` gives it another.

    Examples
    --------
    >>> import qbjax as qb
    >>> model = qb.models.bernanke_gertler_gilchrist()
    >>> model.shocks
    ('technology', 'government', 'monetary')
    >>> model.parameters["kappa"]
    0.0858
    """
    return Model(
        _equations,
        variables=_VARIABLES,
        shocks=tuple(_SIZES),
        parameters=_CALIBRATION,
        steady_state=0.0,
        shock_sd=_SIZES,
    )

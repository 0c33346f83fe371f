"""Two of the small New Keynesian models that Rabanal and Rubio-Ramírez (2005) compare."""

from typing import Any

from qbjax.dsge.model import Model

_VARIABLES = ("output", "inflation", "interest_rate", "real_wage", "a", "g")
_SIZES = {"technology": "sigma_a", "preference": "sigma_g", "price_markup": "sigma_p", "monetary": "sigma_r"}
_CALIBRATION = {
    **{"kappa": 0.015, "beta": 0.99, "alpha": 0.36, "risk_aversion": 8.33, "nu": 1.74},
    **{"rho_r": 0.74, "phi_pi": 1.08, "phi_y": 0.26, "rho_a": 0.74, "rho_g": 0.82},
    **{"sigma_a": 3.88, "sigma_g": 11.88, "sigma_p": 0.5, "sigma_r": 0.33},
}
_WAGES = {"kappa": 0.016, "xi_w": 0.63, "epsilon_w": 6.0}


def _hours(now: Any, p: Any) -> Any:
    return (now.output - now.a) / (1 - p.alpha)


def _marginal_utility(now: Any, p: Any) -> Any:
    return now.g - p.risk_aversion * now.output


def _wage_markup(now: Any, p: Any) -> Any:
    """The real wage less the marginal rate of substitution."""
    return now.real_wage - p.nu * _hours(now, p) + _marginal_utility(now, p)


def _core(ahead: Any, now: Any, past: Any, shock: Any, p: Any) -> dict[str, Any]:
    marginal_cost = now.real_wage + _hours(now, p) - now.output
    rule = p.phi_pi * now.inflation + p.phi_y * now.output
    return {
        "bonds": _marginal_utility(ahead, p) + now.interest_rate - ahead.inflation - _marginal_utility(now, p),
        "prices": p.beta * ahead.inflation + p.kappa * marginal_cost + shock.price_markup - now.inflation,
        "policy": p.rho_r * past.interest_rate + (1 - p.rho_r) * rule + shock.monetary - now.interest_rate,
        "technology": p.rho_a * past.a + shock.technology - now.a,
        "preference": p.rho_g * past.g + shock.preference - now.g,
    }


def _flexible_wages(ahead: Any, now: Any, past: Any, shock: Any, p: Any) -> dict[str, Any]:
    return _core(ahead, now, past, shock, p) | {"wages": _wage_markup(now, p)}


def _sticky_wages(ahead: Any, now: Any, past: Any, shock: Any, p: Any) -> dict[str, Any]:
    slope = (1 - p.xi_w) * (1 - p.beta * p.xi_w) / p.xi_w / (1 + p.epsilon_w * p.nu)
    rise = now.real_wage - past.real_wage + now.inflation
    rise_ahead = ahead.real_wage - now.real_wage + ahead.inflation
    return _core(ahead, now, past, shock, p) | {"wages": p.beta * rise_ahead - slope * _wage_markup(now, p) - rise}


def _model(equations: Any, parameters: dict[str, float]) -> Model:
    return Model(
        equations, variables=_VARIABLES, shocks=tuple(_SIZES), parameters=parameters, steady_state=0.0, shock_sd=_SIZES
    )


def rabanal_rubio_ramirez() -> Model:
    """The baseline sticky-price model of Rabanal and Rubio-Ramírez (2005).

    `output`, `inflation`, `interest_rate` and `real_wage` are in percent, and the two rates are quarterly. `kappa` is
    the slope of the Phillips curve on real marginal cost.

    Returns
    -------
    Model
        The model at its default calibration. `model.replace(parameters=...)` gives it another.

    Examples
    --------
    >>> import qbjax as qb
    >>> model = qb.models.rabanal_rubio_ramirez()
    >>> model.shocks
    ('technology', 'preference', 'price_markup', 'monetary')
    >>> model.parameters["kappa"]
    0.015
    """
    return _model(_flexible_wages, _CALIBRATION)


def rabanal_rubio_ramirez_wages() -> Model:
    """`rabanal_rubio_ramirez` with Calvo contracts for wages too, as in Erceg, Henderson and Levin (2000).

    Returns
    -------
    Model
        The model at its default calibration. `model.replace(parameters=...)` gives it another.

    Examples
    --------
    >>> import qbjax as qb
    >>> model = qb.models.rabanal_rubio_ramirez_wages()
    >>> model.parameters["xi_w"]
    0.63
    """
    return _model(_sticky_wages, _CALIBRATION | _WAGES)

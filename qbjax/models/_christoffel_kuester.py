"""The model of Christoffel and Kuester (2008): search and matching, with right-to-manage bargaining over wages."""

from types import SimpleNamespace
from typing import Any

from qbjax.dsge.model import Model

_VARIABLES = (
    *("output", "inflation", "interest_rate", "real_wage", "c", "xi", "mc", "n", "v", "m"),
    *("w_new", "firm_value", "worker_value", "firm_loss", "worker_gain"),
    *("inflation_1", "inflation_2", "inflation_3", "z", "b", "g", "power"),
)
_SIZES = {
    **{"technology": "sigma_z", "risk_premium": "sigma_b", "government": "sigma_g"},
    **{"bargaining": "sigma_w", "monetary": "sigma_r"},
}
_CALIBRATION = {
    **{"kappa": 0.50305, "beta": 0.9939, "epsilon": 11.0, "alpha": 0.99, "g_share": 0.347},
    **{"h": 0.7, "risk_aversion": 1.5, "nu": 2.0, "xi_w": 0.5, "eta": 0.5},
    **{"matching": 0.5, "separation": 0.09, "unemployment": 0.1, "replacement": 0.4, "fixed_cost": 0.00863},
    **{"rho_r": 0.85, "phi_pi": 1.5, "phi_y": 0.125, "rho_z": 0.6712, "rho_b": 0.9, "rho_g": 0.7912, "rho_w": 0.5},
    **{"sigma_z": 0.6849, "sigma_b": 0.364, "sigma_g": 0.8716, "sigma_w": 1.0, "sigma_r": 0.25},
}


def _rest(p: Any) -> SimpleNamespace:
    """The steady state. What belongs to one match is relative to its wage bill, and `hiring_cost` to output."""
    wage_share = p.alpha * (p.epsilon - 1) / p.epsilon
    finding = p.separation * (1 - p.unemployment) / p.unemployment
    firm = ((1 - p.alpha) / p.alpha - p.fixed_cost / wage_share) / (1 - p.beta * (1 - p.separation))
    duration = 1 / (1 - p.beta * (1 - p.separation - finding))
    # The bargain, eta firm (mrs - alpha) / (1 - alpha) = (1 - eta) worker, is linear in the rate of substitution.
    for_firm, for_worker = p.eta * firm / (1 - p.alpha), (1 - p.eta) * duration
    mrs = (p.alpha * for_firm + (1 - p.replacement) * for_worker) / (for_firm + for_worker / (1 + p.nu))
    worker = duration * (1 - p.replacement - mrs / (1 + p.nu))
    hiring_cost = p.beta * firm * p.separation * wage_share
    return SimpleNamespace(finding=finding, firm=firm, worker=worker, mrs=mrs, hiring_cost=hiring_cost)


def _bargaining(ahead: Any, now: Any, p: Any, rest: SimpleNamespace, unemployed: Any) -> dict[str, Any]:
    """The values are those of a match with the new wage `w_new`. A higher wage brings `firm_loss` and `worker_gain`."""
    lasts = p.beta * (1 - p.separation)
    stuck = lasts * p.xi_w
    discount = ahead.xi - now.xi
    hours = (now.mc + now.z - now.w_new) / (1 - p.alpha)
    pay, disutility = now.w_new + hours, (1 + p.nu) * hours - now.xi
    # How far next period's new wage will lie above this period's new wage, and above its average wage.
    above_new, above_average = (ahead.w_new + ahead.inflation - wage for wage in (now.w_new, now.real_wage))
    gain = (rest.mrs - p.alpha) / (1 - p.alpha)
    curvature = (p.alpha**2 - (1 + p.nu) * rest.mrs) / (1 - p.alpha) ** 2
    entry_discount = p.xi_w / (1 - stuck) * above_average
    # The bargain's slope in the match's own wage. It puts workers' `power` in units of the wage that it wins them.
    slope = curvature / gain + p.alpha / (1 - p.alpha) - (1 / rest.firm + gain / rest.worker) / (1 - stuck)

    return {
        "bargain": now.firm_value + now.worker_gain - now.worker_value - now.firm_loss - slope * now.power,
        "firm_loss": (1 - stuck) * pay
        + stuck * (p.alpha / (1 - p.alpha) * above_new + discount + ahead.firm_loss)
        - now.firm_loss,
        "worker_gain": (1 - stuck) * (rest.mrs * disutility - p.alpha * pay) / (1 - p.alpha) / gain
        + stuck * (discount + ahead.worker_gain - curvature / gain * above_new)
        - now.worker_gain,
        "firm_value": (1 - p.alpha) / p.alpha * pay
        + stuck / (1 - stuck) * above_new
        + rest.firm * (lasts * (discount + ahead.firm_value) - now.firm_value),
        "worker_value": pay
        - rest.mrs / (1 + p.nu) * disutility
        + gain * (p.beta * rest.finding * entry_discount - stuck / (1 - stuck) * above_new)
        + rest.worker * (lasts - p.beta * rest.finding) * (discount + ahead.worker_value)
        - rest.worker * (p.beta * rest.finding * (now.m - unemployed) + now.worker_value),
        "vacancies": entry_discount + rest.firm * (discount + ahead.firm_value + now.m - now.v),
    }


def _equations(ahead: Any, now: Any, past: Any, shock: Any, p: Any) -> dict[str, Any]:
    """`xi` is marginal utility, `n` employment, `v` vacancies and `m` new matches, which work from the next period."""
    rest = _rest(p)
    unemployed = -(1 - p.unemployment) / p.unemployment * now.n
    hours = (now.output - now.n - now.z) / p.alpha
    c_share = 1 - p.g_share - rest.hiring_cost - p.fixed_cost
    past_year = (past.inflation + past.inflation_1 + past.inflation_2 + past.inflation_3) / 4
    rule = p.phi_pi * past_year + p.phi_y * now.output

    return _bargaining(ahead, now, p, rest, unemployed) | {
        "marginal_utility": p.risk_aversion * (now.c - p.h * past.c) / (1 - p.h) + now.xi,
        "bonds": ahead.xi + now.interest_rate + now.b - ahead.inflation - now.xi,
        "prices": p.beta * ahead.inflation + p.kappa * now.mc - now.inflation,
        "hours": now.mc + now.z - (1 - p.alpha) * hours - now.real_wage,
        "wages": p.xi_w * (past.real_wage - now.inflation) + (1 - p.xi_w) * now.w_new - now.real_wage,
        "matches": p.matching * unemployed + (1 - p.matching) * now.v - now.m,
        "employment": (1 - p.separation) * past.n + p.separation * past.m - now.n,
        "spending": c_share * now.c + p.g_share * now.g + rest.hiring_cost * now.v + p.fixed_cost * now.n - now.output,
        "policy": p.rho_r * past.interest_rate + (1 - p.rho_r) * rule + shock.monetary - now.interest_rate,
        "inflation_1": past.inflation - now.inflation_1,
        "inflation_2": past.inflation_1 - now.inflation_2,
        "inflation_3": past.inflation_2 - now.inflation_3,
        "technology": p.rho_z * past.z + shock.technology - now.z,
        "risk_premium": p.rho_b * past.b + shock.risk_premium - now.b,
        "government": p.rho_g * past.g + shock.government - now.g,
        "bargaining": p.rho_w * past.power + shock.bargaining - now.power,
    }


def christoffel_kuester() -> Model:
    """The right-to-manage model of Christoffel and Kuester (2008), recalibrated from a month to a quarter.

    `output`, `inflation`, `interest_rate` and the hourly `real_wage` are in percent, and the two rates are quarterly.
    `kappa` is the slope of the Phillips curve on real marginal cost. `sigma_w=0` leaves the article's four shocks.

    Returns
    -------
    Model
        The model at its default calibration. `model.replace(parameters=...)` gives it another.

    Examples
    --------
    >>> import qbjax as qb
    >>> model = qb.models.christoffel_kuester()
    >>> model.variables[:4]
    ('output', 'inflation', 'interest_rate', 'real_wage')
    >>> model.shocks
    ('technology', 'risk_premium', 'government', 'bargaining', 'monetary')
    """
    return Model(
        _equations,
        variables=_VARIABLES,
        shocks=tuple(_SIZES),
        parameters=_CALIBRATION,
        steady_state=0.0,
        shock_sd=_SIZES,
    )

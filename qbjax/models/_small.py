"""Two three-equation New Keynesian models, from the simulations in the literature on model selection."""

from typing import Any

from qbjax.dsge.model import Model


def _static_slope(p: Any) -> Any:
    return p.kappa if "kappa" in list(p) else (1 - p.xi_p) * (1 - 0.99 * p.xi_p) * p.theta / p.xi_p


def _static_equations(ahead: Any, now: Any, past: Any, shock: Any, p: Any) -> dict[str, Any]:
    return {
        "demand": shock.demand - p.sigma * now.R - now.y,
        "prices": _static_slope(p) * now.y + shock.supply - now.pi,
        "policy": shock.monetary - now.R,
    }


def static_new_keynesian(*, calvo: bool = False) -> Model:
    """The model of Canova and Sala (2009), as Inoue and Shintani (2014) simulate it.

    Its shocks do not persist, and it is taken at the solution where every expectation is zero.

    Parameters
    ----------
    calvo : bool, default False
        Whether to write the slope `kappa` as `(1 - xi_p) (1 - 0.99 xi_p) theta / xi_p`. No data can tell those two
        parameters apart.

    Returns
    -------
    Model
        The model at its default calibration. `model.replace(parameters=...)` gives it another.

    Examples
    --------
    >>> import qbjax as qb
    >>> model = qb.models.static_new_keynesian()
    >>> model.variables, model.parameters
    (('y', 'pi', 'R'), {'sigma': 1.0, 'kappa': 0.5})
    """
    return Model(
        _static_equations,
        variables=("y", "pi", "R"),
        shocks=("demand", "supply", "monetary"),
        parameters={"sigma": 1.0} | ({"xi_p": 0.5, "theta": 1.0} if calvo else {"kappa": 0.5}),
        steady_state=0.0,
    )


def _small_slope(p: Any) -> Any:
    if "kappa" in list(p):
        return p.kappa
    return (1 - p.alpha) * (1 - p.alpha * p.beta) / p.alpha * (p.omega + p.sigma) / (p.sigma * (p.omega + p.theta))


def _small_equations(ahead: Any, now: Any, past: Any, shock: Any, p: Any) -> dict[str, Any]:
    return _small_core(ahead, now, past, shock, p, 0.0, shock.monetary)


def _small_core(ahead: Any, now: Any, past: Any, shock: Any, p: Any, cost: Any, surprise: Any) -> dict[str, Any]:
    rule = p.phi_pi * now.pi + p.phi_x * now.x
    return {
        "prices": _small_slope(p) * now.x + p.beta * ahead.pi + cost - now.pi,
        "policy": p.rho_r * past.R + (1 - p.rho_r) * rule + surprise - now.R,
        "demand": ahead.x - p.sigma * (now.R - ahead.pi - now.z) - now.x,
        "technology": p.rho_z * past.z + shock.technology - now.z,
    }


def small_new_keynesian(*, calvo: bool = False) -> Model:
    """The model that Guerron-Quintana, Inoue and Kilian (2017) and Inoue and Shintani (2018) simulate.

    `x` is the output gap. Only the interest rate sees the monetary shock within the period, so a VAR in `pi` and
    `R` identifies both shocks recursively.

    Parameters
    ----------
    calvo : bool, default False
        Whether to derive the slope `kappa` from the chance `alpha` that a price stays put, and from `omega` and
        `theta`.

    Returns
    -------
    Model
        The model at its default calibration. `model.replace(parameters=...)` gives it another.

    Examples
    --------
    >>> import qbjax as qb
    >>> model = qb.models.small_new_keynesian()
    >>> model.variables, model.shocks
    (('pi', 'R', 'x', 'z'), ('technology', 'monetary'))
    """
    slope = {"alpha": 0.75, "omega": 1.0, "theta": 6.0} if calvo else {"kappa": 0.025}
    common = {"sigma": 1.0, "beta": 0.99, "phi_pi": 1.5, "phi_x": 0.125, "rho_r": 0.75, "rho_z": 0.9}
    return Model(
        _small_equations,
        variables=("pi", "R", "x", "z"),
        shocks=("technology", "monetary"),
        parameters=slope | common | {"sigma_z": 0.3, "sigma_r": 0.2},
        steady_state=0.0,
        shock_sd={"technology": "sigma_z", "monetary": "sigma_r"},
        information={"monetary": {"R": "policy"}},
    )


def two_shock_new_keynesian() -> Model:
    """The first design of Guerron-Quintana, Inoue and Kilian (2013), in which `x` and `pi` are observed.

    It is `small_new_keynesian(calvo=True)` with every shock seen at once. No data can tell `alpha` from `theta`.

    Returns
    -------
    Model
        The model at its default calibration. `model.replace(parameters=...)` gives it another.

    Examples
    --------
    >>> import qbjax as qb
    >>> model = qb.models.two_shock_new_keynesian()
    >>> model.shocks
    ('technology', 'monetary')
    >>> model.parameters["alpha"], model.parameters["theta"]
    (0.75, 6.0)
    """
    return small_new_keynesian(calvo=True).replace(information={})


def _three_shock_equations(ahead: Any, now: Any, past: Any, shock: Any, p: Any) -> dict[str, Any]:
    return _small_core(ahead, now, past, shock, p, now.mk, now.xi) | {
        "markup": p.rho_mk * past.mk + shock.markup - now.mk,
        "monetary": p.rho_xi * past.xi + shock.monetary - now.xi,
    }


def three_shock_new_keynesian() -> Model:
    """The second design of Guerron-Quintana, Inoue and Kilian (2013), in which `x`, `pi` and `R` are observed.

    It adds a mark-up shock to `two_shock_new_keynesian`, and the monetary shock persists.

    Returns
    -------
    Model
        The model at its default calibration. `model.replace(parameters=...)` gives it another.

    Examples
    --------
    >>> import qbjax as qb
    >>> model = qb.models.three_shock_new_keynesian()
    >>> model.shocks
    ('technology', 'monetary', 'markup')
    """
    return Model(
        _three_shock_equations,
        variables=("pi", "R", "x", "z", "mk", "xi"),
        shocks=("technology", "monetary", "markup"),
        parameters=two_shock_new_keynesian().parameters | {"rho_xi": 0.5, "rho_mk": 0.9, "sigma_mk": 0.14},
        steady_state=0.0,
        shock_sd={"technology": "sigma_z", "monetary": "sigma_r", "markup": "sigma_mk"},
    )

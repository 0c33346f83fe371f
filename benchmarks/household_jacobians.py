"""Makes the stored Jacobians of the study `us-households`, and prints the households' MPCs.

It needs `pip install ".[sequence]"`. Both households have the budget constraint c + a = (1 + r) a(-1) + z, where z is
income after tax and r is the return that last quarter's bonds pay now. Quarterly output and consumption are one.

The real rate is that of Auclert, Rognlie and Straub's "Fiscal and Monetary Policy with Heterogeneous Agents", and the
income process that of their "Intertemporal Keynesian Cross", made quarterly. Wealth is set so that households spend
about 0.51 of a rise in income within the year, which is the estimate of Fagereng, Holm and Natvik that they use.
"""

import argparse
from pathlib import Path

import numpy as np
from scipy.optimize import brentq

RATE = 0.005
ELASTICITY = 0.5
WEALTH = 0.8
PERIODS = 150
_INCOME_RISK = {"rho_e": 0.91**0.25, "sd_e": 0.92 * (1 - 0.181), "n_e": 11}
_ASSET_GRID = {"min_a": 0.0, "max_a": 1000.0, "n_a": 500}
_STUDY = Path(__file__).parent.parent / "qbjax" / "studies" / "bundled" / "us-households"


def representative(periods: int = PERIODS) -> dict[str, np.ndarray]:
    """The permanent-income consumer spends the annuity value of any gain, and tilts spending by the Euler equation."""
    beta = 1 / (1 + RATE)
    t, s = np.indices((periods, periods))
    annuity = (1 - beta) * beta**s
    tilt = ELASTICITY * beta * ((s <= t) - beta**s)
    return {"C_Z": annuity, "C_r": WEALTH * annuity + tilt}


def heterogeneous(periods: int = PERIODS) -> tuple[dict[str, np.ndarray], float]:
    """Households with income risk who cannot borrow, and the discount factor at which they hold `WEALTH`."""
    from sequence_jacobian.hetblocks.hh_sim import hh_extended as household

    calibration = {"r": RATE, "eis": ELASTICITY, "w": 1 - RATE * WEALTH, **_INCOME_RISK, **_ASSET_GRID}

    def steady_state(beta: float) -> dict[str, float]:
        return household.steady_state(calibration | {"beta": beta}, backward_tol=1e-12, forward_tol=1e-14)

    beta = brentq(lambda beta: steady_state(beta)["A"] - WEALTH, 0.85, 0.985, xtol=1e-14)
    found = household.jacobian(steady_state(beta), inputs=["w", "r"], outputs=["C"], T=periods, twosided=True)["C"]
    return {"C_Z": found["w"], "C_r": found["r"]}, beta


def annual_mpcs(of_income: np.ndarray, years: int = 4) -> np.ndarray:
    """Spending in each year out of a rise in income in the first quarter."""
    return np.asarray(of_income[: 4 * years, 0].reshape(years, 4).sum(1))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=_STUDY, help="the folder for the two files")
    parser.add_argument("--periods", type=int, default=PERIODS)
    options = parser.parse_args()
    options.out.mkdir(parents=True, exist_ok=True)
    unequal, beta = heterogeneous(options.periods)
    print(f"The heterogeneous households' discount factor is {beta:.6f}.")
    for name, jacobians in {"representative": representative(options.periods), "heterogeneous": unequal}.items():
        np.savez_compressed(options.out / f"{name}.npz", allow_pickle=False, **jacobians)
        mpcs = jacobians["C_Z"]
        print(f"{name}: MPC of {mpcs[0, 0]:.3f} in the first quarter, and by year {annual_mpcs(mpcs).round(3)}")


if __name__ == "__main__":
    main()

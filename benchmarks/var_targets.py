"""Published VARs from their authors' data: `python -m benchmarks.var_targets PAPER PATH`."""

import argparse
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd
import scipy.io
import scipy.stats

import qbjax as qb

PUBLISHED = Path(__file__).parent / "published" / "var_targets.csv"
UHLIG = {"monetary": {"pi": "-", "comm": "-", "nbres": "-", "ff": "+"}}
TIGHTNESS = {"small": (["RGDP", "PGDP", "FedFunds"], 0.425, 5.3), "medium": (None, 0.171, 19.0)}
"""The variables, and the place and the height of the peak in their Figure 1."""
DEFAULT_PRIOR, LARGEST = {"tightness": 0.6255, "sum_of_coefficients": 0.1548, "single_unit_root": 0.6947}, 3098.24771
"""From their `bvarGLP.m`, run in Octave."""


def located(path: Path, name: str) -> Path:
    if (found := next(iter(sorted(path.rglob(name))), None)) is None:
        raise SystemExit(f"There is no file {name} under {path}. See benchmarks/results/var_targets.md for the data.")
    return found


def read_toolbox(path: Path, name: str) -> pd.DataFrame:
    return qb.read_table(located(path, f"{name}_Data.xlsx"), missing=123456789)


def uhlig_data(path: Path) -> pd.DataFrame:
    return read_toolbox(path, "Uhlig2005") * [100, 100, 100, 100, 100, 1]


def beside_published(paper: str, ours: pd.DataFrame) -> pd.DataFrame:
    """`ours` has the columns variable and horizon, and one for each figure."""
    published = pd.read_csv(PUBLISHED).query("paper == @paper").drop(columns="paper")
    table = published.merge(ours.melt(["variable", "horizon"], var_name="figure", value_name="ours"), validate="1:1")
    assert len(table) == len(published)
    print(table.pivot(index=["variable", "horizon"], columns="figure").round(3).to_string())
    return table.assign(gap=(table.ours - table.published).abs())


def gertler_karadi(path: Path) -> None:
    data = read_toolbox(path, "GK2015")
    scheme = qb.identification.External({"monetary": "gs1"}, instrument=data.pop("ff4_tc")["1991":])
    var = qb.VAR(data * [100, 100, 1, 1], lags=12, identification=scheme)
    # They measure the shock's standard deviation over the instrument's sample alone, and we over the VAR's.
    late, paths = var.residuals[-var.first_stage["nobs"].item() :], var.irf(47)[..., 0]
    size = (paths[0] @ np.linalg.solve(late.T @ late / (len(late) - 49), paths[0])) ** -0.5
    print(f"Their shock is {size:.3f} of ours, and ours is scaled to it.")
    responses = pd.DataFrame(size * paths, columns=var.variables).rename_axis("horizon").reset_index()
    table = beside_published("gertler-karadi", responses.melt("horizon", var_name="variable", value_name="estimate"))
    print(f"Largest gap from their Figure 1, in percent: {table.gap.max():.3f}")
    print(f"First stage (theirs: F 21.55, robust F 17.64, R squared 0.0776)\n{var.first_stage}")


def uhlig(path: Path) -> None:
    scheme = qb.identification.Signs(UHLIG, horizons=range(6))
    bvar = qb.BVAR(uhlig_data(path), lags=12, prior="flat", deterministic="none", identification=scheme)
    target = bvar.target(0, max_horizon=59, replications=10_000, progress=False)
    frame = target.to_frame(levels=0.68).rename(columns={"lower_68": "lower", "upper_68": "upper"})
    # His prior gives the covariance as many degrees of freedom as there are periods, and ours 72 fewer.
    frame[["lower", "estimate", "upper", "se"]] *= (size := (1 - 72 / bvar.nobs) ** 0.5)
    print(f"His shock is {size:.3f} of ours, and ours is scaled to it.")
    table = beside_published("uhlig", frame[["variable", "horizon", "lower", "estimate", "upper"]])
    gaps = table.merge(frame[["variable", "horizon", "se"]]).eval("gap / se")
    print("Gaps from his Figure 6, in posterior standard deviations:")
    print(gaps.groupby(table.variable).agg(["median", "max"]).round(2), f"All: median {gaps.median():.2f}", sep="\n")
    print(f"Rotations accepted: {target.acceptance:.2%}")


def blanchard_quah(path: Path) -> None:
    scheme = qb.identification.LongRun({"supply": "y", "demand": "u"}, flip=["demand"])
    var = qb.VAR(read_toolbox(path, "BQ1989"), lags=8, identification=scheme)
    analysis = var.analyse(0, max_horizon=39, responses={"output": "cumsum(y)", "unemployment": "u"}, progress=False)
    shares = analysis.variance_decomposition.query("shock == 'demand'")[["variable", "horizon", "share"]]
    print(f"Largest gap from their Table 2, in points: {beside_published('blanchard-quah', shares).gap.max():.1f}")


def giannone_lenza_primiceri(path: Path) -> None:
    stored = scipy.io.loadmat(located(path, "DataSW.mat"), simplify_cells=True)
    data = pd.DataFrame(stored["y"], columns=stored["ShortDescr"])
    for name, (variables, mode, height) in TIGHTNESS.items():
        bvar = qb.BVAR(data[variables or list(data)], lags=5)
        draws = bvar.draw_hyperparameters(0, 20_000)["tightness"]
        print(
            f"{name}: the mode of the tightness is {bvar.hyperparameters['tightness']:.3f} (theirs {mode}), and its "
            f"density peaks at {scipy.stats.gaussian_kde(draws)(np.linspace(0, 1, 500)).max():.1f} (theirs {height})"
        )
    prior = qb.Minnesota(sum_of_coefficients=True, single_unit_root=True, scales="estimated")
    ours = qb.BVAR(data, lags=5, prior=prior).hyperparameters
    for name, theirs in DEFAULT_PRIOR.items():
        print(f"Under their default prior, the medium model's {name} is {ours[name]:.4f} (their program {theirs})")
    plain = qb.BVAR(data, lags=5, prior=qb.Minnesota(hyperpriors=False)).log_marginal_likelihood
    print(f"With the tightness alone, the largest log marginal likelihood is {plain:.5f} (their program {LARGEST})")


def weak_instrument(path: Path) -> None:
    for level in (68, 95):
        stored = scipy.io.loadmat(located(path, f"IRF_SVAR_p=24_OilData_{level}.mat"), simplify_cells=True)
        data, theirs = (
            pd.DataFrame(stored["SVARinp"]["ydata"], columns=["supply", "activity", "price"]),
            stored["InferenceMSW"],
        )
        scheme = qb.identification.External({"oil": "supply"}, instrument=stored["SVARinp"]["Z"])
        var = qb.VAR(data, lags=24, identification=scheme)
        for suffix, formulas in (("", None), ("cum", {name: f"cumsum({name})" for name in data})):
            bands = var.weak_instrument_bands(20, level=level / 100, responses=formulas)
            ends = (bands.lower, theirs[f"MSWlbound{suffix}"]), (bands.upper, theirs[f"MSWubound{suffix}"])
            gap = max(np.abs(ours.to_numpy().T - own).max() for ours, own in ends)
            print(f"{level}% bands{', cumulated' * bool(suffix)}: the largest gap from theirs is {gap:.1e}")
    print(*bands.notes, f"Theirs is {theirs['Waldstat']:.1f}.")


PAPERS: dict[str, Callable[[Path], None]] = {
    "gertler-karadi": gertler_karadi,
    "uhlig": uhlig,
    "blanchard-quah": blanchard_quah,
    "giannone-lenza-primiceri": giannone_lenza_primiceri,
    "weak-instrument": weak_instrument,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("paper", choices=PAPERS)
    parser.add_argument("path", type=Path, help="a folder that holds the authors' data, at any depth")
    arguments = parser.parse_args()
    PAPERS[arguments.paper](arguments.path)

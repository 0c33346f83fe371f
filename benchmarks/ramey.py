"""Three of Ramey's (2016) local projections, from her data: `python -m benchmarks.ramey PATH`.

PATH is a clone of github.com/mikkelpm/nonlinear_dynamic_causal, whose folder `data` has her replication files. The
specifications are those of `jorda_romer.do` and `jorda_gk.do`, and her figures are in `Monetary_irfs.xlsx`.
"""

import argparse
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

import qbjax as qb

LAGS, LAST = 2, 48
REACH = 1.68  # her bands are so many standard errors wide on each side
SHOWN = (0, 12, 24, 48)
SERIES = ["lip", "unemp", "lcpi", "lpcom", "ffr", "gs1", "ebp", "cumrrshockorig", "ff4_tc"]


class Case(NamedTuple):
    """One of her specifications."""

    sheet: str
    data: pd.DataFrame
    """It runs past the last shock if her outcomes do."""
    shock: pd.Series
    responses: tuple[str, ...]
    """The first is an interest rate."""
    contemporaneous: tuple[str, ...] = ()


def read_cases(folder: Path) -> dict[str, Case]:
    table = qb.read_table(folder / "Monetarydat.xlsx", sheet="Monthly", columns=SERIES)
    romer = table.loc["1969-03":"2000-12", ["lip", "unemp", "lcpi", "lpcom", "ffr"]] * [100, 1, 100, 100, 1]
    narrative = table.cumrrshockorig["1969-03":"1996-12"].diff()
    surprises = table.loc["1989-11":"2012-06", ["lip", "gs1", "lcpi", "ebp"]]
    shown = ("ffr", "lip", "unemp", "lcpi")
    return {
        "Romer-Romer, recursive": Case("RRorig_Jorda", romer, narrative, shown, ("lip", "unemp", "lcpi", "lpcom")),
        "Romer-Romer, not recursive": Case("RRorig_Jorda_norec", romer, narrative, shown),
        "Gertler-Karadi": Case("GKorig_Jorda", surprises, table.ff4_tc, ("gs1", "lip", "lcpi", "ebp")),
    }


def per_unit(case: Case) -> pd.DataFrame:
    """The responses to one unit of the shock, with her h + 1 Newey-West lags at horizon h.

    A normalisation fixes a variable's response, so the shock is among the variables. As its own instrument it gives
    least squares, over the periods in which it and its lags are known.
    """
    shock = case.shock.reindex(case.data.index)
    known = shock.where(shock.rolling(LAGS + 1).count() == LAGS + 1)
    projections = qb.LocalProjections(
        case.data.assign(shock=shock.fillna(0)),
        lags=LAGS,
        identification=qb.identification.External({"monetary": "shock"}, instrument=known),
        contemporaneous=case.contemporaneous,
    )
    options = {"responses": {name: name for name in ("shock", *case.responses)}, "max_horizon": LAST}
    targets = (
        projections.target(**options, normalisation=[("monetary", "shock", 0, 1)], hac_lags=horizon + 1)
        for horizon in range(LAST + 1)
    )
    rows = pd.concat(target.to_frame().query(f"horizon == {horizon}") for horizon, target in enumerate(targets))
    rows = rows[rows.variable != "shock"].set_index(["variable", "horizon"]).sort_index()
    return pd.DataFrame(
        {"irf": rows.estimate, "lo": rows.estimate - REACH * rows.se, "up": rows.estimate + REACH * rows.se}
    )


def as_observed(case: Case, impact: float) -> pd.Series:
    """The same responses through `shocks=`, scaled so that the interest rate has this impact."""
    projections = qb.LocalProjections(
        case.data, lags=LAGS, shocks={"monetary": case.shock}, contemporaneous=case.contemporaneous
    )
    target = projections.target(max_horizon=LAST, normalisation=[("monetary", case.responses[0], 0, impact)])
    return target.to_frame().set_index(["variable", "horizon"]).estimate


def compare(folder: Path, case: Case) -> pd.DataFrame:
    """Our figures beside hers, for each response that is not zero by assumption."""
    stored = qb.read_table(folder / "Monetary_irfs.xlsx", sheet=case.sheet, dates=False)
    table = per_unit(case)
    for column in ("irf", "lo", "up"):
        table[f"her_{column}"] = [stored[name + column].iloc[horizon] for name, horizon in table.index]
    return table.assign(observed=as_observed(case, table.her_irf[case.responses[0], 0]))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("path", type=Path, help="a clone of mikkelpm/nonlinear_dynamic_causal")
    folder = parser.parse_args().path / "data" / "Ramey_HOM_monetary"
    if not folder.is_dir():
        parser.error(f"There is no folder {folder}. Give the top of the clone.")
    qb.configure()
    for name, case in read_cases(folder).items():
        table = compare(folder, case)
        print(f"\n{name} (sheet {case.sheet}), {len(table)} responses")
        shown = table[table.index.get_level_values("horizon").isin(SHOWN)]
        print(shown[["irf", "her_irf", "lo", "her_lo", "up", "her_up"]].round(5).to_string())
        gaps = {
            "the estimates": table.irf - table.her_irf,
            "the bands": np.maximum(abs(table.lo - table.her_lo), abs(table.up - table.her_up)),
            "the estimates through shocks=": table.observed - table.her_irf,
        }
        for what, gap in gaps.items():
            variable, horizon = gap.abs().idxmax()
            print(f"Largest gap in {what}: {gap.abs().max():.1e}, for {variable} at horizon {horizon}")


if __name__ == "__main__":
    main()

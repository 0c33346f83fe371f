"""What the replications of published tables share: their arguments, and the files that they write."""

import argparse
import subprocess
import sys
import warnings
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

import qbjax as qb


class Cell(NamedTuple):
    table: str
    cell: str
    published: float
    ours: float
    se: float
    failed: int = 0
    """Replications with no figure, which `ours` leaves out."""
    doubted: int = 0
    """Replications whose figure is marked unreliable. `ours` includes them, as a paper would."""


def published(name: str) -> pd.DataFrame:
    return pd.read_csv(Path(__file__).parent / "published" / f"{name}.csv", dtype={"table": str})


def sweep(function: Any, designs: Mapping[str, Any], out: Path, **options: Any) -> Any:
    """The counts of failures go to the tables, cell by cell, in place of one warning."""
    print(f"{out.name}: {len(designs)} designs, {options['replications']} replications of each", flush=True)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "In .* replications some output failed", qb.QbjaxWarning)
        return qb.montecarlo.sweep(function, designs, out=out, **options)


def main(
    description: str | None,
    cells: Callable[[argparse.Namespace], Iterable[Cell]],
    *,
    replications: int,
    draws: int,
    draws_are: str = "with the burn-in",
) -> pd.DataFrame:
    """Run the experiment, and write `table.csv` and `failures.csv`."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--out", type=Path, required=True, help="a folder; run again with it to resume")
    parser.add_argument("--replications", type=int, default=replications, help="default: %(default)s")
    parser.add_argument("--draws", type=int, default=draws, help=f"{draws_are}; default: %(default)s")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    qb.configure()
    try:
        frame = pd.DataFrame(cells(options)).sort_values("table", kind="stable")
    except qb.InputError as error:
        sys.exit(f"Error: {error}")
    frame[["table", "cell", "published", "ours", "se"]].to_csv(
        options.out / "table.csv", index=False, float_format="%.4f"
    )
    frame[["table", "cell", "failed", "doubted"]].to_csv(options.out / "failures.csv", index=False)
    frame["gap"] = (frame["ours"] - frame["published"]).abs()
    summary = frame.groupby("table").agg(
        cells=("cell", "size"),
        compared=("gap", "count"),
        median_gap=("gap", "median"),
        most_failed=("failed", "max"),
        most_doubted=("doubted", "max"),
    )
    print(summary.round(3).to_string(), f"\nWrote {options.out / 'table.csv'}")
    return frame


def from_study(description: str | None, study: str, cells: Callable[[Any], Iterable[tuple[Any, ...]]]) -> None:
    """Run a bundled study, unless the folder already holds its run, and write `table.csv`."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--out", type=Path, required=True)
    out = parser.parse_args().out
    if not (out / "results.json").exists():
        subprocess.run([sys.executable, "-m", "qbjax", "run", study, "--out", str(out)], check=True)
    table = pd.DataFrame(cells(qb.load(out)), columns=["table", "cell", "published", "ours", "se"])
    table.sort_values("table", kind="stable").to_csv(out / "table.csv", index=False, float_format="%.4f")
    print(f"Wrote {out / 'table.csv'}")

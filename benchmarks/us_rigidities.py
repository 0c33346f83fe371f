"""Table 4 of Guerron-Quintana, Inoue and Kilian (2013): `python -m benchmarks.us_rigidities --out DIR`.

It runs the study `us-rigidities` into DIR, unless DIR already holds that run.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from benchmarks.replication import from_study, published


def cells(run: Any) -> Iterator[tuple[str, str, float, float, float]]:
    for _, row in published("us_rigidities").iterrows():
        fit, name = run[row.priors], row.parameter
        draws = fit.draws.params[name]
        ours = {"mean": draws.mean(), "median": np.median(draws), "mode": fit.mode.params[name], "sd": draws.std()}
        for kind, intervals in run.inference[row.priors].intervals.items():
            ours |= dict(zip((f"{kind} lower", f"{kind} upper"), intervals[name], strict=True))
        ours |= {"lowest draw": draws.min(), "highest draw": draws.max()}
        theirs = {**row, "lowest draw": row["bayes_factor lower"], "highest draw": row["bayes_factor upper"]}
        for column, value in ours.items():
            yield "4", f"{row.priors}, {name}, {column}", theirs[column.removeprefix("outer_")], value, np.nan


if __name__ == "__main__":
    from_study(__doc__, "us-rigidities", cells)

"""Table 2 of Canova and Matthes (2017): `python -m benchmarks.us_phillips_curve --out DIR`.

It runs the study `us-phillips-curve` into DIR, unless DIR already holds that run.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from benchmarks.replication import from_study, published


def cells(run: Any) -> Iterator[tuple[str, str, float, float, float]]:
    theirs = published("us_phillips_curve").set_index("model")
    for source, row in run.shared_parameters().loc["kappa"].iterrows():
        for column, value in row.items():
            yield "2", f"{source}, {column}", theirs[column].get(source, np.nan), value, np.nan
    for name, fit in run.fits.items():
        yield "chains", f"{name}, highest R-hat", np.nan, max(fit.draws.rhat.values()), np.nan


if __name__ == "__main__":
    from_study(__doc__, "us-phillips-curve", cells)

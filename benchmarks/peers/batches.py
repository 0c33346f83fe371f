"""In a batch on the US posterior: what a gradient costs, and what reading the model from a `.mod` file costs."""

from pathlib import Path
from typing import Any

import jax
import numpy as np

from benchmarks.peers.problems import us_posterior
from benchmarks.timing import Job, Row, interleaved, show_rows
from qbjax.posterior.density import Density
from qbjax.posterior.evaluation import BLOCK, evaluate
from qbjax.posterior.quasi_posterior import density_of
from qbjax.posterior.samplers.metropolis import run_chains
from qbjax.posterior.samplers.smc import explore_posterior
from qbjax.posterior.samplers.warm_up import Warm, spread_starts, tune, warm_up
from qbjax.runtime.compilation import batched

_CHAINS = 256

_ROWS: list[Row] = [
    (f"A random-walk draw, over {_CHAINS} chains", "draw", None),
    ("The same, from a .mod file", "draw from a file", ("draw", "times that", 1.3, False)),
    ("An evaluation in a batch", "evaluation", None),
    ("A value and gradient in a batch", "gradient", ("evaluation", "evaluations", 5.0, False)),
]


@batched(cpu_rows=128)
def _gradients(density: Density, z: Any) -> Any:
    return jax.value_and_grad(lambda z: density.at(z).log_kernel)(z)


def in_batches(scratch: Path) -> None:
    """Time the rows in turn, once the two forms of the model agree."""
    posterior, keys = us_posterior(), jax.random.split(jax.random.key(1), 4)
    density, from_file = density_of(posterior), density_of(us_posterior(through=scratch / "written.mod"))
    population = explore_posterior(density, keys[0])
    warm = warm_up(density, Warm(population.points, population.moves), keys[1])
    warm = tune(density, warm, keys[2], walk_only=True, most_thin=1)
    start, z = spread_starts(warm.points, _CHAINS), warm.points.flatten().z[:4096]
    np.testing.assert_allclose(evaluate(from_file, z).log_kernel, evaluate(density, z).log_kernel, atol=1e-6)

    def walk(density: Density) -> Job:
        return lambda: run_chains(density, start, warm.moves, np.float64(1), keys[3], BLOCK), _CHAINS * BLOCK

    jobs: dict[str, Job] = {
        "evaluation": (lambda: evaluate(density, z), len(z)),
        "gradient": (lambda: _gradients(density, z), len(z)),
        "draw from a file": walk(from_file),
        "draw": walk(density),
    }
    show_rows(_ROWS, interleaved(jobs), lambda seconds: f"{seconds * 1e6:.1f} µs")

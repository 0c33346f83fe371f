"""Times evaluations in whichever qbjax is on the path, by calls that every release has: `python worker.py FOLDER`.

The folder holds `model.mod` and `problem.json`. It prints its answers as a line of JSON, and then for each line on its
input the seconds for one evaluation of each kind.
"""

import json
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import qbjax as qb

_SECONDS = 0.2  # for each kind in a round


def _log_density(model: Any, stated: dict[str, Any]) -> Callable[[Any], Any]:
    if "data" in stated:
        return qb.Likelihood(model, np.array(stated["data"]), presample=stated["presample"]).log_likelihood
    labels = [tuple(label) for label in stated["labels"]]
    target = qb.Target(stated["estimate"], se=stated["se"], nobs=200, labels=labels)
    priors = {name: getattr(qb.priors, kind)(mean, sd) for name, (kind, mean, sd) in stated["priors"].items()}
    return qb.QuasiPosterior(qb.MinimumDistance(model.responses(target, size="unit"), target), priors).log_density


def _seconds(program: Callable[[Any], Any], x: Any) -> float:
    started, calls = time.perf_counter(), 0
    while (spent := time.perf_counter() - started) < _SECONDS:
        jax.block_until_ready(program(x))
        calls += 1
    return spent / calls / len(x)


def main(folder: Path) -> None:
    stated = json.loads((folder / "problem.json").read_text())
    of_params, x = _log_density(qb.read_mod(folder / "model.mod"), stated), jnp.array(stated["points"])

    def value(row: Any) -> Any:
        return of_params(dict(zip(stated["names"], jnp.unstack(row), strict=True)))

    jobs = {}
    for name, function in {"value": value, "gradient": jax.grad(value)}.items():
        if name in stated["kinds"]:
            jobs[f"{name} in a batch"] = jax.jit(jax.vmap(function)), x
            jobs[f"{name} in one chain"] = jax.jit(lambda rows, f=function: jax.lax.map(f, rows)), x[: len(x) // 4]
    answers = {name: np.asarray(program(rows)).tolist() for name, (program, rows) in jobs.items()}
    print(json.dumps({"source": qb.__file__, "answers": answers}), flush=True)
    for _ in sys.stdin:
        print(json.dumps({name: _seconds(*job) for name, job in jobs.items()}), flush=True)


if __name__ == "__main__":
    qb.configure(cpu_devices=1, cache=False)
    main(Path(sys.argv[1]))

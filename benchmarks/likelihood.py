"""The likelihood's speed on the model of Smets and Wouters (2007), beside Dynare: `python -m benchmarks.likelihood`."""

import contextlib
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import scipy.io

import qbjax as qb
from benchmarks.dynare import MISSING, Session, find_dynare, scratch_folder
from benchmarks.timing import Job, Row, interleaved, show_rows

MODEL = Path(__file__).parent / "smets_wouters.mod"
PERIODS, PRESAMPLE, BATCH, CALLS = 230, 4, 32, 30

_ROWS: list[Row] = [
    ("An evaluation", "one", None),
    ("An evaluation, Dynare", "dynare", ("one", "times ours", 20.0, True)),
    ("A value and gradient", "gradient", ("one", "evaluations", 6.0, False)),
    (f"An evaluation, {10 * PERIODS} periods", "long", ("one", "evaluations", 11.0, False)),
    (f"An evaluation in a batch of {BATCH}", "batch", None),
    ("An evaluation, Dynare", "dynare", ("batch", "times ours", 20.0, True)),
    ("A value and gradient in that batch", "batch gradient", ("batch", "evaluations", 6.0, False)),
    ("An evaluation, one period at a time", "sequential", None),
]


def _jobs(model: Any, data: Any, start: dict[str, float]) -> dict[str, Job]:
    x = jnp.array([*start.values()])
    many = x * (1 + 0.005 * jax.random.normal(jax.random.key(1), (BATCH, len(x))))

    def of(periods: int, **options: Any) -> Any:
        likelihood = qb.Likelihood(model, data[:periods], presample=PRESAMPLE, **options)
        return lambda x: likelihood.log_likelihood(dict(zip(start, jnp.unstack(x), strict=True)))

    def job(function: Any, points: Any) -> Job:
        compiled, calls = jax.jit(function), CALLS if points.ndim == 1 else 1
        assert all(np.isfinite(part).all() for part in jax.tree.leaves(compiled(points)))
        return lambda: [jax.block_until_ready(compiled(points)) for _ in range(calls)], calls * points.size // len(x)

    usual = of(PERIODS)
    return {
        "one": job(usual, x),
        "gradient": job(jax.value_and_grad(usual), x),
        "long": job(of(10 * PERIODS), x),
        "batch": job(jax.vmap(usual), many),
        "batch gradient": job(jax.vmap(jax.value_and_grad(usual)), many),
        "sequential": job(of(PERIODS, sequential=True), x),
    }


def _dynare_job(model: Any, data: Any, scratch: Path, cleanup: contextlib.ExitStack) -> dict[str, Job]:
    if not find_dynare():
        print(MISSING)
        return {}
    frame = pd.DataFrame(data[:PERIODS], columns=model.file.observables)
    scipy.io.savemat(scratch / "data.mat", {name: frame[[name]].to_numpy() for name in frame})
    estimated = "".join(f"{name}, {value};\n" for name, value in model.parameters.items())
    command = f"estimation(datafile='data.mat', presample={PRESAMPLE}, mode_compute=0, nograph);"
    text = f"{MODEL.read_text()}estimated_params;\n{estimated}end;\n{command}\n"
    session = cleanup.enter_context(contextlib.closing(Session.of_likelihood(text, scratch)))
    ours = qb.Likelihood(model, frame, presample=PRESAMPLE).log_likelihood({})
    print(f"Log likelihood: {ours:.6f}, and {session.answer:.6f} in Dynare")
    np.testing.assert_allclose(ours, session.answer, atol=1e-3)
    return {"dynare": (lambda: session.evaluate(5), 5)}


def simulated() -> tuple[qb.Model, np.ndarray, dict[str, float]]:
    """The model, ten times `PERIODS` of its data, and its parameters with the shocks' sizes."""
    model = qb.read_mod(MODEL)
    blank = qb.Likelihood(model, np.zeros((10 * PERIODS, len(model.shocks))))
    data = np.asarray(blank.simulate({}, jax.random.key(0)))
    sizes = {f"stderr_{shock}": sd for shock, sd in zip(model.shocks, model.solve().shock_sd, strict=True)}
    return model, data, {name: float(value) for name, value in (model.parameters | sizes).items()}


def main() -> None:
    qb.configure(cpu_devices=1)
    model, data, start = simulated()
    system = qb.Likelihood(model, data).state_space({})
    print(f"{len(model.variables)} variables, {len(start)} parameters, {PERIODS} periods: {system}")
    with contextlib.ExitStack() as cleanup:
        scratch = Path(cleanup.enter_context(scratch_folder()))
        times = interleaved(_jobs(model, data, start) | _dynare_job(model, data, scratch, cleanup))
    show_rows(_ROWS, times, lambda seconds: f"{seconds * 1e3:.2f} ms")


if __name__ == "__main__":
    main()

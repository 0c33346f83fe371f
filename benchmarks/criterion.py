"""Speed on the medium-scale posterior, beside plain JAX and Dynare: `python -m benchmarks.criterion`."""

import argparse
import contextlib
import tempfile
from pathlib import Path
from typing import Any

import jax
import numpy as np

import qbjax as qb
from benchmarks.dense import dense_responses
from benchmarks.dynare import PAPER_EVALUATIONS, Session, find_dynare, linear_mod_file
from benchmarks.timing import Job, Row, against, interleaved, show, show_rows, time_study
from qbjax.posterior.density import Density, evaluate
from qbjax.posterior.samplers.metropolis import BLOCK, run_chains
from qbjax.posterior.samplers.warm_up import Warm, spread_starts, tune, warm_up
from qbjax.runtime.compilation import batched
from qbjax.studies.catalogue import find_study
from qbjax.studies.study import read_study

_CHAINS = 256

_ROWS: list[Row] = [
    ("A draw, qbjax", "draw", None),
    ("A draw, from a .mod file", "draw from a file", ("draw", "times ours", 1.3, False)),
    ("A draw, plain dense JAX", "dense", ("draw", "times ours", 5.0, True)),
    ("An evaluation, Dynare", "dynare", ("draw", "times our draw", 200.0, True)),
    ("An evaluation, qbjax", "evaluation", None),
    ("A value and gradient, qbjax", "gradient", ("evaluation", "evaluations", 5.0, False)),
]


@batched(cpu_rows=128)
def _gradients(density: Density, z: Any) -> Any:
    return jax.value_and_grad(lambda z: density.at(z).log_kernel)(z)


def _jax_jobs(mod_file: Path) -> dict[str, Job]:
    study, keys = read_study(find_study("us-frictions")), jax.random.split(jax.random.key(0), 5)
    variant, target = study.variants["baseline"], study.matchings["baseline"].make_target(keys[0])
    formulas = {name: formula.text for name, formula in variant.model._responses.formulas}
    from_file = qb.read_mod(mod_file, information={"monetary": {"R": "policy"}}, responses=formulas)
    ours, plain, read = (
        qb.QuasiPosterior(qb.MinimumDistance(f, target), variant.priors)
        for f in (variant.model.responses(target), dense_responses(variant.model, target), from_file.responses(target))
    )
    density, dense, population = ours._density, plain._density, ours._explore(keys[1])
    warm = warm_up(density, Warm(population.points, population.moves), keys[2])
    warm = tune(density, warm, keys[3], walk_only=True, most_thin=1)
    start, z = spread_starts(warm.points, _CHAINS), warm.points.flatten().z[:4096]
    for other in (dense, read._density):
        np.testing.assert_allclose(evaluate(other, z).log_kernel, evaluate(density, z).log_kernel, atol=1e-6)

    def walk(density: Density) -> Any:
        return run_chains(density, start, warm.moves, np.float64(1), keys[4], 1)

    # Plain JAX can use the cores in two ways: a device on each, or one device whose LAPACK calls are threaded.
    draws = _CHAINS * BLOCK
    return {
        "dense on threads": (jax.jit(lambda: walk(dense)), draws),
        "dense on devices": (lambda: walk(dense), draws),
        "evaluation": (lambda: evaluate(density, z), len(z)),
        "gradient": (lambda: _gradients(density, z), len(z)),
        "draw from a file": (lambda: walk(read._density), draws),
        "draw": (lambda: walk(density), draws),
    }


def _dynare_job(scratch: Path, cleanup: contextlib.ExitStack) -> dict[str, Job]:
    if find_dynare() is None:
        print("Dynare on Octave was not found, so its rows are skipped. On Debian: apt-get install dynare")
        return {}
    model = qb.models.medium_scale()
    session = cleanup.enter_context(contextlib.closing(Session.of_responses(model, 15, scratch)))
    # Dynare cannot state the timing of the monetary shock, so the other two are compared.
    np.testing.assert_allclose(session.answer[..., 1:], np.asarray(model.solve().irf(14))[..., 1:], atol=1e-10)
    return {"dynare": (lambda: session.evaluate(100), 100)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--skip-study", action="store_true", help="leave out the whole study, which takes minutes")
    parser.add_argument("--mod", type=Path, help="the same model as a .mod file; by default it is written out")
    options = parser.parse_args()
    qb.configure()
    print(f"{len(jax.devices())} {jax.default_backend()} devices, JAX {jax.__version__}, {_CHAINS} random-walk chains")

    with contextlib.ExitStack() as cleanup:
        scratch = Path(cleanup.enter_context(tempfile.TemporaryDirectory()))
        (scratch / "written.mod").write_text(linear_mod_file(qb.models.medium_scale()))
        dynare = _dynare_job(scratch, cleanup)
        before = interleaved(dynare)
        study = None if options.skip_study else time_study("us-frictions", scratch / "cache")
        after = interleaved(dynare)
        times = interleaved(_jax_jobs(options.mod or scratch / "written.mod") | dynare)

    times["dense"] = min(times["dense on devices"], times["dense on threads"], key=np.median)
    show_rows(_ROWS, times, lambda seconds: f"{seconds * 1e6:.1f} µs")
    if study is not None:
        show("us-frictions, compilation included", f"{study[0]:.0f} s", against(study[1], "GB", 3, at_least=False))
    if study is not None and dynare:
        total = np.mean([rounds["dynare"] for rounds in (before, after, times)]) * PAPER_EVALUATIONS
        ratio = against(total / study[0], "times the study", 30, at_least=True)
        show(f"{PAPER_EVALUATIONS:,} evaluations in Dynare (extrapolated)", f"{total:.0f} s", ratio)


if __name__ == "__main__":
    main()

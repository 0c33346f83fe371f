"""Models with a household block beside sequence-jacobian: `python -m benchmarks.sequence_space`.

It needs the extra `sequence`. With `--store` it writes the small Jacobians and responses that the tests read.
"""

import argparse
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
import threadpoolctl
from sequence_jacobian.examples import hank, krusell_smith

import qbjax as qb
from benchmarks.timing import ROOT, Goal, Job, interleaved, repeated, show

PERIODS, HORIZONS, STORED_PERIODS = 300, 40, 30
GRID = {"nS": 7, "nA": 500}  # as in the library's notebooks; its examples have a much coarser one


class Example(NamedTuple):
    file: str
    dag: Any
    steady_state: Any
    unknowns: list[str]
    targets: list[str]
    inputs: list[str]
    replaces: dict[str, str]
    """An equation by output."""
    shocked: str
    impact: float
    persistence: float
    estimated: list[str]

    def jacobians(self, periods: int) -> Any:
        return self.dag["hh"].jacobian(self.steady_state, self.inputs, T=periods)

    def path(self, periods: int) -> np.ndarray:
        return self.impact * self.persistence ** np.arange(periods)

    def theirs(self, jacobians: Any, periods: int) -> dict[str, np.ndarray]:
        """By the route that the library's notebooks take for estimation."""
        maps = self.dag.solve_jacobian(
            self.steady_state, self.unknowns, self.targets, [self.shocked], T=periods, Js={"hh": jacobians}
        )
        return {name: maps[name][self.shocked] @ self.path(periods) for name in maps.outputs}

    def theirs_by_hand(self, jacobians: Any, periods: int) -> np.ndarray:
        """The least that the library can do: the unknowns' paths for one shock, and no other variable."""
        options = {"T": periods, "Js": {"hh": jacobians}}
        by_unknowns, by_shock = (
            self.dag.jacobian(self.steady_state, names, self.targets, **options).pack(periods)
            for names in (self.unknowns, [self.shocked])
        )
        return -np.linalg.solve(by_unknowns, by_shock @ self.path(periods))

    def ours(self, jacobians: Any) -> qb.Model:
        model = qb.read_mod(Path(__file__).with_name(self.file))
        return model.with_block(jacobians[list(self.replaces)], replaces=list(self.replaces.values()))


def examples() -> dict[str, Example]:
    solver, coarse, dag, unknowns, targets, _ = krusell_smith.dag()
    values = {name: coarse[name] for name in ("eis", "delta", "alpha", "rho", "sigma", "Y", "L", "amax", "r")} | GRID
    found = solver.solve_steady_state(values, {"beta": (0.98 / 1.01, 0.999 / 1.01)}, {"asset_mkt": 0}, solver="brentq")
    replaces = {"A": "saving", "C": "spending"}
    first = Example(
        "krusell_smith.mod", dag, found, unknowns, targets, ["r", "w"], replaces, "Z", 0.01, 0.8, ["rho", "alpha"]
    )
    solver, coarse, dag, unknowns, targets, _ = hank.dag()
    given = ("r", "rstar", "eis", "frisch", "B", "mu", "rho_s", "sigma_s", "kappa", "phi", "Y", "Z", "pi", "amax")
    found = solver.solve_steady_state(
        {name: coarse[name] for name in given} | GRID,
        {"beta": 0.986, "vphi": 0.8},
        {"asset_mkt": 0.0, "NE": 1.0},
        solver="broyden_custom",
    )
    replaces, inputs, found = replaces | {"NE": "labour"}, ["r", "w", "Div", "Tax"], dag.steady_state(found)
    estimated = ["kappa", "phi", "rho"]
    second = Example(
        "one_asset_hank.mod", dag, found, unknowns, targets, inputs, replaces, "rstar", -0.0025, 0.61, estimated
    )
    return {"Krusell-Smith": first, "One-asset HANK": second}


def compiled_job(function: Callable[..., Any], *arguments: Any) -> tuple[Job, float]:
    """And the seconds that its first call takes."""
    started, (arrays, rest) = time.perf_counter(), eqx.partition(arguments, eqx.is_array)
    program, arrays = jax.jit(lambda arrays: function(*eqx.combine(arrays, rest))), jax.device_put(arrays)
    jax.block_until_ready(program(arrays))
    first = time.perf_counter() - started
    return repeated((lambda: program(arrays), 1)), first


def measure(name: str, example: Example) -> None:
    jacobians = example.jacobians(PERIODS)
    model, theirs = example.ours(jacobians), example.theirs(jacobians, PERIODS)
    shared = [variable for variable in model.variables if variable in theirs]
    labels = [("e", variable, horizon) for variable in shared for horizon in range(HORIZONS + 1)]
    expected = np.concatenate([theirs[variable][: HORIZONS + 1] for variable in shared])
    f = model.responses(qb.Target(expected, np.eye(len(labels)), labels=labels))
    params = {key: np.array(model.parameters[key]) for key in example.estimated}
    value, first = compiled_job(lambda f, params: f(params), f, params)
    gradient, _ = compiled_job(jax.grad(lambda params, f: (f(params) ** 2).sum()), params, f)
    jobs = {
        "sequence-jacobian, solve_jacobian": (lambda: example.theirs(jacobians, PERIODS), 1),
        "sequence-jacobian, one path by hand": (lambda: example.theirs_by_hand(jacobians, PERIODS), 1),
        "qbjax": value,
        "qbjax, with the gradient": gradient,
    }
    times = interleaved(jobs, 9)
    print(f"\n{name}: {len(model.variables)} variables, {PERIODS} periods")
    show(
        "Largest gap, relative to the largest response", f"{np.abs(f() - expected).max() / np.abs(expected).max():.0e}"
    )
    for job, seconds in times.items():
        show(job, f"{1e3 * np.median(seconds):.2f} ms")
    show("qbjax, first call", f"{first:.1f} s")
    usual, by_hand, _, with_gradient = (np.median(seconds / times["qbjax"]) for seconds in times.values())
    show("Speed beside one path by hand", f"{by_hand:.3g} times")
    print(Goal("Speed beside solve_jacobian", usual, 10))
    print(Goal("A gradient, in evaluations", with_gradient, 3, at_least=False))


def store(chosen: dict[str, Example]) -> None:
    arrays: dict[str, Any] = {}
    for example in chosen.values():
        stem, jacobians = Path(example.file).stem, example.jacobians(STORED_PERIODS)
        arrays |= {f"{stem} {o} {i}": jacobians[o][i] for o in example.replaces for i in example.inputs}
        arrays |= {f"{stem} {name}": path for name, path in example.theirs(jacobians, STORED_PERIODS).items()}
    np.savez_compressed(ROOT / "tests" / "data" / "households.npz", **arrays)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--store", action="store_true")
    if parser.parse_args().store:
        return store(examples())
    with threadpoolctl.threadpool_limits(1):
        for name, example in examples().items():
            measure(name, example)


if __name__ == "__main__":
    main()

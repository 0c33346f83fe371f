"""The memory of a process that estimates many different models: `python -m benchmarks.many_models`."""

import argparse
import tempfile
import time
from pathlib import Path

import numpy as np
import psutil

import qbjax as qb

_MODEL = """
var x pi R g z; varexo eR eg ez; parameters kappa phi rho;
kappa = 0.2; phi = 1.5; rho = 0.6;
model(linear);
x = x(+1) - {slope}*(R - pi(+1)) + g;
pi = 0.99*pi(+1) + kappa*x - z;
R = rho*R(-1) + (1 - rho)*phi*pi + eR;
g = 0.8*g(-1) + eg;
z = 0.7*z(-1) + ez;
end;
shocks; var eR = 1; var eg = 1; var ez = 1; end;
"""


def estimate(number: int, folder: Path) -> qb.Fit:
    """Each model has another number in its equations, so it shares no program that holds them."""
    (file := folder / f"model_{number}.mod").write_text(_MODEL.format(slope=1 + number / 100))
    model = qb.read_mod(file)
    labels = [(shock, name, horizon) for shock in model.shocks for name in model.variables[:3] for horizon in range(8)]
    responses = np.asarray(model.solve().irf(7))[:, :3].T.ravel()
    target = qb.Target(responses, 0.01 * np.eye(len(labels)), nobs=200, labels=labels)
    priors = {"kappa": qb.priors.Gamma(0.2, 0.1), "phi": qb.priors.Gamma(1.5, 0.2), "rho": qb.priors.Beta(0.6, 0.1)}
    posterior = qb.QuasiPosterior(qb.MinimumDistance(model.responses(target), target), priors)
    return qb.estimate(posterior, number, progress=False)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--models", type=int, default=100)
    count, process, started = parser.parse_args().models, psutil.Process(), time.perf_counter()
    with tempfile.TemporaryDirectory() as folder:
        qb.configure(cache=Path(folder, "cache"))
        for number in range(1, count + 1):
            if not (fit := estimate(number, Path(folder))).evidence.status.ok:
                raise RuntimeError(fit.evidence.status.message)
            if number in (1, count) or number % 5 == 0:
                held = f"{process.memory_info().rss / 1e9:.2f} GB, {len(process.memory_maps(grouped=False))} maps"
                print(f"{number:>4} models: {held}, {time.perf_counter() - started:.0f} s", flush=True)


if __name__ == "__main__":
    main()

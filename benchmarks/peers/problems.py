"""Four linear models as `.mod` text, each with responses to match. Every program reads the same text."""

import functools
import itertools
import tempfile
from pathlib import Path
from types import SimpleNamespace
from typing import Any, NamedTuple, cast

import jax
import numpy as np

import qbjax as qb
from benchmarks.dynare import SOLVE, linear_mod_file
from benchmarks.likelihood import MODEL as SMETS_WOUTERS
from qbjax.dsge.model import calibrated_model_of
from qbjax.expressions.formula import Formula
from qbjax.modfile.macros.expansion import expand
from qbjax.studies.catalogue import find_study
from qbjax.studies.study import read_study

SIZES = (4, 17, 41, 170)
PERIODS = 15
_REGIONS, _TRADE = 10, 0.1
_NOISE = 0.2  # a response's error, as a share of its largest value

_MEDIUM = "xi_p iota_p xi_w iota_w rho_R r_pi r_y b phi alpha sigma_a S2 rho_psi sigma_z sigma_psi sigma_R"
_MATCHED = "gdp pi R u H w c i mupsi"
_ESTIMATE = (
    "method_of_moments(mom_method=irf_matching, order=1, mode_compute=4, mh_replic=20000, mh_nblocks=2, "
    "mh_jscale=0.55, nodiagnostic, plot_priors=0, nograph, silent_optimizer);"
)
_SMETS_WOUTERS = "alpha psi varphi rho_i lambda Phi iota_w xi_w iota_p xi_p sigma_l r_pi r_dy r_y rho rho_ga"


class Problem(NamedTuple):
    text: str
    model: qb.Model
    priors: dict[str, Any]
    series: tuple[str, ...]

    @property
    def start(self) -> dict[str, float]:
        return {name: self.model.parameters[name] for name in self.priors}

    def labels(self) -> list[tuple[str, str, int]]:
        return list(itertools.product(self.model.shocks, self.series, range(PERIODS)))

    def flatten(self, responses: Any) -> np.ndarray:
        """From `[horizon, variable, shock]` to the target's order."""
        return np.asarray(responses)[:, [self.model.variables.index(name) for name in self.series]].T.ravel()

    def target(self) -> qb.Target:
        """The responses to unit shocks at the calibration, with noise."""
        true = self.flatten(self.model.solve().irf(PERIODS - 1, size="unit")).reshape(-1, PERIODS)
        se = np.repeat(_NOISE * abs(true).max(1), PERIODS)
        noise = se * np.random.default_rng(0).normal(size=len(se))
        return qb.Target(true.ravel() + noise, se=se, nobs=200, labels=self.labels())

    def posterior(self) -> qb.QuasiPosterior:
        target = self.target()
        return qb.QuasiPosterior(qb.MinimumDistance(self.model.responses(target, size="unit"), target), self.priors)


def _ring() -> qb.Model:
    """Copies of the medium-scale model. Each buys from its neighbour, and the shocks hit the first."""
    one = qb.models.medium_scale()
    one_region = calibrated_model_of(one).solver.equations.function

    def equations(ahead: Any, now: Any, past: Any, shock: Any, p: Any) -> dict[str, Any]:
        result: dict[str, Any] = {}
        calm = SimpleNamespace(**dict.fromkeys(one.shocks, 0.0))
        for k in range(_REGIONS):
            own = [SimpleNamespace(**{x: period[f"{x}_{k}"] for x in one.variables}) for period in (ahead, now, past)]
            region = one_region(*own, calm if k else shock, p)
            region["spending"] += _TRADE * (now[f"c_{(k - 1) % _REGIONS}"] - own[1].c)
            result |= {f"{name}_{k}": residual for name, residual in region.items()}
        return result

    variables = [f"{name}_{k}" for k in range(_REGIONS) for name in one.variables]
    return qb.Model(equations, variables=variables, shocks=one.shocks, parameters=one.parameters, steady_state=0.0)


def _statement(size: int) -> tuple[str, str, str]:
    """The text, the free parameters and the matched variables."""
    if size == 4:
        return linear_mod_file(qb.models.two_shock_new_keynesian()), "alpha phi_pi rho_r rho_z", "x pi R"
    if size == 17:
        return linear_mod_file(qb.models.medium_scale()), _MEDIUM, "gdp c i H w pi R"
    if size == 41:
        text = "\n".join(line.text for line in expand(SMETS_WOUTERS, {}))
        return f"{text}\n{SOLVE}\n", _SMETS_WOUTERS, "y c i l w pie r"
    return linear_mod_file(_ring()), _MEDIUM, "gdp_0 c_0 i_0 H_0 w_0 pi_0 R_0 gdp_1"


@functools.cache
def problem(size: int) -> Problem:
    text, free, series = _statement(size)
    with tempfile.TemporaryDirectory() as folder:
        (file := Path(folder, "model.mod")).write_text(text)
        model = qb.read_mod(file)
    assert len(model.variables) == size
    priors = {}
    for name in free.split():
        mean = model.parameters[name]
        beta = qb.priors.Beta(mean=mean, sd=0.3 * mean * (1 - mean)) if mean < 1 else None
        priors[name] = beta or qb.priors.Gamma(mean=mean, sd=0.1 * mean)
    return Problem(text, model, priors, tuple(series.split()))


def matching_file() -> str:
    """The medium-scale model with the priors of `us-frictions`, matched to 405 of its own responses plus noise."""
    model, priors = problem(17).model, read_study(find_study("us-frictions")).variants["baseline"].priors
    shapes = {"Beta": "beta_pdf", "Gamma": "gamma_pdf", "InvGamma1": "inv_gamma_pdf"}
    rows = [
        f"{name}, {model.parameters[name]}, , , {shapes[type(prior).__name__]}, {prior.mean}, {prior.sd};"
        for name, prior in cast(dict[str, Any], priors).items()
    ]
    responses, noise, matched = np.asarray(model.solve().irf(PERIODS - 1, size="unit")), np.random.default_rng(0), []
    periods = ",".join(map(str, range(1, PERIODS + 1)))
    for shock, name in itertools.product(model.shocks, _MATCHED.split()):
        path = responses[:, model.variables.index(name), model.shocks.index(shock)]
        se = max(2 * _NOISE * abs(path).max(), 1e-4)
        values = ",".join(f"({value:.6e})" for value in path + se * noise.normal(size=PERIODS))
        matched.append(f"var {name}; varexo {shock}; periods {periods}; values {values}; weights {se**-2:.4f};")
    blocks = [f"varobs {_MATCHED};", "estimated_params;", *rows, "end;", "matched_irfs;", *matched, "end;", _ESTIMATE]
    return problem(17).text.replace(SOLVE, "\n".join(blocks))


def us_posterior(*, through: Path | None = None) -> qb.QuasiPosterior:
    """The baseline of `us-frictions`. Its model is written to the `.mod` file `through`, if any, and read back."""
    study = read_study(find_study("us-frictions"))
    variant, target = study.variants["baseline"], study.matchings["baseline"].make_target(jax.random.key(0))
    model = variant.model
    if through is not None:
        through.write_text(linear_mod_file(qb.models.medium_scale()))
        stated = calibrated_model_of(model).responses.formulas
        formulas = {name: formula.text for name, formula in stated if isinstance(formula, Formula)}
        model = qb.read_mod(through, information={"monetary": {"R": "policy"}}, responses=formulas)
    return qb.QuasiPosterior(qb.MinimumDistance(model.responses(target), target), variant.priors)

"""Runs a study: builds its criteria, estimates each variant, does the inference and saves the run."""

import dataclasses
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, as_completed

import jax
from jaxtyping import PRNGKeyArray

from qbjax.criteria.base import Criterion
from qbjax.criteria.moments.minimum_distance import MinimumDistance
from qbjax.criteria.moments.taper import tapered_weights
from qbjax.empirical.periods import step_of
from qbjax.posterior.given_point import usable_start
from qbjax.posterior.quasi_posterior import QuasiPosterior, with_priors
from qbjax.report.resuming import JobRequest, Keeper, keeping
from qbjax.report.run import Run
from qbjax.results.display import heading_of
from qbjax.results.errors import InputError, warn
from qbjax.runtime import progress as bar
from qbjax.runtime.inputs import noting
from qbjax.runtime.keys import fold_in, split
from qbjax.runtime.lapack_guard import single_threaded_blas
from qbjax.studies.catalogue import find_study
from qbjax.studies.composite import NAME as COMPOSITE
from qbjax.studies.description import describe_target
from qbjax.studies.gmm_weights import gmm_posteriors
from qbjax.studies.review import annotated, approximation_in, cautions_of
from qbjax.studies.seeds import key_for
from qbjax.studies.study import Matching, Study, read_study
from qbjax.studies.targets import make_targets
from qbjax.studies.variants import Variant
from qbjax.tables.text import PathLike
from qbjax.target import Target
from qbjax.workflows.approximation import joint_approximation
from qbjax.workflows.estimation import estimate
from qbjax.workflows.fit import Fit
from qbjax.workflows.inference_result import Inference
from qbjax.workflows.news_distance import NewsDistance
from qbjax.workflows.origins import remember


def run_study(
    study: PathLike,
    *,
    out: PathLike | None = None,
    seed: int | None = None,
    variants: Sequence[str] | None = None,
    overwrite: bool = False,
    progress: bool = True,
) -> Run:
    """Estimate a study's models, as `qbjax run` does.

    A model that fails is recorded in `failures`, and does not cost the others. A study without a model estimates
    only its target, and the run then has `target`, `analysis` and `tables` in place of fits.

    Parameters
    ----------
    study : str or Path
        A TOML file, or the name of a bundled study such as "us-frictions".
    out : str or Path, optional
        A folder for the run and its report. Without one, nothing is saved. Each model is kept there as it ends, so
        after an interruption the same call estimates only the others.
    seed : int, optional
        A seed that replaces the study's.
    variants : sequence of str, optional
        The names of the variants to estimate. The default is all.
    overwrite : bool, default False
        Whether to replace a run that is in `out`.
    progress : bool, default True
        Whether to show a progress bar, and a line for each model.

    Returns
    -------
    Run
        The fits by name, their ranking, and any classical inference that the study asks for.

    Raises
    ------
    SaveError
        If the finished run cannot be written to `out`. The error holds it, and names the folder that has a copy.

    Examples
    --------
    >>> import qbjax as qb
    >>> from pathlib import Path
    >>> _ = Path("ar1.mod").write_text('''
    ... var y; varexo e; parameters rho; rho = 0.5;
    ... model(linear); y = rho*y(-1) + e; end;
    ... shocks; var e; stderr 1; end;
    ... ''')
    >>> _ = Path("responses.csv").write_text('''shock,variable,horizon,estimate,se
    ... e,y,1,0.5,0.1
    ... e,y,2,0.25,0.1
    ... ''')
    >>> _ = Path("study.toml").write_text('''
    ... model = { file = "ar1.mod" }
    ... target = { file = "responses.csv", nobs = 100 }
    ... priors.rho = { distribution = "Normal", mean = 0.5, sd = 0.1 }
    ... estimation = { modified = false }
    ... ''')
    >>> run = qb.run_study("study.toml", progress=False)
    >>> round(run["baseline"].mode.params["rho"], 2)
    0.5
    """
    file = find_study(str(study))
    with noting() as inputs:
        plan = read_study(file).adapted(seed, variants)
        request = JobRequest(file, seed, variants=None if variants is None else tuple(plan.variants))
        with keeping(out, request, inputs, overwrite=overwrite) as keeper:
            run = _run(plan, keeper, not progress)
            with bar.showing(progress and out is not None):
                bar.report("Writing the report")
                keeper.finish(run)
    return run


def _run(study: Study, keeper: Keeper, quiet: bool) -> Run:
    """Each estimate is kept as it ends, so an interruption during the long inference loses none."""
    announce = (lambda _: None) if quiet else bar.log
    for_target, for_models = split(jax.random.key(study.seed))
    if study.unmatched is not None:
        with bar.showing(not quiet, "Target"):
            target = describe_target(study.unmatched, for_target, study.levels)
        return Run({}, title=study.title, credit=study.credit, seed=study.seed, level=study.level, _description=target)
    posteriors = _posteriors(study, for_target, quiet, announce)
    composite, jobs = study.composite, dict(posteriors)
    if composite is not None:
        jobs = (jobs if composite.alone else {}) | {COMPOSITE: composite.posterior(posteriors)}
    outcomes: dict[str, Fit | str] = {}
    approximations = {name: approximation_in(study.variants[name], one) for name, one in posteriors.items()}
    cautions = {name: cautions_of(study.variants[name], one) for name, one in posteriors.items()}
    for caution in dict.fromkeys(line for lines in cautions.values() for line in lines):
        warn(f"{', '.join(name for name, lines in cautions.items() if caution in lines)}: {caution}")

    def compute(name: str) -> Fit:
        key = key_for(for_models, name)
        if composite is not None and name == COMPOSITE:
            every = [f"{model}: {line}" for model, lines in cautions.items() for line in lines if model not in jobs]
            return annotated(
                composite.estimate(jobs[name], posteriors, key), joint_approximation(approximations), every
            )
        start = usable_start(jobs[name], study.variants[name].start)
        fit = estimate(jobs[name], key, progress=False, start=start, **study.estimation)
        return annotated(fit, approximations[name], cautions[name])

    def estimate_one(name: str) -> None:
        try:
            fit, is_resumed = keeper.estimate(name, (), lambda: compute(name))
            remember(fit, jobs[name])
            outcomes[name], line = fit, heading_of(fit) + " (from the interrupted run)" * is_resumed
        except InputError as error:
            outcomes[name] = line = " ".join([str(error), *cautions.get(name, ())])
        announce(f"[{len(outcomes)}/{len(jobs)}] {name}: {line}")

    # Two jobs run at once, so that one's compiling or work on the host overlaps the other's on the devices.
    # The first model runs alone, since the others would wait for the same programs.
    # A composite takes longest, so it starts before the others.
    first, *others = jobs
    others.sort(key=lambda name: composite is None or name != COMPOSITE)
    with single_threaded_blas(), ThreadPoolExecutor(2) as pool:
        with bar.showing(not quiet, first), bar.announcing(not quiet):
            estimate_one(first)
        with bar.showing(not quiet, "Variants"):
            _wait_for([pool.submit(estimate_one, name) for name in others])
    fits = {name: fit for name in jobs if isinstance(fit := outcomes[name], Fit)}
    failures = {name: why for name in jobs if isinstance(why := outcomes[name], str)}
    if not fits:
        raise InputError(f"No model could be estimated. {next(iter(failures.values()))}")
    run = Run(fits, title=study.title, credit=study.credit, seed=study.seed, failures=failures, level=study.level)
    with keeper.guarding(run), bar.showing(not quiet, "Ranking"):
        run = study.comparison.check(run, fold_in(for_models, 1), announce)
    if (settings := study.inference) is None:
        return run
    announce("Classical inference")
    for_inference = fold_in(for_models, 0)
    problems = {
        name: settings.problem(study.variants[name], posteriors[name], fit, key_for(for_inference, name))
        for name, fit in fits.items()
        if name in study.variants
    }
    with keeper.guarding(run), bar.showing(not quiet, "Inference"):
        found = settings.infer(problems, for_inference)
    return dataclasses.replace(
        run,
        inference={name: result for name, result in found.items() if isinstance(result, Inference)},
        failures=failures | {name: why for name, why in found.items() if isinstance(why, str)},
    )


def _posteriors(
    study: Study, key: PRNGKeyArray, quiet: bool, announce: Callable[[str], None]
) -> dict[str, QuasiPosterior]:
    matchings = {name: study.matchings[name] for name in study.variants if name in study.matchings}
    with bar.showing(not quiet and bool(matchings), "Target"):
        targets = make_targets((matching.make_target for matching in matchings.values()), key)
    for target in targets.values():
        step = step_of(target)
        announce(repr(target) + f", so the model's period is {step}" * bool(step))
    for line in dict.fromkeys(str(variant.gmm) for variant in study.variants.values() if variant.gmm is not None):
        announce(line)
    with bar.showing(not quiet and bool(study.weights_from), "Weights"):
        of_gmm = gmm_posteriors(study.variants, study.weights_from, key)
    posteriors: dict[str, QuasiPosterior] = {}
    for name, variant in study.variants.items():
        if name in of_gmm:
            posteriors[name] = of_gmm[name]
            continue
        if variant.own is not None:
            with variant.section.blame():
                posteriors[name] = with_priors(variant.own, variant.priors).fix(**variant.fixed)
            continue
        criterion: Criterion | None = variant.likelihood
        if criterion is None:
            criterion = _distance(variant, matchings[name], targets[matchings[name].make_target], key)
        elif not posteriors:
            announce(repr(criterion))
        with variant.section.blame():
            posteriors[name] = QuasiPosterior(criterion, variant.priors).fix(**variant.fixed)
    return posteriors


def _wait_for(jobs: list[Future[None]]) -> None:
    bar.report(f"0 of {len(jobs)} done")
    try:
        for done, job in enumerate(as_completed(jobs), 1):
            job.result()
            bar.report(f"{done} of {len(jobs)} done", done / len(jobs))
    finally:
        for job in jobs:
            job.cancel()


def _distance(variant: Variant, matching: Matching, target: Target, key: PRNGKeyArray) -> MinimumDistance:
    """All variants simulate with the same random numbers, so that their differences are not noise."""
    recipe = dataclasses.replace(matching.recipe, key=key_for(key, "the model's simulation"))
    with variant.section.blame():
        f = matching.make_target.moments(variant.model, target, recipe, variant.observables)
        if isinstance(weighting := matching.weighting, dict):
            weighting = tapered_weights(MinimumDistance(f, target).target, **weighting)  # with a simulation's noise
        if recipe.news:
            g = recipe.section.values.get("news_g")
            return NewsDistance(variant.model, target, weighting=weighting, g=g, **recipe.news)
        return MinimumDistance(f, target, weighting=weighting)

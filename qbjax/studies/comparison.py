"""Reads a study file's `[comparison]`, and finds how sure the run's ranking is."""

import dataclasses
from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor

from jaxtyping import PRNGKeyArray

from qbjax.report.run import Checks, Run, ranked_fits, with_checks
from qbjax.results.errors import InputError, check_count, check_names
from qbjax.studies.section import Section
from qbjax.studies.target_plan import TargetPlan
from qbjax.target import SET_IDENTIFIED
from qbjax.workflows.fit import Fit
from qbjax.workflows.prior_sensitivity import sensitivity_of, why_no_sensitivity
from qbjax.workflows.resampling import Resampled, check_resamples, fewest_resamples, resample, why_no_resampling

_RESAMPLES = 80  # four beyond each end of a 90% interval
_NOT_RESAMPLED = (
    "The ranking has no sampling error, because the target is only set-identified. Its spread is not that of another "
    "sample, so it was not resampled."
)


@dataclasses.dataclass(frozen=True)
class ComparisonSettings:
    resamples: int = _RESAMPLES
    source: str = "auto"
    prior_sensitivity: bool = True
    is_asked_for: bool = False
    """Whether the study itself asks for resamples. If not, models that cannot have them need no note."""

    def check(self, run: Run, key: PRNGKeyArray, announce: Callable[[str], None]) -> Run:
        """The priors are changed on the host, while the devices resample."""
        fits = ranked_fits(run)
        with ThreadPoolExecutor(1) as pool:
            is_wanted = self.prior_sensitivity and fits and not why_no_sensitivity(fits)
            sensitivity = pool.submit(sensitivity_of, fits, None, run.comparison.reference) if is_wanted else None
            resampled, missing = self._resample(fits, key, announce)
        return with_checks(run, Checks(resampled, None if sensitivity is None else sensitivity.result(), missing))

    def _resample(
        self, fits: Mapping[str, Fit], key: PRNGKeyArray, announce: Callable[[str], None]
    ) -> tuple[Resampled | None, str]:
        """If it cannot be done it leaves a note, and does not cost the estimates."""
        has_covariance = any(fit.target is not None and fit.target.covariance is not None for fit in fits.values())
        if not self.resamples or not (self.is_asked_for or (has_covariance and not why_no_resampling(fits))):
            return None, ""
        if any(fit.target is not None and fit.target.set_identified for fit in fits.values()):
            return None, _NOT_RESAMPLED
        announce(f"Resampling the target {self.resamples} times")
        modified = all(fit.evidence.minimum is not None for fit in fits.values())
        try:
            return resample(fits, key, self.resamples, self.source, modified=modified, thorough=self.is_asked_for), ""
        except InputError as error:
            return None, f"The ranking has no sampling error. {error}"


def read_comparison(root: Section, level: float, source: TargetPlan | None, *, has_target: bool) -> ComparisonSettings:
    section = root.section("comparison").expect({}, {"resamples": int, "source": str, "prior_sensitivity": bool})
    is_asked_for = bool(section.values.get("resamples", "source" in section))
    given = {"resamples": max(_RESAMPLES, fewest_resamples(level))} | dict(section.values)
    settings = ComparisonSettings(**given, is_asked_for=is_asked_for)  # type: ignore[arg-type]
    with section.blame():
        if check_count(settings.resamples, "resamples", 0):
            check_resamples(settings.resamples, level)
        check_names([settings.source], ("auto", "bootstrap", "normal"), "source")
        if is_asked_for and not has_target:
            raise InputError("Resampling draws new targets, and this study matches none. Leave it out.")
        if is_asked_for and source is not None and source.set_identified:
            raise InputError(f"Resampling needs point-identified responses. Write resamples = 0. {SET_IDENTIFIED}")
        obstacle = "needs responses from [var]" if source is None else source.why_no_bootstrap
        if settings.source == "bootstrap" and obstacle:
            raise InputError(f'source = "bootstrap" {obstacle}. Write "normal".')
    return settings

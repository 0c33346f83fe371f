"""A paper's words for columns, estimators, priors, doubts and notes. They are plain text, which the report uses too."""

import dataclasses
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from qbjax.results.status import Code, Status

Heading = str | tuple[str, str]
"""A column's title, or that of its group and its own."""


@dataclasses.dataclass(frozen=True)
class Paper:
    """How a result's table differs in a paper."""

    caption: str
    stub: str = ""
    """The heading of the rows, where their index has no name. Commas separate those of several levels."""
    facts: Sequence[str] = ()
    """Sentences that go before the notes."""
    notes: Sequence[str] | None = None
    """In place of the result's own."""
    columns: Sequence[str] | None = None
    """Those to show by default, if not all."""
    headings: Mapping[Any, Heading] = dataclasses.field(default_factory=dict)
    of_variables: bool = False
    """Whether the columns have the user's names, which are not put into words."""
    statuses: Mapping[tuple[Any, Any], Status] = dataclasses.field(default_factory=dict)
    """Those of single figures by row and column, or of a whole row if the column is None."""
    status: Status | None = None
    """That of the whole table, if it is not the result's."""


PRIOR = "Prior (mean, s.d.)"

_HEADINGS = {
    **{"se": "Std. error", "sd": "S.d.", "sandwich_se": "Sandwich std. error"},
    **{"rhat": "R̂", "ess": "Effective draws", "moved": "Moved from prior", "shift": "Shift of the median"},
    **{"spread_ratio": "Ratio of spreads", "log_qml": "Log QML", "modified": "Modified log QML"},
    **{"difference_se": "Monte Carlo error", "probability_se": "Monte Carlo error", "method": "Estimator"},
    **{"aic": "AIC", "bic": "BIC", "mse": "Mean squared error", "p_value": "p-value", "reached_by": "Searches"},
}

_ESTIMATORS = {
    "laplace": "Laplace approximation",
    "laplace-criterion": "Laplace approximation (criterion's Hessian)",
    "geweke": "modified harmonic mean (Geweke)",
    "swz": "modified harmonic mean (Sims-Waggoner-Zha)",
    "chib-jeliazkov": "Chib-Jeliazkov",
    "chib-jeliazkov-estimated": "Chib-Jeliazkov (estimated covariance)",
    "bridge": "bridge sampling",
    "smc": "sequential Monte Carlo",
    "smc+bridge": "sequential Monte Carlo with bridge sampling",
}

_DOUBTS = {
    Code.INDETERMINATE: "the model has many stable solutions",
    Code.EXPLOSIVE: "the model has no stable solution",
    Code.NO_STEADY_STATE: "no steady state was found",
    Code.NOT_CONVERGED: "the computation did not converge",
    Code.AT_EDGE: "it is set by an edge of the parameter space",
    Code.NOT_IDENTIFIED: "some parameters are not identified, or only weakly",
    Code.UNDEFINED: "the function is not finite",
    Code.UNRELIABLE: "the diagnostics do not support it",
    Code.EMPTY: "the test rejects every value of the parameters",
    Code.REFUSED: "it asks for something that is not supported",
}

_FAMILIES = {"InvGamma1": "Inv. gamma I", "InvGamma2": "Inv. gamma II"}

# A message gives its cause in statements, and then its remedy in commands, which begin with one of these verbs.
_ADVICE = re.compile(
    r"(Or \w+|If [^,]+, (match|use|pass|give|try)|Add|Ask|Build|Call|Check|Choose|Consider|Correct|Drop|Fix|Give|Keep|"
    r"Leave|Let|Look|Lower|Make|Match|Mend|Move|Narrow|Pass|Pool|Raise|Rely|Remove|Report|Rescale|Restore|Run|Set|"
    r"Supply|Take|Tighten|Truncate|Try|Use|Widen|Write) "
)
_CODE = re.compile(r"""\b(qb|jnp|jax|np|model)\.[a-zA-Z]|\w=(["']|True|False|[\s.,]|$)|\w\(\)|\bmethod,? "\w+"|`""")
_REWORDED = {
    r"^The posterior has one dominant interior mode, the chains mixed, and the estimators agree\.$": "",
    r"^A NaN in the data does that.*": "",
    r"It is not complete": "The experiment is not complete",
    r": (use|set) \w+(=.*)?\.$": ".",
    r" \(\w+=\w+\)": "",
    r", (ok|unique)\b(?=[.,]|$)": "",
    r", reached by \d+ of \d+ starts": "",
    r"\bdouble_bootstrap\b": "the double bootstrap",
    r"\bThe irf_matching_file\b": "The function that transforms the responses",
    r"\bposterior sd\b": "posterior standard deviation",
    r"\(sd ": "(standard deviation ",
    r"\bLaplace's figure\b": "the Laplace approximation",
    r"\bR-hat\b": "R̂",
    r"\bNaN\b": "undefined",
    r"\b(?:numpyro\.)?[A-Z]\w+\(\w+=[^()]*\)(?:\.truncated\([^()]*\))*": lambda found: prior_in_words(found[0]),
}


def capitalised(text: str) -> str:
    return text[:1].upper() + text[1:]


def heading_in_words(column: object) -> Heading:
    name = str(column)
    if found := re.fullmatch(r"adjusted (.+)", name):
        return "Adjusted", str(heading_in_words(found[1]))
    if found := re.fullmatch(r"autocorr (\d+)", name):
        return "Autocorrelation at lag", found[1]
    if found := re.fullmatch(r"critical_value_(.+)", name):
        return f"{found[1]} critical value"
    return _HEADINGS.get(name) or capitalised(name.replace("_", " "))


def estimator_in_words(method: str) -> str:
    return _ESTIMATORS.get(method, method)


def doubt_in_words(status: Status) -> str:
    """A clause on why a figure cannot be trusted."""
    return _DOUBTS[Code(int(status.code))]


def prior_in_words(description: str) -> str:
    """From the prior's `repr`, which is all that a saved run keeps: `Beta(mean=0.5, sd=0.2)` is Beta (0.5, 0.2)."""
    if found := re.fullmatch(r"(.+?)(?:\.truncated\([^()]*\))*\.truncated\((.+), (.+)\)", description):
        return f"{prior_in_words(found[1])} cut to {_support(found[2], found[3])}"
    if found := re.fullmatch(r"(\w+)\(lower=(.+), upper=(.+)\)", description):
        return f"{found[1]} on {_support(found[2], found[3])}"
    if found := re.fullmatch(r"(\w+)\(mean=(\S+), sd=([^,]+)(?:, lower=([^,]+))?(?:, upper=(.+))?\)", description):
        family, mean, sd, lower, upper = found.groups()
        support = f" on {_support(lower, upper or 'inf')}" if lower else ""
        return f"{_FAMILIES.get(family, family)} ({_setting(mean)}, {_setting(sd)}){support}"
    if found := re.fullmatch(r"(.+\))(, [\w ]+)", description):
        return prior_in_words(found[1]) + found[2]
    description = re.sub(r"\(\w+\(([^()]*)\), \1\)", r"(\1)", description)  # a base that repeats the settings
    words = re.sub(r"(?<=[a-z])(?=[A-Z(])|(?<=[A-Z])(?=\()", " ", description.removeprefix("numpyro."))
    return words.replace(" Distribution", "").replace("=", " ").replace("_", " ")


def _setting(text: str) -> str:
    return re.sub(r"^-?\d*\.\d{5,}(e.+)?$", lambda found: f"{float(found[0]):.4g}", text).replace("inf", "∞")


def _support(lower: str, upper: str) -> str:
    return f"{'(' if 'inf' in lower else '['}{_setting(lower)}, {_setting(upper)}{')' if 'inf' in upper else ']'}"


def for_readers(notes: Iterable[str]) -> list[str]:
    """The sentences that say what is so, without those that tell the user what to do about it."""
    kept = []
    for note in notes:
        sentences = []
        for sentence in re.split(r"(?<=\.)\s+(?=[^\s\d])|(?<=[a-z)]\.)\s+", note.strip()):
            for pattern, words in _REWORDED.items():
                sentence = re.sub(pattern, words, sentence)  # type: ignore[call-overload]
            if sentence and not _ADVICE.match(sentence) and not _CODE.search(sentence):
                sentences.append(sentence if sentence.endswith(".") else f"{sentence}.")
        kept.append(" ".join(sentences))
    return [note for note in dict.fromkeys(kept) if note]

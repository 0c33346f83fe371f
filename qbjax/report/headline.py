"""The first sentences of the report: the finding, and whatever undercuts it."""

import math
from typing import NamedTuple

from qbjax.report.attention import miss_of_command, miss_of_fit, refused_lines
from qbjax.report.run import Run, reversal_of
from qbjax.results.levels import percent
from qbjax.results.wording import doubt_in_words
from qbjax.selection.reversal import lead_of
from qbjax.target import caveats_of, describe_instrument, has_weak_instrument
from qbjax.workflows.comparison import error_of

# The words are Kass and Raftery's (1995), for twice the log Bayes factor at 2, 6 and 10.
_STRENGTHS = ((1, "slight"), (3, "positive"), (5, "strong"), (math.inf, "very strong"))
_MOST_MISSES = 3  # a loop may estimate many times


class Sentence(NamedTuple):
    text: str
    is_doubt: bool = True


def of_models(run: Run) -> list[Sentence]:
    ranking = run.to_frame()
    ranked, first = list(ranking.dropna(subset="probability").index), ranking.index[0]
    sentences = []
    if len(ranked) > 1:
        sentences.append(Sentence(_verdict(run, *ranked[:2]), False))
        if (error := error_of(run.comparison)) is not None:
            sentences.append(Sentence(error.remarks[0], len(error.confidence_set) > 1))
        sentences.append(Sentence(reversal_of(run)))
        if doubtful := [name for name in ranked if run[name].evidence.status.failed]:
            sentences.append(Sentence(f"The ranking is in doubt, as is the log QML of {', '.join(doubtful)}."))
    if run[first].status.failed and (len(ranked) < 2 or run[first].evidence.status.ok):
        sentences.append(Sentence(f"The estimate of {first} is in doubt: {doubt_in_words(run[first].status)}."))
    if miss := miss_of_fit(run[first], run.level):
        sentences.append(Sentence(f"Even the best model, {first}, {miss}" if ranked[1:] else f"{first} {miss}"))
    targets = [fit.target for fit in run.fits.values() if fit.target is not None]
    sentences += [Sentence(describe_instrument(target), has_weak_instrument(target)) for target in targets]
    sentences += [Sentence(caveat) for target in targets for caveat in caveats_of(target)]
    return [sentence for sentence in dict.fromkeys(sentences) if sentence.text]


def _verdict(run: Run, best: str, second: str) -> str:
    if not (lead := lead_of(run[best].evidence, run[second].evidence)):
        return f"{best} and {second} are tied at the top, within Monte Carlo error."
    finding = f"{best} ranks first, {lead:.2f} log points ahead of {second}."
    if (error := error_of(run.comparison)) is not None:
        lower, upper = error.interval(best, second)
        interval = f"the {percent(run.level)} interval of that lead is {lower:.1f} to {upper:.1f}"
        return f"{finding} With sampling error, {interval}."
    if run[best].weighting in ("diagonal", "identity", "matrix"):
        return f"{finding} The weights are not the optimal ones, so the usual scale for Bayes factors does not apply."
    strength = next(word for bound, word in _STRENGTHS if lead < bound)
    return f"{finding} On the usual scale for Bayes factors, that is {strength} evidence."


def of_commands(run: Run) -> list[Sentence]:
    count, failed = len(run.commands), sum(bool(one.status.failed) for one in run.commands)
    if count == 1:
        outcome = f"The file's one command {'failed or is in doubt' if failed else 'was carried out'}."
    elif failed:
        outcome = f"{failed} of the file's {count} commands failed or {'is' if failed == 1 else 'are'} in doubt."
    else:
        outcome = f"The file's {count} commands were carried out."
    sentences = [Sentence(outcome, bool(failed))]
    if refused := len(refused_lines(run)):
        sentences.append(Sentence(f"{refused} of its other lines {'was' if refused == 1 else 'were'} refused."))
    misses = [(one.line, miss) for one in run.commands if (miss := miss_of_command(one, run.level))]
    sentences += [Sentence(f"The model estimated on line {line} {miss}") for line, miss in misses[:_MOST_MISSES]]
    return list(dict.fromkeys(sentences))

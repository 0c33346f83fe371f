"""The command `estimation`, on one sample or on each of a list."""

import dataclasses

import pandas as pd

from qbjax.commands.estimating import estimate_at
from qbjax.commands.output import Output
from qbjax.commands.posterior_analysis import posterior_analysis
from qbjax.commands.session import Session
from qbjax.commands.smoothing import after_estimation, calib_smoother
from qbjax.modfile.options import Options, Setting
from qbjax.modfile.problem import posterior_at
from qbjax.modfile.steps import Step
from qbjax.results.status import inherited, verdict


def estimation(step: Step, session: Session) -> Output:
    lists = [name for name in ("nobs", "first_obs") if step.options.is_list(name)]
    if len(lists) > 1:
        raise step.options.error("nobs", "Give a list for nobs or for first_obs, and one number for the other.")
    return _on_each_sample(step, session, lists[0]) if lists else _on_one_sample(step, session)


def _on_one_sample(step: Step, session: Session) -> Output:
    if not step.space.rows and step.options.flag("smoother"):
        return calib_smoother(step, session)
    output = estimate_at(step, session, posterior_at(step))
    return output | after_estimation(step, session) | posterior_analysis(step, session)


def _on_each_sample(step: Step, session: Session, option: str) -> Output:
    """Recursive or rolling estimation. As in Dynare, the results of the last sample are the command's own."""
    outputs, estimates = {}, {}
    for value in sorted(set(step.options.numbers(option))):
        one = Setting(label := f"{value:g}", step.options.settings[option].line)
        own = dataclasses.replace(step, options=Options({**step.options.settings, option: one}))
        outputs[label] = last = _on_one_sample(own, session)
        if session.estimate is not None and session.estimate.step is own:
            estimates[label] = session.estimate.params
    kept = ("model", "initial", "forecast", "lower", "upper")
    samples = {
        label: {"status": output.status.name} | {key: output.fields[key] for key in kept if key in output.fields}
        for label, output in outputs.items()
    }
    return last | Output(
        verdict(*(inherited(output.status) for output in outputs.values())),
        {f"Estimates by {option}": pd.DataFrame(estimates).T.rename_axis(option)} if estimates else {},
        fields={"samples": samples},
        notes=[f"The other tables are those of the last sample, with {option}={label}."],
    )

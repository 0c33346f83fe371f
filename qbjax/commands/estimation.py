"""The command `estimation`."""

from qbjax.commands.estimating import estimate_at
from qbjax.commands.output import Output
from qbjax.commands.posterior_analysis import posterior_analysis
from qbjax.commands.session import Session
from qbjax.commands.smoothing import after_estimation, calib_smoother
from qbjax.modfile.problem import posterior_at
from qbjax.modfile.steps import Step


def estimation(step: Step, session: Session) -> Output:
    if not step.space.rows and step.options.flag("smoother"):
        return calib_smoother(step, session)
    output = estimate_at(step, session, posterior_at(step))
    return output | after_estimation(step, session) | posterior_analysis(step, session)

"""The command `estimation`."""

from qbjax.commands.estimating import estimate_at
from qbjax.commands.output import Output
from qbjax.commands.posterior_analysis import posterior_analysis
from qbjax.commands.session import Session
from qbjax.modfile.problem import posterior_at
from qbjax.modfile.steps import Step


def estimation(step: Step, session: Session) -> Output:
    output = estimate_at(step, session, posterior_at(step))
    return output | posterior_analysis(step, session)

import numpy as np
import pytest

import qbjax as qb
from qbjax.modfile.restricted_prior import why_excluded
from qbjax.posterior.given_point import log_density_at
from qbjax.posterior.quasi_posterior import restriction_of
from tests.commands.economy import ANSWERS, FOLDER, write

ROWS = "varobs g p; estimated_params; rho, 0.7, beta_pdf, 0.5, 0.2; end;"
COMMAND = "estimation(datafile='series.csv', mode_compute=0, mh_replic=0);"


def test_each_row_holds_where_it_does_for_dynare():
    prior = restriction_of(qb.read_mod(FOLDER / "restricted.mod").file.posterior())
    lines = [bound.source for bound in (*prior.bounded.responses, *prior.bounded.moments)]
    for answer in ANSWERS["restricted"]:
        assert [line not in prior.broken(answer["params"]) for line in lines] == answer["holds"]


@pytest.mark.slow
def test_the_kernel_is_dynares():
    """The file has both blocks, an endogenous prior with a measurement error, and a function file."""
    posterior = qb.read_mod(FOLDER / "restricted.mod").file.posterior()
    for answer in ANSWERS["restricted"]:
        expected = -np.inf if answer["kernel"] is None else answer["kernel"]
        assert log_density_at(posterior, answer["params"]) == pytest.approx(expected, abs=1e-6)


@pytest.mark.slow
def test_relative_responses_are_to_a_shock_of_100_and_a_later_block_replaces(tmp_path):
    blocks = "irf_calibration; g, e, -; end; irf_calibration(relative_irf); g(3), e, [0, 100*rho^2]; end;"
    posterior = qb.read_mod(write(tmp_path, ROWS + blocks + COMMAND)).file.posterior()
    assert not restriction_of(posterior).broken({"rho": 0.69})
    assert "line 18: g(3), e, [0, 100*rho^2]" in why_excluded(posterior, {"rho": 0.71})


def test_the_priors_alone_warn(tmp_path):
    file = qb.read_mod(write(tmp_path, ROWS + "moment_calibration; g, p, +; end;" + COMMAND)).file
    with pytest.warns(qb.QbjaxWarning, match="leave out moment_calibration"):
        _ = file.priors


@pytest.mark.parametrize(
    ("statements", "message"),
    [
        ("irf_calibration; g(0), e, +; end;" + COMMAND, "The impact is period 1"),
        ("irf_calibration; g(3:1), e, +; end;" + COMMAND, "a rising range"),
        ("irf_calibration; g, p, +; end;" + COMMAND, "shock"),
        ("irf_calibration; g, e, [1, 0]; end;" + COMMAND, "Put the lower limit first"),
        ("irf_calibration; g, e, 1; end;" + COMMAND, r"Expected \+, - or"),
        ("moment_calibration; g(1), p, +; end;" + COMMAND, "Expected `y, x"),
        ("moment_calibration; g, p, +; end; options_.hp_filter = 1600;\n" + COMMAND, "filtered moments"),
        (COMMAND.replace(")", ", endogenous_prior, lik_init=2)"), "needs stationary series"),
        (COMMAND.replace(")", ", endogenous_prior, nobs=8)"), "needs 10 of them, not 8"),
    ],
)
def test_refusals(tmp_path, statements, message):
    with pytest.raises(qb.InputError, match=message):
        qb.read_mod(write(tmp_path, ROWS + statements)).file.posterior()

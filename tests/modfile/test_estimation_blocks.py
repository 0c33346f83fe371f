import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import qbjax as qb
from qbjax.posterior.density import Density, constrain, prior_positions
from tests.modfile import read
from tests.problems import DATA


@pytest.mark.filterwarnings("ignore:.*has no calibrated value")
def test_every_row_of_the_prior_table_has_dynares_density():
    with pytest.warns(qb.QbjaxWarning, match="line 15.*mean of 1.1"):
        priors = qb.read_mod(DATA / "mod" / "priors.mod").file.priors
    table = pd.read_csv(DATA / "dynare_priors.csv")
    assert set(priors) == set(table["parameter"])
    # Dynare 7.2 adds the shift of p10 to its mean. With the stated 0.9, the shape and the scale are these.
    shape, at = 2 + (0.7 / 0.6) ** 2, table["parameter"] == "p10"
    table.loc[at, "log_density"] = stats.invgamma.logpdf(table.loc[at, "value"], shape, 0.2, 0.7 * (shape - 1))
    for name, rows in table.groupby("parameter"):
        np.testing.assert_allclose(
            priors[name].log_prob(rows["value"].to_numpy()), rows["log_density"], atol=1e-6, err_msg=name
        )
    assert priors["p14"].log_prob(0.96) == priors["p5"].log_prob(-1.1) == -np.inf


def test_truncated_and_shifted_priors_are_drawn_from_their_densities():
    cases = {
        "both": (qb.priors.Normal(0, 1).truncated(-0.5, 3), stats.truncnorm(-0.5, 3)),
        "above": (qb.priors.Normal(0, 1).truncated(upper=0.5), stats.truncnorm(-np.inf, 0.5)),
        "below": (qb.priors.Gamma(1, 1).truncated(2), stats.expon(2)),
        "beta": (qb.priors.Beta(0, np.sqrt(0.2), lower=-1, upper=1), stats.beta(2, 2, -1, 2)),
        "weibull": (qb.priors.Weibull(3, 2, lower=1), stats.expon(1, 2)),
    }
    density = Density(None, {name: prior for name, (prior, _) in cases.items()}, {}, None)
    x, _ = constrain(density, prior_positions(density, jax.random.key(0), 20_000))
    for name, values in zip(density.names, np.transpose(x), strict=True):
        assert stats.kstest(values, cases[name][1].cdf).pvalue > 1e-4, name
    masses = dict(zip(density.names, np.exp(density.log_prior_masses()), strict=True))
    assert (masses["above"], masses["below"], masses["beta"]) == pytest.approx((stats.norm.cdf(0.5), np.exp(-2), 1))


def test_later_blocks_and_their_companions(tmp_path):
    after = """top = 0.95;
    estimated_params; rho, 0.5, 0, 1; beta, normal_pdf, 0.9, 0.1; stderr e; stderr y, gamma_pdf, 1, 1; end;
    estimated_params_bounds; stderr e, 0, 2*top; end;
    estimated_params_init(use_calibration); end;
    estimated_params_remove; beta; end;
    estimation(datafile=data);
    estimated_params(overwrite); beta, normal_pdf, 0, 1; end;"""
    model = read(tmp_path, after=after)
    described = {name: repr(prior) for name, prior in model.file.priors.items()}
    assert described == {
        "rho": "Flat(lower=0, upper=1)",
        "stderr_e": "Flat(lower=0, upper=1.9)",
        "stderr_y": "Gamma(mean=1, sd=1)",
    }
    assert list(model.parameters) == ["rho", "beta"]
    assert model.solve({"stderr_e": 2.0}).irf(0)[0, 1, 0] == pytest.approx(2)


def test_matched_responses_make_a_target(tmp_path):
    after = """path = [0.3 0.2];
    matched_irfs;
      var y; varexo e; periods 1, 2:3; values 0.5, (path); weights 4, 25;
      varexo e; var x; periods 2 4; values -0.1 0.2;
    end;
    matched_irfs_weights; x(4), e, x(4), e, 100; end;"""
    target = read(tmp_path, after=after).file.target(nobs=80)
    assert target.labels == (("e", "y", 0), ("e", "y", 1), ("e", "y", 2), ("e", "x", 1), ("e", "x", 3))
    np.testing.assert_allclose([target.estimate, target.se], [[0.5, 0.3, 0.2, -0.1, 0.2], [0.5, 0.2, 0.2, 1, 0.1]])


@pytest.mark.parametrize(
    ("after", "message"),
    [
        ("estimated_params; rho, beat_pdf, 0.5, 0.1; end;", "line 13.*Did you mean 'beta_pdf'"),
        ("estimated_params; rho, beta_pdf, 0.5, 0.6; end;", "line 13.*impossible"),
        ("estimated_params; rho, 0.5, 1, inf; end;", "starting value 0.5 is outside"),
        ("estimated_params; rho, 0.5, 2, 3, beta_pdf, 0.5, 0.1; end;", "no mass between"),
        ("estimated_params; roh, beta_pdf, 0.5, 0.1; end;", "Did you mean 'rho'"),
        ("d = importdata('x');\nmatched_irfs; var y; varexo e; periods 1:2; values (d); end;", "line 13.*loads a file"),
        ("matched_irfs; var y; varexo e; periods 1 2 3; values 1 2; end;", "do not line up"),
    ],
)
def test_a_bad_block_fails_when_it_is_asked_for(tmp_path, after, message):
    file = read(tmp_path, after=after).file
    with pytest.raises(qb.InputError, match=message):
        _ = file.target(nobs=9) if "matched" in after else file.priors

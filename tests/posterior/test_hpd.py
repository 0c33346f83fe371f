import arviz
import numpy as np
import pytest
from scipy import stats

import qbjax as qb
from qbjax.posterior.hpd import shortest_interval
from tests import problems


@pytest.mark.parametrize("level", [0.5, 0.68, 0.9, 0.999])
def test_the_intervals_are_those_of_arviz(level):
    draws = qb.load(problems.DATA / "run-1")["matched"].draws
    table = draws.hpd(level=level)
    assert list(table.index) == list(draws.names)
    for name, values in draws.params.items():
        assert table.loc[name, ["lower", "upper"]].tolist() == arviz.hdi(values.ravel(), hdi_prob=level).tolist()
    with pytest.raises(qb.InputError, match="level must be"):
        draws.hpd(level=90)


def test_an_exponential_has_its_interval_at_zero():
    values = stats.expon.ppf((np.arange(10_000) + 0.5) / 10_000)
    np.testing.assert_allclose(shortest_interval(values, 0.9), [0, np.log(10)], atol=1e-3)

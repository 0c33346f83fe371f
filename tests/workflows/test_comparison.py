import math

import numpy as np
import pytest

import qbjax as qb
from qbjax.criteria.scale import Scale


def evidence(log_qml, se, status="ok"):
    return qb.Evidence(
        log_qml, se, qb.Status.named(status), "bridge", "", {}, 0.0, False, None, None, _scale=Scale("", "")
    )


def test_differences_and_probabilities():
    table = qb.compare({"worse": evidence(1000.0, 0.03), "better": evidence(1000 + math.log(3), 0.04)})
    worse = table.to_frame().loc["worse"]
    assert table.best == "better"
    assert table.probabilities == pytest.approx({"better": 0.75, "worse": 0.25})
    assert (worse["difference"], worse["difference_se"]) == pytest.approx((-math.log(3), 0.05))
    assert worse["probability_se"] == pytest.approx(0.75 * 0.25 * 0.05)


def test_reference_and_prior():
    table = qb.compare(
        {"a": evidence(0.0, 0.1), "b": evidence(math.log(3), 0.1)}, reference="a", prior_probabilities={"a": 9, "b": 1}
    )
    assert table.probabilities == pytest.approx({"a": 0.75, "b": 0.25})
    assert table.to_frame()["difference"].tolist() == pytest.approx([0, math.log(3)])


def test_a_failed_model_comes_last_with_a_warning():
    with pytest.warns(qb.QbjaxWarning, match="failed: "):
        table = qb.compare({"failed": evidence(math.nan, math.nan, "at edge"), "fine": evidence(-5.0, 0.1)})
    assert table.models == ("fine", "failed")
    np.testing.assert_equal(table.probabilities, {"fine": 1.0, "failed": math.nan})


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"reference": "bass"}, "Did you mean 'base'"),
        ({"prior_probabilities": {"base": -1}}, "positive"),
        ({"modified": True}, "modified=True"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(qb.InputError, match=message):
        qb.compare({"base": evidence(0.0, 0.1)}, **options)

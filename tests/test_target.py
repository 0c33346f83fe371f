import numpy as np
import pytest

import qbjax as qb


@pytest.mark.parametrize(
    ("estimate", "options", "message"),
    [
        ([1, np.nan], {"covariance": np.eye(2)}, "entry 1 of the target is nan"),
        ([1, 2], {"covariance": np.diag([1, 0])}, "variance of entry 1 of the target is zero"),
        ([1, 2], {"se": [1, -1]}, "must be positive"),
        ([1, 2], {"covariance": [[1, np.nan], [np.nan, 1]]}, "is nan"),
        ([1, 2], {"covariance": [[1, 0.5], [0, 1]]}, "symmetric"),
        ([1, 2], {"covariance": [[1, 2], [2, 1]]}, "negative eigenvalue"),
        ([1, 2], {"covariance": [1, 2]}, "Pass standard errors as se="),
        ([[1, 2]], {"se": [1, 2]}, "must be a vector"),
        ([1, 2], {}, "either covariance"),
        ([1, 2], {"se": [1, 1], "nobs": 0}, "nobs must be"),
        ([1, 2], {"se": [1, 1], "labels": [("e", "y", 0)]}, "each of the 2 moments"),
    ],
)
def test_bad_targets(estimate, options, message):
    with pytest.raises(qb.InputError, match=message):
        qb.Target(estimate, **({"nobs": 10} | options))


def test_only_the_modified_qml_needs_the_number_of_observations():
    target = qb.Target([0.9, 1.1], se=[0.1, 0.1])
    assert (target.nobs, repr(target)) == (None, "Target(2 moments, standard errors only)")
    criterion = qb.MinimumDistance(lambda params: params["mu"] * np.ones(2), target)
    with pytest.raises(qb.InputError, match="Make the target with nobs="):
        qb.evidence(qb.QuasiPosterior(criterion, {"mu": qb.priors.Normal(0, 1)}), 0, modified=True)

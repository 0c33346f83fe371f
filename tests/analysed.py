"""One small model for the tests of responses, moments and forecasts, with Dynare's answers for it."""

import functools
import json

import numpy as np

import qbjax as qb
from tests.problems import DATA

FILE = DATA / "mod" / "analysis.mod"
DYNARE = json.loads(FILE.with_suffix(".json").read_text())


@functools.cache
def model():
    return qb.read_mod(FILE)


def assert_close(ours, theirs, atol=1e-10):
    """Dynare's NaN is stored as null."""
    np.testing.assert_allclose(np.array(ours, float), np.array(theirs, float), rtol=1e-8, atol=atol)

import jax
import pytest

import qbjax as qb
from benchmarks.qml_accuracy import SIMULATED, reference

KEY = jax.random.key(0)
REFERENCE = reference()


@pytest.mark.slow
@pytest.mark.parametrize("name", REFERENCE)
def test_every_estimator_against_the_exact_figure(name):
    posterior, exact = REFERENCE[name]
    result = qb.evidence(posterior, KEY, method=[*SIMULATED, "quadrature", "laplace", "laplace-criterion"])
    figures, on_a_ridge = result.estimates | {"auto": result}, "theta" in name
    for method in SIMULATED:
        assert figures[method].status.ok
        assert figures[method].log_qml == pytest.approx(exact, abs=0.1 if on_a_ridge else 0.05)
    assert figures["quadrature"].log_qml == pytest.approx(exact, abs=1e-4)
    for method in ("laplace", "laplace-criterion"):
        assert figures[method].status == "not identified" if on_a_ridge else abs(figures[method].log_qml - exact) < 0.05


@pytest.mark.slow
def test_the_papers_walk_on_a_ridge_is_flagged():
    posterior, _ = REFERENCE["five: xi_p, theta; sigma=1"]
    draws = qb.sample(posterior, KEY, method=qb.RandomWalk(scale=0.001, ridge=2.0**-26), chains=1, draws=50_000)
    with pytest.warns(qb.QbjaxWarning, match="by geweke is unreliable"):
        qb.evidence(posterior, KEY, method="geweke", draws=draws)

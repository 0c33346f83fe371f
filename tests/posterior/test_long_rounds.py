"""Posteriors that tempering cannot follow, or on which short rounds cannot shape a proposal."""

import jax
import numpy as np
import pytest

import qbjax as qb
from qbjax.posterior import mode as modes
from qbjax.posterior.evaluation import evaluate
from qbjax.posterior.quasi_posterior import density_of
from qbjax.posterior.samplers import warm_up
from qbjax.posterior.samplers.metropolis import first_moves, run_chains
from qbjax.runtime.parameters import replace_field
from tests import problems

KEY = jax.random.key(0)


def lagging(mode, log_points):
    population = modes.population_of(mode)
    return replace_field(mode, "_population", population._replace(log_integrals=population.log_integrals - log_points))


def test_chains_start_at_the_modes_if_tempering_fell_far_short():
    problem = problems.two_modes()
    mode = qb.find_mode(problem.posterior, KEY)
    assert not modes.is_beyond_tempering(lagging(mode, 20))
    result = qb.evidence(problem.posterior, KEY, mode=lagging(mode, 40))
    assert (result.method, result.status.name) == ("bridge", "ok")
    assert "2 separate modes" in result.reason
    assert result.log_qml == pytest.approx(problem.log_qml, abs=4 * result.se)


def test_a_mode_on_an_edge_is_never_a_reason_to_skip_tempering():
    assert not modes.is_beyond_tempering(lagging(qb.find_mode(problems.edge().posterior, KEY), 100))


def test_nor_are_more_modes_than_a_proposal_has_components():
    mode = lagging(qb.find_mode(problems.two_modes().posterior, KEY), 100)
    assert modes.is_beyond_tempering(mode)
    assert not modes.is_beyond_tempering(replace_field(mode, "local_modes", mode.local_modes[:1] * 5))


def test_long_rounds_mend_a_proposal_that_is_far_too_narrow():
    problem = problems.gaussian()
    density, moves = density_of(problem.posterior), first_moves(2)
    moves = moves._replace(scale=np.float64(1e-3), independent=np.float64(1e-9), thin=np.int64(4))
    start = evaluate(density, np.array([*problem.mean.values()]) + 0.1 * np.random.default_rng(0).normal(size=(64, 2)))
    stuck = warm_up.Warm(run_chains(density, start, moves, np.float64(1), KEY, 100).points, moves)
    assert warm_up.is_slow(stuck)
    points, moves = warm_up.persist(density, stuck, KEY)
    run = run_chains(density, points.take(np.s_[:, -1]), moves._replace(thin=np.int64(1)), np.float64(1), KEY, 200)
    assert not warm_up.is_slow(warm_up.Warm(run.points, moves))
    np.testing.assert_allclose(run.points.z.std((0, 1)), [*problem.sd.values()], rtol=0.05)

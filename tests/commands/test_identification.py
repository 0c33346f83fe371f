import numpy as np
import pytest
from scipy.linalg import solve_discrete_lyapunov

import qbjax as qb
from qbjax.dsge.model import calibrated_model_of
from qbjax.dsge.tangents import solution_tangents
from qbjax.inference.classical.rank_tests import RankTest, closest_groups
from qbjax.statespace.sensitivity import Rules, Tangents
from tests.commands.economy import ANSWERS, FOLDER, run, write


@pytest.fixture(scope="module")
def commands():
    return run(FOLDER / "identified.mod")


def test_ranks_and_groups_are_dynares(commands):
    first, second = commands
    for command, answer in zip(commands, ANSWERS["identified"], strict=True):
        results = command.results
        assert results["parameters"] == pytest.approx(answer["parameters"])
        assert {name: results["tests"][name]["rank"] for name in answer["ranks"]} == answer["ranks"]
    assert (first.results["identified"], second.results["identified"]) == (False, True)
    for name, test in first.results["tests"].items():
        assert test["collinear"] == [["kappa", "lambda"]]
        assert test["without_effect"] == ([] if name == "reduced_form" else ["nu"])
    assert "nu has no effect; kappa, lambda are collinear" in " ".join(first.notes)


def as_var(rho, kappa, mu, stderr_e, corr_e_u):
    """The observables g and p are a VAR(1): its mean, its slopes and the covariance of its errors."""
    own = (1 - np.sqrt(1 - 4 * 0.6 * 0.2)) / 1.2
    of_g, of_u = kappa / (1 - 0.6 * own - 0.6 * rho), 1 / (1 - 0.6 * own)
    impact, crossed = np.array([[1, 0], [of_g, of_u]]), corr_e_u * stderr_e * 0.3
    shocks = np.array([[stderr_e**2, crossed], [crossed, 0.09]])
    return np.array([mu, 0]), np.array([[rho, 0], [of_g * rho, own]]), impact @ shocks @ impact.T


def test_the_strength_is_that_of_a_vars_information(commands):
    params = commands[1].results["parameters"]
    _, slopes, errors = as_var(**params)
    moved = [as_var(**params | {name: value + 1e-30j}) for name, value in params.items()]
    by_mean, by_slopes, by_errors = (np.imag(part) * 1e30 for part in zip(*moved, strict=True))
    precision, by_constant = np.linalg.inv(errors), by_mean @ (np.eye(2) - slopes).T
    information = (
        by_constant @ precision @ by_constant.T
        + np.einsum("pij,qij->pq", precision @ by_slopes @ solve_discrete_lyapunov(slopes, errors), by_slopes)
        + np.einsum("pij,qji->pq", precision @ by_errors, precision @ by_errors) / 2
    )
    expected = np.array(list(params.values())) / np.sqrt(np.linalg.inv(300 * information).diagonal())
    np.testing.assert_allclose(list(commands[1].results["strength"].values()), expected, rtol=1e-3)
    assert [name for name, x in commands[0].results["strength"].items() if x is None] == ["kappa", "lambda", "nu"]


def test_the_jacobian_of_the_moments_is_dynares():
    answer, calibrated = ANSWERS["identified"][0], calibrated_model_of(qb.read_mod(FOLDER / "identified.mod"))
    equations = calibrated.solver.equations
    order = [equations.variables[k] for k in equations.structure.order]
    tangents, _ = solution_tangents(calibrated, answer["parameters"], list(answer["parameters"]))
    system = tangents.observed([order.index("g"), order.index("p")])
    np.testing.assert_allclose(system.moments(1), answer["jacobian"], atol=1e-10)


def growth(rho, sd):
    """A level and its growth rate, which is an AR(1), seen through a basis that turns with rho."""

    def rules(rho, sd):
        basis = np.array([[1, rho], [rho**2, 2]])
        lag, inverse = np.array([[1, rho], [0, rho]]), np.linalg.inv(basis)
        policy, impact = np.r_[basis @ lag, lag] @ inverse, np.r_[basis @ [[1], [1]], [[1], [1]]]
        return Rules(np.zeros(4), policy, impact, np.array([[sd**2]]))

    moved = zip(rules(rho + 1e-30j, sd), rules(rho, sd + 1e-30j), strict=True)
    return Tangents(rules(rho, sd), Rules(*(np.imag(pair) * 1e30 for pair in moved)), 0)


def test_a_stationary_series_keeps_its_moments_beside_a_unit_root():
    rho, sd = 0.6, 2.0
    assert growth(rho, sd).observed([2]) is None
    system, variance = growth(rho, sd).observed([3]), sd**2 / (1 - rho**2)
    by_variance = np.array([2 * rho / (1 - rho**2), 2 / sd]) * variance
    expected = [[0, 0], by_variance, rho * by_variance + [variance, 0]]
    np.testing.assert_allclose(system.moments(1), expected, atol=1e-10)
    np.testing.assert_allclose(system.moments(2, correlations=True)[2:], [[1, 0], [2 * rho, 0]], atol=1e-10)
    np.testing.assert_allclose(
        system.information(100), np.diag([100 / (1 - rho**2), 200 / sd**2]), rtol=1e-4, atol=1e-2
    )


def test_the_minimal_system_allows_for_a_mixing_of_the_shocks():
    """In y = b*e, the loading and the variance move the system, but a rescaling of the shock undoes that."""
    value = Rules(np.zeros(1), np.array([[0.5]]), np.array([[2.0]]), np.array([[3.0]]))
    slopes = Rules(np.zeros((3, 1)), *np.eye(3)[:, :, None, None])
    jacobian, mixing = Tangents(value, slopes, 0).observed([0]).minimal_system()
    names = ["rho", "b", "variance"]
    assert not RankTest.of(jacobian, names).flat
    assert RankTest.of(jacobian, names, mixing).flat == (("b", "variance"),)


def test_directions_that_share_a_parameter_make_one_group():
    test = RankTest.of(np.array([[1.0, 0, 2, 0, 3, 0], [0, 1, 0, 0, 0, 5]]), "abcdef")
    assert test.faults == [
        "d has no effect",
        "a, c, e are collinear (fix 2 of them)",
        "b, f are collinear (fix 1 of them)",
    ]


@pytest.mark.slow
def test_a_closed_form_that_holds_at_one_point_only_is_named(tmp_path):
    model = """var y; varexo e; parameters rho c; rho = 0.5; c = 1; model; y = c + rho*y(-1) + e; end;
    steady_state_model; y = 2*c; end; shocks; var e = 1; end;"""
    (result,) = run(write(tmp_path, "varobs y; identification;", model))
    assert result.status == "unreliable"
    assert "when rho moves" in result.status.message


def test_the_closest_group_reproduces_a_combination():
    jacobian = np.random.default_rng(0).normal(size=(9, 5))
    jacobian[:, 0] = jacobian[:, 2] - 3 * jacobian[:, 4]
    assert closest_groups(jacobian, 2)[0] == ((2, 4), pytest.approx(1))
    (other,), cosine = closest_groups(jacobian, 1)[1]
    unit = jacobian / np.linalg.norm(jacobian, axis=0)
    assert cosine == pytest.approx(abs(unit[:, 1] @ unit[:, other])) == np.sort(abs(unit[:, 1] @ unit))[-2]


@pytest.mark.slow
def test_over_the_prior_and_without_estimated_params(tmp_path):
    text = (FOLDER / "identified.mod").read_text().partition("\n")[2].partition("identification")[0]
    (over,) = run(write(tmp_path, text + "identification(prior_mc=5, advanced=1);"))
    shares = over.results["prior_mc"]["moments"]
    assert shares == {name: 100 * (name in ("kappa", "lambda", "nu")) for name in shares}
    (every,) = run(write(tmp_path, "varobs g; identification;"))
    assert every.results["tests"]["moments"]["without_effect"] == ["stderr_u", "kappa", "lambda", "phi", "nu"]
    assert "minimal_system" not in every.results["tests"]


@pytest.mark.parametrize(
    ("statements", "message"),
    [
        ("identification;", "needs observed variables"),
        ("varobs g; identification(order=2);", "Set order=1"),
        ("varobs g; identification(gsa_sample_file=1);", "Use prior_mc"),
        ("varobs g; estimated_params; stderr g, 0.1; end; identification;", "no measurement errors"),
    ],
)
def test_refusals(tmp_path, statements, message):
    (result,) = run(write(tmp_path, statements))
    assert result.status == "refused"
    assert message in result.status.message

import re
import tracemalloc

import jax
import numpy as np
import pytest
import scipy.linalg
from scipy import stats

import qbjax as qb
from qbjax.empirical.identification.signs.rotations import Rotator
from qbjax.empirical.var.ols import VARDraws
from tests.empirical.economies import as_array, economy, regression

Signs = qb.identification.Signs
DATA, _ = economy()
PAIR, _ = economy(100_000, 2)
"""So long that the reduced form is as good as known, and only the rotation's angle varies."""
X, Y = regression(PAIR, 1)
SLOPES = np.linalg.lstsq(X, Y)[0]
RESIDUALS = Y - X @ SLOPES
ROOT = np.linalg.cholesky(np.cov(RESIDUALS.T))
ANGLES = np.linspace(-np.pi, np.pi, 20_001)
COLUMNS = np.stack([np.cos(ANGLES), np.sin(ANGLES)])


def drawn(scheme, data=DATA, lags=2, **options):
    return qb.BVAR(data, lags=lags, prior="flat", identification=scheme).target(0, **{"max_horizon": 4} | options)


def angles_of(target):
    """The first shock's impact is ROOT times (cos, sin) of its angle."""
    cos, sin = np.linalg.solve(ROOT, target.draws[:, :2].T)
    return np.arctan2(sin, cos)


def distance_from(density, angles):
    return stats.kstest(angles, lambda x: np.interp(x, ANGLES, np.cumsum(density) / density.sum())).statistic


@pytest.mark.parametrize(("sign", "seen"), [("+", 1), ("-", -1)])
def test_two_variables_give_a_uniform_angle_on_the_arc_of_the_closed_form(sign, seen):
    target = drawn(Signs({"money": {"r": "+", "y": sign}}), PAIR, 1, max_horizon=0, replications=20_000)
    edge = np.arctan(-ROOT[1, 0] / ROOT[1, 1])
    lower, upper = sorted([edge, seen * np.pi / 2])
    assert stats.kstest(angles_of(target), stats.uniform(lower, upper - lower).cdf).statistic < 0.015
    assert target.acceptance == pytest.approx((upper - lower) / np.pi, rel=0.02)
    mean = ROOT @ [np.sin(upper) - np.sin(lower), np.cos(lower) - np.cos(upper)] / (upper - lower)
    np.testing.assert_allclose(target.draws.mean(0), mean, atol=0.01)


def test_a_second_shock_later_horizons_and_formulas_narrow_the_arc():
    signs = {"money": {"r": "+", "cumsum(y) + 0.2*r": {"-": [2]}}, "demand": {"r": "+", "y": {"+": [0, "long-run"]}}}
    target = drawn(Signs(signs), PAIR, 1, max_horizon=0, replications=20_000)
    slopes, first, second = SLOPES[1:].T, ROOT @ COLUMNS, ROOT @ [-COLUMNS[1], COLUMNS[0]]
    second *= np.sign(second[0])
    formula = ((np.eye(2) + slopes + slopes @ slopes) @ first)[1] + 0.2 * (slopes @ slopes @ first)[0]
    holds = (first[0] > 0) & (formula < 0) & (second[1] > 0) & (np.linalg.solve(np.eye(2) - slopes, second)[1] > 0)
    assert distance_from(holds, angles_of(target)) < 0.02
    assert target.acceptance == pytest.approx(2 * holds.mean(), rel=0.03)


@pytest.mark.parametrize("contribution", ["largest", "smallest"])
def test_narrative_restrictions_reweight_the_angle_by_their_chance(contribution):
    episodes = [
        {"shock": "money", "date": 40, "sign": "+"},
        {"shock": "money", "date": 8, "variable": "y", "contribution": contribution},
    ]
    target = drawn(Signs({"money": {"r": "+"}}, narrative=episodes), PAIR, 1, max_horizon=0, replications=10_000)
    others, surprises = np.stack([-COLUMNS[1], COLUMNS[0]]), np.linalg.solve(ROOT, RESIDUALS[[39, 7]].T).T
    own, other = np.abs(ROOT[1] @ COLUMNS), np.abs(ROOT[1] @ others)
    is_larger = own * np.abs(surprises[1] @ COLUMNS) > other * np.abs(surprises[1] @ others)
    chance = 2 / np.pi * np.arctan2(own, other)  # the ratio of two normal shocks is Cauchy
    if contribution == "smallest":
        is_larger, chance = ~is_larger, 1 - chance
    holds = (COLUMNS[0] > 0) & (surprises[0] @ COLUMNS > 0) & is_larger
    assert distance_from(holds / chance.clip(1e-9), angles_of(target)) < 0.025 < distance_from(holds, angles_of(target))
    assert "after weighting" in target.notes[0]


def test_a_narrative_holds_in_the_shocks_and_the_history_of_the_nearest_draw():
    span = {"shock": "money", "date": "1981Q2 to 1981Q4", "variable": "p", "contribution": "overwhelming"}
    scheme = Signs({"money": {"r": "+"}}, narrative=[span, {"shock": "money", "date": "1990 to 1990", "sign": "-"}])
    analysis = qb.BVAR(DATA, lags=5, identification=scheme).analyse(0, max_horizon=2, replications=100)
    assert (analysis.shocks["money"]["1990"] < 0).all()
    parts = analysis.historical_decomposition.contributions["p"].loc["1981Q4"]  # the residuals begin with the span
    assert abs(parts["money"]) > abs(parts["others"])


def test_every_draw_meets_its_signs_and_zeros():
    signs = {"money": {"r": "+", "y": {"0": [0], "-": [1, 2]}, "p": {"0": ["long-run"]}}, "demand": {"y": "+"}}
    target = drawn(
        Signs(signs, horizons=range(2)), max_horizon=300, responses={"r": "r", "y": "y", "level": "cumsum(p)"}
    )
    draws = dict(zip(target.labels, target.draws.T, strict=True))
    assert ("money", "y", 0) not in draws
    assert min(draws[shock, name, h].min() for shock, name in [("money", "r"), ("demand", "y")] for h in (0, 1)) > 0
    assert max(draws["money", "y", h].max() for h in (1, 2)) < 0
    assert np.abs(draws.get(("money", "level", 300), 0)).max() < 1e-6 < np.abs(draws["demand", "level", 300]).min()


def test_enough_zeros_give_the_recursive_shock():
    ours = drawn(Signs({"p": {"r": "0", "y": "0", "p": "+"}}), economy(3000)[0], replications=5000)
    theirs = drawn(qb.identification.Recursive({"p": "p"}), economy(3000)[0], replications=5000)
    assert (ours.labels, ours.acceptance) == (theirs.labels, 1)
    assert np.abs((ours.estimate - theirs.estimate) / theirs.se).max() < 0.1


@pytest.mark.parametrize("signs", [{"r": "0", "y": {"0": [0], "-": [1]}}, {"r": {"-": [1]}, "y": {"-": [1]}}])
def test_few_draws_share_a_reduced_form(signs):
    """Under the zeros a reduced form has only one rotation, so trying more would repeat it."""
    bvar = qb.BVAR(DATA, lags=2, prior="flat", identification=Signs({"p": {"p": "+", **signs}}))
    target, parts = (estimated := bvar._estimate(0, [2])).targets[0], estimated.drawn().parts
    assert target.acceptance < 0.25  # so several rotations of each would save time
    assert len(np.unique(np.concatenate([part.root[:, 0, 0] for part in parts]))) > 800


def jacobian(function, x):
    return np.column_stack([(function(x + step) - function(x - step)) / 2e-6 for step in 1e-6 * np.eye(len(x))])


def test_the_weights_of_zeros_are_the_published_ratio_of_volume_elements():
    """Algorithm 3 of Arias, Rubio-Ramírez and Waggoner (2018), with numerical derivatives."""
    scheme = Signs({"a": {"r": "+", "y": {"0": [2]}, "p": {"0": ["long-run"]}}, "b": {"y": "+", "r": {"0": [0]}}})
    bvar, rng = qb.BVAR(DATA, lags=2, identification=scheme), np.random.default_rng(0)
    fillers = [rng.normal(size=(1, 3)) for _ in range(3)]

    def reduced(x):
        current, past = x[:9].reshape(3, 3), x[9:].reshape(7, 3)
        slopes, root = past @ np.linalg.inv(current), np.linalg.cholesky(np.linalg.inv(current @ current.T))
        first, second = slopes[1:4].T, slopes[4:].T
        zeros = [
            [((first @ first + second) @ root)[1], np.linalg.solve(np.eye(3) - first - second, root)[2]],
            [root[0]],
            [],
        ]
        return slopes, root, root.T @ current, zeros

    def restrictions(x):
        _, _, rotation, zeros = reduced(x)
        return np.array([row @ column for rows, column in zip(zeros, rotation.T, strict=True) for row in rows])

    def to_spheres(x):
        (slopes, root, rotation, zeros), spheres = reduced(x), []
        for k, column in enumerate(rotation.T):
            basis, triangle = np.linalg.qr(np.vstack([*rotation.T[:k], *zeros[k], fillers[k]]).T)
            spheres.append((basis * np.sign(triangle.diagonal()))[:, -1:].T @ column)
        return np.concatenate([slopes.ravel(), (root @ root.T).ravel(), *spheres])

    slopes = 0.25 * rng.normal(size=(6, 7, 3))
    roots = np.tril(0.5 * rng.normal(size=(6, 3, 3)), -1) + np.eye(3) * rng.uniform(0.5, 2, (6, 1, 3))
    rotator = Rotator.of(scheme, bvar.variables, bvar._regression, DATA.index, np.arange(2, 180))
    draws, ours, *_ = rotator.rotate(jax.random.key(0), VARDraws(slopes, roots), 1)
    theirs = []
    for slopes, root, impact in zip(*draws, strict=True):
        named = np.linalg.solve(root, impact)
        current = np.linalg.solve(root.T, np.column_stack([named, np.cross(*named.T)]))
        x = np.concatenate([current.ravel(), (slopes @ current).ravel()])
        np.testing.assert_allclose(restrictions(x), 0, atol=1e-12)
        along = jacobian(to_spheres, x) @ scipy.linalg.null_space(jacobian(restrictions, x))
        theirs.append(-(2 * 3 + 7 + 1) * np.linalg.slogdet(current)[1] - np.linalg.slogdet(along.T @ along)[1] / 2)
    assert np.ptp(ours) > 1
    assert np.ptp(ours - theirs) < 1e-5


def test_resampled_draws_follow_the_weights_of_a_zero():
    """With one zero on impact, the weight is the length of the shock's impact."""
    data = economy(100_000)[0] * [1, 1, 10]
    target = drawn(Signs({"a": {"r": "0", "y": "+"}}), data, 1, max_horizon=0, replications=20_000)
    x, y = regression(data, 1)
    root = np.linalg.cholesky(np.cov((y - x @ np.linalg.lstsq(x, y)[0]).T))[1:, 1:]
    cos, sin = np.linalg.solve(root, target.draws.T)
    density = np.linalg.norm(root @ COLUMNS, axis=0) * (COLUMNS[0] > 0)
    assert (
        distance_from(density, np.arctan2(sin, cos)) < 0.015 < 0.05 < distance_from(density > 0, np.arctan2(sin, cos))
    )


def test_a_bootstrapped_var_takes_signs_too():
    scheme = Signs({"money": {"r": "+", "y": "-"}}, horizons=range(2))
    ours, theirs = qb.VAR(DATA, lags=2, identification=scheme).target(0, max_horizon=4), drawn(scheme)
    assert np.abs((ours.estimate - theirs.estimate) / theirs.se).max() < 0.3
    assert ours.set_identified
    assert (as_array(ours, draws=True)["y"][[0, 1]] < 0).all(axis=None)
    with pytest.raises(qb.InputError, match="centre belongs to sign restrictions"):
        qb.VAR(DATA, lags=2).target(0, max_horizon=4, centre="nearest")


def test_the_target_says_that_it_is_a_set_and_refuses_what_needs_a_point():
    scheme = Signs({"money": {"r": "+", "y": "-"}})
    target, nearest = drawn(scheme), drawn(scheme, centre="nearest")
    assert re.search(r'set-identified: \d+\.?\d*% of the rotations.*centre "nearest"', target.notes[0])
    assert (nearest.draws == nearest.estimate).all(1).sum() == 1
    assert not (target.draws == target.estimate).all(1).any()
    criterion = qb.MinimumDistance(lambda params: params["size"] * target.estimate, target)
    matched = qb.match(criterion, {"size": (0, 2)}, 0)
    assert matched.sandwich is matched.worst_case is None
    posterior = qb.QuasiPosterior(criterion, {"size": qb.priors.Normal(1.0, 1.0)})
    fit = qb.estimate(posterior, 0, evidence="laplace")
    assert fit.sandwich is fit.evidence.modified is None
    assert target.notes[0] in fit.notes
    for refused in (
        lambda: qb.sandwich(criterion, {"size": 1.0}),
        lambda: qb.sandwich(criterion, {"size": 1.0}, worst_case=True),
        lambda: qb.j_test(matched),
        lambda: qb.wald_set(matched, 0),
        lambda: qb.score_set(matched, 0),
        lambda: qb.double_bootstrap(matched, 0),
        lambda: qb.evidence(posterior, 0, modified=True),
        lambda: qb.compare({"one": fit, "other": fit}, key=0, resamples=100),
        lambda: qb.models.small_new_keynesian().var_responses(target),
    ):
        with pytest.raises(qb.InputError, match="only set-identified"):
            refused()
    with pytest.raises(qb.InputError, match="leave a set of responses"):
        qb.BVAR(DATA, lags=2, identification=scheme).irf(4)
    with pytest.raises(qb.InputError, match="cannot be traced"):
        jax.jit(lambda key: qb.BVAR(DATA, lags=2, identification=scheme).target(key, max_horizon=2))(jax.random.key(0))


@pytest.mark.slow
def test_memory_does_not_grow_with_the_rejections(monkeypatch):
    peaks = []
    for rotations in (2_000_000, 20_000_000):
        monkeypatch.setattr("qbjax.empirical.var.rotating._HOPELESS", rotations)
        monkeypatch.setattr("qbjax.runtime.threads._MOST_THREADS", 1)  # two would peak together only by chance
        tracemalloc.start()
        with pytest.raises(qb.InputError, match="None of"):
            drawn(Signs({"a": {"p": "+", "-1*p": "+"}}))
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.1 * peaks[0]


def episode(date="1990Q1", **entries):
    return {"shock": "a", "date": date, **entries}


@pytest.mark.parametrize(
    ("signs", "options", "message"),
    [
        ({"r": {"+": [0, 1], "-": [1]}}, {}, "contradict each other: the response of r to a is positive at horizon 1"),
        ({"r": "+", "y": "+", "r + y": "-"}, {}, "cannot be met is that the response of r \\+ y to a is negative"),
        ({"r": "+", "y": "0", "2*y": "+"}, {}, "cannot be met is that the response of 2\\*y to a is positive"),
        ({"r": "+", "y": "0", "2*y": "0"}, {}, "2\\*y to a is zero at horizon 0 holds already"),
        (
            {"r": "+", "y - 1e4*r": "+", "1.0001e4*r - y": "+", "p": "+"},
            {},
            "None of .* rotations|Only . of .* too long",
        ),
        ({"r": "+", "y": "0"}, {"horizons": range(3)}, "3 zero restrictions, and no shock can meet more than 2"),
        ({"y": "0"}, {}, "Nothing says which way"),
        ({"r": "up"}, {}, 'must be "\\+", "-" or "0"'),
        ({"rate": "+"}, {}, "Unknown name 'rate'"),
        ({"r": "+"}, {"horizons": 6}, "as a list, not as 6"),
        ({"r/y": "+"}, {}, "must be linear"),
        ({"r - 0.1": "+"}, {}, "with no constant"),
        ({"r + y": {"+": "long-run"}}, {}, "takes no formula"),
        ({"r": "+"}, {"narrative": [episode("1980Q2", sign="+")]}, "needs a residual there.*1980Q3"),
        ({"r": "+"}, {"narrative": [episode(sign="+"), episode("1990 to 1991", sign="-")]}, "contradict each other"),
        ({"r": "+"}, {"narrative": [episode(1990, sign="-")]}, "1990 covers 4 periods"),
        ({"r": "+"}, {"narrative": [episode("2024 to 2025", sign="+")]}, "needs a residual there"),
        ({"r": "+"}, {"narrative": [episode(["1990Q1", "1991Q1"], sign="+")]}, "takes one date"),
        ({"r": "+"}, {"narrative": [episode(variable="r")]}, "needs a shock and a date"),
        ({"r": "+"}, {"narrative": [episode(sign="+", size=2)]}, "Unknown key 'size'"),
        ({"r": "+"}, {"narrative": [episode("soon", sign="+")]}, "not clearly a date"),
        (
            {"r": "0", "y": "+"},
            {"narrative": [episode(variable="r", contribution="largest")]},
            "cannot be met is that in 1990Q1, a contributes more than any other shock to r",
        ),
    ],
)
def test_restrictions_that_cannot_hold_are_named(monkeypatch, signs, options, message):
    monkeypatch.setattr("qbjax.empirical.var.rotating._HOPELESS", 200_000)
    with pytest.raises(qb.InputError, match=message):
        drawn(Signs({"a": signs}, **options))

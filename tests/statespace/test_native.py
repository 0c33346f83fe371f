"""The native Kalman filter, held against the JAX code and against the dense normal density."""

import concurrent.futures
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import qbjax as qb
from qbjax.runtime import kernels
from qbjax.statespace import native
from qbjax.statespace.initial import Initial, Start
from qbjax.statespace.sample import Sample
from qbjax.statespace.system import Dynamics, System
from tests.kernels import VARIANTS, assert_close, each_variant, needs_kernels, on

pytestmark = needs_kernels

PERIODS, PRESAMPLE, STRETCH = 52, 2, (4, 49)


def draw(rng, states=3, series=2, shocks=3, periods=PERIODS, stretch=STRETCH, missing=0.3):
    """The lag, noise, constant, mean, root of the variance, and data. Values are missing outside the stretch."""
    rows = states + series
    lag = rng.normal(size=(rows, states))
    lag[:states] *= rng.uniform(0.2, 0.98) / np.abs(np.linalg.eigvals(lag[:states])).max(initial=1e-3)
    data, gaps = rng.normal(size=(periods, series)), rng.uniform(size=(periods, series)) < missing
    gaps[slice(*stretch)] = False
    others = [rng.normal(size=shape) for shape in ((rows, shocks), series, rows, (rows, rows))]
    return [lag, *others, np.where(gaps, np.nan, data)]


def stacked(draws):
    return [np.stack(part) for part in zip(*draws, strict=True)]


def filtered(method, presample=PRESAMPLE, stretch=STRETCH):
    def function(parts):
        lag, noise, constant, mean, root, data = parts
        return method(Sample(data, presample, stretch), System(lag, noise, constant), Start(mean, root @ root.T))

    return function


total, terms = filtered(Sample.log_likelihood), filtered(Sample.contributions)


def dense(parts, presample=PRESAMPLE):
    """The log likelihood from the joint distribution of all the data."""
    lag, noise, constant, mean, root, data = parts
    n, means, loadings = lag.shape[1], [], []
    for _ in data:
        means.append(mean[n:] + constant)
        loadings.append(root[n:])
        mean, root = lag @ mean[:n], np.c_[lag @ root[:n], noise]
    loading = np.vstack([np.pad(x, ((0, 0), (0, root.shape[1] - x.shape[1]))) for x in loadings])

    def density(periods):
        seen = np.flatnonzero(~np.isnan(data[:periods]))
        if not len(seen):
            return 0.0
        covariance = stats.Covariance.from_cholesky(np.linalg.cholesky(loading[seen] @ loading[seen].T))
        return stats.multivariate_normal(np.concatenate(means)[seen], covariance).logpdf(data.ravel()[seen])

    return density(len(data)) - density(presample)


def spoiled(rng):
    """Draws without a likelihood: singular from the first period or only later, undefined, and overflowing."""
    draws = [draw(rng, missing=0) for _ in range(9)]
    draws[0][4][-1] = draws[0][4][-2]
    draws[1][0][-1], draws[1][1][-1] = 2 * draws[1][0][-2], 2 * draws[1][1][-2]
    draws[2][1][:, 1:] = 0.0
    draws[3][1][:] = 0.0
    for own, part, bad in zip(draws[4:], [0, 1, 3, 4, 0], [np.nan, np.inf, np.nan, np.inf, 1e200], strict=True):
        own[part].flat[0] = bad
    return draws


@functools.cache
def compiled(variant, name):
    functions = {"total": total, "terms": terms, "gradient": jax.value_and_grad(total)}
    program = jax.jit(jax.vmap(functions[name]))

    def run(parts):
        with kernels.using(variant):
            return jax.device_get(program(parts))

    return run


@settings(max_examples=25)
@given(st.integers(0, 2**32), st.sampled_from([0.0, 0.2, 0.7, 1.0]))
def test_values_and_verdicts_are_those_of_the_jax_code(seed, missing):
    rng = np.random.default_rng(seed)
    parts = stacked([*spoiled(rng), *(draw(rng, missing=missing) for _ in range(4))])
    for name in ("total", "terms"):
        expected = compiled("jax", name)(parts)
        assert np.isfinite(expected[9:]).all()
        assert np.isneginf(expected[:9]).all()
        for variant in VARIANTS:
            assert_close(compiled(variant, name)(parts), expected)


@settings(max_examples=15)
@given(st.integers(0, 2**32), st.sampled_from([0.0, 0.2, 0.7, 1.0]))
def test_gradients_are_those_of_the_jax_code(seed, missing):
    rng = np.random.default_rng(seed)
    parts = stacked([draw(rng, missing=missing) for _ in range(3)])
    expected = compiled("jax", "gradient")(parts)
    for variant in VARIANTS:
        assert_close(compiled(variant, "gradient")(parts), expected, 1e-9)


@pytest.mark.sanitised
@each_variant
@pytest.mark.parametrize(
    ("states", "series", "shocks", "periods", "stretch"),
    [
        (2, 1, 2, 40, (0, 40)),
        (17, 3, 9, 76, (3, 74)),
        pytest.param(2, 15, 17, 60, (0, 0), marks=pytest.mark.slow),  # too large for lanes, so its gain settles
        pytest.param(0, 2, 2, 40, (0, 40), marks=pytest.mark.slow),
        pytest.param(2, 3, 4, 1, (0, 0), marks=pytest.mark.slow),
        pytest.param(9, 9, 10, 50, (2, 50), marks=pytest.mark.slow),
    ],
)
def test_any_size_has_the_dense_density_and_its_derivatives(variant, states, series, shocks, periods, stretch):
    rng, presample = np.random.default_rng(0), stretch[0]
    parts = draw(rng, states, series, shocks, periods, stretch)
    direction = [rng.normal(size=x.shape) for x in parts]
    value, each = (filtered(method, presample, stretch) for method in (Sample.log_likelihood, Sample.contributions))

    def everything(parts):
        gradient, change = jax.jvp(jax.grad(value), [parts], [direction])
        slopes = jax.jvp(value, [parts], [direction])[1], jax.jvp(each, [parts], [direction])[1].sum()
        return (value(parts), each(parts).sum()), slopes, gradient, change

    step = 1e-6
    points = [[x + sign * step * d for x, d in zip(parts, direction, strict=True)] for sign in (0, 1, -1, 2, 3)]
    values, slopes, gradients, changes = on(variant, jax.vmap(everything), stacked(points))
    exact = np.array([dense(point, presample) for point in points])
    assert_close(values, [exact] * 2, 1e-9)
    np.testing.assert_allclose([slope[0] for slope in slopes], (exact[1] - exact[2]) / (2 * step), rtol=1e-5)
    assert_close([x[0] for x in changes], [(x[1] - x[2]) / (2 * step) for x in gradients], 1e-5)


@pytest.mark.sanitised
@each_variant
def test_a_failure_has_derivatives_of_zero_and_spoils_no_other_draw(variant):
    rng = np.random.default_rng(1)
    draws = [*spoiled(rng), draw(rng)]

    def derivatives(parts):
        def value(lag):
            return total([lag, *parts[1:]])

        scores = jax.jacfwd(lambda lag: terms([lag, *parts[1:]]))(parts[0])
        return value(parts[0]), jax.grad(value)(parts[0]), jax.hessian(value)(parts[0]), scores

    values, *rest = on(variant, jax.vmap(derivatives), stacked(draws))
    assert np.isneginf(values[:-1]).all()
    assert values[-1] == pytest.approx(dense(draws[-1]), rel=1e-10)
    assert all((x[:-1] == 0).all() and np.isfinite(x[-1]).all() and x[-1].any() for x in rest)


@pytest.mark.sanitised
@each_variant
def test_empty_batches_and_blocks_are_harmless(variant):
    rng = np.random.default_rng(2)
    both = jax.vmap(jax.value_and_grad(total))
    assert on(variant, both, [x[:0] for x in stacked([draw(rng)])])[0].shape == (0,)
    assert on(variant, both, stacked([draw(rng, shocks=0)]))[0] == -np.inf
    assert on(variant, both, stacked([draw(rng, series=0)]))[0] == pytest.approx(0, abs=1e-12)


def test_a_zero_cotangent_gives_zero_though_the_gradient_overflows():
    def value(variance):
        system, first = System(np.zeros((2, 1)), np.ones((2, 1)), np.zeros(1)), Start(np.zeros(2), variance)
        return Sample(np.ones((1, 1)), 0, (0, 0)).log_likelihood(system, first)

    result, pull = jax.vjp(value, 1e-200 * np.eye(2))
    assert np.isfinite(result)
    assert np.abs(pull(1.0)[0]).max() > 1e300
    assert (pull(0.0)[0] == 0).all()


@pytest.mark.slow
@pytest.mark.sanitised
@each_variant
def test_the_settled_variance_solves_the_riccati_equation(variant):
    lag, noise, constant, *_ = draw(np.random.default_rng(3), states=5, shocks=4)

    def exact(size):
        a, b, c, d = System(size * lag, noise, constant).matrices()
        return scipy.linalg.solve_discrete_are(a.T, c.T, b @ b.T, d @ d.T, s=b @ d.T)

    def ours(size):
        return native.settled_variance(System(size * lag, noise, constant), jnp.eye(5))

    found = on(variant, lambda x: (ours(x), jax.jacfwd(ours)(x), jax.jacrev(ours)(x), jax.hessian(ours)(x)), 1.0)
    step = 1e-4
    slope, curvature = exact(1 + step) - exact(1 - step), exact(1 + step) - 2 * exact(1) + exact(1 - step)
    assert_close(found[0], exact(1))
    assert_close(found[1:], [slope / (2 * step)] * 2 + [curvature / step**2], 1e-5)


def written(p):
    lag, noise, constant, *_ = draw(np.random.default_rng(4))
    return qb.StateSpace(
        p[0] * lag[:3], noise[:3] + p[1], lag[3:], constant=p[1] * constant, measurement_error=[0.3, 0.0]
    )


def of_vector(method, **options):
    data = draw(np.random.default_rng(5))[-1]
    likelihood = qb.Likelihood(lambda p: written([p["a"], p["b"]]), data, **options)
    return lambda x: getattr(likelihood, method)({"a": x[0], "b": x[1]})


@pytest.mark.sanitised
@each_variant
def test_the_stationary_start_has_exact_derivatives_even_where_the_powers_vanish(variant):
    y = np.random.default_rng(8).normal(size=40)
    likelihood = qb.Likelihood(lambda p: qb.StateSpace(p["rho"], 1.0, 1.0), y)

    def ours(rho):
        return likelihood.log_likelihood({"rho": rho})

    rho = np.array([0.0, 1e-9, -0.5, 0.9, 0.9999, 1 - 1e-7, 1.0, 1.5, np.nan])
    found = on(variant, jax.vmap(lambda x: (*jax.value_and_grad(ours)(x), jax.hessian(ours)(x))), rho)
    r, errors = rho[:5], y[1:] - rho[:5, None] * y[:-1]
    exact = [
        (np.log(1 - r**2) - (1 - r**2) * y[0] ** 2 - (errors**2).sum(1) - 40 * np.log(2 * np.pi)) / 2,
        -r / (1 - r**2) + r * y[0] ** 2 + errors @ y[:-1],
        -(1 + r**2) / (1 - r**2) ** 2 + y[0] ** 2 - y[:-1] @ y[:-1],
    ]
    np.testing.assert_allclose(np.array(found)[:, :5], exact, rtol=1e-7)
    np.testing.assert_array_equal(np.array(found)[:, 5:].T, [[-np.inf, 0, 0]] * 4)


POINTS = np.array([[0.9, 0.3], [0.5, -1.0], [1.0, 0.0]])


@pytest.mark.slow
@pytest.mark.parametrize("initial", ["stationary", "wide", "riccati", "diffuse"])
def test_every_start_has_the_hessian_and_the_scores_of_the_jax_code(initial):
    value, each = (of_vector(method, initial=initial, presample=1) for method in ("log_likelihood", "contributions"))
    everything = jax.vmap(lambda x: jax.jvp(lambda x: (jax.value_and_grad(value)(x), each(x)), [x], [1 - x]))
    expected = on("jax", everything, POINTS)
    assert all(np.isfinite(x).all() for x in jax.tree.leaves(expected))
    for variant in VARIANTS:
        assert_close(on(variant, everything, POINTS), expected, 1e-9)


@pytest.mark.sanitised
@each_variant
def test_a_known_start_has_the_dense_density(variant):
    lag, noise, constant, before, _, data = draw(np.random.default_rng(11))

    def value(system):
        first, _ = Initial("known").start(Dynamics(system, 0, None, None, before=before[:3]), 2)
        return Sample(data, PRESAMPLE, STRETCH).log_likelihood(system, first)

    exact = dense([lag, noise, constant, lag @ before[:3], noise, data])
    assert on(variant, value, System(lag, noise, constant)) == pytest.approx(exact, rel=1e-10)


def line(function):
    """Along two directions from one draw."""
    rng = np.random.default_rng(6)
    parts = draw(rng)
    first, second = ([0.1 * rng.normal(size=x.shape) for x in parts] for _ in range(2))
    return lambda x: function([a + x[0] * b + x[1] * c for a, b, c in zip(parts, first, second, strict=True)])


def differences(function, x, step=1e-5):
    return np.stack([function(x + step * unit) - function(x - step * unit) for unit in np.eye(2)], -1) / (2 * step)


def in_a_scan(function):
    return lambda x: jax.lax.scan(lambda y, _: (y, function(y) / 2), x, length=2)[1].sum(0)


def in_a_while(function):
    return lambda x: jax.lax.while_loop(lambda s: s[0] < 2, lambda s: (s[0] + 1, s[1] + function(x) / 2), (0, 0.0))[1]


@pytest.mark.slow
@pytest.mark.parametrize(
    "function", [line(total), line(lambda parts: jnp.sin(terms(parts)).sum())], ids=["total", "terms"]
)
def test_second_derivatives_agree_in_any_order_and_in_loops(function):
    x, gradient = np.zeros(2), jax.jit(jax.grad(function))
    forms = jax.hessian(function), jax.jacrev(jax.grad(function)), jax.hessian(in_a_scan(function))
    found = jax.jit(lambda x: [form(x) for form in forms])(x)
    assert_close(found, [differences(gradient, x)] * 3, 1e-6)
    assert_close(
        [gradient(x), jax.jit(jax.jacfwd(in_a_while(function)))(x)], [differences(jax.jit(function), x)] * 2, 1e-6
    )


@pytest.mark.slow
@pytest.mark.parametrize("outer", [jax.jacfwd, jax.jacrev])
def test_rarer_derivatives_fall_back_to_the_jax_code(outer):
    x = np.zeros(2)
    for inner in (jax.hessian(line(total)), jax.jacfwd(line(terms))):
        assert_close(jax.jit(outer(inner))(x), differences(jax.jit(inner), x), 1e-6)


def lowered(function, platform):
    return jax.jit(jax.vmap(function)).trace(POINTS).lower(lowering_platforms=(platform,)).as_text()


ESTIMATION = line(total), jax.grad(line(total)), jax.jacfwd(jax.grad(line(total))), jax.jacfwd(line(terms))


def test_the_programs_of_an_estimation_hold_no_loop():
    with kernels.using(VARIANTS[0]):
        assert not any("stablehlo.while" in lowered(function, "cpu") for function in ESTIMATION)


@pytest.mark.slow
@pytest.mark.parametrize("units", [8, 9])
def test_only_a_large_panel_shares_its_gains_in_jax(units):
    def system(p):
        return written([p["a"], p["b"]])

    data, at = np.random.default_rng(9).normal(size=(units, 40, 2)), {"a": 0.9, "b": 0.3}
    with kernels.using(VARIANTS[0]):
        panel = jax.jit(qb.Panel(system, data).log_likelihood)
        assert ("qbjax_kalman" in str(panel.trace(at).jaxpr)) == (units == 8)
        assert panel(at) == pytest.approx(
            np.mean([qb.Likelihood(system, y).log_likelihood(at) for y in data]), rel=1e-12
        )


@pytest.mark.slow
def test_what_other_platforms_run_gives_the_same():
    """An export lowers each kernel as they do."""
    for function in (
        *ESTIMATION,
        jax.jacrev(line(terms)),
        of_vector("log_likelihood"),
        of_vector("log_likelihood", initial="riccati"),
    ):
        assert "@qbjax_" not in lowered(function, "cuda")
        program = jax.jit(jax.vmap(function))
        assert_close(jax.export.export(program)(POINTS).call(POINTS), program(POINTS), 1e-9)


def test_a_draws_result_does_not_depend_on_its_neighbours():
    def value(parts):
        system, data = System(*parts[:3]), parts[-1]
        first, _ = Initial("stationary").start(Dynamics(system, 0, None, None), 2)
        return Sample(data, PRESAMPLE, (0, 0)).log_likelihood(system, first)

    rng = np.random.default_rng(10)
    draws = [*spoiled(rng), *(draw(rng, missing=0.3 * (k % 2)) for k in range(15))]
    parts, order = stacked(draws), rng.permutation(len(draws))
    both = jax.vmap(jax.value_and_grad(value))
    moved = jax.tree.map(lambda x: x[order], on(VARIANTS[0], both, parts))
    assert_close(on(VARIANTS[0], both, [x[order] for x in parts]), moved, 0)


def test_threads_do_not_share_a_tape():
    rng, run = np.random.default_rng(7), compiled(VARIANTS[0], "gradient")
    batches = [stacked([draw(rng) for _ in range(3)]) for _ in range(200)]
    expected = list(map(run, batches))
    with concurrent.futures.ThreadPoolExecutor(4) as pool:
        assert_close(list(pool.map(run, batches)), expected, 0)

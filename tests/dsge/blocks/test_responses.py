"""Models with blocks, against the state-space solution, sequence-jacobian and finite differences."""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import qbjax as qb
from tests.dsge.blocks.economy import ELASTICITY, FORMS, PERIODS, aggregate, target_of, with_household
from tests.kernels import assert_close

ROOT = Path(__file__).parents[3]


@pytest.mark.parametrize("form", FORMS)
def test_a_representative_agent_gives_the_state_space_responses(form):
    params = {"kappa": 0.1, "phi": 2.0}
    assert_close(with_household(form).solve(params).irf(20), aggregate().solve(params).irf(20), 1e-11)


@pytest.mark.parametrize("stickiness", [0.0, 0.97])
@pytest.mark.parametrize("form", FORMS)
def test_the_winding_number_finds_the_taylor_principle(form, stickiness):
    """Sticky expectations end in the long run, so they leave it as it is."""
    model = aggregate().with_block(qb.sticky_expectations({"c": FORMS[form]}, stickiness), replaces=["euler"])
    many = "indeterminate"
    points = [
        {"phi": 0.5},
        {"phi": 0.999},
        {"phi": 1.001},
        {"phi": 8.0},
        {"phi": 0.5, "rho_u": 1.001},
        {"kappa": -0.05},
    ]
    assert [model.solve(p).status.name for p in points] == [many, many, "unique", "unique", "explosive", many]
    assert np.isnan(model.solve(points[0]).irf(20)).all()
    assert model.solve(points[0]).winding_number == -1


def test_cognitive_discounting_gives_the_discounted_euler_equation_and_its_determinacy():
    discounted = qb.cognitive_discounting({"c": FORMS["summed Euler equation"]}, 0.9)
    model, other = (
        aggregate().with_block(discounted, replaces=["euler"]),
        aggregate().replace(parameters={"discount": 0.9}),
    )
    edge = 1 - 0.1 * 0.01 / (0.05 * ELASTICITY)
    assert [model.solve({"phi": edge + gap}).status.name for gap in (-0.001, 0.001)] == ["indeterminate", "unique"]
    assert_close(model.solve().irf(20), other.solve().irf(20), 1e-11)


@pytest.mark.slow
def test_news_and_information_restrictions_are_those_of_the_state_space():
    model = aggregate().replace(information={"m": {"i": "policy", "pi": "prices"}})
    found, expected = with_household(model=model).solve(), model.solve()
    assert_close((found.irf(12), found.news("m", 3, 12)), (expected.irf(12), expected.news("m", 3, 12)), 1e-11)


@pytest.mark.slow
def test_two_blocks_with_a_shock_as_an_input():
    t, s = np.ogrid[:PERIODS, :PERIODS]
    model = with_household().with_block({"u": {"e": np.tril(0.6 ** (t - s + 0.0))}}, replaces="cost")
    assert_close(model.solve().responses(8).to_frame().values, aggregate().solve().responses(8).to_frame().values)


@pytest.mark.parametrize(
    ("name", "replaces"),
    [
        pytest.param("krusell_smith", {"A": "saving", "C": "spending"}, marks=pytest.mark.slow),
        ("one_asset_hank", {"A": "saving", "C": "spending", "NE": "labour"}),
    ],
)
def test_the_examples_of_sequence_jacobian_give_its_responses(name, replaces):
    """Both solve the same truncated system, so they agree even over these few periods."""
    with np.load(ROOT / "tests" / "data" / "households.npz") as file:
        stored = {tuple(key.split()[1:]): file[key] for key in file if key.startswith(name)}
    jacobians = {o: {key[1]: x for key, x in stored.items() if key[:-1] == (o,)} for o in replaces}
    model = qb.read_mod(ROOT / "benchmarks" / f"{name}.mod").with_block(jacobians, replaces=list(replaces.values()))
    found = jax.jit(lambda: model.solve().irf(29))()[..., 0]
    shared = [k for k, variable in enumerate(model.variables) if (variable,) in stored]
    assert len(shared) >= 6
    np.testing.assert_allclose(
        found[:, shared], np.transpose([stored[model.variables[k],] for k in shared]), atol=1e-13
    )


def behavioural(params):
    household = {"c": {name: params["scale"] * x for name, x in FORMS["without wealth"].items()}}
    return qb.sticky_expectations(qb.cognitive_discounting(household, params["attention"]), params["stickiness"])


@pytest.mark.slow
def test_derivatives_agree_with_finite_differences(each_path):
    values = {"scale": 0.9, "attention": 0.8, "stickiness": 0.6}
    model = aggregate().with_block(behavioural, replaces=["euler"], parameters=values, periods=40)
    f, names = model.responses(target_of(aggregate())), [*values, "phi", "kappa"]

    def distance(x):
        return jnp.sum(f(dict(zip(names, x, strict=True))) ** 2)

    x, steps = np.array([*values.values(), 1.5, 0.05]), 1e-6 * np.eye(5)
    points = np.r_[x + steps, x - steps, [x, [1.0, 1.0, 0.0, 0.2, 0.05]]]
    levels, slopes = jax.jit(jax.vmap(jax.value_and_grad(distance)))(points)
    assert_close(slopes[10], (levels[:5] - levels[5:10]) / 2e-6, 1e-8)
    assert_close(jax.jit(jax.hessian(distance))(x), (slopes[:5] - slopes[5:10]) / 2e-6, 1e-8)
    assert np.isnan(levels[11])
    assert np.isfinite(slopes[11]).all()


@pytest.mark.slow
def test_the_qml_and_the_sandwich_are_those_of_the_state_space():
    """A fifth of the prior is indeterminate."""
    target, priors = (
        target_of(aggregate(), 0.3),
        {"phi": qb.priors.Gamma(mean=1.4, sd=0.45), "kappa": qb.priors.Gamma(mean=0.05, sd=0.02)},
    )
    models = aggregate(), with_household()
    fits = [
        qb.estimate(qb.QuasiPosterior(qb.MinimumDistance(model.responses(target), target), priors), 0, draws=100)
        for model in models
    ]
    table = [fit.to_frame()[["mode", "sandwich_se"]].values for fit in fits]
    assert_close(*table, 1e-6)
    assert fits[1].evidence.log_qml == pytest.approx(fits[0].evidence.log_qml, abs=4 * fits[0].evidence.se)
    assert fits[0].evidence.se < 0.03


def test_lowers_for_a_gpu():
    model = with_household()
    lowered = jax.jit(lambda phi: model.solve({"phi": phi}).irf(3)).trace(1.5).lower(lowering_platforms=("cuda",))
    assert "custom_call @qbjax" not in lowered.as_text()

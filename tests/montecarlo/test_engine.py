import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import qbjax as qb
from qbjax import montecarlo as mc
from qbjax.montecarlo import _program


def t_test(key, design):
    sample = design["mean"] + jax.random.normal(key, (design["size"],))
    statistic = sample.mean() / sample.std(ddof=1) * design["size"] ** 0.5
    return {"mean": sample.mean(), "rejects": {"normal": jnp.abs(statistic) > 1.96}, "first": sample[:2]}


DESIGN = {"mean": 0.0, "size": 6}


@pytest.fixture
def compiled(monkeypatch):
    """Every program that the engine compiles."""
    made, original = [], _program.Mapped
    monkeypatch.setattr(_program, "Mapped", lambda *arguments: made.append(original(*arguments)) or made[-1])
    return made


def test_the_table_has_the_right_figures_and_errors():
    table, size = mc.run(t_test, DESIGN, replications=20_000).to_frame(), 2 * stats.t(5).sf(1.96)
    assert list(table.index) == ["mean", "rejects.normal", "first[0]", "first[1]"]
    rejects, mean = table.loc["rejects.normal"], table.loc["mean"]
    assert rejects["mean"] == pytest.approx(size, abs=4 * rejects["se"])
    assert rejects["se"] == pytest.approx(np.sqrt(size * (1 - size) / 20_000), rel=0.05)
    assert mean["sd"] == pytest.approx(6**-0.5, abs=4 * mean["sd_se"])
    assert mean["sd_se"] == pytest.approx(6**-0.5 / np.sqrt(2 * 20_000), rel=0.05)


@pytest.mark.parametrize(("replications", "chunk"), [(37, None), (37, 1), (37, 10), (500, 64)])
def test_a_replication_depends_on_the_seed_and_its_index_alone(replications, chunk):
    values = mc.run(t_test, DESIGN, replications=replications, seed=5, chunk=chunk).values()
    direct = [t_test(mc.replication_key(5, index), DESIGN)["mean"] for index in range(37)]
    assert len(values["mean"]) == replications
    np.testing.assert_allclose(values["mean"][:37], direct, rtol=1e-12)


def test_designs_share_keys_and_programs(compiled):
    designs = {f"mean {mean}": {"mean": np.array(mean), "size": 6} for mean in (0.0, 1.0)}
    result = mc.sweep(t_test, designs | {"long": {"mean": np.array(0.0), "size": 9}}, replications=50)
    np.testing.assert_allclose(result.values("mean 1.0")["mean"] - result.values("mean 0.0")["mean"], 1)
    assert len(compiled) == 2
    assert result.to_frame().loc[("long", "mean"), "used"] == 50
    with pytest.raises(qb.InputError, match="Say which design"):
        result.values()


def test_a_design_may_be_any_object():
    @dataclasses.dataclass
    class Design:
        size: int

    result = mc.sweep(lambda key, design: design.size + 0.0, {"a": Design(1), "b": Design(2)}, replications=3)
    assert result.to_frame()["mean"].tolist() == [1, 2]


def test_rows_for_each_replication():
    rows = mc.PerReplication({"x": np.arange(30.0).reshape(10, 3), "sign": [1, -1] * 5})
    values = mc.run(lambda key, row: row["sign"] * row["x"].sum(), rows, replications=9, chunk=4).values()
    np.testing.assert_equal(values["value"], (-1) ** np.arange(9) * (3 + 9 * np.arange(9)))
    with pytest.raises(qb.InputError, match="10 rows, for 11"):
        mc.run(t_test, {"data": rows}, replications=11)


def test_the_dicts_of_a_design_keep_their_order():
    def names(key, design):
        return {"".join([*design["data"], *design["rows"]]): design["model"].solve().irf(0)[0, 2, 0]}

    rows = mc.PerReplication({"d": np.ones(2), "c": np.ones(2)})
    design = {"data": {"b": np.ones(1), "a": 1}, "rows": rows, "model": qb.models.small_new_keynesian()}
    assert mc.run(names, design, replications=2).to_frame()["mean"].to_dict() == pytest.approx(
        {"badc": float(design["model"].solve().irf(0)[0, 2, 0])}
    )


def test_failures_are_counted_and_shown():
    def replicate(key, _):
        rho = 2 * jax.random.uniform(key)
        solution = qb.models.small_new_keynesian().solve({"rho_z": rho})
        return {"rho": rho, "log": jnp.log(rho - 0.5), "model": {"stable": rho < 9, "status": solution.status}}

    with pytest.warns(qb.QbjaxWarning, match=r"In \d+ of 200 replications some output failed \(explosive, undefined"):
        result = mc.run(replicate, replications=200)
    rho, table = result.values()["rho"], result.to_frame()
    assert table["failed"].to_dict() == {"rho": 0, "log": np.sum(rho < 0.5), "model.stable": np.sum(rho > 1)}
    assert table.loc["log", "mean"] == pytest.approx(np.log(rho[rho > 0.5] - 0.5).mean())
    assert result.failure_table().loc["model.stable"].tolist() == ["explosive", np.sum(rho > 1), np.argmax(rho > 1)]
    assert np.isnan(result.values()["model.stable"]).tolist() == (rho > 1).tolist()
    assert result.values(keep_failed=True)["model.stable"].all()
    assert "some output failed" in repr(result)


def hungry(key, _):
    """It holds twenty sorted arrays of 80 kB at once, which is more than the first guess."""
    arrays = [jnp.sort(jax.random.normal(own, (10_000,))) for own in jax.random.split(key, 20)]
    scale = sum(x[0] for x in arrays)
    return sum(jnp.sort(jnp.sin(x * scale))[5] for x in arrays)


@pytest.mark.slow
def test_chunks_fit_the_memory_budget(compiled):
    mc.run(hungry, replications=40, memory="12MB")
    assert compiled[0].memory > 12e6 >= compiled[-1].memory > compiled[-1].rows * 20 * 80_000
    with pytest.raises(qb.InputError, match=r"One replication .* budget is 1 MB"):
        mc.run(hungry, replications=40, memory=1e6)


@pytest.mark.parametrize(
    ("function", "options", "message"),
    [
        (lambda key, _: None, {}, "returns nothing"),
        (lambda key, _: {"name": "text"}, {}, "'name' is a str"),
        (lambda key, _: {"status": qb.Status.named("ok")}, {}, "stands alone"),
        (lambda key, _: np.log(jax.random.uniform(key)), {}, "written in JAX"),
        (lambda key: 1.0, {}, "arguments that it takes"),
        (lambda key, _: jnp.zeros(10**8), {}, "summaries rather than draws"),
        (t_test, {"memory": "lots"}, "such as"),
        (t_test, {"client": "localhost"}, "dask.distributed.Client"),
        (t_test, {"seed": -1}, "seed must be"),
    ],
)
def test_bad_input(function, options, message):
    with pytest.raises(qb.InputError, match=message):
        mc.run(function, DESIGN, replications=10, **options)

"""What is drawn is read back from the axes."""

import io

import numpy as np
import pytest
from matplotlib import pyplot
from scipy import stats

import qbjax as qb
from qbjax.criteria.scale import Scale
from qbjax.workflows.fit import details_of
from tests import problems


@pytest.fixture(scope="module")
def run():
    return qb.load(problems.DATA / "run-1")


@pytest.fixture(autouse=True)
def _figures_render():
    yield
    for number in pyplot.get_fignums():
        pyplot.figure(number).savefig(io.BytesIO(), format="svg")
    pyplot.close("all")


def ends(band, horizon):
    x, y = band.get_paths()[0].vertices.T
    return y[x == horizon].min(), y[x == horizon].max()


def test_responses_show_the_data_once_under_each_model(run):
    fit = run["matched"]
    axes = qb.plot.responses(fit, shocks="technology", tex_names={"inflation": r"\pi"})
    assert [ax.get_title() for ax in axes] == [r"$\pi$ to technology", "R to technology"]
    again = qb.plot.responses(run["rival"], shocks=["technology"], label="rival", ax=axes)
    assert list(again) == list(axes)
    assert [text.get_text() for text in axes[0].get_legend().get_texts()] == ["data", "model", "rival"]
    row, (data, model, _) = fit.target.labels.index(("technology", "R", 2)), axes[1].collections
    assert ends(data, 2) == pytest.approx(stats.norm(fit.target.estimate[row], fit.target.se[row]).interval(0.9))
    assert ends(model, 2) == pytest.approx(np.quantile(details_of(fit).moment_draws[:, row], [0.05, 0.95]))


def test_responses_of_an_average_and_of_moments_without_labels(run):
    mixed = qb.average({name: run[name] for name in ("matched", "rival")}, level=0.5)
    (ax,) = qb.plot.responses(mixed, shocks="monetary", variables="R")
    row = mixed.labels.index(("monetary", "R", 1))
    assert ends(ax.collections[0], 1) == (mixed.lower[row], mixed.upper[row])
    (ax,) = qb.plot.responses(qb.Target([1.0, 3.0], se=[0.1, 0.1], nobs=9))
    assert ax.lines[-1].get_xydata().tolist() == [[0, 1], [1, 3]]


def test_a_histogram_is_a_density_beside_the_prior(run):
    (ax,) = qb.plot.posteriors(run["matched"], names="rho_r")
    heights, edges, _ = ax.patches[0].get_data()
    assert heights @ np.diff(edges) == pytest.approx(0.999, abs=0.001)
    assert heights @ np.diff(edges**2) / 2 == pytest.approx(run["matched"].draws.params["rho_r"].mean(), rel=0.002)
    x, density = ax.lines[0].get_data()
    np.testing.assert_allclose(density, stats.beta(14, 6).pdf(x))
    assert len(qb.plot.posteriors(run["joined"].adjusted)) == len(run["joined"].draws.names)


def test_traces_include_the_outermost_chains(run):
    values = run["matched"].draws.params["kappa"]
    (ax,) = qb.plot.traces(run["matched"], names=["kappa"], chains=2)
    assert [line.get_ydata().mean() for line in ax.lines] == pytest.approx(np.sort(values.mean(1))[[0, -1]])


def test_slices_are_the_closed_form_and_mark_where_there_is_no_likelihood():
    priors = {"a": qb.priors.Normal(0.0, 2.0), "b": qb.priors.Uniform(0, 5)}
    posterior = problems.posterior_of([[1, 0, 0, 0], [0, 1, 0, 0], [0, 0, 0, 0]], [1.0, 1.0, 0.0], 0.5, priors, wall=3)
    first, second = qb.plot.slices(posterior, {"a": 1.0, "b": 1.0}, ranges={"a": (0, 3)}, points=7)
    a, precision = np.linspace(0, 3, 7), np.linalg.inv(0.25 * problems.COVARIANCE)[0, 0]
    expected = np.where(a > 2, -np.inf, -precision * (a - 1) ** 2 / 2)
    np.testing.assert_allclose(first.lines[1].get_ydata(), expected, atol=1e-12)
    np.testing.assert_allclose(first.lines[0].get_ydata(), expected - (a**2 - 1) / 8, atol=1e-12)
    assert first.lines[-1].get_xdata().tolist() == [2.5, 3]
    assert second.lines[0].get_xdata()[[0, -1]] == pytest.approx([0.85, 1.15])
    with pytest.raises(qb.InputError, match="zero at this point"):
        qb.plot.slices(posterior, {"a": 3.0, "b": 1.0})


def test_the_ranking_marks_doubts_and_unranked_models(run):
    def evidence(log_qml, status):
        return qb.Evidence(
            log_qml, 0.01, qb.Status.named(status), "bridge", "", {}, 0.0, False, None, None, _scale=Scale("", "")
        )

    with pytest.warns(qb.QbjaxWarning, match="diagnostics"):
        comparison = qb.compare({"$_a$": evidence(0.0, "unreliable"), "b": evidence(np.log(3), "ok")})
    ax = qb.plot.ranking(comparison)
    assert [(bar.get_width(), bool(bar.get_hatch())) for bar in ax.patches] == [(0, False), (-np.log(3), True)]
    assert [text.get_text() for text in ax.child_axes[0].get_yticklabels()] == ["0.750", "0.250, unreliable"]
    assert comparison.status == "unreliable"
    assert qb.plot.ranking(run).child_axes[0].get_yticklabels()[-1].get_text().startswith("not ranked")


@pytest.mark.parametrize(
    ("draw", "message"),
    [
        (lambda run: qb.plot.responses(run["joined"]), "holds no responses"),
        (lambda run: qb.plot.responses(run["matched"], shocks="monetery"), "Did you mean 'monetary'"),
        (lambda run: qb.plot.traces(run["matched"], ax=pyplot.gca()), "2 panel"),
        (lambda run: qb.plot.posteriors(run), "not a Run"),
        (lambda run: qb.plot.ranking(run["matched"]), "result of compare"),
        (lambda run: qb.plot.confidence_set(run["matched"], "a", "b"), "needs a confidence set"),
    ],
)
def test_bad_input(run, draw, message):
    with pytest.raises(qb.InputError, match=message):
        draw(run)

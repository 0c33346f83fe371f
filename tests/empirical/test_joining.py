"""Steady-state targets, and the covariance between the parts of a joined target."""

from typing import Any

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import linalg, signal
from statsmodels.regression.linear_model import OLS

import qbjax as qb
from qbjax.empirical.periods import numbered
from qbjax.montecarlo._identity import _describe
from qbjax.target import Derivation, band_of, with_caveats, with_derivation, with_draws, with_instrument
from tests import joined


class Given(Derivation):
    terms: Any

    def influence(self, labels):
        return self.terms


def by_hand(terms, start="2000Q1", freq="Q", covariance=None, *, known=True, **options):
    terms = np.reshape(terms, (len(terms), -1))
    terms = terms - terms.mean(0)
    target = qb.Target(np.ones(terms.shape[1]), terms.T @ terms if covariance is None else covariance, **options)
    index = pd.period_range(start, periods=len(terms), freq=freq) if freq else pd.RangeIndex(start, start + len(terms))
    return with_derivation(target, Given(*numbered(index), terms if known else None))


def noise(*shape, seed=0):
    return np.random.default_rng(seed).standard_normal(shape)


def dated(values, start="1900Q1", freq="Q"):
    return pd.Series(values, pd.period_range(start, periods=len(values), freq=freq))


def correlation(target):
    return target.covariance / np.outer(target.se, target.se)


def says(target, words):
    return any(words in note for note in target.notes)


def test_a_mean_has_the_newey_west_error():
    x = 3 + signal.lfilter([1], [1, -0.5], noise(150))
    target = qb.steady_state_target({"i/y": x}, hac_lags=6)
    fitted = OLS(x, np.ones(150)).fit(cov_type="HAC", cov_kwds={"maxlags": 6, "use_correction": False})
    np.testing.assert_allclose([target.estimate, target.se], [fitted.params, fitted.bse])
    assert repr(target) == "Target(1 steady-state values, nobs=150, full covariance)"


def test_the_default_lags_follow_the_persistence_also_under_jit():
    x = signal.lfilter([1], [1, -0.9], noise(20_000))
    target = qb.steady_state_target({"y": x})
    assert target.se[0] == pytest.approx(10 / len(x) ** 0.5, rel=0.15)  # the rule of thumb gives 30% less
    np.testing.assert_allclose(jax.jit(lambda x: qb.steady_state_target({"y": x}).se)(x), target.se)
    assert not target.notes
    assert says(qb.steady_state_target({"y": np.sin(np.arange(60) / 20)}), "probably too small")


def test_stated_values_are_independent_only_if_that_is_said():
    entries = {"i/y": (0.2, 0.01), "g/y": (0.1, 0.02)}
    unknown, assumed = qb.steady_state_target(entries), qb.steady_state_target(entries, independent=True)
    assert unknown.covariance is None
    assert says(unknown, "not known")
    np.testing.assert_allclose(assumed.covariance, np.diag([1e-4, 4e-4]))
    assert says(assumed, "assumed to be independent")
    whole = qb.join_targets({"a": unknown, "b": assumed}, independent=True)
    assert whole.covariance is None
    assert says(whole, "The part a has standard errors only")


@pytest.mark.parametrize(
    ("entries", "options", "message"),
    [
        ({}, {}, "needs entries by formula"),
        ({"i/y": 0.2}, {}, "no standard error"),
        ({"i/y": (0.2, 0.0)}, {}, "standard error of the steady state of i/y is zero"),
        ({"i/": (0.2, 0.1)}, {}, "Cannot read the formula"),
        ({"2": (0.2, 0.1)}, {}, "uses no variable"),
        ({"i": (0.2, 0.1), "y": np.arange(9.0)}, {}, "join_targets"),
        ({"i": (0.2, 0.1)}, {"hac_lags": 2}, "hac_lags belongs"),
        ({"y": np.arange(9.0)}, {"nobs": 9}, "Leave out"),
        ({"y": np.arange(9.0)}, {"hac_lags": 9}, "Lower it"),
        ({"y": np.full(9, 0.1)}, {}, "is constant"),
        ({"y": np.array([0.2, 0.1])}, {}, "at least 3 periods"),
    ],
)
def test_bad_steady_state_entries(entries, options, message):
    with pytest.raises(qb.InputError, match=message):
        qb.steady_state_target(entries, **options)


def test_two_means_joined_are_those_estimated_together():
    x, y = dated(noise(80)), dated(noise(80) + np.roll(noise(80), 1) + noise(80, seed=1))
    together = qb.steady_state_target({"x": x, "y": y}, hac_lags=3)
    parts = {name: qb.steady_state_target({name: z}, hac_lags=3) for name, z in (("x", x), ("y", y))}
    target = qb.join_targets(parts, hac_lags=3)
    np.testing.assert_allclose(target.covariance, together.covariance)
    assert says(target, "estimated from their samples, by date, with 3 Newey-West lags")


def test_means_of_overlapping_samples_and_of_other_frequencies():
    """Of independent observations, two means have the correlation `shared / sqrt(n m)`."""
    months = dated(noise(36_000), "1000-01", "M")
    quarters = months.groupby(months.index.asfreq("Q")).mean()
    early, late = qb.steady_state_target({"y": months[:24_000]}), qb.steady_state_target({"y": quarters[6000:]})
    target = qb.join_targets({"early": early, "late": late})
    assert correlation(target)[0, 1] == pytest.approx(2000 / (8000 * 6000) ** 0.5, abs=0.04)


def test_a_mean_and_a_variance_covary_by_the_third_moment():
    """For exponential data the second, third and fourth central moments are 1, 2 and 9."""
    x = dated(np.random.default_rng(0).exponential(size=20_000), "1900-01-01", "D")
    second = qb.covariance_target({"x": x}, 0, pairs=[("x", "x"), ("x", "x", 1)], bootstrap="iid", replications=400)
    target = qb.join_targets({"mean": qb.steady_state_target({"x": x}), "second": second})
    np.testing.assert_allclose(correlation(target)[0, 1:], [2 / 8**0.5, 0], atol=0.06)
    np.testing.assert_array_equal(target.covariance[1:, 1:], second.covariance)
    assert list(_describe(second, "")) == list(_describe(with_derivation(second, None), ""))


def test_the_lags_cover_the_longest_horizon():
    x = noise(4008)
    parts = {"lp": by_hand(x[8:], labels=[("e", "y", 8)]), "other": by_hand(x[:-8])}
    assert correlation(qb.join_targets(parts))[0, 1] == pytest.approx(1 - 8 / 17, abs=0.07)


def test_the_correlation_does_not_depend_on_units_or_on_the_parts_own_errors():
    a, b = noise(90, 3), noise(90, 3)[:, :2] + noise(90, 2, seed=1)
    units = np.array([1e-6, 1.0, 1e5])
    target = qb.join_targets({"a": by_hand(a * units), "b": by_hand(b, covariance=4 * 90 * np.cov(b.T))}, hac_lags=0)
    np.testing.assert_allclose(correlation(target), np.corrcoef(np.hstack([a, b]).T), atol=1e-10)


@pytest.mark.parametrize(("periods", "rank"), [(12, 30), (12, 4), (200, 4)])
def test_the_whole_is_semidefinite_and_keeps_its_blocks(periods, rank):
    roots = [noise(30, rank, seed=k) for k in range(3)]
    parts = {
        f"p{k}": by_hand(noise(periods, 30) + noise(periods, 30, seed=9 + k), covariance=root @ root.T)
        for k, root in enumerate(roots)
    }
    target = qb.join_targets(parts)
    assert np.linalg.eigvalsh(correlation(target))[0] > -1e-10
    assert np.abs(correlation(target)[:30, 30:]).max() > 0.2
    for k, part in enumerate(parts.values()):
        np.testing.assert_array_equal(target.covariance[30 * k :, 30 * k :][:30, :30], part.covariance)
    assert says(target, "too few for optimal weights") == (periods < 90)
    assert not says(target, "multiplied")


def test_estimates_give_way_to_a_stated_block():
    """With a and c uncorrelated, b can have a correlation of at most `sqrt(1/2)` with both."""
    parts = {name: by_hand(noise(50)) for name in "abc"}
    target = qb.join_targets(parts, covariances={("a", "c"): 0}, hac_lags=0)
    np.testing.assert_allclose(correlation(target)[[0, 1, 0], [1, 2, 2]], [0.5**0.5, 0.5**0.5, 0], atol=1e-5)
    assert says(target, "multiplied by 0.707")


def test_samples_that_do_not_overlap():
    quarters = by_hand(noise(40), "2000Q1")
    apart = qb.join_targets({"q": quarters, "m": by_hand(noise(60), "2010-01", "M", known=False)})
    assert apart.covariance[0, 1] == 0
    assert says(apart, "do not overlap")
    touching = qb.join_targets({"q": quarters, "m": by_hand(noise(60), "2009-12", "M", known=False)})
    assert touching.covariance is None
    assert says(touching, "the error of m is not known by period")


def test_undated_data_are_compared_only_on_request():
    a, b, later = (by_hand(noise(40), start, None) for start in (0, 0, 40))
    assert qb.join_targets({"a": a, "b": b}).covariance is None
    assert qb.join_targets({"a": a, "b": later}).covariance is None
    assert correlation(qb.join_targets({"a": a, "b": b}, aligned=True))[0, 1] == pytest.approx(1)
    assert qb.join_targets({"a": a, "b": later}, aligned=True).covariance[0, 1] == 0
    assert says(qb.join_targets({"a": a, "b": by_hand(noise(40))}, aligned=True), "the data of a have no dates")


def test_an_unknown_covariance_is_never_assumed_in_silence():
    parts = joined.parts()
    unknown, assumed = qb.join_targets(parts), qb.join_targets(parts, independent=True)
    assert unknown.covariance is None
    assert says(unknown, "independent=True")
    np.testing.assert_array_equal(unknown.se, assumed.se)
    np.testing.assert_array_equal(assumed.covariance, linalg.block_diag(*(x.covariance for x in parts.values())))
    assert "var and lp are assumed to be independent" in assumed.to_latex()
    with pytest.raises(qb.InputError, match="some covariances between its entries are not known"):
        qb.tapered_weights(unknown)


def test_stated_blocks_in_either_order_and_under_jit():
    parts, block = {name: joined.parts()[name] for name in ("var", "lp")}, 1e-4 * np.arange(6.0).reshape(2, 3)

    def join(var, lp, block):
        return qb.join_targets({"var": var, "lp": lp}, covariances={("lp", "var"): block})

    for target in (join(*parts.values(), block), jax.jit(join)(*parts.values(), block)):
        np.testing.assert_array_equal(target.covariance[3:, :3], block)
        np.testing.assert_array_equal(target.covariance[:3, 3:], block.T)
        assert (int(target.nobs), list(target.parts)) == (120, ["var", "lp"])


def test_under_jit_known_parts_are_estimated_and_traced_ones_assumed():
    a, b = by_hand(noise(40)), by_hand(noise(40) + noise(40, seed=1))
    target = jax.jit(lambda c: qb.join_targets({"a": a, "b": b, "c": c}, independent=True))(a)
    np.testing.assert_allclose(
        target.covariance, linalg.block_diag(qb.join_targets({"a": a, "b": b}).covariance, a.covariance)
    )
    assert says(target, "while it is traced")


def test_what_the_parts_bring_along():
    parts = joined.parts()
    parts["var"] = with_draws(with_caveats(parts["var"], ["A doubt."]), noise(50, 3), set_identified=True)
    parts |= {"lp": with_instrument(parts["lp"], 4.0), "cov": with_instrument(parts["cov"], 40.0)}
    target = qb.join_targets(parts, independent=True)
    assert (target.nobs, target.replications, target.first_stage_f, target.set_identified) == (120, 500, 4.0, True)
    assert says(target, "Part var: A doubt.")
    assert says(target, "Part lp: The instrument is weak")
    assert not says(target, "40.0")
    np.testing.assert_allclose(band_of(target, 0.8)[0][:3], np.quantile(noise(50, 3), 0.1, axis=0))
    frame = target.to_frame()
    assert list(frame) == ["part", "shock", "variable", "horizon", "moment", "estimate", "se"]
    assert frame["moment"][5:].tolist() == ["y and y, lag 1", "i/y", "10*mu"]


def test_optimal_weights_judge_each_part_by_its_own_draws_and_var():
    def criterion(**options):
        parts = {"a": qb.Target(np.ones(3), np.eye(3), **options), "b": qb.Target(np.ones(9), np.eye(9))}
        target = qb.join_targets(parts, independent=True)
        return qb.MinimumDistance(lambda p: p["mu"] * np.ones(12), target, weighting="optimal")

    assert qb.sandwich(criterion(replications=10, var_parameters=3), {"mu": 1.0}).status.ok
    assert "Part a: The 3 responses outnumber" in qb.sandwich(criterion(var_parameters=2), {"mu": 1.0}).status.message
    with pytest.raises(qb.InputError, match=r"Part a: .* 3 bootstrap draws"):
        criterion(replications=3)


def test_the_taper_tells_the_parts_apart():
    part = qb.Target([1, 1], [[1, 0.4], [0.4, 1]], labels=[("e", "y", 1), ("e", "y", 2)])
    blocks = {("a", "b"): np.full((2, 2), 0.4), ("a", "c"): np.full((2, 1), 0.4), ("b", "c"): 0}
    target = qb.join_targets({"a": part, "b": part, "c": qb.steady_state_target({"y": (1, 1)})}, covariances=blocks)
    np.testing.assert_allclose(np.linalg.inv(qb.tapered_weights(target))[0], [1, 0.2, 0.2, 0.1, 0.2])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"parts": [1]}, "targets by name"),
        ({"parts": {"a": 1}}, "must be a qb.Target"),
        ({"parts": {"a": qb.join_targets(joined.parts())}}, "joined target itself"),
        ({"parts": {"a": by_hand(noise(9)), "b": by_hand(np.full(9, np.nan), covariance=[[1]])}}, "finite error"),
        ({"covariances": {("var", "lpp"): 0}}, "Did you mean 'lp'"),
        ({"covariances": {("var", "var"): 0}}, "different parts"),
        ({"covariances": {("var", "lp"): 0, ("lp", "var"): 0}}, "both orders"),
        ({"covariances": {("var", "lp"): np.zeros((2, 3))}}, r"shape \(3, 2\)"),
        ({"covariances": {("var", "lp"): "none"}}, "finite numbers"),
        ({"covariances": {("var", "lp"): np.ones((3, 2))}, "independent": True}, "stated covariances.*negative"),
        ({"independent": ["var"]}, "True or False"),
        ({"hac_lags": 4}, "no use here"),
    ],
)
def test_bad_joins(options, message):
    with pytest.raises(qb.InputError, match=message):
        qb.join_targets(**({"parts": joined.parts()} | options))


@pytest.mark.slow
def test_the_estimated_correlation_is_that_across_samples():
    """A mean, and an autocovariance from a later start, of a skewed autoregression."""
    estimates, correlations = [], []
    for shocks in np.random.default_rng(0).exponential(size=(600, 850)):
        x = dated(signal.lfilter([1], [1, -0.5], shocks)[50:])
        second = qb.covariance_target({"x": x[200:]}, 0, pairs=[("x", "x", 1)], replications=50)
        target = qb.join_targets({"mean": qb.steady_state_target({"x": x}), "second": second})
        estimates.append(target.estimate)
        correlations.append(correlation(target)[0, 1])
    actual = np.corrcoef(np.transpose(estimates))[0, 1]
    assert actual > 0.3
    assert np.mean(correlations) == pytest.approx(actual, abs=3 / 600**0.5)

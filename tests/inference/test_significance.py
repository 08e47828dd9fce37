"""Null tables and p-values. The full calibration is `benchmarks.calibration`."""

import jax
import numpy as np
import pytest
from scipy.signal import lfilter

import jaxclust
from jaxclust import JaxclustWarning, costs
from tests import oracles
from tests.support import assert_lowers, assert_same, expected

N = 60
NOISE = np.random.default_rng(0).normal(size=(256, N))
STEPS = np.repeat([0, 3, 0], N // 3)
AR1 = lfilter([1], [1, -0.6], NOISE)


def run(x, **options):
    return jaxclust.significance(x, 4, **{"key": 1, "draws": 199, "batched": True} | options)


@pytest.mark.parametrize("n", [16, 100])
def test_table_6_5(n):
    row = next(row for row in expected()["table_6_5"]["rows"] if row["n"] == n)
    ratios = jaxclust.null_distribution(n, 10, key=0, draws=99_999).root_ratios
    error = np.sqrt(ratios.var(axis=0) / row["printed_trials"])
    assert (np.abs(ratios.mean(axis=0) - row["printed_mean"]) < 3 * error).all()
    np.testing.assert_allclose(ratios.mean(axis=0), row["simulated_mean"], atol=0.03)
    beyond = ratios.max(axis=1) > {16: 4.2, 100: 3.64}[n]  # the reference's 95% points
    # Those points come from 10,000 draws or more, so the rate has a standard error of at most
    # sqrt(0.05 * 0.95 * (1 / 10_000 + 1 / 99_999)) = 0.0023. This allows three and a half.
    assert beyond.mean() == pytest.approx(0.05, abs=0.008)


def test_p_values_follow_their_definition():
    x = np.vstack([NOISE[:100], NOISE[100:-1] + STEPS, np.full(N, 7.0)])
    result = run(x)
    maxima = jaxclust.null_distribution(N, 4, key=1, draws=199).root_ratios.max(axis=1)
    counts = (maxima >= result.root_ratios[..., None]).sum(axis=-1)
    np.testing.assert_allclose(result.p_values, (1 + counts) / 200)
    np.testing.assert_array_equal(result.p_value, result.p_values.min(axis=1))
    np.testing.assert_array_equal(result.k, np.where(counts < 10, [2, 3, 4], 1).max(axis=1))
    losses = oracles.recurred(oracles.cost_matrix(x[100]), 4)
    ratios = (N - np.arange(2, 5)) * (losses[:-1] / losses[1:] - 1)
    np.testing.assert_allclose(result.root_ratios[100], np.sqrt(ratios))
    assert result.segmentation.loss[100] == pytest.approx(losses[result.k[100] - 1])
    assert (result.k[-1], result.p_value[-1]) == (1, 1)
    assert (result.k[:100] == 1).mean() > 0.85 and (result.k[100:] == 3).mean() > 0.9


def test_traced_ragged_and_gapped_series_agree_with_plain_ones():
    x = NOISE + STEPS / 3
    plain = run(x)
    with jax.enable_x64():
        traced = jax.jit(jax.vmap(lambda x, key: run(x, key=key, batched=False), (0, None)))
        np.testing.assert_allclose(traced(x[:4], jax.random.key(1)).p_values, plain.p_values[:4])
    gapped = np.append(x[1], [np.nan] * 3)
    mixed = run([x[0], gapped, x[2, :40]], missing="skip")
    np.testing.assert_allclose(mixed.p_values[:2], plain.p_values[:2])
    assert mixed.segmentation.ends[:, -1].tolist() == [N, N + 3, 40]


def test_the_normal_null_names_a_better_one():
    with pytest.warns(JaxclustWarning, match="autocorrelated.*null='ar1'"):
        assert (run(AR1).p_value <= 0.05).mean() > 0.5
    with pytest.warns(JaxclustWarning, match="heavy-tailed.*null='permutation'"):
        run(np.random.default_rng(1).standard_t(3, NOISE.shape))


@pytest.mark.parametrize(
    ("null", "noise", "most"),
    [("permutation", NOISE**3 / 4, 0.09), ("ar1", 0.8 * AR1, 0.12), ("block", 0.8 * AR1, 0.14)],
)
def test_nulls_hold_their_level_and_find_steps(null, noise, most):
    assert 0.01 < (run(noise, null=null).p_value <= 0.05).mean() < most
    assert (run(NOISE + STEPS, null=null).k == 3).mean() > 0.85


def test_the_robust_null_holds_its_level_for_any_noise():
    rng = np.random.default_rng(4)
    spiked = 100 + NOISE
    spiked[:, [15, -1]] = 150
    counts = rng.negative_binomial(3, 3 / 203, NOISE.shape), rng.poisson(1, NOISE.shape)
    for noise in (NOISE, np.exp(NOISE), spiked, AR1, *counts):
        assert 0.005 < (run(noise, null="robust").p_value <= 0.05).mean() < 0.095
    steps = run(np.exp(NOISE + STEPS), null="robust")
    assert (steps.k == 3).mean() > 0.85 and np.median(steps.segmentation.ends[:, 0]) == N // 3
    assert (run(np.ones(NOISE.shape), null="robust").p_value == 1).all()


def test_one_table_serves_all_lengths_and_gaps():
    x = NOISE[:20].copy()
    for i, series in enumerate(x):
        series[5 : 5 + 2 * i] = np.nan
    short = [series[~np.isnan(series)] for series in x]
    gapped, ragged = run(x, missing="skip").p_values, run(short).p_values
    np.testing.assert_allclose(gapped, ragged)
    np.testing.assert_allclose(ragged[10], run(short[10], batched=False).p_values)


def test_ties_count_against_a_permutation_test():
    result = jaxclust.significance([0, 0, 0, 0, 5, 5, 5, 5], 2, key=0, null="permutation")
    assert result.p_value == pytest.approx(2 / 70, abs=0.005)


def test_a_padded_series_draws_as_it_does_alone():
    x = NOISE[3, :41] + STEPS[:41] / 2
    x[5] = np.nan
    options = {"null": "permutation", "missing": "skip"}
    batch = run([NOISE[0], x], **options)
    alone = run(x, key=jax.random.fold_in(jax.random.key(1), 1), batched=False, **options)
    np.testing.assert_allclose(batch.p_values[1], alone.p_values)


def test_drawing_stops_early_and_stays_valid():
    p = run(NOISE, null="permutation", draws=1999).p_value
    made, counted = 50 / p[p > 0.11], 2000 * p[p < 0.08]
    np.testing.assert_allclose([*made, *counted], np.round([*made, *counted]))
    assert made.mean() < 200
    for level in (0.05, 0.2, 0.5):
        assert (p <= level).mean() == pytest.approx(level, abs=3 * np.sqrt(level / len(p)))


def test_counts_are_tested_against_their_fitted_model():
    rates = np.where((np.arange(64) >= 48)[:, None] & (np.arange(32) >= 16), 12, 3)
    k = run(np.random.default_rng(2).poisson(rates), cost="poisson", draws=39).k
    assert (k[:48] == 1).mean() > 0.85 and (k[48:] == 2).mean() > 0.8


def test_a_function_as_null():
    def normal(key):
        return jax.random.normal(key, (N,), "float32")

    assert_same(run(NOISE, null=normal), run(NOISE))
    with pytest.raises(ValueError, match=r"returned shape \(60,\)"):
        run(NOISE[:, :50], null=normal)
    with pytest.raises(ValueError, match="not finite"):
        run(NOISE, null=lambda key: normal(key) ** 0.5)


def test_a_null_function_is_read_afresh_at_each_call():
    class Null:
        __hash__ = None
        mean = np.zeros(N)

        def __call__(self, key):
            return self.mean + jax.random.normal(key, (N,))

    null = Null()
    assert (run(NOISE + STEPS, null=null).k > 1).all()
    null.mean = 10.0 * STEPS
    assert (run(NOISE + STEPS, null=null).k == 1).all()


def test_covariates_stay_in_the_null():
    covariate = np.exp(np.random.default_rng(3).normal(size=N))
    slopes = np.where((np.arange(256) >= 200)[:, None] & (np.arange(N) >= 30), 3, 1)
    k = run(slopes * covariate + NOISE, cost=costs.Linear(covariate)).k
    assert (k[:200] == 1).mean() > 0.9 and (k[200:] == 2).mean() > 0.85


@pytest.mark.parametrize("null", ["normal", "permutation", "ar1", "block", "fitted", "robust"])
def test_lowers_for_accelerators(null):
    cost = "poisson" if null == "fitted" else "l2"
    x = np.ones((2, 20), np.float32)
    assert_lowers(lambda x, key: run(x, key=key, null=null, cost=cost), x, np.uint32([0, 1]))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"null": "t"}, "Choose from"),
        ({"null": "fitted"}, "needs the cost"),
        ({"null": "ar1", "cost": "poisson"}, "null='block'"),
        ({"null": "robust", "cost": "linear"}, "jaxclust.detect"),
        ({"cost": "precomputed"}, "no data"),
        ({"draws": 9}, "nothing can be significant"),
        ({"alpha": 1}, "between 0 and 1"),
        ({"block_size": 5}, "needs null='block'"),
        ({"min_size": 20}, "4 x 20 = 80"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        run(NOISE, **options)

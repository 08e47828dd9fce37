"""`segment` and `segment_path`: the searches, the transforms and the failures."""

import jax
import numpy as np
import pytest
import ruptures

import jaxclust
from jaxclust import JaxclustWarning, Status
from jaxclust.runtime import devices, staging
from tests import oracles
from tests.support import assert_same, compiles_nothing

RNG = np.random.default_rng(0)
X = RNG.normal(size=(6, 70)) + np.repeat(RNG.normal(size=(6, 5)) * 2, 14, axis=1)


@pytest.mark.parametrize("d", [1, 3, 9])
def test_long_series_equal_the_textbook_recurrence(d):
    x = np.random.default_rng(d).normal(size=(150, d))
    path = jaxclust.segment_path(x, 7, prefixes=True)
    matrix = oracles.cost_matrix(x)
    np.testing.assert_allclose(path.losses, oracles.recurred(matrix, 7))
    np.testing.assert_allclose(path.prefix_losses[:, 89], oracles.recurred(matrix[:91, :91], 7))
    assert path.at(5).loss == pytest.approx(oracles.loss_of(matrix, path.at(5).ends))


@pytest.mark.parametrize(("n", "d", "k"), [(2048, 1, 10), (4096, 2, 64), (1024, 8, 3)])
def test_the_largest_single_loop_nests(n, d, k):
    ends = np.linspace(0, n, k + 1).astype(int)
    x = np.repeat(np.arange(k) % 2, np.diff(ends))[:, None] * np.ones((1, d))
    result = jaxclust.segment(x, k, weights=np.ones(n), min_size=3)
    np.testing.assert_array_equal(result.ends, ends[1:])


@pytest.mark.smoke
@pytest.mark.parametrize(("dtype", "weighted"), [(np.float32, False), (np.float64, True)])
def test_full_sets_of_lanes_with_ties_and_unequal_lengths(dtype, weighted, kernel):
    rng = np.random.default_rng(5)
    series = [rng.integers(3, size=(n, 8)).astype(dtype) for n in rng.integers(8, 24, 300)]
    weights = [rng.integers(1, 4, len(x)).astype(dtype) for x in series] if weighted else None
    path = jaxclust.segment_path(series, 4, weights=weights, min_size=2, max_size=11)
    for i in range(0, len(series), 7):
        w = weights[i].astype(float) if weighted else None
        matrix = oracles.limited(oracles.cost_matrix(series[i], "l2", w), 2, 11)
        best = oracles.recurred(matrix, 4)
        np.testing.assert_allclose(path.losses[i], best, rtol=1e-5)
        assert oracles.loss_of(matrix, path.ends[i, 3]) == pytest.approx(best[3], rel=1e-5)


@pytest.mark.smoke
def test_eager_jit_vmap_and_batched_agree():
    batch = jaxclust.segment(X, 4, batched=True)
    peers = [ruptures.KernelCPD("linear", min_size=1).fit(x).predict(3) for x in X]
    np.testing.assert_array_equal(batch.ends, peers)
    np.testing.assert_array_equal(batch.labels, (np.arange(70) >= batch.ends[..., None]).sum(1))
    with jax.enable_x64():
        assert_same(jax.jit(jax.vmap(lambda x: jaxclust.segment(x, 4)))(X), batch)
        path = jax.jit(lambda x: jaxclust.segment_path(x, 4, batched=True))(X)
        assert_same(path.at(4), batch)
    assert_same(jaxclust.segment(X[5], 4), jax.tree.map(lambda a: a[5], batch))
    with compiles_nothing():
        jaxclust.segment(X[::-1] * 3, 4, batched=True)


def test_ragged_lists(kernel):
    series = [X[0], X[1, :33], X[2, :3], X[3, :64]]
    with pytest.warns(JaxclustWarning, match="1 INFEASIBLE, first problem 2"):
        result = jaxclust.segment(series, 4)
    for i in (0, 1, 3):
        assert result.loss[i] == pytest.approx(
            oracles.recurred(oracles.cost_matrix(series[i]), 4)[3]
        )
        assert (result.labels[i] >= 0).sum() == result.ends[i, -1] == len(series[i])


def test_one_bad_series_spoils_no_other(kernel):
    bad = X.copy()
    bad[1, 5], bad[2], bad[3] = np.nan, X[2] * 1e200, X[3] * 1e-200
    with pytest.warns(JaxclustWarning, match="3 of 6"):
        result = jaxclust.segment(bad, 4, batched=True)
    assert result.status.tolist() == [0, Status.NONFINITE, Status.OVERFLOW, Status.OVERFLOW, 0, 0]
    assert np.isnan(result.loss[1:4]).all() and (result.labels[1:4] == -1).all()
    np.testing.assert_array_equal(result.ends[4:], jaxclust.segment(X, 4, batched=True).ends[4:])


def test_missing_values(kernel):
    x = [1, 1, np.nan, 1, 6, 6, 6]
    with pytest.raises(ValueError, match="row 2"):
        jaxclust.segment(x, 2)
    assert jaxclust.segment(x, 2, missing="skip").ends.tolist() == [4, 7]


def test_edge_sizes_and_ties(kernel):
    assert jaxclust.segment([5.0], 1).ends.tolist() == [1]
    path = jaxclust.segment_path([7, 7, 7, 7], 4)
    assert path.ends.tolist() == [[4, 4, 4, 4], [1, 4, 4, 4], [1, 2, 4, 4], [1, 2, 3, 4]]
    assert path.msq_ratios.tolist() == [0, 0, 0]


@pytest.mark.parametrize(("cost", "max_size"), [("l2", None), ("normal", 30)])
def test_penalty_equals_the_best_k(cost, max_size, kernel):
    penalties = np.array([0, 0.5, 2, 5, 20, 1e4])
    options = {"min_size": 3, "max_size": max_size}
    result = jaxclust.segment(X, penalty=penalties, cost=cost, batched=True, **options)
    assert result.ends.shape[1] == result.k.max()
    for x, penalty, k, ends, loss in zip(
        X, penalties, result.k, result.ends, result.loss, strict=True
    ):
        matrix = oracles.limited(oracles.cost_matrix(x, cost), **options)
        totals = oracles.recurred(matrix, 23) + penalty * np.arange(23)
        assert loss + penalty * (k - 1) == pytest.approx(totals.min())
        assert oracles.loss_of(matrix, ends) == pytest.approx(loss) and (ends[k - 1 :] == 70).all()


@pytest.mark.smoke
def test_penalty_cases(kernel):
    result = jaxclust.segment([9, 9, 9, 6, 2, 2, 8], min_size=2, penalty=2)
    assert result.ends.tolist() == [3, 7] and result.loss + 2 == pytest.approx(29)
    assert jaxclust.segment([0] * 7 + [4] * 6, penalty=1).ends.tolist() == [7, 13]


def test_max_k_caps_a_traced_penalty_exactly():
    penalties = np.array([0.1, 30, 1e4, -1])
    with jax.enable_x64():
        result = jax.vmap(lambda p: jaxclust.segment(X[0], penalty=p, max_k=4))(penalties)
    losses = oracles.recurred(oracles.cost_matrix(X[0]), 4)
    best = [np.argmin(losses + p * np.arange(4)) for p in penalties[:3]]
    np.testing.assert_allclose(result.loss, [*losses[best], np.nan])
    assert result.k.tolist() == [*(np.array(best) + 1), -1]


def test_a_long_job_runs_in_stages(monkeypatch):
    monkeypatch.setattr(staging, "LONG_WORK", 0)
    best = oracles.recurred(oracles.cost_matrix(X[0] ** 2, "exponential"), 4)[-1]
    assert jaxclust.segment(X[0] ** 2, 4, cost="exponential").loss == pytest.approx(best)


def test_a_device_without_float64(monkeypatch):
    exact = jaxclust.segment(X, 4, batched=True)
    monkeypatch.setattr(devices, "has_float64", lambda device: False)
    assert_same(jaxclust.segment(X + 1e9, 4, batched=True), exact, rtol=1e-5)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"k": 3, "min_size": 2}, "3 x 2 = 6 rows, but x has 5"),
        ({"k": 2, "max_size": 2}, "2 x 2 = 4 rows, but x has 5"),
        ({"k": 2, "penalty": 1}, "penalty cannot be given"),
        ({"k": 0}, "at least 1"),
        ({"penalty": -1}, "penalty=-1"),
        ({"penalty": "sic"}, "Choose from"),
        ({"min_size": 3, "max_size": 2}, "less than min_size"),
        ({"k": 2, "weights": [1, 1, -1, 1, 1]}, "row 2"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        jaxclust.segment([1, 2, 3, 4, 5], **options)


def test_tracing_needs_max_k():
    with pytest.raises(ValueError, match="max_k="):
        jax.jit(lambda x: jaxclust.segment(x, penalty=1))(X[0])


def test_oversized_jobs_are_refused_at_once():
    with compiles_nothing():
        with pytest.raises(ValueError, match="GB of memory"):
            jaxclust.diameters(np.zeros(10**6))
        with pytest.raises(ValueError, match=r"GB of memory|days"):
            jaxclust.segment(np.zeros(10**7), 100_000, cost="rbf")

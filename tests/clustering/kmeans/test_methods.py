"""The local searches, from given starts."""

import numpy as np
import pytest
from sklearn.cluster import KMeans

from jaxclust import JaxclustWarning, Status, kmeans
from jaxclust.core.frames import problem_of
from jaxclust.runtime import devices
from tests.clustering.kmeans import oracles
from tests.support import expected

RNG = np.random.default_rng(0)
X = RNG.normal(size=(8, 60, 3))
METHODS = ["lloyd", "macqueen", "exchange", "hartigan-wong"]


def from_first_rows(x, method, **options):
    fits = kmeans(x, 5, method=method, init=x[:, :5], batched=True, **options)
    return [problem_of(fits, i) for i in range(len(x))]


def peer(start):
    return KMeans(len(start), init=start, n_init=1, tol=0)


@pytest.mark.smoke
def test_lloyd_equals_scikit_learn(kernel):
    for x, fit in zip(X, from_first_rows(X, "lloyd"), strict=True):
        theirs = peer(x[:5]).fit(x)
        np.testing.assert_equal(fit.labels, theirs.labels_)
        assert fit.n_iter == theirs.n_iter_
        oracles.assert_consistent(fit, x)


def test_the_screen_changes_no_label():
    # Half of the rows lie so close together that float32 cannot tell their centres apart.
    x = RNG.normal(size=(9001, 6)) * RNG.choice([1, 1e-3], (9001, 1)) + 5
    fit, theirs = kmeans(x, 67, method="lloyd", init=x[:67]), peer(x[:67]).fit(x)
    np.testing.assert_equal(fit.labels, theirs.labels_)
    assert fit.n_iter == theirs.n_iter_
    oracles.assert_consistent(fit, x)


@pytest.mark.parametrize(
    "method", ["macqueen", pytest.param("exchange", marks=pytest.mark.smoke), "hartigan-wong"]
)
def test_transfers_equal_the_plain_algorithm(method, kernel):
    for x, fit in zip(X, from_first_rows(X, method), strict=True):
        first = oracles.squares(x, x[:5]).argmin(axis=1)
        np.testing.assert_equal(fit.labels, oracles.transfer(x, first, 5, method))
        oracles.assert_consistent(fit, x)
        if method != "macqueen":
            oracles.assert_no_move_pays(fit, x)


@pytest.mark.parametrize("method", METHODS)
def test_ties_duplicates_and_extreme_units_end_cleanly(method, kernel):
    grid = RNG.integers(2, size=X.shape)
    few = 0.1 * RNG.integers(3, size=(8, 60, 1)) + np.zeros(3)
    outlier = np.where(np.arange(60)[:, None] == 9, 1e12, X)
    for batch in (grid / 3, few, np.full_like(X, 0.1), X + 1e9, X * 1e150, outlier):
        for x, fit in zip(batch, from_first_rows(batch, method), strict=True):
            assert fit.status == Status.OK
            oracles.assert_consistent(fit, x)
    assert max(fit.loss for fit in from_first_rows(few, method)) < 1e-25
    for tiny, usual in zip(*(from_first_rows(x, method) for x in (X * 1e-200, X)), strict=True):
        np.testing.assert_equal(tiny.labels, usual.labels)


@pytest.mark.parametrize("method", ["lloyd", "hartigan-wong"])
def test_a_search_that_is_cut_short_still_agrees_with_itself(method, kernel):
    with pytest.warns(JaxclustWarning, match="raise max_iter"):
        fits = from_first_rows(X, method, max_iter=1)
    assert fits[0].status == Status.NOT_CONVERGED
    oracles.assert_consistent(fits[0], X[0])


def test_weights_in_many_columns(kernel):
    x, w = RNG.normal(size=(80, 37)), np.r_[np.ones(4), RNG.integers(4, size=76)]
    fit = kmeans(x, 4, init=x[:4], weights=w)
    oracles.assert_consistent(fit, x, w)
    oracles.assert_no_move_pays(fit, x, w)
    np.testing.assert_equal(
        fit.labels[w == 0], oracles.squares(x, fit.centers).argmin(axis=1)[w == 0]
    )
    with pytest.raises(ValueError, match="fewer than k=4 rows with weight"):
        kmeans(x, 4, init=x[:4], weights=1.0 * (np.arange(80) < 3))


def test_weights_are_repeats_for_lloyd():
    w = np.r_[np.ones(5, int), RNG.integers(4, size=55)]
    fit = kmeans(X[0], 5, method="lloyd", init=X[0, :5], weights=w)
    theirs = peer(X[0, :5]).fit(X[0].repeat(w, axis=0))
    np.testing.assert_allclose(fit.centers, theirs.cluster_centers_)
    assert fit.loss == pytest.approx(theirs.inertia_)


def test_nearest_centre_iteration_stalls_where_a_transfer_helps():
    case = expected()["worked_examples"]["nearest_centre_fixed_point"]
    stalled = kmeans(case["x"], 2, init=[2, 7], method="lloyd")
    assert (stalled.labels.tolist(), stalled.loss) == (case["labels"], case["error"])
    moved = kmeans(case["x"], 2, init=case["labels"], method="exchange")
    assert moved.labels.tolist() == case["labels_after_one_transfer"]
    assert moved.loss == case["error_after_one_transfer"]


def test_repairing_an_empty_cluster_ends_at_once():
    for far in (50, 1e300):
        fit = kmeans([2, 2, 6, 6], 3, init=[2, 6, far], method="lloyd")
        assert (fit.loss, fit.n_iter, sorted(fit.sizes)) == (0, 2, [1, 1, 2])
        assert set(fit.centers.ravel()) == {2, 6}


def test_float32_on_an_offset(monkeypatch):
    fit = kmeans(np.float32(10000 + np.arange(4)), 2, init=[10000, 10001])
    assert (fit.labels.tolist(), fit.loss, fit.loss.dtype) == ([0, 0, 1, 1], 1, np.float32)
    monkeypatch.setattr(devices, "has_float64", lambda device: False)
    fit = kmeans(1e9 + np.arange(4), 2, init=[1e9, 1e9 + 1])
    assert (fit.centers.ravel().tolist(), fit.loss) == ([1e9 + 0.5, 1e9 + 2.5], 1)

"""Starts, restarts and swaps, and the rules that every function keeps."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

from jaxclust import JaxclustWarning, Status, kernels, kmeans
from jaxclust.clustering.kmeans import starts
from jaxclust.clustering.kmeans.points import Points
from jaxclust.core.frames import problem_of
from jaxclust.runtime import staging
from tests.clustering.kmeans import oracles
from tests.support import assert_same, compiles_nothing, expected

RNG = np.random.default_rng(0)
X = RNG.normal(size=(4, 9, 2))


def least_loss(x, k):
    labels = np.array(list(itertools.product(range(k), repeat=len(x))))
    member = labels[:, None, :] == np.arange(k)[:, None]
    between = np.square(member @ x).sum(axis=-1) / np.maximum(member.sum(axis=-1), 1)
    return np.square(x).sum() - between.sum(axis=1).max()


def test_a_ragged_batch_is_optimal_and_equals_each_problem_alone():
    problems = [X[0], X[1, :7], X[2, :3], X[3, :2], X[3] * np.nan]
    with pytest.warns(JaxclustWarning, match="2 of 5"):
        fits = kmeans(problems, 3, key=5)
    assert fits.status.tolist() == [0, 0, 0, Status.INFEASIBLE, Status.NONFINITE]
    assert (fits.labels >= 0).sum(axis=1).tolist() == [9, 7, 3, 0, 0]
    np.testing.assert_allclose(fits.loss[:3], [least_loss(x, 3) for x in problems[:3]], atol=1e-12)
    alone = kmeans(X[1, :7], 3, key=jax.random.fold_in(jax.random.key(5), 1))
    np.testing.assert_equal(alone.labels, fits.labels[1, :7])
    with compiles_nothing():
        kmeans(X[0, :7], 3, key=1, max_iter=50)
    with pytest.warns(JaxclustWarning, match="2 of 5"):
        predicted = fits.predict([*problems[:4], X[0]])
    np.testing.assert_equal(predicted[:3], fits.labels[:3])


def test_searches_that_run_at_once_end_as_those_that_run_in_turn():
    x = np.broadcast_to(RNG.normal(size=(40, 2)), (16, 40, 2))
    options = {"key": 0, "method": "lloyd", "restarts": 4, "swaps": 9, "batched": True}
    in_turn = kmeans(x, 6, **options)
    assert len(set(in_turn.loss.round(9))) > 1  # so the course of the searches shows
    with kernels("wide"):
        assert_same(kmeans(x, 6, **options), in_turn)


def test_transforms_and_gradients():
    x = jnp.asarray(X, jnp.float32)

    def fit(x):
        return kmeans(x, 3, init=x[:3], method="lloyd")

    def loss(x):
        return fit(x).loss, (fit(x), fit(x).predict(x))

    slopes, (fits, predicted) = jax.jit(jax.vmap(jax.grad(loss, has_aux=True)))(x)
    assert_same(fits, kmeans(x, 3, init=x[:, :3], method="lloyd", batched=True), rtol=1e-5)
    own = np.take_along_axis(fits.centers, fits.labels[..., None], axis=1)
    np.testing.assert_allclose(slopes, 2 * (x - own), atol=1e-5)
    np.testing.assert_equal(np.asarray(predicted), fits.labels)


def test_swaps_repair_a_poor_start_also_in_stages(monkeypatch):
    x = (10.0 * np.arange(6)[:, None] + [[-1, 0, 1]]).ravel()
    start = [-1, 0, 1, 10, 25, 45]
    monkeypatch.setattr(staging, "LONG_WORK", 0)
    stuck = kmeans(x, 6, init=start, method="lloyd")
    assert (stuck.loss, stuck.n_iter, stuck.status) == (310, 2, Status.OK)
    assert kmeans(x, 6, init=start, method="lloyd", swaps=30, key=0).loss == 12


@pytest.mark.parametrize("init", ["random", "random-partition"])
def test_random_starts_vary_and_restarts_keep_the_best(init):
    x = np.broadcast_to(X[0], (32, 9, 2))
    fits = kmeans(x, 3, key=0, init=init, method="lloyd", restarts=2, swaps=0, batched=True)
    assert len(set(fits.loss.round(9))) > 1
    assert fits.loss.min() == pytest.approx(least_loss(X[0], 3))
    for i in range(32):
        oracles.assert_consistent(problem_of(fits, i), X[0])


def test_seeds_are_drawn_by_weight_and_squared_distance():
    points = Points(jnp.array([[0.0], [1.0], [3.0], [9.0]]), jnp.array([1, 0.5, 0.25, 0]), 4)
    draws = jnp.asarray(RNG.random((4000, 2, 1)), jnp.float32)
    seeds = np.asarray(jax.jit(jax.vmap(lambda u: starts.seeds(points, u, True)))(draws))[..., 0]
    assert (seeds != 9).all()
    assert (seeds[:, 0] == 0).mean() == pytest.approx(1 / 1.75, abs=0.03)
    assert (seeds[seeds[:, 0] == 0, 1] == 3).mean() == pytest.approx(2.25 / 2.75, abs=0.03)


def test_the_density_start_of_the_notes():
    case = expected()["worked_examples"]["density_start_then_batch"]
    init = "density", case["radius"], case["separation"]
    fit = kmeans(case["x"], 3, init=init, method="lloyd")
    assert fit.labels.tolist() == case["separation_at_least"]["labels"]
    np.testing.assert_allclose([*fit.centers[:, 0], fit.loss], [16 / 3, 1, 11, 14 / 3])
    # No third row is 7 away from both 5 and 11, so the farthest ones are taken.
    assert kmeans(case["x"], 3, init=("density", 2, 7), method="lloyd").centers[1:, 0].tolist() == [
        11,
        1,
    ]


def test_rule_based_starts():
    x = np.array([[0, 0], [1, 100], [5, 400], [4, 600], [10, 1000.0]])
    labels = jax.jit(lambda x: starts.sum_scores(Points(x, None, 5), 4))(x)
    assert labels.tolist() == [0, 0, 1, 2, 3]
    assert kmeans(x, 3, init="sum-score", method="lloyd").labels.tolist() == [0, 0, 1, 1, 2]
    assert kmeans(x, 3, init="density", method="lloyd").loss == 5000.5 + 20000.5


def test_one_row_and_one_cluster():
    fit = kmeans([7], 1, init=[0])
    assert (fit.centers.tolist(), fit.loss, fit.status) == ([[7]], 0, Status.OK)


def test_tables_and_new_rows():
    table = pd.DataFrame(X[0, :7], index=list("abcdefg"), columns=["u", "v"])
    fit = kmeans(table, 3, key=0)
    assert fit.to_frame()["label"].to_dict() == dict(zip("abcdefg", fit.labels, strict=True))
    np.testing.assert_equal(fit.summary()[["u", "v"]].to_numpy(), fit.centers)
    np.testing.assert_equal(fit.predict(X[1]), oracles.squares(X[1], fit.centers).argmin(axis=1))
    with pytest.raises(ValueError, match="but x had"):
        fit.predict(table[["v", "u"]])
    with pytest.raises(ValueError, match=r"shape \(1, 2\)"):
        fit.predict([1, 2])
    with pytest.raises(ValueError, match="overflows"):
        kmeans(table * 1e200, 3, key=0)


@pytest.mark.parametrize(
    ("options", "error", "text"),
    [
        ({"k": 4}, ValueError, "k=4 is more than the 3 rows"),
        ({"k": 0}, ValueError, "at least 1"),
        ({"key": None}, TypeError, "needs key="),
        ({"init": [1, 2], "swaps": 1, "key": None}, TypeError, "needs key="),
        ({"method": "elkan"}, ValueError, "not known"),
        ({"init": "kmeans++"}, ValueError, "not known"),
        ({"init": [1, 2, 3, 4]}, ValueError, r"shape \(4,\)"),
        ({"init": [1, np.nan]}, ValueError, "centre 1"),
        ({"init": [0, 1, 2], "method": "exchange"}, ValueError, "between 0 and k - 1"),
        ({"init": [0, 0.5, 1]}, TypeError, "integer labels"),
        ({"init": [1, 2], "restarts": 3}, ValueError, "not random"),
        ({"init": ("random", 3)}, ValueError, "radius, separation"),
        ({"x": np.zeros(2 * 10**6), "init": "density"}, ValueError, "hours"),
    ],
)
def test_bad_options_name_their_cause(options, error, text):
    with pytest.raises(error, match=text):
        kmeans(**{"x": [0, 4, 7], "k": 2, "key": 0} | options)

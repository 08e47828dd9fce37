"""`exact_clusters` against the enumeration of all partitions."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import pdist, squareform

from jaxclust import JaxclustWarning, Status, exact_clusters, kernels, natural_breaks
from tests.clustering.enumeration import euclidean, partitions, score, sizes_of
from tests.support import assert_same, compiles_nothing, expected

X = np.random.default_rng(0).normal(size=(64, 8, 2))
X[1], X[2], X[3] = X[1].round(), 7.0, X[3] + 1e9  # ties, a constant, an offset
X[4, :3] += 1e6  # a step a million times the noise


def optimum(distances, k, objective="sse", maximize=False, min_size=1, max_size=99):
    every = partitions(len(distances), k)
    sizes = sizes_of(every, k)
    fits = (sizes.min(axis=1) >= min_size) & (sizes.max(axis=1) <= max_size)
    scores = score(distances, every[fits], objective)
    return scores.max() if maximize else scores.min()


@pytest.mark.parametrize(
    ("k", "options"),
    [
        (3, {}),
        (5, {"objective": "pairs"}),
        (4, {"objective": "diameter"}),
        (2, {"maximize": True}),
        (3, {"objective": "pairs", "maximize": True, "min_size": 2, "max_size": 3}),
        (3, {"objective": "diameter", "maximize": True}),
    ],
)
def test_equals_enumeration(k, options):
    found = exact_clusters(X, k, batched=True, **options)
    sizes = sizes_of(found.labels, k)
    assert options.get("min_size", 1) <= sizes.min() <= sizes.max() <= options.get("max_size", 8)
    for x, labels, loss in zip(X, found.labels, found.loss, strict=True):
        best = optimum(euclidean(x), k, **options)
        own = score(euclidean(x), labels, options.get("objective", "sse"))
        np.testing.assert_allclose([own, loss], best, rtol=1e-9)
        assert pd.unique(labels).tolist() == list(range(k))


@pytest.mark.smoke
def test_both_kernels_find_the_optimum_and_break_exact_ties_alike():
    x, options = X.round(), {"objective": "diameter", "maximize": True, "batched": True}
    in_lanes = exact_clusters(x, 3, **options)
    with kernels("wide"):
        assert_same(exact_clusters(x, 3, **options), in_lanes)
    optima = [optimum(euclidean(rows), 3, "diameter", True) for rows in x[:8]]
    np.testing.assert_allclose(in_lanes.loss[:8], optima, rtol=1e-9)


def test_dissimilarities_that_are_no_distances():
    condensed = np.random.default_rng(1).exponential(size=28)
    labels, loss = exact_clusters(condensed, 4, metric="precomputed")
    square = squareform(condensed)
    np.testing.assert_allclose([loss, score(square, labels, "sse")], optimum(square, 4))
    with pytest.raises(ValueError, match="diagonal"):
        exact_clusters(square + np.eye(8), 4, metric="precomputed")


def test_many_rows_of_one_variable_equal_natural_breaks(kernel):
    x = np.random.default_rng(2).lognormal(size=18 if kernel == "cpu" else 15)
    found, classes = exact_clusters(x, 5), natural_breaks(x, 5)
    np.testing.assert_allclose(found.loss, classes.loss, rtol=1e-9)
    assert found.labels.tolist() == pd.factorize(classes.labels)[0].tolist()


def test_the_optimum_of_gafners_counterexample():
    case = expected()["gafner"]["dynarao_counterexample"]
    table = pd.DataFrame(case["x"], index=list("abcdef"))
    found = exact_clusters(table, 2)
    np.testing.assert_allclose(found.loss, 134 / 3)
    assert found.to_frame()["label"].to_dict() == dict(zip("abcdef", [0, 1] * 3, strict=True))


def test_ragged_lists_and_bad_problems(kernel):
    problems = [X[0], X[5, :5], X[6, :3], X[7, :2], X[8, :7].copy(), X[9, :4]]
    problems[4][1, 1] = np.nan
    with pytest.warns(JaxclustWarning, match="3 of 6"):
        found = exact_clusters(problems, 4)
    assert found.status.tolist() == [0, 0, *[Status.INFEASIBLE] * 2, Status.NONFINITE, 0]
    for i in (0, 1):
        np.testing.assert_allclose(found.loss[i], optimum(euclidean(problems[i]), 4))
    assert found.labels[5].tolist() == [0, 1, 2, 3, -1, -1, -1, -1]  # k = n
    assert (found.labels[2:5] == -1).all()


def test_one_row():
    labels, loss = exact_clusters([3.0], 1)
    assert (labels.tolist(), loss) == ([0], 0)


def test_transforms_agree_in_float32():
    whole = exact_clusters(X, 3, batched=True)
    with compiles_nothing():
        assert_same(exact_clusters(-X, 3, batched=True), whole)

    def loss(x):
        found = exact_clusters(x, 3)
        return found.loss, found.labels

    x = jnp.asarray(X[5:9], jnp.float32)
    (losses, labels), slopes = jax.jit(jax.vmap(jax.value_and_grad(loss, has_aux=True)))(x)
    np.testing.assert_array_equal(labels, whole.labels[5:9])
    np.testing.assert_allclose(losses, whole.loss[5:9], rtol=1e-5)
    means = pd.DataFrame(X[5]).groupby(whole.labels[5]).transform("mean")
    np.testing.assert_allclose(slopes[0], 2 * (X[5] - means), atol=1e-5)


@pytest.mark.parametrize(
    ("x", "k", "options", "text"),
    [
        (np.zeros((25, 2)), 3, {}, r"at most 24 rows.* GB and .* s\. Use kmeans"),
        (np.zeros(5000), 3, {}, "Use natural_breaks"),
        (np.zeros(30), 3, {"maximize": True}, "Use anticluster"),
        (pdist(np.zeros((30, 1))), 2, {"objective": "diameter", "metric": "precomputed"}, "link"),
        ([1, 2], 3, {}, "need 3 rows, but x has 2"),
        (X[0], 3, {"min_size": 3}, "need 9 rows"),
        (X[0], 3, {"max_size": 2}, "hold 6 rows"),
        (X[0], 3, {"objective": "sum"}, "Choose from"),
        ([1, np.nan, 2], 2, {}, "NaN in row 1"),
    ],
)
def test_refusals_name_their_cause(x, k, options, text):
    with compiles_nothing(), pytest.raises(ValueError, match=text):
        exact_clusters(x, k, **options)

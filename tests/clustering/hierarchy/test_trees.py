"""Cutting and judging trees. SciPy builds them, so that these tests stand on their own."""

import itertools

import jax
import numpy as np
import pandas as pd
import pytest
from scipy.cluster import hierarchy
from scipy.spatial.distance import cdist

from jaxclust import JaxclustWarning, cut_tree, is_class, is_monotone, tree_r_squared
from tests.support import compiles_nothing, expected

RNG = np.random.default_rng(1)
N = 30
X = RNG.normal(size=(N, 3))
TREES = {
    "plain": hierarchy.linkage(X, "ward"),
    "inverted": hierarchy.linkage(X, "centroid"),
    "tied": hierarchy.linkage(np.arange(N)[:, None], "single"),
}


def after(z, k):
    """The labels after all but the last k - 1 merges."""
    labels = np.arange(len(z) + 1)
    for new, (a, b, _, _) in enumerate(z[: len(z) + 1 - k], len(z) + 1):
        labels[(labels == a) | (labels == b)] = new
    return pd.factorize(labels)[0]


@pytest.mark.parametrize("z", TREES.values(), ids=TREES)
def test_cuts_at_every_level(z):
    for k in range(1, N + 1):
        np.testing.assert_array_equal(cut_tree(z, k), after(z, k))
    for height in (0, *z[:, 2], np.inf):
        own = hierarchy.fcluster(z, np.nextafter(height, -1), "distance")
        np.testing.assert_array_equal(cut_tree(z, height=height), pd.factorize(own)[0])
    assert is_monotone(z) == hierarchy.is_monotonic(z) == (z is not TREES["inverted"])
    with compiles_nothing():
        cut_tree(z.copy(), 3), cut_tree(z, height=0.77)


def test_published_cuts_in_a_ragged_batch():
    example = expected()["worked_examples"]["single_linkage"]
    levels = example["clusters_merging_below"]
    inverted = hierarchy.linkage([[0, 0], [2, 0], [1, 1.8]], "centroid")
    trees = [example["linkage"]] * 3 + [inverted]
    labels = cut_tree(trees, height=[*map(float, levels), 1.9])
    for row, clusters in zip(labels, levels.values(), strict=False):
        assert [np.flatnonzero(row == j).tolist() for j in range(row.max() + 1)] == clusters
    assert labels[3].tolist() == [0, 1, 2, -1, -1]
    assert cut_tree(inverted, 2).tolist() == [0, 0, 1]
    assert cut_tree(np.zeros((0, 4)), 1).tolist() == [0]


def test_padded_and_bad_trees_under_tracing():
    z = np.full((4, N - 1, 4), np.nan, np.float32)
    z[0], z[1, :9], z[3] = TREES["inverted"], hierarchy.linkage(X[:10]), TREES["plain"]
    labels = jax.jit(jax.vmap(cut_tree))(z, np.array([4, 3, 1, N + 1]))
    np.testing.assert_array_equal(labels[0], after(z[0], 4))
    np.testing.assert_array_equal(labels[1], [*after(z[1, :9], 3), *[-1] * (N - 10)])
    assert (labels[2:] == -1).all()
    with pytest.warns(JaxclustWarning, match="1 of 4"):
        assert is_monotone(z, batched=True).tolist() == [False, True, False, True]


@pytest.mark.parametrize(
    ("place", "value"), [((5, 0), N + 5), ((5, 0), 0.5), ((5, 0), -2), ((-1, 0), 3), (4, np.nan)]
)
def test_a_broken_tree_is_refused(place, value):
    z = TREES["plain"].copy()
    z[place] = value
    with pytest.raises(ValueError, match="not a linkage matrix"):
        cut_tree(z, 2)


@pytest.mark.parametrize(
    ("z", "options", "error", "text"),
    [
        (TREES["plain"], {}, TypeError, "either k= or height="),
        (TREES["plain"], {"k": 2, "height": 1}, TypeError, "either k= or height="),
        (TREES["plain"], {"k": N + 1}, ValueError, "30 leaves"),
        (TREES["plain"], {"k": 0}, ValueError, "at least 1"),
        (TREES["plain"], {"k": 1.5}, TypeError, "integer"),
        (TREES["plain"], {"height": np.nan}, ValueError, "NaN"),
        (TREES["plain"][None], {"k": 2}, ValueError, "batched=True"),
        ([[0, 1, np.nan, 2]], {"k": 2}, ValueError, "z has NaN in row 0"),
        (X, {"k": 2}, ValueError, r"\(n - 1, 4\)"),
    ],
)
def test_bad_cuts_name_their_cause(z, options, error, text):
    with pytest.raises(error, match=text):
        cut_tree(z, **options)


def explained(x, labels, weights):
    def scatter(rows):
        w = weights[rows]
        return w @ ((x[rows] - w @ x[rows] / w.sum()) ** 2).sum(axis=1) if w.any() else 0

    return 1 - sum(scatter(labels == j) for j in set(labels)) / scatter(labels >= 0)


def test_r_squared_by_its_definition():
    weights = RNG.integers(0, 3, N).astype(float)
    for z in TREES.values():
        fit = tree_r_squared(X, z, weights=weights)
        own = [explained(X, after(z, k), weights) for k in range(1, N + 1)]
        np.testing.assert_allclose(fit.r_squared, own, atol=1e-12)
        np.testing.assert_allclose(fit.increments, np.diff(own), atol=1e-12)
    for moved in (X * 1e200, X * 1e-200, X + 1e9):
        np.testing.assert_allclose(
            tree_r_squared(moved, z, weights=weights).r_squared, own, atol=1e-6
        )
    assert not tree_r_squared(np.ones_like(X), z, weights=weights).r_squared.any()
    assert fit.to_frame().loc[2].tolist() == [fit.r_squared[1], fit.increments[1]]
    with pytest.raises(ValueError, match="a leaf for each row"):
        tree_r_squared(X[1:], z)


def test_r_squared_of_a_ragged_batch():
    z = np.full((2, N - 1, 4), np.nan)
    z[0, :9], z[1] = hierarchy.linkage(X[:10], "ward"), TREES["plain"]
    frame = tree_r_squared([X[:10], X], z).to_frame()
    for i, n in enumerate((10, N)):
        losses = z[i, : n - 1, 2][::-1] ** 2
        np.testing.assert_allclose(frame.loc[i, "increment"], [*losses / losses.sum(), np.nan])


def widest_split(d):
    sides = (
        np.array([True, *side]) for side in itertools.product([True, False], repeat=len(d) - 1)
    )
    return max(d[side][:, ~side].min() for side in sides if not side.all())


@pytest.mark.parametrize(
    ("rule", "measure"),
    [
        ("diameter", np.max),
        ("member-mean", lambda d: d.sum(axis=1).max() / (len(d) - 1)),
        ("mean", lambda d: d[np.triu_indices(len(d), 1)].mean()),
        ("connected", widest_split),
    ],
)
def test_a_group_is_a_class_from_its_measure_on(rule, measure, kernel):
    groups = [X[:1], X[:2], X[2:8], X[8:16]]
    least = np.array([0, *(measure(cdist(x, x)) for x in groups[1:])])
    assert is_class(groups, least, rule=rule).all()
    assert is_class(groups, least * (1 - 1e-9), rule=rule).tolist() == [True, False, False, False]
    if rule == "mean":
        limit = cdist(groups[2], groups[2]).max()
        assert is_class(groups, least, rule=rule, limit=limit)[2]
        assert not is_class(groups, least, rule=rule, limit=0.99 * limit)[2]
    with pytest.raises(ValueError, match="threshold=-1"):
        is_class(X, -1, rule=rule)

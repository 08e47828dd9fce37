"""Distances against SciPy and the formulas, and the building block that kernels use."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy.spatial.distance import cdist, pdist, squareform

from jaxclust import JaxclustWarning, Status, distances
from jaxclust.core.kernel import Rows
from jaxclust.geometry.metrics import resolve_metric
from jaxclust.runtime import devices
from tests.support import assert_lowers, compiles_nothing

RNG = np.random.default_rng(0)
X, Y = RNG.random((12, 3)), RNG.random((5, 3))


def city(u, v):
    return jnp.abs(u - v).sum()


@pytest.mark.parametrize(
    ("metric", "peer", "options"),
    [
        *[(name, name, {}) for name in ("euclidean", "sqeuclidean", "chebyshev", "mahalanobis")],
        ("cosine", "cosine", {}),
        ("correlation", "correlation", {}),
        ("manhattan", "cityblock", {}),
        (("minkowski", 1.5), "minkowski", {"p": 1.5}),
        ("lance", lambda u, v: np.mean(abs(u - v) / (u + v)), {}),
        (city, "cityblock", {}),
    ],
)
def test_equal_to_scipy(metric, peer, options):
    np.testing.assert_allclose(distances(X, Y, metric=metric), cdist(X, Y, peer, **options), 1e-10)


def test_many_columns_go_in_strips():
    x = RNG.normal(size=(300, 50)) + 1e9
    ours = distances(x)
    np.testing.assert_allclose(ours, squareform(pdist(x)), rtol=1e-13)
    assert (ours == ours.T).all()


def test_oblique_uses_the_correlations_and_survives_a_constant_column():
    z = (X - X.mean(axis=0)) / X.std(axis=0, ddof=1)
    wanted = cdist(z, z, "mahalanobis", VI=np.corrcoef(X.T)) / 4
    ours = distances(np.c_[X, np.full(12, 0.1)], metric="oblique")
    np.testing.assert_allclose(ours, wanted, atol=1e-12)


def test_categories():
    table = pd.DataFrame({"colour": list("rrgb"), "size": list("SMMS"), "sold": [1, 1, 0, 1]})
    counts = np.array([[0, 1, 3, 1], [1, 0, 2, 2], [3, 2, 0, 3], [1, 2, 3, 0]])
    np.testing.assert_equal(distances(table, metric="mismatches"), counts)
    np.testing.assert_allclose(
        distances(pl.DataFrame(table.to_dict("list")), metric="hamming"), counts / 3
    )
    np.testing.assert_equal(distances(table[2:], table[:2], metric="mismatches"), counts[2:, :2])
    dummies = pd.get_dummies(table).to_numpy(bool)
    np.testing.assert_allclose(
        distances(table, metric="jaccard"), cdist(dummies, dummies, "jaccard")
    )
    for loose in (table.astype(object), table.to_numpy(), table.to_numpy().tolist()):
        np.testing.assert_equal(
            distances(loose, metric="jaccard"), distances(table, metric="jaccard")
        )
    assert distances([[0, 0], [0, 0], [0, 1]], metric="jaccard")[0].tolist() == [0, 0, 1]
    with pytest.raises(ValueError, match="NaN in row 1, column 0"):
        distances([["a", "b"], [None, "b"]], metric="matching")


def test_a_list_of_tables_of_categories_keeps_its_row_labels():
    tables = [pd.Series(["x", "y"], index=["p", "q"]), pd.Series(["x"], index=["r"])]
    problems = resolve_metric("matching").load(tables)
    assert [index.tolist() for index in problems.index] == [["p", "q"], ["r"]]


@pytest.mark.parametrize("unit", [1, 1e-30, 1e30])
def test_float32_keeps_its_digits_at_any_offset_and_unit(unit):
    x = np.float32((10000 + X) * unit)
    assert distances(x).dtype == np.float32
    np.testing.assert_allclose(distances(x), squareform(pdist(x.astype(float))), rtol=1e-6)


def test_a_high_power_neither_overflows_nor_vanishes():
    ours = distances([[0, 0], [1e-9, 1e-9], [1e9, 0]], metric=("minkowski", 100))
    np.testing.assert_allclose(ours[0], [0, 1e-9 * 2**0.01, 1e9])


def test_a_device_without_float64(monkeypatch):
    monkeypatch.setattr(devices, "has_float64", lambda device: False)
    np.testing.assert_allclose(distances(X + 1e9), squareform(pdist(X + 1e9)), atol=1e-6)


def test_batches_ragged_lists_and_transforms():
    ragged = distances([X, X[:4]], [Y[:2], Y])
    np.testing.assert_allclose(ragged[0, :, :2], cdist(X, Y[:2]))
    np.testing.assert_allclose(ragged[1, :4], cdist(X[:4], Y))
    assert np.isnan(ragged).sum() == 12 * 3 + 8 * 5
    x = jnp.asarray(np.stack([X, X[::-1]]), jnp.float32)
    np.testing.assert_allclose(
        jax.jit(jax.vmap(distances))(x)[1], cdist(X, X)[::-1, ::-1], atol=1e-6
    )
    slopes = jax.jit(jax.grad(lambda x: distances(x).sum()))(jnp.array([0.0, 1.0, 1.0]))
    assert slopes.tolist() == [-4, 2, 2]
    with pytest.warns(JaxclustWarning, match="1 of 2"):
        spoiled = distances(np.stack([X, -X]), metric="lance", batched=True)
    assert np.isnan(spoiled).all(axis=(1, 2)).tolist() == [False, True]
    for metric in ("euclidean", "correlation", ("minkowski", 3)):
        assert_lowers(lambda x, metric=metric: distances(x, metric=metric), x[0])
    distances(X, Y)
    with compiles_nothing():
        distances(X + 1, Y)


@pytest.mark.parametrize("name", ["correlation", "mahalanobis", "precomputed"])
def test_padding_changes_nothing_inside_a_kernel(name):
    metric, wanted = resolve_metric(name), np.zeros((15, 15))
    wanted[:12, :12] = squareform(pdist(X, "euclidean" if metric.precomputed else name))

    @jax.jit
    def kernel(x, n):
        rows = Rows(x, None, n)
        return *metric.matrix(rows), metric.prepare(rows).from_rows(jnp.array([3, 14]))

    matrix, status, some = kernel(wanted if metric.precomputed else np.pad(X, ((0, 3), (0, 0))), 12)
    assert status == Status.OK
    np.testing.assert_allclose(matrix, wanted, atol=1e-5)
    np.testing.assert_allclose(some, wanted[[3, 14]], atol=1e-5)


def test_a_similarity_function_is_no_metric_for_a_kernel():
    metric = resolve_metric(lambda u, v: jnp.exp(-city(u, v)))
    assert jax.jit(lambda x: metric.matrix(Rows(x, None, 12))[1])(X) == Status.OUT_OF_DOMAIN


def test_precomputed_takes_a_condensed_matrix():
    assert distances([1, 2, 3], metric="precomputed").tolist() == [[0, 1, 2], [1, 0, 3], [2, 3, 0]]


def spoilt(value, row=2, column=slice(None)):
    x = X.copy()
    x[row, column] = value
    return x


@pytest.mark.parametrize(
    ("x", "y", "metric", "error", "text"),
    [
        (np.eye(3), None, "precomputed", ValueError, r"x\[0, 0\] is 1.*similarities"),
        ([1, -2, 3], None, "precomputed", ValueError, r"x\[0, 2\] is -2"),
        (np.tri(3, k=-1), None, "precomputed", ValueError, "symmetric"),
        (np.eye(3), Y, "precomputed", ValueError, "no y"),
        (Y, spoilt(0), "cosine", ValueError, "Row 2 of y is 0"),
        (spoilt(0.1), Y, "correlation", ValueError, "Row 2 of x"),
        (spoilt(-1, 4, 1), Y, "lance", ValueError, "-1 in row 4, column 1"),
        (X, Y, "jaccard", ValueError, "0 and 1"),
        (X[:, [0, 1, 1]], Y[:, [0, 1, 1]], "mahalanobis", ValueError, "combination"),
        (spoilt(1e200), Y, "sqeuclidean", ValueError, "overflow"),
        (Y, spoilt(np.nan), "euclidean", ValueError, "y has NaN in row 2"),
        (X, Y[:, :2], "euclidean", ValueError, "3 columns and y has 2"),
        (X, Y, "minkowski", ValueError, "needs its power"),
        (X, Y, ("minkowski", 0), ValueError, "above 0"),
        (X, Y, "taxi", ValueError, "not known"),
        (X, Y, lambda u, v: np.abs(u - v).sum(), TypeError, "jax.numpy"),
        (X, Y, lambda u, v: u - v, TypeError, "one number"),
        (np.zeros(10**6), None, "euclidean", ValueError, "GB of memory"),
    ],
)
def test_bad_input_names_its_cause(x, y, metric, error, text):
    with pytest.raises(error, match=text):
        distances(x, y, metric=metric)

"""`linkage` against SciPy, R, the lecture notes and a plain cubic implementation."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.cluster import hierarchy
from scipy.spatial.distance import cdist, pdist

from jaxclust import JaxclustWarning, is_monotone, kernels, linkage
from jaxclust.clustering.hierarchy.cpu.dense import DENSE_ROWS
from jaxclust.runtime import devices, staging
from jaxclust.runtime.ragged import padding_lone_problems
from tests.support import compiles_nothing, expected, shared

RNG = np.random.default_rng(0)
X = RNG.normal(size=(40, 2))
GRID = RNG.integers(0, 4, size=(40, 2)).astype(float)
LARGE = RNG.normal(size=(DENSE_ROWS + 89, 2))
SCIPY_METHODS = ["single", "complete", "average", "weighted", "ward", "centroid", "median"]


def tree(x, method="ward", **options):
    """`linkage` at one padded shape, so that all small cases share a compilation."""
    x = np.asarray(x, float).reshape(len(x), -1)
    with padding_lone_problems():
        return linkage(np.pad(x, ((0, 0), (0, 2 - x.shape[1]))), method, **options)[: len(x) - 1]


def replay(x, z, method, beta=0.0):
    """Every merge joins a closest pair at its distance, by the textbook coefficients."""
    power = 2 if method in ("ward", "centroid", "median", "beta") else 1
    n = len(x)
    d, size = np.full((2 * n, 2 * n), np.nan), np.ones(2 * n)
    d[:n, :n] = np.where(np.eye(n), np.nan, cdist(x, x) ** power)
    for new, (a, b, height, count) in enumerate(z, n):
        a, b = int(a), int(b)
        p, q, gap = size[a], size[b], d[a, b]
        np.testing.assert_allclose([np.nanmin(d), height**power], gap, rtol=1e-9, atol=1e-12)
        first, second, joint, apart = {
            "single": (0.5, 0.5, 0, -0.5),
            "complete": (0.5, 0.5, 0, 0.5),
            "average": (p / (p + q), q / (p + q), 0, 0),
            "weighted": (0.5, 0.5, 0, 0),
            "ward": (*(v / (p + q + size) for v in (p + size, q + size, -size)), 0),
            "centroid": (p / (p + q), q / (p + q), -p * q / (p + q) ** 2, 0),
            "median": (0.5, 0.5, -0.25, 0),
            "beta": (0.5, 0.5, beta, 0),
            "flexible": ((1 - beta) / 2, (1 - beta) / 2, beta, 0),
        }[method]
        d[new] = d[:, new] = first * d[a] + second * d[b] + joint * gap + apart * abs(d[a] - d[b])
        d[[a, b]] = d[:, [a, b]] = np.nan
        size[new] = p + q
        assert count == p + q


@pytest.mark.parametrize("method", SCIPY_METHODS)
def test_equals_scipy_and_the_notes(method):
    np.testing.assert_allclose(tree(X, method), hierarchy.linkage(X, method), rtol=1e-12)
    for tied in (GRID, np.ones((5, 2)), X[:2]):
        z = tree(tied, method)
        assert hierarchy.is_valid_linkage(z, throw=True)
        replay(tied, z, method)
    assert tree(X[:1], method).shape == (0, 4)
    examples = expected()["worked_examples"]
    z = tree(examples["single_linkage"]["x"], method)
    if method == "single":
        assert z.tolist() == examples["single_linkage"]["linkage"]
    else:
        np.testing.assert_allclose(z[:, 2], examples["other_linkage_heights"][method])


@pytest.mark.smoke
def test_ties_fall_as_in_scipy_and_the_tree_draws(kernel):
    z = tree(GRID, "complete")
    np.testing.assert_allclose(z, hierarchy.linkage(GRID, "complete"))
    assert sorted(hierarchy.dendrogram(z, no_plot=True)["leaves"]) == list(range(40))


@pytest.mark.parametrize(
    ("method", "betas", "special", "twin"),
    [("beta", [0, -0.1], -0.25, "median"), ("flexible", [-1, -0.25, 0.9], 0, "weighted")],
)
def test_the_families_with_a_beta(method, betas, special, twin):
    np.testing.assert_allclose(tree(X, method, beta=special), hierarchy.linkage(X, twin))
    for beta in betas:
        for x in (X, GRID):
            z = tree(x, method, beta=beta)
            replay(x, z, method, beta)
            assert method == "beta" or (np.diff(z[:, 2]) >= 0).all()


@pytest.mark.parametrize("method", ["complete", "ward", "centroid"])
def test_the_wide_kernel_makes_the_same_merges(method):
    for x in (X, GRID, np.ones((5, 2)), X[:1], X * 1e200):
        in_native_code = tree(x, method)
        with kernels("wide"):
            np.testing.assert_allclose(tree(x, method), in_native_code, rtol=1e-12)


def test_the_notes_inversion():
    z = tree([[0, 0], [1, 0], [0.5, 0.85**0.5]], "median")
    np.testing.assert_allclose(z[:, 2] ** 2, [1, 0.85])
    assert not is_monotone(z)


def test_average_linkage_on_ruspini_equals_r():
    x = np.loadtxt(shared("data/mssc/ruspini.csv"), delimiter=",", skiprows=1)
    saved = json.loads(shared("data/mssc/ruspini_pam_agnes.json").read_text())
    heights = saved["average_linkage"]["sorted_merge_heights"]
    for matrix in (pdist(x), cdist(x, x)):
        z = linkage(matrix, "average", metric="precomputed")
        np.testing.assert_allclose(z[:, 2], heights, rtol=1e-5)
    with pytest.raises(ValueError, match="similarities"):
        linkage(np.exp(-cdist(x, x)), "average", metric="precomputed")


def test_weights_are_repeats():
    heights = tree([0, 2, 4.5], weights=[10, 1, 1])[:, 2]
    np.testing.assert_allclose(heights, [2.5, 5.9337], rtol=1e-5)
    counts = RNG.integers(1, 4, 40)
    z = tree(X, weights=counts)
    np.testing.assert_allclose(z[:, 2], hierarchy.linkage(X.repeat(counts, 0), "ward")[-39:, 2])
    assert hierarchy.is_valid_linkage(z)
    np.testing.assert_allclose(tree(X, weights=counts * 1e300)[:, 2], z[:, 2] * 1e150)
    with pytest.raises(ValueError, match="drop the rows of weight zero"):
        tree(X, weights=counts - 1)


def test_units_and_offsets(monkeypatch):
    for unit in (1e200, 1e-200):
        np.testing.assert_allclose(tree(X * unit), tree(X) * [1, 1, unit, 1], rtol=1e-12)
    far = X + 1e9
    np.testing.assert_allclose(tree(far), tree(far - 1e9), rtol=1e-12)
    with pytest.raises(ValueError, match="overflow"):
        tree(X * 3e307)
    monkeypatch.setattr(devices, "has_float64", lambda device: False)
    z = tree(far)
    np.testing.assert_allclose(z, hierarchy.linkage(X, "ward"), rtol=1e-4)
    assert hierarchy.is_valid_linkage(z)


@pytest.mark.parametrize("method", ["ward", "average", "centroid"])
def test_large_problems_without_a_whole_matrix(method):
    line = np.c_[np.cumsum(np.arange(len(LARGE), 0.0, -1)) ** 0.9, np.zeros(len(LARGE))]
    # All pairs form before any two merge, and then a chain runs along the whole line.
    twins = np.c_[np.arange(len(LARGE)) % 301 + RNG.random(len(LARGE)) / 9, LARGE[:, 1] / 99]
    ones = np.ones(len(LARGE))
    far_apart = LARGE + 1e9 * (LARGE > 0)[::-1] * [1, 0]
    for x in (LARGE, twins, line, far_apart):
        z = linkage(x, method, weights=ones)
        np.testing.assert_allclose(z, hierarchy.linkage(x, method), rtol=1e-9)
    counts = RNG.integers(1, 3, len(LARGE))
    repeated = hierarchy.linkage(LARGE.repeat(counts, 0), method)[1 - len(LARGE) :, 2]
    np.testing.assert_allclose(linkage(LARGE, method, weights=counts)[:, 2], repeated)


def test_large_ward_in_float32_keeps_the_digits_of_distant_clusters():
    x = np.float32(LARGE + 1e4 * (LARGE > 0)[::-1])
    np.testing.assert_allclose(linkage(x)[:, 2], hierarchy.linkage(x, "ward")[:, 2], rtol=1e-5)


def test_a_long_job_runs_in_stages_and_breaks_ties_alike(monkeypatch, kernel):
    monkeypatch.setattr(staging, "LONG_WORK", 0)
    matrix = pdist(RNG.integers(0, 9, (len(LARGE), 3)), "cityblock").astype(np.float32)
    z = linkage(matrix, "complete", metric="precomputed")
    np.testing.assert_array_equal(z, hierarchy.linkage(matrix, "complete"))


def test_a_ragged_batch_with_a_bad_problem():
    problems = [LARGE, X[:7], X[:1], np.full((4, 2), np.nan), LARGE[:-70], X]
    with pytest.warns(JaxclustWarning, match="1 of 6"):
        trees = linkage(problems, "average", metric="manhattan")
    assert np.isnan(trees[2:4]).all()
    for i in (0, 1, 4, 5):
        merges = len(problems[i]) - 1
        own = hierarchy.linkage(problems[i], "average", "cityblock")
        np.testing.assert_allclose(trees[i, :merges], own)
        assert np.isnan(trees[i, merges:]).all()


def test_transforms_agree():
    x, betas = jnp.asarray(X.reshape(4, 10, 2), jnp.float32), jnp.array([-0.5, 0, 0.5, 2])
    trees = jax.jit(jax.vmap(lambda x, beta: linkage(x, "flexible", beta=beta)))(x, betas)
    assert trees.dtype == np.float32
    assert np.isnan(trees[3]).all()
    for i in range(3):
        np.testing.assert_allclose(trees[i], tree(x[i], "flexible", beta=betas[i]), rtol=1e-5)


def test_new_data_compiles_nothing():
    tree(X, "flexible")
    with compiles_nothing():
        tree(GRID, "flexible", beta=0.3)


def test_one_row_has_no_merges():
    assert linkage([3.0]).shape == (0, 4)


@pytest.mark.parametrize(
    ("x", "options", "text"),
    [
        (X, {"method": "wards"}, "Choose from"),
        (X, {"metric": "manhattan"}, "needs Euclidean"),
        (X, {"beta": -0.1}, "no meaning"),
        (X, {"method": "beta"}, "needs beta"),
        (X, {"method": "beta", "beta": 0.25}, "from -0.25 to 0"),
        (X, {"method": "flexible", "beta": 1}, "not including 1"),
        (X, {"method": "flexible", "weights": np.ones(40)}, "no weights"),
        ([1, np.nan], {}, "NaN in row 1"),
        (np.zeros(10**7), {"method": "single"}, "GB of memory.*kmeans"),
        (np.zeros(10**7), {}, "hours.*kmeans"),
    ],
)
def test_bad_input_names_its_cause(x, options, text):
    with pytest.raises(ValueError, match=text):
        linkage(x, **options)

"""`kmedoids` against enumeration, R, proved optima and a plain PAM."""

import contextlib
import itertools
import json
import types

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import cdist, pdist

from benchmarks.pmedian import path_lengths
from jaxclust import JaxclustWarning, Status, kmedoids
from jaxclust.clustering.medoids import pam as pam_module
from jaxclust.clustering.medoids import swaps
from jaxclust.runtime import staging
from jaxclust.runtime.ragged import padding_lone_problems
from tests.support import assert_same, compiles_nothing, expected, shared

RNG = np.random.default_rng(0)
X = RNG.normal(size=(24, 14, 2))
METHODS = [{"method": "pam"}, {"method": "fasterpam", "key": 0}]


def fit(x, k=3, weights=None, **options):
    """`kmedoids` at one padded shape, so that all small cases share a compilation."""
    x = np.asarray(x, float).reshape(len(x), -1)
    weights = np.ones(len(x)) if weights is None else weights
    with padding_lone_problems():
        return kmedoids(np.pad(x, ((0, 0), (0, 2 - x.shape[1]))), k, weights=weights, **options)


def loss_of(matrix, medoids, weights=1):
    return (weights * matrix[list(medoids)].min(axis=0)).sum()


def plain_pam(matrix, k):
    medoids = []
    for _ in range(k):
        free = [row for row in range(len(matrix)) if row not in medoids]
        medoids.append(min(free, key=lambda row: round(loss_of(matrix, [*medoids, row]), 9)))
    while True:
        trials = [
            [*medoids[:slot], row, *medoids[slot + 1 :]]
            for row in range(len(matrix))
            for slot in range(k)
        ]
        best = min([medoids, *trials], key=lambda trial: round(loss_of(matrix, trial), 9))
        if best is medoids:
            return medoids
        medoids = best


def assert_no_swap_helps(matrix, medoids, rtol=1e-12):
    for slot in range(len(medoids)):
        others = matrix[np.delete(medoids, slot)].min(axis=0)
        assert np.minimum(matrix, others).sum(axis=1).min() >= loss_of(matrix, medoids) * (1 - rtol)


@pytest.mark.parametrize("as_if_large", [False, True])
def test_pam_keeps_its_order_and_its_ties(monkeypatch, as_if_large):
    if as_if_large:
        monkeypatch.setattr(swaps, "_TILE_ENTRIES", 1)
        monkeypatch.setattr(swaps, "_DENSE_SLOTS", 0)
    points = [*RNG.normal(size=(8, 21, 2)), *RNG.integers(0, 4, (8, 21, 2))]
    matrices = np.stack([cdist(x, x) for x in points])
    with jax.enable_x64():
        medoids, settled = jax.jit(jax.vmap(lambda d: pam_module.pam(d, jnp.ones(21), 6)))(matrices)
    assert settled.all()
    assert medoids.tolist() == [plain_pam(matrix, 6) for matrix in matrices]


def test_pam_on_gafners_counterexamples():
    for name in ("newdyna_counterexample", "dynarao_counterexample"):
        case = expected()["gafner"][name]
        assert fit(case["x"], 2).medoids.tolist() == sorted(case["medoid_rows"])


@pytest.mark.parametrize("k", [3, 4, 5])
def test_pam_on_ruspini_equals_r(k):
    x = np.loadtxt(shared("data/mssc/ruspini.csv"), delimiter=",", skiprows=1)
    saved = json.loads(shared("data/mssc/ruspini_pam_agnes.json").read_text())["pam"][str(k)]
    result = kmedoids(pdist(x), k, metric="precomputed")
    assert result.medoids.tolist() == saved["medoids"]
    assert result.loss / len(x) == pytest.approx(saved["after_swap"], rel=1e-6)


@pytest.mark.smoke
def test_fasterpam_equals_enumeration(kernel):
    for x in X:
        matrix, weights = cdist(x, x), np.r_[1, 1, 1, RNG.integers(0, 4, 11)]
        result = fit(x, weights=weights, method="fasterpam", key=1)
        trials = itertools.combinations(np.flatnonzero(weights), 3)
        assert result.loss == pytest.approx(min(loss_of(matrix, m, weights) for m in trials))
        np.testing.assert_array_equal(result.labels[:14], matrix[result.medoids].argmin(axis=0))
        np.testing.assert_array_equal(result.sizes, np.bincount(result.labels[:14]))


def test_fasterpam_reaches_a_proved_optimum():
    about = json.loads(shared("data/pmed/optima.json").read_text())["instances"]["pmed9"]
    matrix = path_lengths(shared(f"data/pmed/{about['file']}"), about["n"])
    result = kmedoids(matrix, about["p"], metric="precomputed", method="fasterpam", key=0)
    assert result.loss == loss_of(matrix, result.medoids) == about["optimum"]


def test_one_long_search_in_float32_ends_where_no_swap_helps():
    x = RNG.normal(size=(4200, 2)).astype(np.float32)
    x[:3] *= 1e6  # their prices must leave no rounding errors behind in the table
    result = kmedoids(x, 9, method="fasterpam", key=0, restarts=1, swaps=3)
    assert result.loss.dtype == np.float32
    assert_no_swap_helps(cdist(x, x), result.medoids, rtol=1e-5)


@pytest.mark.parametrize("options", METHODS)
def test_edge_cases(options, kernel):
    for x in ([5, 5, 5, 9], [7, 7, 7, 7, 7], [3, 1, 2]):
        result = fit(x, **options)
        assert result.loss == 0
        assert result.sizes.min() > 0
        assert result.labels[result.medoids].tolist() == [0, 1, 2]
    counts = RNG.integers(1, 4, 14)
    weighted = fit(X[0], weights=counts, **options)
    assert fit(X[0].repeat(counts, axis=0), **options).loss == pytest.approx(weighted.loss)
    for unit in (1e200, 1e-200):
        scaled = fit((X[0] + 1e6) * unit, weights=counts, **options)
        assert scaled.medoids.tolist() == weighted.medoids.tolist()
        assert scaled.loss / unit == pytest.approx(weighted.loss)
    with pytest.raises(ValueError, match="rows of positive weight"):
        fit([1, 2, 3, 4], weights=[1, 0, 0, 1], **options)
    with pytest.raises(ValueError, match="overflow"):
        fit(X[0] * 1e300, weights=counts * 1e300, **options)
    with compiles_nothing():
        fit(X[1], **options)


@pytest.mark.parametrize("options", METHODS)
def test_a_long_search_reports_its_stages_and_ends_alike(options, monkeypatch):
    at_once, steps = fit(X[0], **options), []
    bar = types.SimpleNamespace(update=steps.append)
    monkeypatch.setattr(staging, "LONG_WORK", 0)
    monkeypatch.setattr(staging, "progress_bar", lambda *_: contextlib.nullcontext(bar))
    assert_same(fit(X[0], **options), at_once)
    assert len(steps) > 3


def test_one_row():
    assert kmedoids([4.0], 1, method="fasterpam", key=0).labels.tolist() == [0]


def test_a_ragged_batch_equals_its_problems_alone():
    problems = [X[0], X[1, :2], X[2, :12], np.full((5, 2), np.nan), X[7, :9]]
    options = {"method": "fasterpam", "restarts": 1, "swaps": 1}
    with pytest.warns(JaxclustWarning, match="2 of 5"):
        batch = kmedoids(problems, 3, key=7, **options)
    assert batch.status[[1, 3]].tolist() == [Status.INFEASIBLE, Status.NONFINITE]
    for i in (0, 2, 4):
        alone = fit(problems[i], key=jax.random.fold_in(jax.random.key(7), i), **options)
        np.testing.assert_array_equal(batch.labels[i], alone.labels[:14])
        assert_no_swap_helps(cdist(problems[i], problems[i]), alone.medoids)
    assert batch.to_frame().groupby("problem").size().to_dict() == {0: 14, 2: 12, 4: 9}


def test_transforms_and_the_gradient():
    x = np.float32(X[:4])
    losses, slopes = jax.jit(jax.vmap(jax.value_and_grad(lambda x: kmedoids(x, 3).loss)))(x)
    np.testing.assert_allclose(losses, [fit(one).loss for one in x], rtol=1e-5)
    first = fit(x[0])
    away = x[0] - x[0, first.medoids[first.labels[:14]]]
    others = np.delete(np.arange(14), first.medoids)
    units = away[others] / np.linalg.norm(away[others], axis=1, keepdims=True)
    np.testing.assert_allclose(slopes[0, others], units, atol=1e-5)


def test_a_table_names_the_medoids():
    x = pd.Series([0, 1, 2, 10, 30], index=list("abcde"))
    frame = kmedoids(x, 3, metric="manhattan").to_frame()
    assert frame["medoid"].to_dict() == dict(zip("abcde", "bbbde", strict=True))


def test_a_precomputed_matrix_is_checked(kernel):
    x = RNG.normal(size=(75, 2))
    matrix = cdist(x, x)
    for place, value, text in [
        ((70, 70), 1, "similarities"),
        ((3, 74), 9, "symmetric"),
        ((74, 40), 9, "symmetric"),
        (([5, 66], [66, 5]), -1, "negative"),
    ]:
        bad = matrix.copy()
        bad[place] = value
        with pytest.raises(ValueError, match=text):
            kmedoids(bad, 3, metric="precomputed")
    noisy = matrix + RNG.uniform(-1e-15, 1e-15, matrix.shape)
    result, exact = (kmedoids(m, 3, metric="precomputed") for m in (noisy, matrix))
    assert result.labels.tolist() == exact.labels.tolist()
    assert result.loss == pytest.approx(exact.loss, rel=1e-12)


@pytest.mark.parametrize(
    ("x", "options", "error", "text"),
    [
        ([1, 2], {}, ValueError, "more than the 2 rows"),
        (X[0], {"method": "clara"}, ValueError, "Choose from"),
        (X[0], {"restarts": 3}, ValueError, "deterministic"),
        (X[0], {"method": "fasterpam"}, TypeError, "needs key"),
        (X[0], {"method": "fasterpam", "key": 0, "restarts": 0}, ValueError, "at least 1"),
        (np.zeros(10**7), {}, ValueError, "GB of memory.*kmeans"),
    ],
)
def test_bad_input_names_its_cause(x, options, error, text):
    with pytest.raises(error, match=text):
        kmedoids(x, 3, **options)

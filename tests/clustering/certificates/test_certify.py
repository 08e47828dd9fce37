"""`certify` against exact methods and published optima."""

import itertools
import math

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import threadpoolctl

import jaxclust
from jaxclust import JaxclustWarning, Status, certify
from jaxclust.clustering.certificates import tree
from jaxclust.clustering.certificates.cpu import one_lapack_thread
from tests.clustering.enumeration import euclidean, score
from tests.support import shared

N, K = 12, 3
KINDS = ["normal", "duplicates", "offset", "steps", "outlier", "tiny", "huge", "constant", "circle"]


def points(kind, seed=0):
    rng = np.random.default_rng(seed)
    x, angles = rng.normal(size=(N, 2)), 2 * np.pi * np.arange(N) / N
    return {
        "normal": x,
        "duplicates": rng.integers(0, 3, (N, 2)) * 1.0,
        "offset": x + 1e9,
        "steps": x + 1e6 * (np.arange(N) % 2)[:, None],
        "outlier": np.vstack([x[1:], [[1e12, 0]]]),
        "tiny": x * 1e-120,
        "huge": x * 1e120,
        "constant": np.ones((N, 2)) * (np.arange(N) < seed)[:, None],
        "circle": np.column_stack([np.cos(angles), np.sin(angles)]),
    }[kind]


def dissimilarities(n, seed, whole=False):
    """No metric, so that the relaxations are loose and the search has to branch."""
    upper = np.triu(np.random.default_rng(seed).uniform(1, 20, (n, n)), 1)
    return np.round(upper + upper.T) if whole else upper + upper.T


def least_squares(x):
    return float(jaxclust.exact_clusters(x, K).loss)


def least_total(matrix, k):
    return matrix[list(itertools.combinations(range(len(matrix)), k))].min(axis=1).sum(axis=1).min()


def assert_sound(proof, optimum, tol=1e-4):
    assert 0 <= proof.lower_bound <= optimum <= proof.loss * (1 + 1e-12)
    assert proof.gap * proof.loss == pytest.approx(
        proof.loss - proof.lower_bound, abs=1e-12 * proof.loss
    )
    assert proof.proved == (proof.gap <= tol) and proof.status == Status.OK


@pytest.mark.parametrize("kind", KINDS)
def test_the_bound_on_squares_holds_whenever_the_search_stops(kind):
    for seed in range(3):
        x = points(kind, seed)
        optimum = least_squares(x)
        for seconds, tol in [(0, 1e-4), (1e-4, 1e-4), (0.05, 0), (60, 1e-4)]:
            proof = certify(x, K, seconds=seconds, tol=tol)
            assert_sound(proof, optimum, tol)
            assert proof.loss == pytest.approx(score(euclidean(x), proof.labels, "sse"), 1e-12, 0)
            assert set(proof.labels) == set(range(K))
        assert proof.proved and proof.medoids is None


def test_branching_closes_the_gap_on_squares():
    nodes = []
    for seed in range(12):
        matrix = dissimilarities(N, seed)
        optimum = jaxclust.exact_clusters(matrix, K, metric="precomputed").loss
        proof, root = (certify(matrix, K, metric="precomputed", branch=b) for b in (None, False))
        assert_sound(proof, optimum)
        assert_sound(root, optimum)
        assert proof.proved and root.nodes == 1
        nodes.append(proof.nodes)
    assert max(nodes) > 1


def test_medoids_agree_with_enumeration():
    nodes = []
    for seed, whole in itertools.product(range(8), (False, True)):
        matrix = dissimilarities(40, seed, whole)
        optimum = least_total(matrix, K)
        for seconds, tol in [(0, 1e-4), (1e-4, 1e-4), (60, 0.05), (60, 1e-4), (60, 0)]:
            proof = certify(
                matrix, K, objective="medoids", metric="precomputed", seconds=seconds, tol=tol
            )
            assert_sound(proof, optimum, tol)
            assert proof.proved or seconds < 1 or (tol == 0 and not whole)
        assert proof.gap <= (0 if whole else 1e-12)
        assert proof.loss == pytest.approx(matrix[proof.medoids[proof.labels], range(40)].sum())
        nodes.append(proof.nodes)
    assert max(nodes) > 1


@pytest.mark.parametrize(("objective", "n"), [("sse", N), ("medoids", 40)])
def test_the_search_finds_the_optimum_from_a_poor_start(objective, n, monkeypatch):
    def spoiled(relaxation, instance, *options):
        first = np.arange(n if objective == "sse" else K, dtype=np.int32) % K
        costs = instance.costs
        loss = costs[:K].min(axis=0).sum()
        if objective == "sse":
            loss = 2 * score(np.sqrt(costs), first, "sse")
        assert loss > 1.01 * instance.first_loss
        poor = jaxclust.core.results.replace(instance, first=first, first_loss=np.float64(loss))
        return tree.search(relaxation, poor, *options)

    monkeypatch.setattr("jaxclust.clustering.certificates.api.search", spoiled)
    for seed in range(6):
        matrix = dissimilarities(n, seed)
        if objective == "sse":
            optimum = jaxclust.exact_clusters(matrix, K, metric="precomputed").loss
        else:
            optimum = least_total(matrix, K)
        proof = certify(matrix, K, objective=objective, metric="precomputed")
        assert_sound(proof, optimum)
        assert proof.proved


def test_ruspinis_published_optimum_needs_branching():
    x = pd.read_csv(shared("data/mssc/ruspini.csv")).rename(index=lambda i: f"row {i}")
    proof = certify(x, 8, seconds=math.inf)
    assert proof.proved and proof.nodes > 1
    assert proof.loss == pytest.approx(6149.639019314019)
    assert proof.to_frame().index.equals(x.index)


def test_ctrl_c_returns_the_gap_so_far(monkeypatch):
    matrix, call = dissimilarities(40, 0), tree._call
    optimum, bounds = least_total(matrix, K), []
    for patience in (0, 3, 6, 10):
        calls = itertools.count()

        def interrupted(*args, calls=calls, patience=patience):
            if next(calls) == patience:
                raise KeyboardInterrupt
            return call(*args)

        monkeypatch.setattr(tree, "_call", interrupted)
        proof = certify(matrix, K, objective="medoids", metric="precomputed")
        assert_sound(proof, optimum)
        assert not proof.proved
        bounds.append(proof.lower_bound)
    assert bounds == sorted(bounds) and bounds[0] < bounds[-1]


def test_a_long_search_shows_its_gap_and_keeps_its_time(monkeypatch, capsys):
    clock = itertools.count()
    monkeypatch.setattr(tree, "monotonic", lambda: next(clock))
    monkeypatch.setattr("jaxclust.runtime.progress._DELAY", 0)
    monkeypatch.setattr("tqdm.std.time", lambda: 100.0 * next(ticks))
    ticks = itertools.count()
    monkeypatch.delenv("JAXCLUST_PROGRESS")
    proof = certify(dissimilarities(40, 0), K, objective="medoids", metric="precomputed", seconds=6)
    assert not proof.proved and next(clock) < 15
    assert f"/6 s, loss {proof.loss:.7g}, gap {proof.gap:.3%}" in capsys.readouterr().err


def test_lapack_gets_one_thread_until_the_last_proof_ends(monkeypatch):
    def threads():
        pools = threadpoolctl.threadpool_info()
        return {pool["num_threads"] for pool in pools if pool["user_api"] == "blas"}

    def watched(*args):
        with one_lapack_thread():  # as another thread's proof would
            pass
        seen.append(threads())
        return tree.search(*args)

    seen = []
    monkeypatch.setattr("jaxclust.clustering.certificates.api.search", watched)
    with threadpoolctl.threadpool_limits(2, "blas"):
        before = threads()
        certify(points("normal"), K)
        assert seen[0] <= {1} and threads() == before


def test_a_batch_starts_from_its_labels_and_survives_bad_problems():
    x = np.stack([points(kind) for kind in KINDS] + [points("normal")] * 2)
    best = np.stack([jaxclust.exact_clusters(one, K).labels for one in x])
    labels = (best + 1) % K
    labels[1], labels[-1, 0], x[-2, 0, 0] = 0, K, np.nan  # empty clusters are allowed
    with pytest.warns(JaxclustWarning, match="2 of 11 problems"):
        proofs = certify(x, K, labels=labels, batched=True)
    assert proofs.status[-2:].tolist() == [Status.NONFINITE, Status.OUT_OF_DOMAIN]
    assert np.isnan(proofs.lower_bound[-2:]).all() and not proofs.proved[-2:].any()
    for i, one in enumerate(x[:-2]):
        assert_sound(jax.tree.map(lambda a, i=i: a[i], proofs), least_squares(one))
    assert proofs.proved[:-2].all() and (proofs.labels[0] == labels[0]).all()


def test_a_ragged_batch_of_medoids_in_the_wide_kernel():
    rng = np.random.default_rng(0)
    problems = [rng.normal(size=(n, 2)) for n in (9, 3, 14, 2)]
    labels = [np.arange(len(x)) % K for x in problems]
    with jaxclust.kernels("wide"), pytest.warns(JaxclustWarning, match="1 INFEASIBLE"):
        proofs = certify(problems, K, labels=labels, objective="medoids")
    for i, x in enumerate(problems[:3]):
        proof = jax.tree.map(lambda a, i=i: a[i], proofs)
        assert_sound(proof, least_total(euclidean(x), K))
        assert proof.proved and (proof.labels[len(x) :] == -1).all()


def test_a_bound_computed_in_float32_allows_for_its_rounding():
    kinds = ["normal", "duplicates", "steps", "circle"]
    x = np.float32([points(kind, seed) for kind in kinds for seed in range(3)])
    with jaxclust.kernels("cpu"):  # so that only one form is traced
        proofs = jax.jit(jax.vmap(lambda x: certify(x, K, tol=0, seconds=0.05)))(x)
    optima = np.array([least_squares(np.float64(one)) for one in x])
    assert proofs.lower_bound.dtype == np.float32
    assert (np.asarray(proofs.lower_bound) <= optima).all() and np.median(proofs.gap) < 1e-3


def test_concrete_float32_is_proved_in_float64():
    x = jnp.asarray(points("normal"), jnp.float32)
    optimum = least_squares(np.float64(x))
    proof = certify(x, K, tol=1e-8)
    assert isinstance(proof.loss, jax.Array) and proof.loss.dtype == np.float32
    assert proof.proved and float(proof.lower_bound) <= optimum


@pytest.mark.parametrize(
    ("x", "options", "message"),
    [
        (np.zeros((2001, 2)), {}, "at most 2,000 rows, and x has 2,001.*Use kmeans"),
        (np.zeros(10**6), {}, "Use natural_breaks"),
        (np.zeros((10**5, 2)), {"objective": "medoids"}, "at most 20,000 rows.*GB"),
        ([1, 2], {}, "k=3 is more than the 2 rows"),
        ([1, 2, np.nan, 4], {}, "NaN in row 2"),
        ([1, 2, 3], {"labels": [0, 1, 3]}, "labels has 3 in row 2"),
        ([1, 2, 3], {"labels": [0, 0.5, 1]}, "labels has 0.5 in row 1"),
        ([1, 2, 3], {"labels": [0, 1]}, "an entry for each of 3 rows"),
        ([1, 2, 3], {"objective": "pairs"}, "Choose from 'sse', 'medoids'"),
        ([1, 2, 3], {"tol": 1}, "tol=1 must be"),
        ([1, 2, 3], {"seconds": np.nan}, "seconds=nan must be"),
        ([[1, 2, 3]], {"batched": True, "branch": True}, "needs one concrete problem"),
        (np.ones((N, N)), {"metric": "precomputed"}, "zero diagonal"),
        (points("normal") * 1e200, {}, "overflow"),
    ],
)
def test_refusals(x, options, message):
    with pytest.raises(ValueError, match=message):
        certify(x, K, **options)

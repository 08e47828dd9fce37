"""`string_clusters` against a plain listing of its candidates, and Gafner's claims."""

from fractions import Fraction

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxclust import JaxclustWarning, Status, string_clusters
from jaxclust.clustering.medoids.pam import pam
from jaxclust.clustering.strings.counts import candidate_count
from tests.clustering.enumeration import euclidean, partitions, score, sizes_of
from tests.support import compiles_nothing, expected

VARIANTS = [  # the wide kernel meets each method and each reading once
    ("cpu", "newdyna", False),
    ("cpu", "newdyna", True),
    ("cpu", "dynarao", True),
    ("wide", "newdyna", True),
    pytest.param("cpu", "dynarao", False, marks=pytest.mark.smoke),
    pytest.param("wide", "dynarao", False, marks=pytest.mark.smoke),
]


def candidates(distances, k, medoids, wide):
    """Every candidate's labels. Without medoids, any free row may lead."""
    n = len(distances)

    def extend(labels, cluster, largest):
        free = np.flatnonzero(labels == k - 1).tolist()
        if cluster == k - 1:
            if wide or len(free) <= largest:
                yield labels
            return
        leaders = free
        if medoids:
            leaders = [m for m in medoids if m in free] if wide else [medoids[cluster]]
        for leader in leaders:
            others = [row for row in free if row != leader and row not in medoids]
            others.sort(key=lambda row, leader=leader: (distances[leader, row], row))
            for size in range(1, min(len(free) - (k - 1 - cluster), n if wide else largest) + 1):
                grown = labels.copy()
                grown[[leader, *others[: size - 1]]] = cluster
                yield from extend(grown, cluster + 1, size)

    return np.array(list(extend(np.full(n, k - 1), 0, n)))


@jax.jit
def four_medoids(distances):
    return pam(distances, jnp.ones(len(distances)), 4)[0]


@pytest.mark.parametrize(("kernel", "method", "wide"), VARIANTS, indirect=["kernel"])
def test_returns_the_best_candidate(method, wide, kernel):
    rng = np.random.default_rng(0)
    problems = [rng.normal(size=(8, 3)) for _ in range(12)]
    problems[1], problems[2] = problems[1].round(), problems[2] * 0  # ties, and a constant
    problems[3][:3] += 1e6
    problems += [rng.normal(size=(n, 3)) for n in (6, 4, 3)]
    with pytest.warns(JaxclustWarning, match="1 of 15"):
        found = string_clusters(problems, 4, method=method, wide=wide)
    assert found.status[-1] == Status.INFEASIBLE
    for x, labels, loss in zip(problems[:-1], found.labels, found.loss, strict=False):
        distances, n = euclidean(x), len(x)
        with jax.enable_x64():
            medoids = four_medoids(distances).tolist() if method == "newdyna" and n > 4 else []
        every = candidates(distances, 4, medoids, wide)
        if n > 4:
            assert len(every) == candidate_count(n, 4, method == "dynarao", wide)
        best = score(distances, every, "sse").min()
        np.testing.assert_allclose([loss, score(distances, labels[:n], "sse")], best, rtol=1e-9)
        assert sizes_of(labels, 4).min() >= 1
        assert (labels[n:] == -1).all()


@pytest.mark.parametrize("method", ["newdyna", "dynarao"])
def test_counterexamples_and_success_rates(method):
    """The wide reading tries all that the literal one does, so both miss these optima."""
    gafner = expected()["gafner"]
    column = f"{method}_widest"
    cases = [gafner[f"{name}_counterexample"] for name in ("newdyna", "dynarao")]
    x = np.random.default_rng(0).normal(size=(512, 6, 2))
    x[:2] = [np.pad(case["x"], ((0, 0), (0, 2 - len(case["x"][0])))) for case in cases]
    found = string_clusters(x, 2, method=method, batched=True)
    np.testing.assert_allclose(
        found.loss[:2], [float(Fraction(case["error_exact"][column])) for case in cases]
    )
    optima = np.array([score(euclidean(rows), partitions(6, 2), "sse").min() for rows in x])
    assert found.loss[int(method == "dynarao")] > 1.01 * optima[int(method == "dynarao")]
    table = gafner["percent_optimal"]
    assert table["rows"][0][:4] == [6, 2, "normal", 2]
    rate = table["rows"][0][table["columns"].index(column)] / 100
    error = np.sqrt(rate * (1 - rate) * (1 / 510 + 1 / 1000))
    assert abs(np.isclose(found.loss, optima)[2:].mean() - rate) < 3.5 * error
    with compiles_nothing():
        string_clusters(x + 1, 2, method=method, batched=True)


def test_the_papers_largest_case():
    rng = np.random.default_rng(0)
    truth = np.repeat(np.arange(10), 10)
    x = 5 * rng.normal(size=(10, 60))[truth] + rng.normal(size=(100, 60))
    labels, loss = string_clusters(x, 10, wide=False)
    assert labels.tolist() == truth.tolist()
    np.testing.assert_allclose(loss, score(euclidean(x), truth, "sse"))


def test_transforms_in_float32():
    x = jnp.array([[0, 1, 2, 5, 6, 12], [0, 1, 2, 5, 6, jnp.nan]]) + 10_000
    found = jax.jit(jax.vmap(lambda x: string_clusters(x, 2, method="dynarao")))(x)
    assert found.labels.tolist() == [[0, 0, 0, 0, 0, 1], [-1] * 6]
    np.testing.assert_allclose(found.loss, [26.8, np.nan], rtol=1e-5)


def test_one_cluster_of_one_row():
    labels, loss = string_clusters([2.0], 1)
    assert (labels.tolist(), loss) == ([0], 0)


@pytest.mark.parametrize(
    ("n", "k", "options", "text"),
    [
        (100, 10, {}, r"6\.3e\+18 candidate.*wide=False"),
        (200, 10, {"wide": False}, "807,151,588 candidate.*Use kmeans"),
        (24, 8, {"method": "dynarao"}, "Use exact_clusters"),
        (400, 200, {}, "over 1e308"),
        (2, 3, {}, "more than the 2 rows"),
        (6, 2, {"method": "rao"}, "Choose from"),
    ],
)
def test_refusals_give_the_count(n, k, options, text):
    with compiles_nothing(), pytest.raises(ValueError, match=text):
        string_clusters(np.arange(n), k, **options)

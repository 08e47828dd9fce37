"""The parts of the semidefinite bound, against enumeration."""

import itertools

import jax
import numpy as np
import pytest

from jaxclust.clustering.certificates.squares.cuts import Cuts, Pool
from jaxclust.clustering.certificates.squares.dual import lower_bound
from jaxclust.clustering.certificates.squares.face import Decisions
from tests.clustering.enumeration import euclidean, partitions

N = 7


@pytest.fixture(autouse=True)
def float64():
    with jax.enable_x64():
        yield


def partition_matrices(k):
    together = partitions(N, k)[:, :, None] == partitions(N, k)[:, None]
    return together / together.sum(axis=2, keepdims=True)


def test_no_partition_violates_a_star():
    stars = [
        (apex, *leaves, *[-1] * (3 - count))
        for apex, count in itertools.product(range(N), (1, 2, 3))
        for leaves in itertools.combinations(set(range(N)) - {apex}, count)
    ]
    cuts = Cuts.of(Pool(np.int32(stars).T, np.zeros(len(stars))), N)
    sides = jax.jit(jax.vmap(cuts))(partition_matrices(3))
    np.testing.assert_allclose(sides.max(axis=0), 0, atol=1e-15)


@pytest.mark.smoke
def test_any_dual_point_bounds_every_partition_that_meets_the_decisions():
    rng, bound, close = np.random.default_rng(0), jax.jit(lower_bound), 0
    link, part = jax.jit(Decisions.link), jax.jit(Decisions.part)
    for _ in range(300):
        k, costs = int(rng.integers(1, 5)), euclidean(rng.normal(size=(N, 2))) ** 2 / 2
        decisions = Decisions(np.arange(N, dtype=np.int32), np.ones((N, N), bool))
        matrices = partition_matrices(k)
        kept = matrices[rng.integers(len(matrices))]
        for i, j in rng.integers(N, size=(rng.integers(12), 2), dtype=np.int32):
            decisions = (link if kept[i, j] else part)(decisions, i, j)
            matrices = matrices[(matrices[:, i, j] > 0) == (kept[i, j] > 0)]
        assert (np.asarray(decisions.allowed) >= (matrices > 0).any(axis=0)).all()
        size, noise = 10.0 ** rng.integers(-8, 2), rng.normal(size=(N, N))
        pool = Pool(rng.integers(N, size=(4, 9), dtype=np.int32), size * rng.normal(size=9))
        found = bound(costs, decisions, pool, costs + size * (noise + noise.T), np.int32(k))
        optimum = (matrices * costs).sum(axis=(1, 2)).min()
        assert found <= optimum
        close += found > 0.999 * optimum
    assert close > 30

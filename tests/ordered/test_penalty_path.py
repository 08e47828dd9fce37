"""`penalty_path` against the best loss for every k."""

import jax
import numpy as np
import pytest

import jaxclust
from jaxclust import JaxclustWarning
from tests import oracles
from tests.support import assert_lowers

RNG = np.random.default_rng(0)
X = RNG.normal(size=(6, 70)) + np.repeat(RNG.normal(size=(6, 5)) * 2, 14, axis=1)


def assert_optimal(path, x, low, high, max_k=70):
    """The ranges tile the penalties, and each partition is the best at both ends of its own."""
    matrix, used = oracles.cost_matrix(x), slice(int(path.count))
    losses = oracles.recurred(matrix, max_k)
    assert (path.high[0], path.low[used][-1]) == (high, low)
    np.testing.assert_allclose(path.low[used][:-1], path.high[used][1:])
    for k, loss, ends, *bounds in zip(
        *(a[used] for a in (path.k, path.losses, path.ends, path.low, path.high)), strict=True
    ):
        assert oracles.loss_of(matrix, ends) == pytest.approx(loss)
        for penalty in bounds:
            best = (losses + penalty * np.arange(max_k)).min()
            assert loss + penalty * (k - 1) == pytest.approx(best)


def test_every_partition_of_a_batch(kernel):
    x = X.copy()
    x[5, 3] = np.nan
    with pytest.warns(JaxclustWarning, match="1 of 6"):
        paths = jaxclust.penalty_path(x, 1, 200, batched=True)
    for i in range(5):
        assert_optimal(jax.tree.map(lambda a, i=i: a[i], paths), x[i], 1, 200)
    assert paths.count[5] <= 0 and len(paths.to_frame()) == paths.count[:5].sum()


def test_tracing_takes_max_k():
    with pytest.raises(ValueError, match="max_k="):
        jax.jit(lambda x: jaxclust.penalty_path(x, 1, 200))(X[0])
    with jax.enable_x64():
        path = jax.jit(lambda x, low: jaxclust.penalty_path(x, low, 200, max_k=6))(X[0], 1.0)
    assert_optimal(jax.device_get(path), X[0], 1, 200, 6)
    assert_lowers(lambda x: jaxclust.penalty_path(x, 1, 9, max_k=3), np.ones(9, np.float32))


def test_the_whole_range_ends_with_no_loss():
    table = jaxclust.penalty_path([1, 1, 4, 4, 9], 0, np.inf).to_frame()
    assert table.index.tolist() == [1, 2, 3] and table.ends[3] == [2, 4, 5]


@pytest.mark.parametrize(("low", "high"), [(-1, 2), (3, 2), (np.nan, 2), ([1, 2], 3)])
def test_a_bad_range_is_named(low, high):
    with pytest.raises(ValueError, match="0 <= low <= high"):
        jaxclust.penalty_path(X[0], low, high)

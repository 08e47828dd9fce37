"""MacQueen's method with two thresholds."""

import jax
import numpy as np
import pytest
from scipy.spatial.distance import pdist

from jaxclust import JaxclustWarning, Status, macqueen
from jaxclust.core.frames import problem_of
from tests.clustering.kmeans import oracles
from tests.support import expected


def test_the_worked_examples_of_the_notes():
    case = expected()["worked_examples"]["macqueen"]
    for name, below in [
        ("forward", 2),
        ("reversed", 2),
        ("reversed_if_merging_at_distance_equal_to_c", 2 + 1e-9),
    ]:
        x = np.array(case[name]["x"])
        fit = macqueen(x, case["k"], merge_below=below, split_above=case["r"])
        assert [x[fit.labels == j].tolist() for j in range(fit.k)] == case[name]["cluster_values"]
        oracles.assert_consistent(fit, x)


def test_equals_the_plain_algorithm(kernel):
    x = np.random.default_rng(1).normal(size=(300, 2))
    fit = macqueen(x, 3, merge_below=0.7, split_above=1.4)
    np.testing.assert_equal(fit.labels, oracles.by_thresholds(x, 3, 0.7, 1.4))


def test_a_ragged_batch_equals_the_plain_algorithm():
    rng = np.random.default_rng(0)
    x = [rng.normal(size=(n, 2)) for n in (60, 50, 60, 40)]
    below, above = np.array([0.8, 0.5, 0.05, 1.2]), np.array([1.5, 0.9, 0.1, np.inf])
    fits = macqueen(x, 6, merge_below=below, split_above=above)
    assert fits.k.max() == fits.centers.shape[1] > 32  # more than the first attempt has room for
    for i, rows in enumerate(x):
        wanted = oracles.by_thresholds(rows, 6, below[i], above[i])
        np.testing.assert_equal(fits.labels[i, : len(rows)], wanted)
        assert len(problem_of(fits, i).summary()) == wanted.max() + 1


def test_distances_that_conflict_end_with_a_warning(kernel):
    x = np.random.default_rng(0).normal(size=(300, 2))
    with pytest.warns(JaxclustWarning, match="conflict"):
        fit = macqueen(x, 3, merge_below=1, split_above=1)
    assert fit.status == Status.NOT_CONVERGED
    oracles.assert_consistent(fit, x)
    np.testing.assert_equal(fit.labels, oracles.squares(x, fit.centers).argmin(axis=1))
    assert pdist(fit.centers).min() >= 1


def test_tracing_needs_max_k_which_caps_the_clusters():
    def fit(x, max_k=3):
        return macqueen(x, 1, merge_below=1, split_above=3, max_k=max_k)

    x = np.float32([[0, 10, 20, 30, 31], [0, 1, 2, 10, 11]])
    fits = jax.jit(jax.vmap(fit))(x)
    assert fits.labels.tolist() == [[0, 1, 2, 2, 2], [0, 0, 0, 1, 1]]
    np.testing.assert_equal(np.asarray(fits.centers[1, :, 0]), [1, 10.5, np.nan])
    with pytest.raises(ValueError, match="tracing needs max_k"):
        jax.jit(lambda x: fit(x, None))(x[0])
    with pytest.raises(ValueError, match="split_above=-1"):
        macqueen(x[0], 1, merge_below=1, split_above=-1)

"""The dense CPU search against the plain recurrence, with full sets of lanes."""

import jax
import numpy as np
import pytest

import jaxclust
from jaxclust import costs
from jaxclust.runtime.cpu.elementary import negative_expm1
from tests import oracles

RNG = np.random.default_rng(0)
X = RNG.normal(size=(128, 30)) + np.repeat(2 * RNG.normal(size=(128, 3)), 10, axis=1)


def assert_kernels_agree(x, *args, **options):
    with jaxclust.kernels("cpu"):
        tuned = jaxclust.segment(x, *args, batched=True, **options)
    with jaxclust.kernels("wide"):
        plain = jaxclust.segment(x, *args, batched=True, **options)
    np.testing.assert_allclose(tuned.loss, plain.loss, rtol=1e-9)
    return tuned, plain


@pytest.mark.parametrize("cost", ["l1", "rbf", "linear", "poisson"])
def test_series_of_unequal_lengths_with_ties(cost):
    series = [np.abs(x[: 25 + i % 6].round()) for i, x in enumerate(X)]
    assert_kernels_agree(series, 3, cost=cost)


@pytest.mark.smoke
def test_a_shared_design_is_factored_once_and_others_each():
    shared = RNG.normal(size=(30, 4))
    shared[:12, 3] = shared[:12, 0]
    for design in (shared, shared + (np.arange(128) == 77)[:, None, None] * shared[::-1] ** 2):
        tuned, plain = assert_kernels_agree(X, 3, cost=costs.Linear(design))
        np.testing.assert_array_equal(tuned.ends, plain.ends)


def test_k_is_chosen_alike():
    tuned, plain = assert_kernels_agree([x[: 25 + i % 6] + 1e9 for i, x in enumerate(X)])
    np.testing.assert_array_equal(tuned.ends, plain.ends)
    assert set(tuned.k) >= {1, 2, 3}


@pytest.mark.smoke
def test_long_series_walk_to_their_medians():
    x = X.ravel()[:600].reshape(2, 300).round(1)
    assert_kernels_agree(x, 5, cost="l1", weights=RNG.integers(3, size=300))


def test_the_vector_expm1():
    values = -np.append(np.logspace(-300, 3, 2000), [0, np.inf, *np.linspace(0, 3, 500)])
    with jax.enable_x64():
        np.testing.assert_allclose(jax.jit(negative_expm1)(values), np.expm1(values), rtol=1e-15)


@pytest.mark.smoke
def test_large_tables_compile_under_jit():
    """XLA splits a pass over a large array between threads, which tuned code cannot start."""
    x = np.resize(X, (4, 600)).astype(np.float32)
    tuned = jax.jit(lambda x: jaxclust.segment(x, 3, cost="rbf", batched=True).loss)(x)
    with jaxclust.kernels("wide"):
        np.testing.assert_allclose(tuned[0], jaxclust.segment(x[0], 3, cost="rbf").loss, rtol=1e-4)


def test_many_columns_compile_under_jit():
    x = RNG.normal(size=(64, 30, 4)).astype(np.float32)
    tuned = jax.jit(lambda x: jaxclust.segment(x, 2, cost="normal", batched=True).loss)(x)
    best = oracles.recurred(oracles.cost_matrix(x[0], "normal"), 2)[1]
    assert tuned[0] == pytest.approx(best, rel=1e-4)

"""Paths over k, and the published optima."""

import json

import jax
import numpy as np
import pytest

from benchmarks import mssc
from jaxclust import kmeans_path
from jaxclust.core.frames import problem_of
from tests.clustering.kmeans import oracles
from tests.support import assert_same, shared

RNG = np.random.default_rng(0)
BLOBS = RNG.normal(size=(36, 8)) + 20 * np.eye(8)[np.arange(36) % 3]
X = np.stack([BLOBS, RNG.normal(size=(36, 8)), np.full((36, 8), 0.1), BLOBS[np.arange(36) % 2]])


@pytest.fixture(scope="module")
def paths():
    return kmeans_path(X, 6, key=0, batched=True)


def test_the_rule_of_thumb(paths):
    assert paths.k.tolist() == [3, 1, 1, 2]
    losses = paths.losses[:2]
    assert (np.diff(paths.losses) <= 0).all()
    index = (losses[:, :-1] / losses[:, 1:] - 1) * (36 - np.arange(1, 6) - 1)
    np.testing.assert_allclose(paths.hartigan[:2], index)
    np.testing.assert_allclose(paths.r_squared[:2], 1 - losses / losses[:, :1])
    np.testing.assert_allclose(paths.increments, np.diff(paths.r_squared), atol=1e-15)
    assert paths.hartigan[2:].tolist() == [[0] * 5, [np.inf, 0, 0, 0, 0]]
    assert paths.to_frame().query("chosen").index.tolist() == [(0, 3), (1, 1), (2, 1), (3, 2)]


def test_every_k_is_a_full_clustering(paths):
    for k in range(1, 7):
        for i in (0, 1):
            fit = problem_of(paths.at(k), i)
            assert_same(fit, problem_of(paths, i).at(k))
            oracles.assert_consistent(fit, X[i])
            oracles.assert_no_move_pays(fit, X[i])
    with pytest.raises(ValueError, match="max_k=6"):
        paths.at(7)


def test_each_problem_at_its_own_k(paths):
    chosen = paths.at(paths.k)
    assert chosen.k.tolist() == [3, 1, 1, 2]
    np.testing.assert_equal(chosen.predict(X), chosen.labels)
    assert_same(jax.jit(lambda p: p.at(p.k))(paths), chosen, rtol=1e-6)


def test_bad_options():
    with pytest.raises(TypeError, match="one k only"):
        kmeans_path(BLOBS, 3, init=BLOBS[:3])
    with pytest.raises(ValueError, match="max_k=37 is more"):
        kmeans_path(BLOBS, 37, key=0)


def test_the_defaults_reach_published_optima():
    folder = shared("data/mssc")
    x = mssc.read(folder, "gr202")
    optima = json.loads((folder / "optima.json").read_text())["instances"]["gr202"]["k"]
    assert mssc.reached(x, 9, optima["9"]["published"], keys=16).all()

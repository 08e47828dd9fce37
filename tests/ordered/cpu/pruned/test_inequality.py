"""Inequality pruning against the dense recurrence."""

import numpy as np
import pytest

from jaxclust import costs
from jaxclust.ordered.cpu.dense import DensePath, DensePenalty
from jaxclust.ordered.cpu.pruned.searches import InequalityPath, InequalityPenalty
from jaxclust.ordered.search import Spec
from tests.ordered.cpu.pruned import trials

SIZE = 1400


def oldest(state):
    return state[0].oldest


def two_columns(problems):
    x, *rest = problems
    return (np.concatenate([x, x * x[::-1, :1].clip(-1, 1).round()], axis=2), *rest)


@pytest.mark.parametrize(("weighted", "sizes"), [(False, (1, None)), (True, (70, 600))])
def test_a_penalty_gives_the_dense_partition(weighted, sizes):
    names, problems = trials.trials(70, SIZE, 1, weighted)
    problems, spec = two_columns(problems), Spec(costs.L2, *sizes)
    found, dropped = trials.run(InequalityPenalty(spec), problems, watch=oldest)
    trials.assert_as_good(names, problems, found, trials.run(DensePenalty(spec), problems), 1e-11)
    assert (dropped > 0).mean() > 0.5


def test_every_k_gives_the_dense_partition():
    names, problems = trials.trials(42, SIZE, 2, True)
    spec = Spec(costs.L2, 3)
    found = trials.run(InequalityPath(5, spec), problems)
    trials.assert_as_good(names, problems, found, trials.run(DensePath(5, spec), problems), 1e-11)


def test_float32_is_within_its_tolerance():
    names, narrow = trials.trials(70, SIZE, 3, dtype=np.float32)
    narrow, spec = two_columns(narrow), Spec(costs.L2)
    wide = (narrow[0].astype(float), None, narrow[2], narrow[3].astype(float))
    found = trials.run(InequalityPenalty(spec), narrow)
    trials.assert_as_good(names, wide, found, trials.run(DensePenalty(spec), wide), 2e-5, False)


def draw(rng, size):
    """Steps in noise, half of them rounded to whole numbers."""
    level = trials.levels(rng, size, rng.integers(1, 12))
    return np.round(2 * level + rng.normal(size=size), rng.choice([0, 12]))


@pytest.mark.parametrize(
    "kind", [costs.L1, costs.Normal, costs.RBF, costs.Exponential], ids=lambda kind: kind.__name__
)
def test_other_costs_reach_the_dense_optimum(kind):
    """One cost for each way of reading (ranges, summaries, pairs of rows), and one for rates."""
    rng, count, size = np.random.default_rng(4), 4 if kind is costs.L1 else 12, 1200
    n = np.resize(np.int32([size, size, 777]), count)
    w = rng.choice([0, 1, 1, 1, 2.5], size=(count, size)) * (np.arange(size) < n[:, None])
    x = np.where(w > 0, [draw(rng, size) for _ in range(count)], 0.0)[..., None]
    x = x * x if kind is costs.Exponential else x
    problems = (x, w, n, np.resize([3.0, 10.0, 20.0, 40.0], count))
    spec = Spec(kind, max(kind().min_size(1), 2))
    found, dropped = trials.run(InequalityPenalty(spec), problems, kind(), oldest)
    dense = trials.run(DensePenalty(spec), problems, kind())
    ours, best = (p.loss + problems[3] * (p.ends < n[:, None]).sum(axis=1) for p in (found, dense))
    np.testing.assert_allclose(ours, best, rtol=1e-10)
    assert (found.ends == dense.ends).all(axis=1).mean() >= 0.5  # the rest are tied
    assert dropped.any()


def test_no_table_is_copied_in_a_loop():
    """One such copy would make the search quadratic."""
    problem = (np.zeros((2_000_000, 2)), None, np.int32(1), np.float64(1))
    assert max(trials.copied_in_loops(InequalityPenalty(Spec(costs.L2)), problem)) < 20_000

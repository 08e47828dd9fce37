"""Inequality pruning against the plain recurrence."""

import numpy as np
import pytest

from jaxclust import costs
from jaxclust.costs.named import NAMES
from jaxclust.ordered.cpu.pruned.inequality import InequalityPath, InequalityPenalty
from jaxclust.ordered.fisher import FisherPath, FisherPenalty
from jaxclust.ordered.search import Spec
from tests.ordered.cpu.pruned import trials

SIZE = 1400


def oldest(state):
    return state.oldest


def two_columns(problems):
    x, *rest = problems
    return (np.concatenate([x, x * x[::-1, :1].clip(-1, 1).round()], axis=2), *rest)


@pytest.mark.parametrize(
    ("weighted", "sizes"),
    [pytest.param(False, (1, None), marks=pytest.mark.smoke), (True, (70, 600))],
)
def test_a_penalty_gives_the_plain_partition(weighted, sizes):
    names, problems = trials.trials(42, SIZE, 1, weighted)
    problems, spec = two_columns(problems), Spec(costs.L2, *sizes)
    found, dropped = trials.run(InequalityPenalty(spec), problems, watch=oldest)
    trials.assert_as_good(names, problems, found, trials.run(FisherPenalty(spec), problems), 1e-11)
    assert (dropped > 0).mean() > 0.5


def test_every_k_gives_the_plain_partition():
    names, problems = trials.trials(28, SIZE, 2, True)
    spec = Spec(costs.L2, 3)
    found = trials.run(InequalityPath(5, spec), problems)
    trials.assert_as_good(names, problems, found, trials.run(FisherPath(5, spec), problems), 1e-11)


def test_float32_is_within_its_tolerance():
    names, narrow = trials.trials(42, SIZE, 3, dtype=np.float32)
    narrow, spec = two_columns(narrow), Spec(costs.L2)
    wide = (narrow[0].astype(float), None, narrow[2], narrow[3].astype(float))
    found = trials.run(InequalityPenalty(spec), narrow)
    trials.assert_as_good(names, wide, found, trials.run(FisherPenalty(spec), wide), 2e-5, False)


def draw(rng, size, kind):
    """Steps in noise, half of them rounded to whole numbers, or steps in a rate."""
    level = trials.levels(rng, size, rng.integers(1, 12))
    if kind is costs.Bernoulli:
        return rng.random(size) < 1 / (1 + np.exp(-3 * level))
    if kind is costs.Poisson:
        return rng.poisson(np.exp(2 * level))
    x = np.round(2 * level + rng.normal(size=size), rng.choice([0, 12]))
    return x * x if kind is costs.Exponential else x


def under(cost, count=8, size=1200):
    """Weighted series with gaps for a cost, and their spec."""
    rng, kind = np.random.default_rng(4), type(cost)
    n = np.resize(np.int32([size, size, 777]), count)
    w = rng.choice([0, 1, 1, 1, 2.5], size=(count, size)) * (np.arange(size) < n[:, None])
    x = np.where(w > 0, [draw(rng, size, kind) for _ in range(count)], 0.0)[..., None]
    problems = (x, w, n, np.resize([3.0, 10.0, 20.0, 40.0], count))
    return problems, Spec(kind, max(cost.min_size(1), 2))


@pytest.mark.parametrize(
    "name", ["l1", "normal", "rbf", "exponential", "bernoulli", "poisson", "linear"]
)
def test_other_costs_reach_the_plain_optimum(name):
    cost = NAMES[name]()
    problems, spec = under(cost, 4 if name == "l1" else 8)
    found, dropped = trials.run(InequalityPenalty(spec), problems, cost, oldest)
    plain = trials.run(FisherPenalty(spec), problems, cost)
    n, penalty = problems[2:]
    ours, best = (p.loss + penalty * (p.ends < n[:, None]).sum(axis=1) for p in (found, plain))
    np.testing.assert_allclose(ours, best, rtol=1e-10)
    assert (found.ends == plain.ends).all(axis=1).mean() > 0.6  # the rest are tied
    assert dropped.any()


@pytest.mark.parametrize("name", ["bernoulli", "poisson", "linear"])
def test_other_costs_reach_the_plain_optimum_for_every_k(name):
    cost = NAMES[name]()
    problems, spec = under(cost, 4)
    found, plain = (trials.run(s(4, spec), problems, cost) for s in (InequalityPath, FisherPath))
    np.testing.assert_allclose(found.loss, plain.loss, rtol=1e-10)


def test_no_table_is_copied_in_a_loop():
    """One such copy would make the search quadratic."""
    problem = (np.zeros((2_000_000, 2)), None, np.int32(1), np.float64(1))
    assert max(trials.copied_in_loops(InequalityPenalty(Spec(costs.L2)), problem)) < 20_000

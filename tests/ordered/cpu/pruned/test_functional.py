"""Functional pruning against the plain recurrence."""

import numpy as np
import pytest

from jaxclust.costs import L2
from jaxclust.ordered.cpu.pruned import functional
from jaxclust.ordered.cpu.pruned.functional import FunctionalPath, FunctionalPenalty
from jaxclust.ordered.fisher import FisherPath, FisherPenalty
from jaxclust.ordered.search import Spec
from tests.ordered.cpu.pruned import trials

SIZE = 400
VARIANTS = [pytest.param(False, 1, marks=pytest.mark.smoke), (True, 1), (True, 7)]


def cursor(state):
    return state.cursor.used, state.cursor.newest


@pytest.fixture
def small_envelope(monkeypatch):
    monkeypatch.setattr(functional, "capacity", lambda n: 12)


@pytest.mark.parametrize(("weighted", "min_size"), VARIANTS)
def test_a_penalty_gives_the_plain_partition(weighted, min_size, small_envelope):
    names, problems = trials.trials(280, SIZE, min_size, weighted)
    spec = Spec(L2, min_size)
    found, (_, direct) = trials.run(FunctionalPenalty(spec), problems, watch=cursor)
    trials.assert_as_good(names, problems, found, trials.run(FisherPenalty(spec), problems), 1e-11)
    assert 0.1 < (direct > 0).mean() < 0.9  # the small table was full in some, and not in others


@pytest.mark.parametrize(("weighted", "min_size"), [(False, 1), (True, 4)])
def test_every_k_gives_the_plain_partition(weighted, min_size, small_envelope):
    names, problems = trials.trials(280, SIZE, 10 + min_size, weighted)
    spec = Spec(L2, min_size)
    found = trials.run(FunctionalPath(6, spec), problems)
    trials.assert_as_good(names, problems, found, trials.run(FisherPath(6, spec), problems), 1e-11)


@pytest.mark.parametrize("weighted", [False, True])
def test_float32_is_within_its_tolerance(weighted, small_envelope):
    spec = Spec(L2, 7 if weighted else 1)
    names, narrow = trials.trials(280, SIZE, 20, weighted, np.float32)
    wide = tuple(a if a is None or a.dtype == np.int32 else a.astype(float) for a in narrow)
    found = trials.run(FunctionalPenalty(spec), narrow)
    assert found.loss.dtype == np.float32
    trials.assert_as_good(names, wide, found, trials.run(FisherPenalty(spec), wide), 1e-5, False)


def test_the_envelope_stays_small_without_a_trend():
    """Constants and ties must not fill the table."""
    size = 20_000
    flat = ("noise", "steps", "huge steps", "constant", "noiseless steps", "ties", "periodic")
    _, (x, w, n, _) = trials.trials(len(flat), size, 30, families=flat)
    problems = (x, w, n * 0 + size, np.full(len(x), 20.0))
    _, (count, direct) = trials.run(FunctionalPenalty(Spec(L2)), problems, watch=cursor)
    assert count.max() < 40
    assert not direct.any()


def test_no_table_is_copied_in_a_loop():
    """One such copy would make the search quadratic."""
    problem = (np.zeros((2_000_000, 1)), None, np.int32(1), np.float64(1))
    assert max(trials.copied_in_loops(FunctionalPenalty(Spec(L2)), problem), default=0) < 20_000

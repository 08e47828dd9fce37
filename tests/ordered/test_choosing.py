"""`segment(x)` with neither k nor a number as penalty."""

import numpy as np
import pytest
from scipy.signal import lfilter

import jaxclust
from benchmarks import tcpd
from tests import oracles
from tests.support import shared


def chosen(x, **options):
    return jaxclust.segment(x, batched=True, **options)


def test_small_series_in_any_units():
    x = np.array([0, 1, 0, 1, 10, 11, 10, 11.0])
    cases = [x * 0.01, x, x * 100 + 1e9, np.repeat([0, 4], 4), np.full(8, 7)]
    assert chosen(np.stack(cases)).ends.tolist() == [[4, 8]] * 4 + [[8, 8]]


def test_noise_steps_and_autocorrelation():
    noise = np.random.default_rng(0).normal(size=(200, 100))
    steps = np.repeat([0, 3, 0, 3], 25)
    assert (chosen(noise).k == 1).mean() >= 0.93
    assert (chosen(lfilter([1], [1, -0.5], noise)).k == 1).mean() >= 0.85
    assert (chosen(noise + steps).k == 4).mean() >= 0.9
    assert (chosen(noise + steps + np.repeat([0, 1e6], [88, 12])).k == 5).mean() >= 0.9


@pytest.mark.parametrize("cost", ["l1", "linear", "poisson"])
def test_other_costs(cost):
    rng = np.random.default_rng(1)
    changed = np.arange(60)[:, None] >= 30  # in the second half of the batch
    x = rng.poisson(10 + 25 * (changed & (np.arange(80) >= 40)[None]))
    k = chosen(x + np.arange(80) * (cost == "linear"), cost=cost).k
    assert (k[:30] == 1).mean() >= 0.85 and (k[30:] == 2).mean() >= 0.7


def test_named_penalty_of_a_likelihood():
    x = np.random.default_rng(2).exponential(np.repeat([1, 4, 1], 10))
    totals = oracles.recurred(oracles.cost_matrix(x, "exponential"), 30) + 4 * np.arange(30)
    assert jaxclust.segment(x, cost="exponential", penalty="aic").k == totals.argmin() + 1


def test_named_penalty_scales_with_the_noise():
    x = np.random.default_rng(3).normal(size=(40, 100)) + np.repeat([0, 3, 0, 3], 25)
    units = 10.0 ** np.arange(-20, 20)[:, None]
    np.testing.assert_array_equal(
        chosen(x * units, penalty="bic").ends, chosen(x, penalty="bic").ends
    )
    assert (chosen(x, penalty="bic").k == 4).mean() >= 0.8


def test_a_ragged_batch_that_one_pruned_stage_solves():
    """Its cursor is a constant at the native call, which XLA must not fold. See `native`."""
    rng = np.random.default_rng(0)
    series = [rng.normal(size=n) + 20 * (np.arange(n) >= 300) for n in (816, 675)]
    result = chosen(series)
    assert [ends[:2].tolist() for ends in result.ends] == [[300, 816], [300, 675]]


def test_series_marked_by_people():
    table = tcpd.scores(shared("data/tcpd"))
    assert len(table) == 12 and table["F1"].mean() >= 0.72 and table["covering"].mean() >= 0.62


def test_the_scores_reproduce_the_published_baseline():
    series = list(tcpd.real_series(shared("data/tcpd")))
    zero = [(tcpd.covering(marks, [], len(x)), tcpd.f1(marks, [])) for _, x, marks in series]
    np.testing.assert_allclose(np.mean(zero, axis=0), [0.587, 0.662], atol=5e-4)

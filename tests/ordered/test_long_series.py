"""Long series through the public functions, which choose a pruned search for them."""

import dataclasses

import jax
import numpy as np
import pandas as pd
import pytest

import jaxclust
from jaxclust import costs
from jaxclust.ordered import dispatch, kernels
from jaxclust.ordered.search import Spec
from tests.ordered.cpu.pruned.trials import squared_error
from tests.support import assert_lowers, assert_same, compiles_nothing, shared


def optimal_ends(x, penalty):
    """Optimal partitioning in NumPy, with each end's sums taken about its own last row."""
    best, starts = np.zeros(len(x) + 1), np.zeros(len(x) + 1, int)
    for end in range(1, len(x) + 1):
        back = x[end - 1 :: -1] - x[end - 1]
        losses = np.cumsum(back**2) - np.cumsum(back) ** 2 / np.arange(1, end + 1)
        starts[end] = np.argmin(totals := best[:end] + losses[::-1])
        best[end] = totals.min() + penalty
    ends = [len(x)]
    while starts[ends[0]]:
        ends.insert(0, starts[ends[0]])
    return ends


def steps(seed, *sizes):
    levels = 4.0 * (np.arange(len(sizes)) % 2)
    return np.repeat(levels, sizes) + np.random.default_rng(seed).normal(size=sum(sizes))


@pytest.mark.parametrize(
    ("spec", "n", "d", "name"),
    [
        (Spec(costs.L2), 10**5, 1, "Functional"),
        (Spec(costs.L2, 20), 10**5, 1, "Functional"),
        (Spec(costs.L2, 1, 500), 10**5, 1, "Inequality"),
        (Spec(costs.L2), 10**5, 2, "Inequality"),
        (Spec(costs.Poisson), 10**5, 1, "Inequality"),
        (Spec(costs.Poisson), 100, 1, "Dense"),
        (Spec(costs.Precomputed), 10**5, 1, "Fisher"),
    ],
)
def test_the_search_follows_cost_and_size(spec, n, d, name):
    for tuned, expected in ((True, name), (False, "Fisher")):
        spec = dataclasses.replace(spec, tuned=tuned)
        assert type(dispatch.penalty_search(spec, n, d)).__name__ == f"{expected}Penalty"
        assert type(dispatch.path_search(spec, n, d, 5)).__name__ == f"{expected}Path"


def test_two_long_constant_runs():
    found = jaxclust.segment(np.repeat([0, 1], [60_000, 40_000]), 2)
    assert found.ends.tolist() == [60_000, 100_000]
    assert found.loss == 0
    np.testing.assert_array_equal(found.labels, np.arange(100_000) >= 60_000)


def test_float32_keeps_its_digits_over_a_million_rows():
    """Plain float32 sums of the losses, the weights and the means would all stall here."""
    rng, n = np.random.default_rng(0), 1_000_000
    x = np.repeat([0.3, 1e6, 0.3, 0.35], [n // 2, 1000, n // 4, n // 4 - 1000])
    x, w = (x + rng.integers(3, size=n)).astype(np.float32), np.full(n, 0.1, np.float32)
    narrow = jaxclust.segment(x, penalty=3.0, weights=w)
    assert narrow.loss.dtype == np.float32
    wide = jaxclust.segment(x.astype(float), penalty=3.0, weights=w.astype(float))
    assert narrow.k == wide.k == 4
    np.testing.assert_allclose(squared_error(x, w, narrow.ends), wide.loss, 1e-6)
    np.testing.assert_allclose(narrow.loss, squared_error(x, w, narrow.ends), 1e-6)


def test_a_smooth_trend_stays_exact():
    """Every start of a ramp stays on the envelope, so this search scores them directly."""
    x = np.arange(3000.0)
    path = jaxclust.segment_path(x, 4, prefixes=True)
    assert path.at(4).ends.tolist() == [750, 1500, 2250, 3000]
    ks, rows = np.arange(1, 5)[:, None], np.arange(1, 3001)
    short, longer = np.divmod(rows, ks)
    best = (longer * ((short + 1) ** 3 - short - 1) + (ks - longer) * (short**3 - short)) / 12
    np.testing.assert_allclose(path.prefix_losses, np.where(rows < ks, np.inf, best), 1e-12)
    np.testing.assert_allclose(path.losses, best[:, -1], 1e-12)


def test_batched_ragged_and_traced_calls_agree():
    x = np.stack([steps(0, 300, 400, 300), steps(1, 990, 10), steps(2, 1000)])
    found = jaxclust.segment(x, penalty=14.0, batched=True)
    assert [e[:k].tolist() for e, k in zip(found.ends, found.k, strict=True)] == [
        optimal_ends(one, 14.0) for one in x
    ]
    with compiles_nothing():
        jaxclust.segment(x[::-1] + 1, penalty=9.0, batched=True)

    with pytest.warns(jaxclust.JaxclustWarning, match="NONFINITE"):
        ragged = jaxclust.segment([x[0], x[0, :600], np.append(x[2, :700], np.nan)], penalty=14.0)
    assert ragged.ends.tolist() == [[300, 700, 1000], [300, 600, 600], [-1, -1, -1]]

    def loss(one):
        result = jaxclust.segment(one, penalty=14.0, max_k=1000)
        return result.loss, result

    with jax.enable_x64():
        slopes, traced = jax.jit(jax.vmap(jax.grad(loss, has_aux=True)))(x)
    np.testing.assert_array_equal(traced.labels, found.labels)
    np.testing.assert_allclose(slopes[2], 2 * (x[2] - x[2].mean()), atol=1e-12)


def test_the_searches_lower_for_accelerators():
    x = np.zeros((10_000, 2), np.float32)
    assert_lowers(lambda x: jaxclust.segment(x[:, 0], penalty=1.0, max_k=3), x)
    assert_lowers(lambda x: jaxclust.segment(x, penalty=1.0, max_k=3), x)


def test_a_job_that_cannot_fit_is_refused_at_once():
    with compiles_nothing(), pytest.raises(ValueError, match="GB of memory"):
        jaxclust.segment_path(np.broadcast_to(0.0, 10**8), 10**5)


def test_a_cap_too_large_to_search_within_is_only_checked(monkeypatch):
    monkeypatch.setattr(kernels, "memory_limit", lambda: 0)
    x = np.repeat([[0, 0, 9], [0, 9, 0]], 3, axis=1)
    with pytest.warns(jaxclust.JaxclustWarning, match="more than max_k"):
        found = jaxclust.segment(x, penalty=1.0, max_k=2, batched=True)
    assert found.ends.tolist() == [[6, 9], [-1, -1]]


def test_the_well_log():
    x = pd.read_csv(shared("data/series/well_log_full.csv"))["value"]
    noise = np.median(np.abs(np.diff(x))) / 0.6745 / np.sqrt(2)
    penalty = 2 * np.log(len(x)) * noise**2
    found = jaxclust.segment(x, penalty=penalty)
    assert found.ends.tolist() == optimal_ends(x.to_numpy(), penalty)
    assert found.to_frame()["size"].sum() == 4050
    # A penalised optimum is also the best partition with its own number of segments.
    assert_same(jaxclust.segment(x, int(found.k)), found)


def test_copy_numbers():
    """GM05296 has a gain on chromosome 10 and a loss on 11."""
    probes = pd.read_csv(shared("data/series/coriell_gm05296.csv"))
    x = probes["log2ratio"]
    found = jaxclust.segment(x, penalty=0.5)
    assert found.ends.tolist() == optimal_ends(x.to_numpy(), 0.5)
    table = found.to_frame().query("size >= 10")
    table["chromosome"] = probes["chromosome"][(table["start"] + table["end"]) // 2].to_numpy()
    assert table.query("mean > 0.3")["chromosome"].tolist() == [10, 23]  # 23 is X
    assert table.query("mean < -0.3")["chromosome"].tolist() == [11]

    tumour = pd.read_csv(shared("data/series/gbm29_chr7.csv"))["log2ratio"]
    assert jaxclust.segment(tumour, penalty=10.0).ends.tolist() == optimal_ends(
        tumour.to_numpy(), 10
    )

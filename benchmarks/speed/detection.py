"""`detect` with all its outputs, beside peers and beside `segment`."""

import functools

import numpy as np
import ruptures

import jaxclust
from benchmarks.detection import beast_cuts
from benchmarks.harness import Contest, Row

COUNT, N, SAMPLED = 4096, 100, 16
PEER = "ruptures `KernelCPD` (C), in a loop"


def one_step() -> tuple[np.ndarray, np.ndarray]:
    """Series with a step of 3 SD, and its places."""
    rng = np.random.default_rng(0)
    places = rng.integers(20, 80, (COUNT, 1))
    return rng.normal(size=(COUNT, N)) + 3 * (np.arange(N) >= places), places


def found(ends: np.ndarray, places: np.ndarray) -> bool:
    return bool((np.abs(ends - places) <= 3).any(axis=1).mean() > 0.97)


def against_beast() -> Contest:
    """Rbeast gets a sample of the series, and no season to look for."""
    x, places = one_step()

    def check(ours: jaxclust.Changes, _: list[np.ndarray]) -> None:
        assert found(ours.ends, places)

    return Contest(
        lambda: jaxclust.detect(x, batched=True),
        lambda: list(map(beast_cuts, x[:SAMPLED])),
        check,
        peer_share=SAMPLED / COUNT,
    )


def against_ruptures(**rule: float) -> Contest:
    x, places = one_step()

    def check(ours: jaxclust.Changes, _: list[list[int]]) -> None:
        assert found(ours.ends, places)

    return Contest(
        lambda: jaxclust.detect(x, batched=True),
        lambda: [ruptures.KernelCPD("linear", min_size=3).fit(one).predict(**rule) for one in x],
        check,
    )


def long_series(n: int = 1_000_000) -> Contest:
    """100 segments whose levels are 3 SD apart."""
    rng = np.random.default_rng(0)
    lengths = 1000 + rng.multinomial(n - 100_000, rng.dirichlet(np.ones(100)))
    x = np.repeat(3 * rng.choice([-1, 1], 100).cumsum(), lengths) + rng.normal(size=n)

    def check(ours: jaxclust.Changes, theirs: jaxclust.Segmentation) -> None:
        np.testing.assert_allclose(ours.ends, theirs.ends, atol=5)

    return Contest(
        lambda: jaxclust.detect(x), lambda: jaxclust.segment(x, penalty=3 * np.log(n)), check
    )


_BATCH = "`detect`, 4,096 x 100"
_FIXED = functools.partial(against_ruptures, n_bkps=9)
_PENALISED = functools.partial(against_ruptures, pen=3 * np.log(N))
ROWS = [
    Row("beast", _BATCH, f"Rbeast in a loop, timed on {SAMPLED} series", 100, 1000, against_beast),
    Row("ruptures", _BATCH, f"{PEER}, only the cuts for k = 10", 0.5, 2, _FIXED),
    Row("pelt", _BATCH, f"{PEER}, only the cuts for a given penalty", 0.5, 2, _PENALISED),
    Row("long", "`detect`, 1,000,000 rows", "`segment`, a penalty", 1 / 30, 0.1, long_series, 2000),
]

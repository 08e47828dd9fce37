"""The pruned searches on long series of steps."""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

import jaxclust
from benchmarks.harness import Contest, Row


def steps(n: int, segments: int, count: int = 1, d: int = 1) -> np.ndarray:
    """`(count, n, d)`: equal segments whose levels have twice the spread of the noise."""
    rng = np.random.default_rng(0)
    levels = 2 * rng.normal(size=(count, segments, d))
    return levels.repeat(n // segments, axis=1) + rng.normal(size=(count, n, d))


def same_cuts(ours: Any, cuts: Any) -> None:
    """The peer's change points are our ends but the last."""
    np.testing.assert_array_equal(ours.ends[:-1], cuts)


def fpop(x: np.ndarray, penalty: float) -> np.ndarray:
    """The change points from skchange's functional pruning, in Numba."""
    from skchange.detectors import FPOP

    return FPOP(penalty=penalty).fit(x).predict(x)


def pelt(x: np.ndarray, penalty: float) -> list[int]:
    """The change points from ruptures' inequality pruning, in C."""
    import ruptures

    return ruptures.KernelCPD("linear", min_size=1).fit(x).predict(pen=penalty)[:-1]


def penalised(peer: Callable[..., Any], n: int = 1_000_000, d: int = 1) -> Contest:
    """One long series with a change every 1,000 rows."""
    x, penalty = steps(n, n // 1000, d=d)[0], (d + 1) * math.log(n)
    return Contest(
        lambda: jaxclust.segment(x, penalty=penalty), lambda: peer(x, penalty), same_cuts
    )


def many() -> Contest:
    """A batch of series."""
    x, penalty = steps(10_000, 10, 256), 2 * math.log(10_000)

    def check(ours: Any, peer: list[np.ndarray]) -> None:
        for ends, k, cuts in zip(ours.ends, ours.k, peer, strict=True):
            np.testing.assert_array_equal(ends[: k - 1], cuts)

    return Contest(
        lambda: jaxclust.segment(x, penalty=penalty, batched=True),
        lambda: [fpop(one, penalty) for one in x],
        check,
    )


def fixed() -> Contest:
    """Ten segments, by functional pruning and by the plain recurrence."""
    x = steps(100_000, 10)[0]

    def plain() -> Any:
        with jaxclust.kernels("wide"):
            return jaxclust.segment(x, 10)

    return Contest(
        lambda: jaxclust.segment(x, 10), plain, lambda ours, peer: same_cuts(ours, peer.ends[:-1])
    )


def tenfold(segments: Callable[[int], int], options: Callable[[int], dict[str, Any]]) -> Contest:
    """A million rows beside ten runs on a tenth as many: 0.67 means 15 times the time of one."""
    short, long = (steps(n, segments(n))[0] for n in (100_000, 1_000_000))

    def check(ours: Any, others: list[Any]) -> None:
        for found, x in ((ours, long), (others[0], short)):
            np.testing.assert_allclose(found.loss, len(x), rtol=0.02)  # only the noise is left

    return Contest(
        lambda: jaxclust.segment(long, **options(len(long))),
        lambda: [jaxclust.segment(short, **options(len(short))) for _ in range(10)],
        check,
    )


MILLION = "Penalty 2 ln n, n = 1e6, 1,000 segments"
TENTHS = "ourselves at n = 1e5, ten times"
ROWS = [
    Row("pelt", MILLION, "ruptures KernelCPD", 5, None, functools.partial(penalised, pelt), 2000),
    Row("fpop", MILLION, "skchange FPOP", None, 1.5, functools.partial(penalised, fpop), 2000),
    Row(
        "many",
        "Penalty 2 ln n, 256 series of n = 10,000, 10 segments",
        "skchange FPOP in a loop",
        0.5,
        3,
        many,
        2000,
    ),
    Row("fixed", "k = 10, n = 100,000", "our plain kernel", 10, None, fixed, 2000),
    Row(
        "tenfold_penalty",
        MILLION,
        TENTHS,
        10 / 15,
        1,
        functools.partial(tenfold, lambda n: n // 1000, lambda n: {"penalty": 2 * math.log(n)}),
        2000,
    ),
    Row(
        "tenfold_fixed",
        "k = 10, n = 1e6",
        TENTHS,
        10 / 15,
        1,
        functools.partial(tenfold, lambda n: 10, lambda n: {"k": 10}),
        2000,
    ),
    Row(
        "columns",
        "Penalty 4 ln n, 200,000 x 3, 200 segments",
        "ruptures KernelCPD",
        None,
        None,
        functools.partial(penalised, pelt, 200_000, 3),
        2000,
    ),
]

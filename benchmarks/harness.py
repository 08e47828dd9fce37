"""Times one row: our public function and the peer, alternating, in one process."""

import dataclasses
import resource
import statistics
import time
from collections.abc import Callable
from typing import Any

import jax


@dataclasses.dataclass(frozen=True)
class Contest:
    """Two ways to do the same work on the same data.

    Attributes:
        check: Takes our result and the peer's, and raises unless ours is as good. It may return
            a remark for the table.
        peer_share: The share of the work that a slow peer is given. Its time is scaled up.
    """

    ours: Callable[[], Any]
    peer: Callable[[], Any]
    check: Callable[[Any, Any], str | None]
    peer_share: float = 1.0


@dataclasses.dataclass(frozen=True)
class Row:
    """A line of the speed table. `floor` and `aim` are ratios of the peer's time to ours."""

    name: str
    work: str
    peer: str
    floor: float | None
    aim: float | None
    prepare: Callable[[], Contest]
    memory_limit_mb: float | None = None
    first_limit: float | None = None  # seconds


def peak_mb() -> float:
    """The most memory that this process has held, on Linux."""
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def timed(function: Callable[[], Any], wait: bool = False) -> tuple[float, Any]:
    """The seconds that one call takes, and its result. With `wait`, until a device has it too."""
    began = time.perf_counter()
    result = jax.block_until_ready(function()) if wait else function()
    return time.perf_counter() - began, result


def measure(row: Row, seconds: float) -> dict[str, Any]:
    """Medians over at least three alternating rounds, and more while `seconds` last."""
    contest = row.prepare()
    first, ours = timed(contest.ours, True)
    memory = peak_mb()  # before the peer runs, so that the peak is ours
    remark = contest.check(ours, contest.peer())
    rounds: list[tuple[float, float]] = []
    while len(rounds) < 3 or (len(rounds) < 15 and sum(map(sum, rounds)) < seconds):
        rounds.append((timed(contest.ours, True)[0], timed(contest.peer)[0]))
    warm, peer = (statistics.median(times) for times in zip(*rounds, strict=True))
    peer /= contest.peer_share
    return {"first": first, "ours": warm, "peer": peer, "memory": memory, "remark": remark}

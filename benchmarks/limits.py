"""Size limits and growth: `python -m benchmarks.limits {caps,growth,batches}`. Linux only.

caps     Under a memory cap, the largest accepted job must finish and the next one be refused.
growth   Ten times the size must cost what the algorithm says.
batches  A million series, or null draws, must need under 1 GB beyond their input and output.
"""

import argparse
import gc
import math
import multiprocessing
import resource
import warnings
from collections.abc import Callable
from concurrent.futures import BrokenExecutor, ProcessPoolExecutor
from typing import Any
from unittest import mock

import jax
import numpy as np

import jaxclust
from benchmarks.harness import peak_mb, timed
from jaxclust.runtime.job import Job

CAP = 2 * 10**9


def points(n: int, d: int = 2) -> np.ndarray:
    return np.random.default_rng(0).normal(size=(n, d))


def steps(n: int, segments: int = 10) -> np.ndarray:
    return points(n, 1)[:, 0] + 3 * (np.arange(n) * segments // n % 2)


JOBS: dict[str, Callable[[int], Any]] = {
    "segment, k = 10": lambda n: jaxclust.segment(steps(n), 10),
    "segment, penalty": lambda n: jaxclust.segment(steps(n), penalty=2 * math.log(n)),
    "segment, split": lambda n: jaxclust.segment(steps(n), 10, method="split"),
    "segment, normal cost": lambda n: jaxclust.segment(steps(n), 10, cost="normal"),
    "diameters": lambda n: jaxclust.diameters(steps(n)),
    "natural_breaks": lambda n: jaxclust.natural_breaks(steps(n), 10),
    "modal_density": lambda n: jaxclust.modal_density(steps(n), 2),
    "distances": lambda n: jaxclust.distances(points(n)),
    "kmeans": lambda n: jaxclust.kmeans(points(n), 4, init=points(4), method="lloyd", max_iter=5),
    "anticluster": lambda n: jaxclust.anticluster(points(n), 4, key=0),
    "anticluster, diversity": lambda n: jaxclust.anticluster(
        points(n), 4, key=0, objective="diversity"
    ),
    "kmedoids": lambda n: jaxclust.kmedoids(points(n), 2),
    "linkage, average": lambda n: jaxclust.linkage(points(n), "average"),
    "is_class": lambda n: jaxclust.is_class(points(n), 1.0),
    "exact_clusters": lambda n: jaxclust.exact_clusters(points(n), 2),
}
CAPPED = [name for name in JOBS if name not in ("segment, normal cost", "anticluster")]

# The usual size, and the power of n in the algorithm's time.
GROWTH = {
    "segment, k = 10": (20_000, 1),
    "segment, penalty": (100_000, 1),
    "segment, split": (100_000, 1),
    "segment, normal cost": (600, 2),
    "natural_breaks": (100_000, 1),
    "modal_density": (20_000, 1),
    "distances": (500, 2),
    "kmeans": (100_000, 1),
    "anticluster": (50_000, 1),
    "kmedoids": (600, 2),
    "linkage, average": (600, 2),
}


def _accepts(job: Callable[[int], Any], n: int) -> bool:
    """Whether a job passes its checks. It is stopped where it would begin to compute."""
    gc.collect()
    try:
        with mock.patch.object(Job, "arguments", side_effect=StopIteration):
            job(n)
    except StopIteration:
        return True
    except (ValueError, MemoryError):
        return False
    raise AssertionError("the job ran without passing through Job.arguments")


def at_the_cap(name: str) -> tuple[str, bool]:
    resource.setrlimit(resource.RLIMIT_DATA, (CAP, CAP))
    job, low = JOBS[name], 16
    while _accepts(job, 2 * low):
        low *= 2
    high = 2 * low
    while high - low > max(1, low // 50):
        middle = (low + high) // 2
        low, high = (middle, high) if _accepts(job, middle) else (low, middle)
    try:
        job(high + high // 50)
    except ValueError:
        pass
    else:
        return f"{high:,} rows were not refused", False
    while not _accepts(job, low):  # the memory in use drifts a little
        low -= 1 + low // 50
    gc.collect()
    seconds = timed(lambda: job(low))[0]
    return f"{low:,} rows: {seconds:.0f} s, peak {peak_mb():,.0f} MB", True


def growth(name: str) -> tuple[str, bool]:
    n, power = GROWTH[name]
    small, large = (min(timed(lambda n=n: JOBS[name](n))[0] for _ in range(3)) for n in (n, 10 * n))
    # Logarithmic factors and leaving the cache may double the time.
    return f"{n:,} rows: {large / small:.0f}x, for {10**power}x", large / small <= 2 * 10**power


def million(name: str) -> tuple[str, bool]:
    x = points(10**6, 100) if name == "segment" else np.empty(0)
    if name == "segment":
        seconds, result = timed(lambda: jaxclust.segment(x, 10, batched=True))
    else:
        seconds, result = timed(lambda: jaxclust.null_distribution(100, 10, key=0, draws=10**6))
    extra = peak_mb() - sum(a.nbytes for a in [x, *jax.tree.leaves(result)]) / 2**20
    return f"{seconds:.0f} s, {extra:,.0f} MB beyond input and output, JAX included", extra < 1000


def _quietly(check: Callable[[str], tuple[str, bool]], name: str) -> tuple[str, bool]:
    warnings.simplefilter("ignore", jaxclust.JaxclustWarning)  # five steps do not converge
    return check(name)


def main() -> int:
    """Run each check in a process of its own. Exits with 1 if any fails."""
    parts = {
        "caps": (at_the_cap, CAPPED),
        "growth": (growth, list(GROWTH)),
        "batches": (million, ["segment", "null_distribution"]),
    }
    parser = argparse.ArgumentParser(prog="python -m benchmarks.limits", description=__doc__)
    parser.formatter_class = argparse.RawDescriptionHelpFormatter
    parser.add_argument("part", choices=parts)
    parser.add_argument("prefixes", nargs="*", help="run only the jobs whose names start so")
    args = parser.parse_args()
    (check, names), failed = parts[args.part], False
    for name in (name for name in names if name.startswith(tuple(args.prefixes) or "")):
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            try:
                text, passed = pool.submit(_quietly, check, name).result()
            except (BrokenExecutor, MemoryError, ValueError, jax.errors.JaxRuntimeError) as error:
                text, passed = f"{type(error).__name__}: {error}", False
        print(f"| {name} | {text}{'' if passed else ' (failed)'} |", flush=True)
        failed |= not passed
    return int(failed)


if __name__ == "__main__":
    raise SystemExit(main())

"""Measure `detect`: `python -m benchmarks.detection [--tcpd DIRECTORY]`. Exits 1 on a missed floor.

The speed rows are in `benchmarks/speed/detection.py`.
"""

import argparse
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

import jaxclust
from benchmarks import noise, tcpd


class Figure(NamedTuple):
    """A measured value, and the bounds that it must keep to."""

    measure: str
    case: str
    column: str
    value: float
    least: float = -np.inf
    most: float = np.inf


def draw(name: str, shape: noise.Shape, seed: int) -> np.ndarray:
    """Series of one family, from a stream of its own."""
    rng = np.random.default_rng([seed, zlib.crc32(name.encode()), shape[1]])
    return noise.FAMILIES[name](rng, shape)


def without_change(count: int, n: int, seed: int) -> Iterator[Figure]:
    """The share of false alarms, and on independent noise that of series left whole."""
    for name in noise.FAMILIES:
        found = jaxclust.detect(draw(name, (count, n), seed), batched=True)
        answered = found.status == 0
        alarms, whole = np.mean(found.p_value[answered] <= 0.05), np.mean(found.k[answered] == 1)
        yield Figure("False alarms at 5%, in %", name, f"n = {n}", 100 * alarms, most=7)
        tail = np.mean(found.p_value[answered] <= 0.001)
        yield Figure("False alarms at 0.1%, in %", name, f"n = {n}", 100 * tail)
        if name in noise.INDEPENDENT:
            yield Figure("k = 1, in %", name, f"n = {n}", 100 * whole, least=93)


def with_a_step(count: int, n: int, seed: int) -> Iterator[Figure]:
    """Power, and how often the intervals of a series that is cut hold the step."""
    x, step = draw("Normal", (count, n), seed + 1), np.arange(n) >= n // 2
    power = 100 * np.mean(jaxclust.detect(x + step, batched=True).p_value <= 0.05)
    title, column = "A step in the middle of normal noise, in %", f"n = {n}"
    yield Figure(title, "Power, 1 SD", column, power, least=88 if n >= 100 else 0)
    found = jaxclust.detect(x + 2 * step, batched=True)
    covered, cut = ((found.low <= n // 2) & (n // 2 <= found.high)).any(axis=1), found.k > 1
    yield Figure(title, "Cut, 2 SD", column, 100 * cut.mean())
    yield Figure(title, "Coverage of its 95% interval", column, 100 * covered[cut].mean(), least=92)


def many_segments(count: int, seed: int) -> Iterator[Figure]:
    """Levels that alternate, and levels that go up or down at random."""
    rng = np.random.default_rng(seed)
    signs = {"Alternating": (-1) ** np.arange(50), "At random": rng.choice([-1, 1], (count, 50))}
    for name, moves in signs.items():
        x = np.repeat(3 * moves.cumsum(axis=-1), 40, axis=-1) + rng.normal(size=(count, 2000))
        close = 100 * np.mean(np.abs(jaxclust.detect(x, batched=True).k - 50) <= 2)
        yield Figure("50 segments of 40 rows, 3 SD apart", name, "k within 2, in %", close, 90)


def beast_cuts(x: np.ndarray) -> np.ndarray:
    """Rbeast's most probable trend changes, as many as its posterior median, with no season."""
    import Rbeast

    options = {"quiet": True, "print_param": False, "print_progress": False, "mcmc_seed": 1}
    for _ in range(5):  # despite its seed, Rbeast now and then returns nothing but NaN
        trend = Rbeast.beast(np.array(x), season="none", print_warning=False, **options).trend
        if np.isfinite(count := np.ravel(trend.ncp_median)[0]):
            return np.sort(np.ravel(trend.cp)[: int(count)]).astype(int) - 1
    raise RuntimeError("Rbeast gave no answer in five tries.")


def marked_series(directory: Path) -> Iterator[Figure]:
    """Covering and F1 on the series that people have marked, beside Rbeast's."""
    names, series, marks = zip(*tcpd.real_series(directory), strict=True)
    found = jaxclust.detect(list(series), batched=True)
    ours = [found[i].ends[:-1] for i in range(len(series))]
    for method, cuts in {"detect": ours, "Rbeast": list(map(beast_cuts, series))}.items():
        scores = {
            "covering": list(map(tcpd.covering, marks, cuts, map(len, series))),
            "F1": list(map(tcpd.f1, marks, cuts)),
        }
        for (score, values), floor in zip(scores.items(), (0.71, 0.78), strict=True):
            title, column = "Turing Change Point Dataset", f"{method}, {score}"
            yield from (Figure(title, a, column, b) for a, b in zip(names, values, strict=True))
            yield Figure(title, "Mean", column, float(np.mean(values)), floor * (cuts is ours))


def main() -> int:
    """Print a table for each measure."""
    parser = argparse.ArgumentParser(prog="python -m benchmarks.detection", description=__doc__)
    parser.add_argument("--tcpd", type=Path, help="the directory of the marked series")
    parser.add_argument("--count", type=int, default=2000, help="series for each rate")
    parser.add_argument("--lengths", type=int, nargs="*", default=[50, 100, 1000])
    parser.add_argument("--staircases", type=int, default=100, help="series of 50 segments")
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    figures = list(marked_series(args.tcpd)) if args.tcpd else []
    for n in args.lengths:
        figures += without_change(args.count, n, args.seed)
        figures += with_a_step(args.count, n, args.seed)
    if args.staircases:
        figures += many_segments(args.staircases, args.seed)
    table = pd.DataFrame(figures)
    for measure, rows in table.groupby("measure", sort=False):
        shown = rows.pivot_table("value", "case", "column", sort=False).rename_axis(None)
        print(shown.rename_axis(columns=measure).round(3).to_string(), end="\n\n")
    missed = table[~table["value"].between(table["least"], table["most"])]
    print(f"Missed:\n{missed.to_string(index=False)}" if len(missed) else "Every floor is met.")
    return int(len(missed) > 0)


if __name__ == "__main__":
    raise SystemExit(main())

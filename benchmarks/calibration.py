"""False alarms, the right k and interval coverage: `python -m benchmarks.calibration`.

Prints the table of docs/significance.md, and exits with 1 if a row misses its target.
"""

import argparse
import warnings
from collections.abc import Callable, Iterator

import numpy as np
from scipy.signal import lfilter

import jaxclust

LENGTHS = (100, 500)
MAX_K = 6
DRAWS = 99

Measure = Callable[[int], tuple[float, str]]
"""From a length to a share, and a remark."""


def noise(kind: str, count: int, n: int) -> np.ndarray:
    rng = np.random.default_rng([n, *kind.encode()])
    if kind == "t(3)":
        return rng.standard_t(3, (count, n))
    if kind == "exponential":
        return rng.exponential(size=(count, n))
    white = rng.normal(size=(count, n + 50))
    return (lfilter([1], [1, -0.5], white) if kind == "AR(1)" else white)[:, 50:]


def stepped(ks: np.ndarray, n: int, step: float, least: int) -> tuple[np.ndarray, list[np.ndarray]]:
    """Unit normal noise about means that move up or down by `step` at random cuts."""
    rng = np.random.default_rng([n, int(step), int(ks.sum())])
    x, all_cuts = rng.normal(size=(len(ks), n)), []
    for series, k in zip(x, ks, strict=True):
        cuts = np.sort(rng.integers(n - k * least + 1, size=k - 1)) + least * np.arange(1, k)
        series += np.repeat(np.cumsum(rng.choice([-step, step], k)), np.diff([0, *cuts, n]))
        all_cuts.append(cuts)
    return x, all_cuts


def rows(count: int) -> Iterator[tuple[str, Measure, float, float]]:
    """Each row's name, its measure, and the least and the most that it may be."""
    ks = 2 + np.arange(count) % 4

    def test(x: np.ndarray, null: str) -> jaxclust.Significance:
        draws = 9999 if null in ("normal", "robust") else DRAWS
        return jaxclust.significance(x, MAX_K, key=0, null=null, draws=draws, batched=True)

    def false_alarms(null: str, kind: str) -> Measure:
        # A band of 4% to 6% is only two standard errors wide on either side for 2,000 series.
        many = count * (4 if null in ("normal", "permutation") else 1)
        return lambda n: ((test(noise(kind, many, n), null).p_value <= 0.05).mean(), "")

    def right_k(null: str | None) -> Measure:
        def measure(n: int) -> tuple[float, str]:
            x = stepped(ks, n, 3, n // 10)[0]
            result = test(x, null) if null else jaxclust.segment(x, batched=True)
            return (result.k == ks).mean(), ""

        return measure

    def no_change(kind: str) -> Measure:
        return lambda n: ((jaxclust.segment(noise(kind, count, n), batched=True).k == 1).mean(), "")

    def coverage(k: int, step: int) -> Measure:
        def measure(n: int) -> tuple[float, str]:
            x, cuts = stepped(np.full(count, k), n, step, n // 5)
            found = jaxclust.cut_intervals(x, k, key=0, draws=DRAWS, batched=True)
            width = np.median(found.high - found.low + 1)
            return ((found.low <= cuts) & (found.high >= cuts)).mean(), f", width {width:g}"

        return measure

    for null, kind, least, most in [
        ("normal", "normal", 0.04, 0.06),
        ("normal", "t(3)", 0, 1),
        ("normal", "AR(1)", 0, 1),
        ("permutation", "normal", 0.04, 0.06),
        ("permutation", "t(3)", 0.04, 0.06),
        ("permutation", "exponential", 0.04, 0.06),
        ("ar1", "normal", 0, 0.08),
        ("ar1", "AR(1)", 0, 0.08),
        ("block", "AR(1)", 0, 1),
        *(("robust", kind, 0, 0.07) for kind in ("normal", "t(3)", "exponential", "AR(1)")),
    ]:
        yield f'False alarms, `"{null}"`, {kind} noise', false_alarms(null, kind), least, most
    for null in ("normal", "permutation", "ar1", "block", "robust"):
        yield f'Right k, `"{null}"`', right_k(null), 0.9, 1
    yield "`segment(x)`: no change in normal noise", no_change("normal"), 0.93, 1
    yield "`segment(x)`: no change in AR(1) noise", no_change("AR(1)"), 0.85, 1
    yield "`segment(x)`: right k", right_k(None), 0.9, 1
    for k, step in [(2, 1), (2, 2), (3, 1), (3, 2)]:
        yield f"95% intervals, k = {k}, steps of {step} SD", coverage(k, step), 0.92, 1


def main() -> int:
    """Print the table."""
    parser = argparse.ArgumentParser(prog="python -m benchmarks.calibration", description=__doc__)
    parser.add_argument("words", nargs="*", help="run only the rows whose names hold one of these")
    parser.add_argument("--series", type=int, default=2000, help="series for each figure")
    parser.add_argument("--lengths", type=int, nargs="+", default=LENGTHS)
    args = parser.parse_args()
    warnings.simplefilter("ignore", jaxclust.JaxclustWarning)  # some rows use the wrong null
    print("| Measure |", *(f"n = {n} |" for n in args.lengths), "Target |")
    print("|---" * (len(args.lengths) + 2) + "|")
    missed = False
    for name, measure, least, most in rows(args.series):
        if args.words and not any(word in name for word in args.words):
            continue
        cells = []
        for share, remark in map(measure, args.lengths):
            met = least <= share <= most
            cells.append(f"{share:.1%}{remark}{'' if met else ' (missed)'} |")
            missed |= not met
        bounds = [f"≥ {least:.0%}"] * (least > 0) + [f"≤ {most:.0%}"] * (most < 1)
        print(f"| {name} |", *cells, ", ".join(bounds), "|", flush=True)
    if not args.words:
        x = stepped(np.full(args.series, 50), 5000, 3, 30)[0]
        share = (jaxclust.segment(x, batched=True).k == 50).mean()
        print(f"\n`segment(x)` finds exactly 50 segments in {share:.1%} of series of 5,000 points.")
        missed |= share < 0.9
    return int(missed)


if __name__ == "__main__":
    raise SystemExit(main())

"""Gafner's Table 1 redone: how often each heuristic finds the least sum of squares.

python -m benchmarks.gafner [--problems 10000]       # up to 12 rows, against `exact_clusters`
python -m benchmarks.gafner --full [--problems 5]    # up to 100 rows, against `certify`
"""

import argparse
import functools
import itertools
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxclust

SIZES = ((6, 2), (10, 2), (6, 3), (9, 3), (12, 3))
FULL_SIZES = ((20, 2), (18, 3), (62, 3), (62, 6), (100, 10))  # from his Tables 2 and 3, and his aim
FULL_METHODS = (
    "PAM",
    "NEWDYNA literal",
    "NEWDYNA wide",
    "DYNARAO literal",
    "DYNARAO wide",
    "`kmeans` defaults",
)
DISTRIBUTIONS = ("normal", "uniform")
DIMENSIONS = (2, 5)

Method = Callable[[jax.Array, int, jax.Array], Any]


def _strings(method: str, wide: bool) -> Method:
    return lambda x, k, key: jaxclust.string_clusters(x, k, method=method, wide=wide)


def _one_start(method: str) -> Method:
    return lambda x, k, key: jaxclust.kmeans(x, k, key=key, method=method, restarts=1, swaps=0)


METHODS: dict[str, Method] = {
    "PAM": lambda x, k, key: jaxclust.kmedoids(x, k),
    "NEWDYNA literal": _strings("newdyna", wide=False),
    "NEWDYNA wide": _strings("newdyna", wide=True),
    "DYNARAO literal": _strings("dynarao", wide=False),
    "DYNARAO wide": _strings("dynarao", wide=True),
    "Lloyd": _one_start("lloyd"),
    "MacQueen": _one_start("macqueen"),
    "Exchange": _one_start("exchange"),
    "Hartigan-Wong": _one_start("hartigan-wong"),
    "`kmeans` defaults": lambda x, k, key: jaxclust.kmeans(x, k, key=key),
}


def within_sum(x: jax.Array, labels: jax.Array) -> jax.Array:
    """Jensen's W, from the labels alone, so that every method is judged alike."""
    together = labels[:, None] == labels[None, :]
    squares = ((x[:, None] - x[None, :]) ** 2).sum(axis=2)
    return (jnp.where(together, squares, 0).sum(axis=1) / together.sum(axis=1)).sum() / 2


def trial(key: jax.Array, n: int, k: int, methods: Iterable[str]) -> dict[str, jax.Array]:
    """Each method's loss over the optimum, on a problem for each distribution and dimension."""
    normal_key, uniform_key, start_key = jax.random.split(key, 3)
    shape = len(DIMENSIONS), n, max(DIMENSIONS)
    # Columns of zeros change no distance, and let all four problems share their compiled code.
    used = np.arange(shape[2]) < np.array(DIMENSIONS)[:, None, None]
    draws = jax.random.normal(normal_key, shape), jax.random.uniform(uniform_key, shape)
    problems = jnp.concatenate([draw * used for draw in draws])

    def ratios(x: jax.Array, key: jax.Array) -> dict[str, jax.Array]:
        optimum = jaxclust.exact_clusters(x, k).loss
        return {name: within_sum(x, METHODS[name](x, k, key).labels) / optimum for name in methods}

    return jax.vmap(ratios)(problems, jax.random.split(start_key, len(problems)))


def percent_optimal(
    n: int, k: int, problems: int, methods: Iterable[str] = METHODS
) -> Iterator[tuple[str, int, list[float]]]:
    """For each distribution and dimension, the share of problems that each method solves."""
    with jax.enable_x64():
        one = functools.partial(trial, n=n, k=k, methods=methods)
        study = jaxclust.simulate(one, problems, key=100 * n + k)
    ratios = np.stack([study[name] for name in methods], axis=-1)
    if not (ratios > 1 - 1e-9).all():
        raise AssertionError("A heuristic failed, or beat the exact optimum.")
    rates = 100 * (ratios < 1 + 1e-9).mean(axis=0)
    for setting, row in zip(itertools.product(DISTRIBUTIONS, DIMENSIONS), rates, strict=True):
        yield *setting, row.tolist()


def against_bounds(n: int, k: int, problems: int) -> list[Any]:
    """The problems proved, the widest gap, and each method's successes and mean excess."""
    rng = np.random.default_rng(100 * n + k)
    xs = [
        np.pad(getattr(rng, distribution)(size=(n, d)), ((0, 0), (0, max(DIMENSIONS) - d)))
        for distribution, d in itertools.product(DISTRIBUTIONS, DIMENSIONS)
        for _ in range(problems)
    ]
    proofs = [jaxclust.certify(x, k) for x in xs]
    bounds, best, gaps = np.array([(p.lower_bound, p.loss, p.gap) for p in proofs]).T
    cells = [f"{sum(p.proved for p in proofs)} of {len(xs)}", f"{gaps.max():.2%}"]
    for name in FULL_METHODS:
        try:
            fits = [METHODS[name](x, k, jax.random.key(i + 1)) for i, x in enumerate(xs)]
        except ValueError as refusal:
            if "candidate" not in str(refusal):
                raise
            cells.append("refused")
            continue
        with jax.enable_x64():
            labels = np.stack([fit.labels for fit in fits])
            losses = np.asarray(jax.jit(jax.vmap(within_sum))(np.stack(xs), labels))
        if (losses < bounds).any():
            raise AssertionError(f"{name} beat a lower bound.")
        reached = np.sum(losses <= best * (1 + 1e-9))
        cells.append(f"{reached}, +{np.mean(losses / bounds - 1):.2%}")
    return cells


def show(*cells: Any) -> None:
    """Print a row of a table."""
    texts = (f"{cell:.1f}" if isinstance(cell, float) else str(cell) for cell in cells)
    print(f"| {' | '.join(texts)} |", flush=True)


def main() -> None:
    """Print the table of docs/exact-clusters.md or, with --full, that of docs/certificates.md."""
    parser = argparse.ArgumentParser(prog="python -m benchmarks.gafner", description=__doc__)
    parser.add_argument("--problems", type=int, help="problems in each setting")
    parser.add_argument("--full", action="store_true", help="Gafner's largest sizes")
    args = parser.parse_args()
    if args.full:
        show("n", "k", "Proved", "Widest gap", *FULL_METHODS)
        print("|---" * (4 + len(FULL_METHODS)) + "|")
        for n, k in FULL_SIZES:
            show(n, k, *against_bounds(n, k, args.problems or 5))
        return
    problems = args.problems or 10_000
    show("n", "k", "Data", "d", *METHODS)
    print("|---" * (4 + len(METHODS)) + "|")
    table = []
    for n, k in SIZES:
        for distribution, d, rates in percent_optimal(n, k, problems):
            show(n, k, distribution, d, *rates)
            table.append(rates)
    show("", "", "**Mean**", "", *np.mean(table, axis=0).tolist())


if __name__ == "__main__":
    main()

"""Seeded series that are hard to prune, and a way to run any search on many of them at once."""

import functools
import re

import jax
import jax.numpy as jnp
import numpy as np

from jaxclust.core.kernel import Rows
from jaxclust.costs import L2
from jaxclust.ordered.search import PathSearch, Series


def levels(rng, n, count=6):
    return rng.normal(size=count)[np.sort(rng.integers(count, size=n))]


FAMILIES = {
    "noise": lambda rng, n: rng.normal(size=n),
    "steps": lambda rng, n: 3 * levels(rng, n) + rng.normal(size=n),
    "small steps": lambda rng, n: levels(rng, n, 20) + rng.normal(size=n),
    "huge steps": lambda rng, n: 1e6 * levels(rng, n) + rng.normal(size=n),
    "offset": lambda rng, n: 1e9 + 3 * levels(rng, n) + rng.normal(size=n),
    "outliers": lambda rng, n: rng.standard_cauchy(size=n),
    "walk": lambda rng, n: rng.normal(size=n).cumsum(),
    "ramp": lambda rng, n: np.arange(n) * 10 ** rng.uniform(-3, 0),
    "noisy ramp": lambda rng, n: np.arange(n) / 50 + rng.normal(size=n) * 10 ** rng.uniform(-3, 0),
    "wave": lambda rng, n: 2 * np.sin(np.arange(n) / rng.uniform(1, 50)),
    "constant": lambda rng, n: np.full(n, rng.normal()),
    "noiseless steps": lambda rng, n: np.round(2 * levels(rng, n)),
    "ties": lambda rng, n: rng.integers(3, size=n) * 1.0,
    "periodic": lambda rng, n: np.arange(n) % rng.integers(2, 5) * 1.0,
}
WHOLE_NUMBERS = ("constant", "noiseless steps", "ties", "periodic")


def trials(count, size, seed, weighted=False, dtype=np.float64, families=tuple(FAMILIES)):
    """Names, and padded `x`, `w`, `n` and penalties. A quarter of the series are short."""
    rng = np.random.default_rng(seed)
    names = np.resize(families, count)
    n = np.where(rng.random(count) < 0.25, rng.integers(1, size, count), size).astype(np.int32)
    x = np.stack([FAMILIES[name](rng, size) for name in names])
    w = np.ones((count, size))
    if weighted:
        spread = rng.choice([0, 1, 4], size=(count, 1)) * ~np.isin(names, WHOLE_NUMBERS)[:, None]
        w = np.exp(spread * rng.normal(size=w.shape)) * (rng.random(w.shape) > 0.2)
        w[::3, size // 3 : size // 2] = 0
        w[:, 0] = np.maximum(w[:, 0], ~(w[:, :-1] * (np.arange(size - 1) < n[:, None])).any(axis=1))
    w = w * (np.arange(size) < n[:, None])
    x = np.where(w > 0, x, 0)[..., None].astype(dtype)
    penalty = rng.choice([0, 0.5, 2, 8, 16, 24, 200], size=count).astype(dtype)
    return names, (x, w.astype(dtype) if weighted else None, n, penalty)


def solve_one(search, cost, problem):
    x, w, n, penalty = problem
    series = Series(Rows(x, w, n), cost, search.spec)
    if not isinstance(search, PathSearch):
        state = search.run(series, penalty)
        return search.partition(series, state), state
    state = search.run(series)
    return search.partitions(series, state, jnp.arange(search.max_k, dtype=jnp.int32) + 1), state


@functools.partial(jax.jit, static_argnums=(0, 3))
def _solve_all(search, cost, problems, watch):
    def one(problem):
        found, state = solve_one(search, cost, problem)
        return found if watch is None else (found, watch(state))

    return jax.lax.map(one, problems)


def run(search, problems, cost=None, watch=None):
    """The partitions of each problem, and what `watch` reads from its last state."""
    with jax.enable_x64():
        return jax.tree.map(np.asarray, _solve_all(search, cost or L2(), problems, watch))


def squared_error(x, w, ends):
    """The loss of a partition in extended precision."""
    ends = np.unique(ends[ends > 0])
    x = x[: ends[-1]].reshape(ends[-1], -1).astype(np.longdouble)
    w = (np.ones(len(x)) if w is None else w[: len(x)]).astype(np.longdouble)[:, None]
    starts, sizes = np.append(0, ends[:-1]), np.diff(ends, prepend=0)
    weight = np.maximum(np.add.reduceat(w, starts), 1e-300)
    for _ in range(2):
        x = x - np.repeat(np.add.reduceat(w * x, starts) / weight, sizes, axis=0)
    return float((w * x * x).sum())


def assert_as_good(names, problems, found, plain, rtol, same_ties=True):
    """Partitions under squared error are as good as the plain ones, and report their loss."""
    x, w, n, penalty = problems
    np.testing.assert_array_equal(np.isfinite(found.loss), np.isfinite(plain.loss))
    for index in zip(*np.nonzero(np.isfinite(plain.loss)), strict=True):
        i, ours, theirs = index[0], found.ends[index], plain.ends[index]
        if same_ties and names[i] in WHOLE_NUMBERS:
            np.testing.assert_array_equal(ours, theirs, f"{names[i]} {index}")
        if np.array_equal(ours, theirs) and np.isclose(
            found.loss[index], plain.loss[index], rtol, 0
        ):
            continue
        losses = [squared_error(x[i], None if w is None else w[i], e) for e in (ours, theirs)]
        cuts = [(ends < n[i]).sum() for ends in (ours, theirs)]
        price = float(penalty[i]) if len(index) == 1 else 0
        assert len(index) == 1 or cuts[0] == cuts[1], (names[i], index)
        best = losses[1] + price * cuts[1]
        assert losses[0] + price * cuts[0] <= best * (1 + rtol) + 1e-25, (names[i], index)
        np.testing.assert_allclose(found.loss[index], losses[0], rtol, 1e-25, f"{names[i]} {index}")


def copied_in_loops(search, problem, cost=None):
    """The sizes of the arrays that compiled code copies anywhere but at its top level."""
    with jax.enable_x64():
        function = jax.jit(lambda problem: solve_one(search, cost or L2(), problem)[0])
        text = function.lower(problem).compile().as_text()
    loops = [
        part for part in text.split("\n\n") if not re.match(r"\s*(ENTRY|%fused|%wrapped)", part)
    ]
    shapes = re.findall(r"= \w+\[([\d,]+)\]\S* copy\(", "\n".join(loops))
    return [int(np.prod([int(side) for side in shape.split(",")])) for shape in shapes]

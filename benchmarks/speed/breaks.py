"""`natural_breaks` beside the Rust package `ckmeans`, and `modal_density` beside its plain form."""

import functools
from typing import Any

import numpy as np

import jaxclust
from benchmarks.harness import Contest, Row


def _loss(classes: list[np.ndarray]) -> float:
    return sum(len(values) * values.var() for values in classes)


def _check(ours: Any, theirs: list[list[np.ndarray]]) -> None:
    np.testing.assert_allclose(np.atleast_1d(ours.loss), list(map(_loss, theirs)), rtol=1e-9)


def contest(shape: tuple[int, ...], k: int) -> Contest:
    """Unsorted normal values."""
    import ckmeans

    x = np.random.default_rng(0).normal(size=shape)
    return Contest(
        lambda: jaxclust.natural_breaks(x, k, batched=x.ndim == 2),
        lambda: [ckmeans.ckmeans(values, k) for values in np.atleast_2d(x)],
        _check,
    )


def density() -> Contest:
    """Three groups of normal values."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=2000) + 5 * rng.integers(3, size=2000)

    def plain() -> Any:
        with jaxclust.kernels("wide"):
            return jaxclust.modal_density(x, 3)

    return Contest(
        lambda: jaxclust.modal_density(x, 3),
        plain,
        lambda ours, peer: np.testing.assert_allclose(ours.log_likelihood, peer.log_likelihood),
    )


ROWS = [
    Row(
        "long",
        "`natural_breaks`, n = 1e6, k = 10",
        "`ckmeans` (Rust)",
        floor=1,
        aim=3,
        prepare=functools.partial(contest, (10**6,), 10),
        memory_limit_mb=2000,
    ),
    Row(
        "batch",
        "`natural_breaks`, 4,096 x n = 100, k = 5",
        "`ckmeans` in a loop",
        floor=1,
        aim=5,
        prepare=functools.partial(contest, (4096, 100), 5),
        memory_limit_mb=2000,
    ),
    *(
        Row(
            f"middling_{n}",
            f"`natural_breaks`, 64 x n = {n:,}, k = 5",
            "`ckmeans` in a loop",
            floor=1.2,
            aim=None,
            prepare=functools.partial(contest, (64, n), 5),
        )
        for n in (1000, 5000)
    ),
    Row("density", "`modal_density`, n = 2,000, 3 modes", "our plain kernel", 1.25, None, density),
]

"""One step aside from the main job, each timed beside that job. Two *units* show as 0.5x."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

import jaxclust
from benchmarks.harness import Contest, Row
from benchmarks.speed.segmentation import K, steps

UNIT = "the unit"


def harmonics(n: int) -> np.ndarray:
    """A trend and three harmonics of 23 rows, which with the intercept are eight coefficients."""
    angles = 2 * np.pi * np.arange(n)[:, None] * np.arange(1, 4) / 23
    return np.column_stack([np.arange(n) / n, np.sin(angles), np.cos(angles)])


def counts(x: np.ndarray) -> np.ndarray:
    return np.random.default_rng(1).poisson(np.exp(1 + x / 3)).astype(float)


def with_gaps(x: np.ndarray) -> np.ndarray:
    return np.where(np.random.default_rng(1).random(x.shape) < 0.1, np.nan, x)


def beside_unit(job: Callable[[np.ndarray], dict[str, Any]]) -> Contest:
    """`job` gives the arguments of `segment` that differ from the unit's."""
    x = steps(4096, 100)
    options = {"x": x, "k": K} | job(x)

    def check(ours: jaxclust.Segmentation, unit: Any) -> None:
        few = {name: a[:8] if isinstance(a, np.ndarray) else a for name, a in options.items()}
        with jaxclust.kernels("wide"):
            plain = jaxclust.segment(**few, batched=True)
        np.testing.assert_allclose(ours.loss[:8], plain.loss, rtol=1e-9)

    ours = functools.partial(jaxclust.segment, **options, batched=True)
    return Contest(ours, lambda: jaxclust.segment(x, K, batched=True), check)


def regression(x: np.ndarray, gaps: bool = False) -> dict[str, Any]:
    series, cost = steps(256, 200), jaxclust.costs.Linear(harmonics(200))
    options = {"x": with_gaps(series), "missing": "skip"} if gaps else {"x": series}
    return options | {"k": 5, "cost": cost, "min_size": 30}


def tests(ragged: bool) -> Contest:
    rng, n = np.random.default_rng(0), 400 if ragged else 100
    lengths = np.linspace(50, 400, 60).astype(int)
    x = [rng.normal(size=n) for n in lengths] if ragged else with_gaps(rng.normal(size=(64, n)))

    def ours() -> jaxclust.Significance:
        return jaxclust.significance(x, K, key=0, missing="skip", batched=True)

    def check(ours: jaxclust.Significance, table: jaxclust.NullDistribution) -> None:
        alone = jaxclust.significance(x[3][~np.isnan(x[3])], K, key=0)
        np.testing.assert_allclose(ours.p_values[3], alone.p_values)

    return Contest(ours, lambda: jaxclust.null_distribution(n, K, key=0), check)


def row(name: str, work: str, job: Any, floor: float | None, aim: float | None, **more: Any) -> Row:
    targets = (target and 1 / target for target in (floor, aim))
    return Row(name, work, UNIT, *targets, functools.partial(beside_unit, job), **more)


WEIGHTS = np.random.default_rng(1).uniform(0.5, 2, (4096, 100))
LINEAR = "`Linear`, 8 coefficients, 256 x 200, k = 5, `min_size=30`"
GAPPY, RAGGED = "64 series of 100 with different gaps", "60 series of 50 to 400 rows"
ROWS = [
    row("weights", "Weights", lambda x: {"weights": WEIGHTS}, 2, 1.3),
    row("gaps", "10% gaps", lambda x: {"x": with_gaps(x), "missing": "skip"}, 2, 1.3),
    row("chosen", "k chosen", lambda x: {"k": None}, 3, 2),
    row("normal", "`normal`", lambda x: {"cost": "normal"}, 5, 3),
    row("linear", "`linear`", lambda x: {"cost": "linear"}, 5, 3),
    row("poisson", "`poisson`", lambda x: {"x": counts(x), "cost": "poisson"}, 5, 3),
    row("l1", "`l1`", lambda x: {"cost": "l1"}, 20, 8),
    row("rbf", "`rbf`", lambda x: {"cost": "rbf"}, 20, 8),
    row("huber", "`huber`", lambda x: {"cost": "huber"}, None, None),
    row("regression", LINEAR, regression, 14, 4, first_limit=12),
    row("regression_gaps", "The same with 10% gaps", lambda x: regression(x, True), None, None),
    Row("gappy", f"`significance`, {GAPPY}", "a null table", 1 / 3, 1 / 1.5, lambda: tests(False)),
    Row("ragged", f"`significance`, {RAGGED}", "a null table", 1 / 3, 1 / 1.5, lambda: tests(True)),
]

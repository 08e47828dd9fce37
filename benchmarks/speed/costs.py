"""Each cost beside the fastest exact peer that has it."""

import functools
import shutil
import subprocess
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import ruptures
import ruptures_rs

import jaxclust
from benchmarks.harness import Contest, Row
from benchmarks.speed.cliffs import counts, harmonics
from benchmarks.speed.segmentation import K, steps

PENALTY = 15.0
STRUCCHANGE = """
y <- read.table("y"); design <- as.matrix(read.table("design"))
for (series in y) {
  cat(breakpoints(breakpoints(series ~ design, h = 30), breaks = 4)$breakpoints, fill = TRUE)
}
"""


def contest(x: np.ndarray, peer: Any, **options: Any) -> Contest:
    """`peer(x)` gives the cuts of each series. Ours must be as good, by our own diameters."""

    def check(ours: jaxclust.Segmentation, theirs: list[Any]) -> None:
        matrices = jaxclust.diameters(x[:8], cost=options["cost"], batched=True)
        price = options.get("penalty", 0)
        for matrix, cuts, loss, k in zip(matrices, theirs, ours.loss, ours.k, strict=False):
            total = matrix[[0, *cuts], [*cuts, x.shape[1]]].sum() + price * len(cuts)
            assert loss + price * (k - 1) <= total + 1e-9 * abs(total)
            assert total - loss - price * (k - 1) < 0.01 * abs(total), "the peer's cost differs"

    return Contest(lambda: jaxclust.segment(x, batched=True, **options), lambda: peer(x), check)


def pelt(cost: str, name: str, min_size: int) -> Contest:
    from skchange import detectors, interval_scorers

    def peer(x: np.ndarray) -> list[Any]:
        search = detectors.PELT(
            getattr(interval_scorers, name)(), PENALTY, min_segment_length=min_size
        )
        return [search.fit(series[:, None]).predict(series[:, None]) for series in x]

    x = counts(steps(512, 100)) if cost == "poisson" else steps(512, 100)
    return contest(x, peer, cost=cost, penalty=PENALTY, min_size=min_size)


def dynp(cost: str, min_size: int) -> Contest:
    def peer(x: np.ndarray) -> list[Any]:
        search = ruptures_rs.Dynp(model=cost, min_size=min_size, jump=1)
        return [search.fit(series).predict(K - 1)[:-1] for series in x]

    return contest(steps(512, 100), peer, k=K, cost=cost, min_size=min_size)


def kernel() -> Contest:
    def peer(x: np.ndarray) -> list[Any]:
        return [ruptures.KernelCPD("rbf", min_size=1).fit(s).predict(K - 1)[:-1] for s in x]

    return contest(steps(512, 100), peer, k=K, cost="rbf")


def regression(in_r: bool) -> Contest:
    design = harmonics(200)

    def rust(x: np.ndarray) -> list[Any]:
        search = ruptures_rs.Dynp(model="linear", min_size=30, jump=1)
        return [search.fit(np.column_stack([s, np.ones(200), design])).predict(4)[:-1] for s in x]

    def strucchange(x: np.ndarray) -> list[Any]:
        with tempfile.TemporaryDirectory() as folder:
            np.savetxt(Path(folder, "y"), x.T), np.savetxt(Path(folder, "design"), design)
            Path(folder, "run.R").write_text("library(strucchange)" + STRUCCHANGE)
            run = subprocess.run(["Rscript", "run.R"], cwd=folder, capture_output=True, check=True)
        return [list(map(int, line.split())) for line in run.stdout.splitlines()]

    cost = jaxclust.costs.Linear(design)
    return contest(steps(64, 200), strucchange if in_r else rust, k=5, cost=cost, min_size=30)


def row(name: str, work: str, peer: str, *prepare: Any) -> Row:
    return Row(name, work, peer, None, None, functools.partial(*prepare))


SHORT, PELT, DYNP = "512 series of n = 100", "skchange `PELT`", "ruptures-rs `Dynp`"
LINEAR = "`Linear`, 8 coefficients, 64 series of n = 200, k = 5"
ROWS = [
    row("normal", f"`normal`, {SHORT}, k = 10", DYNP, dynp, "normal", 5),
    row("l1", f"`l1`, {SHORT}, k = 10", DYNP, dynp, "l1", 2),
    row("rbf", f"`rbf`, {SHORT}, k = 10", "ruptures `KernelCPD` (C)", kernel),
    row("poisson", f"`poisson`, {SHORT}, a penalty", PELT, pelt, "poisson", "PoissonCost", 1),
    row("linear", f"`linear`, {SHORT}, a penalty", PELT, pelt, "linear", "LinearTrendCost", 3),
    row("regression", LINEAR, DYNP, regression, False),
]
if shutil.which("Rscript"):
    ROWS.append(row("strucchange", LINEAR, "R's strucchange, start included", regression, True))

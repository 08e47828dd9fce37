"""Which published optima `certify` proves in a minute each, and medoid proofs beside a MILP solver.

Run `python -m benchmarks.certify FOLDER`, where the folder holds mssc/ and pmed/. Times are seconds
of processor time. Exits with 1 if a floor is missed: 80% proved, no gap above 1% on squares, and a
shorter time than `scipy.optimize.milp` on each medoid problem.
"""

import argparse
import functools
import json
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from scipy import optimize, sparse

import jaxclust
from benchmarks.mssc import read
from benchmarks.pmedian import path_lengths

SECONDS = 60
TOL = 1e-4
SHARE_PROVED = 0.8
WIDEST_GAP = 0.01
FLOOR_ROWS = {"squares": 150, "medoids": 400}  # the floors hold up to these sizes
MOST_CLUSTERS = 10


def timed(call: Callable[[], Any]) -> tuple[Any, float]:
    """The result of a call, and its processor time."""
    began = time.process_time()
    return call(), time.process_time() - began


def prove(x: np.ndarray, k: int, **options: Any) -> tuple[jaxclust.Certificate, float, float]:
    """The certificate, its time, and the time of a call before it that does little but compile."""
    call = functools.partial(jaxclust.certify, x, k, tol=TOL, **options)
    compiling = timed(lambda: call(seconds=0))[1]
    return *timed(lambda: call(seconds=SECONDS)), compiling


def show(*cells: Any) -> None:
    """Print a row of a table."""
    print(f"| {' | '.join(map(str, cells))} |", flush=True)


def milp(matrix: np.ndarray, k: int, seconds: float) -> optimize.OptimizeResult:
    """The textbook program: y[j] opens a medoid, and x[i, j] <= y[j] gives it row i."""
    n = len(matrix)
    one, each = np.ones((1, n)), sparse.eye(n)
    rules = sparse.bmat(
        [
            [sparse.kron(each, one), None],
            [sparse.eye(n * n), -sparse.kron(one.T, each)],
            [None, one],
        ]
    )
    low, high = (np.r_[np.ones(n), np.full(n * n, side), k] for side in (-np.inf, 0))
    return optimize.milp(
        np.r_[matrix.ravel(), np.zeros(n)],
        constraints=optimize.LinearConstraint(rules, low, high),
        integrality=np.r_[np.zeros(n * n), np.ones(n)],
        bounds=optimize.Bounds(0, 1),
        options={"time_limit": seconds, "mip_rel_gap": TOL},
    )


def squares(folder: Path, sizes: range) -> bool:
    """Print a row for each published sum of squares, and say whether the floors hold."""
    show("Data", "n", "k", "Published", "Loss", "Gap", "Nodes", "Seconds", "Compiling")
    print("|---" * 9 + "|")
    gaps = []
    for name, about in json.loads((folder / "optima.json").read_text())["instances"].items():
        for k, entry in about["k"].items():
            if about["n"] not in sizes or int(k) > MOST_CLUSTERS:
                continue
            proof, seconds, compiling = prove(read(folder, name), int(k))
            if entry["check"] == "reached" and proof.lower_bound > entry["published"] * (1 + 5e-5):
                raise AssertionError(f"The bound for {name}, k = {k}, is above a known loss.")
            cells = entry["published"], f"{proof.loss:.7g}", f"{proof.gap:.4%}", proof.nodes
            show(name, about["n"], k, *cells, f"{seconds:.2f}", f"{compiling:.1f}")
            gaps += [float(proof.gap)] * (about["n"] <= FLOOR_ROWS["squares"])
    proved = sum(gap <= TOL for gap in gaps)
    print(f"\nProved {proved} of {len(gaps)} with up to {FLOOR_ROWS['squares']} rows.\n")
    return proved >= SHARE_PROVED * len(gaps) and max(gaps, default=0) <= WIDEST_GAP


def medoids(folder: Path, sizes: range, milp_seconds: float) -> bool:
    """Print a row for each p-median problem, and say whether the floors hold."""
    show("Instance", "n", "k", "Optimum", "Loss", "Gap", "Nodes", "Seconds", "Compiling", "`milp`")
    print("|---" * 10 + "|")
    proved, faster = [], True
    for name, about in json.loads((folder / "optima.json").read_text())["instances"].items():
        n, k, optimum = about["n"], about["p"], about["optimum"]
        if n not in sizes:
            continue
        matrix = path_lengths(folder / about["file"], n)
        proof, seconds, compiling = prove(matrix, k, objective="medoids", metric="precomputed")
        if not proof.lower_bound <= optimum <= proof.loss:
            raise AssertionError(f"The certificate of {name} contradicts its published optimum.")
        peer = ""
        if n <= FLOOR_ROWS["medoids"]:
            proved.append(bool(proof.proved))
            answer, theirs = timed(functools.partial(milp, matrix, k, milp_seconds))
            if answer.success and abs(answer.fun / optimum - 1) > TOL:
                raise AssertionError(f"milp ends {name} at {answer.fun}, not at {optimum}.")
            peer = f"{theirs:.2f}" if answer.success else f"no proof in {theirs:.0f}"
            faster &= seconds < theirs
        cells = optimum, f"{proof.loss:.0f}", f"{proof.gap:.4%}", proof.nodes
        show(name, n, k, *cells, f"{seconds:.2f}", f"{compiling:.1f}", peer)
    print(f"\nProved {sum(proved)} of {len(proved)} with up to {FLOOR_ROWS['medoids']} rows.\n")
    return faster and sum(proved) >= SHARE_PROVED * len(proved)


def main() -> int:
    """Print the tables of docs/certificates.md."""
    parser = argparse.ArgumentParser(prog="python -m benchmarks.certify", description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--only", choices=FLOOR_ROWS)
    parser.add_argument(
        "--rows", type=int, nargs=2, metavar=("LEAST", "MOST"), help="by default, the floors' sizes"
    )
    parser.add_argument("--milp-seconds", type=float, default=SECONDS)
    args = parser.parse_args()

    def sizes(part: str) -> range:
        least, most = args.rows or (1, FLOOR_ROWS[part])
        return range(least, most + 1)

    held = True
    if args.only != "medoids":
        held &= squares(args.folder / "mssc", sizes("squares"))
    if args.only != "squares":
        held &= medoids(args.folder / "pmed", sizes("medoids"), args.milp_seconds)
    return int(not held)


if __name__ == "__main__":
    sys.exit(main())

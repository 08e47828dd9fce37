"""What compilation costs a new process: `python -m benchmarks.first_calls [CHECKOUT]`.

Beside another checkout, it exits with 1 unless the first call takes at most half as long.
"""

import argparse
import os
import statistics
import subprocess
import sys
from pathlib import Path

PROBE = """
import time, jax, numpy as np
from jaxclust import segment
compiled = []
jax.monitoring.register_event_duration_secs_listener(
    lambda event, *_, **__: compiled.append(event.endswith("backend_compile_duration"))
)
x = np.random.default_rng(0).normal(size=209) + np.arange(209) // 70 * 3
began = time.perf_counter()
{}
print(time.perf_counter() - began, sum(compiled))
"""
JOBS = {
    "The first `segment(x)`, k chosen": "segment(x[:100])",
    "Ten lone series of 200 to 209 rows": "for n in range(200, 210): segment(x[:n], 3)",
}


def measure(job: str, checkout: Path) -> tuple[float, int]:
    """The median seconds over three new processes, and the programs compiled."""
    env = os.environ | {"PYTHONPATH": str(checkout), "JAX_ENABLE_COMPILATION_CACHE": "false"}
    command = [sys.executable, "-c", PROBE.format(job)]
    runs = [subprocess.check_output(command, env=env, cwd=checkout).split() for _ in range(3)]
    return statistics.median(float(run[0]) for run in runs), int(runs[0][1])


def main() -> int:
    """Print the table."""
    parser = argparse.ArgumentParser(prog="python -m benchmarks.first_calls", description=__doc__)
    parser.add_argument("checkout", nargs="?", type=Path, help="another version to time beside")
    other = parser.parse_args().checkout
    checkouts = [Path(__file__).parents[1], *([other.resolve()] if other else [])]
    rows = [[measure(job, checkout) for checkout in checkouts] for job in JOBS.values()]
    for name, row in zip(JOBS, rows, strict=True):
        print(f"| {name} |", *(f"{seconds:.1f} s, {count} compiled |" for seconds, count in row))
    return int(rows[1][0][1] > 2 or (bool(other) and rows[0][0][0] > rows[0][1][0] / 2))


if __name__ == "__main__":
    sys.exit(main())

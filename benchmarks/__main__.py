"""Print the speed table of docs/performance.md. Exits with 1 if a row misses its floor."""

import argparse
import importlib
import json
import os
import pkgutil
import subprocess
import sys
from typing import Any

import jax

import jaxclust
from benchmarks import speed
from benchmarks.harness import Row, measure
from jaxclust.cli.commands.check import device_named

HEADER = """\
| Work | Peer | Ours | Peer's | Ratio | Floor | Aim | First call | Peak memory |
|---|---|---|---|---|---|---|---|---|"""


def all_rows() -> dict[str, Row]:
    """Every row by its name, `module.row`."""
    names = [module.name for module in pkgutil.iter_modules(speed.__path__)]
    modules = {name: importlib.import_module(f"{speed.__name__}.{name}") for name in names}
    return {f"{name}.{row.name}": row for name, module in modules.items() for row in module.ROWS}


def _times(ratio: float) -> str:
    return f"{ratio:,.0f}x" if ratio >= 10 else f"{ratio:.2g}x" if ratio < 1 else f"{ratio:.3g}x"


def line(row: Row, figures: dict[str, Any]) -> tuple[str, bool]:
    """A row of the table, and whether it meets its floor and its limits."""
    ratio = figures["peer"] / figures["ours"]
    met = ratio >= (row.floor or 0) and figures["memory"] <= (row.memory_limit_mb or float("inf"))
    met &= figures["first"] <= (row.first_limit or float("inf"))
    cells = [
        row.work + (f" ({figures['remark']})" if figures["remark"] else ""),
        row.peer,
        f"{figures['ours']:.3g} s",
        f"{figures['peer']:.3g} s",
        f"**{_times(ratio)}**" + ("" if met else " (missed)"),
        *(_times(target) if target else "" for target in (row.floor, row.aim)),
        f"{figures['first']:.1f} s",
        f"{figures['memory']:,.0f} MB",
    ]
    return f"| {' | '.join(cells)} |", met


def main() -> int:
    """Run each chosen row in a process of its own, so that first calls and peaks are true."""
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("prefixes", nargs="*", help="run only the rows whose names start so")
    parser.add_argument("--list", action="store_true", help="print the names of the rows")
    parser.add_argument("--seconds", type=float, default=4, help="time to spend on a quick row")
    parser.add_argument("--device", help="where ours runs: cpu, gpu, tpu, or as in gpu:1")
    parser.add_argument("--kernels", choices=("auto", "wide", "cpu"), default="auto")
    parser.add_argument("--child", help=argparse.SUPPRESS)
    args = parser.parse_args()
    rows = all_rows()
    if args.child:
        try:
            device = args.device and device_named(args.device)
        except ValueError as error:
            parser.error(str(error))
        with jax.default_device(device or None), jaxclust.kernels(args.kernels):
            print(json.dumps(measure(rows[args.child], args.seconds)))
        return 0
    chosen = [name for name in rows if name.startswith(tuple(args.prefixes) or "")]
    if not chosen:
        parser.error(f"no row starts with {' or '.join(args.prefixes)}; see --list")
    if args.list:
        print(*chosen, sep="\n")
        return 0
    print(HEADER)
    quiet = os.environ | {"JAXCLUST_PROGRESS": "0", "JAX_ENABLE_COMPILATION_CACHE": "false"}
    missed = False
    for name in chosen:
        command = [
            sys.executable,
            "-m",
            "benchmarks",
            f"--child={name}",
            f"--seconds={args.seconds}",
            f"--kernels={args.kernels}",
            *([f"--device={args.device}"] if args.device else []),
        ]
        child = subprocess.run(command, env=quiet, stdout=subprocess.PIPE, text=True)
        if child.returncode:
            return child.returncode
        text, met = line(rows[name], json.loads(child.stdout.splitlines()[-1]))
        print(text, flush=True)
        missed |= not met
    return int(missed)


if __name__ == "__main__":
    sys.exit(main())

"""`jaxclust check`."""

import argparse
import time
from typing import Any

import jax
import numpy as np

import jaxclust
from jaxclust.cli.known_answers import CASES, Case
from jaxclust.cli.report import Report, tabulate
from jaxclust.runtime import devices, selection
from jaxclust.runtime.progress import progress_bar


def run(args: argparse.Namespace) -> Report:
    """Run each method on the device and on the CPU, against known answers."""
    if unknown := [name for name in args.methods if name not in CASES]:
        raise ValueError(f"There is no method {unknown[0]!r}. Choose from {', '.join(CASES)}.")
    device, rows = device_named(args.device), []
    with jaxclust.kernels(args.kernels):
        choice = selection.choose(device.platform)
    try:
        cpu = device_named("cpu")
    except ValueError:  # JAX_PLATFORMS leaves it out
        cpu = None
    with progress_bar(len(args.methods or CASES), "methods") as bar:
        for name in args.methods or CASES:
            x = CASES[name].data(args.problems)
            own = _attempt(CASES[name], x, device, args.kernels)
            same = (device, args.kernels == "wide") == (cpu, False)
            base = own if same else _attempt(CASES[name], x, cpu, "auto") if cpu else {}
            rows.append({"method": name, **own, "cpu_seconds": base.get("seconds")})
            bar.update()
    failed = [row for row in rows if row["answer"] != "right"]
    times = {"first call": "first_seconds", "time": "seconds", "CPU's time": "cpu_seconds"}
    columns = [(title, [row[title] for row in rows]) for title in ("method", "kernel", "answer")]
    columns += [(title, [_time(row.get(field)) for row in rows]) for title, field in times.items()]
    lines = [
        f"Device: {device} ({device.device_kind}), {choice} kernels, jax {jax.__version__}",
        f"Each method solves {args.problems:,} problems in float32. The first call compiles.",
        "",
        *tabulate(columns, left=3),
        "",
        f"{len(rows) - len(failed)} of {len(rows)} methods gave the known answers.",
        *(f"{row['method']}: {row['error']}" for row in failed if "error" in row),
    ]
    fields = {"device": str(device), "kind": device.device_kind, "jax": jax.__version__}
    fields |= {"problems": args.problems, "methods": rows}
    return Report(lines, fields, {}, lambda canvas: None, status=int(bool(failed)))


def device_named(name: str | None) -> Any:
    """The local device of a name such as "gpu" or "gpu:1". By default JAX's own."""
    if name is None:
        return devices.default_device()
    platform, _, number = name.partition(":")
    try:
        return jax.local_devices(backend=platform)[int(number or 0)]
    except (RuntimeError, ValueError, IndexError):
        found = ", ".join(map(str, jax.local_devices()))
        raise ValueError(f"There is no device {name!r}. JAX has found {found}.") from None


def _attempt(case: Case, x: np.ndarray, device: Any, kernels: str) -> dict[str, Any]:
    """The verdict on one method, and the seconds of its first and of its best later call."""
    seconds = []
    with jaxclust.kernels(kernels):
        try:
            placed = jax.block_until_ready(jax.device_put(x, device))
            for _ in range(3):
                began = time.perf_counter()
                with jax.default_device(device):
                    result = jax.block_until_ready(case.solve(placed))
                seconds.append(time.perf_counter() - began)
            right = case.is_right(jax.device_get(result), x)
            found: dict[str, Any] = {"answer": "right" if right else "WRONG"}
            found |= {"first_seconds": seconds[0], "seconds": min(seconds[1:])}
        except Exception as error:  # the other methods may still work
            cause = str(error).partition("\n")[0]
            found = {"answer": "FAILED", "error": f"{type(error).__name__}: {cause}"}
        return {"kernel": selection.choose(device.platform), **found}


def _time(seconds: float | None) -> str:
    if seconds is None:
        return ""
    return f"{seconds:.1f} s" if seconds >= 1 else f"{1000 * seconds:.1f} ms"

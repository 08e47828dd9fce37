"""Checks of options and sizes, which are known before any data is read."""

import contextlib
import operator
import os
import re
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

_COMPILER_BYTES = 4e8
_DEFAULTS: list[tuple[Any, Any]] = [
    (jax.transfer_guard_host_to_device, "allow"),
    (jax.transfer_guard_device_to_device, "allow"),
    (jax.transfer_guard_device_to_host, "allow"),
    (jax.numpy_dtype_promotion, "standard"),
    (jax.debug_nans, False),  # NaN and infinity have meanings in our results
    (jax.debug_infs, False),
    (jax.debug_key_reuse, False),
]


def is_traced(*trees: Any) -> bool:
    """Whether any leaf is a JAX tracer, so that its value cannot be read."""
    return any(issubclass(kind, jax.core.Tracer) for kind in set(map(type, jax.tree.leaves(trees))))


@contextlib.contextmanager
def default_settings() -> Iterator[None]:
    """Lift JAX's strict settings, which are meant for the caller's code. Also a decorator."""
    with contextlib.ExitStack() as stack:
        for setting, default in _DEFAULTS:
            if setting.value not in (default, None):
                stack.enter_context(setting(default))
        if jax.config.jax_disable_jit:  # type: ignore[attr-defined]
            stack.enter_context(jax.disable_jit(False))
        yield


def check_count(name: str, value: Any, least: int = 1) -> int:
    """Return a static whole number of at least `least`."""
    if isinstance(value, jax.core.Tracer):
        raise TypeError(
            f"{name} is traced, but it sets an array size. Pass a Python integer, "
            f"or mark it static: jax.jit(f, static_argnames={name!r})."
        )
    if isinstance(value, bool | np.bool_) or not hasattr(value, "__index__"):
        raise TypeError(f"{name}={value!r} must be an integer.")
    count = operator.index(value)
    if count < least:
        raise ValueError(f"{name}={count} must be at least {least}.")
    return count


def check_choice(name: str, value: Any, choices: Collection[str]) -> str:
    """Return one of the named choices."""
    if not isinstance(value, str) or value not in choices:
        listed = ", ".join(repr(choice) for choice in choices)
        raise ValueError(f"{name}={value!r} is not known. Choose from {listed}.")
    return value


def check_fraction(name: str, value: Any) -> Any:
    """Return a number strictly between 0 and 1. A traced one passes unread."""
    if is_traced(value):
        return value
    if np.ndim(value) or np.asarray(value).dtype.kind not in "fiu" or not 0 < value < 1:
        raise ValueError(f"{name}={value!r} must be a number strictly between 0 and 1.")
    return float(value)


def _caps() -> list[tuple[float, str]]:
    """Each cap on this process's memory, and the line of /proc/self/status that it binds."""
    caps: list[tuple[float, str]] = [(np.inf, "VmRSS")]
    if hasattr(os, "sysconf"):
        import resource

        caps.append((os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"), "VmRSS"))
        for kind, line in ((resource.RLIMIT_AS, "VmSize"), (resource.RLIMIT_DATA, "VmData")):
            if (soft := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
                caps.append((soft, line))
    group = Path("/sys/fs/cgroup/memory.max")
    if os.access(group, os.R_OK) and (text := group.read_text().strip()).isdigit():
        caps.append((int(text), "VmRSS"))
    return caps


def memory_limit() -> float:
    """The bytes that this process may use: the least of the machine's, its group's and its own."""
    return min(cap for cap, _ in _caps())


def _memory_left() -> float:
    """The limit, less what the process holds (where Linux tells) and what compiling takes."""
    jax.local_devices()  # starting the backend takes memory too
    status = Path("/proc/self/status")
    text = status.read_text() if os.access(status, os.R_OK) else ""
    held = {name: 1024 * int(size) for name, size in re.findall(r"(Vm\w+):\s+(\d+) kB", text)}
    return max(min(cap - held.get(line, 0) for cap, line in _caps()) - _COMPILER_BYTES, 0)


def check_memory(job: str, needed: float, remedy: str) -> None:
    """Refuse a job of `needed` bytes that cannot fit."""
    if needed > 2**28 and needed > (left := _memory_left()):
        raise ValueError(
            f"{job} would need {needed / 1e9:,.2f} GB of memory, "
            f"and only {left / 1e9:,.2f} GB is left. {remedy}"
        )

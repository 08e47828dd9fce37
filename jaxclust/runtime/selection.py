"""The one choice of kernel: the plain, wide one, or its twin that is tuned for a CPU."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
from jax import lax

from jaxclust.core.checks import check_choice
from jaxclust.core.status import warn
from jaxclust.runtime import devices
from jaxclust.runtime.cpu import compiler

T = TypeVar("T")

_override = jax.make_user_context("auto")  # local to a thread, and a key of JAX's caches


@contextlib.contextmanager
def kernels(choice: str) -> Iterator[None]:
    """Choose the kernels for the calls that this thread makes inside a `with` block.

    Both kinds find the same optimum. Functions under `jax.jit` are traced again for each choice.

    Args:
        choice: `"wide"` for the plain kernels, which take few steps over much data, as a GPU or
            TPU wants. `"cpu"` for those tuned to a CPU. `"auto"`, the default, follows the device
            of the data or, under `jit` and `export`, the platform that is compiled for.

    Example:
        >>> import jaxclust
        >>> with jaxclust.kernels("wide"):
        ...     jaxclust.segment([1, 2, 1, 8, 9, 8], 2).ends.tolist()
        [3, 6]
    """
    with _override(check_choice("choice", choice, ("auto", "wide", "cpu"))):
        yield


def requested() -> str:
    """This thread's argument to `kernels`, to pass on to another thread."""
    return _override.value


def choose(platform: str) -> str:
    """`"cpu"` or `"wide"`: the kernels for work on this platform."""
    choice = _override.value
    if choice == "auto":
        choice = "cpu" if platform == "cpu" else "wide"
    return "cpu" if choice == "cpu" and _tuning_works() else "wide"


def for_device(task: T, device: Any = None) -> T:
    """A kernel or task in the form that runs on this device, by default JAX's own."""
    tuned = choose((device or devices.default_device()).platform) == "cpu"
    return task.for_cpu() if tuned else task  # type: ignore[attr-defined]


def for_platform(run: Callable[..., Any], task: Any, *args: Any) -> Any:
    """Trace `run(task, platform, *args)` with the form of the task for each possible platform."""

    def on(platform: str) -> Callable[..., Any]:
        tuned = choose(platform) == "cpu"
        return functools.partial(run, task.for_cpu() if tuned else task, "cpu" if tuned else "gpu")

    if choose("cpu") == choose("gpu"):
        return on("cpu")(*args)
    return lax.platform_dependent(*args, cpu=on("cpu"), default=on("gpu"))


@functools.cache
def _tuning_works() -> bool:
    try:
        compiler.probe()
    except Exception as error:
        warn(
            f"jax {jax.__version__} rejects jaxclust's CPU tuning ({type(error).__name__}: "
            f"{error}). The plain kernels give the same answers, more slowly."
        )
        return False
    return True

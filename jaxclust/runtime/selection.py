"""The one choice of kernel: the plain, wide one, or its twin that is tuned for a CPU."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
from jax import lax

from jaxclust.core.checks import check_choice, default_settings
from jaxclust.core.status import warn
from jaxclust.runtime import devices
from jaxclust.runtime.cpu import compiler

T = TypeVar("T")

_override = jax.make_user_context("auto")  # local to a thread, and a key of JAX's caches
_tuning_works: bool | None = None  # None until it has been tried


@contextlib.contextmanager
def kernels(choice: str) -> Iterator[None]:
    """Choose the kernels for the calls that this thread makes inside a `with` block.

    Both kinds find the same optimum. Functions under `jax.jit` are traced again for each choice.

    Args:
        choice: `"wide"` for the plain kernels, which take few steps over much data, as a GPU or
            TPU wants. `"cpu"` for those tuned to a CPU. `"auto"`, the default, follows the device
            of the data or, under `jit` and `export`, the platform that is compiled for.

    Returns:
        A context manager, which restores the earlier choice on leaving.

    Examples:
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
    if _override.value == "wide" or (_override.value == "auto" and platform != "cpu"):
        return "wide"
    if _tuning_works is None:
        _probe()
    return "cpu" if _tuning_works else "wide"


def for_device(task: T, device: Any = None) -> T:
    """A kernel or task in the form that runs on this device, by default JAX's own."""
    tuned = choose((device or devices.default_device()).platform) == "cpu"
    return task.for_cpu() if tuned else task  # type: ignore[attr-defined]


def for_platform(run: Callable[..., Any], task: Any, *args: Any) -> Any:
    """Trace `run(task, platform, *args)` with the form of the task for each possible platform."""

    def on(platform: str, *args: Any) -> Any:
        if choose(platform) == "wide":
            return run(task, "gpu", *args)
        with compiling():
            return run(task.for_cpu(), "cpu", *args)

    cpu = functools.partial(with_fallback, "cpu", on, "cpu")
    if choose("cpu") == choose("gpu"):
        return cpu(*args)
    return lax.platform_dependent(*args, cpu=cpu, default=functools.partial(on, "gpu"))


@contextlib.contextmanager
def eagerly(x64: bool, device: Any) -> Iterator[None]:
    """Compute at once, even inside a caller's trace, in this precision and on this device."""
    with (
        jax.core.eval_context(),
        devices.without_mesh(),
        default_settings(),
        jax.enable_x64(x64),
        jax.default_device(device),
        _override(choose(device.platform)),
    ):
        yield


@contextlib.contextmanager
def compiling() -> Iterator[None]:
    """Marks an error as one of tracing or compiling, for `with_fallback`."""
    try:
        yield
    except Exception as error:
        vars(error)["while_compiling"] = True
        raise


def with_fallback(platform: str, function: Callable[..., T], *args: Any) -> T:
    """Call a function. If only the plain kernels compile, use those from now on, and warn."""
    tuned = choose(platform) == "cpu"
    try:
        return function(*args)
    except Exception as error:
        if not (tuned and vars(error).get("while_compiling")):
            raise
        cause = error
    with _override("wide"):
        result = function(*args)  # a fault of the caller's raises here again
    _stop_tuning(cause)
    return result


def _probe() -> None:
    global _tuning_works
    _tuning_works = True
    try:
        cpu = jax.local_devices(backend="cpu")[0]
    except RuntimeError:  # JAX_PLATFORMS leaves it out, so nothing will be compiled for it
        return
    try:
        with eagerly(False, cpu):
            compiler.probe()
    except Exception as error:
        _stop_tuning(error)


def _stop_tuning(error: Exception) -> None:
    global _tuning_works
    worked, _tuning_works = _tuning_works, False
    if worked:
        warn(
            f"jax {jax.__version__} rejects jaxclust's CPU tuning ({type(error).__name__}: "
            f"{error}). The plain kernels give the same answers, more slowly."
        )

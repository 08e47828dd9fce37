"""How a problem ended, and how the user is told."""

import contextlib
import contextvars
import enum
import sys
import warnings
from collections.abc import Iterator
from pathlib import Path
from types import FrameType

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

_OURS = (str(Path(__file__).parent.parent), contextlib.__file__)  # which holds our decorators
_held = contextvars.ContextVar[list[str] | None]("held_warnings", default=None)


class Status(enum.IntEnum):
    """The `status` of a result. Any but `OK` and `NOT_CONVERGED` spoils the other fields."""

    OK = 0
    NONFINITE = 1
    INFEASIBLE = 2
    NOT_CONVERGED = 3
    BAD_WEIGHTS = 4
    OUT_OF_DOMAIN = 5
    OVERFLOW = 6
    EMPTY = 7
    TOO_SHORT = 8
    CONSTANT = 9


MEANINGS = {
    Status.NONFINITE: "the input holds NaN or infinite values",
    Status.INFEASIBLE: "no partition meets the constraints",
    Status.NOT_CONVERGED: "the search did not converge, and the best result so far is kept",
    Status.BAD_WEIGHTS: "the weights are negative, not finite or all zero",
    Status.OUT_OF_DOMAIN: "a value lies outside the range that the method accepts",
    Status.OVERFLOW: "the loss overflows the floating-point range; rescale the data",
    Status.EMPTY: "the series has no observed rows",
    Status.TOO_SHORT: "the series is too short: it needs 6 observed rows, and twice min_size",
    Status.CONSTANT: "the series is constant",
}


class JaxclustWarning(UserWarning):
    """The category of every warning that jaxclust gives."""


@contextlib.contextmanager
def held_warnings() -> Iterator[list[str]]:
    """Collect this thread's warnings instead of giving them. `catch_warnings` is process-wide."""
    messages: list[str] = []
    token = _held.set(messages)
    try:
        yield messages
    finally:
        _held.reset(token)


def warn(message: str) -> None:
    """Warn at the first caller outside this package."""
    if (messages := _held.get()) is not None:
        return messages.append(message)
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(_OURS):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, JaxclustWarning, stacklevel=level)


def first_status(*cases: tuple[ArrayLike, ArrayLike]) -> Array:
    """The status of the first `(condition, status)` pair that holds, else `OK`."""
    status = jnp.int32(Status.OK)
    for condition, value in reversed(cases):
        status = jnp.where(condition, jnp.asarray(value, jnp.int32), status)
    return status


def is_fatal(status: Array) -> Array:
    """Whether a status leaves no usable answer. Takes NumPy arrays too."""
    return (status != int(Status.OK)) & (status != int(Status.NOT_CONVERGED))

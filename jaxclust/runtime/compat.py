"""Every private or experimental name of JAX that the package uses.

Each is imported when it is first needed, so that a JAX without it can still run the plain kernels.
"""

import contextlib
import functools
from typing import Any

from jaxclust.core.status import warn

_warn_once = functools.cache(warn)


def with_xla_attributes(value: Any, **attributes: str) -> Any:
    """The value, with frontend attributes on the operation that produced it."""
    from jax.experimental.xla_metadata import set_xla_metadata

    return set_xla_metadata(value, **attributes)


def unchecked_shard_variance() -> Any:
    """A context in which `shard_map` does not track which values differ between shards."""
    try:
        from jax._src.config import _check_vma

        return _check_vma(False)
    except (ImportError, TypeError):
        _warn_once("With this JAX, jaxclust needs shard_map(..., check_vma=False).")
        return contextlib.nullcontext()


def coordination_client() -> Any:
    """The key-value store of a `jax.distributed` job, or None if this JAX hides it."""
    try:
        from jax._src.distributed import global_state

        return global_state.client
    except (ImportError, AttributeError):
        return _warn_once("With this JAX, each process computes a whole study by itself.")

"""What XLA's CPU backend needs of its caller: options, aligned memory, and room for programs."""

from pathlib import Path

import jax
import numpy as np

FULL_VECTORS = (("xla_cpu_prefer_vector_width", 512),)
"""Compiler options that let a processor with AVX-512 use the whole of its vectors, not half."""

ONE_THREAD = (("xla_disable_hlo_passes", "cpu-parallel-task-assigner"),)
"""Compiler options that keep XLA from splitting an operation over its own threads."""

UNDIVIDED = "undivided_lanes"
"""The name of a function whose program must be compiled with `ONE_THREAD`."""

own_compilation = jax.make_user_context(False)
"""Whether what is being traced will be compiled by us, who can pass those options."""


def aligned_copy(array: np.ndarray) -> np.ndarray:
    """A copy that starts on a 64-byte boundary, which the backend can read in place."""
    room = np.empty(array.nbytes + 64, np.uint8)
    first = -room.ctypes.data % 64
    copy = room[first : first + array.nbytes].view(array.dtype).reshape(array.shape)
    copy[...] = array
    return copy


def mappings_are_scarce() -> bool:
    """Whether half of the memory mappings that Linux allows a process are in use.

    A compiled program holds up to a thousand, and XLA aborts the process when none is left.
    """
    try:
        allowed = int(Path("/proc/sys/vm/max_map_count").read_text())
        return Path("/proc/self/maps").read_bytes().count(b"\n") > allowed // 2
    except OSError:
        return False

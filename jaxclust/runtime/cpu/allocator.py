"""Two requests to glibc's allocator. With any other C library they do nothing."""

import ctypes
import functools
import os
import platform


@functools.cache
def _glibc() -> ctypes.CDLL | None:
    return ctypes.CDLL(None) if platform.libc_ver()[0] == "glibc" else None


def release_freed_memory() -> None:
    """Return to the system what has been freed. A long compilation leaves hundreds of megabytes."""
    if libc := _glibc():
        libc.malloc_trim(0)


@functools.cache
def reuse_freed_memory() -> None:
    """Give glibc its usual limits back, in a worker that has Dask's default for them.

    That default returns every freed buffer to the system, and the page faults halve our speed.
    """
    if os.environ.get("MALLOC_TRIM_THRESHOLD_") == "65536" and (libc := _glibc()):
        trim_threshold, mmap_threshold = -1, -3
        libc.mallopt(mmap_threshold, 2**25)
        libc.mallopt(trim_threshold, 2**26)

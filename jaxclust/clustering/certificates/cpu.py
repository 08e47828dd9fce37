"""One thread for LAPACK, which does the eigendecompositions on a CPU.

Its threads spin while they wait for one another. If they have to share cores, with other programs
or with the other problems of a batch, an eigendecomposition takes ten times as long or more.
"""

import contextlib
import threading
from collections.abc import Iterator

_lock = threading.Lock()
_limit = contextlib.ExitStack()
_users = 0


@contextlib.contextmanager
def one_lapack_thread() -> Iterator[None]:
    """The limit holds for the whole process, so the last thread to leave lifts it."""
    global _users
    import scipy.linalg  # noqa: F401  JAX borrows SciPy's LAPACK, which must be loaded by now
    from threadpoolctl import threadpool_limits

    with _lock:
        if not _users:
            _limit.enter_context(threadpool_limits(1, "blas"))
        _users += 1
    try:
        yield
    finally:
        with _lock:
            _users -= 1
            if not _users:
                _limit.close()

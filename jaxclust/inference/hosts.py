"""Sharing one simulation study among the processes of a `jax.distributed` job.

A collective alone would hang when only some processes call `simulate`, and users rely on being
able to. So a call has a name, a digest of its trial, and is cut into one share for each process.
A process posts the name on JAX's coordination service and computes its own share. If by then
every process has posted the same name, they exchange their shares in a collective. If not, it
computes the next share too and looks again. So it never waits for a process that is not in the
same call, and never takes results that came from another study.
"""

import itertools
import threading
import time
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from jaxclust.runtime import compat

_FOLDER = "jaxclust/calls"
_EXCHANGE_BYTES = 2**26  # what one collective delivers to each process
_LONGEST_PAUSE = 0.25  # seconds between looks at the other processes

_exchanges = 0  # so far; the same on every process, since each one takes part in all
_inside = threading.Lock()  # held during a shared call, inside which no other is shared


def process_count() -> int:
    """The processes that may share a call. Collectives need one order, so one thread only."""
    if not jax.distributed.is_initialized() or _inside.locked():
        return 1
    if compat.coordination_client() is None:
        return 1
    return jax.process_count() if threading.current_thread() is threading.main_thread() else 1


def cooperate(
    name: str,
    spans: Sequence[slice],
    compute: Callable[[Sequence[slice]], Any],
    arrays: Sequence[np.ndarray],
) -> int:
    """Fill the `spans` of `arrays`, with the other processes if they all make the same call.

    Args:
        name: A digest of all that decides the spans and their contents.
        compute: Fills some of the spans.

    Returns:
        How many rows came from other processes.
    """
    global _exchanges
    count, me = jax.process_count(), jax.process_index()
    shares = [spans[process::count] for process in range(count)]
    # Counting the exchanges tells this call from an equal one that a slower process is leaving.
    announcement = _Announcement(f"{_exchanges}-{jax.local_device_count()}-{name}", count, me)
    _inside.acquire()
    try:
        announcement.post("busy")
        missing = set(range(count))
        for process in itertools.chain(range(me, count), range(me)):
            compute(shares[process])
            missing.remove(process)
            if announcement.wait_for_all():
                _exchanges += 1
                rows = [_rows(share) for share in shares]
                for array in arrays:
                    _exchange(array, rows, me, missing)
                return sum(len(rows[process]) for process in missing)
        return 0
    finally:
        _inside.release()
        announcement.withdraw()


class _Announcement:
    """This process's entry in the job's key-value store: which call it is in, and how far."""

    def __init__(self, call: str, count: int, me: int) -> None:
        self.store = compat.coordination_client()
        self.call, self.count, self.entry = call, count, f"{_FOLDER}/{me}"

    def post(self, state: str) -> None:
        self.store.key_value_set(self.entry, f"{self.call} {state}", allow_overwrite=True)

    def withdraw(self) -> None:
        self.store.key_value_delete(self.entry)

    def _states(self) -> list[str]:
        """The states of the processes that are in this call."""
        entries = (value.split() for _, value in self.store.key_value_dir_get(_FOLDER))
        return [state for call, state in entries if call == self.call]

    def wait_for_all(self) -> bool:
        """Wait until all processes are ready to exchange. False once one is not in the call."""
        if len(self._states()) < self.count:
            return False
        self.post("ready")
        pause = 0.001
        while len(states := self._states()) == self.count:
            if "busy" not in states:
                return True
            time.sleep(pause)
            pause = min(1.2 * pause, _LONGEST_PAUSE)
        self.post("busy")
        return False


def _rows(spans: Sequence[slice]) -> np.ndarray:
    return np.concatenate([np.arange(0), *(np.arange(span.start, span.stop) for span in spans)])


def _exchange(array: np.ndarray, rows: list[np.ndarray], me: int, wanted: set[int]) -> None:
    """Send this process's rows to all, and take those of the `wanted` processes.

    They travel as bytes, so that float64 passes through devices that lack it.
    """
    from jax.experimental.multihost_utils import process_allgather

    table = array.reshape(len(array), array[0].size).view(np.uint8)
    width, longest = table.shape[1], max(map(len, rows))
    step = min(max(_EXCHANGE_BYTES // max(len(rows) * width, 1), 1), longest)
    for at in range(0, longest, step):
        own = table[rows[me][at : at + step]].reshape(-1)
        buffer = np.zeros(1 << (step * width).bit_length(), np.uint8)  # few sizes to compile
        buffer[: len(own)] = own
        gathered = process_allgather(buffer)
        for process in wanted:
            theirs = rows[process][at : at + step]
            table[theirs] = gathered[process, : len(theirs) * width].reshape(len(theirs), width)

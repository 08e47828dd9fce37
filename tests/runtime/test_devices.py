"""Threads, memory maps, progress bars, and batches on eight devices."""

import os
import subprocess
import sys
import threading
import tracemalloc
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

import jaxclust
from jaxclust.runtime import batching, devices
from jaxclust.runtime.job import Job
from jaxclust.runtime.progress import progress_bar
from tests.runtime.toy import LOSSES, X, spread


def test_eight_devices():
    done = subprocess.run(
        [sys.executable, "-m", "pytest", "-q", Path(__file__).with_name("eight_devices.py")],
        env=os.environ | {"JAX_PLATFORMS": "cpu", "JAX_NUM_CPU_DEVICES": "8"},
        cwd=Path(__file__).parents[2],
        capture_output=True,
        text=True,
        timeout=900,
    )
    assert done.returncode == 0, done.stdout + done.stderr


def test_lanes_take_a_quarter_of_an_accelerators_memory():
    small = SimpleNamespace(memory_stats=lambda: {"bytes_limit": 2**30})
    assert batching.lane_count(10**6, 2**20, "gpu", small) == 256
    assert batching.lane_count(4096, 100 * 100 * 8 * 8, "gpu") == 4096


def test_a_limit_on_threads(monkeypatch):
    seen, arguments = set(), Job.arguments
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(4), raising=False)
    monkeypatch.setattr(
        Job, "arguments", lambda *a: seen.add(threading.get_ident()) or arguments(*a)
    )
    with jaxclust.threads(1):
        np.testing.assert_allclose(spread(X, batched=True).loss, LOSSES)
    assert seen == {threading.get_ident()}
    assert devices.core_count() == 4
    monkeypatch.setenv("JAXCLUST_THREADS", "3")
    assert devices.core_count() == 3
    monkeypatch.setenv("JAXCLUST_THREADS", "many")
    with pytest.raises(ValueError, match="JAXCLUST_THREADS='many'"):
        devices.core_count()


def test_a_memory_map_is_read_block_by_block(tmp_path, monkeypatch):
    monkeypatch.setattr(batching, "_CPU_BLOCK_WORK", 1e6)
    values = np.random.default_rng(0).normal(size=(4000, 8, 100)).astype(np.float16)
    values[-1, 0, 0] = np.nan
    np.save(tmp_path / "x.npy", values)
    x = np.load(tmp_path / "x.npy", mmap_mode="r")
    with jaxclust.threads(2):
        spread(x[-200:], batched=True, missing="skip")
        tracemalloc.start()
        found = spread(x, batched=True, missing="skip")
        beyond = tracemalloc.get_traced_memory()[1] - found.center.nbytes
        tracemalloc.stop()
    assert beyond < x.nbytes / 2
    np.testing.assert_allclose(found.center[:-1], values[:-1].mean(1, float), atol=1e-6)


def test_a_bar_writes_plain_lines_to_a_log(capsys):
    with progress_bar(10, "trials", True) as outer, progress_bar(4, "draws", True) as inner:
        outer.update(10), inner.update(4)
    lines = capsys.readouterr().err.split("\n")
    assert all(line.isascii() and line.isprintable() for line in lines)
    assert any("10/10" in line for line in lines)


def test_threads_are_kept_between_calls_and_may_be_nested():
    def own_thread(_):
        return threading.current_thread()

    assert len({t for _ in range(9) for t in batching.in_threads(own_thread, range(4), 2)}) <= 2
    nested = batching.in_threads(lambda n: sum(batching.in_threads(abs, range(n), 2)), range(6), 2)
    assert list(nested) == [0, 0, 1, 3, 6, 10]

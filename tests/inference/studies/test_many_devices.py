"""Eight CPU devices, and two real processes on the loopback interface."""

import os
import signal
import socket
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxclust
from jaxclust.inference import identity
from tests.inference.studies import worker

ROOT = Path(__file__).parents[3]


def launch(folder, job, processes=1, devices=1):
    """Run the worker, and return the exit codes and the output."""
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        port = free.getsockname()[1]
    environment = {
        **{name: value for name, value in os.environ.items() if "proxy" not in name.lower()},
        "PYTHONPATH": str(ROOT),
        "JAX_PLATFORMS": "cpu",
        "JAX_NUM_CPU_DEVICES": str(devices),
    }
    ranks = [[str(port), str(me)] for me in range(processes)] if processes > 1 else [[]]
    with open(log := folder / f"{job}.log", "w") as output:
        children = [
            subprocess.Popen(
                [sys.executable, worker.__file__, job, str(folder), *rank],
                env=environment,
                stdout=output,
                stderr=output,
            )
            for rank in ranks
        ]
        try:
            return [child.wait(timeout=300) for child in children], log.read_text()
        finally:
            for child in children:
                child.kill()
                child.wait()


def saved(path):
    with np.load(path) as archive:
        return dict(archive)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("many")


@pytest.fixture(scope="module")
def alone():
    with pytest.MonkeyPatch.context() as patch:
        worker.small_blocks(patch.setattr)
        return worker.calls(None)


@pytest.fixture(scope="module")
def eight(folder):
    codes, log = launch(folder, "eight_devices", devices=8)
    assert codes == [0], log
    return saved(folder / "eight.npz")


@pytest.fixture(scope="module")
def killed(folder):
    codes, log = launch(folder, "one_is_killed", processes=2)
    return codes, log, {p.name: p.stat().st_mtime_ns for p in (folder / "killed").glob("chunk-*")}


@pytest.fixture(scope="module")
def two(folder, killed):
    codes, log = launch(folder, "two_processes", processes=2)
    assert codes == [0, 0], log
    return [saved(folder / f"two-{me}.npz") for me in range(2)]


def test_eight_devices_give_the_arrays_of_one(eight, alone):
    assert eight["spreads"].tolist() == [8, 8, 8]
    for name, wanted in alone.items():
        np.testing.assert_allclose(eight[name], wanted, rtol=0 if "study" in name else 1e-12)
    assert eight["bits"].tolist() == jaxclust.simulate(jax.random.bits, 3, key=0).tolist()
    np.testing.assert_allclose(eight["scaled"].mean(axis=1), np.zeros(3), atol=1e-12)


def test_one_device_resumes_what_eight_began(eight, folder, monkeypatch):
    (folder / "eight" / "chunk-0000000300-0000000400.npz").unlink()
    monkeypatch.setattr(identity, "_replay", None)  # the digest of the trial is proof enough
    _, loss = jaxclust.simulate(worker.segmenting, 1003, key=1, checkpoint=folder / "eight")
    np.testing.assert_array_equal(loss, eight["study_loss"])


def test_two_processes_share_the_work_and_give_the_arrays_of_one(two, alone):
    for out in two:
        for name, wanted in alone.items():
            np.testing.assert_array_equal(out[name], wanted)
    assert [out["received"][0] for out in two] == [500, 503]


def test_a_study_resumes_after_one_process_is_killed(killed, two, folder):
    codes, log, chunks = killed
    assert codes[1] == -signal.SIGKILL, log
    assert "chunk-0000000010-0000000020.npz" in chunks, log
    for name, written in chunks.items():
        assert (folder / "killed" / name).stat().st_mtime_ns == written
    for out in two:
        np.testing.assert_array_equal(out["resumed"], jaxclust.simulate(worker.mortal, 100, key=0))


def test_processes_with_different_input_keep_their_own_answers(two, alone):
    for me, out in enumerate(two):
        np.testing.assert_allclose(out["own_data"], alone["batch_loss"] * (1 + me) ** 2)
        assert out["received"][2] == 0
    assert (two[0]["own_key"] == alone["study_loss"]).all()
    assert (two[1]["own_key"] != alone["study_loss"]).all()


def test_a_call_by_one_process_neither_hangs_nor_upsets_the_next(two, alone):
    np.testing.assert_array_equal(two[1]["alone"], alone["batch_loss"])
    np.testing.assert_array_equal(two[1]["study_alone"], alone["study_loss"])
    np.testing.assert_array_equal(two[0]["again"], alone["study_loss"])
    assert [out["received"][3:].tolist() for out in two] == [[500], [0, 503]]


def test_each_process_needs_only_its_shard_of_a_global_array(two, alone):
    losses = alone["batch_loss"][:200].copy()
    losses[107] = np.nan
    np.testing.assert_allclose(np.concatenate([out["shard_loss"] for out in two]), losses)
    ratios = np.sqrt(jaxclust.segment_path(worker.SERIES[:100], 2, batched=True).msq_ratios)
    np.testing.assert_allclose(two[0]["shard_p"], (1 + (ratios <= alone["null"].T).sum(1)) / 334)
    for out in two:
        assert "1 of 200 problems" in str(out["shard_warning"])

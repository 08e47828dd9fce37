"""A program for the tests to start, with eight devices or as one of two processes."""

import os
import signal
import sys
import warnings
from pathlib import Path

import jax
import numpy as np

import jaxclust
from jaxclust.inference import hosts
from jaxclust.runtime import batching, devices

SERIES = np.random.default_rng(0).normal(size=(203, 12)) + np.repeat([0.0, 3.0], 6)
KILL_AFTER = [np.inf]


def segmenting(key):
    found = jaxclust.segment(SERIES[0] + jax.random.normal(key, (12,)), 2)
    return found.ends, found.loss


def mortal(key):
    def count():
        KILL_AFTER[0] -= 1
        if KILL_AFTER[0] < 0:
            os.kill(os.getpid(), signal.SIGKILL)

    jax.debug.callback(count)
    return jax.random.normal(key, (3,)) + SERIES[0, :3]


def calls(directory):
    """Results that must not depend on devices and processes. No size divides evenly."""
    ends, loss = jaxclust.simulate(segmenting, 1003, key=1, chunk=100, checkpoint=directory)
    batch = jaxclust.segment(SERIES, 2, batched=True)
    null = jaxclust.null_distribution(12, 2, key=2, draws=333)
    return {
        "study_ends": ends,
        "study_loss": loss,
        "batch_labels": batch.labels,
        "batch_loss": batch.loss,
        "null": null.root_ratios,
    }


def small_blocks(set_attribute=setattr):
    """Blocks so small that these little jobs take many."""
    set_attribute(batching, "_CPU_LANE_BYTES", 1)
    set_attribute(batching, "_CPU_BLOCK_WORK", 1)


def eight_devices(folder):
    spreads, compiled = [], batching._compile

    def recording(*args):
        function = compiled(*args)
        spreads.append(len(jax.tree.leaves(function.output_shardings)[0].device_set))
        return function

    batching._compile = recording
    out = calls(folder / "eight")
    out["spreads"], last = np.array(spreads), jax.devices()[-1]
    with jax.set_mesh(jax.make_mesh((8,), ("mine",))):
        out["scaled"] = jaxclust.scale(SERIES[:3], batched=True)
        out["bits"] = jaxclust.simulate(jax.random.bits, 3, key=0)
    spreads.clear()
    placed = jaxclust.scale(jax.device_put(SERIES[:3], last), batched=True)
    with jax.default_device(jax.devices()[0]):
        jaxclust.scale(SERIES[:3], batched=True)
    assert (placed.devices(), spreads) == ({last}, [1, 1])
    np.savez(folder / "eight.npz", **out)


def join(port, me, heartbeat):
    jax.distributed.initialize(
        f"127.0.0.1:{port}",
        2,
        me,
        cluster_detection_method="deactivate",
        coordinator_bind_address=f"127.0.0.1:{port}",
        heartbeat_timeout_seconds=heartbeat,
    )
    devices.core_count = lambda: 1


def own_shard(me):
    """Each process holds a hundred series of a global array, and sees no others."""
    sharding = jax.NamedSharding(jax.sharding.Mesh(jax.devices(), ("b",)), jax.P("b"))
    mine = SERIES[100 * me :][:100].copy()
    if me == 1:
        mine[7, 0] = np.nan
    with jax.enable_x64(), warnings.catch_warnings(record=True) as caught:
        x = jax.make_array_from_process_local_data(sharding, mine)
        found = jaxclust.segment(x, 2, weights=np.ones(12), batched=True)
        tested = jaxclust.significance(x, 2, key=2, draws=333, batched=True)
    assert found.loss.sharding == sharding and not found.loss.is_fully_addressable
    assert "float64[200]" in repr(found)
    # A result of `detect`, without the time that it takes to compile.
    stand_in = dict.fromkeys(jaxclust.Changes.__annotations__, found.k)
    changes = jaxclust.Changes(**stand_in | {"p_value": tested.p_value})
    assert "[200]" in str(changes) and changes.discoveries()[:100].sum() > 50
    return {
        "shard_loss": found.loss.addressable_data(0),
        "shard_p": tested.p_value.addressable_data(0),
        "shard_warning": str(caught[0].message),
    }


def two_processes(folder, port, me):
    from jax.experimental.multihost_utils import sync_global_devices

    join(port, me, 300)
    small_blocks()
    received, cooperate, together = [], hosts.cooperate, [True]

    def punctual(name, spans, compute, arrays):
        """Neither process runs ahead, so that whether they share depends on the call alone."""
        waits = together[:]

        def later(share):
            if waits and waits.pop():
                sync_global_devices("both are in a call")
            compute(share)

        received.append(cooperate(name, spans, later, arrays))
        return received[-1]

    hosts.cooperate = punctual
    out = calls(folder / "two")
    out["resumed"] = jaxclust.simulate(mortal, 100, key=0, chunk=10, checkpoint=folder / "killed")
    out["own_data"] = jaxclust.segment(SERIES * (1 + me), 2, batched=True).loss
    out["own_key"] = jaxclust.simulate(segmenting, 1003, key=1 + me, chunk=100)[1]
    together.clear()
    if me == 1:  # while process 0 waits in a collective of the user's
        out["alone"] = jaxclust.segment(SERIES, 2, batched=True).loss
        out["study_alone"] = jaxclust.simulate(segmenting, 1003, key=1, chunk=100)[1]
    sync_global_devices("process 1 is back")
    together.append(True)
    out["again"] = jaxclust.simulate(segmenting, 1003, key=1, chunk=100)[1]
    out |= own_shard(me)
    np.savez(folder / f"two-{me}.npz", received=received, **out)


def one_is_killed(folder, port, me):
    join(port, me, 4)
    if me == 1:
        KILL_AFTER[0] = 45
    jaxclust.simulate(mortal, 100, key=0, chunk=10, checkpoint=folder / "killed")


if __name__ == "__main__":
    globals()[sys.argv[1]](Path(sys.argv[2]), *map(int, sys.argv[3:]))

"""Branch and bound, driven from the host so that it keeps time, shows progress and heeds Ctrl-C."""

import contextlib
import functools
import heapq
import itertools
import math
from collections.abc import Iterator
from time import monotonic
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxclust.clustering.certificates.kernel import ROOT_PATIENCE, conclude
from jaxclust.clustering.certificates.relaxation import (
    PATIENCE,
    Instance,
    Node,
    Record,
    Relaxation,
)
from jaxclust.clustering.certificates.result import Certificate
from jaxclust.runtime.progress import progress_bar

_SLICE = 2e8  # the `Relaxation.work` between two looks at the clock


class Standing(NamedTuple):
    """The search at a moment when it may stop: `bound` is the least of its open nodes."""

    record: Record
    bound: float
    nodes: int


@functools.partial(jax.jit, static_argnums=(0, 1))
def _call(relaxation: Relaxation, method: str, *args: Any) -> Any:
    return getattr(relaxation, method)(*args)


_conclude = jax.jit(conclude, static_argnums=0)
_target = jax.jit(Instance.target)


def search(relaxation: Relaxation, instance: Instance, seconds: float, branch: bool) -> Certificate:
    """Work until the proof is complete, `seconds` have passed or the user interrupts."""
    relaxation, instance = relaxation.shared(), jax.device_put(instance)
    record = Record.of(instance.first, instance.first_loss)
    standing, unit = Standing(record, 0.0, 1), float(instance.unit)
    total = math.ceil(seconds) if math.isfinite(seconds) else 0
    with contextlib.suppress(KeyboardInterrupt), progress_bar(total, "s") as bar:
        bar.ncols = None  # at 0, as in a log, tqdm would ignore the format
        bar.bar_format = "|{bar:20}| {n}/{total} s{postfix}" if total else "{n} s{postfix}"
        began = monotonic()
        for standing in best_first(relaxation, instance, record, seconds, branch):
            if (elapsed := int(min(monotonic() - began, seconds))) > bar.n:
                loss = float(standing.record.loss)
                gap = 1 - min(standing.bound, float(standing.record.discarded), loss) / (loss or 1)
                text = f"loss {loss * unit:.7g}, gap {gap:.3%}, {standing.nodes} nodes"
                bar.set_postfix_str(text, refresh=False)
                bar.update(elapsed - bar.n)
    record, bound, nodes = standing
    return _conclude(
        relaxation, instance, record, np.array(bound, instance.unit.dtype), np.int32(nodes)
    )


def best_first(
    relaxation: Relaxation, instance: Instance, record: Record, seconds: float, branch: bool
) -> Iterator[Standing]:
    """Give the node of least bound one round at a time, and split it when its bound stalls."""
    stride = max(int(_SLICE / relaxation.work(len(instance.costs))), 1)
    root = _call(relaxation, "root", instance)
    _call(relaxation, "advance", instance, root, record, np.int32(0))  # compiling is off the clock
    root, record = _call(relaxation, "review", instance, root, record)
    deadline = monotonic() + seconds

    order = itertools.count()
    heap: list[tuple[float, int, Node]] = [(float(root.bound), next(order), root)]
    closed, nodes = math.inf, 1
    while True:
        yield Standing(record, min(heap[0][0], closed) if heap else closed, nodes)
        target = float(_target(instance, record.loss))
        if not heap or heap[0][0] >= target or monotonic() >= deadline:
            return
        node = heapq.heappop(heap)[2]
        for done in range(0, relaxation.steps, stride):
            steps = np.int32(min(stride, relaxation.steps - done))
            node, record = _call(relaxation, "advance", instance, node, record, steps)
            record.loss.block_until_ready()
            if monotonic() >= deadline:
                break
        node, record = _call(relaxation, "review", instance, node, record)
        bound, idle = float(node.bound), int(node.idle)
        if node.leaf or bound >= target or idle >= ROOT_PATIENCE:
            closed = min(closed, bound)
        elif branch and idle >= PATIENCE:
            nodes += 2
            for child in _call(relaxation, "split", instance, node):
                heapq.heappush(heap, (bound, next(order), child))
        else:
            heapq.heappush(heap, (bound, next(order), node))

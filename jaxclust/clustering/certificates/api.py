"""The public `certify`."""

import contextlib
import dataclasses
import numbers
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxclust.clustering.certificates.cpu import one_lapack_thread
from jaxclust.clustering.certificates.kernel import RootKernel, StartKernel
from jaxclust.clustering.certificates.lagrangian import Lagrangian
from jaxclust.clustering.certificates.relaxation import Relaxation
from jaxclust.clustering.certificates.result import Certificate
from jaxclust.clustering.certificates.squares.semidefinite import Semidefinite
from jaxclust.clustering.certificates.tree import search
from jaxclust.core.arrays import as_numbers
from jaxclust.core.checks import check_choice, check_count, check_memory, is_traced
from jaxclust.core.inputs import Each, Problems
from jaxclust.core.kernel import Params
from jaxclust.core.results import replace
from jaxclust.core.status import Status
from jaxclust.geometry.metrics import resolve_metric
from jaxclust.runtime import devices
from jaxclust.runtime.batching import eagerly
from jaxclust.runtime.solve import compute, deliver

_RELAXATIONS = {"sse": Semidefinite, "medoids": Lagrangian}
_MOST_ROWS = {"sse": 2_000, "medoids": 20_000}
_MATRICES = {"sse": 30, "medoids": 6}  # of n x n numbers, held at once
_HEURISTICS = {"sse": "kmeans", "medoids": "kmedoids"}
_MOST_ROUNDS = 1_000


def certify(
    x: Any,
    k: int,
    *,
    labels: Any = None,
    objective: str = "sse",
    metric: Any = "euclidean",
    tol: float = 1e-4,
    seconds: float = 60,
    key: Any = 0,
    branch: bool | None = None,
    batched: bool = False,
) -> Certificate:
    """Find a partition into `k` clusters, and prove how close to the best one it is.

    A heuristic gives the first partition. Branch and bound then raises a lower bound on the loss
    of every partition, and keeps any better one that it meets. The bound holds whenever the search
    stops, rounding included: on a proof, at the time limit, or on Ctrl-C.

    Args:
        x: Rows `(n,)` or `(n, d)`; with `metric="precomputed"`, a square or condensed matrix.
        k: The number of clusters. Static.
        labels: A partition to start from, as integers from 0 to k - 1. The result is no worse.
        objective: "sse" is the sum of squares of `kmeans` and `exact_clusters`, for up to 2,000
            rows. "medoids" is the total dissimilarity of `kmedoids`, for up to 20,000.
        metric: As for `distances`, or "precomputed".
        tol: The gap that counts as a proof.
        seconds: The time limit, which leaves out compiling and the first partition. In a batch or
            under `jit`, each problem gets the steps that take about this long on a CPU core.
        key: An integer or a JAX key, for the first partition.
        branch: Whether to split the problem when its bound stalls. That is the default for one
            concrete problem, and is not possible in a batch or under `jit`.
        batched: The first axis of `x` counts problems. `labels` may have it too.

    Returns:
        A `Certificate` with `labels`, `loss`, `lower_bound`, `gap` and `proved`.

    Raises:
        ValueError: For too many rows, or a problem that does not fit in memory.

    Examples:
        >>> import jaxclust
        >>> proof = jaxclust.certify([0, 1, 2, 10, 11, 30], 3, objective="medoids")
        >>> proof.labels.tolist(), float(proof.loss), float(proof.lower_bound), bool(proof.proved)
        ([0, 0, 0, 1, 1, 2], 3.0, 3.0, True)
    """
    relaxation = _RELAXATIONS[check_choice("objective", objective, _RELAXATIONS)](
        check_count("k", k)
    )
    if not (is_traced(tol) or (_is_number(tol) and 0 <= tol < 1)):
        raise ValueError(f"tol={tol!r} must be a number from 0 to below 1.")
    if not (_is_number(seconds) and seconds >= 0):
        raise ValueError(f"seconds={seconds!r} must be a static number of at least 0.")
    if not isinstance(branch, bool | np.bool_ | None):
        raise TypeError(f"branch={branch!r} must be True or False, and static under jit.")
    measure = resolve_metric(metric)
    problems = measure.load(x, batched=batched)
    _check_size(problems, relaxation, objective)
    params: Params = {"key": key, "tol": 1.0 * as_numbers("tol", tol)}
    if labels is not None:
        params["labels"] = _check_labels(problems, labels, relaxation.k)
    traced = problems.traced or is_traced(key, tol, labels)
    if branch and (traced or problems.batched):
        raise ValueError(
            "branch=True needs one concrete problem. Certify the batch without it, and then "
            "call certify on each problem that is not proved."
        )

    single = problems.dtype == np.float32
    options = relaxation, measure, single and measure.precomputed
    kernel = RootKernel(*options)
    if traced or problems.batched:
        rounds = 1e9 * seconds / relaxation.steps / relaxation.work(1.0 + problems.lengths)
        params["rounds"] = Each(np.clip(rounds, 1, _MOST_ROUNDS).astype(np.int32))
    if traced:
        return measure.solve(kernel, problems, params)

    # A proof to four digits needs float64, so a device that lacks it leaves the work to the host.
    wide, device = _in_float64(problems), devices.home_of(problems.sharding)
    with contextlib.ExitStack() as stack:
        if not devices.has_float64(device):
            wide, device = dataclasses.replace(wide, sharding=None), jax.devices("cpu")[0]
            stack.enter_context(jax.default_device(device))
        if objective == "sse" and device.platform == "cpu":
            stack.enter_context(one_lapack_thread())
        if problems.batched:
            result = compute(kernel, wide, params)
        else:
            instance = compute(StartKernel(*options), wide, params)
            if instance.status[0] == Status.OUT_OF_DOMAIN:
                measure.check(problems)
            instance = deliver(instance, dataclasses.replace(wide, sharding=None), kernel)
            with eagerly(True, device):
                result = search(
                    relaxation, instance, float(seconds), branch is None or bool(branch)
                )
                result = jax.tree.map(lambda a: np.asarray(a)[None], result)
    return deliver(_narrowed(result) if single else result, problems, kernel)


def _is_number(value: Any) -> bool:
    if isinstance(value, np.ndarray | jax.Array) and not is_traced(value) and value.ndim == 0:
        value = value.item()
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


def _check_size(problems: Problems, relaxation: Relaxation, objective: str) -> None:
    n, k = problems.n, relaxation.k
    if k > n:
        raise ValueError(f"k={k} is more than the {n} rows of x. Lower k.")
    remedy = f"Use {_HEURISTICS[objective]}, or certify a sample of the rows."
    if problems.d == 1 and objective == "sse":
        remedy = "Use natural_breaks, which is exact for one variable."
    needed = 8.0 * _MATRICES[objective] * n * n
    if n > _MOST_ROWS[objective]:
        minutes = 10 * relaxation.steps * relaxation.work(float(n)) / 6e10
        raise ValueError(
            f"certify with objective={objective!r} takes at most {_MOST_ROWS[objective]:,} rows, "
            f"and x has {n:,}, which would need {needed / 1e9:,.0f} GB and about {minutes:,.0f} "
            f"minutes for a first useful bound. {remedy}"
        )
    check_memory(f"certify on {n:,} rows", needed, remedy)


def _check_labels(problems: Problems, labels: Any, k: int) -> Each:
    def convert(name: str, value: Any) -> Any:
        array = as_numbers(name, value)
        if is_traced(array):
            if jnp.issubdtype(array.dtype, jnp.floating):
                raise TypeError(f"labels has dtype {array.dtype}, but must hold integers.")
            return array.astype(jnp.int32)
        bad = ~np.isin(array, np.arange(k))
        if array.ndim == 1 and bad.any() and not problems.batched:
            raise ValueError(
                f"labels has {array[bad][0]} in row {np.argmax(bad)}, but must hold integers "
                f"from 0 to k - 1 = {k - 1}."
            )
        return np.where(bad, -1, array).astype(np.int32)

    return problems.per_row("labels", labels, convert=convert)


def _in_float64(problems: Problems) -> Problems:
    if problems.dtype == np.float64:
        return problems
    if problems.ragged:
        return dataclasses.replace(problems, x=[np.asarray(p, np.float64) for p in problems.x])
    return dataclasses.replace(problems, x=np.asarray(problems.x, np.float64))


def _narrowed(result: Certificate) -> Certificate:
    """The certificate in float32, with its bound rounded down."""
    with np.errstate(over="ignore"):
        loss, bound, gap = (
            np.asarray(a, np.float32) for a in (result.loss, result.lower_bound, result.gap)
        )
    bound = np.where(bound > result.lower_bound, np.nextafter(bound, np.float32(0)), bound)
    return replace(result, loss=loss, lower_bound=bound, gap=gap)

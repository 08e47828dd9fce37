"""How well a given partition separates the rows."""

import functools
from typing import TYPE_CHECKING, Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxclust.core import frames
from jaxclust.core.checks import is_traced
from jaxclust.core.inputs import Each, Problems, load
from jaxclust.core.kernel import Kernel, Params, Rows
from jaxclust.core.precision import Units
from jaxclust.core.results import Result
from jaxclust.core.status import Status, first_status
from jaxclust.geometry import moments, pairwise
from jaxclust.geometry.strips import in_strips
from jaxclust.runtime.solve import solve

if TYPE_CHECKING:
    import pandas as pd

_MOST_SILHOUETTE_WORK = 1e13  # n^2 (d + 8): about half an hour
_STRIP = 64  # rows whose distances to all rows a CPU holds at a time


class ClusterIndices(Result):
    """Measures of one partition. In a batch every field has a leading axis.

    Attributes:
        within: The sum of squared distances from the rows to their cluster means.
        between: The sum, over the rows, of the squared distance from that mean to the grand mean.
        total: Their sum, which does not depend on the partition.
        r_squared: between / total; 0 for constant data.
        calinski_harabasz: (between / (k - 1)) / (within / (n - k)); NaN if that is 0 / 0.
        silhouette: The mean of `silhouettes`; NaN for one cluster.
        silhouettes: (b - a) / max(a, b) for each row, where a is its mean distance to the other
            rows of its cluster and b the least to those of another. 0 for a row that is alone.
        k: The number of distinct labels.
        status: A `Status`.
    """

    within: Array
    between: Array
    total: Array
    r_squared: Array
    calinski_harabasz: Array
    silhouette: Array | None
    silhouettes: Array | None
    k: Array
    status: Array

    def to_frame(self) -> "pd.DataFrame":
        """The indices as a table with one row for each problem."""
        return frames.tabulate(self, _table)


def _table(result: ClusterIndices) -> "pd.DataFrame":
    import pandas as pd

    names = ("k", "within", "between", "total", "r_squared", "calinski_harabasz", "silhouette")
    return pd.DataFrame({n: np.ravel(v) for n in names if (v := getattr(result, n)) is not None})


class Indices(Kernel):
    """`slots` is above every label, or None if the labels may be any integers."""

    plain: ClassVar[bool] = True
    slots: int | None
    silhouette: bool

    def __call__(self, rows: Rows, params: Params) -> ClusterIndices:
        given, w, slots = params["labels"], rows.weights, self.slots or rows.size
        labels = jnp.maximum(given, 0)
        if self.slots is None:
            labels = jnp.searchsorted(jnp.sort(labels), labels)
        low, high = moments.bounds(rows.x, rows.mask)
        unit = moments.safe_unit((high / 2 - low / 2).max())
        x = jnp.where(rows.mask[:, None], rows.x, rows.x[:1]) / unit
        sizes, _, withinss = moments.by_group(x, w, labels, slots)
        sums = jax.ops.segment_sum(moments.deviations(x, w), labels, slots)
        within = withinss.sum()
        between = (sums * pairwise.ratio(sums, sizes[:, None])).sum()
        k, n = (sizes > 0).sum(dtype=jnp.int32), w.sum()
        spread = jnp.where(k > 1, between / jnp.maximum(k - 1, 1), jnp.nan)
        each = _silhouettes(x, w, labels, sizes) if self.silhouette else None
        total = (within + between) * unit * unit
        return ClusterIndices(
            within * unit * unit,
            between * unit * unit,
            total,
            pairwise.ratio(between, within + between),
            spread * (n - k) / within,
            None if each is None else jnp.where(k > 1, (each * w).sum() / n, jnp.nan),
            None if each is None else jnp.where(rows.mask & (k > 1), each, jnp.nan),
            k,
            first_status(
                (((given < 0) & rows.mask).any(), Status.OUT_OF_DOMAIN),
                (~jnp.isfinite(total), Status.OVERFLOW),
            ),
        )

    def work(self, n: int, d: int) -> float:
        return 20.0 * n * d + self.silhouette * 3.0 * n * n * (d + 8)

    def footprint(self, n: int, d: int) -> float:
        return n * (4.0 * d + self.silhouette * _STRIP)

    def units(self) -> Units:
        return dict.fromkeys(("within", "between", "total"), 2)

    def explain(self, status: Status) -> str:
        if status == Status.OUT_OF_DOMAIN:
            return "labels has a negative or missing entry, which stands for no cluster"
        return super().explain(status)


def _silhouettes(x: Array, w: Array, labels: Array, sizes: Array) -> Array:
    """Rousseeuw's silhouette of each row, from a strip of the distance matrix at a time."""
    size, slots = len(x), jnp.arange(len(sizes), dtype=jnp.int32)[:, None]
    targets = jnp.where(w > 0, labels, len(sizes))  # padding is dropped

    def strip(chosen: Array) -> Array:
        apart = pairwise.euclidean(x.T, x[chosen].T)
        sums, own = jax.ops.segment_sum(apart, targets, len(sizes)), labels[chosen]
        home, mates = slots == own[None], sizes[own] - 1
        a = pairwise.ratio(jnp.where(home, sums, 0).sum(axis=0), mates)
        means = pairwise.ratio(sums, sizes[:, None])
        b = jnp.where(home | (sizes == 0)[:, None], jnp.finfo(x.dtype).max, means).min(axis=0)
        return jnp.where(mates > 0, pairwise.ratio(b - a, jnp.maximum(a, b)), 0)

    return in_strips(jax.checkpoint(strip), jnp.arange(size, dtype=jnp.int32), size, _STRIP)


def _as_codes(name: str, labels: Any, lone: bool) -> Any:
    """Labels of any kind as small integers, and -1 for one that is negative or missing."""
    if is_traced(labels):
        labels = jnp.asarray(labels)
        if labels.dtype.kind not in "biu":
            raise TypeError(f"{name} has dtype {labels.dtype}. Traced labels must be integers.")
        return labels.astype(jnp.int32) if labels.dtype.kind == "b" else labels
    import pandas as pd

    values = np.asarray(labels)
    if values.dtype.kind in "US" and not isinstance(labels, np.ndarray):
        values = np.asarray(labels, dtype=object)  # or NaN among strings would be a string
    if values.ndim == 2:
        return np.array([_as_codes(name, row, False) for row in values]).reshape(values.shape)
    codes = pd.factorize(values.ravel())[0].reshape(values.shape).astype(np.int32)
    if values.dtype.kind in "if":
        codes = np.where(values < 0, -1, codes)
    if lone and values.ndim == 1 and (codes < 0).any():
        row = int(np.argmax(codes < 0))
        raise ValueError(
            f"{name} has {values[row]} in row {row}, which stands for no cluster. "
            "Leave such rows out, or give them a label of their own."
        )
    return codes


def _load_labels(problems: Problems, labels: Any) -> Each:
    if problems.ragged and getattr(labels, "shape", None) == (problems.count, problems.n):
        labels = [row[:n] for row, n in zip(labels, problems.lengths, strict=True)]
    convert = functools.partial(_as_codes, lone=not problems.batched)
    return problems.per_row("labels", labels, convert=convert)


def cluster_indices(
    x: Any, labels: Any, *, silhouette: bool = True, batched: bool = False
) -> ClusterIndices:
    """Sums of squares, R^2, the index of Calinski and Harabasz, and Rousseeuw's silhouette.

    Args:
        x: Rows `(n, d)` or values `(n,)`.
        labels: The cluster of each row: integers of at least 0, strings or categories.
        silhouette: Whether to compute it. It takes O(n^2 d) time, and the rest O(n d).
        batched: The first axis of `x` counts problems. `labels` may have it too.

    Returns:
        A `ClusterIndices`, with a field for each measure.

    Examples:
        >>> from jaxclust import cluster_indices
        >>> indices = cluster_indices([0, 2, 10, 12], ["a", "a", "b", "b"])
        >>> float(indices.within), float(indices.between), float(indices.calinski_harabasz)
        (4.0, 100.0, 50.0)
    """
    if not isinstance(silhouette, bool | np.bool_):
        raise TypeError(f"silhouette={silhouette!r} must be True or False.")
    problems = load(x, batched=batched)
    if silhouette and (work := problems.n**2 * (problems.d + 8)) > _MOST_SILHOUETTE_WORK:
        raise ValueError(
            f"The silhouette compares all pairs of {problems.n} rows, which would take about "
            f"{work / 2e13:,.1f} hours. Pass silhouette=False, or a sample of the rows."
        )
    codes, slots = _load_labels(problems, labels), None
    if not is_traced(codes.value):
        parts = codes.value if problems.ragged else [codes.value]
        highest = max(int(part.max(initial=0)) for part in parts)
        slots = max(1 << highest.bit_length(), 16)  # few sizes, so few compilations
    return solve(Indices(slots, bool(silhouette)), problems, {"labels": codes})

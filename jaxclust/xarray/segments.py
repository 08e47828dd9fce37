"""`segment` for every pixel of a cube."""

import dataclasses
from collections.abc import Hashable
from typing import Any

import jax
import numpy as np
import xarray as xr

from jaxclust.core.checks import check_count
from jaxclust.core.results import fields
from jaxclust.core.status import held_warnings
from jaxclust.costs import Cost, Linear
from jaxclust.costs.named import cost_of_data
from jaxclust.ordered.results import Segmentation
from jaxclust.ordered.segment import segment as segment_batch
from jaxclust.runtime.selection import kernels
from jaxclust.xarray.cube import ENDS, LABELS, STATUS, Cube, K
from jaxclust.xarray.pixels import SEGMENT, Field, Method


def segment(
    array: xr.DataArray,
    k: int | None = None,
    dim: Hashable = "time",
    *,
    columns: Hashable | None = None,
    repeats: str = "raise",
    cost: str | Cost = "l2",
    penalty: Any = None,
    max_k: int | None = None,
    min_size: int | None = None,
    max_size: int | None = None,
    weights: Any = None,
    missing: str = "skip",
    method: str = "exact",
) -> xr.Dataset:
    """Cut each pixel's series into the segments of least total cost.

    Each pixel gets the answer of `jaxclust.segment`. Here NaN and fill values are skipped by
    default, and the rows are sorted by time.

    Args:
        array: Any dimensions, in any order. If it is chunked, the result is lazy.
        k: The number of segments, or None to have it chosen for each pixel.
        dim: The dimension to cut along, or a coordinate along it that gives the order.
        columns: A dimension, such as bands, whose entries are cut together as one series.
        repeats: `"mean"` or `"sum"` merges the rows that share a time.
        cost: The cost of a segment, as for `jaxclust.segment`.
        penalty: As for `jaxclust.segment`, or a map of numbers.
        max_k: The most segments allowed, and the length of the lists, as for `detect`.
        min_size: The least rows in a segment. By default 1, or what the cost needs.
        max_size: The most rows in a segment.
        weights: A number for each row, or a DataArray along some of the dimensions.
        missing: `"raise"` counts NaN as bad input instead of skipping it.
        method: `"split"` repeats the best single split, which is quick and not exact.

    Returns:
        A Dataset with the maps `k`, `loss` and `status`; `ends`, the dates `start` and `end` of the
        first and last rows, and the weighted `means`, along `segment`; and `labels`, along `dim`.

    Examples:
        >>> import jaxclust, xarray as xr
        >>> x = [[1, 2, 1, 8, 9, 8], [5, 5, 0, 0, 0, 0]]
        >>> cube = xr.DataArray(x, {"year": range(2001, 2007)}, ["site", "year"])
        >>> segments = jaxclust.xarray.segment(cube, 2, "year")
        >>> segments.ends.values.tolist(), segments.start.values[:, 1].tolist()
        ([[3, 6], [2, 6]], [2004.0, 2003.0])
    """
    cube = Cube.of(array, dim, columns, repeats)
    most = max_k if k is None else k
    most = None if most is None else check_count("max_k" if k is None else "k", most)
    options = {"k": k, "cost": _in_order(cost, cube), "max_k": max_k, "missing": missing}
    options |= {"min_size": min_size, "max_size": max_size, "method": method}
    extras = {} if weights is None else {"weights": cube.aligned("weights", weights, True)}
    if np.ndim(penalty):
        extras["penalty"] = cube.aligned("penalty", penalty, False)
    else:
        options["penalty"] = float(penalty) if isinstance(penalty, xr.DataArray) else penalty
    table = {
        "k": K,
        "loss": Field(cube.dtype, {"long_name": "total cost of the segments"}),
        "ends": ENDS,
        "start": cube.date("first date of each segment", SEGMENT),
        "end": cube.date("last date of each segment", SEGMENT),
        "means": cube.measure("mean of each segment", SEGMENT),
        "labels": LABELS,
        "status": STATUS,
    }
    solver = _Segment(cube.timeline, options, tuple(extras))
    return cube.solve(solver, table, cube.room(most), list(extras.values()))


def _in_order(cost: Any, cube: Cube) -> Any:
    """The cost, with any covariates sorted like the rows."""
    cost_of_data(cost)
    if not isinstance(cost, Linear) or cost.covariates is None:
        return cost
    covariates, n = np.asarray(cost.covariates), cube.array.sizes[cube.timeline.dim]
    if covariates.ndim > 2 or len(covariates) != n:
        raise ValueError(
            f"covariates has shape {covariates.shape}, but all pixels share them, "
            f"so it must be ({n},) or ({n}, p)."
        )
    return Linear(covariates[cube.timeline.kept])


@dataclasses.dataclass(frozen=True)
class _Segment(Method):
    extras: tuple[str, ...]

    def check(self, shapes: list[tuple[int, ...]]) -> None:
        traceable = self
        if self.options["k"] is None and self.options["max_k"] is None:
            traceable = dataclasses.replace(self, options=self.options | {"max_k": shapes[0][0]})
        blanks = [jax.ShapeDtypeStruct((1, *shape), np.float32) for shape in shapes]
        with kernels("wide"), held_warnings():
            jax.eval_shape(lambda *arrays: traceable.solve(*arrays), *blanks)

    def solve(self, x: Any, *extras: Any) -> Segmentation:
        own = dict(zip(self.extras, extras, strict=True))
        return segment_batch(x, batched=True, **self.options | own)

    def describe(self, result: Segmentation, x: np.ndarray, *extras: Any) -> dict[str, np.ndarray]:
        found, (count, most) = fields(result), result.ends.shape
        real = np.arange(most)[None] < found["k"][:, None]
        starts = np.pad(found["ends"][:, :-1], ((0, 0), (1, 0)))
        found["start"] = self.timeline.at(np.where(real, starts, -1))
        found["end"] = self.timeline.at(np.where(real, found["ends"] - 1, -1))

        rows = np.atleast_3d(x)
        seen = np.isfinite(rows).all(axis=2) & (found["labels"] >= 0)
        weights = extras[0][seen] if "weights" in self.extras else np.ones(seen.sum())
        bins = (found["labels"] + most * np.arange(count)[:, None])[seen]
        total = np.bincount(bins, weights, count * most)
        sums = [np.bincount(bins, weights * column, count * most) for column in rows[seen].T]
        means = np.stack(sums, axis=1) / np.where(total > 0, total, np.nan)[:, None]
        return found | {"means": means.reshape(count, most, *x.shape[2:])}

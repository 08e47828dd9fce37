"""`detect` for every pixel of a cube."""

import dataclasses
import enum
from collections.abc import Hashable
from typing import Any, ClassVar

import numpy as np
import xarray as xr

from jaxclust.core.checks import check_count, check_fraction
from jaxclust.core.keys import as_key
from jaxclust.core.results import fields
from jaxclust.detection import api
from jaxclust.detection.inputs import observe
from jaxclust.detection.results import Changes, Model, fdr_cutoff
from jaxclust.tables.changes import largest_changes
from jaxclust.xarray.cube import ENDS, LABELS, STATUS, Cube, K, field_of, flags
from jaxclust.xarray.pixels import CHANGE, ROW, SEGMENT, Field, Method
from jaxclust.xarray.values import georeference


class Kind(enum.IntEnum):
    """What moved at a change, as `Changes.to_frame` has it in words."""

    LEVEL = 0
    SLOPE = 1
    LEVEL_AND_SLOPE = 2
    SPREAD = 3


_KINDS = {kind.name.lower().replace("_", " "): kind for kind in Kind}
_OF_A_CHANGE = {
    "date": "first date after",
    "low": "earliest likely date of",
    "high": "latest likely date of",
    "kind": "what moved at",
    "size": "size of",
    "before": "level before",
    "after": "level after",
}


def detect(
    array: xr.DataArray,
    dim: Hashable = "time",
    *,
    columns: Hashable | None = None,
    repeats: str = "raise",
    model: str | Model = "auto",
    period: Any = "auto",
    alpha: float = 0.05,
    min_size: int | None = None,
    max_k: int | None = None,
    key: Any = 0,
    fitted: bool = False,
) -> xr.Dataset:
    """Find where each pixel changed, and say whether noise could explain it.

    Each pixel gets the answer of `jaxclust.detect`. NaN and fill values are skipped, and the rows
    are sorted by time.

    Args:
        array: Any dimensions, in any order. If it is chunked, the result is lazy.
        dim: The dimension of time, or a coordinate along it that holds the times.
        columns: A dimension, such as bands, whose entries change together as one series.
        repeats: `"mean"` or `"sum"` merges the rows that share a time.
        model: `"level"`, `"trend"` or `"spread"`, or `"auto"` to choose for each pixel.
        period: The length of the season, in the units of the times (days for dates). None for no
            season, and `"auto"` to look for one.
        alpha: The level of the test. The intervals have confidence `1 - alpha`.
        min_size: The least observed rows in a segment.
        max_k: The most segments allowed, and the length of the lists. By default there is no
            limit, and the lists hold 10 segments or the square root of the rows. They grow if a
            pixel needs more, except in a lazy result.
        key: As for `jaxclust.detect`.
        fitted: Also return `fitted`, `outliers` and `labels`, each as large as `array`.

    Returns:
        A Dataset with the maps `k`, `p_value`, `status`, `model` and `period`; the maps `date`,
        `low`, `high`, `kind`, `size`, `before` and `after` of each pixel's largest change; the same
        for all changes, as `change_date` and so on along `change`; and `ends`, `slopes` and
        `spreads` along `segment`. Where there is nothing to say, they hold NaN, NaT or -1.

    Examples:
        >>> import jaxclust, numpy as np, xarray as xr
        >>> x = np.random.default_rng(0).normal(size=(60, 5, 6))
        >>> x[40:, 0, 0] += 20
        >>> days = xr.date_range("2020-01-01", periods=60)
        >>> cube = xr.DataArray(x, {"time": days}, ["time", "y", "x"])
        >>> changes = jaxclust.xarray.detect(cube)
        >>> changes.k.shape, str(changes.date[0, 0].dt.date.item())
        ((5, 6), '2020-02-10')
    """
    cube = Cube.of(array, dim, columns, repeats)
    max_k = None if max_k is None else check_count("max_k", max_k)
    options = {"model": model, "period": period, "alpha": alpha, "min_size": min_size}
    method = _Detect(cube.timeline, options | {"max_k": max_k, "key": key})
    return cube.solve(method, _fields(cube, fitted), cube.room(max_k))


def discoveries(changes: xr.Dataset, fdr: float = 0.05) -> xr.DataArray:
    """Which pixels changed, at this false discovery rate over the whole cube.

    Args:
        changes: What `detect` returned. If it is lazy, so is the map.
        fdr: The share of the marked pixels that may be expected not to have changed, by Benjamini
            and Hochberg's rule. Pixels without an answer are False, and do not count.

    Returns:
        A map of booleans, named `changed`.

    Examples:
        >>> import jaxclust, xarray as xr
        >>> changes = xr.Dataset({"k": ("x", [2, 2, 1]), "p_value": ("x", [0.001, 0.04, 0.9])})
        >>> jaxclust.xarray.discoveries(changes).values.tolist()
        [True, False, False]
    """
    fdr, k, p = check_fraction("fdr", fdr), field_of(changes, "k"), field_of(changes, "p_value")
    if p.chunks is None:
        cutoff = fdr_cutoff(p.values, fdr)
    else:
        cutoff = p.data.rechunk(-1).map_blocks(
            fdr_cutoff, fdr, drop_axis=range(p.ndim), meta=np.empty((), float)
        )
    changed = k.copy(data=((p.variable <= xr.Variable((), cutoff)) & (k.variable > 1)).data)
    changed.attrs = {"long_name": f"changed, at a false discovery rate of {fdr:g}"}
    changed.encoding = {}
    georeference(changed.variable, k)
    return changed.rename("changed")


def _fields(cube: Cube, by_row: bool) -> dict[str, Field]:
    step = cube.timeline.step
    period = {"long_name": "length of the season, or 0"} | ({"units": step} if step else {})
    table = {"k": K, "p_value": Field(cube.dtype, {"long_name": "p-value of no change"})}
    for prefix, which, axes in (("", "the largest", ()), ("change_", "each", (CHANGE,))):
        for name, words in _OF_A_CHANGE.items():
            title = f"{words} {which} change"
            if name == "kind":
                table[prefix + name] = dataclasses.replace(flags(title, Kind), axes=axes)
            else:
                table[prefix + name] = (cube.date if "date" in words else cube.measure)(
                    title, *axes
                )
    slope = f"rise of each segment in one {step or 'unit of time'}"
    table |= {
        "ends": ENDS,
        "slopes": cube.measure(slope, SEGMENT, units=False),
        "spreads": cube.measure("standard deviation of each segment", SEGMENT),
        "model": flags("what differs between the segments", Model),
        "period": Field(cube.dtype, period),
        "status": STATUS,
    }
    if by_row:
        table["fitted"] = cube.measure("level or line, plus the season", ROW)
        table["outliers"] = Field(np.bool_, {"long_name": "set aside as an outlier"}, (ROW,))
        table["labels"] = LABELS
    return table


@dataclasses.dataclass(frozen=True)
class _Detect(Method):
    always_gaps: ClassVar[bool] = True

    def least_batch(self, n: int) -> int:
        return 512 if n <= 1024 else 2  # `detect` takes a smaller batch one series at a time

    def check(self, shapes: list[tuple[int, ...]]) -> None:
        # One by one, since tracing `detect` takes seconds.
        options = self.options
        api._allowed(options["model"])
        api._period(options["period"], observe(np.zeros((1, *shapes[0])), self.timeline.time, True))
        check_fraction("alpha", options["alpha"])
        as_key(options["key"])
        if options["min_size"] is not None:
            check_count("min_size", options["min_size"])

    def solve(self, x: Any, *extras: Any) -> Changes:
        return api.detect(x, time=self.timeline.time, batched=True, **self.options)

    def describe(self, result: Changes, x: np.ndarray, *extras: Any) -> dict[str, np.ndarray]:
        found = fields(result)
        real = np.arange(found["low"].shape[1])[None] < found["k"][:, None] - 1
        found |= {"date": np.where(real, found["ends"][:, :-1], -1), "size": found["sizes"]}
        found |= {name: self.timeline.at(found[name]) for name in ("date", "low", "high")}
        found["kind"] = np.full(real.shape, -1, np.int32)
        found["kind"][real] = [_KINDS[words] for words in result.to_frame()["kind"].tolist()]
        largest = largest_changes(result)
        for name in _OF_A_CHANGE:
            lists = Field(found[name].dtype, {}).resized(found[name], real.shape[1] or 1)
            found |= {name: lists[np.arange(len(x)), largest], f"change_{name}": lists}
        return found

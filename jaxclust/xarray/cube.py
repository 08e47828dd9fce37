"""From a labelled array, through a method for its pixels, to a labelled result."""

import dataclasses
import enum
import math
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import xarray as xr

from jaxclust.core.checks import check_choice
from jaxclust.core.status import Status
from jaxclust.runtime import selection
from jaxclust.xarray import pixels, values
from jaxclust.xarray.pixels import CHANGE, COLUMN, ROW, SEGMENT, Field, Method, Solver
from jaxclust.xarray.timeline import Timeline, timeline_of

_LEAST_ROOM = 10


@dataclasses.dataclass(frozen=True)
class Cube:
    """The user's array, with the dimension of its rows and that of any columns.

    `values` are decoded, have a row for each time in order, and whole pixels in their chunks.
    """

    array: xr.DataArray
    timeline: Timeline
    columns: Hashable | None
    values: xr.Variable

    @classmethod
    def of(cls, array: Any, dim: Hashable, columns: Hashable | None, repeats: str) -> "Cube":
        """Check the array and its times, and prepare its values."""
        array = values.as_array(array)
        check_choice("repeats", repeats, ("raise", "sum", "mean"))
        timeline = timeline_of(array, dim, repeats != "raise")
        others = [name for name in array.dims if name != timeline.dim]
        if columns is not None and columns not in others:
            raise ValueError(f"columns={columns!r} must be one of the dimensions {others}.")
        cells = pixels.whole_series(values.decoded(array), [timeline.dim, columns])
        if timeline.order is not None:
            cells = cells.isel({timeline.dim: timeline.order})
        if timeline.firsts is not None:
            cells = values.merged(cells, timeline.dim, timeline.firsts, repeats == "mean")
        return cls(array, timeline, columns, cells)

    @property
    def core(self) -> list[Hashable]:
        """The dimensions of one pixel's values."""
        return [self.timeline.dim] + [self.columns] * (self.columns is not None)

    @property
    def n(self) -> int:
        """The rows of a pixel."""
        return len(self.timeline.stamps)

    def room(self, max_k: int | None) -> int:
        """The segments that lists hold. It must be known before a lazy result is computed."""
        return min(self.n, max_k or max(_LEAST_ROOM, math.isqrt(self.n)))

    def measure(self, long_name: str, *axes: str, units: bool = True) -> Field:
        """A field of floats for each column, by default in the units of the data."""
        attrs = {"long_name": long_name} | (values.units_of(self.array) if units else {})
        return Field(self.dtype, attrs, (*axes, *[COLUMN] * (self.columns is not None)))

    def date(self, long_name: str, *axes: str) -> Field:
        """A field of the timeline's stamps."""
        attrs = {"long_name": long_name} | self.timeline.attrs
        return Field(self.timeline.stamps.dtype, attrs, axes)

    @property
    def dtype(self) -> Any:
        """The precision of the results."""
        return np.float32 if self.values.dtype == np.float32 else np.float64

    def aligned(self, name: str, extra: Any, per_row: bool) -> xr.Variable:
        """An argument that differs between pixels or rows, checked against the array."""
        dim, n = self.timeline.dim, self.array.sizes[self.timeline.dim]
        dims = [d for d in self.array.dims if d not in self.core] + [dim] * per_row
        if not isinstance(extra, xr.DataArray):
            if not per_row or np.shape(extra) != (n,):
                plain = f"{n} numbers, one for each row" if per_row else "a number"
                raise ValueError(f"{name} must be a DataArray, or {plain}.")
            extra = xr.DataArray(np.asarray(extra), dims=[dim])
        if not set(extra.dims) <= set(dims):
            raise ValueError(f"{name} has the dimensions {extra.dims}, but may have only {dims}.")
        xr.align(self.array, extra, join="exact", copy=False)
        sizes = {d: self.array.sizes[d] for d in dims if d in extra.dims or d in self.core}
        return extra.variable.set_dims(sizes).isel({dim: self.timeline.kept} if per_row else {})

    def solve(
        self,
        method: Method,
        fields: dict[str, Field],
        room: int,
        extras: Sequence[xr.Variable] = (),
    ) -> xr.Dataset:
        """The method's fields for every pixel. `extras` come from `aligned`."""
        inputs = [self.values, *extras]
        cores = [[d for d in self.core if d in variable.dims] for variable in inputs]
        shapes = [tuple(self.values.sizes[d] for d in core) for core in cores]
        lazy = any(variable.chunks is not None for variable in inputs)
        if lazy:
            chunks = (whole := pixels.whole_series(inputs[0].chunk(), self.core)).chunksizes
            inputs = [whole, *(v.chunk({d: chunks[d] for d in v.dims}) for v in inputs[1:])]
            method.check(shapes)
        count = self.values.size // math.prod(shapes[0])
        solver = Solver(method, fields, shapes, count, room, lazy, selection.requested())

        axes = {axis for field in fields.values() for axis in field.axes}
        coords = self._coords(ROW in axes)
        taken = {*coords, *(d for d in self.array.dims if ROW in axes or d != self.timeline.dim)}
        lists = {axis: _free(axis, {*taken, *self.core}) for axis in axes & {SEGMENT, CHANGE}}
        dims = lists | {ROW: self.timeline.dim, COLUMN: self.columns}
        outputs = xr.apply_ufunc(
            solver,
            *inputs,
            input_core_dims=cores,
            output_core_dims=[[dims[axis] for axis in field.axes] for field in fields.values()],
            dask="parallelized",
            dask_gufunc_kwargs={
                "meta": tuple(np.empty(0, field.dtype) for field in fields.values()),
                "output_sizes": {dim: solver.sizes(room)[axis] for axis, dim in lists.items()},
            },
        )
        variables = {
            _free(name, taken): self._labelled(output, field, list(lists.values()))
            for (name, field), output in zip(fields.items(), outputs, strict=True)
        }
        result = xr.Dataset(variables, coords, values.inherited_attrs(self.array))
        if not lazy:
            pixels.warn_of_failures(field_of(result, "status").values)
        return result

    def _coords(self, with_rows: bool) -> xr.Coordinates:
        dim = self.timeline.dim
        coords = values.inherited_coords(self.array, set() if with_rows else {dim})
        return coords.to_dataset().isel({dim: self.timeline.kept}, missing_dims="ignore").coords

    def _labelled(self, output: xr.Variable, field: Field, lists: list[str]) -> xr.Variable:
        """An output laid out like the input, with any list in the place of time."""
        layout = [e for d in self.array.dims for e in [d, *lists * (d == self.timeline.dim)]]
        output = output.transpose(*[d for d in layout if d in output.dims])
        output.attrs = dict(field.attrs)
        output.encoding = self.timeline.encoding if output.dtype.kind in "Mm" else {}
        values.georeference(output, self.array)
        return output


def _free(name: str, taken: set[Hashable]) -> str:
    """A name of ours gives way to the user's, as `model` must in an ensemble of models."""
    return _free(f"{name}_", taken) if name in taken else name


def field_of(result: xr.Dataset, name: str) -> xr.DataArray:
    """A variable of a result, under the name that it was given."""
    given = _free(name, {*result.coords, *result.dims}) if isinstance(result, xr.Dataset) else None
    if given not in getattr(result, "data_vars", ()):
        raise TypeError(f"This needs the Dataset from jaxclust.xarray.detect, with its {name!r}.")
    return result[given]


def flags(long_name: str, codes: type[enum.IntEnum]) -> Field:
    """A field of codes, with their meanings as the CF conventions list them."""
    attrs = {
        "long_name": long_name,
        "flag_values": np.array(list(codes), np.int8),
        "flag_meanings": " ".join(code.name.lower() for code in codes),
    }
    return Field(np.int8, attrs)


K = Field(np.int32, {"long_name": "number of segments", "comment": "-1 if there is no answer"})
STATUS = flags("why a pixel has no answer", Status)
ENDS = Field(np.int32, {"long_name": "exclusive end row of each segment"}, (SEGMENT,), True)
LABELS = Field(np.int32, {"long_name": "segment of each row"}, (ROW,))

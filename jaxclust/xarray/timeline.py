"""The times along a cube: their order, what `detect` is told, and the dates in a result."""

import dataclasses
from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from jaxclust.detection.timeline import as_times
from jaxclust.tables.times import as_time

_CF_UNITS = {"D": "days", "s": "seconds", "ms": "milliseconds", "us": "microseconds"}


@dataclasses.dataclass(frozen=True)
class Timeline:
    """The rows of every pixel, in time order.

    Attributes:
        dim: The dimension that they lie along.
        order: The input's rows in time order. None if they are, and no time repeats.
        firsts: The place in `order` of the first row of each time. None if no time repeats.
        time: Numbers, `datetime64` or `timedelta64`. None if there is no coordinate.
        stamps: What a result calls each row, in a type that has a missing value.
        attrs: The attributes of a variable that holds stamps.
    """

    dim: Hashable
    order: np.ndarray | None
    firsts: np.ndarray | None
    time: np.ndarray | None
    stamps: np.ndarray
    attrs: dict[str, Any]

    @property
    def kept(self) -> Any:
        """Indexes the input's rows that stand for the times: the first of each."""
        if self.order is None:
            return slice(None)
        return self.order if self.firsts is None else self.order[self.firsts]

    def at(self, rows: np.ndarray) -> np.ndarray:
        """The stamps of these rows. A row of -1 has NaT or NaN."""
        missing = np.array(["NaT" if self.stamps.dtype.kind in "Mm" else "nan"], self.stamps.dtype)
        return np.concatenate([self.stamps, missing])[rows]

    @property
    def step(self) -> str | None:
        """The unit of periods and slopes, if it is known."""
        if self.time is None:
            return "row"
        return "day" if self.time.dtype.kind in "Mm" else self.attrs.get("units")

    @property
    def encoding(self) -> dict[str, Any]:
        """How files store stamps: as whole floats, so that any reader sees NaN for no date."""
        if self.stamps.dtype.kind not in "Mm":
            return {}
        dated = self.stamps.dtype.kind == "M"
        origin = self.stamps[0].astype("M8[D]") if dated else np.timedelta64(0, "D")
        since = self.stamps - origin
        for code, name in _CF_UNITS.items():
            if (since.astype(f"m8[{code}]") == since).all():
                return {"units": f"{name} since {origin}" if dated else name, "dtype": "float64"}
        return {}


def timeline_of(array: xr.DataArray, dim: Hashable, may_repeat: bool) -> Timeline:
    """The timeline along a dimension, or along a coordinate of one dimension."""
    if dim not in array.dims and (dim not in array.coords or array[dim].ndim != 1):
        raise ValueError(
            f"dim={dim!r} is not a dimension of the array, nor a coordinate along one. "
            f"Choose from {', '.join(map(repr, array.dims))}."
        )
    if dim not in array.coords:
        rows = np.arange(array.sizes[dim], dtype=float)
        return Timeline(dim, None, None, None, rows, {"comment": "a row, counted from 0"})
    coord = array[dim]
    time, stamps, attrs = _read(coord)
    if not (known := np.isfinite(time)).all():
        raise ValueError(f"{dim!r} is missing at position {np.argmin(known)}. Drop that row.")
    order = np.argsort(time, kind="stable")
    new = np.append(True, time[order[1:]] != time[order[:-1]])
    if not (may_repeat or new.all()):
        raise ValueError(
            f"{dim!r} holds {coord.to_index()[order[np.argmin(new)]]} more than once. "
            "To merge such rows, pass repeats='mean' or repeats='sum'."
        )
    if new.all() and (np.diff(order) > 0).all():
        return Timeline(coord.dims[0], None, None, time, stamps, attrs)
    firsts, kept = None if new.all() else np.flatnonzero(new), order[new]
    return Timeline(coord.dims[0], order, firsts, time[kept], stamps[kept], attrs)


def _read(coord: xr.DataArray) -> tuple[np.ndarray, np.ndarray, dict[str, Any]]:
    """A coordinate's times, its stamps and their attributes."""
    index = coord.to_index()
    if coord.dtype == object and hasattr(index[0], "calendar"):
        # No file can hold a missing cftime date, so results have decimal years.
        dates = np.asarray(index)
        time = np.array(list(dates - dates.min()), "m8[us]")
        years = np.asarray(xr.DataArray(dates).dt.decimal_year)
        comment = f"a decimal year in the {index[0].calendar} calendar"
        return time, years, {"comment": comment}
    try:
        time = as_times(as_time(coord.name, pd.Series(index)))
    except ValueError:
        raise TypeError(
            f"{coord.name!r} holds labels such as {index[0]!r}, which have no certain order in "
            "time. Give it dates or numbers, or drop it to go by rows: "
            f"array.drop_vars({coord.name!r})."
        ) from None
    if time.dtype.kind in "Mm":
        return time, pd.Index(time).to_numpy(), {}
    units = str(coord.attrs.get("units", ""))
    if " since " in units:  # as units, a reader would try to decode the missing ones
        return time, time.astype(float), {"comment": f"in {units}"}
    return time, time.astype(float), {"units": units} if units else {}

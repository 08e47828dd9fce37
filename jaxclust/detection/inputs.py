"""What `detect` is given, as series in time order."""

import dataclasses
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxclust.core.arrays import as_numbers, library_of, pad_to, to_host
from jaxclust.core.checks import is_traced
from jaxclust.core.inputs import load, row_labels
from jaxclust.detection.timeline import as_times, holds_dates, zone_of

_GROUP_VALUES = 2**23  # solved at once, which bounds the memory beside the result
_FEW_SERIES = 256  # solved one by one in far less time than another program takes to compile


@dataclasses.dataclass(frozen=True)
class Observed:
    """A batch of series, each in time order. A lone series is a batch of one.

    Attributes:
        x: `(count, n, d)`; for a ragged batch `(rows, d)`, one series after another.
        time: None, `(1, n)` if shared, or with the leading axes of `x`.
        order: Like `time`: the place in the input of each row. None if nothing had to move.
        lengths: The rows of each series.
        flat: Whether the user's series had no column axis.
        index: The row labels of a lone pandas table that has no dates.
        columns: The column names of a table.
        zone: The time zone of the dates.
        sharding: Where the user's concrete JAX array lives.
    """

    x: Any
    time: Any
    order: Any
    lengths: np.ndarray
    batched: bool
    flat: bool
    index: Any = None
    columns: Any = None
    zone: Any = None
    sharding: Any = None

    @property
    def ragged(self) -> bool:
        """Whether the series differ in length."""
        return bool(self.x.ndim == 2)

    def padded(self, field: Any, members: np.ndarray, size: int, fill: Any) -> Any:
        """`x`, `time` or `order` of some series, as `(len(members), size, ...)`, or shared."""
        if not self.ragged:
            rows = field if len(field) == 1 else field[members[0] : members[-1] + 1]
            return pad_to(rows, (len(rows), size, *rows.shape[2:]), fill)
        xp: Any = jnp if is_traced(field) else np
        starts = (np.cumsum(self.lengths) - self.lengths)[members, None]
        rows = field[np.minimum(starts + np.arange(size), len(field) - 1)]
        real = np.arange(size) < self.lengths[members, None]
        return xp.where(real.reshape(real.shape + (1,) * (field.ndim - 1)), rows, fill)

    def groups(self) -> Iterator[tuple[np.ndarray, int, bool]]:
        """The series to solve together, the length to pad them to, and whether they are few.

        Few series are padded generously, so that lone ones and small batches share one program.
        """
        count, longest = len(self.lengths), max(int(self.lengths.max()), 8)
        if is_traced(self.x, self.time) or (isinstance(self.x, jax.Array) and not self.ragged):
            yield np.arange(count), longest, False
            return
        sizes = np.full(count, longest // 8 * 8 + 8)  # always padded, as a series with gaps is
        if self.ragged:
            sizes = _rounded(self.lengths, 128)
        _, own, counts = np.unique(sizes, return_inverse=True, return_counts=True)
        few = (counts[own] <= _FEW_SERIES) | (sizes > 1024)
        sizes = np.where(few, _rounded(self.lengths, 1024), sizes)
        for code in np.unique(2 * sizes + few).tolist():
            members, size = np.flatnonzero(2 * sizes + few == code), code // 2
            most = 1 << max(_GROUP_VALUES // (size * self.x.shape[-1]), 1).bit_length()
            for first in range(0, len(members), most):
                yield members[first : first + most], size, bool(code % 2)

    def single(self, i: int) -> "Observed":
        """Series `i` as a lone series."""
        start = int(self.lengths[:i].sum()) if self.ragged else 0

        def own(field: Any) -> Any:
            if field is None or (len(field) == 1 and not self.ragged):
                return field
            return field[None, start : start + self.lengths[i]] if self.ragged else field[i : i + 1]

        fields = {name: own(getattr(self, name)) for name in ("x", "time", "order")}
        return dataclasses.replace(self, **fields, lengths=self.lengths[i : i + 1], batched=False)


def _rounded(lengths: np.ndarray, least: int) -> np.ndarray:
    """Padded lengths that similar ones share: powers of two, or for long series their 16ths."""
    powers = 1 << np.frexp(np.maximum(lengths, least) - 1)[1].astype(np.int64)
    return np.where(powers <= 2**18, powers, lengths + -lengths % (powers // 16))


def observe(x: Any, time: Any, batched: bool) -> Observed:
    """Check the shapes of the series and of their times, and sort the rows by time."""
    listed = isinstance(x, list | tuple) and len(x) > 0
    if listed and all(getattr(part, "ndim", 1) and hasattr(part, "__len__") for part in x):
        ragged = len({len(part) for part in x}) > 1
        if ragged or (batched and library_of(x[0]) in ("pandas", "polars")):
            return _in_time_order(_from_list(x, time))
    if not batched and library_of(x) == "xarray":
        if len(x.sizes) > 2:
            raise ValueError(f"x is a cube of {tuple(x.sizes)}. Use jaxclust.xarray.detect.")
        x = x.to_pandas()  # with its coordinate as the index
    if not batched:
        x, time = _split_table(x, time)
        x = np.full(1, np.nan) if hasattr(x, "__len__") and np.shape(x) == (0,) else x
    elif time is None and library_of(x) == "pandas" and holds_dates(getattr(x, "columns", None)):
        time = x.columns
    problems = load(x, batched=batched, missing="skip")
    if problems.on_device and not jnp.issubdtype(problems.x.dtype, jnp.floating):
        problems = problems.on_host()
    count, n = problems.x.shape[:2]
    times = None if time is None else as_times(time)
    if times is not None and times.shape not in [(n,), *[(count, n)] * batched]:
        each = f", or {count} x {n} for the batch" if batched else ""
        raise ValueError(f"time has shape {times.shape}, but needs an entry for {n} rows{each}.")
    observed = Observed(
        problems.x if batched or problems.traced else problems.x.copy(),
        None if times is None else times.reshape(-1, n),
        None,
        problems.lengths,
        problems.batched,
        problems.flat,
        None if batched or time is not None else problems.index,
        problems.columns,
        zone_of(time),
        problems.sharding,
    )
    return _in_time_order(observed)


def _split_table(x: Any, time: Any) -> tuple[Any, Any]:
    """A table's values and its times: the column that `time` names, or else its dates."""
    names = list(getattr(x, "columns", [])) if library_of(x) in ("pandas", "polars") else []
    if time is None:
        dated = [name for name in names if holds_dates(x[name])]
        if len(dated) > 1:
            raise ValueError(f"x has dates in the columns {dated}. Keep one of them.")
        if not dated:
            return x, row_labels(x) if holds_dates(row_labels(x)) else None
        name = dated[0]
    elif isinstance(time, str):
        if time not in names:
            raise ValueError(f"time={time!r} is no column of x, whose columns are {names}.")
        name = time
    else:
        return x, time
    rest = [other for other in names if other != name]
    return x[rest[0] if len(rest) == 1 else rest], x[name]


def _from_list(series: Any, time: Any) -> Observed:
    count = len(series)
    if time is None or isinstance(time, str):
        times = [time] * count
    elif len(time) == count and all(np.ndim(own) for own in time[:1]):
        times = list(time)
    else:
        times = [time] * count
    first = series[0]
    if library_of(first) in ("pandas", "polars") or isinstance(time, str):
        series, times = map(list, zip(*map(_split_table, series, times), strict=True))
    plain = all(type(part) is np.ndarray and part.dtype.kind in "fiu" for part in series)
    parts = series if plain else [as_numbers(f"x[{i}]", part) for i, part in enumerate(series)]
    shapes = {part.shape[1:] for part in parts if len(part)} or {()}
    if len(shapes) > 1 or len(shape := next(iter(shapes))) > 1:
        raise ValueError(f"The series in x must all be (n,), or all (n, d). Their rows: {shapes}.")
    lengths = np.fromiter(map(len, parts), np.int32, count)
    stamps = None
    if any(own is not None for own in times):
        if [-1 if own is None else len(own) for own in times] != lengths.tolist():
            raise ValueError(
                f"x is a list of {count} series, so time must be a list of {count} arrays of "
                "their lengths, or every series must have dates of its own."
            )
        stamps = _joined([as_times(own) for own in times])
    values = _joined(parts)
    names = [
        list(getattr(p, "columns", [getattr(p, "name", None)])) for p in (series[0], series[-1])
    ]
    return Observed(
        values.reshape(len(values), *(shape or (1,))),
        stamps,
        None,
        lengths,
        True,
        not shape,
        columns=names[0] if names[0] == names[1] else None,
        zone=zone_of(times[0]),
        sharding=first.sharding if isinstance(first, jax.Array) and not is_traced(first) else None,
    )


def _joined(parts: list[Any]) -> Any:
    filled = [part for part in parts if len(part)] or parts[:1]
    concrete = all(type(part) is np.ndarray for part in filled)
    return (np if concrete else jnp).concatenate(filled)


def _in_time_order(observed: Observed) -> Observed:
    time, x = observed.time, observed.x
    if time is None:
        return observed
    if not is_traced(time) and not (known := np.isfinite(time)).all():
        place = int(np.argmin(known.ravel()))
        ends = np.cumsum(observed.lengths)
        i = int(np.searchsorted(ends, place, side="right"))
        whose = f" of series {i}" if observed.batched and time.size > observed.lengths[0] else ""
        row = place - ends[i] + observed.lengths[i]
        raise ValueError(f"time is missing or infinite in row {row}{whose}. Drop that row.")
    xp: Any = jnp if is_traced(time, x) else np
    if observed.ragged:
        owner = np.repeat(np.arange(len(observed.lengths)), observed.lengths)
        if not is_traced(time) and ((time[1:] >= time[:-1]) | (owner[1:] > owner[:-1])).all():
            return observed
        order = (jnp if is_traced(time) else np).lexsort((time, owner))
        starts = (np.cumsum(observed.lengths) - observed.lengths)[owner]
        moved = {"x": xp.asarray(x)[order], "time": time[order], "order": order - starts}
        return dataclasses.replace(observed, **moved)
    if not is_traced(time) and (time[:, 1:] >= time[:, :-1]).all():
        return observed
    sorter: Any = jnp if is_traced(time) else np
    order = sorter.argsort(time, axis=1, stable=True)
    x = xp.take_along_axis(x if xp is jnp else to_host(x), order[..., None], axis=1)
    return dataclasses.replace(
        observed, x=x, time=sorter.take_along_axis(time, order, axis=1), order=order
    )

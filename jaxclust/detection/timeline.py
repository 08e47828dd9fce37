"""The user's times: as dates or numbers, and as positions on a regular grid."""

import datetime
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxclust.core.arrays import as_numbers, library_of
from jaxclust.core.checks import is_traced

DAY = np.timedelta64(1, "D")

_SLACK = 0.1  # of a step: months, and days on which clocks change, still count as regular


def holds_dates(column: Any) -> bool:
    """Whether a pandas or polars column, or an index, holds dates or durations."""
    dtype = getattr(column, "dtype", None)
    if library_of(column) == "polars":
        return bool(dtype is not None and dtype.is_temporal())
    if dtype == np.dtype(object):
        return len(column) > 0 and isinstance(np.asarray(column)[0], datetime.date)
    return getattr(dtype, "kind", "") in ("M", "m") or str(dtype).startswith("period")


def zone_of(time: Any) -> Any:
    """The time zone of a column of dates, or None."""
    dtype = getattr(time, "dtype", None)
    return getattr(dtype, "tz", None) or getattr(dtype, "time_zone", None)


def as_times(time: Any) -> Any:
    """An array of numbers, `datetime64` (in UTC if they had a zone) or `timedelta64`."""
    if isinstance(time, np.ndarray) and time.dtype.kind in "Mmfi":
        return time
    if is_traced(time):
        return jnp.asarray(time)
    if str(getattr(time, "dtype", "")).startswith("period"):
        time = getattr(time, "dt", time).to_timestamp()
    if library_of(time) == "pandas" and zone_of(time) is not None:
        time = getattr(time, "dt", time).tz_convert(None)
    array = np.asarray(time)
    first = array.flat[0] if array.size else None
    if isinstance(first, datetime.datetime) and first.tzinfo is not None:
        naive = [t.astimezone(datetime.UTC).replace(tzinfo=None) for t in array.flat]
        array = np.reshape(np.array(naive), array.shape)
    if isinstance(first, str | datetime.date):
        try:
            return array.astype("datetime64")
        except (TypeError, ValueError) as error:
            raise TypeError(f"time must hold numbers or ISO dates: {error}.") from None
    if isinstance(first, datetime.timedelta):
        return array.astype("timedelta64[us]")
    return array if array.dtype.kind in "Mm" else as_numbers("time", array)


def elapsed(times: Any) -> Any:
    """The time since the first entry of the last axis, as floats. Dates count in days."""
    if times.dtype in (np.dtype("M8[Y]"), np.dtype("M8[M]")):
        times = times.astype("M8[D]")
    since = times - times[..., :1]
    if is_traced(since):
        return since * 1.0
    return since / DAY if since.dtype.kind == "m" else since.astype(float)


def in_steps(since: Any) -> tuple[Any, Any]:
    """Sorted times in units of their usual step, and that step. NaN pads the last axis.

    Where every gap is nearly a whole number of steps, as between months or working days, the
    positions are whole numbers.
    """
    xp: Any = jnp if is_traced(since) else np
    gaps = xp.diff(since, axis=-1, prepend=since[..., :1])
    gaps = xp.where(gaps > 0, gaps, 0)
    count = (gaps > 0).sum(axis=-1, keepdims=True)
    quartile = xp.minimum(gaps.shape[-1] - count + count // 4, gaps.shape[-1] - 1)
    short = xp.take_along_axis(xp.sort(gaps, axis=-1), quartile, axis=-1)
    short = xp.where(short > 0, short, 1)
    span = gaps.sum(axis=-1, keepdims=True)

    def mean(total: Any, number: Any) -> Any:
        return xp.where(number > 0, total / xp.maximum(number, 1).astype(gaps.dtype), 1)

    single = xp.round(gaps / short) == 1
    usual = mean((gaps * single).sum(axis=-1, keepdims=True), single.sum(axis=-1, keepdims=True))
    whole = xp.round(gaps / usual)
    regular = (xp.abs(gaps / usual - whole) <= _SLACK * xp.sqrt(whole)).all(axis=-1, keepdims=True)
    step = xp.where(regular, mean(span, whole.sum(axis=-1, keepdims=True)), mean(span, count))
    return xp.cumsum(xp.where(regular, whole, gaps / step), axis=-1), step[..., 0]

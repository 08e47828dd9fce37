"""`detect`: the changes in real series, with no model or penalty to choose."""

import datetime
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxclust.core.arrays import namespace, to_host
from jaxclust.core.checks import (
    check_choice,
    check_count,
    check_fraction,
    default_settings,
    is_traced,
)
from jaxclust.core.inputs import Each, Problems
from jaxclust.core.kernel import Params
from jaxclust.core.keys import as_key
from jaxclust.core.results import remember, replace
from jaxclust.core.status import MEANINGS, Status, warn
from jaxclust.detection.inputs import Observed, observe
from jaxclust.detection.kernel import DetectKernel
from jaxclust.detection.results import PER_CHANGE, PER_COLUMN, PER_ROW, PER_SEGMENT, Changes, Model
from jaxclust.detection.timeline import DAY, elapsed, in_steps
from jaxclust.runtime import devices, ragged
from jaxclust.runtime.solve import compute


@default_settings()
def detect(
    x: Any,
    *,
    time: Any = None,
    model: str | Model = "auto",
    period: Any = "auto",
    alpha: float = 0.05,
    min_size: int | None = None,
    max_k: int | None = None,
    key: Any = 0,
    batched: bool = False,
) -> Changes:
    """Find where a series changed, and say whether noise could explain it.

    The level, the trend or the spread may change. A stable season, a steady trend and outliers
    are no changes. Rows with NaN are skipped, and rows are sorted by time. The answer for a series
    does not depend on the rest of its batch. A series that is empty, too short or constant gets a
    `status` and a warning instead of an answer.

    Args:
        x: `(n,)` or `(n, d)`. With `batched`, one more leading axis, or a list of series. The
            date index or the date column of a table is its time.
        time: Numbers or dates for the rows, or the name of a column of `x`. A batch may share
            them, or have a row or a list entry for each series.
        model: `"level"`, `"trend"` or `"spread"`, or `"auto"` to choose for each series.
        period: The length of the season: in rows, in the units of `time` (days for dates), or as
            a duration. None or 0 for no season, and `"auto"` to look for one.
        alpha: The level of the test. The intervals have confidence `1 - alpha`.
        min_size: The least observed rows in a segment, by default 3.
        max_k: The most segments allowed. Needed under tracing, where it is the length of `ends`.
        key: Accepted like that of `significance`. No step is random, so it changes nothing.
        batched: Whether the first axis counts series.

    Returns:
        A `Changes`, which prints as a sentence for each change.

    Examples:
        >>> import jaxclust, numpy as np
        >>> x = np.random.default_rng(0).normal(size=100) + 5 * (np.arange(100) >= 60)
        >>> changes = jaxclust.detect(x)
        >>> changes.ends.tolist(), bool(changes.p_value < 0.001)
        ([60, 100], True)
    """
    as_key(key)
    observed = observe(x, time, batched)
    options = {
        "allowed": _allowed(model),
        "period": _period(period, observed),
        "calendar": np.array([365.25, 7, 1]) * _has_dates(observed),
        "alpha": check_fraction("alpha", alpha),
    }
    if max_k is not None:
        options["max_k"] = np.int32(min(check_count("max_k", max_k), 2**30))
    traced = is_traced(observed.x, observed.time, options)
    if traced and max_k is None:
        raise ValueError(
            "Under jit or vmap the length of ends cannot depend on the data. "
            "Pass max_k=, the most segments to allow."
        )
    _refuse_infinity(observed)
    min_size = 3 if min_size is None else check_count("min_size", min_size)
    width, groups = max_k if traced else None, list(observed.groups())
    parts = [
        _solve(DetectKernel(min_size, width, few and not traced), observed, members, size, options)
        for members, size, few in groups
    ]
    result = parts[0] if len(parts) == 1 else ragged.merge(parts, [group[0] for group in groups])
    return _deliver(result, observed)


def _allowed(model: Any) -> np.ndarray:
    """For each `Model`, whether it may be chosen."""
    names = [member.name.lower() for member in Model]
    if isinstance(model, int | np.integer) and not isinstance(model, bool) and 0 <= model < 3:
        model = names[model]
    model = check_choice("model", model, ["auto", *names])
    return np.array([model in ("auto", name) for name in names])


def _has_dates(observed: Observed) -> bool:
    return observed.time is not None and observed.time.dtype.kind in "Mm"


def _period(period: Any, observed: Observed) -> Any:
    """The period in units of time: 0 for none, and -1 to look for one."""
    if is_traced(period):
        return period * 1.0
    if period is None or (isinstance(period, str) and period == "auto"):
        return 0.0 if period is None else -1.0
    if isinstance(period, datetime.timedelta | np.timedelta64):
        if not _has_dates(observed):
            raise ValueError(f"period={period!r} is a duration, so time must hold dates.")
        period = np.timedelta64(period) / DAY
    if np.ndim(period) or np.asarray(period).dtype.kind not in "fiu" or not 0 <= period < np.inf:
        raise ValueError(f"period={period!r} must be 'auto', None, a number >= 0 or a duration.")
    if observed.time is None and 0 < period < 2:
        raise ValueError(f"period={period!r} counts rows, so it must be at least 2.")
    return float(period)


def _refuse_infinity(observed: Observed) -> None:
    if observed.batched or is_traced(observed.x) or not np.isinf(observed.x).any():
        return
    row = int(np.argmax(np.isinf(observed.x[0]).any(axis=1)))
    row = row if observed.order is None else observed.order[0, row]
    raise ValueError(f"x has an infinite value in row {row}. Remove it, or set it to NaN.")


def _solve(
    kernel: DetectKernel, observed: Observed, members: np.ndarray, size: int, options: Params
) -> Changes:
    """The batched result for some of the series, padded to `size` rows."""
    x, origin = _as_floats(observed, members, size)
    params = options | _times(observed, members, size)
    if kernel.singly:  # with nothing shared, a batch calls the very program of a lone series
        for name, value in params.items():
            if not isinstance(value, Each):
                params[name] = Each(np.broadcast_to(value, (len(members), *np.shape(value))))
    params["length"] = Each(np.asarray(observed.lengths[members], np.int32))
    problems = Problems(x, None, True, False, skip=True, sharding=observed.sharding)
    result = compute(kernel, problems, params)
    xp = namespace(result)
    changes = {}
    if xp is jnp or result.status.any():
        empty = xp.isnan(x).any(axis=2).all(axis=1)
        changes["status"] = xp.where(empty, np.int32(Status.EMPTY), result.status)
    widths = dict.fromkeys(PER_ROW, int(observed.lengths[members].max()))
    if not is_traced(result):
        most = max(int(result.k.max()), 1)
        widths |= dict.fromkeys(PER_SEGMENT, most) | dict.fromkeys(PER_CHANGE, most - 1)
    for name, width in widths.items():
        field = getattr(result, name)
        changes[name] = field if width == field.shape[1] else field[:, :width].copy()
    if origin is not None:
        changes |= {name: changes[name] + origin for name in ("before", "after", "fitted")}
    return replace(result, **changes)


def _as_floats(observed: Observed, members: np.ndarray, size: int) -> tuple[Any, Any]:
    """The values with NaN as padding, and what was subtracted to keep the digits of integers."""
    x = observed.x
    if jnp.issubdtype(x.dtype, jnp.floating):
        return observed.padded(x, members, size, np.nan), None
    xp: Any = jnp if is_traced(x) else np
    whole = observed.padded(x * 1, members, size, 0)
    origin = whole[:, :1]
    since = xp.where(whole >= origin, (whole - origin) * 1.0, (origin - whole) * -1.0)
    real = np.arange(size) < observed.lengths[members, None]
    return xp.where(real[..., None], since, np.nan), origin * 1.0


def _times(observed: Observed, members: np.ndarray, size: int) -> Params:
    """The params `time`, in steps, and `step`, the length of one in the user's units."""
    time = observed.time
    if time is None:
        return {"time": np.arange(size, dtype=float), "step": 1.0}
    xp: Any = jnp if is_traced(time) else np
    since = elapsed(observed.padded(time, members, size, time.ravel()[0]))
    real = np.arange(size) < observed.lengths[members[: len(since)], None]
    steps, step = in_steps(xp.where(real, since, np.nan))
    if len(steps) == 1:
        return {"time": steps[0], "step": step[0]}
    return {"time": Each(steps), "step": Each(step)}


def _deliver(result: Changes, observed: Observed) -> Changes:
    """Pad `ends`, drop the axes that the input lacked, warn, and match the input's type."""
    traced = is_traced(result)
    xp = namespace(result)
    ends = xp.where(result.ends < 0, result.ends.max(axis=1, keepdims=True), result.ends)
    flat = {name: getattr(result, name)[..., 0] for name in PER_COLUMN if observed.flat}
    result = replace(result, ends=ends, **flat)
    if not traced:
        _warn_of_failures(to_host(result.status), observed.batched)
    if not observed.batched:
        result = jax.tree.map(lambda a: a[0], result)
    if traced:
        return result
    if observed.sharding is not None:
        wide = observed.x.dtype == np.float64
        result = devices.place_like(result, observed.sharding, wide, observed.batched)
    return remember(result, observed)


def _warn_of_failures(status: np.ndarray, batched: bool) -> None:
    codes, counts = np.unique(status[status != 0], return_counts=True)
    if len(codes) and not batched:
        warn(f"No answer: {MEANINGS[Status(codes[0])]}.")
    elif len(codes):
        causes = "; ".join(
            f"{count} {Status(code).name}, first problem {np.argmax(status == code)}: "
            f"{MEANINGS[Status(code)]}"
            for code, count in zip(codes, counts, strict=True)
        )
        warn(f"{counts.sum()} of {len(status)} problems are not OK; see .status ({causes}).")

"""`Changes` for people: as a table, and as sentences."""

from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from jaxclust.core.checks import is_traced
from jaxclust.core.results import Result, remember, source_of
from jaxclust.detection.results import Changes, Model

if TYPE_CHECKING:
    import pandas as pd

_MOST_CHANGES = 12
_MOST_SERIES = 10


def _in_numpy(changes: Changes) -> Changes:
    if is_traced(changes):
        raise TypeError("A traced result has no values yet. Return it from jit, and ask then.")
    return remember(jax.tree.map(np.asarray, changes), source_of(changes))


def _columns(changes: Changes) -> tuple[np.ndarray, np.ndarray, dict[str, Any]]:
    """The series and the number of each change, and its facts. Some have a column axis."""
    source = source_of(changes)
    batch: Any = changes if changes.status.ndim else jax.tree.map(lambda a: a[None], changes)
    i, j = np.nonzero(np.arange(batch.low.shape[1]) < batch.k[:, None] - 1)

    def stamps(rows: np.ndarray) -> Any:
        if source is None or source.time is None:
            return rows if source is None or source.index is None else source.index[rows]
        if source.ragged:
            return source.time[(np.cumsum(source.lengths) - source.lengths)[i] + rows]
        return source.time[i % len(source.time), rows]

    def each(field: np.ndarray, later: int = 0) -> np.ndarray:
        return np.atleast_3d(field)[i, j + later]

    rows = batch.ends[i, j]
    starts = np.where(j > 0, batch.ends[i, j - 1], 0)
    facts = {"row": rows, "time": stamps(rows)}
    facts |= {"low": stamps(batch.low[i, j]), "high": stamps(batch.high[i, j]), "kind": None}
    facts |= {"size": each(batch.sizes), "before": each(batch.before), "after": each(batch.after)}
    facts |= {"slope_before": each(batch.slopes), "slope_after": each(batch.slopes, 1)}
    facts |= {"spread_before": each(batch.spreads), "spread_after": each(batch.spreads, 1)}
    facts["model"] = np.array([model.name.lower() for model in Model])[batch.model[i]]
    facts |= {"period": batch.period[i], "p_value": batch.p_value[i]}
    spans = [(starts, rows), (rows, batch.ends[i, j + 1] - 1), (batch.low[i, j], batch.high[i, j])]
    timed = source is not None and source.time is not None
    durations = [_duration(stamps(a), stamps(b)) if timed else b - a for a, b in spans]
    facts["kind"] = _kinds(facts, rows - starts, batch.ends[i, j + 1] - rows, *durations)
    return i, j, facts


def _duration(first: np.ndarray, last: np.ndarray) -> np.ndarray:
    if first.dtype.kind == "M":
        first, last = (t.astype(np.result_type(t.dtype, "M8[D]")) for t in (first, last))
    return (last - first) / (np.timedelta64(1, "D") if first.dtype.kind in "Mm" else 1)


def _kinds(facts: dict[str, Any], *extents: np.ndarray) -> np.ndarray:
    """What moved at each change. Under a trend, a jump or a turn counts from 3 standard errors."""
    old, new, old_time, new_time, leeway = (np.maximum(e, 1e-30)[:, None] for e in extents)
    errors = facts["spread_before"] ** 2 / old, facts["spread_after"] ** 2 / new
    turn = np.abs(facts["slope_after"] - facts["slope_before"])
    turned = turn > 3 * np.sqrt(12 * (errors[0] / old_time**2 + errors[1] / new_time**2))
    # Lines that cross within the interval need no jump.
    reach = turn * turned * np.maximum(leeway, old_time / old)
    jumped = (np.abs(facts["size"]) > np.maximum(6 * np.sqrt(sum(errors)), reach * 1.001)).any(1)
    trend = np.where(turned.any(axis=1), np.where(jumped, "level and slope", "slope"), "level")
    return np.where(facts["model"] == "trend", trend, facts["model"])


def _names(changes: Changes, d: int) -> list[Any]:
    names = getattr(source_of(changes), "columns", None)
    return list(range(d)) if names is None or None in names or len(names) != d else names


def change_table(changes: Changes) -> "pd.DataFrame":
    """See `Changes.to_frame`."""
    import pandas as pd

    changes = _in_numpy(changes)
    if changes.status.ndim > 1:
        raise ValueError(f"A table takes one batch axis, and this has {changes.status.ndim}.")
    i, j, facts = _columns(changes)
    names, zone = _names(changes, facts["size"].shape[1]), getattr(source_of(changes), "zone", None)
    table: dict[str, Any] = {}
    for name, values in facts.items():
        if np.ndim(values) == 2:
            suffixes = [f"_{column}" for column in names] if len(names) > 1 else [""]
            table |= {name + end: column for end, column in zip(suffixes, values.T, strict=True)}
        elif zone is not None and values.dtype.kind == "M":
            table[name] = pd.DatetimeIndex(values, tz="UTC").tz_convert(zone)
        else:
            table[name] = values
    if changes.status.ndim:
        return pd.DataFrame(table, pd.MultiIndex.from_arrays([i, j], names=["problem", "change"]))
    return pd.DataFrame(table, pd.Index(j, name="change"))


def describe(changes: Changes) -> str:
    """The printed form of a result."""
    changes = _in_numpy(changes)
    if changes.status.ndim > 1:
        return Result.__repr__(changes)
    return _describe_batch(changes) if changes.status.ndim else _describe_one(changes)


def _count(number: Any, noun: str) -> str:
    return f"{number:,} {noun}{'s' * int(number != 1)}"


def _p(p: float) -> str:
    return "p < 1e-9" if p < 1e-9 else f"p = {p:.2g}"


def _pair(before: float, after: float, floor: float = 0.0) -> str:
    """Two numbers, with the digits that show their difference."""
    gap = abs(after - before) or abs(after) or 1.0
    before, after = (0.0 if abs(v) < max(floor, gap * 1e-6) else v for v in (before, after))
    decimals = 2 - int(np.floor(np.log10(gap)))
    if -9 < decimals < 9:
        old, new = (f"{v:z,.{max(decimals, 0)}f}" for v in (before, after))
    else:
        old, new = f"{before:.4g}", f"{after:.4g}"
    return f"{'rose' if after > before else 'fell'} from {old} to {new}"


def _unit(changes: Changes) -> str:
    time = changes.time
    return "row" if time is None else "day" if time.dtype.kind in "Mm" else "unit of time"


def _stamp(changes: Changes, value: Any) -> str:
    source = source_of(changes)
    if not isinstance(value, np.datetime64):
        return f"{value:.10g}" if isinstance(value, float | np.floating) else str(value)
    if source.zone is None:
        return str(np.datetime_as_string(value, unit="auto")).replace("T", " ")
    import pandas as pd

    return str(pd.Timestamp(value, tz="UTC").tz_convert(source.zone))


def sentences(changes: Changes) -> list[str]:
    """A sentence for each change of a lone series."""
    changes = _in_numpy(changes)
    _, numbers, facts = _columns(changes)
    names = _names(changes, facts["size"].shape[1])
    lines = []
    for j in numbers:
        time, low, high = (_stamp(changes, facts[name][j]) for name in ("time", "low", "high"))
        if (labels := getattr(source_of(changes), "index", None)) is not None:  # as a file has them
            time, low, high = (str(labels[a[j]]) for a in (changes.ends, changes.low, changes.high))
        when = f"At row {time}" if changes.time is None and time == str(facts["row"][j]) else ""
        when = (when or f"At {time}") + (f" (between {low} and {high})" if low != high else "")
        noise = np.maximum(np.hypot(facts["spread_before"][j], facts["spread_after"][j]), 1e-300)
        column = int(np.argmax(np.abs(facts["size"][j]) / noise))
        fact = {name: v[j, column] for name, v in facts.items() if np.ndim(v) == 2}
        whose = f" of column {names[column]!r}" if len(names) > 1 else ""
        slope = _pair(fact["slope_before"], fact["slope_after"])
        parts = {
            "level": f"the level{whose} {_pair(fact['before'], fact['after'])}",
            "slope": f"the slope{whose} {slope} per {_unit(changes)}",
            "spread": f"the standard deviation{whose} "
            + _pair(fact["spread_before"], fact["spread_after"]),
        }
        what = " and ".join(parts[kind] for kind in facts["kind"][j].split(" and "))
        lines.append(f"{when}, {what}.")
    return lines


def _describe_one(changes: Changes) -> str:
    if changes.status:
        return f"No answer: {changes.reason}."
    count, p = int(changes.k) - 1, float(changes.p_value)
    rows = _count(int(changes.ends[-1]), "row")
    if not count:
        lines = [f"No change in {rows} ({_p(p)})."]
        if p <= changes.alpha:
            lines = [f"No abrupt change in {rows}, yet the series is not steady ({_p(p)})."]
        elif changes.model == Model.TREND and changes.slopes[0].size == 1:
            slope = changes.slopes[0].item()
            lines.append(f"The trend is steady, at {slope:+.3g} per {_unit(changes)}.")
    else:
        them = "it" if count == 1 else "them"
        verdict = f"Noise is unlikely to explain {them}"
        if p > changes.alpha:
            verdict = f"Noise like this series' own could have drawn {them}"
        lines = [f"{_count(count, 'change')} in {rows}. {verdict} ({_p(p)})."]
        lines += [f"  {line}" for line in sentences(changes)[:_MOST_CHANGES]]
        if count > _MOST_CHANGES:
            lines.append(f"  ... and {count - _MOST_CHANGES:,} more: see .to_frame().")
    if changes.period > 0:
        unit = _unit(changes).replace("unit", "units") + "s" * (_unit(changes) in ("row", "day"))
        lines.append(f"A season repeats every {changes.period:.4g} {unit}.")
    if outliers := int(changes.outliers.sum()):
        lines.append(
            f"{_count(outliers, 'outlier')} {'was' if outliers == 1 else 'were'} set aside."
        )
    return "\n".join(lines)


def _describe_batch(changes: Changes) -> str:
    fdr = float(np.nan_to_num(np.fmax.reduce(changes.alpha), nan=0.05))
    found = np.flatnonzero(changes.discoveries(fdr))
    found = found[np.argsort(changes.p_value[found], kind="stable")]
    lines = [
        f"{len(found):,} of {len(changes.k):,} series changed, "
        f"at a false discovery rate of {100 * fdr:.3g}%."
    ]
    for i in found[:_MOST_SERIES].tolist():
        one = changes[i]
        largest = int(np.argmax(np.abs(one.sizes).reshape(len(one.sizes), -1).max(axis=1)))
        more = f" It has {_count(int(one.k) - 2, 'more change')}." if one.k > 2 else ""
        lines.append(f"  Series {i} ({_p(float(one.p_value))}): {sentences(one)[largest]}{more}")
    if len(found) > _MOST_SERIES:
        lines.append(f"  ... and {len(found) - _MOST_SERIES:,} more: see .discoveries().")
    failed = changes.reason[changes.status != 0]
    for reason, number in zip(*np.unique(failed, return_counts=True), strict=True):
        lines.append(f"No answer for {number:,}: {reason}.")
    return "\n".join(lines)

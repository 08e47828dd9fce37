"""`jaxclust detect` on a netCDF file or a Zarr store."""

import argparse
import itertools
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from tqdm.dask import TqdmCallback

import jaxclust
from jaxclust.cli import cubes, output
from jaxclust.cli.inputs import CUBE_SUFFIXES
from jaxclust.cli.report import Report
from jaxclust.core.status import MEANINGS, Status
from jaxclust.runtime.progress import progress_bar
from jaxclust.tables.wording import counted
from jaxclust.xarray.changes import Kind
from jaxclust.xarray.cube import field_of
from jaxclust.xarray.values import savable

_MAPS = ["k", "p_value", "date", "low", "high", "kind", "size", "before", "after"]
_MAPS += ["model", "period"]
_TABLE_FLAGS = (
    *("example", "columns", "by", "joint", "encoding", "sep", "decimal", "date_order", "header"),
    *("skip_lines", "na", "sheet"),
)
_MOST_SHOWN = 5
_MOST_LAYERS = 4


def run(args: argparse.Namespace, notes: list[str]) -> Report:
    """Find the changes in every pixel, and write what --out and --plot ask for."""
    for flag in _TABLE_FLAGS:
        if vars(args)[flag] not in (None, False):
            raise ValueError(f"--{flag.replace('_', '-')} is for tables. A cube takes --var.")
    if args.file is None:
        raise ValueError("--var is for a netCDF file or a Zarr store, but none is given.")
    as_cube = args.out is not None and Path(args.out).suffix.lower() in CUBE_SUFFIXES
    rest = argparse.Namespace(**vars(args) | {"out": None if as_cube else args.out})
    if rest.out and Path(rest.out).suffix.lower() not in (".csv", ".tsv", ".parquet"):
        raise ValueError(f"--out {args.out}: the name must end in .nc, .zarr, .csv or .parquet.")
    output.check_targets(rest)
    if as_cube:
        cubes.check_target(args)
    elif args.out and args.per == "change":
        raise ValueError("A table of a cube has a row for each pixel. For all changes, write .nc.")
    fdr = args.fdr or args.alpha

    with cubes.open_dataset(args.file) as dataset:
        array, dim = cubes.choose(dataset, args)
        if args.plot and array.size == array[dim].size:
            raise ValueError(f"--plot draws a map, but {array.name} is a single series.")
        names = ("model", "period", "alpha", "min_size", "max_k")
        options = {name: vars(args)[name] for name in names}
        options["repeats"] = args.repeats or "raise"
        changes = jaxclust.xarray.detect(cubes.in_tiles(array, dim), dim, **options)
        changes.attrs = savable(dataset.attrs) | changes.attrs
        maps = _compute(changes, args.out if as_cube else None, fdr)
        lines, fields = _describe_input(args.file, array, dim)
    more_lines, more_fields = _describe_changes(maps, fdr)
    report = Report(
        [*lines, "", *more_lines],
        fields | {"alpha": args.alpha, "fdr": fdr} | more_fields,
        dict(_table(maps).items()) if rest.out else {},
        lambda canvas: _draw(canvas, maps, fdr, f"{array.name} in {Path(args.file).name}", notes),
        adds=False,
    )
    output.write_files(report, rest, None)
    return report


def _compute(changes: xr.Dataset, out: str | None, fdr: float) -> xr.Dataset:
    """The maps in memory, with the discoveries. The whole result goes to `out`, if there is one."""
    names = [field_of(changes, name).name for name in (*_MAPS, "status")]
    progress = TqdmCallback(tqdm_class=lambda total: progress_bar(total, "tasks"))
    if out is None:
        with progress:
            maps = changes[names].compute()
        return maps.assign(changed=jaxclust.xarray.discoveries(maps, fdr))
    with cubes.drafted(out) as draft:
        with progress:
            cubes.write(changes, draft)
        with cubes.open_dataset(str(draft)) as saved:
            maps = saved[names].compute()
        maps["changed"] = jaxclust.xarray.discoveries(maps, fdr)
        cubes.write(maps[["changed"]].assign_attrs(changes.attrs), draft)
    return maps


def _text(value: Any) -> str:
    if isinstance(value, np.datetime64 | pd.Timestamp):
        return str(pd.Timestamp(value)).removesuffix(" 00:00:00")
    if isinstance(value, float | np.floating):
        return f"{value:.7g}"
    return str(value).removesuffix(" 00:00:00")


def _describe_input(name: str, array: xr.DataArray, dim: Any) -> tuple[list[str], dict[str, Any]]:
    times = array[dim].to_index()
    sizes = {str(d): size for d, size in array.sizes.items() if d not in array[dim].dims}
    shape = f" ({' x '.join(f'{size:,} {d}' for d, size in sizes.items())})" * bool(sizes)
    line = (
        f"{name}: {array.name}, {counted(array.size // len(times), 'pixel')}{shape}, "
        f"{counted(len(times), 'time')} from {_text(times.min())} to {_text(times.max())}"
    )
    return [line], {"file": name, "var": array.name, "time": dim, "n": len(times), "sizes": sizes}


def _describe_changes(maps: xr.Dataset, fdr: float) -> tuple[list[str], dict[str, Any]]:
    flat = {name: field_of(maps, name).values.ravel() for name in (*_MAPS, "status", "changed")}
    changed, tested = np.flatnonzero(flat["changed"]), int((flat["k"] > 0).sum())
    lines = [
        f"{len(changed):,} of {counted(tested, 'pixel')} changed, "
        f"at a false discovery rate of {100 * fdr:g}%."
    ]
    turned, spread = flat["kind"] == Kind.SLOPE, flat["kind"] == Kind.SPREAD
    verbs = np.where(flat["size"][changed] < 0, "fell", "rose").astype(object)
    verbs[spread[changed]] += " in spread"
    verbs[turned[changed]] = "changed in slope"  # whose size, the jump, is about zero
    for verb in pd.Series(verbs).value_counts().index:
        own = changed[verbs == verb]
        dates = np.sort(flat["date"][own])
        first, last = _text(dates[len(own) // 4]), _text(dates[-1 - len(own) // 4])
        when = f"mostly at {first}" if first == last else f"half between {first} and {last}"
        size = f"by a median of {abs(np.median(flat['size'][own])):.3g}, " * int(not turned[own[0]])
        lines.append(f"  {len(own):,} {verb}, {size}{when}.")
    largest = changed[np.argsort(-np.abs(flat["size"][changed]), kind="stable")[:_MOST_SHOWN]]
    records = []
    lines += ["", "The largest changes:"] * bool(len(largest))
    for i in largest:
        at = zip(maps.changed.dims, np.unravel_index(i, maps.changed.shape), strict=True)
        place = {str(dim): _text(maps[dim].values[j]) for dim, j in at}
        own = {name: _text(flat[name][i]) for name in ("date", "low", "high")}
        own |= {name: flat[name][i] for name in ("size", "before", "after", "p_value", "k")}
        own["kind"] = Kind(flat["kind"][i]).name.lower().replace("_", " ")
        records.append({"pixel": place} | own)
        where = ", ".join(f"{dim} {label}" for dim, label in place.items())
        p = "p < 1e-9" if own["p_value"] < 1e-9 else f"p = {own['p_value']:.2g}"
        what = "a new slope" if turned[i] else f"{own['size']:+.3g}{' in spread' * int(spread[i])}"
        lines.append(f"  {where or 'The series'}: {what} at {own['date']} ({p})")
    codes, counts = np.unique(flat["status"][flat["k"] < 0], return_counts=True)
    failed = {Status(code): int(count) for code, count in zip(codes, counts, strict=True)}
    lines += [""] * bool(failed)
    lines += [f"No answer for {counted(n, 'pixel')}: {MEANINGS[s]}." for s, n in failed.items()]
    fields = {"tested": tested, "changed": len(changed), "largest": records}
    return lines, fields | {"no_answer": {status.name: n for status, n in failed.items()}}


def _table(maps: xr.Dataset) -> pd.DataFrame:
    """A row for each pixel that is not empty, with names in place of codes."""
    maps = maps.drop_vars([name for name, coord in maps.coords.items() if not coord.ndim])
    status, model, kind = (field_of(maps, name).name for name in ("status", "model", "kind"))
    if maps.changed.ndim:
        table = maps.to_dataframe(maps.changed.dims).reset_index()
    else:
        table = maps.expand_dims("pixel").to_dataframe()
    table = table[table[status] != Status.EMPTY].reset_index(drop=True)
    table[status] = table[status].map({int(code): code.name for code in Status})
    for name, codes in ((model, jaxclust.Model), (kind, Kind)):
        table[name] = table[name].map({int(c): c.name.lower().replace("_", " ") for c in codes})
    return table


def _draw(canvas: Any, maps: xr.Dataset, fdr: float, title: str, notes: list[str]) -> None:
    """Four maps; or, with a further dimension such as depth, two for each of its first entries."""
    from jaxclust.plot.common import literal

    further = [dim for dim, size in maps.changed.sizes.items() if size > 1][:-2]
    places = list(itertools.product(*(range(maps.sizes[dim]) for dim in further)))
    if len(places) > _MOST_LAYERS:
        notes.append(f"--plot shows the first {_MOST_LAYERS} of {len(places):,} maps.")
    layers = [dict(zip(further, place, strict=True)) for place in places[:_MOST_LAYERS]]
    shows = ("date", "size") if further else ("date", "size", "k", "p_value")
    panels = list(itertools.product(layers, shows))
    canvas.set_size_inches(11, 2.2 * len(panels))
    canvas.suptitle(literal(f"{title}, at a false discovery rate of {100 * fdr:g}%"))
    # The discoveries are those of the whole cube, and not of each layer alone.
    k = field_of(maps, "k")
    maps = maps.assign({k.name: k.where(maps.changed | (k < 0), 1)})
    for ax, (layer, show) in zip(canvas.subplots(len(panels) // 2, 2).flat, panels, strict=True):
        jaxclust.plot.change_map(maps.isel(layer), show, fdr=None, ax=ax)
        labels = [f"{dim} {_text(maps[dim].values[j])}" for dim, j in layer.items()]
        ax.set_title(", ".join([ax.get_title("left"), *map(literal, labels)]), loc="left")

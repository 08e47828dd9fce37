"""The table that the arguments name."""

import argparse
import sys
from importlib.resources import files
from importlib.util import find_spec
from pathlib import Path

import jaxclust
from jaxclust.cli.parser import GENERATED_EXAMPLES
from jaxclust.tables.reading.options import ReadOptions
from jaxclust.tables.reading.sources import read_bytes, read_file
from jaxclust.tables.reading.table import Table

CUBE_SUFFIXES = (".nc", ".nc4", ".zarr")


def names_a_cube(args: argparse.Namespace) -> bool:
    """Whether `detect` is given a netCDF file or a Zarr store, and has the packages for it."""
    suffix = Path(vars(args).get("file") or "").suffix.lower()
    if "var" not in args or (args.var is None and suffix not in CUBE_SUFFIXES):
        return False
    for module in ("xarray", "dask"):
        if find_spec(module) is None:
            raise ValueError(f"A cube needs {module}: pip install 'jaxclust[xarray]'")
    return True


def open_table(args: argparse.Namespace, notes: list[str]) -> Table:
    """The table of the file, of the built-in example, or of standard input if that is a pipe."""
    options = ReadOptions(
        encoding=args.encoding,
        sep=args.sep,
        decimal=args.decimal,
        date_order=args.date_order,
        header=args.header,
        skip_lines=args.skip_lines,
        na=tuple(args.na or ()),
        sheet=args.sheet,
    )
    if args.example:
        if args.file:
            raise ValueError(f"Give either a file or --example, not both {args.file} and it.")
        if args.example in GENERATED_EXAMPLES:
            made = getattr(jaxclust.datasets, args.example.replace("-", "_"))()
            text = made.to_csv(index=made.ndim == 1)
            return read_bytes(f"{args.example} (generated data)", text.encode(), options, notes)
        example = files("jaxclust") / "datasets" / f"{args.example.replace('-', '_')}.csv"
        return read_bytes(args.example, example.read_bytes(), options, notes)
    if args.file is not None:
        return read_file(args.file, options, notes)
    if sys.stdin is not None and not sys.stdin.isatty() and (data := sys.stdin.buffer.read()):
        return read_bytes("standard input", data, options, notes)
    raise ValueError("No file is given. Name one right after the command, or see --example.")

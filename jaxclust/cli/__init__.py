"""The `jaxclust` command. Nothing heavy is imported until the arguments have been parsed."""

import argparse
import io
import os
import sys
import warnings
from collections.abc import Sequence
from importlib import import_module

from jaxclust.cli.console import as_flags, tell, working
from jaxclust.cli.parser import build_parser


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command. The exit status is 0, 1 for bad input, or 2 for bad usage."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    parser = build_parser()
    args = parser.parse_args(argv)
    if args.command is None:
        parser.print_help()
        return 2
    _reclaim_file(args)
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", UserWarning)
            return _run(args, caught)
    except BrokenPipeError:  # the reader has seen enough, as with `| head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except KeyboardInterrupt:
        tell("interrupted")
        return 130
    except OSError as error:
        cause = error.strerror or str(error)
        tell(f"error: {error.filename}: {cause}." if error.filename else f"error: {cause}.")
        return 1
    except (ValueError, TypeError) as error:
        tell(f"error: {as_flags(str(error), vars(args))}")
        return 1
    except (MemoryError, RuntimeError) as error:
        if isinstance(error, RuntimeError) and "RESOURCE_EXHAUSTED" not in str(error):
            raise
        tell("error: The job does not fit in memory.")
        return 1


def _reclaim_file(args: argparse.Namespace) -> None:
    """In `--columns a b data.csv` the list has swallowed the file. Take it back."""
    for flag in ("columns", "by", "time", "categories"):
        words = getattr(args, flag, None) or []
        if len(words) > 1 and args.file is None and not args.example:
            args.file = words.pop() if words[-1] == "-" or os.path.isfile(words[-1]) else None


def _run(args: argparse.Namespace, caught: list[warnings.WarningMessage]) -> int:
    from jaxclust.cli import cache, output
    from jaxclust.cli.inputs import names_a_cube, open_table

    os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")  # XLA logs each cache entry that it loads
    notes: list[str] = []
    if not (cube := names_a_cube(args)):
        output.check_targets(args)
    table = open_table(args, notes) if "file" in args and not cube else None
    with working():
        cache.configure(enabled=not args.no_cache)
        if cube:
            report = import_module("jaxclust.cli.commands.cube").run(args, notes)
        else:
            command = import_module(f"jaxclust.cli.commands.{args.command}")
            report = command.run(args) if table is None else command.run(args, table)
            output.write_files(report, args, table)
    notes = list(dict.fromkeys(notes))
    messages = cache.mend([str(w.message) for w in caught])
    alerts = list(dict.fromkeys(as_flags(message, vars(args)) for message in messages))
    try:
        if args.json:
            print(output.as_json(report.fields | {"notes": notes, "warnings": alerts}), flush=True)
        else:
            print("\n".join(report.lines), flush=True)
    finally:  # last, where a long summary does not push them out of sight
        for kind, texts in (("note", notes), ("warning", alerts)):
            for message in texts:
                tell(f"{kind}: {message}")
    return report.status

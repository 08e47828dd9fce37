"""Help, the files that are written, and the cache."""

import argparse
import csv
import errno
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest

from jaxclust.cli import cache, output
from jaxclust.cli.parser import build_parser
from jaxclust.cli.report import Report, figures, sketch, tabulate
from jaxclust.tables.reading.options import ReadOptions
from jaxclust.tables.reading.sources import read_bytes

ROOT = Path(__file__).parents[2]
COMMANDS = ["detect", "segment", "breaks", "kmeans", "medoids", "tree", "anticluster", "null"]
RISKY = 'name,=head,code,label\n=1+1,-2.5,007,Zoë\n@SUM(A1),3,012,"-x,y"\n+cmd,,013,-\n'


def python(*words, **variables):
    inherited = {name: value for name, value in os.environ.items() if "CACHE" not in name}
    environment = inherited | {"PYTHONPATH": str(ROOT)} | variables
    return subprocess.run(
        [sys.executable, *words], env=environment, capture_output=True, check=True
    )


def write(path, text=RISKY):
    table = read_bytes("in.csv", text.encode(), ReadOptions(), [])
    report = Report([], {}, {"label": np.array([0, -1, 1])}, print)
    output.write_files(report, argparse.Namespace(out=str(path), plot=None), table)


def test_help_imports_nothing_heavy():
    done = python("-X", "importtime", "-m", "jaxclust", "segment", "--help")
    imported = {line.split("|")[-1].strip() for line in done.stderr.decode().splitlines()}
    assert "argparse" in imported
    assert not imported & {"jax", "numpy", "pandas"}


@pytest.mark.parametrize("command", ["", *COMMANDS])
def test_every_help_has_examples_that_parse(run, command):
    lines = run(f"{command} --help").out.splitlines()
    examples = [line.split()[1:] for line in lines if line.startswith("  jaxclust ")]
    assert examples
    for words in examples:
        assert build_parser().parse_args(words).command == (command or words[0])


def test_text_stays_text_in_a_csv(tmp_path):
    write(tmp_path / "out.csv")
    text = (tmp_path / "out.csv").read_text("utf-8")
    assert list(csv.reader(text.splitlines())) == [
        ["\ufeffname", "'=head", "code", "label", "label_2"],
        ["'=1+1", "-2.5", "007", "Zoë", "0"],
        ["'@SUM(A1)", "3", "012", "'-x,y", ""],
        ["'+cmd", "", "013", "-", "1"],
    ]


def test_xlsx_and_parquet_keep_types(tmp_path):
    write(tmp_path / "out.xlsx")
    sheet = openpyxl.load_workbook(tmp_path / "out.xlsx").active
    assert [cell.value for cell in sheet[2]] == ["=1+1", -2.5, "007", "Zoë", 0]
    assert "f" not in {cell.data_type for row in sheet for cell in row}
    write(tmp_path / "out.parquet")
    frame = pd.read_parquet(tmp_path / "out.parquet")
    assert frame.iloc[0].tolist() == ["=1+1", -2.5, "007", "Zoë", 0]
    assert frame["label_2"].isna().tolist() == [False, True, False]


def test_a_failed_write_leaves_the_old_file(tmp_path, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    (path := tmp_path / "out.csv").write_text("old")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match=r"No space.*out\.csv"):
        write(path)
    assert [(file.name, file.read_text()) for file in tmp_path.iterdir()] == [("out.csv", "old")]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("in.csv --out ./in.csv", "is the input file"),
        ("in.csv --out soft.csv", "is the input file"),
        ("in.csv --out hard.csv", "is the input file"),
        ("- --out in.csv", "is the input file"),
        ("in.csv --out nowhere/out.csv", "not a folder"),
        ("in.csv --out folder.csv", "not a file"),
        ("in.csv --out out.docx", "must end in .csv"),
        ("in.csv --plot out.png", "jaxclust[plot]"),
        ("in.csv --out out.xlsx", "jaxclust[xlsx]"),
    ],
)
def test_bad_targets_are_refused_before_any_work(run, monkeypatch, flags, message):
    Path("in.csv").write_text(RISKY)
    Path("soft.csv").symlink_to("in.csv")
    Path("hard.csv").hardlink_to("in.csv")
    Path("folder.csv").mkdir()
    for absent in ("matplotlib", "openpyxl"):
        monkeypatch.setitem(sys.modules, absent, None)
    with open("in.csv") as redirected:
        monkeypatch.setattr("sys.stdin", redirected)
        assert message in run(f"breaks {flags}", 1).err
    assert Path("in.csv").read_text() == RISKY


def test_figures():
    assert figures([1234.567, 98765.4, np.nan]) == ["1,235", "98,765", "-"]
    assert figures([0.5, -0.00001, 0.25]) == ["0.5000", "0.0000", "0.2500"]
    assert figures([1e9 + 0.25, 1e9 + 1.5], spread=0.2) == ["1,000,000,000.25", "1,000,000,001.50"]
    assert figures([1.5e-9, 2e20]) == ["1.500e-09", "2.000e+20"]
    assert tabulate([("名前", ["a"]), ("n", [10])], left=1) == ["  名前   n", "  a     10"]


def test_a_sketch_has_a_gap_at_each_cut_and_fits_the_line():
    assert sketch(np.array([0, 1, np.nan, 7, 6]), np.array([3, 5])) == ["  ▁▂· █▇"]
    (line,) = sketch(np.arange(5000.0), np.array([1, 2, 4000, 5000]))
    assert len(line.split()) == 4 and 70 < len(line) <= 80


@pytest.mark.skipif(sys.platform != "linux", reason="the folders differ by system")
def test_where_the_cache_is_and_when_it_is_not_used(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    for name in ("XDG_CACHE_HOME", "JAXCLUST_CACHE"):
        monkeypatch.delenv(name, raising=False)
    folder = cache.prepare()
    assert folder == tmp_path / ".cache" / "jaxclust"
    assert folder.stat().st_mode & 0o777 == 0o700

    for age, name in enumerate(["jit_new-cache", "jit_old-cache", "notes.txt"]):
        (folder / name).write_text("123456")
        os.utime(folder / name, (100 - age, 100 - age))
    monkeypatch.setattr(cache, "_MOST_BYTES", 10)
    cache.prepare()
    assert {file.name for file in folder.iterdir()} == {"jit_new-cache", "notes.txt"}

    for mode in (0o707, 0o770):
        folder.chmod(mode)
        assert cache.prepare() is None
    folder.chmod(0o750)
    assert cache.prepare() == folder
    folder.parent.chmod(0o777)  # anyone could put another folder in its place
    assert cache.prepare() is None
    folder.parent.chmod(0o1777)  # but not with the sticky bit, as in /tmp
    assert cache.prepare() == folder
    for value in (str(folder / "notes.txt" / "below"), "off"):
        monkeypatch.setenv("JAXCLUST_CACHE", value)
        assert cache.prepare() is None


def test_mending_empties_the_cache_in_one_pass(tmp_path, monkeypatch):
    monkeypatch.setenv("JAXCLUST_CACHE", str(tmp_path))
    trims = []
    monkeypatch.setattr(cache, "_trim", lambda path, most: trims.append(most))
    assert cache.mend(["other", "Error reading persistent compilation cache entry"]) == ["other"]
    assert trims == [0]


def test_a_second_run_compiles_nothing_and_no_cache_writes_nothing(tmp_path):
    (tmp_path / "x.csv").write_text("höhe\n1\n2\n8\n9\n", "utf-8")
    line = ["segment", str(tmp_path / "x.csv"), "-k", "2", "--draws", "0"]
    script = (
        "import sys, jax, jaxclust.cli\n"
        "jax.monitoring.register_event_listener(lambda event, **_: print(event, file=sys.stderr))\n"
        "sys.exit(jaxclust.cli.main())"
    )
    variables = {"JAXCLUST_CACHE": str(tmp_path / "cache"), "PYTHONIOENCODING": "ascii"}
    first, second = (python("-c", script, *line, **variables) for _ in range(2))
    assert b"cache_misses" in first.stderr
    assert b"cache_hits" in second.stderr and b"cache_misses" not in second.stderr
    assert rb"h\xf6he: 2 segments" in first.stdout
    assert first.stdout == second.stdout
    for entry in (tmp_path / "cache").glob("jit_*-cache"):
        entry.write_bytes(entry.read_bytes()[:99])  # as a killed run leaves it
    third = python("-m", "jaxclust", *line, **variables)
    assert third.stdout == first.stdout and b"warning" not in third.stderr
    assert not list((tmp_path / "cache").glob("jit_*-cache"))
    python("-m", "jaxclust", *line, "--no-cache", JAXCLUST_CACHE=str(tmp_path / "unused"))
    assert not (tmp_path / "unused").exists()

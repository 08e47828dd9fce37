"""`jaxclust check`."""

import jax
import numpy as np
import pytest

from jaxclust.cli import main
from jaxclust.cli.known_answers import CASES


def test_the_wide_kernels_beside_the_cpus(run):
    found = run("check distances --kernels wide --problems 3 --device cpu --json").json
    (row,) = found["methods"]
    assert found["device"] == str(jax.devices()[0])
    assert (row["method"], row["kernel"], row["answer"]) == ("distances", "wide", "right")
    assert 0 < row["seconds"] != row["cpu_seconds"] > 0


def test_a_wrong_answer_or_an_error_sets_the_exit_status(run, monkeypatch, capsys):
    right = CASES["distances"]
    monkeypatch.setitem(CASES, "off", right._replace(solve=lambda x: 1.001 * right.solve(x)))
    monkeypatch.setitem(CASES, "broken", right._replace(solve=lambda x: 1 / 0))
    assert main(["check", "off", "broken", "distances", "--problems", "3"]) == 1
    out = capsys.readouterr().out
    verdicts = [line.split()[:3] for line in out.splitlines()[4:7]]
    assert [row[2] for row in verdicts] == ["WRONG", "FAILED", "right"]
    assert "1 of 3 methods" in out
    assert "broken: ZeroDivisionError" in out


@pytest.mark.parametrize(
    ("line", "text"), [("--device cpu:9", "no device 'cpu:9'"), ("sgment", "Choose from segment")]
)
def test_unknown_names(run, line, text):
    assert text in run(f"check {line}", status=1).err


def test_the_planted_cuts_are_judged_strictly():
    case = CASES["segment"]
    x = case.data(2)
    found = case.solve(x)
    assert case.is_right(found, x)
    assert not case.is_right(jax.tree.map(lambda a: np.roll(a, 1, axis=-1), found), x)

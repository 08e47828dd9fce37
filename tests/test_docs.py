"""The manual's examples run and print what it shows, and its links lead somewhere.

All `python` blocks of a page run in one namespace. If an `output` block follows one, or follows a
`sh` block whose last command is `jaxclust ...`, it must match what that prints. To write the
outputs afresh: `python -m tests.test_docs [docs/PAGE.md ...]`.
"""

import contextlib
import io
import re
import shlex
import sys
import tempfile
from decimal import Decimal
from pathlib import Path
from unittest import mock

import jax
import matplotlib
import matplotlib.pyplot as plt
import pandas as pd
import pytest

import jaxclust
from jaxclust import cli
from jaxclust.cli import cache

ROOT = Path(__file__).parents[1]
PAGES = [*sorted(ROOT.glob("*.md")), *sorted((ROOT / "docs").glob("*.md"))]
BODY = r"(?:(?!```).*\n)*"
EXAMPLE = re.compile(
    rf"^```(?P<language>python|sh)\n(?P<code>{BODY})```\n(?:\n```output\n(?P<shown>{BODY})```\n)?",
    re.MULTILINE,
)
DECIMAL = re.compile(r"(-?\d+\.\d+(?:e[-+]\d+)?|\de-\d+)")


def examples(page):
    found = EXAMPLE.finditer(page.read_text())
    return [each for each in found if each["language"] == "python" or each["shown"] is not None]


def run(page):
    """What each example of a page prints, with the settings that users have."""
    matplotlib.use("agg")
    names, printed = {"__name__": "__main__"}, []
    with (
        tempfile.TemporaryDirectory() as folder,
        contextlib.chdir(folder),
        jax.numpy_rank_promotion("allow"),
        pd.option_context("display.width", 100, "display.max_columns", 20),
        mock.patch.object(cache, "configure"),
        mock.patch.dict("os.environ", COLUMNS="100"),
    ):
        for number, example in enumerate(examples(page), 1):
            with contextlib.redirect_stdout(io.StringIO()) as out:
                if example["language"] == "python":
                    exec(compile(example["code"], f"{page.name}, block {number}", "exec"), names)
                else:
                    with contextlib.redirect_stderr(out):
                        assert cli.main(shlex.split(example["code"].split("jaxclust ")[-1])) == 0
            printed.append(re.sub(r" +\n", "\n", out.getvalue()))
    plt.close("all")
    return printed


def words(text, number=float):
    parts = DECIMAL.split(text)
    return [word for i, p in enumerate(parts) for word in ([number(p)] if i % 2 else p.split())]


def about(decimal):
    """Another processor or version of JAX may round the last digit shown the other way."""
    return pytest.approx(float(decimal), abs=1.01 * 10.0 ** Decimal(decimal).as_tuple().exponent)


@pytest.mark.parametrize("page", [page for page in PAGES if examples(page)], ids=lambda p: p.stem)
def test_examples_print_what_is_shown(page):
    for example, printed in zip(examples(page), run(page), strict=True):
        if example["shown"] is not None:
            assert words(printed) == words(example["shown"], about)


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.stem)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([\w./-]*)(?:#([\w-]+))?\)", page.read_text()):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]


def test_the_reference_lists_every_public_name():
    text = "".join(page.read_text() for page in PAGES)
    modules = [jaxclust, *(getattr(jaxclust, name) for name in jaxclust._SUBMODULES)]
    public = [f"{module.__name__}.{name}" for module in modules for name in module.__all__]
    assert sorted(re.findall(r"^::: (\S+)", text, re.MULTILINE)) == sorted(public)


def refresh(page):
    text = page.read_text()
    for example, printed in reversed(list(zip(examples(page), run(page), strict=True))):
        if example["shown"] is not None:
            text = text[: example.start("shown")] + printed + text[example.end("shown") :]
    page.write_text(text)


if __name__ == "__main__":
    for page in [Path(name).resolve() for name in sys.argv[1:]] or PAGES:
        if "```output" in page.read_text():
            refresh(page)

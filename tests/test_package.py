"""The shape of the package: what importing it does, and which way its imports point."""

import ast
import subprocess
import sys
from pathlib import Path

import jaxclust

LAYERS = ["core", "runtime", "costs", "geometry", "ordered", "inference", "detection", "clustering"]


def test_imports_point_up_the_layers():
    root = Path(jaxclust.__file__).parent
    for depth, layer in enumerate(LAYERS):
        for path in (root / layer).rglob("*.py"):
            for node in ast.walk(ast.parse(path.read_text())):
                if isinstance(node, ast.ImportFrom) and node.module.startswith("jaxclust"):
                    assert [*node.module.split("."), ""][1] in LAYERS[: depth + 1], path


def test_loading_every_name_imports_little_and_starts_no_backend():
    script = """
import sys, jaxclust
for name in jaxclust.__all__:
    assert getattr(jaxclust, name).__doc__, name
from jax._src import xla_bridge
assert not xla_bridge.backends_are_initialized()
assert not {"pandas", "matplotlib", "sklearn", "tqdm"} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", script], check=True, cwd=Path(__file__).parents[1])

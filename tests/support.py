"""Helpers that several test modules use."""

import contextlib
import json
from pathlib import Path

import jax
import numpy as np
import pytest
from jax.extend.core import jaxprs_in_params

import jaxclust
from jaxclust.runtime import selection

SHARED = Path(__file__).parents[2] / "shared"


def shared(path):
    """A file of the reference material that lies beside the checkout. Skips where it is absent."""
    if not (SHARED / path).exists():
        pytest.skip(f"../shared/{path} is absent")
    return SHARED / path


def expected():
    return json.loads(shared("reference/expected.json").read_text())


def assert_same(first, second, rtol=1e-9, atol=0):
    """Two results agree field by field."""
    for a, b in zip(jax.tree.leaves(first), jax.tree.leaves(second), strict=True):
        np.testing.assert_allclose(a, b, rtol=rtol, atol=atol)


def assert_lowers(function, *args):
    """The function lowers for CUDA and TPU from float32 input, and holds nothing for the CPU.

    Nor float64 or callbacks: x64 is on, so a stray float64 constant shows.
    """
    with jax.enable_x64():
        text = jax.export.export(jax.jit(function), platforms=["cuda", "tpu"])(*args).mlir_module()
    assert "xf64>" not in text
    assert "callback" not in text
    assert "xla_cpu" not in text and "inlineable" not in text
    return text


_compilations = []
jax.monitoring.register_event_duration_secs_listener(
    lambda event, seconds, **_: _compilations.append(event) if "compile" in event else None
)


@contextlib.contextmanager
def compiles_nothing():
    """Fails if the block traces, lowers or compiles anything."""
    selection.choose("cpu")  # a process tries the tuning once, on a tiny program
    before = len(_compilations)
    yield
    assert _compilations[before:] == []


def loop_trips(function, *args):
    """The steps that run one after another in the wide kernels. A `while` counts as infinite."""

    def count(jaxpr):
        total = 0
        for eqn in jaxpr.eqns:
            inner = [count(part) for part in jaxprs_in_params(eqn.params)]
            if eqn.primitive.name == "scan":
                total += eqn.params["length"] * max(sum(inner), 1)
            else:
                total += np.inf if eqn.primitive.name == "while" else sum(inner)
        return total

    with jaxclust.kernels("wide"):
        return count(jax.make_jaxpr(function)(*args).jaxpr)

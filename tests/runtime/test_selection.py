"""Which kernel runs, and what happens when JAX rejects the tuned one."""

import functools
import sys
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import jax
import numpy as np
import pytest

import jaxclust
from jaxclust import JaxclustWarning
from jaxclust.runtime import batching, compat, selection, staging, tracing
from jaxclust.runtime.cpu import backend
from tests.runtime.toy import LOSSES, SpreadKernel, X, spread

SINGLE = X.astype(np.float32)


def trial(key):
    return spread(jax.random.normal(key, (9,))).tuned


def test_the_override_passes_every_cache(monkeypatch):
    jitted = jax.jit(lambda x: spread(x).tuned)

    def staged():
        with monkeypatch.context() as patch:
            patch.setattr(staging, "LONG_WORK", 0)
            return spread(X[0]).tuned

    for call in (
        lambda: spread(X[0]).tuned,
        lambda: spread(X, batched=True).tuned,
        staged,
        lambda: jitted(SINGLE[0]),
        lambda: jax.vmap(jitted)(SINGLE),
        lambda: jaxclust.simulate(trial, 3, key=0),
    ):
        for choice in ("auto", "wide", "cpu", "wide"):
            with jaxclust.kernels(choice):
                assert set(np.ravel(call()).tolist()) == {choice != "wide"}


def test_the_override_belongs_to_one_thread():
    with jaxclust.kernels("wide"), ThreadPoolExecutor(1) as pool:
        assert pool.submit(spread, X[0]).result().tuned
        assert not spread(X[0]).tuned
    with pytest.raises(ValueError, match="'gpu' is not known"), jaxclust.kernels("gpu"):
        pass


def test_the_device_of_the_data_decides(monkeypatch):
    x, gpu = jax.device_put(SINGLE), SimpleNamespace(platform="gpu")
    monkeypatch.setattr("jaxclust.runtime.devices.default_device", lambda: gpu)
    assert not selection.for_device(SpreadKernel()).tuned
    assert spread(x, batched=True).tuned.all()


@pytest.mark.parametrize("platform", ["cpu", "cuda", "tpu"])
def test_only_an_export_for_the_cpu_holds_its_attributes(platform):
    function = jax.jit(jax.vmap(lambda x: spread(x).center))
    exported = jax.export.export(function, platforms=[platform])(SINGLE)
    assert ("frontend_attributes" in exported.mlir_module()) == (platform == "cpu")


def test_a_study_resumes_under_the_other_kernels(tmp_path):
    def loss(key):
        return spread(jax.random.normal(key, (9,))).loss

    first = jaxclust.simulate(loss, 40, key=0, checkpoint=tmp_path)
    with jaxclust.kernels("wide"):
        assert (jaxclust.simulate(loss, 50, key=0, checkpoint=tmp_path)[:40] == first).all()


def without_the_private_name(patch):
    patch.setitem(sys.modules, "jax.experimental.xla_metadata", None)


def without_the_options(patch):
    patch.setattr(backend, "ONE_THREAD", (("xla_no_such_option", "1"),))


def without_the_attributes(patch):
    def rejected(value, **attributes):
        return jax.ffi.ffi_call("unknown", jax.typeof(value), vmap_method="expand_dims")(value)

    patch.setattr(compat, "with_xla_attributes", rejected)


def concrete(x):
    with jaxclust.threads(1):
        return spread(x, batched=True)


def simulated(x):
    return jaxclust.simulate(lambda key: spread(x[0] + 0 * jax.random.normal(key)), 1, key=0)


@pytest.mark.parametrize(
    ("fault", "probed", "call", "columns"),
    [
        (without_the_private_name, None, concrete, 1),
        (without_the_private_name, True, concrete, 2),
        (without_the_private_name, True, jax.jit(jax.vmap(spread)), 3),
        (without_the_attributes, None, jax.jit(jax.vmap(spread)), 4),
        (without_the_attributes, True, concrete, 5),
        (without_the_attributes, True, simulated, 6),
        (without_the_options, True, concrete, 7),
    ],
)
def test_rejected_tuning_falls_back_with_one_warning(monkeypatch, fault, probed, call, columns):
    x = SINGLE[:2, :, None].repeat(columns, axis=2)[:, 1:]  # a shape that no cache has seen
    monkeypatch.setattr(selection, "_tuning_works", probed)
    fault(monkeypatch)
    with pytest.warns(JaxclustWarning, match="rejects jaxclust's CPU tuning") as caught:
        found, again = call(x), spread(X[0])
    assert len(caught) == 1
    assert not (found.tuned.any() or again.tuned)
    assert found.loss[0] == pytest.approx(8 * columns * X[0, 1:].var(), rel=1e-5)
    assert again.loss == pytest.approx(LOSSES[0])


def test_a_fault_of_the_callers_leaves_the_tuning_on(monkeypatch):
    monkeypatch.setattr(SpreadKernel, "finish", lambda *_: 1 / 0)
    batching._compile.cache_clear()
    with pytest.raises(ZeroDivisionError):
        spread(X[0])
    assert selection.choose("cpu") == "cpu"


def test_other_private_names_may_go_too(monkeypatch):
    monkeypatch.setattr(compat, "_warn_once", functools.cache(compat.warn))
    mesh, spec = jax.sharding.Mesh(jax.devices()[:1], ("b",)), jax.P("b")
    double = functools.partial(tracing.call_per_shard, lambda x: 2 * x)
    with pytest.warns(JaxclustWarning) as caught, monkeypatch.context() as patch:
        patch.delattr("jax._src.distributed.global_state")
        assert compat.coordination_client() is compat.coordination_client() is None
        patch.undo()
        patch.setitem(sys.modules, "jax._src.config", None)
        assert jax.shard_map(double, mesh=mesh, in_specs=spec, out_specs=spec)(np.ones(1)) == 2
    assert len(caught) == 2

"""The rules that every function inherits from core, on a toy kernel."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pytest
from jax import lax

import jaxclust
from jaxclust import JaxclustWarning, Status
from jaxclust.runtime import batching, devices, staging
from jaxclust.runtime.cpu import backend
from tests.runtime import toy
from tests.runtime.toy import LOSSES, X, spread
from tests.support import assert_lowers, assert_same, compiles_nothing


def test_batch_equals_loop_with_folded_keys():
    batch = spread(X, key=3, batched=True, extra=np.arange(37.0))
    np.testing.assert_allclose(batch.loss, LOSSES + np.arange(37))
    for i in (0, 36):
        alone = spread(X[i], key=jax.random.fold_in(jax.random.key(3), i), extra=float(i))
        assert_same(alone, jax.tree.map(lambda a, i=i: a[i], batch))


def test_types_in_match_types_out():
    assert spread([1, 2, 3]).loss.dtype == np.float64
    assert isinstance(spread(np.float32([1, 2, 3])).loss, np.float32)
    out = spread(jnp.array([1.0, 2.0, 3.0]))
    assert isinstance(out.loss, jax.Array)
    assert out.loss.dtype == np.float32
    assert not jax.config.jax_enable_x64
    assert repr(out).startswith("Spread(center=[2], loss=2, labels=[0, 0, 1]")


@pytest.mark.parametrize(
    "x",
    [
        pd.Series([1, None, 3], dtype="Int64"),
        pd.DataFrame({"a": pd.array([1.0, None, 3.0], dtype="Float64")}),
        pl.Series([1, None, 3]),
        pl.DataFrame({"a": [1.0, None, 3.0]}),
        np.ma.masked_equal([1, 7, 3], 7),
        [1, None, 3],
    ],
)
def test_nulls_are_missing(x):
    assert spread(x, missing="skip").loss == 2
    with pytest.raises(ValueError, match="NaN in row 1"):
        spread(x)


@pytest.mark.parametrize(
    ("x", "options", "error", "text"),
    [
        ([], {}, ValueError, "empty"),
        (np.zeros((2, 2, 2)), {}, ValueError, "batched=True"),
        (["a"], {}, TypeError, "real numbers"),
        (pd.DataFrame({"a": [1], "b": ["x"]}), {}, TypeError, "Column 'b'"),
        ([1, np.inf], {"missing": "skip"}, ValueError, "infinite value in row 1"),
        ([np.nan], {"missing": "skip"}, ValueError, "nothing is left"),
        ([1, 2], {"weights": [1, -1]}, ValueError, "-1 in row 1"),
        ([1, 2], {"weights": [0, 0]}, ValueError, "zero on every"),
        ([1, 2], {"weights": [1]}, ValueError, "each of 2 rows"),
        ([1, 2], {"key": 1.5}, TypeError, "key=1.5"),
    ],
)
def test_bad_input_names_its_cause(x, options, error, text):
    with pytest.raises(error, match=text):
        spread(x, **options)


def test_wide_input_warns_of_a_forgotten_batch():
    with pytest.warns(JaxclustWarning, match="batched=True") as caught:
        spread(np.zeros((3, 50)))
    assert caught[0].filename == toy.__file__


def test_a_bad_problem_spoils_only_itself():
    x, w = X.copy(), np.ones_like(X)
    x[2, 4], w[5, 0] = np.nan, -1
    with pytest.warns(JaxclustWarning, match="2 of 37"):
        out = spread(x, weights=w, batched=True)
    assert out.status[[2, 5]].tolist() == [Status.NONFINITE, Status.BAD_WEIGHTS]
    assert np.isnan(out.loss[[2, 5]]).all()
    assert (out.labels[[2, 5]] == -1).all()
    np.testing.assert_allclose(np.delete(out.loss, [2, 5]), np.delete(LOSSES, [2, 5]))


def test_ragged_lists():
    series = [np.arange(n) ** 2.0 for n in (3, 200, 70, 5, 129)]
    out = spread(series, weights=[np.full(len(s), 2.0) for s in series])
    np.testing.assert_allclose(out.loss, [2 * len(s) * s.var() for s in series])
    assert (out.labels >= 0).sum(axis=1).tolist() == [3, 200, 70, 5, 129]
    assert out.noise.tolist() == spread(X[:5], batched=True).noise.tolist()


@pytest.mark.smoke
def test_transforms_agree():
    x = jnp.asarray(X[:36], jnp.float32)
    mesh = jax.sharding.Mesh(np.array(jax.devices()[:1]), ("b",))
    spec = jax.sharding.PartitionSpec("b")

    def loss(x):
        return spread(x).loss

    def losses(x):
        return spread(x, batched=True).loss

    for function in (
        jax.vmap(loss),
        jax.jit(losses),
        lambda x: jax.vmap(jax.vmap(jax.jit(loss)))(x.reshape(6, 6, 9)).ravel(),
        lambda x: jax.vmap(losses)(x.reshape(6, 6, 9)).ravel(),
        lambda x: lax.map(loss, x),
        jax.shard_map(losses, mesh=mesh, in_specs=spec, out_specs=spec),
        jax.jit(jax.shard_map(jax.vmap(jax.jit(loss)), mesh=mesh, in_specs=spec, out_specs=spec)),
    ):
        np.testing.assert_allclose(function(x), LOSSES[:36], rtol=1e-5)
    slopes = 2 * (X - X.mean(axis=1, keepdims=True))[:36]
    np.testing.assert_allclose(jax.vmap(jax.grad(loss))(x), slopes, atol=1e-5)
    np.testing.assert_allclose(jax.grad(lambda x: jax.vmap(loss)(x).sum())(x), slopes, atol=1e-5)
    assert np.isnan(jax.grad(loss)(jnp.array([1.0, jnp.nan]))).all()
    assert_lowers(losses, x)


def per_shard(function):
    mesh = jax.sharding.Mesh(np.array(jax.devices()[:1]), ("b",))
    spec = jax.sharding.PartitionSpec("b")
    return jax.shard_map(jax.vmap(function), mesh=mesh, in_specs=spec, out_specs=spec)


def test_gradients_inside_shard_map():
    found = jax.jit(per_shard(jax.grad(lambda x: spread(x).loss)))(X[:2].astype(np.float32))
    np.testing.assert_allclose(found, 2 * (X - X.mean(axis=1, keepdims=True))[:2], atol=1e-5)


@pytest.mark.parametrize(
    "function",
    [
        lambda x: jaxclust.segment(x, 17, cost="l1").loss,
        lambda x: jaxclust.segment(x, 2, cost="rbf").loss,
        lambda x: jaxclust.scale(x)[0],
    ],
    ids=["l1", "rbf", "plain"],
)
def test_derivatives_pass_the_type_checks_of_shard_map(function):
    x = np.zeros((1, 520), np.float32)
    assert jax.eval_shape(jax.grad(lambda x: per_shard(function)(x).sum()), x).shape == x.shape


def test_concrete_data_inside_a_trace():
    far = X[0] + 1e9
    losses = jax.vmap(lambda extra: spread(far, extra=extra).loss)(jnp.arange(3.0))
    np.testing.assert_allclose(losses, LOSSES[0] + np.arange(3), rtol=1e-5)
    assert jax.jit(lambda y: y + spread([1, 2, 3]).loss)(1.0) == 3


def test_new_data_compiles_nothing():
    spread(X, batched=True), spread(X[0])
    with compiles_nothing():
        spread(X + 1, key=5, batched=True), spread(X[1], extra=2.0)


@pytest.mark.parametrize("unit", [1.0, 1e40, 1e-40])
def test_a_device_without_float64_keeps_the_digits(monkeypatch, unit):
    monkeypatch.setattr(devices, "has_float64", lambda device: False)
    out = spread((X + 1e9) * unit, batched=True, extra=unit**2)
    np.testing.assert_allclose(out.loss / unit**2, LOSSES + 1, rtol=1e-5)
    np.testing.assert_allclose(out.center[:, 0] / unit - 1e9, X.mean(axis=1), atol=1e-5)


def test_a_long_lone_problem_runs_in_stages_with_a_bar(monkeypatch, capsys):
    whole = spread(X[0])
    monkeypatch.setattr(staging, "LONG_WORK", 0)
    monkeypatch.setattr("jaxclust.runtime.progress._DELAY", 0)
    monkeypatch.delenv("JAXCLUST_PROGRESS")
    assert_same(spread(X[0]), whole)
    assert "/9" in capsys.readouterr().err


def test_old_programs_are_dropped_before_they_exhaust_the_process(monkeypatch):
    spread(X[0])
    monkeypatch.setattr(backend, "mappings_are_scarce", lambda: True)
    assert spread(np.arange(37.0)).loss == pytest.approx(37 * np.arange(37).var())
    assert batching._compile.cache_info().currsize == 1


def test_lone_problems_of_similar_lengths_share_a_program():
    x = np.arange(209.0)
    spread(x[:200], weights=x[:200] + 1, shares=True)
    with compiles_nothing():
        for n in range(201, 210):
            found = spread(x[:n], weights=x[:n] + 1, shares=True)
            assert found.labels.shape == (n,)
            assert found.center == pytest.approx(np.average(x[:n], weights=x[:n] + 1))


def test_ten_lone_series_are_segmented_by_one_program():
    x = np.repeat([0.0, 5.0, 1.0], [70, 80, 59])
    jaxclust.segment(x[:200], 3), jaxclust.segment_path(x[:200], 3, prefixes=True)
    with compiles_nothing():
        for n in range(201, 210):
            found, path = jaxclust.segment(x[:n], 3), jaxclust.segment_path(x[:n], 3, prefixes=True)
            assert (found.ends.tolist(), found.labels.shape) == ([70, 150, n], (n,))
            assert path.prefix_losses.shape == (3, n)
            assert_same(path.at(3), found, atol=1e-9)

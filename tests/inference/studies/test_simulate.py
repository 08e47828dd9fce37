"""`simulate` on one device."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxclust
from jaxclust import simulate
from jaxclust.runtime import devices
from tests.support import assert_lowers, assert_same

SIGNAL = np.repeat([0.0, 4.0], [5, 7])


def moments(key):
    x = jax.random.normal(key, (33,))
    return {"sum": jnp.exp(x).sum(), "top": (x.argmax(), x[:2] > 0), "none": None}


def keys(key, reps):
    return jax.vmap(jax.random.fold_in, (None, 0))(jax.random.key(key), np.arange(reps))


def test_replicate_i_draws_from_the_folded_key():
    study = simulate(moments, 700, key=3)
    assert_same(study, jax.jit(jax.vmap(moments))(keys(3, 700)), rtol=1e-5)
    assert isinstance(study["sum"], np.ndarray)
    assert (study["sum"].dtype, study["top"][1].shape, study["none"]) == ("float32", (700, 2), None)
    assert_same(simulate(moments, 700, key=jax.random.PRNGKey(3)), study, rtol=0)


@pytest.mark.parametrize(("reps", "chunk", "cores"), [(700, 1, 1), (700, 97, 3), (1, 10**6, 2)])
def test_no_bit_depends_on_chunks_cores_or_reps(monkeypatch, reps, chunk, cores):
    longer = jax.tree.map(lambda a: a[:reps], simulate(moments, 5000, key=3))
    monkeypatch.setattr(devices, "core_count", lambda: cores)
    assert_same(simulate(moments, reps, key=3, chunk=chunk), longer, rtol=0)


def test_a_trial_that_segments_and_closes_over_numpy_data():
    def trial(key):
        return jaxclust.segment(SIGNAL + 0.1 * jax.random.normal(key, (12,)), 2)

    study = simulate(trial, 300, key=0)
    assert isinstance(study, jaxclust.Segmentation)
    assert (study.ends == [5, 12]).all()
    assert study.loss.mean() == pytest.approx(0.1**2 * 10, rel=0.1)


def test_changed_data_is_seen_and_compiles_nothing(caplog):
    data = np.ones(3)

    def trial(key):
        return jnp.asarray(data).sum() + jax.random.bits(key) % 1

    assert simulate(trial, 2, key=0).tolist() == [3, 3]
    data *= 2
    with jax.log_compiles():
        assert simulate(trial, 3, key=1).tolist() == [6, 6, 6]
    assert "Compiling" not in caplog.text


def test_any_kind_of_result():
    def trial(key):
        return key, 1.5, jnp.zeros(0), jnp.bfloat16(2), jnp.ones(1, float)

    with jax.enable_x64():
        drawn, number, empty, narrow, wide = simulate(trial, 5, key=2)
    np.testing.assert_array_equal(jax.random.key_data(drawn), jax.random.key_data(keys(2, 5)))
    assert (number.tolist(), empty.shape) == ([1.5] * 5, (5, 0))
    assert (narrow.dtype, wide.dtype) == (jnp.bfloat16, np.float64)


def test_side_effects_happen_once_each_and_in_order():
    seen = []

    def trial(key):
        jax.debug.callback(lambda bits: seen.append(int(bits)), bits := jax.random.bits(key))
        return bits

    assert simulate(trial, 23, key=0, chunk=5).tolist() == seen


def test_transforms():
    def mean_square(scale):
        return simulate(lambda key: (scale * jax.random.normal(key)) ** 2, 300, key=1).mean()

    unit = mean_square(1.0)
    np.testing.assert_allclose(jax.vmap(mean_square)(jnp.arange(3.0)), [0, unit, 4 * unit], 1e-5)
    assert jax.jit(jax.grad(mean_square))(3.0) == pytest.approx(6 * unit, rel=1e-5)
    assert jax.jit(lambda y: y + mean_square(1.0))(0.0) == pytest.approx(unit, rel=1e-5)
    assert_lowers(lambda key: simulate(lambda k: jax.random.bits(k), 9, key=key), jax.random.key(0))


def test_progress(capsys):
    simulate(moments, 700, key=0, progress=False)
    assert capsys.readouterr().err == ""
    simulate(moments, 700, key=0, progress=True)
    assert "700/700" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("changes", "error", "text"),
    [
        ({"trial": 3}, TypeError, "function of one key"),
        ({"trial": lambda key: None}, ValueError, "no array"),
        ({"trial": lambda key: float(jax.random.normal(key))}, TypeError, "concrete"),
        ({"trial": lambda key: jnp.zeros(10**6), "reps": 10**9}, ValueError, "GB of memory"),
        ({"reps": 0}, ValueError, "reps=0"),
        ({"reps": 1e6}, TypeError, "reps=1000000.0"),
        ({"reps": 2**32}, ValueError, "at most"),
        ({"chunk": 0}, ValueError, "chunk=0"),
        ({"key": None}, TypeError, "key="),
        ({"progress": "yes"}, TypeError, "progress='yes'"),
        ({"checkpoint": True}, TypeError, "checkpoint=True"),
    ],
)
def test_bad_arguments(changes, error, text):
    with pytest.raises(error, match=text):
        simulate(**{"trial": moments, "reps": 5, "key": 0} | changes)


def test_a_traced_study_has_no_checkpoint(tmp_path):
    with pytest.raises(TypeError, match="outside jit"):
        jax.jit(lambda key: simulate(moments, 5, key=key, checkpoint=tmp_path))(1)


def test_a_trial_that_draws_with_numpy_is_told_to_use_jax():
    rng = np.random.default_rng(0)
    with pytest.warns(jaxclust.JaxclustWarning, match="does not use its key"):
        simulate(lambda key: jnp.asarray(rng.normal(size=3)).mean(), 5, key=0)
    with pytest.raises(TypeError, match=r"with jax\.random"):
        simulate(lambda key: np.random.default_rng(key).normal(), 5, key=0)

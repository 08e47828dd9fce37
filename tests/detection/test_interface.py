"""`detect` under batches, transforms and kernels, and with input that has no answer."""

import jax
import numpy as np
import pytest

import jaxclust
from jaxclust import Status
from tests.support import assert_lowers, assert_same, compiles_nothing

ROW = np.arange(60)
SIGNALS = np.stack(
    [
        0 * ROW,
        4 * (ROW >= 25),
        0.5 * np.abs(ROW - 30),
        4 * np.sin(ROW * np.pi / 3) + 5 * (ROW >= 40),
        np.array([0, 30, 36, 66, 72])[ROW // 12],
    ]
)
X = np.tile(SIGNALS, (52, 1)) + np.random.default_rng(0).normal(size=(260, 60))


def test_a_large_batch_gives_each_series_its_own_answer():
    x = X.copy()
    x[::7, 10:13] = np.nan
    found = jaxclust.detect(x, batched=True)
    for i in range(0, 260, 6):
        assert_same(found[i], jaxclust.detect(x[i]), rtol=1e-5, atol=1e-7)


def test_lone_series_and_small_batches_share_one_program():
    first = jaxclust.detect(X[1])
    with compiles_nothing():
        ragged = jaxclust.detect([X[1], X[2, :31], np.tile(X[0], 9)], batched=True)
        jaxclust.detect(X[:9], time=np.datetime64("2024-01-01") + ROW, period=7, batched=True)
    assert_same(ragged[0], first)
    assert ragged.ends[:, -1].tolist() == [60, 31, 540]


def test_the_wide_kernel_agrees_under_jit_and_vmap_in_float32():
    with jaxclust.kernels("wide"):
        traced = jax.jit(jax.vmap(lambda x: jaxclust.detect(x, max_k=3)))(X[:10].astype("f4"))
    assert traced.p_value.dtype == np.float32 and traced.ends.shape == (10, 3)
    wanted = jaxclust.detect(X[:10], batched=True)
    few = wanted.k <= 3
    assert (~few).sum() == 2 and (traced.k[~few] == 3).all()
    np.testing.assert_array_equal(traced.ends[few], wanted.ends[few, :3])
    np.testing.assert_array_equal(traced.model[few], wanted.model[few])
    np.testing.assert_allclose(traced.fitted[few], wanted.fitted[few], atol=0.01)
    np.testing.assert_allclose(traced.p_value, wanted.p_value, atol=0.002)


def test_it_lowers_for_accelerators():
    assert_lowers(lambda x: jaxclust.detect(x, max_k=3, batched=True), X[:4].astype("f4"))


@pytest.mark.parametrize(
    ("x", "status"),
    [
        ([], Status.EMPTY),
        ([np.nan] * 20, Status.EMPTY),
        ([1, 2, 9, 8], Status.TOO_SHORT),
        ([7.0] * 20, Status.CONSTANT),
    ],
)
def test_a_series_without_an_answer_says_why(x, status):
    with pytest.warns(UserWarning, match="No answer"):
        found = jaxclust.detect(x)
    assert found.status == status and found.k == -1 and np.isnan(found.p_value)
    assert str(found) == f"No answer: {found.reason}."


def test_a_bad_series_leaves_its_batch_alone():
    with pytest.warns(UserWarning, match="2 of 3"):
        found = jaxclust.detect(np.stack([ROW * 0.0, X[1], ROW + np.inf]), batched=True)
    assert found.status.tolist() == [Status.CONSTANT, Status.OK, Status.NONFINITE]
    assert found.discoveries().tolist() == [False, True, False]
    assert_same(found[1], jaxclust.detect(X[1]))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"model": "mean"}, "model"),
        ({"period": 1}, "at least 2"),
        ({"period": np.timedelta64(7, "D")}, "must hold dates"),
        ({"alpha": 5}, "alpha"),
        ({"min_size": 0}, "min_size"),
        ({"time": ROW[:5]}, "60 rows"),
        ({"time": np.where(ROW == 3, np.nan, ROW)}, "row 3"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        jaxclust.detect(X[0], **options)


def test_infinity_and_tracing_without_max_k_are_refused():
    with pytest.raises(ValueError, match="row 4"):
        jaxclust.detect(np.where(ROW == 4, np.inf, X[0]))
    with pytest.raises(ValueError, match="max_k"):
        jax.jit(jaxclust.detect)(X[0])

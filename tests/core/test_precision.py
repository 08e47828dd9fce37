"""Numbers that the working precision cannot hold as they are, and strict settings of JAX."""

import datetime

import jax
import numpy as np
import pandas as pd
import polars as pl
import pytest

import jaxclust
from jaxclust import JaxclustWarning
from jaxclust.runtime import devices
from tests.runtime.toy import LOSSES, X, spread

STEP = np.array([0, 0, 1, 1])
LARGE = 2**60 + STEP
GAPPY = [*LARGE.tolist(), None]
mixture = pytest.mark.skipif(np.finfo(np.longdouble).nmant < 63, reason="no long double here")


@pytest.mark.parametrize(
    "x",
    [
        LARGE,
        LARGE.tolist(),
        -(2**63) + STEP,
        np.uint64(2**64 - 2) + STEP.astype(np.uint64),
        pd.Series(LARGE),
        pd.DataFrame({"a": pd.array(LARGE, "UInt64")}),
        pl.DataFrame({"a": LARGE}),
        pytest.param(GAPPY, marks=mixture),
        pytest.param(pd.Series(pd.array(GAPPY, "Int64")), marks=mixture),
        pytest.param(pl.Series(GAPPY), marks=mixture),
        pytest.param(np.ma.masked_equal([*LARGE, 7], 7), marks=mixture),
        pytest.param(pd.DataFrame({"a": LARGE, "b": 0.5}), marks=mixture),
        pytest.param(pl.DataFrame({"a": LARGE, "b": [0.5] * 4}), marks=mixture),
    ],
)
def test_large_integers_keep_their_digits(x):
    found = spread(x, missing="skip")
    assert (found.labels[:4].tolist(), found.loss) == ([0, 0, 1, 1], 1)
    assert found.center.dtype == np.float64
    assert abs(found.center[0]) >= 2**60


def test_a_method_that_must_round_large_integers_says_so():
    with pytest.warns(JaxclustWarning, match="integers beyond 2"):
        jaxclust.scale(LARGE, "log")


def test_natural_breaks_of_such_numbers():
    assert jaxclust.natural_breaks(pl.Series(LARGE), 2).labels.tolist() == [0, 0, 1, 1]
    for unit in (1e-20, 1e20):
        with pytest.warns(JaxclustWarning, match="cannot represent the loss"):
            found = jaxclust.natural_breaks(np.float32([0, 1, 10, 11]) * np.float32(unit), 2)
        assert found.labels.tolist() == [0, 0, 1, 1]
        np.testing.assert_allclose(found.centers, [0.5 * unit, 10.5 * unit], rtol=1e-6)
    found = jaxclust.natural_breaks(jax.device_put(np.float32([0, 1, 10, 11])), 2)
    with jax.transfer_guard("disallow"):
        labels = found.predict([2.0, 0.0])
    assert labels.tolist() == [1, 0]


@mixture
def test_large_integers_in_a_ragged_batch():
    assert spread([LARGE, LARGE[1:3], np.array([0.0, 2, 4])]).loss.tolist() == [1, 0.5, 8]


@pytest.mark.parametrize("unit", [1e-30, 1e-20, 1e20, 1e36])
@pytest.mark.parametrize("float64", [True, False])
def test_float32_that_cannot_be_squared(monkeypatch, unit, float64):
    monkeypatch.setattr(devices, "has_float64", lambda device: float64)
    x = X.astype(np.float32)
    x[[3, 20]] *= np.float32(unit)
    with pytest.warns(JaxclustWarning, match="float32 cannot represent the loss"):
        found = spread(x, batched=True)
    assert found.loss.dtype == np.float32
    assert not found.status.any()
    np.testing.assert_array_equal(found.labels, X.mean(axis=1, keepdims=True) < X)
    np.testing.assert_allclose(found.center[:, 0], x.mean(axis=1, dtype=float), rtol=1e-4)
    np.testing.assert_allclose(found.loss[4:20], LOSSES[4:20], rtol=1e-5)
    np.testing.assert_array_equal(found.noise, spread(X, batched=True).noise)


def test_a_loss_that_float32_can_hold_brings_no_warning():
    found = spread([np.float32([0, 2e-12]), np.float32([1, 2, 3]), np.float32([0, 2e15])])
    np.testing.assert_allclose(found.loss, [2e-24, 2, 2e30], rtol=1e-6)


@pytest.mark.parametrize(
    "frame",
    [
        pd.DataFrame({"day": pd.date_range("2024-01-01", periods=2), "sales": [1, 2]}),
        pd.DataFrame({"day": ["2024-01-01", "2024-01-02"], "sales": [1, 2]}),
        pd.DataFrame({"day": [datetime.date(2024, 1, 1)], "sales": [1]}),
        pl.DataFrame({"day": [datetime.date(2024, 1, 1)], "sales": [1]}),
    ],
)
def test_a_column_of_dates_points_to_the_functions_for_it(frame):
    with pytest.raises(TypeError, match=r"Column 'day'.*jaxclust\.detect.*jaxclust\.tables"):
        spread(frame)


def test_strict_settings():
    x = X.astype(np.float32)
    x[2, 0] = np.nan
    placed, key = jax.device_put(x), jax.random.key(1)
    with (
        jax.transfer_guard("disallow_explicit"),
        jax.numpy_dtype_promotion("strict"),
        jax.debug_nans(True),
        jax.debug_key_reuse(True),
        jax.disable_jit(),
        pytest.warns(JaxclustWarning, match="1 of 37"),
    ):
        losses = spread(x, 1, batched=True).loss, spread(placed, key, batched=True).loss
    np.testing.assert_array_equal(*losses)

"""Dates out of order, and one column that drowns the others."""

import numpy as np
import pandas as pd
import pytest

import jaxclust
from jaxclust import JaxclustWarning, costs
from jaxclust.core.inputs import load
from jaxclust.costs.input_warnings import warn_of_one_column, warn_of_time_order

DAYS = pd.date_range("2024-01-01", periods=8)
STEP = pd.Series([0, 0, 0, 0, 5, 5, 5, 5], DAYS)
SHUFFLE = [4, 5, 0, 1, 2, 3, 7, 6]


def test_segment_keeps_the_order_of_shuffled_dates_and_warns():
    with pytest.warns(JaxclustWarning, match="dates of x are out of order"):
        found = jaxclust.segment(STEP.iloc[SHUFFLE], 3)
    assert found.ends.tolist() == [2, 6, 8]


@pytest.mark.parametrize(
    "index", [DAYS.tz_localize("UTC"), DAYS.to_period(), DAYS - DAYS[0], pd.Index(DAYS.date)]
)
def test_every_kind_of_time_in_every_kind_of_batch(index):
    series = pd.Series(STEP.to_numpy(), index)
    for x, batched in (
        (series.iloc[::-1].to_frame(), False),
        ([series, series.iloc[SHUFFLE][:5]], True),
        (pd.DataFrame([series.iloc[SHUFFLE]] * 2), True),
    ):
        with pytest.warns(JaxclustWarning, match="out of order"):
            warn_of_time_order(load(x, batched=batched))


def test_labels_that_are_no_times_may_stand_in_any_order(recwarn):
    for index in (SHUFFLE, list("hgfedcba"), DAYS[:4].repeat(2), DAYS.insert(3, pd.NaT)[:8]):
        warn_of_time_order(load(pd.Series(STEP.to_numpy(), index)))
    assert not recwarn


def columns(seed, noise, step=3):
    first, second = np.random.default_rng(seed).normal(size=(2, 240))
    return pd.DataFrame({"a": first + step * (np.arange(240) >= 100), "b": noise * second})


def test_segment_warns_that_one_column_carries_the_loss():
    with pytest.warns(JaxclustWarning, match="Column 'b' of x carries the loss"):
        jaxclust.segment(columns(0, 10_000), 2)
    for seed in range(20):
        with pytest.warns(JaxclustWarning, match="Column 1 of x carries"):
            warn_of_one_column(load([columns(seed, 1e4).values] * 20, batched=True), costs.L1())


def test_large_steps_constant_columns_and_costs_without_units_bring_no_warning(recwarn):
    for seed in range(20):
        for x in (columns(seed, 3), columns(seed, 1, step=1e6), columns(seed, 0)):
            warn_of_one_column(load(x), costs.L2())
        warn_of_one_column(load(columns(seed, 10_000)), costs.Normal())
    assert not recwarn

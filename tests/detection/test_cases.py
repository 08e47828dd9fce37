"""What `detect` finds, over many seeds. Series of one column share the program of a lone one."""

import numpy as np
import pandas as pd
import pytest

import jaxclust
from benchmarks import noise, tcpd
from jaxclust import Model
from tests import oracles
from tests.support import shared

SEEDS, ROW = 40, np.arange(240)


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture
def e(rng):
    return rng.normal(size=(SEEDS, len(ROW)))


def detect(x, **options):
    return jaxclust.detect(x, batched=True, **options)


def cut_at(found, *places, within=3):
    """For each series, whether it has these cuts and no others."""
    ends = np.pad(found.ends, ((0, 0), (0, len(places))))[:, : len(places)]
    return (found.k == len(places) + 1) & (np.abs(ends - places) <= within).all(axis=1)


def nine_in_ten(right):
    assert np.mean(right) >= 0.9


@pytest.mark.smoke
def test_a_season_does_not_hide_a_step(e):
    signal = 3 * np.sin(2 * np.pi * ROW / 24) + 1.5 * (ROW >= 150)
    found = detect(signal + 0.3 * e)
    nine_in_ten(cut_at(found, 150) & (found.period == 24) & (found.p_value < 0.001))
    assert np.median(found.sizes[:, 0]) == pytest.approx(1.5, abs=0.05)
    assert np.std(found.fitted - signal) < 0.1


def test_a_period_can_be_given_or_forbidden(e):
    x = 3.0 * (ROW % 7 > 4) + e[:10]
    assert (detect(x, period=7).period == 7).all()
    assert (detect(x, period=None).period == 0).all()


def test_spikes_are_outliers(e):
    x = 100 + e
    x[:, [60, 239]] = 150
    found = detect(x)
    nine_in_ten((found.k == 1) & (found.outliers == (x == 150)).all(axis=1))


def test_a_turn_is_one_change_of_slope(e):
    found = detect(0.1 * np.abs(ROW - 140) + 0.3 * e)
    nine_in_ten(cut_at(found, 140, within=6) & (found.model == Model.TREND))
    np.testing.assert_allclose(np.median(found.slopes[:, :2], axis=0), [-0.1, 0.1], atol=0.002)
    assert "the slope rose from -0.1" in str(found[0])


def test_a_jump_on_a_trend(e):
    found = detect(ROW + 5 * (ROW >= 100) + e)
    nine_in_ten(cut_at(found, 100) & (found.model == Model.TREND))
    assert np.median(found.sizes[:, 0]) == pytest.approx(5, abs=0.2)


def test_a_change_of_spread(e):
    found = detect(e * (1 + 2 * (ROW >= 120)))
    nine_in_ten(cut_at(found, 120, within=12) & (found.model == Model.SPREAD))
    assert np.median(found.sizes[:, 0]) == pytest.approx(2, abs=0.25)


def test_a_shift_in_the_last_rows_is_a_change(e):
    found = detect(e + 8 * (ROW >= 237))
    nine_in_ten(cut_at(found, 237, within=0) & ~found.outliers[:, 237:].any(axis=1))


def test_counts_whose_noise_grows_with_their_level(rng):
    rates = np.repeat([3, 300, 30], 80)
    nine_in_ten(cut_at(detect(rng.poisson(rates, (SEEDS, 240))), 80, 160))


def test_irregular_dates_with_gaps(rng, e):
    days = np.sort(rng.choice(2000, 240, replace=False))
    x = 3 * np.sin(2 * np.pi * days / 365.25) + 3 * (ROW >= 150) + 0.5 * e
    x[rng.random(x.shape) < 0.1] = np.nan
    found = detect(x, time=np.datetime64("2015-01-01") + days)
    nine_in_ten(cut_at(found, 150) & (np.abs(found.period - 365.25) < 3))
    assert np.isfinite(found.fitted).all()


@pytest.mark.parametrize("place", [200, 500, 620])
def test_a_step_within_two_years_of_days(rng, place):
    day = np.arange(730)
    x = 3 * np.sin(2 * np.pi * day / 365.25) + 3 * (day % 7 > 4) + 3 * (day >= place)
    found = detect(x + rng.normal(size=(SEEDS, 730)), time=np.datetime64("2022-01-01") + day)
    nine_in_ten(cut_at(found, place) & (found.period == 7))


def test_a_steep_turn_does_not_hide_a_season(e):
    found = detect(e[:, :60] + 4 * np.sin(ROW[:60] * np.pi / 6) - 5 * np.maximum(ROW[:60] - 30, 0))
    nine_in_ten(cut_at(found, 30) & (found.period == 12) & (found.p_value < 0.001))


def test_one_step_among_dates_is_no_year(rng):
    day = np.arange(730)
    x = 3 * (day >= 300) + rng.normal(size=(SEEDS, 730))
    found = detect(x, time=np.datetime64("2022-01-01") + day)
    nine_in_ten(cut_at(found, 300) & (found.period == 0))


def test_a_peak_each_december_is_a_season(e):
    month = ROW[:60]
    x = e[:, :60] + 8 * (month % 12 == 11) + 4 * (month >= 38)
    found = detect(x, time=pd.date_range("2018", periods=60, freq="MS"))
    nine_in_ten(cut_at(found, 38) & (found.period == 365.25) & ~found.outliers.any(axis=1))


def test_outliers_that_bunch_by_chance_are_no_change(e):
    calm = e + 12 * ((ROW >= 100) & (ROW < 103))
    nine_in_ten(cut_at(detect(calm), 100, 103, within=0))
    found = detect(calm + 12 * np.isin(ROW, [7, 22, 41, 55, 76, 131, 149, 170, 182, 205, 229]))
    nine_in_ten((found.k == 1) & (found.p_value > 0.01))


def test_units_and_duplicates_of_columns_do_not_matter(rng, e):
    x = e + 3 * (ROW >= 100)
    nine_in_ten(cut_at(detect(np.stack([x, 1e4 * rng.normal(size=x.shape)], axis=2)), 100))
    nine_in_ten(cut_at(detect(np.stack([x, 7 * x], axis=2)), 100))
    nine_in_ten(detect(np.stack([e, e], axis=2)).k == 1)


def test_many_clear_steps_are_all_found(rng):
    x = np.repeat(3 * rng.choice([-1, 1], (5, 25)).cumsum(axis=1), 40, axis=1)
    assert (np.abs(detect(x + rng.normal(size=x.shape)).k - 25) <= 1).all()


def test_a_long_series_gets_its_cuts_and_a_test(rng):
    row = np.arange(8000)
    x = rng.normal(size=(3, 8000)) + np.stack([0 * row, row >= 3000, np.abs(row - 5000) / 200])
    found = detect(x)
    assert found.k.tolist() == [1, 2, 2] and found.model[1:].tolist() == [Model.LEVEL, Model.TREND]
    assert found.p_value[0] > 0.05 > 1e-6 > found.p_value[1:].max()
    assert (np.abs(found.ends[1:, 0] - [3000, 5000]) < [20, 150]).all()


def test_a_long_series_tells_a_slow_season_from_even_steps(rng):
    row = np.arange(8000)
    wave, steps = 2 * np.sin(2 * np.pi * row / 500), 3.0 * (row // 500 % 2)
    found = detect(np.stack([wave + (row >= 5100), steps]) + rng.normal(size=(2, 8000)))
    assert found.period.tolist() == [500, 0] and found.k.tolist() == [2, 16]


@pytest.mark.parametrize(
    "name",
    ["t(3)", "Negative binomial", "AR(1), 0.8", "Trend of 0.05 SD a row", "Season, trend and gaps"],
)
def test_noise_raises_few_alarms(name, rng):
    """A coarse check: `benchmarks/detection.py` measures the rates."""
    assert np.mean(detect(noise.FAMILIES[name](rng, (150, 100))).p_value <= 0.05) < 0.1


def test_power_coverage_and_discoveries(rng):
    e, step = rng.normal(size=(200, 100)), np.arange(100) >= 50
    assert np.mean(detect(e + step).p_value <= 0.05) > 0.85
    changed = np.arange(200) < 150
    found = detect(e + 2 * step * changed[:, None])
    nine_in_ten(((found.low <= 50) & (found.high >= 50)).any(axis=1)[changed])
    assert np.median((found.high - found.low)[changed, 0]) <= 5
    nine_in_ten(found.discoveries()[changed])
    assert found.discoveries()[~changed].sum() <= 5


@pytest.mark.parametrize(
    ("model", "cost", "least"),
    [("level", "l2", 3), ("trend", "linear", 3), ("spread", "normal", 5)],
)
def test_the_cuts_are_the_optimum_of_their_model(model, cost, least, rng):
    row = np.arange(90)
    middle = (row >= 30) & (row < 65)
    x = rng.uniform(-1.7, 1.7, (8, 90))  # which has no outliers
    x = x * (1 + 4 * (row >= 45)) if model == "spread" else x + 3 * middle
    found = detect(x, model=model, period=None)
    assert (found.model == Model[model.upper()]).all() and (found.k > 1).all()
    for i, k in enumerate(found.k):
        best = jaxclust.segment(x[i], int(k), cost=cost, min_size=least)
        assert found[i].ends.tolist() == best.ends.tolist()


def test_the_cuts_agree_with_enumeration(rng):
    x = rng.uniform(-1, 1, (10, 24)) + 4 * (np.arange(24) >= rng.integers(4, 20, (10, 1)))
    found = detect(x, model="level")
    for i, k in enumerate(found.k):
        matrix = oracles.limited(oracles.cost_matrix(x[i, :, None]), 3)
        assert k > 1
        assert oracles.loss_of(matrix, found[i].ends) == pytest.approx(
            oracles.enumerated(matrix, k)
        )


def test_a_clear_step_in_a_short_series_is_cut(e):
    nine_in_ten(cut_at(detect(e[:, :20] + 5 * (ROW[:20] >= 10)), 10, within=1))


def test_series_without_noise():
    assert jaxclust.detect(1.0 * (ROW >= 77)).ends.tolist() == [77, 240]
    line = jaxclust.detect(0.1 * ROW)
    assert (line.k, line.period) == (1, 0)
    wave = jaxclust.detect(np.sin(ROW * np.pi / 6))
    assert (wave.k, wave.period) == (1, 12)


def test_offsets_and_units_change_nothing(e):
    x = np.round(100 * (e[0] + 3 * (ROW >= 100))).astype(np.int64)
    plain = jaxclust.detect(x)
    for moved, unit in ((x + 2**60, 1), (x * 1e-30, 1e-30), (1e9 - x * 1.0, -1)):
        found = jaxclust.detect(moved)
        assert found.ends.tolist() == plain.ends.tolist()
        np.testing.assert_allclose(found.sizes, plain.sizes * unit, rtol=1e-6)


def test_rows_are_sorted_by_their_dates():
    days = pd.date_range("2024-01-01", periods=8)
    series = pd.Series([0, 0, 0, 0, 5, 5, 5, 5], days).sample(frac=1, random_state=0)
    table = pd.DataFrame({"day": series.index, "sales": series.to_numpy()})
    for x in (series, table):
        found = jaxclust.detect(x)
        assert found.ends.tolist() == [4, 8]
        assert found.to_frame()["time"].tolist() == [days[4]]
        assert "At 2024-01-05, the level rose from 0.00 to 5.00." in str(found)


def test_a_wandering_series_has_cuts_that_noise_could_explain(e):
    found = detect(e.cumsum(axis=1))
    doubted = (found.k > 1) & (found.p_value > 0.05)
    assert doubted.mean() > 0.8
    assert "could have drawn" in str(found[int(doubted.argmax())])


def test_the_series_that_people_have_marked():
    _, series, marks = zip(*tcpd.real_series(shared("data/tcpd")), strict=True)
    found = detect(list(series))
    cuts = [found[i].ends[:-1] for i in range(len(series))]
    assert np.mean(list(map(tcpd.covering, marks, cuts, map(len, series)))) >= 0.71
    assert np.mean(list(map(tcpd.f1, marks, cuts))) >= 0.78

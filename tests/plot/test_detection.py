"""`plot.changes`, read back from the axes. The cases share one shape, so they compile once."""

import jax
import matplotlib.dates
import numpy as np
import pytest
from matplotlib.colors import same_color
from matplotlib.figure import Figure

import jaxclust
from jaxclust import plot
from jaxclust.core.results import replace

VISITS = jaxclust.datasets.web_visits()
PLACES = matplotlib.dates.date2num(VISITS.index)


@pytest.fixture
def ax():
    figure = Figure(figsize=(9, 4), dpi=30, layout="constrained")
    yield figure.subplots()
    figure.draw_without_rendering()


def lines(ax, label):
    return [line.get_xydata() for line in ax.lines if line.get_label().lstrip("_") == label]


def test_data_fit_outliers_and_intervals_lie_on_the_dates(ax):
    found = jaxclust.detect(VISITS.sample(frac=1, random_state=0))
    plot.changes(found, ax=ax)
    points = np.column_stack([PLACES, VISITS])
    (data,) = lines(ax, "data")
    assert np.isnan(data[:, 0]).sum() == 1  # the line breaks at the five missing days
    np.testing.assert_array_equal(data[~np.isnan(data[:, 0])], points[~found.outliers])
    np.testing.assert_array_equal(*lines(ax, "outlier"), points[found.outliers])
    curve = np.vstack(lines(ax, "fit with season"))[:, 1]
    np.testing.assert_array_equal(np.delete(curve, np.isnan(data[:, 0]).argmax() + 2), found.fitted)
    levels = [line[:, 1].mean() for line in lines(ax, "level")]
    assert levels == pytest.approx([1200, 1550, 1350], abs=25)
    spans = [(patch.get_x(), patch.get_x() + patch.get_width()) for patch in ax.patches]
    assert spans == list(zip(PLACES[found.low - 1], PLACES[found.high], strict=True))
    assert ax.texts[0].get_text() == "2024-03-18" and same_color(ax.texts[0].get_color(), "C1")
    assert ax.get_title("left").startswith("2 changes, p")


def test_a_trend_is_drawn_without_its_season(ax):
    days = PLACES - PLACES[0]
    trend = 3 * np.abs(days - 100)
    x = VISITS * 0 + trend + 30 * np.sin(2 * np.pi * days / 7)
    plot.changes(jaxclust.detect(x + np.random.default_rng(0).normal(size=len(x))), ax=ax)
    np.testing.assert_allclose(np.vstack(lines(ax, "trend"))[:, 1], trend, atol=6)


def test_a_far_outlier_does_not_flatten_the_rest_and_doubt_is_grey(ax):
    found = jaxclust.detect(VISITS.mask(VISITS.index == "2024-01-20", 10**6))
    plot.changes(replace(found, p_value=np.float64(0.4)), ax=ax)
    assert ax.get_ylim()[1] < 3000
    assert lines(ax, "far outlier")[0].tolist() == [[PLACES[19], 1]]
    assert ax.get_title("left") == "2 changes that noise could explain, p = 0.4"
    assert same_color(ax.texts[0].get_color(), "0.45")


def test_what_cannot_be_drawn_says_why(ax):
    found = jaxclust.detect(VISITS)
    bare = jax.tree.map(np.asarray, found)
    with pytest.raises(ValueError, match="Pass it as x="):
        plot.changes(bare)
    with pytest.raises(ValueError, match="x has 3 rows"):
        plot.changes(bare, [1, 2, 3])
    with pytest.raises(ValueError, match="column='sales' is none of"):
        plot.changes(found, column="sales")
    with pytest.raises(ValueError, match="since the series is constant"):
        plot.changes(replace(found, status=np.int32(jaxclust.Status.CONSTANT)))
    batch = jax.tree.map(lambda a: np.stack([a, a]), found)
    with pytest.raises(ValueError, match="Pass problem="):
        plot.changes(batch, VISITS)
    assert plot.changes(batch, VISITS, problem=1, ax=ax).get_xlabel() == "row"

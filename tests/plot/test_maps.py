import matplotlib.dates as mdates
import numpy as np
import pytest
import xarray as xr
from matplotlib.figure import Figure

from jaxclust.plot import change_map

DAY = np.datetime64("2020-03-01", "ns")


@pytest.fixture
def changes():
    """Two changes, one that noise could explain, two pixels without any, and one without data."""
    k = np.array([[2, 3, 2], [1, 1, -1]])
    maps = {
        "k": k,
        "p_value": np.array([[0, 1e-4, 0.3], [0.5, 0.9, np.nan]]),
        "size": np.array([[-2, 1, 0.5], [np.nan] * 3]),
        "date": np.where(k > 1, DAY, np.datetime64("NaT", "ns")),
    }
    coords = {"lat": [50.0, 49.0], "lon": [7.0, 8.0, 9.0]}
    return xr.Dataset({name: (["lat", "lon"], values) for name, values in maps.items()}, coords)


def drawn(*args, **options):
    ax = change_map(*args, ax=Figure().subplots(), **options)
    ax.figure.draw_without_rendering()
    return ax, *(np.ma.filled(layer.get_array(), np.nan) for layer in ax.collections)


@pytest.mark.parametrize(
    ("show", "first"), [("date", [mdates.date2num(DAY)] * 2), ("size", [-2, 1]), ("k", [1, 2])]
)
def test_only_discoveries_are_coloured_and_north_is_up(changes, show, first):
    ax, grey, colours = drawn(changes.transpose().chunk(), show)
    np.testing.assert_array_equal(colours, [[*first, np.nan], [np.nan] * 3])
    np.testing.assert_array_equal(~np.isnan(grey), [[0, 0, 1], [1, 1, 0]])
    assert (ax.get_xlim(), ax.get_ylim()) == ((6.5, 9.5), (48.5, 50.5))
    assert [text.get_text() for text in ax.get_legend().texts] == ["no change found", "no answer"]


def test_every_change_and_every_p_value_can_be_shown(changes):
    assert drawn(changes, "size", fdr=None)[2][0].tolist() == [-2, 1, 0.5]
    assert np.isfinite(np.log(drawn(changes, "p_value")[2])).sum() == 5


def test_an_image_a_line_of_stations_and_a_map_without_changes(changes):
    assert drawn(changes.drop_vars(["lat", "lon"]))[0].yaxis_inverted()
    assert drawn(changes.isel(lat=0), "size")[1][:2].tolist() == [-2, 1]
    assert np.isnan(drawn(changes.isel(lat=[1]))[2]).all()


def test_what_is_no_map_is_refused(changes):
    with pytest.raises(ValueError, match=r"changes.isel\(depth=0\)"):
        change_map(changes.expand_dims(depth=2))
    with pytest.raises(TypeError, match="needs the Dataset"):
        change_map(changes.k)

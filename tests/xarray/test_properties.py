"""Seeded property tests: how a cube is stored does not change what is found in it."""

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxclust
from tests.xarray.cubes import stack

SEEDED = settings(max_examples=10, derandomize=True, database=None, deadline=None)
FACTORS = st.sampled_from([1e-6, 1.0, 37.5, 1e4])


@st.composite
def storage(draw):
    """A function that shuffles, transposes and perhaps chunks the stack, and marks its gaps."""
    rng = np.random.default_rng(draw(st.integers(0, 99)))
    order = {dim: rng.permutation(size) for dim, size in stack().sizes.items()}
    dims = draw(st.permutations(list(order)))
    chunks = draw(st.none() | st.fixed_dictionaries(dict.fromkeys(dims, st.integers(3, 40))))
    unit, fill = draw(st.sampled_from(["s", "ns"])), draw(st.sampled_from([None, -9999.0]))

    def store(cube):
        cube = cube.assign_coords(time=cube.time.astype(f"datetime64[{unit}]"))
        if fill is not None:
            cube = cube.fillna(fill).assign_attrs(_FillValue=fill)
        cube = cube.isel(order).transpose(*dims)
        return cube if chunks is None else cube.chunk(chunks)

    return store


def assert_same_maps(found, wanted, exact, scaled):
    found = found.compute().sel(y=wanted.y, x=wanted.x)
    for name in exact:
        assert found[name].variable.broadcast_equals(wanted[name].variable), name
    for name, factor in scaled.items():
        ours = found[name].transpose(*wanted[name].dims)
        assert ours.values / factor == pytest.approx(wanted[name].values, rel=1e-5, nan_ok=True)


@SEEDED
@given(storage(), FACTORS)
def test_detect(changes, store, factor):
    found = jaxclust.xarray.detect(store((stack() + 3) * factor))
    exact = ["k", "date", "low", "high", "model", "status"]
    assert_same_maps(found, changes, exact, {"size": factor, "p_value": 1, "period": 1})


@SEEDED
@given(storage(), FACTORS)
def test_segment(store, factor):
    found = jaxclust.xarray.segment(store(stack() * factor), 2)
    wanted = jaxclust.xarray.segment(stack(), 2)
    assert_same_maps(found, wanted, ["ends", "start", "end"], {"means": factor, "loss": factor**2})


@SEEDED
@given(storage())
def test_natural_breaks(store):
    found = jaxclust.xarray.natural_breaks(store(stack()), 3).compute()
    wanted = jaxclust.xarray.natural_breaks(stack(), 3)
    found = found.sortby("time").sel(y=wanted.y, x=wanted.x).transpose(*wanted.dims)
    xr.testing.assert_equal(found.variable, wanted.variable)

"""Tests that need eight devices. `test_devices.py` runs them in a process that has so many."""

import contextlib
from unittest import mock

import jax
import numpy as np
import pytest
from jax.sharding import AxisType

import jaxclust
from jaxclust import JaxclustWarning, Status
from jaxclust.runtime import batching, devices
from tests import oracles
from tests.runtime.toy import X, spread
from tests.support import assert_same

BATCH = X[:32].astype(np.float32)


def placed(array, *spec, kind=AxisType.Auto):
    mesh = jax.make_mesh((4, 2), ("a", "b"), (kind, kind))
    return jax.device_put(array, jax.NamedSharding(mesh, jax.P(*spec)))


@contextlib.contextmanager
def host_reads():
    """The shapes of the arrays that are read back. A transfer guard cannot see this on a CPU."""
    shapes, kind = [], type(placed(BATCH))

    def recording(original):
        def read(self, *args, **options):
            shapes.append(self.shape)
            return original(self, *args, **options)

        return read

    with (
        mock.patch.object(kind, "_value", property(recording(kind._value.fget))),
        jax.transfer_guard("disallow"),
    ):
        yield shapes


@pytest.mark.parametrize(
    ("spec", "kind"),
    [
        ([("a", "b")], AxisType.Auto),
        ([("a", "b")], AxisType.Explicit),
        (["b"], AxisType.Auto),
        ([None], AxisType.Auto),
    ],
)
def test_a_batch_stays_where_it_is(kernel, spec, kind):
    x, extra = placed(BATCH, *spec, kind=kind), np.arange(32, dtype=np.float32)
    weights = placed(BATCH**2, *spec, kind=kind)
    with host_reads() as shapes:
        found = spread(x, key=3, extra=extra, weights=weights, batched=True)
    assert [shape for shape in shapes if shape] == [(32,)]  # the statuses
    for field in jax.tree.leaves(found):
        assert field.sharding.is_equivalent_to(x.sharding, field.ndim)
    assert np.all(found.tuned) == (kernel == "cpu")
    wanted = spread(BATCH, key=3, extra=extra, weights=BATCH**2, batched=True)
    assert_same(found, wanted, rtol=1e-5, atol=1e-6)


def test_series_that_are_split_between_devices_are_joined():
    x = placed(BATCH[:, :8], "a", "b", kind=AxisType.Explicit)
    with jax.set_mesh(x.sharding.mesh):
        found = spread(x, batched=True)
    assert found.labels.sharding.is_equivalent_to(x.sharding.update(spec=jax.P("a")), 2)
    np.testing.assert_allclose(found.loss, 8 * BATCH[:, :8].var(axis=1), rtol=1e-5)


def test_a_concrete_batch_inside_a_trace():
    x = placed(BATCH, "a")
    losses = jax.jit(lambda y: y + np.asarray(spread(x, batched=True).loss))(1.0)
    np.testing.assert_allclose(losses, 1 + 9 * BATCH.var(axis=1), rtol=1e-5)


def test_gaps_and_bad_problems():
    x = BATCH.copy()
    x[3, 1], x[30, 2] = np.nan, np.inf
    with pytest.warns(JaxclustWarning, match="1 of 32.*problem 30"):
        found = spread(placed(x, "a"), batched=True, missing="skip")
    assert found.status[30] == Status.NONFINITE
    assert found.loss[3] == pytest.approx(8 * np.nanvar(x[3]), rel=1e-5)


def test_integers_are_exact_and_come_back_in_the_callers_precision():
    steps = np.tile([0, 0, 1, 1], (8, 1))
    found = spread(placed(2**30 + steps.astype(np.int32), "a"), batched=True)
    assert (found.loss.dtype, found.loss.tolist()) == (np.float32, [1] * 8)
    with jax.enable_x64():
        x = placed(2**60 + steps, "a")
        found = spread(x, batched=True)
    assert (found.loss.sharding, found.loss.tolist()) == (x.sharding, [1] * 8)


def test_tiny_floats_get_right_labels():
    with pytest.warns(JaxclustWarning, match="cannot represent the loss"):
        found = spread(placed(BATCH * np.float32(1e-25), "a"), batched=True)
    np.testing.assert_array_equal(found.labels, BATCH.mean(axis=1, keepdims=True) < BATCH)


def test_lanes_follow_the_memory_of_the_device(monkeypatch):
    lanes, map_lanes, count = [], batching.map_lanes, batching.lane_count

    def recording(*args, **options):
        lanes.append(options["lanes"])
        return map_lanes(*args, **options)

    monkeypatch.setattr(batching, "map_lanes", recording)
    monkeypatch.setattr(batching, "lane_count", lambda n, size, _, on: count(n, size, "gpu", on))
    for memory in (2**30, 2048):
        monkeypatch.setattr(devices, "memory_of", lambda device, memory=memory: memory)
        found = spread(placed(BATCH[:28, :7], "a"), batched=True)
        np.testing.assert_allclose(found.loss, 7 * BATCH[:28, :7].var(axis=1), rtol=1e-5)
    assert lanes == [8, 4]


@pytest.mark.filterwarnings("ignore:1 of 32")
def test_segmentation_is_exact_with_ties_huge_steps_and_a_bad_series(kernel):
    x = BATCH.round()
    x[16:] = BATCH[16:] + np.float32(1e6) * (np.arange(9) > 3)
    x[0], x[1, 2] = 7, np.nan
    found = jax.device_get(jaxclust.segment(placed(x, ("a", "b")), 3, batched=True))
    assert found.ends[0].tolist() == [1, 2, 9] and found.status[1] == Status.NONFINITE
    for series, ends, loss in zip(x[2:], found.ends[2:], found.loss[2:], strict=True):
        matrix = oracles.cost_matrix(series)
        best = pytest.approx(oracles.enumerated(matrix, 3), rel=1e-4)
        assert oracles.loss_of(matrix, ends) == best and loss == best


def test_significance_draws_its_table_beside_the_data(kernel):
    series = BATCH + np.float32(3) * (np.arange(9) > 4) * (np.arange(32) % 2)[:, None].astype("f")
    x = placed(series, ("a", "b"))
    with host_reads() as shapes:
        found = jaxclust.significance(x, 2, key=0, draws=99, batched=True)
    assert not {shape for shape in shapes if {9, 99, 104} & set(shape)}
    assert found.segmentation.labels.sharding.is_equivalent_to(x.sharding, 2)
    wanted = jaxclust.significance(series, 2, key=0, draws=99, batched=True)
    assert_same(found, wanted, rtol=1e-4)
    assert found.segmentation.to_frame().index.equals(wanted.segmentation.to_frame().index)

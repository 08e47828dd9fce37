"""A batch for each method whose right answer is planted in it, for `jaxclust check`.

The groups lie so far apart, beside their bounded noise, that no other partition can be optimal.
Losses are recomputed here in NumPy.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

import jaxclust

ENDS = (30, 66, 96)
_SEGMENTS = np.repeat([0, 1, 2], np.diff(ENDS, prepend=0))
_CENTERS = np.array([[0, 0], [20, 0], [0, 20]])


class Case(NamedTuple):
    """How to make `count` problems, solve them as a batch, and judge the result in NumPy."""

    data: Callable[[int], np.ndarray]
    solve: Callable[[Any], Any]
    is_right: Callable[[Any, np.ndarray], Any]


def _planted(means: np.ndarray) -> Callable[[int], np.ndarray]:
    def data(count: int) -> np.ndarray:
        noise = np.random.default_rng(0).uniform(-1, 1, (count, *means.shape))
        return (means + noise).astype(np.float32)

    return data


_series = _planted(np.array([2, 22, 12])[_SEGMENTS])
_points = _planted(_CENTERS[_SEGMENTS])
_few_points = _planted(_CENTERS.repeat(4, axis=0))


def _squares(x: np.ndarray, ends: Any = ENDS) -> np.ndarray:
    parts = np.split(x.reshape(*x.shape[:2], -1).astype(float), ends[:-1], axis=1)
    return np.sum([part.shape[1] * part.var(axis=1).sum(axis=1) for part in parts], axis=0)


def _distances(x: np.ndarray) -> np.ndarray:
    return np.linalg.norm(x[:, :, None].astype(float) - x[:, None], axis=-1)


def _close(found: Any, wanted: Any) -> bool:
    return np.allclose(found, wanted, rtol=1e-4, atol=1e-5)


def _groups(labels: np.ndarray, wanted: np.ndarray = _SEGMENTS) -> bool:
    """Whether the labels make the wanted groups, under any numbering."""
    return bool(((labels[:, :, None] == labels[:, None]) == (wanted[:, None] == wanted)).all())


def _cuts(result: Any, x: np.ndarray) -> bool:
    return result.ends.shape[1] == len(ENDS) and bool((result.ends == ENDS).all())


def _least_squares(result: Any, x: np.ndarray) -> bool:
    return _groups(result.labels) and _close(result.loss, _squares(x))


def _best_medoids(result: Any, x: np.ndarray) -> bool:
    sums = [_distances(part).sum(axis=2).min(axis=1) for part in np.split(x, ENDS[:-1], axis=1)]
    return _groups(result.labels) and _close(result.loss, np.sum(sums, axis=0))


def _alike(result: Any, x: np.ndarray) -> bool:
    """Two groups of one size, with next to none of the variance between them."""
    signs = 2 * result.labels - 1
    between = ((signs[..., None] * x).mean(axis=1) ** 2).sum(axis=1)
    return not signs.sum(axis=1).any() and bool((between < 1e-4 * x.var(axis=1).sum(axis=1)).all())


def _call(name: str, *args: Any, **options: Any) -> Callable[[Any], Any]:
    return lambda x: getattr(jaxclust, name)(x, *args, batched=True, **options)


CASES = {
    "segment": Case(_series, _call("segment", 3), _least_squares),
    "segment-chosen": Case(_series, _call("segment", penalty=50.0), _least_squares),
    **{
        f"segment-{cost}": Case(_series, _call("segment", 3, cost=cost), _cuts)
        for cost in ("l1", "normal", "linear", "rbf")
    },
    "segment-path": Case(
        _series,
        _call("segment_path", 3),
        lambda path, x: _close(path.losses[:, ::2].T, [_squares(x, ENDS[-1:]), _squares(x)]),
    ),
    "significance": Case(
        _series,
        _call("significance", 3, key=0, draws=999),
        lambda test, x: _close(test.p_value, 0.001) and _cuts(test.segmentation, x),
    ),
    "cut-intervals": Case(
        _series,
        _call("cut_intervals", 3, key=0, draws=39),
        lambda found, x: ((found.low == ENDS[:-1]) & (found.high == ENDS[:-1])).all(),
    ),
    "detect": Case(
        _series,
        _call("detect"),  # which may add a small change, as any test at a level of 5% does
        lambda found, x: all((found.ends == end).any(axis=1).all() for end in ENDS),
    ),
    "natural-breaks": Case(_series, _call("natural_breaks", 3), _least_squares),
    "kmeans": Case(_points, _call("kmeans", 3, key=0), _least_squares),
    "kmedoids": Case(_points, _call("kmedoids", 3), _best_medoids),
    "exact-clusters": Case(
        _few_points,
        _call("exact_clusters", 3),
        lambda found, x: _close(found.loss, _squares(x, (4, 8, 12))),
    ),
    "linkage": Case(
        _points,
        lambda x: jaxclust.cut_tree(jaxclust.linkage(x, batched=True), 3, batched=True),
        lambda labels, x: _groups(labels),
    ),
    "anticluster": Case(_points, _call("anticluster", 2, key=0), _alike),
    "distances": Case(_points, _call("distances"), lambda found, x: _close(found, _distances(x))),
}

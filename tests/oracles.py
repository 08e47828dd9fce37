"""Segment costs in plain NumPy, and segmentation by enumeration."""

import itertools

import numpy as np
from scipy.spatial.distance import pdist, squareform
from scipy.special import huber, xlogy

from jaxclust import costs


def _mean(x, w):
    return (w @ x / w.sum())[None]


def _l2(x, w, whole):
    x = x - x[:1]
    return w @ ((x - _mean(x, w)) ** 2).sum(axis=1)


def _l1(x, w, whole):
    return sum(min(w @ np.abs(column - middle) for middle in column) for column in x.T)


def _huber(x, w, whole):
    total = 0
    for column, every in zip(x.T, whole.T, strict=True):
        threshold, column = 1.345 * np.median(np.abs(np.diff(every))) / 0.9539, column - column[0]
        knots = np.sort(np.append(column - threshold, column + threshold))
        slopes = np.clip(knots[:, None] - column, -threshold, threshold) @ w
        total += 2 * w @ huber(threshold, column - np.interp(0, slopes, knots))
    return total


def _normal(x, w, whole):
    if len(x) <= x.shape[1]:
        return np.inf
    floors = [np.diff(np.unique(column)).min() ** 2 / 12 for column in whole.T]
    total = 0
    for i, floor in enumerate(floors):
        variance = _regress(x[:, :i], x[:, i : i + 1], w) / w.sum()
        total += np.log(max(variance, floor)) + min(variance / floor - 1, 0)
    return w.sum() * total


def _regress(covariates, y, w):
    root = np.sqrt(w)[:, None]
    design, y = np.hstack([np.ones((len(y), 1)), covariates - covariates[:1]]), y - y[:1]
    return ((root * (y - design @ np.linalg.lstsq(root * design, root * y)[0])) ** 2).sum()


def _poisson(x, w, whole):
    return 2 * w @ (xlogy(x, x) - xlogy(x, _mean(x, w))).sum(axis=1)


def _negative_binomial(x, w, whole):
    """For a size of 3, which `resolved` gives the cost."""
    mean = _mean(x, w)
    return -2 * w @ (xlogy(x, mean / (mean + 3)) + 3 * np.log(3 / (mean + 3))).sum(axis=1)


def _exponential(x, w, whole):
    return 2 * w.sum() * np.log(_mean(x, w)).sum()


def _bernoulli(x, w, whole):
    return -2 * w @ (xlogy(x, _mean(x, w)) + xlogy(1 - x, _mean(1 - x, w))).sum(axis=1)


def _rbf(x, w, whole):
    squares = pdist(whole, "sqeuclidean")
    gram = np.exp(-squareform(pdist(x, "sqeuclidean")) / np.median(squares[squares > 0]))
    return w.sum() - w @ gram @ w / w.sum()


COSTS = {
    "l2": _l2,
    "l1": _l1,
    "huber": _huber,
    "normal": _normal,
    "poisson": _poisson,
    "negative-binomial": _negative_binomial,
    "exponential": _exponential,
    "bernoulli": _bernoulli,
    "linear": None,
    "rbf": _rbf,
}


def resolved(cost):
    """What to pass as `cost=` to get the definition of that name."""
    return costs.NegativeBinomial(3) if cost == "negative-binomial" else cost


def sample(cost, shape, rng):
    """Data in the domain of the cost."""
    if cost in ("poisson", "negative-binomial"):
        return rng.poisson(4, shape).astype(float)
    if cost == "bernoulli":
        return (rng.random(shape) < 0.5).astype(float)
    return rng.exponential(size=shape) if cost == "exponential" else rng.normal(size=shape)


def cost_matrix(x, cost="l2", weights=None, covariates=None):
    """Entry [i, j] is the cost of x[i:j], each worked out from its own rows."""
    x = np.asarray(x, float).reshape(len(x), -1)
    n = len(x)
    w = np.where(np.isnan(x).any(axis=1), 0, np.ones(n) if weights is None else weights)
    covariates = np.arange(n)[:, None] if covariates is None else covariates
    matrix = np.full((n + 1, n + 1), np.inf)
    for i, j in itertools.combinations(range(n + 1), 2):
        rows = i + np.flatnonzero(w[i:j])
        if not len(rows):
            matrix[i, j] = np.inf if cost == "normal" else 0
        elif cost == "linear":
            matrix[i, j] = _regress(covariates[rows], x[rows], w[rows])
        else:
            matrix[i, j] = COSTS[cost](x[rows], w[rows], x[w > 0])
    return matrix


def loss_of(matrix, ends):
    ends = np.unique(ends)
    return matrix[np.append(0, ends[:-1]), ends].sum()


def limited(matrix, min_size=1, max_size=None):
    sizes = np.arange(len(matrix))[None] - np.arange(len(matrix))[:, None]
    return np.where((sizes >= min_size) & (sizes <= (max_size or np.inf)), matrix, np.inf)


def enumerated(matrix, k):
    """The least loss over every way to make k segments."""
    n = len(matrix) - 1
    return min(loss_of(matrix, [*cuts, n]) for cuts in itertools.combinations(range(1, n), k - 1))


def recurred(matrix, max_k):
    """The least loss for each k by the textbook recurrence, for series too long to enumerate."""
    layers = [matrix[0]]
    for _ in range(max_k - 1):
        layers.append((layers[-1][:, None] + matrix).min(axis=0))
    return np.array(layers)[:, -1]

"""`natural_breaks` against enumeration, a plain recurrence and ckwrap."""

import itertools
from fractions import Fraction

import ckwrap
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

from jaxclust import JaxclustWarning, Status, kernels, natural_breaks
from jaxclust.ordered.breaks.cpu import search
from tests.support import assert_lowers, assert_same, compiles_nothing

NINE = np.array([21.0, 1, 12, 0, 10, 22, 2, 20, 11])
LONG = 1500


def samples(n, seed=0):
    """Variables that are smooth, clustered, tied, heavy-tailed or nearly tied between optima."""
    r = np.random.default_rng(seed)
    noise, groups = r.normal(size=n), r.integers(4, size=n)
    return np.stack(
        [
            noise,
            noise + 1e9,
            noise + 8 * groups,
            noise + 1e6 * groups,
            r.permutation(n) + 0.0,
            np.round(5 * noise) + np.arange(n) % 7,
            r.standard_cauchy(n),
            np.exp(4 * noise),
            np.where(np.arange(n) % 3, noise, -3e38),
            np.where(np.arange(n) < 2, 10.0 ** (20 + 9 * (np.arange(n) % 2)), noise),
        ]
    )


def class_cost(x, w, cost):
    """Exact for fractions."""
    if cost == "l1":
        order = np.argsort(x)
        median = x[order][np.argmax(2 * np.cumsum(w[order]) >= w.sum())]
        return (w * abs(x - median)).sum()
    x = x - x[np.argmax(w)]
    return (w * (x - (w * x).sum() / w.sum()) ** 2).sum()


def loss_of(x, w, labels, cost):
    x, w = np.asarray(x, float), np.asarray(w, float)
    return sum(class_cost(x[labels == i], w[labels == i], cost) for i in set(labels[w > 0]))


def by_enumeration(x, w, k, cost):
    order = np.argsort(x[w > 0])
    x, w = (np.array([Fraction(v) for v in a[w > 0][order]]) for a in (x, w))
    costs = {
        (i, j): class_cost(x[i:j], w[i:j], cost)
        for i, j in itertools.combinations(range(len(x) + 1), 2)
    }
    every = itertools.combinations(range(1, len(x)), min(k, len(x)) - 1)
    return float(min(sum(map(costs.get, itertools.pairwise((0, *c, len(x))))) for c in every))


def by_recurrence(x, w, k, cost):
    """Fisher's recurrence over every pair of positions, each class measured from its last value."""
    order = np.argsort(x)
    x, w = np.asarray(x, float)[order], np.asarray(w, float)[order]
    best = np.full((k + 1, len(x) + 1), np.inf)
    best[:, 0] = 0
    for end in range(1, len(x) + 1):
        depth, own = (x[end - 1] - x[:end])[::-1], w[:end][::-1]
        weight, moment = np.cumsum(own), np.cumsum(own * depth)
        if cost == "l2":
            costs = np.cumsum(own * depth**2) - moment**2 / weight
        else:
            m = np.searchsorted(weight, weight / 2)
            costs = moment - 2 * moment[m] - depth[m] * (weight - 2 * weight[m])
        best[1:, end] = (best[:-1, :end] + costs[None, ::-1]).min(axis=1)
    return best[k, -1]


def assert_optimal(classes, x, w, cost, optimum, tolerance):
    for i in range(len(x)):
        labels, k = classes.labels[i], classes.k[i]
        true = loss_of(x[i], w[i], labels, cost)
        assert true == pytest.approx(optimum(x[i], w[i]), rel=tolerance, abs=0), i
        assert classes.loss[i] == pytest.approx(true, rel=tolerance, abs=0), i
        assert classes.sizes[i, :k].tolist() == np.bincount(labels).tolist()
        counted = x[i][w[i] > 0], labels[w[i] > 0]
        tops = [counted[0][counted[1] == label].max() for label in range(k)]
        assert classes.edges[i, : k + 1].tolist() == [counted[0].min(), *tops]
    np.testing.assert_array_equal(classes.predict(x), classes.labels)


@pytest.mark.filterwarnings("ignore:.*fewer than k=3 distinct")
@pytest.mark.parametrize("cost", ["l2", "l1"])
def test_equals_enumeration(cost, kernel):
    r = np.random.default_rng(1)
    x = np.vstack([*(samples(9, seed) for seed in range(3)), r.integers(4, size=(34, 9))])
    w = r.choice([0, 1, 1, 2, 0.3, 1e-3, 1e6], x.shape)
    w[:, 0] = 1
    classes = natural_breaks(x, 3, cost=cost, weights=w, batched=True)
    assert_optimal(classes, x, w, cost, lambda x, w: by_enumeration(x, w, 3, cost), 1e-9)


@pytest.mark.parametrize(
    ("n", "cost", "dtype", "weighted"),
    [
        (100, "l2", np.float32, False),
        pytest.param(LONG, "l2", np.float64, True, marks=pytest.mark.smoke),
        (LONG, "l2", np.float32, False),
        (LONG, "l1", np.float32, False),
    ],
)
def test_equals_the_plain_recurrence(n, cost, dtype, weighted, monkeypatch, kernel):
    if weighted:  # so little room that the cuts are pinned a few at a time
        monkeypatch.setattr(search, "table_size", lambda size, most: size + most + 2)
    x = np.delete(samples(n), 1, axis=0).astype(dtype) if dtype == np.float32 else samples(n)
    w = np.random.default_rng(2).lognormal(size=x.shape) if weighted else np.ones_like(x)
    classes = natural_breaks(x, 6, cost=cost, weights=w if weighted else None, batched=True)
    assert classes.loss.dtype == dtype
    tolerance = 1e-9 if dtype == np.float64 else 1e-4
    assert_optimal(classes, x, w, cost, lambda x, w: by_recurrence(x, w, 6, cost), tolerance)


def test_long_variables_have_the_loss_of_ckwrap():
    for x in samples(140_000)[[0, 2, 4]]:
        theirs = ckwrap.ckmeans(x, 12)
        loss = loss_of(x, np.ones(len(x)), theirs.labels, "l2")
        assert natural_breaks(x, 12).loss == pytest.approx(loss, rel=1e-9)


def test_the_kernels_break_ties_alike():
    """Evenly spaced values have many optima. The last class starts as early as it can."""
    x = np.stack([np.where(np.arange(LONG) < n, np.arange(LONG), np.nan) for n in (8, 601, 1499)])
    for choice in ("cpu", "wide"):
        with kernels(choice):
            sizes = natural_breaks(x, 6, missing="skip", batched=True).sizes
        assert sizes.tolist() == [[1] * 4 + [2] * 2, [100] * 5 + [101], [249] + [250] * 5]


@pytest.mark.parametrize(("offset", "unit"), [(1e5, 1), (0, 2.0**-600), (0, 2.0**500)])
def test_offsets_and_units(offset, unit, kernel):
    classes = natural_breaks((NINE + offset) * unit, 3)
    assert (classes.edges / unit - offset).tolist() == [0, 2, 12, 22]
    assert classes.centers / unit - offset == pytest.approx([1, 11, 21])
    assert classes.loss == pytest.approx(6 * unit**2)
    with compiles_nothing():  # short lone problems share one size
        assert natural_breaks(NINE[:7], 3).labels.tolist() == [2, 0, 1, 0, 1, 2, 0]


def test_fewer_distinct_values_than_classes(kernel):
    with pytest.warns(JaxclustWarning, match="only 2 distinct values"):
        classes = natural_breaks([5, 0, 0, 0, 5, 5, 5, 0, 5], 3)
    assert (classes.k, classes.edges.tolist(), classes.sizes.tolist()) == (2, [0, 0, 5], [4, 5])
    with pytest.warns(JaxclustWarning, match="only 1 distinct"):
        assert natural_breaks(np.full(9, 7.0), 3).centers.tolist() == [7]
    one = natural_breaks([3.0], 1)
    assert (one.labels.tolist(), one.edges.tolist(), one.loss) == ([0], [3, 3], 0)


def test_predict_and_to_frame():
    classes = natural_breaks(pd.Series([-7, 2, 3, 4, 2, 3, 4, 50, 52]), 3)
    assert classes.predict([-99, -7, -6.9, 4, 4.1, np.inf, None]).tolist() == [0, 0, 1, 1, 2, 2, -1]
    assert classes.predict(3) == 1
    assert classes.predict([[3, 51], [51, -7]]).tolist() == [[1, 2], [2, 0]]
    assert jax.jit(classes.predict)(jnp.array([3.0, 51])).tolist() == [1, 2]
    assert classes.to_frame().round(9).to_dict("list") == {
        "lower": [-7, -7, 4],
        "upper": [-7, 4, 52],
        "center": [-7, 3, 51],
        "size": [1, 6, 2],
    }


def test_missing_rows_zero_weights_and_a_ragged_batch(kernel):
    x = [np.array([9, np.nan, 0, 1, 8, 99]), np.array([4.0, np.inf]), np.array([2.0, 6, 3, 4, 20])]
    w = [np.array([1, 1, 0, 3, 1, 0]), np.ones(2), np.ones(5)]
    with pytest.warns(JaxclustWarning, match="1 of 3 problems are not OK"):
        classes = natural_breaks(x, 2, cost="l1", weights=w, missing="skip")
    assert classes.status.tolist() == [Status.OK, Status.NONFINITE, Status.OK]
    assert classes.labels.tolist() == [[1, -1, 0, 0, 1, 1], [-1] * 6, [0, 0, 0, 0, 1, -1]]
    assert classes.centers[[0, 2]].tolist() == [[1, 8.5], [3.5, 20]]
    assert classes.sizes[0].tolist() == [2, 3]
    assert classes.predict([0, 7]).tolist() == [[0, 1], [-1, -1], [0, 1]]
    assert classes.to_frame().index.tolist() == [(0, 0), (0, 1), (2, 0), (2, 1)]


def test_weighted_variables_with_gaps_share_a_compilation():
    x, w = np.array([9, np.nan, 0, 1, 8, 99]), np.array([1, 1, 0, 3, 1, 0])
    assert natural_breaks(x, 2, weights=w, missing="skip").labels.tolist() == [1, -1, 0, 0, 1, 1]
    with compiles_nothing():
        shorter = natural_breaks(x[:5], 2, weights=w[:5], missing="skip")
    assert shorter.labels.tolist() == [1, -1, 0, 0, 1]


def test_k_is_chosen_in_any_units(kernel):
    r = np.random.default_rng(3)
    cases = [(r.normal(size=240) + 7 * (np.arange(240) % k), k) for k in (1, 2, 3, 4, 5)]
    cases += [(np.round(2 * r.normal(size=240)), 1), (np.full(240, 7.0), 1)]
    cases += [(np.tile([1.0, 5, 9], 80), 3), (np.array([0.0, 1, 0, 1, 10, 11, 10, 11]), 2)]
    cases += [(NINE, 3), (np.array([4.0]), 1)]
    x = np.stack([np.append(x, np.full(240 - len(x), np.nan)) for x, _ in cases])
    for unit in (1e-8, 1, 1e8):
        classes = natural_breaks(x * unit, max_k=6, missing="skip", batched=True)
        assert classes.k.tolist() == [k for _, k in cases]
    assert classes.sizes[1].tolist() == [120, 120, 0, 0, 0, 0]
    assert (classes.edges[1, 2:] == 1e8 * x[1].max()).all()


def test_the_default_limit_on_k_warns_when_it_is_met():
    x = np.random.default_rng(4).normal(size=300)
    assert natural_breaks(x + 30 * (np.arange(300) % 4), cost="l1").edges.shape == (5,)
    with pytest.warns(JaxclustWarning, match="default max_k=12"):
        natural_breaks(x + 30 * (np.arange(300) % 12), cost="l1")


def test_transforms_agree():
    x = np.delete(samples(100), 1, axis=0).astype(np.float32)
    eager = natural_breaks(x, 6, batched=True)

    def one(x):
        classes = natural_breaks(x, 6)
        return classes.loss, classes

    slopes, traced = jax.jit(jax.vmap(jax.grad(one, has_aux=True)))(x)
    assert_same(traced, eager, rtol=1e-5)
    residuals = x - np.take_along_axis(eager.centers, eager.labels, 1)
    np.testing.assert_allclose(slopes, 2 * residuals, atol=1e-5)
    assert "xla_cpu" not in assert_lowers(lambda x: natural_breaks(x, 6, batched=True), x)
    with compiles_nothing():
        natural_breaks(x + 1, 6, batched=True)


def test_a_weightless_no_data_value_has_no_gradient():
    x, w = np.float32([0, -3.4e38, 2, 9]), np.float32([1, 0, 1, 1])
    slopes = jax.jit(jax.grad(lambda x: natural_breaks(x, 2, weights=w).loss))(x)
    np.testing.assert_allclose(slopes, [-2, 0, 2, 0], atol=1e-6)


def test_a_long_traced_problem_and_its_gradient():
    x, w = samples(1100)[2].astype(np.float32), np.linspace(1, 2, 1100, dtype=np.float32)

    def loss(x):
        return natural_breaks(x, 4, cost="l1", weights=w).loss

    value, slopes = jax.jit(jax.value_and_grad(loss))(x)
    value, slopes = float(value), np.asarray(slopes)
    assert value == pytest.approx(by_recurrence(x, w, 4, "l1"), rel=1e-4)
    assert slopes @ x == pytest.approx(value, rel=1e-3)  # the loss scales with x
    assert slopes.sum() == pytest.approx(0, abs=1e-3)  # and ignores a shift
    assert "xla_cpu" not in assert_lowers(lambda x: (natural_breaks(x, max_k=3), loss(x)), x)


@pytest.mark.parametrize(
    ("call", "error", "text"),
    [
        (lambda: natural_breaks([1, 2], 3), ValueError, "k=3 classes need at least 3"),
        (lambda: natural_breaks(NINE, 0), ValueError, "k=0"),
        (lambda: natural_breaks(NINE, 2, max_k=4), ValueError, "both given"),
        (lambda: natural_breaks(NINE, 2, cost="rbf"), ValueError, "'l2', 'l1'"),
        (lambda: natural_breaks(np.ones((5, 2)), 2), ValueError, "one variable"),
        (lambda: natural_breaks([1, np.nan], 1), ValueError, "NaN in row 1"),
        (lambda: natural_breaks(NINE * 1e300, 3), ValueError, "overflows"),
        (lambda: jax.jit(natural_breaks)(NINE), ValueError, "needs max_k"),
    ],
)
def test_bad_input(call, error, text):
    with pytest.raises(error, match=text):
        call()

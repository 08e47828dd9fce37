"""What every public function must do alike."""

import dataclasses
from collections.abc import Callable

import jax
import numpy as np
import pandas as pd
import pytest

import jaxclust as jc
from tests.support import assert_same

N, K = 12, 3


@dataclasses.dataclass(frozen=True)
class Case:
    """`call(x, k, key, **options)`, and the power of the data's scale that each field carries."""

    call: Callable
    powers: dict
    d: int = 2
    weighted: str | None = None  # the field in which weights count as repeats
    needs_spread: bool = False


def keyless(function, **fixed):
    return lambda x, k, key, **options: function(x, k, **fixed, **options)


def keyed(function, **fixed):
    return lambda x, k, key, **options: function(x, k, key=key, **fixed, **options)


def plain(function):
    return lambda x, k, key, **options: function(x, **options)


def cut_linkage(x, k, key, batched=False):
    return jc.cut_tree(jc.linkage(x, "average", batched=batched), k, batched=batched)


def indices(x, k, key, batched=False):
    labels = np.broadcast_to(np.arange(x.shape[-2]) % k, x.shape[:-1])
    return jc.cluster_indices(x, labels, batched=batched)


CASES = {
    "segment": Case(keyless(jc.segment), {"labels": 0, "loss": 2}, weighted="loss"),
    "segment, choosing": Case(plain(jc.segment), {"labels": 0, "loss": 2}),
    "segment_path": Case(
        keyless(jc.segment_path, cost="l1"), {"ends": 0, "losses": 1}, weighted="losses"
    ),
    "diameters": Case(plain(jc.diameters), {"": 2}),
    "significance": Case(
        lambda x, k, key, **options: jc.significance(
            x, max(k, 2), key=key, null="permutation", draws=19, **options
        ),
        {"p_values": 0, "root_ratios": 0, "k": 0},
    ),
    "cut_intervals": Case(keyed(jc.cut_intervals, draws=39), {"cuts": 0, "low": 0, "high": 0}),
    "natural_breaks": Case(keyless(jc.natural_breaks), {"labels": 0, "loss": 2}, 1, "loss"),
    "modal_density": Case(keyless(jc.modal_density), {"heights": -1}, 1, needs_spread=True),
    "kmeans": Case(keyed(jc.kmeans), {"labels": 0, "loss": 2}, weighted="loss"),
    "kmeans_path": Case(keyed(jc.kmeans_path), {"losses": 2, "r_squared": 0}),
    "anticluster": Case(keyed(jc.anticluster), {"sizes": 0, "objective": 2}),
    "kmedoids": Case(keyless(jc.kmedoids), {"sizes": 0, "loss": 1}, weighted="loss"),
    "exact_clusters": Case(keyless(jc.exact_clusters), {"labels": 0, "loss": 2}),
    "string_clusters": Case(keyless(jc.string_clusters), {"labels": 0, "loss": 2}),
    "linkage and cut_tree": Case(cut_linkage, {"": 0}),
    "scale": Case(plain(jc.scale), {"": 0}),
    "distances": Case(plain(jc.distances), {"": 1}),
    "cluster_indices": Case(indices, {"within": 2, "silhouette": 0}),
}
KEY = jax.random.key(0)


def each(names):
    return pytest.mark.parametrize("name", names)


def data(case, count=4):
    rng = np.random.default_rng(0)
    return rng.normal(size=(count, N, case.d)) + 6 * (np.arange(N)[:, None] // 4)


def fields(case, result):
    return {name: np.asarray(getattr(result, name) if name else result) for name in case.powers}


def at(tree, index):
    return jax.tree.map(lambda a: a[index], tree)


# The other searches have an exactness test among the smoke tests.
SMOKE = dict.fromkeys(("segment, choosing", "significance", "cut_intervals"), pytest.mark.smoke)


@each([pytest.param(name, marks=SMOKE.get(name, ())) for name in CASES])
def test_a_batch_is_a_loop_in_any_units_and_beside_a_bad_problem(name):
    case = CASES[name]
    x = data(case)
    batch = fields(case, case.call(x, K, KEY, batched=True))
    for i, problem in enumerate(x):
        alone = fields(case, case.call(problem, K, jax.random.fold_in(KEY, i)))
        assert_same(alone, at(batch, i), atol=1e-12)

    moved = fields(case, case.call(x * 0.037 + 1000, K, KEY, batched=True))
    scaled = {field: batch[field] * 0.037**power for field, power in case.powers.items()}
    assert_same(moved, scaled, rtol=1e-6, atol=1e-9)

    x[1, 5] = np.nan
    with pytest.warns(jc.JaxclustWarning, match="1 of 4"):
        spoiled = fields(case, case.call(x, K, KEY, batched=True))
    assert_same(at(spoiled, [0, 2, 3]), at(batch, [0, 2, 3]), rtol=0)
    assert all((np.isnan(a[1]) | (a[1] == -1)).all() for a in spoiled.values())
    with pytest.raises(ValueError, match="row 5"):
        case.call(x[1], K, KEY)


@each([name for name, case in CASES.items() if case.weighted])
def test_weights_are_repeats(name):
    case, counts = CASES[name], np.array([1, 3, 1, 2, 1, 2, 1, 1])
    for x in data(case)[:, 2:10]:
        weighted = case.call(x, K, KEY, weights=counts)
        repeated = case.call(np.repeat(x, counts, axis=0), K, KEY)
        assert_same(getattr(weighted, case.weighted), getattr(repeated, case.weighted))


@each(CASES)
def test_empty_input_is_an_error(name):
    with pytest.raises(ValueError, match=r"empty|no rows"):
        CASES[name].call(np.zeros((0, CASES[name].d)), 1, KEY)


@pytest.mark.filterwarnings("ignore:x has only 1 distinct")
@each(CASES)
def test_constant_input_has_no_loss(name):
    case = CASES[name]
    x = np.full((N, case.d), 0.1)
    if case.needs_spread:
        with pytest.raises(ValueError, match="min_width"):
            case.call(x, K, KEY)
        return
    for field, values in fields(case, case.call(x, K, KEY)).items():
        if case.powers[field]:
            assert not values[~np.isposinf(values)].any(), field
        else:
            assert np.isfinite(values).all(), field


PARTITIONS = ["segment", "natural_breaks", "kmeans", "kmedoids", "anticluster"]


@pytest.mark.parametrize("n", [1, K])
@each([*PARTITIONS, "exact_clusters", "string_clusters", "linkage and cut_tree"])
def test_with_k_equal_to_n_each_row_is_alone(name, n):
    case = CASES[name]
    result = case.call(data(case)[0, :n], n, KEY)
    assert sorted(getattr(result, "labels", result)) == list(range(n))
    # A centre may miss its one row by a rounding. The values lie below 4, so each of the six
    # squares is at most a few times (4 * 2**-52)**2 = 8e-31.
    assert getattr(result, "loss", getattr(result, "objective", 0)) == pytest.approx(0, abs=1e-28)


def test_tables_of_a_batch_lend_each_other_no_column_names():
    table = pd.DataFrame(data(CASES["kmeans"])[0], columns=["a", "b"])
    assert "a" in jc.kmeans([table] * 4, K, key=KEY, batched=True).summary()
    assert "a" not in jc.kmeans([table, table[["b", "a"]]] * 2, K, key=KEY, batched=True).summary()

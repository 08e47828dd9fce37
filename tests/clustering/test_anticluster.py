"""`anticluster` against enumeration, published values and Späth's findings."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pytest

from jaxclust import JaxclustWarning, Status, anticluster, kernels
from jaxclust.clustering.anticluster.constraints import Limits
from jaxclust.clustering.anticluster.links import read_links
from jaxclust.clustering.anticluster.options import read_categories
from jaxclust.clustering.anticluster.separation import pairs_of
from jaxclust.clustering.anticluster.shuffle import random_ranks
from jaxclust.core.inputs import load
from tests.clustering.enumeration import euclidean, partitions, score, sizes_of
from tests.support import assert_same, compiles_nothing, shared

X = np.random.default_rng(0).normal(size=(16, 9, 2))
X[1], X[2], X[3] = X[1].round(), 7.0, X[3] + 1e9  # ties, a constant, an offset


def between_share(x, labels):
    centred = np.reshape(x - np.mean(x, axis=0), (len(x), -1))
    sums = np.array([np.bincount(labels, column) for column in centred.T])
    return (sums**2 / np.bincount(labels)[None]).sum() / (centred**2).sum()


def with_spreads(x):
    squares = (x - x.mean(axis=0)) ** 2
    return np.hstack([x, squares * x.std(axis=0) / squares.std(axis=0)])


def spread_of(labels, categories, k):
    """The largest difference between two groups' counts of one category."""
    counts = [sizes_of(labels[..., categories == c], k) for c in np.unique(categories)]
    return np.ptp(counts, axis=-1).max(axis=0)


def meets(labels, k, categories=None, ids=None):
    """Whether sizes and categories are even, and linked rows together."""
    good = np.ptp(sizes_of(labels, k), axis=-1) <= 1
    if categories is not None:
        good &= spread_of(labels, categories, k) <= 1
    if ids is not None:
        first, second = np.nonzero((ids[:, None] == ids[None, :]) & (ids >= 0)[None, :])
        good &= (labels[..., first] == labels[..., second]).all(axis=-1)
    return good


@pytest.mark.parametrize(
    ("objective", "k", "stratified", "linked"),
    [("variance", 4, True, False), ("dispersion", 3, False, False), ("diversity", 2, True, True)],
)
def test_small_problems_come_out_optimal(objective, k, stratified, linked):
    rng = np.random.default_rng(1)
    categories = rng.integers(3, size=(16, 9)) if stratified else None
    ids = rng.integers(-3, 3, size=(16, 9)) if linked else None
    options = {"objective": objective, "categories": categories, "must_link": ids}
    if linked:
        with pytest.warns(JaxclustWarning, match="INFEASIBLE"):
            found = anticluster(X, k, key=0, batched=True, **options)
    else:
        found = anticluster(X, k, key=0, batched=True, **options)
    every = partitions(9, k)
    for i, labels in enumerate(found.labels):
        rules = categories[i] if stratified else None, ids[i] if linked else None
        allowed = every[meets(every, k, *rules)]
        assert found.status[i] == (Status.OK if len(allowed) else Status.INFEASIBLE)
        if len(allowed):
            distances = euclidean(X[i])
            assert meets(labels, k, *rules)
            assert found.sizes[i].tolist() == np.bincount(labels).tolist()
            values = [found.objective[i], score(distances, labels, objective)]
            np.testing.assert_allclose(values, score(distances, allowed, objective).max(), 1e-9)
    assert (found.status == 0).sum() >= 8


@pytest.mark.parametrize(
    "name", ["RanInt_n010_ss_10", "RanInt_n010_ds_07", "RanReal_n010_ss_10", "RanInt_n030_ss_05"]
)
def test_published_diversities(name):
    case = json.loads(shared("data/anticlustering/optima.json").read_text())["instances"][name]
    pairs = pd.read_csv(shared(f"data/anticlustering/{name}.csv")).sort_values(["i", "j"])
    sizes = {"min": case["min_sizes"], "max": case["max_sizes"]}
    options = {"objective": "diversity", "metric": "precomputed", "sizes": sizes}
    found = anticluster(pairs["distance"].to_numpy(), case["groups"], key=0, **options)
    together = found.labels[pairs["i"]] == found.labels[pairs["j"]]
    np.testing.assert_allclose(found.objective, pairs["distance"][together].sum())
    assert (sizes["min"] <= found.sizes).all()
    assert (found.sizes <= sizes["max"]).all()
    if case["status"] == "optimal":
        np.testing.assert_allclose(found.objective, case["value"])
    assert found.objective >= case["value"] - 1e-9


def test_word_lists_match_as_closely_as_whole_syllables_allow():
    words = pd.read_csv(shared("data/anticlustering/schaper2019.csv"), index_col="item")
    raw = words.drop(columns=["room", "list"])
    z = (raw - raw.mean()) / raw.std()
    labels = anticluster(z, 3, key=0, categories=words["room"]).to_frame()["label"]
    assert labels.index.equals(words.index)
    assert (pd.crosstab(words["room"].to_numpy(), labels.to_numpy()) == 16).all(axis=None)
    means = z.groupby(labels.to_numpy()).mean()
    assert (means.max() - means.min()).drop("syllables").max() < 0.02
    # 328 syllables do not split into three equal totals.
    assert sorted(raw["syllables"].groupby(labels.to_numpy()).sum()) == [109, 109, 110]


def test_kplus_beats_the_published_partition_of_iris_and_is_a_local_optimum():
    optima = json.loads(shared("data/anticlustering/optima.json").read_text())
    published = np.array(optima["heuristic_outputs"]["iris"]["labels"])
    x = pd.read_csv(shared("data/mssc/iris.csv")).to_numpy()
    found, features = anticluster(x, 5, key=0, objective="kplus"), with_spreads(x)
    share = between_share(features, found.labels)
    np.testing.assert_allclose(found.objective, (1 - share) * 150 * features.var(axis=0).sum())
    assert share < between_share(features, published)
    for i, j in zip(*np.nonzero(found.labels[:, None] < found.labels[None, :]), strict=True):
        swapped = found.labels.copy()
        swapped[[i, j]] = swapped[[j, i]]
        assert between_share(features, swapped) > share - 1e-12


def test_spaeths_findings():
    rng = np.random.default_rng(2)
    x = rng.normal(size=(73, 2)) + 4 * rng.normal(size=(4, 2))[rng.integers(4, size=73)]
    gains = []
    for k in (2, 9):
        labels = anticluster(x, k, key=0, sizes="free").labels
        share = between_share(x, labels)
        chance = np.mean([between_share(x, rng.permutation(labels)) for _ in range(100)])
        assert share < chance / 20
        gains.append((1 - share) / (1 - chance) - 1)
        for row in np.flatnonzero(np.bincount(labels)[labels] > 1):
            for group in range(k):
                assert (
                    between_share(x, np.where(np.arange(73) == row, group, labels)) > share - 1e-12
                )
    assert 0 < 4 * gains[0] < gains[1]


def test_a_long_table_in_float32():
    x = (np.arange(300_000) % 10).astype(np.float32)
    found = anticluster(x, 2, key=0)
    assert found.sizes.tolist() == [150_000, 150_000]
    np.testing.assert_allclose(np.bincount(found.labels, x) / 150_000, 4.5, atol=5e-5)
    assert found.objective.dtype == np.float32
    with compiles_nothing():
        assert 0.49 < (anticluster(x, 2, key=1).labels == found.labels).mean() < 0.51


def test_many_rows_with_given_sizes_and_categories():
    rng = np.random.default_rng(3)
    x, sizes = rng.lognormal(size=(5000, 20)), np.array([3500, 1001, 499])
    categories = rng.zipf(1.5, size=5000) % 200
    found = anticluster(x, 3, key=0, sizes=sizes, categories=categories)
    assert np.bincount(found.labels).tolist() == sizes.tolist()
    counts = pd.crosstab(categories, found.labels).to_numpy()
    assert np.abs(counts - counts.sum(axis=1, keepdims=True) * sizes[None] / 5000).max() <= 1
    assert between_share(x, found.labels) < 2 / 5000 / 100  # a hundredth of a random split's


def test_linked_rows():
    found = anticluster([1, 2, 3, 4, 5, 6], 2, key=0, must_link=[[0, 1]])
    assert (found.labels == found.labels[0]).tolist() == [True, True, False, False, False, True]
    with pytest.raises(ValueError, match="must_link rows together and meets the sizes;"):
        anticluster([1, 2, 3, 4, 5, 6], 2, key=0, must_link=list("aabbcc"))
    with pytest.raises(ValueError, match="must_link conflicts with categories"):
        anticluster([1, 2, 3, 4, 5, 6], 2, key=0, must_link=[[0, 1]], categories=list("aabbbb"))


def test_rows_kept_apart_come_out_optimal_in_the_wide_kernel():
    rng = np.random.default_rng(4)
    ids, apart = rng.integers(-9, 2, size=(16, 9)), rng.integers(-1, 4, size=(16, 9))
    with kernels("wide"), pytest.warns(JaxclustWarning, match="INFEASIBLE.*cannot_link rows apart"):
        found = anticluster(X, 3, key=0, must_link=ids, cannot_link=apart, batched=True)
    every = partitions(9, 3)
    for i, labels in enumerate(found.labels):
        first, second = np.nonzero(np.triu(apart[i][:, None] == apart[i][None], 1))
        first, second = (rows[apart[i][first] >= 0] for rows in (first, second))
        parted = (every[:, first] != every[:, second]).all(axis=1)
        allowed = every[parted & meets(every, 3, ids=ids[i])]
        assert found.status[i] == (Status.OK if len(allowed) else Status.INFEASIBLE)
        if len(allowed):
            assert meets(labels, 3, ids=ids[i]) and (labels[first] != labels[second]).all()
            best = score(euclidean(X[i]), allowed, "variance").max()
            np.testing.assert_allclose(found.objective[i], best, 1e-9)
    assert (found.status == 0).sum() >= 6


def test_a_hidden_colouring_is_found():
    rng = np.random.default_rng(5)
    x, pairs = rng.normal(size=(300, 2)), rng.integers(300, size=(900, 2))
    pairs = pairs[np.ptp(pairs % 3, axis=1) > 0][:500]
    found = anticluster(x, 3, key=0, cannot_link=pairs)
    assert found.sizes.tolist() == [100] * 3 and np.ptp(found.labels[pairs], axis=1).all()
    assert between_share(x, found.labels) < 2 / 300 / 100


def test_padding_is_kept_apart_from_nothing():
    pairs = pairs_of(np.int32([0, 1, 0, 0, 4, 0, 0]), np.arange(7) < 5, 2)
    assert sorted(pairs[pairs[:, 0] >= 0].tolist()) == [[0, 2], [0, 3], [2, 3]]


@pytest.mark.smoke
def test_restarts_side_by_side_and_in_turn_reach_the_same_optimum():
    with kernels("wide"):
        wide = anticluster(X[0], 3, key=0, sizes="free", restarts=35)
    assert_same(wide, anticluster(X[0], 3, key=0, sizes="free", restarts=35))
    best = score(euclidean(X[0]), partitions(9, 3), "variance").max()
    np.testing.assert_allclose(wide.objective, best, 1e-9)


def test_batches_ragged_lists_and_transforms_agree():
    x = jnp.asarray(X[4:8], jnp.float32)
    categories = np.array([7, 7, 7, -2, -2, 40, 40, 40, 40])
    problems = [np.asarray(x[0]), np.asarray(x[1]), np.float32(X[0, :7])]
    problems += [np.float32(X[0, :3]), np.float32(X[0, :2])]
    with pytest.warns(JaxclustWarning, match="1 of 5"):
        ragged = anticluster(
            problems, 3, key=5, categories=[np.resize(categories, len(p)) for p in problems]
        )
    assert sorted(ragged.labels[3, :3]) == [0, 1, 2] and 0 <= ragged.objective[3] < 1e-12  # k = n
    assert ragged.status[4] == Status.INFEASIBLE

    def objective(x, i, categories):
        key = jax.random.fold_in(jax.random.key(5), i)
        found = anticluster(x, 3, key=key, categories=categories)
        return found.objective, found

    each = jax.vmap(jax.grad(objective, has_aux=True), (0, 0, None))
    slopes, traced = jax.jit(each)(x[:2], jnp.arange(2), categories)
    padded = jax.tree.map(lambda a: a[:2, :9] if a.ndim == 2 else a[:2], ragged)
    assert_same(traced, padded, rtol=1e-5)
    means = pd.DataFrame(X[4]).groupby(ragged.labels[0, :9]).transform("mean")
    np.testing.assert_allclose(slopes[0], 2 * (X[4] - means), atol=1e-5)


def test_one_row():
    assert anticluster([5.0], 1, key=0).labels.tolist() == [0]


def test_the_cipher_permutes():
    ranks = jax.jit(lambda n: random_ranks(jnp.uint32(1), jnp.arange(70_000) < n, None, True))
    for n in (1, 2, 4097, 65_536, 70_000):
        assert np.sort(np.asarray(ranks(n))[:n]).tolist() == list(range(n))


def test_shares_survive_products_beyond_32_bits():
    sizes, counts = np.array([60_000_001, 29_999_999]), np.array([77_777_777, 12_222_223])
    floor, ceiling = jax.jit(lambda s, c: Limits(s, s, s).shares(c))(sizes, counts)
    np.testing.assert_array_equal(floor, np.outer(sizes, counts) // 90_000_000)
    np.testing.assert_array_equal(ceiling, -(-np.outer(sizes, counts) // 90_000_000))


@pytest.mark.parametrize(
    "must_link",
    [
        [[4, 2], [0, 2]],
        [{0, 2, 4}],
        np.array([[0, 2], [2, 4]]),
        [9, -1, 9, -1, 9],
        [0.5, np.nan, 0.5, np.nan, 0.5],
        [1.0, -1.0, 1.0, -1.0, 1.0],
        ["a", None, "a", None, "a"],
        ["a", np.nan, "a", np.nan, "a"],
        pd.Series(["a", "b", "a", None, "a"], dtype="category"),
    ],
)
def test_forms_of_must_link(must_link):
    assert read_links(must_link, load(np.zeros(5))).value.tolist() == [[0, 1, 0, 3, 0]]


def test_traced_ids_and_tables_of_categories():
    problems = load(np.zeros(5))
    leaders = jax.jit(lambda ids: read_links(ids, problems).value)(np.array([9, -1, 9, -1, 9]))
    assert leaders.tolist() == [[0, 1, 0, 3, 0]]
    table = pd.DataFrame({"sex": list("fmfmf"), "site": [1, 1, 2, 1, 1]})
    assert read_categories(table, problems)[0].value.tolist() == [[0, 2, 1, 2, 0]]
    dated = table.assign(day=pd.Timestamp("2020-01-01"))
    for both in (dated, pl.DataFrame(dated.to_dict("list"))):
        assert read_categories(both, problems)[0].value.tolist() == [[0, 2, 1, 2, 0]]


def test_long_ids_beside_a_null_stay_apart():
    ids = [2**60, 2**60 + 1, 2**60, None, None]
    for column in (pd.Series(ids, dtype="Int64"), pl.Series(ids)):
        assert read_links(column, load(np.zeros(5))).value.tolist() == [[0, 1, 0, 3, 4]]


@pytest.mark.parametrize(
    ("options", "error", "text"),
    [
        ({"k": 7}, ValueError, "more than the 6 rows"),
        ({"sizes": [2, 3]}, ValueError, "add up to 5, but x has 6"),
        ({"sizes": [2, 2, 2]}, ValueError, "does not fit k=2"),
        ({"sizes": [[2, 4], [2, 4]]}, ValueError, "bounds such as"),
        ({"sizes": [0, 6]}, ValueError, "no group may be empty"),
        ({"sizes": [0.5, 0.5]}, TypeError, "counts of rows"),
        ({"sizes": "even"}, ValueError, "not known"),
        ({"sizes": {"min": 4}}, ValueError, "adds up to 8"),
        ({"sizes": {"max": [2, 3]}}, ValueError, "adds up to only 5"),
        ({"sizes": {"min": 3, "max": [2, 9]}}, ValueError, "group 0 a min of 3"),
        ({"sizes": {"least": 1}}, ValueError, "'min', 'max'"),
        ({"categories": [0, 1]}, ValueError, "each of 6 rows"),
        ({"must_link": [[0, 6]]}, ValueError, "numbered 0 to 5"),
        ({"must_link": np.zeros((6, 1), int)}, ValueError, "column of ids"),
        ({"must_link": [[0, 1, 2, 3]]}, ValueError, "ties 4 rows to row 0.*at most 3"),
        ({"must_link": [0] * 6}, ValueError, "too few for k=2"),
        ({"cannot_link": [[0, 6]]}, ValueError, "cannot_link holds.*numbered 0 to 5"),
        ({"cannot_link": [[2, 2]]}, ValueError, "parts a row from itself"),
        ({"cannot_link": list("abaaxy")}, ValueError, "3 rows 0, 2, 3 apart.*k=2"),
        ({"cannot_link": [[0, 1], [1, 4], [0, 4]]}, ValueError, "3 rows 0, 1, 4 apart.*k=2"),
        ({"cannot_link": [[0, 2]], "must_link": [[0, 1], [1, 2]]}, ValueError, "rows 0 and 2"),
        ({"cannot_link": [0, 0, 1, 1, 2, 2], "must_link": [[2, 3]]}, ValueError, "rows 2 and 3"),
        (
            {"cannot_link": [[0, 1], [1, 4], [0, 5]], "must_link": [[4, 5]]},
            ValueError,
            "rows 0, 1, 4, with those that must_link ties",
        ),
        ({"metric": "manhattan"}, ValueError, "objective='diversity'"),
        ({"key": None}, TypeError, "needs key="),
        ({"x": [1, np.nan, 3]}, ValueError, "NaN in row 1"),
        ({"x": np.zeros(10**6), "objective": "diversity"}, ValueError, "GB.*'variance'"),
    ],
)
def test_bad_input_names_its_cause(options, error, text):
    with pytest.raises(error, match=text):
        anticluster(**{"x": np.arange(6), "k": 2, "key": 0} | options)

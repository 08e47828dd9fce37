"""Every cost against its definition, and the search under it against enumeration."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import ruptures

import jaxclust
from jaxclust import JaxclustWarning, Status, costs
from tests import oracles
from tests.support import assert_lowers, loop_trips

SMOKE = {"l2", "l1", "huber", "normal", "poisson", "linear", "rbf"}  # one for each form of runs


@pytest.mark.parametrize(
    "cost", [pytest.param(c, marks=[pytest.mark.smoke] * (c in SMOKE)) for c in oracles.COSTS]
)
def test_path_equals_enumeration_with_weights_gaps_and_limits(cost, kernel):
    rng = np.random.default_rng(1)
    x, w = oracles.sample(cost, (4, 17, 2), rng), rng.uniform(0.2, 3, (4, 17))
    x[0, 0, 1] = x[1, 7:9] = x[2, -1] = np.nan
    w[3, 4] = 0
    options = {"min_size": 3, "max_size": 9}
    path = jaxclust.segment_path(
        x, 4, cost=oracles.resolved(cost), weights=w, missing="skip", batched=True, **options
    )
    assert np.isposinf(path.losses[:, 0]).all() and (path.ends[:, 0] == -1).all()
    for i in range(len(x)):
        matrix = oracles.limited(oracles.cost_matrix(x[i], cost, w[i]), **options)
        for k in (2, 3, 4):
            best = oracles.enumerated(matrix, k)
            assert path.losses[i, k - 1] == pytest.approx(best, rel=1e-9)
            assert oracles.loss_of(matrix, path.ends[i, k - 1]) == pytest.approx(best, rel=1e-9)


@pytest.mark.parametrize("cost", oracles.COSTS)
def test_diameters_equal_the_definition(cost):
    x = oracles.sample(cost, 35, np.random.default_rng(2))
    ours, theirs = jaxclust.diameters(x, cost=oracles.resolved(cost)), oracles.cost_matrix(x, cost)
    if cost == "normal":
        ours = oracles.limited(ours, 2)
    np.testing.assert_allclose(ours, theirs, rtol=1e-9, atol=1e-12)


@pytest.mark.parametrize("cost", oracles.COSTS)
def test_lowers_for_accelerators(cost):
    def both(x, w):
        options = {"cost": cost, "weights": w, "missing": "skip"}
        return jaxclust.segment_path(x, 3, **options), jaxclust.segment(x, max_k=3, **options)

    assert_lowers(both, np.ones((30, 2), np.float32), np.ones(30, np.float32))


@pytest.mark.parametrize("cost", oracles.COSTS)
def test_an_accelerator_takes_few_steps(cost):
    x = jax.ShapeDtypeStruct((4096, 100), np.float32)
    trips = loop_trips(lambda x: jaxclust.segment(x, 10, cost=cost, batched=True), x)
    assert 10 <= trips <= (40 if cost == "l2" else 400)


@pytest.mark.parametrize(("cost", "min_size"), [("l2", 1), ("l1", 2), ("normal", 3)])
def test_agrees_with_ruptures(cost, min_size):
    rng = np.random.default_rng(3)
    x = np.repeat([0, 2, -1, 1], 10) + np.repeat([1, 0.3, 2, 1], 10) * rng.normal(size=40)
    model = ruptures.costs.CostNormal(add_small_diag=False) if cost == "normal" else None
    peer = ruptures.Dynp(cost, model, min_size=min_size, jump=1).fit(x)
    ours = jaxclust.segment(x, 4, cost=cost, min_size=min_size)
    assert ours.loss == pytest.approx(peer.cost.sum_of_costs(peer.predict(3)), rel=1e-9)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize(
    ("cost", "weighted"),
    [("l2", False), ("l2", True), ("l1", False), ("l1", True), ("linear", False)],
)
def test_offsets_and_huge_steps_cost_no_digits(cost, weighted, dtype, kernel):
    rng = np.random.default_rng(4)
    noise, steps = rng.normal(size=(3, 60)), np.repeat([0, 1e6, -3e5], [13, 26, 21])
    offset = 1e9 if dtype == np.float64 else 1e5
    x = (noise + np.stack([np.full(60, offset), steps, steps + offset])).astype(dtype)
    w = rng.uniform(0.5, 2, 60).astype(dtype) if weighted else None
    result = jaxclust.segment(x, 6, cost=cost, weights=w, batched=True)
    assert result.loss.dtype == dtype
    tolerance = 1e-9 if dtype == np.float64 else 1e-4
    for series, ends, loss in zip(x, result.ends, result.loss, strict=True):
        matrix = oracles.cost_matrix(series, cost, None if w is None else w.astype(float))
        best = oracles.recurred(oracles.limited(matrix, 3 if cost == "linear" else 1), 6)[-1]
        assert oracles.loss_of(matrix, ends) == pytest.approx(best, rel=tolerance)
        assert loss == pytest.approx(best, rel=tolerance)


def test_large_counts_in_float32(kernel):
    x = np.random.default_rng(5).poisson(np.repeat([4e6, 4.004e6], 20)).astype(np.float32)
    matrix = oracles.cost_matrix(x, "poisson")
    assert jaxclust.segment(x, 3, cost="poisson").loss == pytest.approx(
        oracles.recurred(matrix, 3)[-1], rel=1e-4
    )


def test_flat_stretches_under_the_normal_cost():
    result = jaxclust.segment([3, 3, 3, 3, 0, 6, 1, 5], 2, cost="normal")
    assert result.ends.tolist() == [4, 8] and np.isfinite(result.loss)
    assert jaxclust.segment([1, 3, 2, 2, 1, 3, 1, 3], cost="normal", penalty=3 * np.log(8)).k == 1


def test_regression_on_collinear_covariates(kernel):
    rng = np.random.default_rng(6)
    first = rng.normal(size=20)
    covariates = np.column_stack([first, np.where(np.arange(20) < 12, 0.3 * first, 1.0)])
    x = np.repeat([2, -1], 10) * first + 0.2 * rng.normal(size=20)
    matrix = oracles.limited(oracles.cost_matrix(x, "linear", covariates=covariates), 4)
    result = jaxclust.segment(x, 3, cost=costs.Linear(covariates))
    assert result.loss == pytest.approx(oracles.enumerated(matrix, 3), rel=1e-9)
    assert list(result.to_frame()) == ["start", "end", "size", "mean", "sd"]


def test_precomputed_matrices(kernel):
    matrices = np.random.default_rng(7).normal(size=(3, 10, 10))
    matrices[0, 0, 3:] = np.inf
    matrices[2, 2, 5] = np.nan
    with pytest.warns(JaxclustWarning, match="without NaN"):
        result = jaxclust.segment(matrices, 3, cost="precomputed", batched=True)
    best = [oracles.enumerated(matrix, 3) for matrix in matrices[:2]]
    np.testing.assert_allclose(result.loss, [*best, np.nan])
    assert result.status.tolist() == [0, 0, Status.OUT_OF_DOMAIN]


class PowerMean(costs.Cost):
    power: float = 1.0

    def prepare(self, x, weights):
        terms = jnp.stack([weights, weights * x[:, 0] ** self.power], axis=1)
        return jnp.pad(terms.cumsum(axis=0), ((1, 0), (0, 0)))

    def score(self, tables, start, end):
        sums = tables[end] - tables[start]
        return 2 * sums[..., 0] * jnp.log(sums[..., 1] / sums[..., 0])

    def accepts(self, x):
        return x > 0


def test_a_users_cost(kernel):
    x = np.random.default_rng(8).exponential(size=14)
    for power in (1.0, 2.0):
        best = oracles.enumerated(oracles.cost_matrix(x**power, "exponential"), 3)
        assert jaxclust.segment(x, 3, cost=PowerMean(power)).loss == pytest.approx(best)
    with pytest.raises(ValueError, match="accepts"):
        jaxclust.segment(-x, 3, cost=PowerMean())


@pytest.mark.parametrize("cost", ["l2", "l1", "linear", "rbf"])
def test_gradient_is_that_at_the_optimal_cuts(cost):
    x, direction = np.random.default_rng(9).normal(size=(2, 12))
    with jax.enable_x64():
        function = jax.jit(jax.value_and_grad(lambda x: jaxclust.segment(x, 3, cost=cost).loss))
        above, below = (float(function(x + h * direction)[0]) for h in (1e-6, -1e-6))
        gradient = np.asarray(function(x)[1])
    assert gradient @ direction == pytest.approx((above - below) / 2e-6, rel=1e-5)


def test_gradient_of_the_kernel_diameters():
    x, direction = np.random.default_rng(9).normal(size=(2, 12))
    with jax.enable_x64():
        function = jax.jit(jax.value_and_grad(lambda x: jaxclust.diameters(x, cost="rbf")[2, 9]))
        above, below = (float(function(x + h * direction)[0]) for h in (1e-6, -1e-6))
        gradient = np.asarray(function(x)[1])
    assert gradient @ direction == pytest.approx((above - below) / 2e-6, rel=1e-5)


@pytest.mark.parametrize(("cost", "spike"), [("l2", True), ("huber", False)])
def test_huber_gives_a_spike_no_segment(cost, spike):
    x = np.random.default_rng(10).normal(size=40) + 6 * (np.arange(40) >= 25)
    x[-1] = 60
    assert jaxclust.segment(x, 2, cost=cost).ends[0] == (39 if spike else 25)


def test_the_negative_binomial_cost_allows_for_overdispersion():
    means = np.where((np.arange(64) >= 32)[:, None] & (np.arange(100) >= 50), 600, 200)
    x = np.random.default_rng(11).negative_binomial(3, 3 / (3 + means))
    k = jaxclust.segment(x, cost="negative-binomial", penalty="mbic", batched=True).k
    assert (k[:32] == 1).mean() > 0.9 and (k[32:] == 2).mean() > 0.9


@pytest.mark.parametrize(
    ("x", "cost", "error", "message"),
    [
        ([1, -2, 3], "poisson", ValueError, "-2 in row 1"),
        ([0, 1, 2], "bernoulli", ValueError, "2 in row 2"),
        ([1, 2, 3], "l3", ValueError, "Choose from"),
        ([1, 2, 3], costs.L2, TypeError, "an instance"),
        ([1, 2, 3], costs.RBF(gamma=0), ValueError, "gamma=0"),
        ([1, 2, 3], costs.Linear([1, 2]), ValueError, "covariates has shape"),
        ([1, 2, 3], costs.Linear([1, np.nan, 2]), ValueError, "covariates has NaN in row 1"),
        ([1, 2, 3], costs.Precomputed(np.eye(3)), ValueError, r"need \(4, 4\)"),
    ],
)
def test_bad_costs_are_named(x, cost, error, message):
    with pytest.raises(error, match=message):
        jaxclust.segment(x, 1, cost=cost)

"""Peng and Wei's relaxation, with cuts and branching after Piccialli, Sudoso and Wiegele.

It minimises <C, Z> over the matrices that lie both in a `Face` and in the polyhedron of Z >= 0 and
the cuts. The alternating direction method of multipliers (ADMM) projects on the two in turn.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxclust.clustering.certificates.relaxation import (
    Instance,
    Node,
    Record,
    Relaxation,
    first_largest,
)
from jaxclust.clustering.certificates.squares import rounding
from jaxclust.clustering.certificates.squares.cuts import Cuts, Pool, separate
from jaxclust.clustering.certificates.squares.dual import lower_bound
from jaxclust.clustering.certificates.squares.face import Decisions, Face
from jaxclust.core.precision import matmul

_INNER_STEPS = 5  # towards the projection on the polyhedron, from the last multipliers
_OVERRELAXATION = 1.6
_PENALTY = 0.3, 1.5, 10.0  # the least, first and greatest penalty, times k


class State(NamedTuple):
    """A node's decisions and the solver's iterate.

    Attributes:
        z: The iterate in the face.
        x: The iterate in the polyhedron.
        dual: The multiplier of `x == z`.
        penalty: The weight of their squared distance.
        moved: How far the last step moved `z`.
        turn: The reviews so far, those of the node's ancestors included.
    """

    decisions: Decisions
    pool: Pool
    z: Array
    x: Array
    dual: Array
    penalty: Array
    moved: Array
    turn: Array


class Semidefinite(Relaxation):
    """The sum of squares. A solution is a label for each row, and costs are half the squares.

    Only arrays are sized by `k`. The number of clusters is `Instance.k`, which may be less.
    """

    def work(self, n: Any) -> Any:
        return 0.3 * n**3 + 150.0 * n**2 + 5e3 * n

    def shared(self) -> "Semidefinite":
        return Semidefinite(-(-self.k // 16) * 16)

    def cap(self, size: int) -> float:
        return 2.0 * size

    def from_labels(self, costs: Array, real: Array, labels: Array) -> Array:
        return rounding.transferred(costs, real, labels, self.k)

    def loss(self, costs: Array, real: Array, solution: Array) -> Array:
        return rounding.sum_of_squares(costs, rounding.membership(solution, real, self.k, costs))

    def clusters(self, instance: Instance, solution: Array) -> tuple[Array, None]:
        return solution, None

    def root(self, instance: Instance) -> Node:
        costs, real = instance.costs, instance.real
        members = rounding.membership(instance.first, real, self.k, costs)
        z = matmul(members.T, members / jnp.maximum(members.sum(axis=1, keepdims=True), 1))
        zero = jnp.zeros((), costs.dtype)
        decisions = Decisions(instance.twins, real[:, None] & real[None])
        pool, penalty = Pool.empty(len(costs), costs.dtype), (zero + _PENALTY[1]) / instance.k
        dual = jnp.zeros_like(costs)
        return Node.fresh(State(decisions, pool, z, z, dual, penalty, zero, jnp.int32(0)), zero)

    def advance(
        self, instance: Instance, node: Node, record: Record, steps: Array
    ) -> tuple[Node, Record]:
        decisions, pool = node.state.decisions, node.state.pool
        costs = instance.costs
        face, cuts = Face.of(decisions, costs), Cuts.of(pool, len(costs))
        # A step for each multiplier that is safe however many cuts share its entries.
        crowding = cuts.unsigned()(cuts.unsigned().adjoint(jnp.ones_like(pool.multipliers)))
        rates = 1 / jnp.maximum(crowding, 1)

        def step(_: Array, state: State) -> State:
            penalty = state.penalty
            z = face.project(state.x - state.dual / penalty, instance.k)
            ahead = state.x + _OVERRELAXATION * (z - state.x)
            aim = ahead + (state.dual - costs) / penalty
            x, scaled = _project(aim, decisions, cuts, state.pool.multipliers / penalty, rates)
            return state._replace(
                pool=state.pool._replace(multipliers=scaled * penalty),
                z=z,
                x=x,
                dual=state.dual + penalty * (ahead - x),
                moved=jnp.linalg.norm(z - state.z),
            )

        return node._replace(state=lax.fori_loop(jnp.int32(0), steps, step, node.state)), record

    def review(self, instance: Instance, node: Node, record: Record) -> tuple[Node, Record]:
        costs, real, k, state = instance.costs, instance.real, instance.k, node.state
        labels = self.from_labels(costs, real, rounding.rounded(state.z, real, k))
        record = record.offer(labels, self.loss(costs, real, labels))

        # With k groups one partition is left, and with more that are all apart, none.
        groups, decided = Face.of(state.decisions, costs).groups, ~state.decisions.undecided.any()
        bound = lower_bound(costs, state.decisions, state.pool, state.dual, k)
        bound = jnp.where(decided & (groups > k), jnp.inf, bound)
        only = state.decisions.labels
        loss = jnp.where(groups == k, self.loss(costs, real, only), jnp.inf)
        record, bound = record.offer(only, loss), jnp.where(groups == k, loss, bound)

        target = instance.target(record.loss)
        settled = jnp.abs((costs * state.x).sum() - bound) < (target - bound) / 4
        imbalance = jnp.linalg.norm(state.x - state.z) / (1.5 * state.moved + 1e-12)
        penalty = state.penalty * jnp.clip(jnp.sqrt(imbalance), 0.7, 1.4)
        state = state._replace(
            pool=separate(state.pool, state.z, state.turn),
            penalty=jnp.clip(penalty * k, _PENALTY[0], _PENALTY[2]) / k,
            turn=state.turn + 1,
        )
        node = node._replace(state=state, leaf=decided | (groups == k))
        return node.raised(bound, target, settled), record

    def split(self, instance: Instance, node: Node) -> tuple[Node, Node]:
        """Link or part the pair that is farthest both from an entry of zero and from equal rows."""
        state = node.state
        products = matmul(state.z, state.z)
        apart = jnp.diagonal(products)[:, None] + jnp.diagonal(products)[None] - 2 * products
        doubt = jnp.where(state.decisions.undecided, jnp.minimum(state.z, apart), -jnp.inf)
        i, j = jnp.divmod(first_largest(doubt.ravel()), len(doubt))
        return (
            Node.fresh(state._replace(decisions=state.decisions.link(i, j)), node.bound),
            Node.fresh(state._replace(decisions=state.decisions.part(i, j)), node.bound),
        )


def _project(
    aim: Array, decisions: Decisions, cuts: Cuts, multipliers: Array, rates: Array
) -> tuple[Array, Array]:
    """Nearly the point of the polyhedron that is nearest to `aim`, and its cuts' multipliers.

    It takes a few steps of accelerated gradient ascent on the multipliers.
    """

    def nearest(multipliers: Array) -> Array:
        return jnp.where(decisions.allowed, jnp.maximum(aim - cuts.adjoint(multipliers), 0), 0)

    def ascend(pair: tuple[Array, Array], count: Array) -> tuple[tuple[Array, Array], None]:
        last, ahead = pair
        new = jnp.maximum(ahead + rates * cuts(nearest(ahead)), 0)
        return (new, new + count / (count + 3) * (new - last)), None

    counts = jnp.arange(_INNER_STEPS, dtype=aim.dtype)
    multipliers = lax.scan(ascend, (multipliers, multipliers), counts)[0][0]
    return nearest(multipliers), multipliers

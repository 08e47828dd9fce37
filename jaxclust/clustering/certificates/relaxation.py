"""What the branch and bound asks of an objective."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxclust.core.results import Result

PATIENCE = 10
"""The `Node.idle` at which branching is worth more than further steps."""


class Instance(Result):
    """One problem, in a unit that puts its first loss between 1/2 and 1.

    Attributes:
        costs: What each pair of rows costs, `(size, size)`, and zero towards padding.
        real: False on padding.
        k: The number of clusters.
        twins: For each row, the first row that some optimal partition puts with it.
        grain: A number of which every loss is an exact multiple, or zero if none is known.
        error: A bound on the relative rounding error of a computed loss.
        tol: The gap that counts as a proof.
        unit: What a loss of 1 is in the data's own units.
        first: The solution to start from.
        first_loss: Its loss.
    """

    costs: Array
    real: Array
    k: Array
    twins: Array
    grain: Array
    error: Array
    tol: Array
    unit: Array
    first: Array
    first_loss: Array
    status: Array

    def target(self, loss: Array) -> Array:
        """The bound at which a node can hold nothing that is worth finding."""
        return loss * jnp.minimum(1 - self.tol + 4 * (self.error + jnp.finfo(loss.dtype).eps), 1)


class Record(NamedTuple):
    """What the whole search knows.

    Attributes:
        solution: The best labels or medoids so far.
        loss: Their loss.
        discarded: A lower bound for all the solutions that no open node holds any longer.
    """

    solution: Array
    loss: Array
    discarded: Array

    @classmethod
    def of(cls, solution: Array, loss: Array) -> "Record":
        """The record before anything is discarded."""
        return cls(solution, loss, jnp.full_like(loss, jnp.inf))

    def offer(self, solution: Array, loss: Array) -> "Record":
        """The record with this solution, if it is better by more than rounding."""
        better = loss < self.loss * (1 - 16 * jnp.finfo(loss.dtype).eps)
        return self._replace(
            solution=jnp.where(better, solution, self.solution),
            loss=jnp.where(better, loss, self.loss),
        )


class Node(NamedTuple):
    """A set of solutions, and the work done on its lower bound.

    Attributes:
        state: The relaxation's own: the decisions that define the set, and the solver's iterate.
        bound: No solution in the set has a lower loss. It never falls.
        leaf: Whether no decision is left, so that the bound is final.
        idle: Grows with each round in which the bound makes no headway.
        mark: The bound when it last made headway.
    """

    state: Any
    bound: Array
    leaf: Array
    idle: Array
    mark: Array

    @classmethod
    def fresh(cls, state: Any, bound: Array) -> "Node":
        """A node that has had no round yet."""
        return cls(state, bound, jnp.bool(False), jnp.int32(0), bound)

    def raised(self, bound: Array, target: Array, settled: Array) -> "Node":
        """The node after a round that gave `bound`. Headway is a tenth of the way to `target`.

        A solver that has `settled` near the optimum of its relaxation gets less patience.
        """
        bound = jnp.where(bound > self.bound, bound, self.bound)  # NaN proves nothing
        headway = bound > self.mark + (target - self.mark) / 10
        idle = self.idle + jnp.where(settled, jnp.int32(PATIENCE // 2), jnp.int32(1))
        return self._replace(
            bound=bound, idle=jnp.where(headway, 0, idle), mark=jnp.where(headway, bound, self.mark)
        )


@dataclasses.dataclass(frozen=True)
class Relaxation:
    """An objective for `k` clusters, with its lower bound. Every method can be traced.

    A *round* is `steps` steps of the solver and one `review`. Only the review must be rigorous:
    it turns whatever point the solver has reached into a bound.
    """

    k: int

    steps = 20

    def work(self, n: Any) -> Any:
        """Roughly the nanoseconds that one step takes on a CPU core."""
        raise NotImplementedError

    def shared(self) -> "Relaxation":
        """An equivalent whose compiled code may serve other values of `Instance.k` too."""
        return self

    def cap(self, size: int) -> float:
        """A cost for one pair that lifts the loss of any solution that pays it above 2."""
        raise NotImplementedError

    def from_labels(self, costs: Array, real: Array, labels: Array) -> Array:
        """A solution that is no worse than these labels, which leave no cluster empty."""
        raise NotImplementedError

    def loss(self, costs: Array, real: Array, solution: Array) -> Array:
        """The loss of a solution."""
        raise NotImplementedError

    def clusters(self, instance: Instance, solution: Array) -> tuple[Array, Array | None]:
        """The labels of a solution, and its medoids if it has any."""
        raise NotImplementedError

    def root(self, instance: Instance) -> Node:
        """The node that holds an optimal solution."""
        raise NotImplementedError

    def advance(
        self, instance: Instance, node: Node, record: Record, steps: Array
    ) -> tuple[Node, Record]:
        """Take steps of the solver."""
        raise NotImplementedError

    def review(self, instance: Instance, node: Node, record: Record) -> tuple[Node, Record]:
        """Raise the node's bound, tighten its relaxation, and look for a better solution."""
        raise NotImplementedError

    def split(self, instance: Instance, node: Node) -> tuple[Node, Node]:
        """Two nodes that share the solutions of one that is no leaf."""
        raise NotImplementedError


def first_largest(values: Array) -> Array:
    """`argmax` along the last axis, in 32 bits."""
    return jax.lax.argmax(values, values.ndim - 1, jnp.int32)

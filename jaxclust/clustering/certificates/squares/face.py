"""The partition matrices that agree with some decisions, and their convex relaxation."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxclust.core.precision import matmul


class Decisions(NamedTuple):
    """What branching has settled.

    Attributes:
        groups: For each row, the first of the rows that must share its cluster.
        allowed: The pairs of rows that may share a cluster. False towards padding.
    """

    groups: Array
    allowed: Array

    @property
    def linked(self) -> Array:
        """The pairs of rows that must share a cluster."""
        return self.allowed & (self.groups[:, None] == self.groups[None])

    @property
    def labels(self) -> Array:
        """The groups, numbered from 0."""
        leads = self.groups == jnp.arange(len(self.groups), dtype=jnp.int32)
        return jnp.cumsum(leads, dtype=jnp.int32)[self.groups] - 1

    @property
    def undecided(self) -> Array:
        """The pairs of rows that may, but need not, share a cluster."""
        return self.allowed & ~self.linked

    def link(self, i: Array, j: Array) -> "Decisions":
        """Rows i and j share a cluster."""
        first, second = self.groups[i], self.groups[j]
        joined = (self.groups == first) | (self.groups == second)
        both = self.allowed[i] & self.allowed[j]
        rows = jnp.where(joined[:, None], both[None], self.allowed)
        groups = jnp.where(joined, jnp.minimum(first, second), self.groups)
        return Decisions(groups, rows & rows.T)

    def part(self, i: Array, j: Array) -> "Decisions":
        """Rows i and j are in different clusters."""
        across = (self.groups == self.groups[i])[:, None] & (self.groups == self.groups[j])[None]
        return self._replace(allowed=self.allowed & ~across & ~across.T)


class Face(NamedTuple):
    """Matrices of trace k with eigenvalues in [0, 1], rows that sum to 1 and equal linked rows.

    Each is `mean` plus a matrix of trace k - 1 in the range of the projector `contrasts`.

    Attributes:
        averages: The projector that averages over each group of linked rows.
        mean: The projector that averages over all real rows.
        groups: The number of groups.
    """

    averages: Array
    mean: Array
    groups: Array

    @classmethod
    def of(cls, decisions: Decisions, like: Array) -> "Face":
        """The face for these decisions, in the precision of `like`."""
        linked = decisions.linked.astype(like.dtype)
        real = jnp.diagonal(linked)
        first = decisions.groups == jnp.arange(len(real), dtype=jnp.int32)
        return cls(
            linked / jnp.maximum(linked.sum(axis=1, keepdims=True), 1),
            jnp.outer(real, real) / real.sum(),
            (first & (real > 0)).sum(dtype=jnp.int32),
        )

    @property
    def contrasts(self) -> Array:
        """The projector on the vectors that sum to zero and are equal on linked rows."""
        return self.averages - self.mean

    def spectrum(self, matrix: Array) -> tuple[Array, Array, Array]:
        """The rising eigenvalues and the eigenvectors within `contrasts`, and which of them count.

        The eigenvectors outside its range are given the highest eigenvalues, and do not count.
        """
        inside = sandwich(self.contrasts, matrix)
        outside = jnp.eye(len(matrix), dtype=matrix.dtype) - self.contrasts
        values, vectors = jnp.linalg.eigh(inside + (2 * jnp.linalg.norm(inside) + 1) * outside)
        return values, vectors, jnp.arange(len(matrix), dtype=jnp.int32) < self.groups - 1

    def project(self, matrix: Array, k: Array) -> Array:
        """The nearest matrix of the face: shift the eigenvalues, and clip them to [0, 1]."""
        values, vectors, counts = self.spectrum(-matrix)

        def clipped(shift: Array) -> Array:
            return jnp.where(counts, jnp.clip(shift - values, 0, 1), 0)

        def bisect(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
            middle = (ends[0] + ends[1]) / 2
            over = clipped(middle).sum() > k - 1
            return jnp.where(over, ends[0], middle), jnp.where(over, middle, ends[1])

        pivot = values[jnp.maximum(k - 2, 0)]  # the shift lies within 1 above it
        shift = lax.fori_loop(jnp.int32(0), jnp.int32(40), bisect, (pivot, pivot + 1))[0]
        return self.mean + matmul(vectors * clipped(shift)[None], vectors.T)


def sandwich(projector: Array, matrix: Array) -> Array:
    """`projector @ matrix @ projector`."""
    return matmul(matmul(projector, matrix), projector)

"""A lower bound from any dual point, however inexact, that holds in spite of rounding.

Let C be the costs, A(Z) <= 0 the cuts, y >= 0 their multipliers and T the projector that averages
over linked rows. Take any vector a, number t, vectors v_i and numbers s_i, and put

    N = T (C + A'y) T  -  a 1' - 1 a'  -  t T  -  sum of s_i v_i v_i'.

A partition matrix Z equals T Z T, has trace k and eigenvalues 0 and 1, and each of its rows is a
set of weights that sum to 1 on the allowed pairs. Therefore its loss <C, Z> is at least

    sum of the least allowed entry in each row of N + 2 a'1 + t k + sum of min(s_i, 0) |v_i|^2.

Nothing here needs the solver to have converged or the eigenvectors to be accurate: an error in
either only lowers N. What is left is the rounding of these sums, which is bounded and subtracted.
"""

import jax.numpy as jnp
from jax import Array

from jaxclust.clustering.certificates.squares.cuts import Cuts, Pool
from jaxclust.clustering.certificates.squares.face import Decisions, Face, sandwich
from jaxclust.core.precision import matmul


def lower_bound(costs: Array, decisions: Decisions, pool: Pool, dual: Array, k: Array) -> Array:
    """A bound on the loss of every partition into `k` clusters that agrees with the decisions.

    Args:
        dual: Any symmetric matrix. It supplies a, t, v and s, and the bound is tight when it is
            the optimal C + A'y less the multipliers of Z >= 0.
    """
    size, eps = len(costs), jnp.finfo(costs.dtype).eps
    face, real = Face.of(decisions, costs), jnp.diagonal(decisions.allowed)
    values, vectors, counts = face.spectrum(dual)
    level = values[jnp.maximum(k - 2, 0)]
    weights = jnp.where(counts, values - level, 0)
    uniform = face.mean.max(axis=0)
    means = matmul(face.averages, matmul(dual, uniform))
    offsets = jnp.where(real, means - ((means * uniform).sum() + level * uniform.max()) / 2, 0)

    cuts, multipliers = Cuts.of(pool, size), jnp.maximum(pool.multipliers, 0)
    counted = cuts.unsigned().adjoint(jnp.ones_like(multipliers))
    priced = costs + cuts.adjoint(multipliers)
    priced -= 2 * eps * counted * cuts.unsigned().adjoint(multipliers)
    terms = [level * face.averages, offsets[:, None], offsets[None]]
    slack = (
        sandwich(face.averages, priced) - matmul(vectors * weights[None], vectors.T) - sum(terms)
    )
    # A sum of m terms errs by at most m eps / 2 times the sum of their absolute values.
    error = (size + 8) * eps
    magnitude = (
        sandwich(face.averages, jnp.abs(priced) + costs)
        + matmul(jnp.abs(vectors * weights[None]), jnp.abs(vectors.T))
        + sum(map(jnp.abs, terms))
    )
    least = jnp.where(decisions.allowed, slack - error * magnitude, jnp.inf).min(axis=1)
    parts = jnp.stack(
        [
            jnp.where(real, least, 0),
            2 * offsets,
            jnp.where(jnp.arange(size, dtype=jnp.int32) < k, level, 0),
            jnp.minimum(weights, 0) * jnp.square(vectors).sum(axis=0),
        ]
    )
    return parts.sum(axis=0).sum() - error * jnp.abs(parts).sum()

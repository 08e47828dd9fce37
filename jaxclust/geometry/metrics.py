"""What `metric=` means, for every function that takes it.

A public function calls `metric = resolve_metric(metric)`, `metric.load(x, ...)` and then
`metric.solve(kernel, problems, params)`. Its kernel keeps the metric as a static field, calls
`metric.matrix(rows)` or `metric.prepare(rows)`, and passes the status on.
"""

import dataclasses
import functools
import math
import numbers
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxclust.core.arrays import library_of
from jaxclust.core.checks import check_choice
from jaxclust.core.inputs import Problems, load, row_labels
from jaxclust.core.kernel import Kernel, Params, Rows
from jaxclust.core.precision import Units, matmul
from jaxclust.core.status import MEANINGS, Status, first_status
from jaxclust.geometry import categories, domains, moments, pairwise
from jaxclust.runtime.solve import compute, deliver

_FORMULAS: dict[str, Callable[..., Array]] = {
    "euclidean": pairwise.euclidean,
    "sqeuclidean": pairwise.squared,
    "manhattan": pairwise.manhattan,
    "chebyshev": pairwise.chebyshev,
    "minkowski": pairwise.minkowski,
    "lance": pairwise.lance,
    "oblique": pairwise.euclidean,
    "mahalanobis": pairwise.euclidean,
    "cosine": pairwise.angular,
    "correlation": pairwise.angular,
    "matching": pairwise.matching,
    "jaccard": pairwise.jaccard,
    "mismatches": pairwise.mismatches,
}
_ALIASES = {"cityblock": "manhattan", "hamming": "matching"}
_NORMS = {1.0: "manhattan", 2.0: "euclidean", math.inf: "chebyshev"}
_CATEGORICAL = ("matching", "jaccard", "mismatches")
# The power of the data's unit that a metric carries, for those that ignore a shift.
_POWERS = dict.fromkeys([*_NORMS.values(), "minkowski"], 1) | {"sqeuclidean": 2}
_POWERS |= dict.fromkeys(["oblique", "mahalanobis", "matching", "mismatches"], 0)

NAMES = (*_FORMULAS, *_ALIASES, "precomputed")


@dataclasses.dataclass(frozen=True)
class Metric:
    """A hashable dissimilarity: a name of `NAMES`, or "function" for the user's own."""

    name: str
    p: float | None = None
    function: Callable[[Array, Array], Array] | None = None

    @property
    def precomputed(self) -> bool:
        """Whether `x` is itself the matrix."""
        return self.name == "precomputed"

    def units(self, **powers: float) -> Units | None:
        """`Kernel.units` for result fields that are these powers of a dissimilarity."""
        if self.name not in _POWERS:
            return None
        return {field: power * _POWERS[self.name] for field, power in powers.items()}

    def encode(self, tables: list[Any], batched: bool) -> list[Any]:
        """The tables with strings and categories as numbers, if this metric takes them."""
        if self.name not in _CATEGORICAL:
            return tables
        return categories.encode(tables, indicators=self.name == "jaccard", batched=batched)

    def load(self, x: Any, *, batched: bool = False, weights: Any = None) -> Problems:
        """`core.inputs.load` for data under this metric."""
        (coded,) = self.encode([x], batched)
        problems = load(coded, batched=batched, weights=weights, square=self.precomputed)
        if coded is x:
            return problems
        if problems.batched and isinstance(x, list | tuple):
            return dataclasses.replace(problems, index=[row_labels(table) for table in x])
        if not batched and library_of(x) == "pandas":
            return dataclasses.replace(problems, index=x.index)
        return problems

    def solve(self, kernel: Kernel, problems: Problems, params: Params | None = None) -> Any:
        """`runtime.solve.solve`, with an error that names the cell outside the metric's domain."""
        result = compute(kernel, problems, params)
        if isinstance(result.status, np.ndarray) and result.status[0] == Status.OUT_OF_DOMAIN:
            self.check(problems)
        return deliver(result, problems, kernel)

    def check(self, problems: Problems, name: str = "x") -> None:
        """Raise if a lone concrete problem has a cell outside the domain, and name that cell."""
        if problems.batched or problems.traced:
            return
        x = np.asarray(problems.x[0], problems.dtype)
        if self.precomputed:
            domains.check_matrix(x)
        else:
            domains.check_cells(self.name, x, name)

    def explain(self, status: Status) -> str:
        """The cause of a status that `matrix` or `prepare` set, for `Kernel.explain`."""
        if status == Status.OUT_OF_DOMAIN and self.name in domains.RULES:
            return domains.RULES[self.name]
        if status == Status.OVERFLOW:
            return "the distances or their sum overflow the floating-point range; rescale the data"
        return MEANINGS[status]

    def matrix(self, rows: Rows) -> tuple[Array, Array]:
        """All dissimilarities `(size, size)` and a status.

        The matrix is finite, symmetric and non-negative, and zero on the diagonal and in the rows
        and columns of padding. Under a status other than `OK` it is all zeros. Weights play no
        part.
        """
        space = self.prepare(rows)
        if self.precomputed:
            return space.points, space.status
        values, status = space.to_all(space.points), space.status
        if self.function is not None:
            values, status = _checked_matrix(values)
        # Without the barrier XLA may compute the matrix again inside each of its readers.
        return lax.optimization_barrier(values), status

    def prepare(self, rows: Rows) -> "Space":
        """The rows made ready for `Space.from_rows`, in O(size d) memory."""
        x, mask, unit = rows.x, rows.mask, jnp.ones((), rows.x.dtype)
        if self.precomputed:
            matrix, status = _checked_matrix(x)
            return Space(self, rows, matrix, unit, status)
        bad = domains.bad_cells(self.name, x)
        outside = jnp.asarray(False) if bad is None else (bad & mask[:, None]).any()
        longest = unit
        if self.name in ("cosine", "correlation"):
            if self.name == "correlation":
                x = moments.deviations(x.T, jnp.ones(x.shape[1], x.dtype)).T
            x = moments.unit_length(x, 1)
        elif self.name in ("oblique", "mahalanobis"):
            x, outside = _decorrelated(x, mask, inverse=self.name == "mahalanobis")
        elif self.name == "lance":
            longest = 2 * x.max()
        elif power := _POWERS.get(self.name):
            low, high = moments.bounds(x, mask)
            step = moments.safe_unit((high - low).max())
            x, unit = x / step, step**power
            diagonal = ((high - low) / step)[:, None]
            longest = self.between(diagonal, jnp.zeros_like(diagonal))[0, 0] * unit
        finite = jnp.isfinite(longest) & jnp.isfinite(x).all()
        status = first_status((outside, Status.OUT_OF_DOMAIN), (~finite, Status.OVERFLOW))
        points = lax.optimization_barrier(jnp.where(status == 0, x, 0).T)
        return Space(self, rows, points, jnp.where(status == 0, unit, 0), status)

    def between(self, a: Array, b: Array) -> Array:
        """Dissimilarities `(m, n)` between prepared points `(d, m)` and `(d, n)`, unchecked."""
        if self.function is not None:
            return pairwise.by_strips(self._call, a, b, depth=len(a))
        formula = _FORMULAS[self.name]
        if self.p is not None:
            return pairwise.by_strips(functools.partial(formula, p=self.p), a, b)
        return pairwise.tiled(formula, a, b)

    def _call(self, a: Array, b: Array) -> Array:
        function: Any = self.function
        try:
            values = jax.vmap(jax.vmap(function, (None, 1)), (1, None))(a, b)
        except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
            raise TypeError(
                "The metric function cannot be traced. Write it with jax.numpy, or compute the "
                "matrix yourself and pass metric='precomputed'."
            ) from error
        if getattr(values, "ndim", None) != 2:
            raise TypeError("The metric function must return one number for two rows.")
        return values.astype(a.dtype)


@dataclasses.dataclass(frozen=True)
class Space:
    """One problem's rows under a metric.

    Attributes:
        points: The transformed rows as columns `(d, size)`, or the precomputed matrix.
        unit: The factor that restores the data's units.
        status: `OK`, `OUT_OF_DOMAIN` or `OVERFLOW`. It does not cover the values that a user's
            function returns: only `Metric.matrix` sees them all.
    """

    metric: Metric
    rows: Rows
    points: Array
    unit: Array
    status: Array

    def from_rows(self, chosen: Array) -> Array:
        """The rows `chosen` (indices `(m,)`) of the matrix: `(m, size)`, zero towards padding."""
        if self.metric.precomputed:
            return self.points[chosen]
        return self.to_all(self.points[:, chosen], self.rows.mask[chosen])

    def to_all(self, points: Array, real: Array | None = None) -> Array:
        """From prepared points to all rows. `real` marks the points that are no padding."""
        values = self.metric.between(points, self.points) * self.unit
        if not self.rows.padded:
            return values
        real = self.rows.mask if real is None else real
        return jnp.where(real[:, None] & self.rows.mask[None, :], values, 0)


def resolve_metric(metric: Any) -> Metric:
    """The metric for a name, `("minkowski", p)`, "precomputed" or a JAX function of two rows."""
    if isinstance(metric, Metric):
        return metric
    if callable(metric):
        hashable = getattr(metric, "__hash__", None) is not None
        return Metric("function", function=metric if hashable else functools.partial(metric))
    if isinstance(metric, tuple | list) and len(metric) == 2 and metric[0] == "minkowski":
        p = metric[1]
        if isinstance(p, bool) or not isinstance(p, numbers.Real) or not float(p) > 0:
            raise ValueError(f"metric={metric!r} needs a static number p above 0.")
        return Metric(_NORMS[float(p)]) if float(p) in _NORMS else Metric("minkowski", float(p))
    if check_choice("metric", metric, NAMES) == "minkowski":
        raise ValueError("metric='minkowski' needs its power. Pass metric=('minkowski', p).")
    return Metric(_ALIASES.get(metric, metric))


def _checked_matrix(matrix: Array) -> tuple[Array, Array]:
    """A given matrix with its rounding errors put right, or zeros, and its status."""
    allowed, mirror = domains.slack(matrix), matrix.T
    index = jnp.arange(len(matrix), dtype=jnp.int32)
    bad = ~(matrix >= -allowed) | domains.asymmetric(matrix, mirror, allowed)
    outside = bad.any() | (jnp.diagonal(matrix) > allowed).any() | ~jnp.isfinite(allowed)
    blank = outside | (index[:, None] == index[None, :])
    clean = jnp.where(blank, 0, jnp.maximum(matrix / 2 + mirror / 2, 0))
    return lax.optimization_barrier(clean), first_status((outside, Status.OUT_OF_DOMAIN))


def _decorrelated(x: Array, mask: Array, inverse: bool) -> tuple[Array, Array]:
    """Points whose Euclidean distances are the oblique ones or, with `inverse`, Mahalanobis's."""
    z, d = moments.standardized(x, mask), x.shape[1]
    correlations = matmul(z.T, z) / jnp.maximum(mask.astype(x.dtype).sum() - 1, 1)
    values, vectors = jnp.linalg.eigh(correlations)
    noise = 8 * d * jnp.finfo(x.dtype).eps
    if not inverse:
        roots = pairwise.root(jnp.where(values > noise, values, 0))
        return matmul(z, vectors * roots[None]) / d, jnp.asarray(False)
    white = matmul(z, vectors * lax.rsqrt(jnp.maximum(values, noise))[None])
    return white, ~(values[0] > noise)

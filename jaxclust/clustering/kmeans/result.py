"""The result of k-means, and the labelling of new rows."""

from typing import TYPE_CHECKING, Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxclust.clustering.kmeans.cpu.points import CpuPoints
from jaxclust.clustering.kmeans.points import Points
from jaxclust.core import frames
from jaxclust.core.checks import is_traced
from jaxclust.core.inputs import Each, load
from jaxclust.core.kernel import LOCATION, Kernel, Params, Rows
from jaxclust.core.precision import Units
from jaxclust.core.results import Result, Values, source_of
from jaxclust.core.status import Status, first_status
from jaxclust.geometry import moments
from jaxclust.runtime.solve import solve

if TYPE_CHECKING:
    import pandas as pd

UNITS: Units = {"centers": LOCATION, "withinss": 2, "loss": 2}


class Clustering(Result):
    """A partition of the rows. In a batch every field has a leading axis.

    Attributes:
        labels: The cluster of each row, `(n,)`.
        centers: The weighted mean of each cluster's rows, `(k, d)`.
        sizes: The count of rows in each cluster.
        withinss: Each cluster's weighted sum of squared distances to its centre.
        loss: The sum of `withinss`.
        n_iter: The passes in which the search that gave this partition compared every row with
            every centre.
        status: A `Status`.
    """

    labels: Array
    centers: Array
    sizes: Array
    withinss: Array
    loss: Array
    n_iter: Array
    status: Array

    @property
    def k(self) -> Any:
        """The number of clusters."""
        return (self.sizes > 0).sum(axis=-1)

    def predict(self, new: Any) -> Any:
        """The label of the nearest centre for each new row. Ties go to the lower label.

        Args:
            new: Rows `(m, d)`, or `(m,)` for one column. For a batch, an array or list with such
                rows for each problem.

        Returns:
            Labels `(m,)`, or `(B, m)` for a batch.

        Examples:
            >>> from jaxclust import kmeans
            >>> kmeans([0, 4, 7], 2, init=[2, 7]).predict([1, 6]).tolist()
            [0, 1]
        """
        if self.centers.ndim > 3:
            raise ValueError("predict takes one batch axis. Call it inside jax.vmap for more.")
        batched = self.centers.ndim == 3
        problems = load(new, batched=batched, wide=True)
        if problems.batched != batched or (batched and problems.count != len(self.centers)):
            have = len(self.centers) if batched else 1
            raise ValueError(f"new holds {problems.count} problems, and this result has {have}.")
        if problems.d != (d := self.centers.shape[-1]):
            raise ValueError(
                f"new has {problems.d} columns, and the centres have {d}. "
                f"Pass rows of {d} values; a single row needs the shape (1, {d})."
            )
        fitted = getattr(source_of(self), "columns", None)
        if d > 1 and None not in (fitted, problems.columns) and fitted != problems.columns:
            raise ValueError(f"new has the columns {problems.columns}, but x had {fitted}.")
        centers = self.centers if is_traced(self.centers) else np.asarray(self.centers)
        params = {"centers": Each(centers) if batched else centers}
        return solve(_Predict(centers.shape[-2]), problems, params).values

    def to_frame(self, x: Any = None) -> "pd.DataFrame":
        """The labels as a table, under the row labels of the input, or of `x` if it is given."""
        return frames.tabulate(self, frames.label_frame, x)

    def summary(self, x: Any = None) -> "pd.DataFrame":
        """A table with a row for each cluster: its size, its sum of squares and its centre."""
        return frames.tabulate(self, _cluster_frame, x)


def _cluster_frame(result: Clustering) -> "pd.DataFrame":
    import pandas as pd

    centers = pd.DataFrame(
        result.centers, columns=frames.column_names(result, result.centers.shape[1])
    )
    counts = pd.DataFrame({"size": result.sizes, "withinss": result.withinss})
    return pd.concat([counts, centers], axis=1).rename_axis("label")[: int(result.k)]


class _Predict(Kernel):
    k: int
    tuned: bool = False

    def __call__(self, rows: Rows, params: Params) -> Values:
        centers = params["centers"]
        spare = jnp.isnan(centers[:, :1])  # the last slots, where k varies
        used, centers = self.k - spare.sum(dtype=jnp.int32), jnp.where(spare, centers[:1], centers)
        unit = moments.safe_unit(jnp.maximum(jnp.abs(centers).max(), jnp.abs(rows.x).max()))
        fields = rows.x / unit, None, jnp.asarray(rows.n, jnp.int32), used
        points = CpuPoints(*fields).for_centers(self.k) if self.tuned else Points(*fields)
        labels = points.nearest(centers / unit)
        status = first_status((~jnp.isfinite(centers).all(), Status.NONFINITE))
        return Values(jnp.where(rows.mask, labels, -1), status)

    def work(self, n: int, d: int) -> float:
        return 3.0 * n * d * self.k

    def units(self) -> Units:
        return {"centers": LOCATION}

    def rescore(self, rows: Rows, params: Params, result: Any) -> dict[str, Array]:
        return {}

    def explain(self, status: Status) -> str:
        return "the new rows or the centres hold NaN or infinite values"

"""What `natural_breaks` returns."""

from typing import TYPE_CHECKING, Any

import numpy as np
from jax import Array

from jaxclust.core import frames
from jaxclust.core.results import Result
from jaxclust.ordered.breaks.lookup import align, count_below

if TYPE_CHECKING:
    import pandas as pd


class Classes(Result):
    """A variable divided into classes, numbered from the lowest.

    Where k varies within a batch or under tracing, the classes after the first `k` have the
    maximum as their edge, a NaN centre and size 0.

    Attributes:
        labels: The class of each row, in the input's order; -1 for a missing value.
        edges: The minimum, then each class's maximum.
        centers: Each class's weighted mean, or under `cost="l1"` its weighted median.
        sizes: The number of rows in each class.
        k: The number of classes.
        loss: The weighted sum of squared or absolute deviations from the centres.
        status: A `Status`.
    """

    labels: Array
    edges: Array
    centers: Array
    sizes: Array
    k: Array
    loss: Array
    status: Array

    def predict(self, new: Any) -> Any:
        """The class of each new value: the first whose maximum is not below it, else the last.

        NaN gets -1. For a batch, `new` has a leading batch axis, or is one vector for all.
        """
        xp, values, shape = align(self.edges, new)
        below = count_below(xp, self.edges[..., 1:], values)
        labels = xp.minimum(below, xp.asarray(self.k)[..., None] - 1)
        labels = xp.where(xp.isnan(values) | (labels < 0), -1, labels)
        return labels.astype(np.int32).reshape(shape)[()]

    def to_frame(self) -> "pd.DataFrame":
        """A row for each class: its `lower` and `upper` edge, its `center` and its `size`."""
        return frames.tabulate(self, _class_table)


def _class_table(result: Classes) -> "pd.DataFrame":
    import pandas as pd

    k = int(result.k)
    columns = {
        "lower": result.edges[:k],
        "upper": result.edges[1 : k + 1],
        "center": result.centers[:k],
        "size": result.sizes[:k],
    }
    return pd.DataFrame(columns).rename_axis("class")

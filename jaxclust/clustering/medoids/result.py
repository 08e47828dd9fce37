"""The result of k-medoids. Stored ones name it as `kmedoids.Medoids`."""

from typing import TYPE_CHECKING

import numpy as np
from jax import Array

from jaxclust.core import frames
from jaxclust.core.results import Result

if TYPE_CHECKING:
    import pandas as pd


class Medoids(Result):
    """Clusters around representative rows. In a batch every field has a leading axis.

    Attributes:
        medoids: The representative rows `(k,)`, in increasing order.
        labels: For each row, the place in `medoids` of the nearest one. Ties go to the lower
            label, but a medoid is always in its own cluster.
        sizes: The count of rows in each cluster.
        loss: The weighted sum of the rows' dissimilarities to their medoids.
        status: A `Status`.
    """

    medoids: Array
    labels: Array
    sizes: Array
    loss: Array
    status: Array

    def to_frame(self) -> "pd.DataFrame":
        """One row for each row of the input: its `label`, and the index label of its `medoid`."""

        def table(one: Medoids) -> "pd.DataFrame":
            frame = frames.label_frame(one)
            rows = np.asarray(one.medoids)[frame["label"].to_numpy()]
            return frame.assign(medoid=list(frame.index[rows]))

        return frames.tabulate(self, table)

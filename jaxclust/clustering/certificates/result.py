"""The result of `certify`."""

from typing import TYPE_CHECKING

from jax import Array

from jaxclust.core.frames import label_frame, tabulate
from jaxclust.core.results import Result

if TYPE_CHECKING:
    import pandas as pd


class Certificate(Result):
    """A partition, and how far from the best it can be. In a batch every field has a leading axis.

    Attributes:
        labels: The cluster of each row in the best partition found.
        loss: The objective, recomputed from that partition.
        lower_bound: No partition has a lower loss.
        gap: `(loss - lower_bound) / loss`, or zero if the loss is.
        proved: Whether the gap is at most `tol`.
        medoids: For the objective "medoids", their rows in increasing order. Otherwise None.
        nodes: How many subproblems were bounded. It is 1 without branching.
        status: A `Status`. Running out of time is no failure: `proved` tells of that.
    """

    labels: Array
    loss: Array
    lower_bound: Array
    gap: Array
    proved: Array
    medoids: Array | None
    nodes: Array
    status: Array

    def to_frame(self) -> "pd.DataFrame":
        """The label of each row, under the input's index."""
        return tabulate(self, label_frame)

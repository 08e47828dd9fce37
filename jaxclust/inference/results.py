"""What the functions of inference return."""

from typing import TYPE_CHECKING

import numpy as np
from jax import Array

from jaxclust.core import frames
from jaxclust.core.results import Result
from jaxclust.ordered.results import Segmentation

if TYPE_CHECKING:
    import pandas as pd


class NullDistribution(Result):
    """Root ratios of series without a change.

    Attributes:
        root_ratios: `(draws, max_k - 1)`, for k = 2 to `max_k`.
        status: A `Status`.
    """

    root_ratios: Array
    status: Array

    def to_frame(self) -> "pd.DataFrame":
        """The mean, variance and upper quantiles for each k, and as "max" for the largest."""
        return frames.tabulate(self, _null_table)


def _null_table(null: NullDistribution) -> "pd.DataFrame":
    import pandas as pd

    ratios = np.asarray(null.root_ratios)
    draws = pd.DataFrame(ratios, columns=range(2, ratios.shape[1] + 2))
    draws["max"] = ratios.max(axis=1)
    quantiles = {f"q{percent}": draws.quantile(percent / 100) for percent in (90, 95, 99)}
    table = pd.DataFrame({"mean": draws.mean(), "variance": draws.var(), **quantiles})
    return table.rename_axis("k")


class Significance(Result):
    """Whether a series changes, and how often.

    Attributes:
        p_value: For "no change": how often the largest root ratio of a null series is as large.
        p_values: For k = 2 to `max_k`: how often it is as large as the ratio for that k.
        root_ratios: For k = 2 to `max_k`.
        k: The largest k whose p-value is at most `alpha`, or else 1.
        segmentation: The best partition into `k` segments.
        status: A `Status`.
    """

    p_value: Array
    p_values: Array
    root_ratios: Array
    k: Array
    segmentation: Segmentation
    status: Array
    _misfits: Array | None = None  # see `misfits`; dropped before the user gets the result

    def to_frame(self) -> "pd.DataFrame":
        """A row for each k from 2: its root ratio and its p-value."""
        return frames.tabulate(self, _significance_table)


def _significance_table(result: Significance) -> "pd.DataFrame":
    import pandas as pd

    index = pd.RangeIndex(2, len(result.p_values) + 2, name="k")
    return pd.DataFrame({"root_ratio": result.root_ratios, "p_value": result.p_values}, index=index)


class CutIntervals(Result):
    """The k - 1 cuts, each the first row of a new segment, and an interval for each.

    Attributes:
        cuts: The best cuts: the `ends` of the segmentation, without the last.
        low: The first row of each interval.
        high: Its last row, which is included.
        status: A `Status`.
    """

    cuts: Array
    low: Array
    high: Array
    status: Array
    _misfits: Array | None = None

    def to_frame(self) -> "pd.DataFrame":
        """A row for each cut, in the index labels of the series."""
        return frames.tabulate(self, _interval_table)


def _interval_table(result: CutIntervals) -> "pd.DataFrame":
    import pandas as pd

    index = frames.row_labels(result, int(result.high.max(initial=0)) + 1)
    places = {"cut": result.cuts, "low": result.low, "high": result.high}
    return pd.DataFrame({name: index[np.asarray(rows)] for name, rows in places.items()})

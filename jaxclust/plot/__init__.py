"""Pictures of results. Each function takes a matplotlib `Axes` as `ax=` and returns it.

Without `ax` a new figure is made. A result remembers its input, so `x` is needed only if the
result has passed through `jit` or `vmap`. For a batch, `problem=` says which one to draw.
"""

try:
    import matplotlib  # noqa: F401
except ImportError as error:
    raise ImportError(
        "jaxclust.plot needs matplotlib. Install it, or the extra jaxclust[plot]."
    ) from error

from jaxclust.plot.detection import changes
from jaxclust.plot.groups import balance, clusters
from jaxclust.plot.maps import change_map
from jaxclust.plot.series import losses, segments
from jaxclust.plot.tree import dendrogram
from jaxclust.plot.values import classes, density

__all__ = [
    "balance",
    "change_map",
    "changes",
    "classes",
    "clusters",
    "dendrogram",
    "density",
    "losses",
    "segments",
]

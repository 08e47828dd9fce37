"""`detect`, `segment` and `natural_breaks` for labelled arrays, such as stacks of images.

The dimensions may come in any order. A chunked array gives a lazy result, which runs on any Dask
scheduler. A *pixel* is one series: a place along all the other dimensions.
"""

try:
    import xarray  # noqa: F401
except ImportError as error:
    raise ImportError(
        "jaxclust.xarray needs xarray. Install the extra: pip install 'jaxclust[xarray]'"
    ) from error

from jaxclust.xarray.breaks import natural_breaks
from jaxclust.xarray.changes import detect, discoveries
from jaxclust.xarray.segments import segment

__all__ = ["detect", "discoveries", "natural_breaks", "segment"]

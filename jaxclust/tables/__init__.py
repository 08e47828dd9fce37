"""Tables: files as people save them, and many series in one long table.

A long table has a row for each observation: the columns `by` say which series it belongs to,
`time` when it was made, and `value` what was seen. pandas, polars and Arrow tables go in, and the
same kind comes out.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__all__ = ["detect", "read", "segment"]

if TYPE_CHECKING:
    from jaxclust.tables.changes import detect
    from jaxclust.tables.files import read
    from jaxclust.tables.segments import segment

_HOMES = {"detect": "changes", "read": "files", "segment": "segments"}


def __getattr__(name: str) -> Any:
    # On first use, so that the command line can read a file before it imports JAX.
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__

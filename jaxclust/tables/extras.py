"""Optional packages, with the command that installs a missing one."""

from importlib import import_module
from typing import Any


def need(module: str, extra: str, purpose: str) -> Any:
    """The module, or an error that names the extra which holds it."""
    try:
        return import_module(module)
    except ImportError:
        raise ValueError(
            f"{purpose} needs {module}. Install it, or the extra jaxclust[{extra}]: "
            f"pip install {module}"
        ) from None

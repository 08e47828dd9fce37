"""JAX's persistent cache of compiled code, kept in the user's own cache folder."""

import contextlib
import os
import stat
import sys
from pathlib import Path

_MOST_BYTES = 2**28


def folder() -> Path | None:
    """Where the cache belongs, or None if the variable JAXCLUST_CACHE turns it off."""
    chosen = os.environ.get("JAXCLUST_CACHE", "")
    if chosen.lower() in ("0", "off"):
        return None
    if chosen:
        return Path(chosen).expanduser()
    if os.path.isabs(base := os.environ.get("XDG_CACHE_HOME", "")):
        return Path(base, "jaxclust")
    if sys.platform == "win32":
        return Path(os.environ.get("LOCALAPPDATA") or Path.home(), "jaxclust", "Cache")
    return Path.home() / ("Library/Caches" if sys.platform == "darwin" else ".cache") / "jaxclust"


def prepare(most: int | None = None) -> Path | None:
    """The cache's folder, made and trimmed to `most` bytes. None if it is off or unusable."""
    try:
        if (path := folder()) is None:
            return None
        path.mkdir(mode=0o700, parents=True, exist_ok=True)
        path = path.resolve()
        if not _is_private(path):
            return None
    except (OSError, RuntimeError):  # RuntimeError: the user has no home folder
        return None
    with contextlib.suppress(OSError):  # another run may be trimming it too
        _trim(path, _MOST_BYTES if most is None else most)
    return path if os.access(path, os.W_OK) else None


def _is_private(path: Path) -> bool:
    """Whether nobody else can put machine code in the folder, or swap it for one of their own."""
    if not hasattr(os, "getuid"):
        return True
    status = path.stat()
    if status.st_uid != os.getuid() or status.st_mode & (stat.S_IWGRP | stat.S_IWOTH):
        return False
    for above in (parent.stat() for parent in path.parents):
        # Many systems give each user a group of their own, which may write to their folders.
        own_group = above.st_gid == above.st_uid == os.getuid()
        shared = above.st_mode & (stat.S_IWOTH | (0 if own_group else stat.S_IWGRP))
        if shared and not above.st_mode & stat.S_ISVTX:
            return False
    return True


def _trim(path: Path, most: int) -> None:
    """Delete JAX's oldest entries beyond `most` bytes. Other files are left alone."""
    entries = [(entry.stat(), entry) for entry in path.glob("jit_*-cache")]
    total = 0
    for status, entry in sorted(entries, key=lambda pair: -pair[0].st_mtime):
        total += status.st_size
        if total > most or not status.st_size:
            entry.unlink()


def mend(warnings: list[str]) -> list[str]:
    """The warnings without those about damaged entries, which a killed run can leave.

    JAX neither names nor rewrites such an entry, so the cache is emptied.
    """
    rest = [text for text in warnings if "Error reading persistent compilation cache" not in text]
    if len(rest) == len(warnings) or _is_the_users() or prepare(most=0) is None:
        return warnings
    return rest


def _is_the_users() -> bool:
    """Whether the user has given JAX a cache of their own."""
    return bool(os.environ.get("JAX_COMPILATION_CACHE_DIR")) and "JAXCLUST_CACHE" not in os.environ


def configure(*, enabled: bool) -> None:
    """Import JAX, and point it at the cache. A cache that the user gave to JAX is kept."""
    import jax

    if enabled and _is_the_users():
        return
    if enabled and (path := prepare()):
        jax.config.update("jax_compilation_cache_dir", str(path))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    else:
        jax.config.update("jax_enable_compilation_cache", False)

"""A progress bar on standard error, for work that turns out to be long."""

import os
import re
import sys
from typing import Any

_DELAY = 3.0  # seconds of work before an automatic bar appears


class _Log:
    """Standard error where it is no terminal: whole lines, without control characters."""

    def write(self, text: str) -> None:
        if sys.stderr and (line := re.sub(r"\x1b\[A|[\r\n]", "", text).strip()):
            print(line, file=sys.stderr, flush=True)


def progress_bar(total: int, unit: str, show: bool | None = None) -> Any:
    """A tqdm bar, for use in a `with` block.

    With `show=None` it appears once the work has lasted a few seconds, unless the environment
    variable JAXCLUST_PROGRESS is 0.
    """
    from tqdm import tqdm

    hidden = os.environ.get("JAXCLUST_PROGRESS") == "0" if show is None else not show
    live = sys.stderr is not None and (sys.stderr.isatty() or "ipykernel" in sys.modules)
    return tqdm(
        total=total,
        unit=f" {unit}",
        disable=hidden,
        delay=0 if show else _DELAY,
        leave=bool(show),
        **({} if live else {"file": _Log(), "mininterval": 10, "ncols": 0}),
    )

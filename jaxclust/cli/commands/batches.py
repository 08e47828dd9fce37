"""Many named series as one call of the library, and as the panels of one picture."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

from jaxclust.core.frames import problem_of
from jaxclust.tables.long import naming_series
from jaxclust.tables.wording import quoted

_MOST_PANELS = 12


def solve_each(
    names: list[str], xs: list[np.ndarray], *calls: Callable[..., Any]
) -> list[list[Any]]:
    """For each call of the library, its result for each series.

    Several series go as one batch, whose warnings get their names. Calls after the first run on
    threads, so that they compile while it does.
    """
    batched = len(xs) > 1
    x = xs[0] if not batched else np.stack(xs) if len({len(x) for x in xs}) == 1 else xs
    with naming_series(lambda i: quoted(names[i])), ThreadPoolExecutor() as pool:
        later = [pool.submit(call, x, batched=batched) for call in calls[1:]]
        results = [calls[0](x, batched=batched), *(future.result() for future in later)]
    if not batched:
        return [[result] for result in results]
    return [[problem_of(result, i) for i in range(len(xs))] for result in results]


def panels(canvas: Any, count: int, notes: list[str]) -> list[Any]:
    """Axes for `count` series, or for as many as a picture holds."""
    shown = min(count, _MOST_PANELS)
    if shown < count:
        notes.append(f"The picture shows the first {shown} of {count:,} series.")
    across = 1 if shown <= 4 else 2
    down = -(-shown // across)
    canvas.set_size_inches(4 + 5 * across, 1.6 + 2 * down)
    return [canvas.add_subplot(down, across, i + 1) for i in range(shown)]

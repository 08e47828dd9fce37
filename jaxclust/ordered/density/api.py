"""The maximum-likelihood density with a given number of modes."""

from typing import Any

import numpy as np

from jaxclust.core.arrays import namespace, to_host
from jaxclust.core.checks import check_count, check_memory, default_settings, is_traced
from jaxclust.core.inputs import load
from jaxclust.core.results import replace
from jaxclust.ordered.breaks.api import check_one_variable
from jaxclust.ordered.density.kernel import Modal
from jaxclust.ordered.density.results import Density
from jaxclust.runtime.solve import compute, deliver


def modal_density(
    x: Any, modes: int, *, min_width: Any = None, missing: str = "raise", batched: bool = False
) -> Density:
    """The maximum-likelihood step density with at most `modes` modes (Hartigan 1975, 6.6.3).

    Each of the n - 1 gaps between the sorted values gets a height. The area is 1, and the sum of
    the log heights is the greatest that so many peaks allow. Exact. A peak lands on a very narrow
    gap, so its height is unreliable unless `min_width` is given.

    A repeated value would give a gap of infinite height. Such data is counted in bins instead,
    and the result is the likeliest histogram on them with at most `modes` modes.

    Args:
        x: The values `(n,)`, in any order.
        modes: The most peaks. Static.
        min_width: If any gap is narrower, use bins of this width. By default bins are used only
            for repeated values, and are as wide as the median gap between distinct values.
        missing: "skip" leaves out NaN.
        batched: Whether the first axis counts problems.

    Returns:
        A `Density`, whose `heights` stand between its `edges`.

    Examples:
        >>> import jaxclust
        >>> density = jaxclust.modal_density([0, 3, 4, 6, 13, 15, 16, 20], 2)
        >>> (1 / density.heights).round().tolist()
        [21.0, 7.0, 14.0, 49.0, 14.0, 7.0, 28.0]
    """
    problems = load(x, batched=batched, missing=missing)
    check_one_variable("modal_density", problems)
    modes = min(check_count("modes", modes), problems.n)
    params = (
        {} if min_width is None else {"min_width": problems.per_problem("min_width", min_width)}
    )
    needed = problems.n * (200 + 16 * modes)
    check_memory(f"{problems.n:,} values in {modes} modes", needed, "Ask for fewer modes.")
    kernel = Modal(modes)
    result = compute(kernel, problems, params)
    return deliver(_trimmed(result), problems, kernel)


@default_settings()
def _trimmed(result: Density) -> Density:
    """The result with one form of padding and, if it is concrete, no more than it needs."""
    xp = namespace(result)
    # The problems of a ragged batch that were solved at a shorter length are padded with NaN.
    spoiled, padding = xp.isnan(result.edges[:, :1]), xp.isnan(result.edges)
    last = xp.where(padding, -np.inf, result.edges).max(axis=1, keepdims=True)
    edges = xp.where(padding & ~spoiled, last, result.edges)
    heights = xp.where(padding[:, 1:] & ~spoiled, 0, result.heights)
    count = heights.shape[1]
    if not is_traced(result):  # edges of large integers may have been rounded onto each other
        used = to_host(((edges[:, :-1] < last) | (heights > 0)).any(axis=0))
        count = 1 + int(np.flatnonzero(used).max(initial=0))
    return replace(result, edges=edges[:, : count + 1], heights=heights[:, :count])

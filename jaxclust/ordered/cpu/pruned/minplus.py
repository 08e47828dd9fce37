"""The min-plus product of a tile, in the form that XLA turns into vector code."""

import functools

import numpy as np
from jax import Array, lax

from jaxclust.runtime.cpu.extremes import lesser

_GROUP = 20  # LLVM unrolls a reduction up to about this length, and then vectorises across it


def min_plus(before: Array, costs: Array) -> Array:
    """`out[k, t] = min over s of before[k, s] + costs[s, t]`."""
    size = len(costs)
    step = -(-size // -(-size // _GROUP))
    top = np.array(np.inf, costs.dtype)
    parts = [
        lax.reduce(before[:, s : s + step, None] + costs[None, s : s + step], top, lesser, (1,))
        for s in range(0, size, step)
    ]
    return functools.reduce(lesser, parts)

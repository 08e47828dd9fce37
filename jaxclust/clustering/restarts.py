"""The best of many local searches, several of which run at once."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxclust.core.indexing import either

_NUMBERS = 2**27  # in use by the searches of one round


def round_width(restarts: int, numbers: float) -> int:
    """How many searches run at once, if each keeps so many numbers in use: all that fit."""
    return max(min(restarts, int(_NUMBERS / numbers)), 1)


def best_search(
    search: Callable[[Array, Any], Any],
    wins: Callable[[Any, Any], Array],
    best: Any,
    numbers: tuple[Any, Any],
    restarts: Any,
    width: int,
) -> Any:
    """Run `search(number, best)` over a range of numbers, and keep each result that `wins`.

    Searches below `restarts` start afresh, and the later ones start near the best result so far.
    A round runs `width` of them. Those that started from a best that has since been replaced are
    run again, so the width does not change the result.
    """
    first, stop = (jnp.asarray(number, jnp.int32) for number in numbers)

    def alone(number: Array, best: Any) -> Any:
        found = search(number, best)
        return either(wins(found, best), found, best)

    def judge(state: tuple[Array, Any, Array], entry: tuple[Array, Any]) -> tuple[Any, None]:
        (done, best, replaced), (number, found) = state, entry
        counts = (number < stop) & ((number < restarts) | ~replaced)
        better = counts & wins(found, best)
        return (done + counts, either(better, found, best), replaced | better), None

    def one_round(state: tuple[Array, Any]) -> tuple[Array, Any]:
        numbers = state[0] + jnp.arange(width, dtype=jnp.int32)
        found = jax.vmap(search, (0, None))(numbers, state[1])
        return lax.scan(judge, (*state, jnp.asarray(False)), (numbers, found))[0][:2]

    if width == 1:
        return lax.fori_loop(first, stop, alone, best)
    return lax.while_loop(lambda state: state[0] < stop, one_round, (first, best))[1]

"""`modal_density` for one problem."""

import jax.numpy as jnp
import numpy as np

from jaxclust.core.kernel import LOCATION, Kernel, Params, Rows
from jaxclust.core.status import Status, first_status
from jaxclust.ordered.breaks.cpu import distinct as cpu_distinct
from jaxclust.ordered.breaks.distinct import distinct, in_order, sort_on_host
from jaxclust.ordered.density import cpu, recurrence
from jaxclust.ordered.density.pieces import bin_width, lay_pieces
from jaxclust.ordered.density.results import Density
from jaxclust.runtime.cpu.lanes import NO_LANES


class Modal(Kernel):
    """The likeliest step density with at most `modes` modes."""

    modes: int
    tuned: bool = False

    def __call__(self, rows: Rows, params: Params) -> Density:
        seen, least = rows.weights > 0, params.get("min_width")
        merge = cpu_distinct.distinct if self.tuned else distinct
        data = merge(*in_order(rows, params, seen, False))
        width = bin_width(data, seen.sum(dtype=jnp.int32), least)
        usable = jnp.isfinite(width) & (least is None or (least > 0) & jnp.isfinite(least))
        pieces = lay_pieces(data, jnp.where(usable, width, 0))
        heights = (cpu if self.tuned else recurrence).best_heights(pieces, self.modes)[:-1]
        numbers = jnp.minimum(jnp.arange(2 * rows.size, dtype=jnp.int32), pieces.length)
        counts = jnp.diff(pieces.ranks[numbers]).astype(heights.dtype)
        heights = heights / pieces.ranks[pieces.length].astype(heights.dtype) / pieces.unit
        likelihood = jnp.where(counts > 0, counts * jnp.log(heights), 0).sum()
        status = first_status(
            (~usable, Status.INFEASIBLE if least is None else Status.OUT_OF_DOMAIN),
            (~jnp.isfinite(likelihood), Status.OVERFLOW),
        )
        edges = pieces.origin + pieces.unit * pieces.places[numbers]
        return Density(edges, heights, likelihood, width, status)

    def host_params(self, x: np.ndarray, w: np.ndarray | None, n: np.ndarray | None) -> Params:
        return sort_on_host(x, w, n)

    def work(self, n: int, d: int) -> float:
        return (3000.0 if self.tuned else 20.0 * n) * n * self.modes

    def footprint(self, n: int, d: int) -> float:
        strip = NO_LANES if self.tuned else 16 * min(recurrence.STRIP_NUMBERS, 512 * n)
        return (32.0 + 8 * self.modes) * n + strip

    def row_axes(self) -> dict[str, int]:
        return {}  # the caller keeps only the pieces in use

    def units(self) -> dict[str, float | str | None]:
        return {"edges": LOCATION, "log_likelihood": None}

    def explain(self, status: Status) -> str:
        return {
            Status.INFEASIBLE: "a density needs two distinct values, or a min_width",
            Status.OUT_OF_DOMAIN: "the min_width must be positive and finite",
            Status.OVERFLOW: "a height overflows the floating-point range; rescale the data",
        }.get(status) or super().explain(status)

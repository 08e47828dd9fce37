"""The kernel of `detect`: one series in, its `Changes` out."""

import jax
import jax.numpy as jnp

from jaxclust.core.arrays import pad_to
from jaxclust.core.kernel import LOCATION, Kernel, Params, Rows
from jaxclust.core.status import Status, first_status
from jaxclust.costs import L2
from jaxclust.detection.results import Changes, Model
from jaxclust.ordered import dispatch
from jaxclust.ordered.search import Series, Spec


class DetectKernel(Kernel):
    """Changes of level in independent noise."""

    min_size: int
    max_k: int | None
    tuned: bool = False

    def work(self, n: int, d: int) -> float:
        return 20.0 * n * min(n, 1000) * d

    def footprint(self, n: int, d: int) -> float:
        return 40.0 * n * d

    def units(self) -> dict[str, float | str | None]:
        places: dict[str, float | str | None] = dict.fromkeys(
            ("before", "after", "fitted"), LOCATION
        )
        return places | dict.fromkeys(("sizes", "slopes", "spreads"), 1)

    def __call__(self, rows: Rows, params: Params) -> Changes:
        size, d = rows.x.shape
        seen, width = rows.weights > 0, self.max_k or size // self.min_size + 1
        n, row = seen.sum(dtype=jnp.int32), jnp.arange(size, dtype=jnp.int32)
        places = jnp.nonzero(seen, size=size, fill_value=0)[0].astype(jnp.int32)
        x, real = rows.x[places], (row < n)[:, None]
        steps = jnp.where(real[1:], x[1:] - x[:-1], 0)
        noise = jnp.sqrt((steps * steps).sum(axis=0) / (2 * n))
        z = jnp.where(real, (x - x[:1]) / jnp.where(noise > 0, noise, 1)[None], 0)
        spec = Spec(L2, self.min_size, tuned=self.tuned)
        series, search = (
            Series(Rows(z, None, n), L2(), spec),
            dispatch.penalty_search(spec, size, d),
        )
        log_n = jnp.log(n.astype(x.dtype))
        found = search.partition(series, search.run(series, (d + 2) * log_n))
        cuts = pad_to(found.ends[:width], (width,), n).at[-1].set(n)
        k = (cuts < n).sum(dtype=jnp.int32) + 1
        ends = jnp.where(cuts < n, places[jnp.minimum(cuts, size - 1)], params["length"])
        labels = jnp.searchsorted(ends, row, side="right").astype(jnp.int32)
        w = rows.weights[:, None]
        counts = jax.ops.segment_sum(w, labels, width)
        means = jax.ops.segment_sum(w * rows.x, labels, width) / counts
        fitted = means[jnp.minimum(labels, k - 1)]
        spreads = jnp.sqrt(jax.ops.segment_sum(w * (rows.x - fitted) ** 2, labels, width) / counts)
        total = (jnp.where(real, z - z.sum(axis=0, keepdims=True) / n, 0) ** 2).sum()
        change, inside = jnp.arange(width - 1) < k - 1, row < params["length"]
        return Changes(
            ends=ends,
            k=k,
            labels=jnp.where(inside, labels, -1),
            p_value=jnp.minimum(jnp.exp((k - 1) * log_n - (total - found.loss) / 2), 1),
            low=jnp.where(change, ends[:-1], -1),
            high=jnp.where(change, ends[:-1], -1),
            sizes=means[1:] - means[:-1],
            before=jnp.where(change[:, None], means[:-1], jnp.nan),
            after=means[1:],
            slopes=means * 0,
            spreads=spreads,
            model=jnp.int32(Model.LEVEL),
            period=jnp.zeros((), x.dtype),
            outliers=jnp.zeros(size, bool),
            fitted=jnp.where(inside[:, None], fitted, jnp.nan),
            alpha=params["alpha"],
            status=first_status(
                (n < max(6, 2 * self.min_size), Status.TOO_SHORT),
                ((noise == 0).all(), Status.CONSTANT),
            ),
        )

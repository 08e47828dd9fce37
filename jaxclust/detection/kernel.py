"""The kernel of `detect`: one series in, its `Changes` out."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxclust.core.arrays import pad_to
from jaxclust.core.kernel import LOCATION, Kernel, Params, Rows
from jaxclust.core.status import Status, first_status
from jaxclust.detection import noise, season
from jaxclust.detection.analysis import Analysis
from jaxclust.detection.partitions import Segmenter
from jaxclust.detection.results import Changes, Model
from jaxclust.detection.sample import Sample, ratio
from jaxclust.detection.segments import Lines, fit_lines, labels_of, totals
from jaxclust.runtime.cpu.lanes import LANES_FOOTPRINT, NO_LANES

_LEAST_ROWS = 6


class DetectKernel(Kernel):
    """Removes the season, sets outliers aside, analyses the rest, and reports in the user's terms.

    Its params are `time` in steps, `step` and `calendar`, the series' `length`, and the options
    `allowed`, `period`, `alpha` and perhaps `max_k`.

    Attributes:
        width: The length of `ends`, if not the most segments that fit.
        singly: Whether a CPU takes one series at a time, with the program of a lone one.
    """

    min_size: int
    width: int | None
    singly: bool = False
    tuned: bool = False

    def work(self, n: int, d: int) -> float:
        return 30.0 * n * min(n + 200, 2000) * d

    def footprint(self, n: int, d: int) -> float:
        if not self.tuned:
            return 200.0 * n * d
        return NO_LANES if self.singly or n > 1024 or n * d > 4096 else LANES_FOOTPRINT

    def units(self) -> dict[str, float | str | None]:
        places: dict[str, float | str | None]
        places = dict.fromkeys(("before", "after", "fitted"), LOCATION)
        return places | dict.fromkeys(("sizes", "slopes", "spreads"), 1)

    def __call__(self, rows: Rows, params: Params) -> Changes:
        row, seen = jnp.arange(rows.size, dtype=jnp.int32), rows.weights > 0
        n, step, length = seen.sum(dtype=jnp.int32), params["step"], params["length"]
        # The observed rows go first. `slots` leads there from the input, and `places` back.
        slots = seen.cumsum(dtype=jnp.int32)
        slots = jnp.where(seen, slots - 1, n + row - slots)
        places = jnp.zeros_like(row).at[slots].set(row, unique_indices=True)
        x, enough = rows.x[places].T, max(_LEAST_ROWS, 2 * self.min_size)
        sample = Sample(params["time"][places], jnp.maximum(n, min(enough, rows.size)))
        y, origin, unit, floor = jax.vmap(lambda column: _standardised(column, sample))(x)

        given, calendar = params["period"] / step, params["calendar"] / step
        in_lanes = self.tuned and self.footprint(*rows.x.shape) == LANES_FOOTPRINT
        segmenter = Segmenter(sample, self.min_size, self.tuned, in_lanes)
        seasons = jax.vmap(lambda v, f: season.find(v, f, segmenter, given, calendar, length))(
            y, floor
        )
        strength = jnp.sqrt(sample.mean(seasons.pattern**2))
        floor += 0.01 * strength
        y = sample.only(y - seasons.pattern)
        found = jax.vmap(lambda v, f: noise.measure(v, sample, f, self.min_size))(y, floor)
        scale = lax.rsqrt(found.variance)
        scaled = found._replace(
            clean=found.clean * scale[:, None], rough=found.rough * scale[:, None]
        )
        options = seasons.parameters, params["allowed"], params["alpha"], params.get("max_k")
        verdict = Analysis(segmenter, y * scale[:, None], scaled, floor * scale, *options).verdict()

        # The reported fit leaves out the suspects, and outliers are those that lie far from it.
        partition, width = verdict.partition, segmenter.width
        labels = labels_of(partition.ends, rows.size)
        own, sloped = jnp.minimum(labels, width - 1), partition.model == Model.TREND
        drift = jnp.where(verdict.drifts, jax.vmap(sample.slope)(found.clean), 0)[:, None]
        ones = sample.real.astype(y.dtype)
        lines = fit_lines(found.clean - drift * sample.t[None], ones, sample, labels, width, sloped)
        lines = Lines(lines.centre, lines.level + drift * lines.centre[None], lines.slope + drift)
        fit = lines.at(sample.t, labels)
        sums = totals(
            sample.only(jnp.concatenate([ones[None], (found.clean - fit) ** 2])), labels, width
        )
        spreads = jnp.sqrt(sums[1:] / jnp.maximum(sums[:1] - 1 - sloped, 1))
        outliers = (found.suspects & (jnp.abs(y - fit) > noise.OUTLYING * spreads[:, own])).any(
            axis=0
        )

        cut = jnp.arange(width, dtype=jnp.int32)
        at = jnp.minimum(partition.ends, rows.size - 1)
        ends = jnp.where(partition.ends < n, places[at], length)
        before, after = (lines.at(sample.t[at], cut + side) for side in (0, 1))
        sizes = jnp.where(
            partition.model == Model.SPREAD, jnp.roll(spreads, -1, 1) - spreads, after - before
        )
        labels, inside = labels_of(ends, rows.size), row < length
        fitted = lines.at(params["time"], labels) + seasons.pattern[:, slots]
        unit, origin, most = unit[:, None], origin[:, None], self.width or width

        def listed(values: Array, spare: int, blank: float) -> Array:
            """Values for each segment or, with one to `spare`, for each change."""
            used = jnp.broadcast_to(cut < partition.k - spare, values.shape)
            values = jnp.where(used, values, jnp.asarray(blank, values.dtype)).T[: most - spare]
            return pad_to(values, (most - spare, *values.shape[1:]), blank)

        clearest = jnp.argmax(ratio(strength**2, found.variance))
        return Changes(
            ends=listed(ends, 0, -1),
            k=partition.k,
            labels=jnp.where(inside, labels, -1),
            p_value=verdict.p_value,
            low=listed(places[jnp.minimum(verdict.low, rows.size - 1)], 1, -1),
            high=listed(places[jnp.minimum(verdict.high, rows.size - 1)], 1, -1),
            sizes=listed(sizes * unit, 1, jnp.nan),
            before=listed(before * unit + origin, 1, jnp.nan),
            after=listed(after * unit + origin, 1, jnp.nan),
            slopes=listed(lines.slope * unit / step, 0, jnp.nan),
            spreads=listed(spreads * unit, 0, jnp.nan),
            model=partition.model,
            period=seasons.period[clearest] * step,
            outliers=outliers[slots] & seen,
            fitted=jnp.where(inside[None], fitted * unit + origin, jnp.nan).T,
            alpha=params["alpha"],
            status=first_status(
                (n < enough, Status.TOO_SHORT),
                ((sample.only(x - x[:, :1]) == 0).all(), Status.CONSTANT),
                (~jnp.isfinite(verdict.p_value), Status.OVERFLOW),
            ),
        )


def _standardised(x: Array, sample: Sample) -> tuple[Array, Array, Array, Array]:
    """A column about zero and of moderate size, its origin and unit, and the size of rounding.

    No single wild value sets the origin or the unit.
    """
    origin = noise.median_of_five(*x[:5])
    distance = sample.only(jnp.abs(x - origin))
    apart = (distance > 0).astype(x.dtype)
    unit = jnp.exp(ratio(jnp.log(jnp.where(distance > 0, distance, 1)).sum(), apart.sum()))
    y = sample.only(jnp.clip((x - origin) / unit, -1e12, 1e12))
    eps = float(jnp.finfo(x.dtype).eps)
    reach = sample.mean(jnp.minimum(jnp.abs(y), 1e6))
    return y, origin, unit, eps * jnp.abs(origin) / unit / 2 + max(16 * eps, 2e-7) * (reach + 0.01)

"""Finding the period of a season from the spectrum."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxclust.detection.partitions import LONG
from jaxclust.detection.sample import Sample, ratio, shifted
from jaxclust.detection.segments import best_break, totals

HARMONICS = 12  # enough for any pattern of up to 24 rows
SLOW = 28  # observed rows in a cycle, beyond which steps may pass for a season
_LEAST_CYCLES = 2.75


def strongest(y: Array, sample: Sample, span: Array, calendar: Array, length: Array) -> Array:
    """The period of the clearest spectral line or of its fundamental, or 0 if none stands out."""
    ratios, width = _line_ratios(y, sample, span, length)
    index, year = jnp.arange(len(ratios), dtype=y.dtype), calendar[0]

    def plausible(index: Array) -> Array:
        cycles = index * span / width
        yearly = (jnp.abs(cycles - ratio(span, year)) < 0.3) & (span > 1.9 * year)
        return (cycles >= _LEAST_CYCLES) | (yearly & (year > 0))

    peak = jnp.argmax(jnp.where(plausible(index), ratios, -1)).astype(jnp.int32)
    before, top, after = ratios[jnp.clip(peak + jnp.arange(-1, 2, dtype=jnp.int32), 0)]
    place = peak + jnp.clip(ratio(after - before, 4 * top - 2 * (before + after)), -0.5, 0.5)

    # Noise gives ratios of 2 on average, or more where an autoregression describes it badly.
    distance = jnp.abs(index - place) * span / width
    band = (distance > 1.5) & (distance < 16) & (ratios > 0)
    nearby = ratio(jnp.where(band, jnp.minimum(ratios, 12), 0).sum(), band.sum().astype(y.dtype))
    background = jnp.maximum(nearby / 2, 1)

    orders = jnp.arange(1, HARMONICS + 1, dtype=y.dtype)
    lines = jnp.round(place * orders[None] / orders[:, None]).astype(jnp.int32)
    others = ratios.at[lines].get(mode="fill", fill_value=0) / background
    support = jnp.where(np.eye(HARMONICS, dtype=bool), 0, jnp.maximum(others - 6, 0)).sum(axis=1)
    support = jnp.where(plausible(place / orders), support - 6 * jnp.log(orders) - 2, -jnp.inf)
    support = support.at[0].max(0)
    expected = jnp.abs(place * span / width - ratio(span, year)) < 0.3  # a year needs no search
    bar = jnp.where(expected & (span > _LEAST_CYCLES * year), 12, 2 * jnp.log(sample.count) + 13)
    clear = top / background + jnp.maximum(support.max() - 4, 0) > bar
    period = ratio(width * orders[support.argmax()], place)
    period = jnp.where(clear, period, _by_calendar(ratios, width, sample, span, calendar))
    return jnp.where(sample.n >= 12, period, 0)


def _by_calendar(
    ratios: Array, width: Array, sample: Sample, span: Array, calendar: Array
) -> Array:
    """The year, week or day whose harmonics stand out together, or 0.

    A sharp pattern, such as a peak each December, has many faint lines and no clear one.
    """
    orders, periods = jnp.arange(1, HARMONICS + 1, dtype=ratios.dtype)[None], calendar[:, None]
    lines = jnp.round(ratio(width * orders, periods)).astype(jnp.int32)
    counted = (orders <= periods / 2 + 0.25) & (periods * _LEAST_CYCLES <= span)
    counted &= periods * sample.count <= SLOW * span
    found = jnp.minimum(ratios.at[lines].get(mode="clip"), 12)
    total, df = (jnp.where(counted, v, 0).sum(axis=1) for v in (found, jnp.full_like(found, 2)))
    # Minus twice the log of Chernoff's bound on the chi-square tail.
    surprise = jnp.where(total > df, total - df - df * jnp.log(ratio(total, df)), 0)
    return jnp.where(surprise.max() > 7, calendar[surprise.argmax()], 0)


def _line_ratios(y: Array, sample: Sample, span: Array, length: Array) -> tuple[Array, Array]:
    """For each frequency `i / width`, twice the log likelihood ratio of a sinusoid in AR(1) noise.

    The innovation variance follows from the variances of the values and of their differences, and
    a periodogram says what a sinusoid takes from each. The frequencies depend on `length` alone,
    not on the padding. In a short series a break would drown a line, so it is also tried without.
    """
    size = len(y)
    most = (4 if size <= 4096 else 2) << (size - 1).bit_length()
    cells = jnp.where(length <= 4096, 4, 2).astype(jnp.int32) << (32 - lax.clz(length - 1))
    cells = jnp.clip(cells, 4, most)
    cell = jnp.maximum(1.5 * span / cells.astype(y.dtype), 1)
    values = jnp.stack([y] if size > LONG else [y, y - best_break(y, sample)])
    steps = jnp.where((sample.row > 0)[None], values - shifted(values, 1), 0)
    both = jax.vmap(lambda v: winsorised(v, sample, 2.5)[0])(jnp.concatenate([values, steps]))
    both = sample.only(both - sample.mean(both)[:, None])
    scale = jnp.sqrt(sample.mean(both[0] ** 2))
    both = ratio(both, scale).astype(jnp.float32)
    places = jnp.round((sample.t - sample.t[0]) / cell).astype(jnp.int32)
    spectrum = jnp.fft.rfft(totals(both, jnp.where(sample.real, places, most), most))
    index = jnp.arange(most // 2 + 1, dtype=jnp.int32)
    power = (spectrum.real**2 + spectrum.imag**2).astype(y.dtype)
    power = power[:, jnp.minimum(index, cells // 2) * (most // cells)]
    # Near the highest frequency the sine vanishes, and the cosine has twice the length.
    alone = (cells // 2 - index).astype(y.dtype) * span < 0.4 * cell * cells.astype(y.dtype)
    power *= jnp.where(alone, 1, 2)[None] / sample.count**2
    whole = sample.mean(both * both).astype(y.dtype)[:, None]

    def innovations(variances: Array) -> Array:
        values, steps = jnp.split(variances, 2)
        steps = jnp.minimum(steps / 2, 1.7 * values)
        return steps * (2 - ratio(steps, values))

    left = innovations(jnp.maximum(whole - power, 0.01 * whole))
    gains = ratio(innovations(whole), left)
    ratios = (sample.count - 4) * jnp.log(
        functools.reduce(jnp.maximum, gains, jnp.ones_like(gains[0]))
    )
    return jnp.where(index <= cells // 2, ratios, 0), cells.astype(y.dtype) * cell


def winsorised(values: Array, sample: Sample, times: float = 4) -> tuple[Array, Array]:
    """The values held to some `times` their mean size, so that jumps count little; that limit."""

    def shrink(_: int, limit: Array) -> Array:
        return times * sample.mean(jnp.minimum(jnp.abs(values), limit))

    limit = lax.fori_loop(0, 4, shrink, jnp.abs(values).max())
    return sample.only(jnp.clip(values, -limit, limit)), limit

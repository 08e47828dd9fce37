"""Finding a season's period, and fitting its pattern as a sum of harmonics."""

import dataclasses
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxclust.core.indexing import either
from jaxclust.detection.partitions import LONG, Segmenter
from jaxclust.detection.results import Model
from jaxclust.detection.sample import Sample, anywhere, ratio, shifted, when
from jaxclust.detection.segments import totals

_HARMONICS = 12  # enough for any pattern of up to 24 rows
_LEAST_CYCLES = 2.75
_ROUNDS, _CG_STEPS = 5, 4
_SLOW = 28  # observed rows in a cycle, beyond which steps may pass for a season


class Season(NamedTuple):
    """The seasonal part of one column.

    Attributes:
        period: In steps, or 0.
        pattern: Its value in each row, observed or not.
        parameters: How many numbers were fitted.
    """

    period: Array
    pattern: Array
    parameters: Array


def find(
    y: Array, floor: Array, segmenter: Segmenter, given: Array, calendar: Array, length: Array
) -> Season:
    """The season of one column. A second one may be added to it, as a year is to a week.

    Args:
        floor: The standard deviation below which differences are only rounding.
        given: The period in steps, 0 for none, or negative to look for one.
        calendar: The lengths in steps of a year, a week and a day. Zeros if times are not dates.
        length: The rows of the series, skipped ones included.
    """
    sample, zero = segmenter.sample, jnp.zeros((), y.dtype)
    none = Season(zero, jnp.zeros_like(y), zero)
    span = sample.t[sample.n - 1] - sample.t[0] + 1

    def add(state: tuple[Array, Array, Season]) -> tuple[Array, Array, Season]:
        count, wanted, season = state
        left = sample.detrended(y - season.pattern)
        period = when(given < 0, lambda: _strongest(left, sample, span, calendar[0], length), given)
        found = wanted & (period > 1.99) & (1.5 * period <= span)
        found &= (given > 0) | (sample.mean(left * left) > floor * floor)
        safe = jnp.where(found, period, 4)
        rest, free = y - season.pattern, given < 0

        def is_slow(period: Array) -> Array:
            return free & (period * sample.count > _SLOW * span) & (period != calendar).all()

        if segmenter.long:  # a few of its rows decide, before the costly fit
            slow = found & is_slow(safe)
            found &= ~when(
                slow, lambda: _long_is_staircase(rest, safe, segmenter, calendar), slow
            )
        new = when(found, lambda: _fit(left, sample, span, safe, free, calendar), none)
        if not segmenter.long:
            slow = is_slow(new.period)
            new = either(when(slow, lambda: _is_staircase(rest, new, segmenter), slow), none, new)
        period = jnp.where(count == 0, new.period, season.period)
        both = Season(period, season.pattern + new.pattern, season.parameters + new.parameters)
        return count + 1, (new.period > 0) & (given < 0) & (count == 0), both

    return lax.while_loop(lambda s: anywhere(s[1]), add, (jnp.int32(0), given != 0, none))[2]


def _winsorised(values: Array, sample: Sample, times: float = 4) -> tuple[Array, Array]:
    """The values held to some `times` their mean size, so that jumps count little; that limit."""

    def shrink(_: int, limit: Array) -> Array:
        return times * sample.mean(jnp.minimum(jnp.abs(values), limit))

    limit = lax.fori_loop(0, 4, shrink, jnp.abs(values).max())
    return sample.only(jnp.clip(values, -limit, limit)), limit


def _strongest(y: Array, sample: Sample, span: Array, year: Array, length: Array) -> Array:
    """The period of the clearest spectral line or of its fundamental, or 0 if none stands out."""
    ratios, width = _line_ratios(y, sample, span, length)
    index = jnp.arange(len(ratios), dtype=y.dtype)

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

    orders = jnp.arange(1, _HARMONICS + 1, dtype=y.dtype)
    lines = jnp.round(place * orders[None] / orders[:, None]).astype(jnp.int32)
    others = ratios.at[lines].get(mode="fill", fill_value=0) / background
    support = jnp.where(np.eye(_HARMONICS, dtype=bool), 0, jnp.maximum(others - 6, 0)).sum(axis=1)
    support = jnp.where(plausible(place / orders), support - 6 * jnp.log(orders) - 2, -jnp.inf)
    support = support.at[0].max(0)
    expected = jnp.abs(place * span / width - ratio(span, year)) < 0.3  # a year needs no search
    bar = jnp.where(expected & (span > _LEAST_CYCLES * year), 12, 2 * jnp.log(sample.count) + 13)
    clear = top / background + jnp.maximum(support.max() - 4, 0) > bar
    return jnp.where(clear & (sample.n >= 12), ratio(width * orders[support.argmax()], place), 0)


def _line_ratios(y: Array, sample: Sample, span: Array, length: Array) -> tuple[Array, Array]:
    """For each frequency `i / width`, twice the log likelihood ratio of a sinusoid in AR(1) noise.

    The innovation variance follows from the variances of the values and of their differences, and
    a periodogram says what a sinusoid takes from each. The frequencies depend on `length` alone,
    not on the padding.
    """
    size = len(y)
    most = (4 if size <= 4096 else 2) << (size - 1).bit_length()
    cells = jnp.where(length <= 4096, 4, 2).astype(jnp.int32) << (32 - lax.clz(length - 1))
    cells = jnp.clip(cells, 4, most)
    cell = jnp.maximum(1.5 * span / cells.astype(y.dtype), 1)
    steps = jnp.where(sample.row > 0, y - shifted(y, 1), 0)
    both = jax.vmap(lambda v: _winsorised(v, sample, 2.5)[0])(jnp.stack([y, steps]))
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
        values, steps = variances[0], jnp.minimum(variances[1] / 2, 1.7 * variances[0])
        return steps * (2 - ratio(steps, values))

    left = innovations(jnp.maximum(whole - power, 0.01 * whole))
    ratios = (sample.count - 4) * jnp.log(jnp.maximum(ratio(innovations(whole), left), 1))
    return jnp.where(index <= cells // 2, ratios, 0), cells.astype(y.dtype) * cell


def _sine(turns: Array) -> Array:
    """`sin(2 pi turns)` by its series, which a processor evaluates for many values at once."""
    turns = turns - jnp.round(turns)
    x = 2 * jnp.pi * jnp.where(jnp.abs(turns) > 0.25, jnp.sign(turns) / 2 - turns, turns)
    total = jnp.zeros_like(x)
    for power in range(13, 0, -2):
        total = 1 / math.factorial(power) - x * x * total
    return x * total


class _Fit(NamedTuple):
    """The state of `_fit`. `active` says which waves are in use."""

    period: Array
    amplitudes: Array
    active: Array
    pattern: Array
    limit: Array


def _fit(
    y: Array, sample: Sample, span: Array, period: Array, free: Array, calendar: Array
) -> Season:
    """Regress on harmonics with AR(1) errors and Huber's weights, so that jumps count little.

    Two more columns let the amplitude grow steadily and, if `free`, correct the period.
    """
    t = sample.t - sample.t[0] - jnp.round(span / 2)
    along = t / span
    orders = jnp.tile(jnp.arange(1, _HARMONICS + 1, dtype=y.dtype), 2)
    quarter = jnp.repeat(jnp.array([0.25, 0], y.dtype), _HARMONICS)  # cosines, then sines
    paired = (sample.real & (sample.row > 0)).astype(y.dtype)

    def improve(stage: Array, fit: _Fit) -> _Fit:
        phase = lax.rem(t, fit.period) / fit.period
        waves = _sine(orders[:, None] * phase[None] + quarter[:, None])
        cosines, sines = fit.amplitudes.reshape(2, -1)
        rates = 2 * jnp.pi * orders * jnp.concatenate([sines, -cosines])
        shape, slope = (_combined(v, waves) for v in (fit.amplitudes, rates))
        extras = jnp.stack([along * slope, along * shape, along, jnp.ones_like(t)])
        columns = jnp.concatenate([waves, extras])

        left = sample.detrended(y - fit.pattern)
        earlier = shifted(left, 1) * paired
        calm = ratio(fit.limit, jnp.maximum(jnp.abs(left - earlier), fit.limit)) ** 2
        calm = calm * shifted(calm, 1)
        phi = jnp.clip(ratio((calm * left * earlier).sum(), (calm * earlier**2).sum()), 0, 0.98)
        errors = (left - phi * earlier) * paired
        limit = 4 * sample.mean(jnp.minimum(jnp.abs(errors), fit.limit))
        weights = paired * ratio(limit, jnp.maximum(jnp.abs(errors), limit))
        variance = sample.mean(jnp.minimum(errors**2, limit**2))

        whitened = columns - phi * shifted(columns, 1)
        norms = (weights[None] * whitened**2).sum(axis=1)
        # Once the fit has settled, keep only the harmonics that stand out from the noise.
        strength = (fit.amplitudes**2 * norms[:-4]).reshape(2, -1).sum(axis=0)
        spare = jnp.maximum(1 - fit.active.sum().astype(y.dtype) / sample.count, 0.2)
        strong = jnp.tile(strength > 6 * variance / spare, 2) | (orders == 1)
        active = fit.active & (strong | (stage != _ROUNDS - 2))
        visible = sample.mean(waves * waves) > 0.02
        growing = (stage == _ROUNDS - 1) & (
            (weights * errors * whitened[-3]).sum() ** 2 > 10 * variance * norms[-3]
        )
        moving = free & (stage > 0) & (stage < _ROUNDS - 2)
        used = jnp.concatenate([active & visible, jnp.stack([moving, growing, True, True])])
        amplitudes = jnp.where(used[:-4], fit.amplitudes, 0)
        start = jnp.concatenate([amplitudes, jnp.zeros(4, y.dtype)])
        target = left + fit.pattern
        inverse = jnp.where(used, ratio(jnp.ones_like(norms), norms), 0)
        solved = _least_squares(
            whitened, target - phi * shifted(target, 1), weights, inverse, start
        )

        frequency = 1 / fit.period + jnp.clip(solved[-4], -0.25, 0.25) / span
        error = jnp.sqrt(variance / spare * inverse[-4]) / span
        period = jnp.where(moving, 1 / frequency, fit.period)
        snaps = free & (stage == _ROUNDS - 3)
        period = jnp.where(snaps, _round_period(period, error, span, calendar), period)
        pattern = _combined(solved[:-2], columns[:-2])
        return _Fit(period, solved[:-4], active & (visible | (stage < _ROUNDS - 1)), pattern, limit)

    active = (orders <= period / 2 + 0.25) & (orders <= sample.count / 5)
    limit = _winsorised(y - shifted(y, 1), sample)[1]
    fit = _Fit(period, jnp.zeros_like(orders), active, jnp.zeros_like(y), limit)
    fit = lax.fori_loop(jnp.int32(0), jnp.int32(_ROUNDS), improve, fit)
    return Season(fit.period, fit.pattern, fit.active.sum().astype(y.dtype) + free)


def _combined(weights: Array, columns: Array) -> Array:
    """A weighted sum of columns. Over a long series XLA adds far faster than it reduces."""
    if columns.shape[1] <= LONG:
        return (weights[:, None] * columns).sum(axis=0)
    return sum((weights[i] * columns[i] for i in range(1, len(columns))), weights[0] * columns[0])


def _least_squares(columns: Array, y: Array, weights: Array, inverse: Array, x: Array) -> Array:
    """A few steps of conjugate gradients from `x`. `inverse` is the preconditioner."""

    def step(_: int, state: tuple[Array, ...]) -> tuple[Array, ...]:
        x, left, direction, last = state
        gradient = (columns * (weights * left)[None]).sum(axis=1)
        size = (inverse * gradient * gradient).sum()
        direction = inverse * gradient + ratio(size, last) * direction
        moved = _combined(direction, columns)
        length = ratio((gradient * direction).sum(), (weights * moved * moved).sum())
        return x + length * direction, left - length * moved, direction, size

    state = x, y - _combined(x, columns), jnp.zeros_like(x), jnp.zeros((), x.dtype)
    return lax.fori_loop(0, _CG_STEPS, step, state)[0]


def _round_period(period: Array, error: Array, span: Array, calendar: Array) -> Array:
    """A year, a week, a day or a whole number of steps, if the frequency's `error` allows it."""
    options = jnp.concatenate([calendar, jnp.stack([jnp.round(period), period])])
    drift = jnp.abs(ratio(jnp.ones_like(options), options) - 1 / period) * span  # in cycles
    allowed = (options > 0) & (drift <= jnp.clip(4 * error * span, 0.01, 0.35))
    return options[jnp.argmax(allowed)]


def _is_staircase(y: Array, season: Season, segmenter: Segmenter) -> Array:
    """Whether steps alone fit `y` as well as steps and the pattern do.

    A level that moves at long, even intervals repeats too, but people call those changes. So the
    steps may win at either price of a cut: the full one, or only that of a level.
    """
    sample, pattern, left = segmenter.sample, season.pattern, y - season.pattern
    steps = _winsorised(jnp.where(sample.row > 0, left - shifted(left, 1), 0), sample)[0]
    variance = sample.mean(steps * steps) / 2 + 1e-6 * sample.mean(pattern * pattern)
    penalty = 3 * jnp.log(sample.count) * variance

    def misfit(column: Array) -> Array:
        partition = segmenter.search(
            column[None], sample.real.astype(y.dtype), Model.LEVEL, penalty
        )
        return partition.loss + partition.k * jnp.stack([penalty, variance])

    misfits = lax.map(misfit, jnp.stack([y, left, sample.detrended(left)]))
    return (misfits[0] < misfits[1:].min(axis=0) + 2 * season.parameters * variance).any()


def _long_is_staircase(y: Array, period: Array, segmenter: Segmenter, calendar: Array) -> Array:
    """`_is_staircase` for a long series, from the means of blocks: at least `_SLOW` in a cycle."""
    t, n = segmenter.sample
    stride = period * segmenter.sample.count / (t[n - 1] - t[0] + 1) / _SLOW
    stride = jnp.clip(stride, 1, -(-n // LONG)).astype(jnp.int32)
    blocks = totals(jnp.stack([t - t[0], y]), segmenter.sample.row // stride, LONG) / stride
    sample = Sample(blocks[0], jnp.minimum(n // stride, LONG))
    y, span = sample.only(blocks[1]), sample.t[sample.n - 1] - sample.t[0] + 1
    season = _fit(sample.detrended(y), sample, span, period, jnp.bool_(True), calendar)
    steps = _is_staircase(y, season, dataclasses.replace(segmenter, sample=sample))
    return steps & (season.period != calendar).all()

"""The seasonal pattern of a series, fitted as a sum of harmonics."""

import dataclasses
import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxclust.core.indexing import either
from jaxclust.core.precision import matmul
from jaxclust.detection.partitions import LONG, Segmenter
from jaxclust.detection.period import HARMONICS, SLOW, strongest, winsorised
from jaxclust.detection.results import Model
from jaxclust.detection.sample import Sample, anywhere, long_run_ratio, ratio, shifted, when
from jaxclust.detection.segments import best_break, totals

_WAVES = 2 * HARMONICS
_FEW_CYCLES = 4
_ROUNDS, _CG_STEPS = 5, 4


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
        period = when(given < 0, lambda: strongest(left, sample, span, calendar, length), given)
        found = wanted & (period > 1.99) & (1.5 * period <= span)
        found &= (given > 0) | (sample.mean(left * left) > floor * floor)
        rest, year, searched = y - season.pattern, calendar[0], given < 0
        # A few cycles, with a change among them, measure their length worse than the calendar does.
        yearly = searched & (span < _FEW_CYCLES * year)
        yearly &= jnp.abs(ratio(span, period) - ratio(span, year)) < 0.5
        period, free = jnp.where(found, jnp.where(yearly, year, period), 4), searched & ~yearly

        def doubtful(period: Array) -> Array:
            slow = searched & (period * sample.count > SLOW * span)
            return slow & (yearly | (period != calendar).all())

        if segmenter.long:  # means of its rows decide, before the costly fit
            slow, case = found & doubtful(period), (rest, period, free, segmenter, calendar)
            found &= ~when(slow, lambda: _long_is_staircase(*case), slow)
        new = when(found, lambda: _fit(left, sample, span, period, free, calendar), none)
        if not segmenter.long:
            slow = doubtful(new.period)
            steps = when(slow, lambda: _is_staircase(rest, new, free, segmenter), slow)
            new = either(steps, none, new)
        period = jnp.where(count == 0, new.period, season.period)
        both = Season(period, season.pattern + new.pattern, season.parameters + new.parameters)
        return count + 1, (new.period > 0) & (given < 0) & (count == 0), both

    return lax.while_loop(lambda s: anywhere(s[1]), add, (jnp.int32(0), given != 0, none))[2]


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

    More columns correct the period if it is `free`, let the amplitude grow steadily, and take up
    a line and one clear step or turn.
    """
    t = sample.t - sample.t[0] - jnp.round(span / 2)
    along = t / span
    orders = jnp.tile(jnp.arange(1, HARMONICS + 1, dtype=y.dtype), 2)
    quarter = jnp.repeat(jnp.array([0.25, 0], y.dtype), HARMONICS)  # cosines, then sines
    paired = (sample.real & (sample.row > 0)).astype(y.dtype)
    few = (span < _FEW_CYCLES * period) & (period * sample.count > SLOW * span)

    def improve(stage: Array, fit: _Fit) -> _Fit:
        phase = lax.rem(t, fit.period) / fit.period
        waves = _sine(orders[:, None] * phase[None] + quarter[:, None])
        cosines, sines = fit.amplitudes.reshape(2, -1)
        rates = 2 * jnp.pi * orders * jnp.concatenate([sines, -cosines])
        shape, slope = (_combined(v, waves) for v in (fit.amplitudes, rates))
        left = sample.detrended(y - fit.pattern)
        step = best_break(left, sample)
        noise = sample.mean((left - step) ** 2) * long_run_ratio(left - step, sample, 4)
        stepped = (stage > 0) & ((step * step).sum() > 3 * jnp.log(sample.count) * noise)
        left -= jnp.where(stepped, step, 0)
        extras = jnp.stack([along * slope, along * shape, along, jnp.ones_like(t), step])
        columns = jnp.concatenate([waves, extras])

        earlier = shifted(left, 1) * paired
        calm = ratio(fit.limit, jnp.maximum(jnp.abs(left - earlier), fit.limit)) ** 2
        calm = calm * shifted(calm, 1)
        phi = jnp.clip(ratio((calm * left * earlier).sum(), (calm * earlier**2).sum()), 0, 0.98)
        errors = (left - phi * earlier) * paired
        limit = 4 * sample.mean(jnp.minimum(jnp.abs(errors), fit.limit))
        weights = paired * ratio(limit, jnp.maximum(jnp.abs(errors), limit))
        variance = sample.mean(jnp.minimum(errors**2, limit**2))

        whitened = columns - phi * shifted(columns, 1)
        norms = matmul(whitened**2, weights)
        # Once the fit has settled, keep only the harmonics that stand out from the noise.
        strength = (fit.amplitudes**2 * norms[:_WAVES]).reshape(2, -1).sum(axis=0)
        spare = jnp.maximum(1 - fit.active.sum().astype(y.dtype) / sample.count, 0.2)
        strong = jnp.tile(strength > 6 * variance / spare, 2) | (orders == 1)
        active = fit.active & (strong | (stage != _ROUNDS - 2))
        visible = sample.mean(waves * waves) > 0.02
        growing = (stage == _ROUNDS - 1) & (
            (weights * errors * whitened[_WAVES + 1]).sum() ** 2 > 10 * variance * norms[_WAVES + 1]
        )
        moving = free & (stage > 0) & (stage < _ROUNDS - 2)
        # Over a few long cycles the higher harmonics could mimic a step, so it is placed first.
        waiting = (stage < 2) & (orders > 2) & few
        extra = jnp.stack([moving, growing, True, True, stepped])
        used = jnp.concatenate([active & visible & ~waiting, extra])
        amplitudes = jnp.where(used[:_WAVES], fit.amplitudes, 0)
        start = jnp.concatenate([amplitudes, jnp.zeros(len(extras), y.dtype)])
        target = left + fit.pattern
        inverse = jnp.where(used, ratio(jnp.ones_like(norms), norms), 0)
        solved = _least_squares(
            whitened, target - phi * shifted(target, 1), weights, inverse, start
        )

        frequency = 1 / fit.period + jnp.clip(solved[_WAVES], -0.25, 0.25) / span
        error = jnp.sqrt(variance / spare * inverse[_WAVES]) / span
        period = jnp.where(moving, 1 / frequency, fit.period)
        snaps = free & (stage == _ROUNDS - 3)
        period = jnp.where(snaps, _round_period(period, error, span, calendar), period)
        pattern = _combined(solved[: _WAVES + 2], columns[: _WAVES + 2])
        return _Fit(
            period, solved[:_WAVES], active & (visible | (stage < _ROUNDS - 1)), pattern, limit
        )

    active = (orders <= period / 2 + 0.25) & (orders <= sample.count / 5)
    limit = winsorised(y - shifted(y, 1), sample)[1]
    fit = _Fit(period, jnp.zeros_like(orders), active, jnp.zeros_like(y), limit)
    fit = lax.fori_loop(jnp.int32(0), jnp.int32(_ROUNDS), improve, fit)
    return Season(fit.period, fit.pattern, fit.active.sum().astype(y.dtype) + free)


def _combined(weights: Array, columns: Array) -> Array:
    """A weighted sum of columns. Over a long series XLA adds far faster than it reduces."""
    if columns.shape[1] <= LONG:
        return matmul(weights, columns)
    return sum((weights[i] * columns[i] for i in range(1, len(columns))), weights[0] * columns[0])


def _least_squares(columns: Array, y: Array, weights: Array, inverse: Array, x: Array) -> Array:
    """A few steps of conjugate gradients from `x`. `inverse` is the preconditioner."""

    def step(_: int, state: tuple[Array, ...]) -> tuple[Array, ...]:
        x, left, direction, last = state
        gradient = matmul(columns, weights * left)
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


def _is_staircase(y: Array, season: Season, free: Array, segmenter: Segmenter) -> Array:
    """Whether steps alone fit `y` as well as steps and the pattern do.

    A level that moves at long, even intervals repeats too, but people call those changes. So if
    the period was `free`, the steps win also where they would if a cut cost no more than a level.
    A pattern that follows the calendar stays if it saves a cut.
    """
    sample, pattern, left = segmenter.sample, season.pattern, y - season.pattern
    steps = winsorised(jnp.where(sample.row > 0, left - shifted(left, 1), 0), sample)[0]
    variance = sample.mean(steps * steps) / 2 + 1e-6 * sample.mean(pattern * pattern)
    penalty = 3 * jnp.log(sample.count) * variance

    def fit(column: Array) -> tuple[Array, Array]:
        best = segmenter.search(column[None], sample.real.astype(y.dtype), Model.LEVEL, penalty)
        return best.loss, best.k

    losses, ks = lax.map(fit, jnp.stack([y, left, sample.detrended(left)]))

    def steps_win(cut: Array, parameter: Array) -> Array:
        priced = losses + ks * cut
        return priced[0] < priced[1:].min() + season.parameters * parameter

    needless = steps_win(penalty, penalty / 3) & (free | (ks[0] <= ks[1:].min()))
    return needless | (free & steps_win(variance, 2 * variance))


def _long_is_staircase(
    y: Array, period: Array, free: Array, segmenter: Segmenter, calendar: Array
) -> Array:
    """`_is_staircase` for a long series, from the means of blocks: at least `SLOW` in a cycle."""
    t, n = segmenter.sample
    stride = period * segmenter.sample.count / (t[n - 1] - t[0] + 1) / SLOW
    stride = jnp.clip(stride, 1, -(-n // LONG)).astype(jnp.int32)
    blocks = totals(jnp.stack([t - t[0], y]), segmenter.sample.row // stride, LONG) / stride
    sample = Sample(blocks[0], jnp.minimum(n // stride, LONG))
    y, span = sample.only(blocks[1]), sample.t[sample.n - 1] - sample.t[0] + 1
    season = _fit(sample.detrended(y), sample, span, period, free, calendar)
    steps = _is_staircase(y, season, free, dataclasses.replace(segmenter, sample=sample))
    return steps & (~free | (season.period != calendar).all())

"""Local searches that improve one partition of the units."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxclust.clustering.anticluster.constraints import Rules
from jaxclust.clustering.anticluster.layout import WIDTH, Layout, Move, Window
from jaxclust.clustering.anticluster.objectives import Objective
from jaxclust.clustering.anticluster.shuffle import scramble, uniform
from jaxclust.core.indexing import either

THOROUGH_ROWS = 4096
"""Up to this many rows, every pair of units is compared and the search is a tabu search."""

_QUIET_STEPS = 600  # about so many steps without a gain end a search
_CLASH_PATIENCE = 8  # times as many, until the rows of `cannot_link` are apart
_STEPS_PER_CHECK = 32
_KICK_RATE = 1 / 12
_BARRED = 2**30


class State(NamedTuple):
    """A partition with its tally and load."""

    labels: Array
    tally: Any
    load: Any


class Outcome(NamedTuple):
    """The best partition of a search. It is feasible if `excess` is zero."""

    labels: Array
    value: Array
    excess: Array
    converged: Array

    def beats(self, other: "Outcome") -> Array:
        """Whether it is nearer to feasible, or as near and better."""
        better = (self.excess == other.excess) & (self.value > other.value)
        return (self.excess < other.excess) | better


class Offer(NamedTuple):
    """The best move of one step. Its gain is minus infinity if there is none."""

    move: Move
    gain: Array
    harm: Array

    @property
    def improves(self) -> Array:
        return (self.harm < 0) | ((self.harm == 0) & (self.gain > 0))


class _Walk(NamedTuple):
    state: State
    best: Outcome
    free_at: Array  # the time on `clock` from which each unit may move again
    step: Array
    clock: Array  # counts the moves
    idle: Array  # steps since the last move
    stale: Array  # steps since the best partition


def _argmax(values: Array) -> Array:
    return lax.argmax(values, 0, jnp.int32)


@dataclasses.dataclass(frozen=True)
class Search:
    """One problem's objective and rules. With `resizing`, units may also move on their own."""

    objective: Objective
    rules: Rules
    layout: Layout
    k: int
    resizing: bool

    def improve(self, labels: Array, seed: Array) -> Outcome:
        """The best partition found from these labels."""
        if self.layout.room <= THOROUGH_ROWS:
            return self._tabu(self._enter(labels), seed)
        return self._descend(self._enter(labels), seed)

    def transfer(self, labels: Array) -> Outcome:
        """Späth's method: take the units in turn, and move each to its best group if that gains.

        A step skips all the units of a window that would stay.
        """
        layout, groups = self.layout, jnp.arange(self.k, dtype=jnp.int32)

        def step(carry: tuple[State, Array, Array, Array]) -> tuple[State, Array, Array, Array]:
            state, turn, passed, steps = carry
            a = Window.at(state.labels, turn // WIDTH)
            gain, _ = self.objective.transfers(state.tally, a, groups, jnp.uint32(0))
            waiting = (a.units >= turn) & (a.units < layout.count)
            allowed = waiting[:, None] & (a.labels[:, None] != groups[None, :])
            gain = jnp.where(allowed & ~self.rules.transfers(state.load, a, groups), gain, 0)
            movers = gain.max(axis=1) > 0
            i, go = _argmax(movers), movers.any()
            u, zero = a.start + i, jnp.int32(0)
            move = Move(u, u, a.labels[i], _argmax(gain[i]), go.astype(jnp.int32), zero)
            after = jnp.where(go, u + 1, jnp.minimum(a.start + len(a.labels), layout.count))
            passed = jnp.where(go, 0, passed + after - turn)
            return (
                self._make(state, move),
                jnp.where(after < layout.count, after, 0),
                passed,
                steps + 1,
            )

        def finished(carry: tuple[State, Array, Array, Array]) -> Array:
            return (carry[2] >= layout.count) | self._done(self._judge(carry[0]))

        zero = jnp.int32(0)
        carry = lax.while_loop(
            lambda carry: ~finished(carry) & (carry[3] < self._most_steps),
            step,
            (self._enter(labels), zero, zero, zero),
        )
        return self._judge(carry[0])._replace(converged=finished(carry))

    @property
    def _most_steps(self) -> Array:
        return 20_000 + 200 * jnp.minimum(self.layout.count, 10_000_000)

    @property
    def _laps(self) -> Array:
        """In lap j each window meets the j-th after it. So many laps bring all pairs together."""
        windows = self.layout.windows
        laps = windows // 2 + 1
        if self.layout.room > THOROUGH_ROWS:
            laps = jnp.minimum(laps, jnp.maximum(_QUIET_STEPS // windows, 1))
        return jnp.maximum(laps, -(-self.k // WIDTH)) if self.resizing else laps

    def _enter(self, labels: Array) -> State:
        return State(labels, self.objective.tally(labels), self.rules.load(labels))

    def _judge(self, state: State) -> Outcome:
        value = self.objective.value(state.tally, state.labels)
        return Outcome(state.labels, value, self.rules.excess(state.load), jnp.asarray(True))

    def _done(self, outcome: Outcome) -> Array:
        return (outcome.excess == 0) & self.objective.unbeatable(outcome.value)

    def _make(self, state: State, move: Move, go: Array | bool = True) -> State:
        move = self.layout.once(lambda: move._replace(go=move.go * go, swap=move.swap * go))
        labels = state.labels.at[move.v].add(move.swap * (move.g - move.h))
        return State(
            labels.at[move.u].add(move.go * (move.h - move.g)),
            self.objective.update(state.tally, move),
            self.rules.update(state.load, move),
        )

    def _meeting(self, labels: Array, step: Array) -> tuple[Window, Window, Array]:
        """The two windows of a step, and the groups that units of the first may join."""
        windows = self.layout.windows
        lap, first = lax.rem(lax.div(step, windows), self._laps), lax.rem(step, windows)
        groups = jnp.arange(min(self.k, WIDTH), dtype=jnp.int32)
        if self.k > WIDTH:
            groups = (groups + lap * WIDTH) % self.k
        second = lax.rem(first + lap, windows)
        return Window.at(labels, first), Window.at(labels, second), groups

    def _offer(
        self, state: State, step: Array, seed: Array, admit: Callable[..., Array] | None = None
    ) -> Offer:
        """The move of least harm and then most gain, among those that `admit` lets pass."""
        a, b, groups = self.layout.once(lambda: self._meeting(state.labels, step))
        repairing, count = self.rules.excess(state.load) > 0, self.layout.count

        def best(gains: tuple[Array, Array], harm: Array, to: Array, other: Window | None) -> Offer:
            gain, pointless = gains
            allowed = (a.units < count)[:, None] & (a.labels[:, None] != to[None, :])
            allowed &= ~pointless | repairing
            if other is not None:
                allowed &= (other.units < count)[None, :]
            if admit is not None:
                allowed &= admit(a, other, gain, harm)
            least = jnp.where(allowed, harm, _BARRED).min() if self.rules.soft else jnp.int32(0)
            gain = jnp.where(allowed & (harm == least), gain, -jnp.inf)
            tops = gain.max(axis=1)
            i = _argmax(tops)
            j, one = _argmax(gain[i]), jnp.int32(1)
            v, swap = (a.start + i, 0 * one) if other is None else (other.start + j, one)
            return Offer(Move(a.start + i, v, a.labels[i], to[j], one, swap), tops[i], least)

        objective, rules = self.objective, self.rules
        gains = objective.swaps(state.tally, a, b, seed)
        swap = best(gains, rules.swaps(state.load, a, b), b.labels, b)
        if not self.resizing:
            return swap
        gains = objective.transfers(state.tally, a, groups, seed)
        alone = best(gains, rules.transfers(state.load, a, groups), groups, None)
        wins = (alone.harm < swap.harm) | ((alone.harm == swap.harm) & (alone.gain > swap.gain))
        return either(wins, alone, swap)

    def _descend(self, state: State, seed: Array) -> Outcome:
        """Make the best move of each pair of windows, until a whole round gains nothing."""
        period = self.layout.windows * self._laps

        def step(_: Array, carry: tuple[State, Array, Array]) -> tuple[State, Array, Array]:
            state, steps, idle = carry
            offer = self._offer(state, steps, scramble(seed, steps))
            go = offer.improves
            return self._make(state, offer.move, go), steps + 1, jnp.where(go, 0, idle + 1)

        def finished(carry: tuple[State, Array, Array]) -> Array:
            return (carry[2] >= period) | self._done(self._judge(carry[0]))

        carry = lax.while_loop(
            lambda carry: ~finished(carry) & (carry[1] < self._most_steps),
            lambda carry: lax.fori_loop(jnp.int32(0), jnp.int32(_STEPS_PER_CHECK), step, carry),
            (state, jnp.int32(0), jnp.int32(0)),
        )
        return self._judge(carry[0])._replace(converged=finished(carry))

    def _kick(self, labels: Array, seed: Array) -> Move:
        """A random move, most often of a block, whatever it breaks. Repairs then repack."""
        mass, index = self.layout.mass, jnp.arange(self.layout.room, dtype=jnp.int32)
        draws = uniform(scramble(seed, 3), index), uniform(scramble(seed, 4), index)
        u = _argmax(jnp.where(mass > 0, draws[0] + (mass > 1).astype(jnp.float32) / 2, -1))
        v = _argmax(jnp.where((mass > 0) & (labels != labels[u]), draws[1], -1))
        swap = (uniform(seed, 5) < 0.5).astype(jnp.int32)
        return Move(u, v, labels[u], labels[v], jnp.int32(1), swap)

    def _tabu(self, state: State, seed: Array) -> Outcome:
        """Descend; at a local optimum make the least bad move, and forbid undoing it for a while.

        A forbidden move is still made if it beats the best partition, which is therefore one
        that no move improves.
        """
        count = self.layout.count
        period = self.layout.windows * self._laps
        patience = jnp.clip(count * count // 2, 30, _QUIET_STEPS) * jnp.minimum(period, 3)
        tenure = jnp.clip(count // 4, 2, 12).astype(jnp.float32)

        def margin(best: Outcome) -> Array:
            return 32 * jnp.finfo(best.value.dtype).eps * jnp.abs(best.value)

        def step(carry: tuple[_Walk, Outcome]) -> tuple[_Walk, Outcome]:
            walk, now = carry
            chance, best = scramble(seed, walk.step), walk.best
            bar = best.value - now.value + margin(best)

            def admit(a: Window, b: Window | None, gain: Array, harm: Array) -> Array:
                free = (a.of(walk.free_at) <= walk.clock)[:, None]
                if b is not None:
                    free &= (b.of(walk.free_at) <= walk.clock)[None, :]
                if not self.rules.soft:
                    return free | (gain > bar)
                ahead = best.excess - now.excess
                return free | (harm < ahead) | ((harm == ahead) & (gain > bar))

            offer = self._offer(walk.state, walk.step, chance, admit)
            stuck = walk.idle + 1 >= period
            move, go = offer.move, offer.improves | (stuck & (offer.gain > -jnp.inf))
            # Passing a clash on to another unit does no harm, and is how most of them end.
            go |= self.rules.clashing(walk.state.load) & (offer.harm == 0)
            rest = 2 + (tenure * uniform(chance, jnp.arange(6, 8, dtype=jnp.int32))).astype(
                jnp.int32
            )
            if self.rules.soft:
                kick = ~offer.improves & stuck & (uniform(chance, 8) < _KICK_RATE)
                move, go = either(kick, self._kick(now.labels, chance), move), go | kick
                rest += kick * self.layout.mass[move.u]
            state = self._make(walk.state, move, go)
            until = (walk.clock + rest) * go
            free_at = walk.free_at.at[move.u].max(until[0]).at[move.v].max(until[1] * move.swap)
            now = self._judge(state)
            record = now.beats(best._replace(value=best.value + margin(best)))
            return _Walk(
                state,
                either(record, now, best),
                free_at,
                walk.step + 1,
                walk.clock + (go | stuck),
                jnp.where(go, 0, walk.idle + 1),
                jnp.where(record, 0, walk.stale + 1),
            ), now

        def going(carry: tuple[_Walk, Outcome]) -> Array:
            walk = carry[0]
            repairing = (walk.best.excess > 0) & self.rules.clashing(walk.state.load)
            hopeful = walk.stale < jnp.where(repairing, _CLASH_PATIENCE * patience, patience)
            return hopeful & ~self._done(walk.best) & (walk.step < self._most_steps)

        zero, first = jnp.int32(0), self._judge(state)
        walk = _Walk(state, first, jnp.zeros_like(state.labels), zero, zero, zero, zero)
        walk, _ = lax.while_loop(going, step, (walk, first))
        return walk.best._replace(converged=(walk.stale >= period) | self._done(walk.best))

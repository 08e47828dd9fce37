"""The methods that move one row at a time and update both centres at once.

Taking a row of weight w out of a cluster of weight W lowers the loss by w D W / (W - w), where D
is its squared distance to the centre. Putting it into another raises the loss by w D W / (W + w).
"exchange" and "hartigan-wong" compare these amounts, and "macqueen" compares the distances alone.

Rows take their turns in order, since each move shifts two centres. But most rows stay, so one step
of a sweep compares many rows with the centres, and then moves the first that wants to move.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxclust.clustering.kmeans.groups import Groups, regroup
from jaxclust.clustering.kmeans.lloyd import Descent
from jaxclust.clustering.kmeans.points import Points, by_column, first_least
from jaxclust.core.indexing import add, get, put, when

_QUICK_SWEEPS = 50  # in one quick-transfer stage

Move = tuple[Array, Array, Array]
"""A row, its own cluster, and the cluster that it could join."""


class Board(NamedTuple):
    """The state of a sweep.

    Attributes:
        others: Each row's best other cluster when it was last compared with all of them.
        columns: The centres transposed, where a sweep wants them so.
        discount: W / (W + 1) for each cluster, where a sweep wants it.
    """

    labels: Array
    others: Array
    groups: Groups
    columns: Array | None
    discount: Array | None
    moves: Array


def transfers(points: Points, start: Descent, max_iter: Array, method: str) -> Descent:
    """The search of one method.

    Every pass starts from means that are summed afresh, and the search ends when such a pass has
    offered each row to all clusters and moved none.
    """
    exact = method != "macqueen"

    def step(state: Descent) -> Descent:
        labels, groups = regroup(points, state.labels, state.groups.centers)
        discount = groups.mass / (groups.mass + 1) if exact and points.w is None else None
        columns = by_column(groups.centers)
        board = Board(labels, jnp.zeros_like(labels), groups, columns, discount, jnp.int32(0))
        board = _sweep(points, board, quick=False, exact=exact)
        converged = board.moves == 0
        if method == "hartigan-wong":  # quick transfers offer a row to its second cluster only
            board = lax.while_loop(
                lambda s: (s[0] < _QUICK_SWEEPS) & (s[1].moves > 0),
                lambda s: (s[0] + 1, _sweep(points, s[1], quick=True, exact=True)),
                (jnp.int32(0), board._replace(columns=None, discount=None)),
            )[1]
        return Descent(board.labels, board.groups, state.n_iter + 1, converged)

    return lax.while_loop(lambda s: ~s.converged & (s.n_iter < max_iter), step, start)


def _sweep(points: Points, board: Board, *, quick: bool, exact: bool) -> Board:
    """Offer each row in turn to the best other cluster or, if `quick`, to the one in `others`."""

    def step(state: tuple[Board, Array]) -> tuple[Board, Array]:
        board, after = state

        def look(i: Array) -> tuple[Array, Array]:
            home = get(board.labels, i)
            target = get(board.others, i) if quick else _best_other(points, board, i, home, exact)
            saving, cost = _costs(points, board.groups, (i, home, target), exact)
            return (cost < saving) & (points.weight(i) > 0), target

        i, wanted, target, others = points.seek(look, after, None if quick else board.others)
        board = board if quick else board._replace(others=others)
        move = i, get(board.labels, i), target
        pays = wanted & _pays(points, board.groups, move, exact)
        return when(pays, lambda board: _moved(points, board, move), board), i

    start = board._replace(moves=jnp.int32(0)), jnp.int32(-1)
    return lax.while_loop(lambda s: s[1] < points.n - 1, step, start)[0]


def _best_other(points: Points, board: Board, i: Array, home: Array, exact: bool) -> Array:
    mass = board.groups.mass
    costs = points.to_centers(points.row(i), board.groups.centers, board.columns)
    if exact:
        costs *= mass / (mass + points.weight(i)) if board.discount is None else board.discount
    index = jnp.arange(len(mass), dtype=jnp.int32)
    return first_least(jnp.where(index == home, jnp.inf, points.in_use(costs, jnp.inf)))


def _costs(
    points: Points, groups: Groups, move: Move, exact: bool, error: bool = False
) -> tuple[Array, Array]:
    """What leaving would save and what joining would cost, for each unit of the row's weight.

    With `error`, how far each moves when its centre is off by a small share, over twice that share.
    """
    row, w = points.row(move[0]), points.weight(move[0])

    def side(label: Array, change: Any) -> Array:
        center, mass = get(groups.centers, label), get(groups.mass, label)
        apart = row - center
        value = points.total(jnp.abs(center * apart) if error else jnp.square(apart))
        return value * (mass / (mass + change)) if exact else value

    return side(move[1], -w), side(move[2], w)


def _pays(points: Points, groups: Groups, move: Move, exact: bool) -> Array:
    """Whether the move gains more than rounding could explain, and leaves a cluster behind."""
    (i, home, target), eps = move, jnp.finfo(points.data.dtype).eps
    saving, cost = _costs(points, groups, move, exact)
    out, into = _costs(points, groups, move, exact, error=True)
    mass = get(groups.mass, home)
    spared = (get(groups.members, home) > 1) & (mass - points.weight(i) > 16 * eps * mass)
    return (target != home) & spared & (saving - cost > 4 * eps * (out + into + 2 * saving))


def _moved(points: Points, board: Board, move: Move) -> Board:
    i, home, target = move
    row, w = points.row(i), points.weight(i)
    board = _shift(_shift(board, home, row, -w, -1), target, row, w, 1)
    labels, others = put(board.labels, target, i), put(board.others, home, i)
    return board._replace(labels=labels, others=others, moves=board.moves + 1)


def _shift(board: Board, label: Array, row: Array, w: Any, count: int) -> Board:
    """The board with a row of weight `w` added to one cluster. Negative weights take it out."""
    groups = board.groups
    mass, center = get(groups.mass, label) + w, get(groups.centers, label)
    centers = put(groups.centers, center + (row - center) * (w / mass), label)
    groups = Groups(centers, put(groups.mass, mass, label), add(groups.members, count, label))
    if board.columns is not None:
        board = board._replace(columns=put(board.columns, get(centers, label)[:, None], 0, label))
    if board.discount is not None:
        board = board._replace(discount=put(board.discount, mass / (mass + 1), label))
    return board._replace(groups=groups)

"""What users pass as `must_link` and `cannot_link`, and why it may be impossible."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxclust.clustering.anticluster.options import TABLES, leaders, numbered
from jaxclust.core.arrays import library_of
from jaxclust.core.checks import check_memory, is_traced
from jaxclust.core.inputs import Each, Problems
from jaxclust.core.kernel import Params

_CLIQUE_STARTS = 100
_SHOWN_ROWS = 12


def read_links(must_link: Any, problems: Problems) -> Each:
    """For each row, the first of the rows that it is linked with."""
    if _lists_rows(must_link, problems):
        must_link = _components(_row_sets("must_link", must_link, problems), problems.n)
    return _read_ids("must_link", must_link, problems)


def read_separations(cannot_link: Any, k: int, problems: Problems) -> tuple[Any, int]:
    """The param "apart" and the `reach` of the kernel: pairs of rows, or a leader for each row."""
    if _lists_rows(cannot_link, problems):
        pairs = [np.empty((0, 2), np.int64)]
        for rows in _row_sets("cannot_link", cannot_link, problems):
            if len(set(rows.tolist())) < len(rows):
                raise ValueError(f"cannot_link holds {rows.tolist()}: it parts a row from itself.")
            _check_crowd(rows, k)
            pairs.append(rows[np.transpose(np.triu_indices(len(rows), 1))])
        distinct = np.unique(np.sort(np.concatenate(pairs), axis=1), axis=0)
        spare = max(1 << len(distinct).bit_length(), 64) - len(distinct)  # to share compiled code
        return np.pad(distinct, ((0, spare), (0, 0)), constant_values=-1).astype(np.int32), 0
    apart, reach = _read_ids("cannot_link", cannot_link, problems), k
    if not is_traced(apart.value):
        counts = [np.bincount(own, minlength=1) for own in apart.value]
        if not problems.batched:
            _check_crowd(np.flatnonzero(apart.value[0] == counts[0].argmax()), k)
        reach = int(np.clip(max(count.max() for count in counts) - 1, 1, k))
    check_memory("cannot_link", 64.0 * problems.n * reach, "Keep fewer rows apart.")
    return apart, reach


def _read_ids(name: str, ids: Any, problems: Problems) -> Each:
    def convert(name: str, value: Any) -> Any:
        ids = numbered(name, value)
        return leaders(ids) if ids.ndim and ids.size else ids

    return problems.per_row(name, ids, convert=convert)


def _lists_rows(value: Any, problems: Problems) -> bool:
    """Whether the value holds sets of row numbers, rather than an id for each row."""
    if is_traced(value) or library_of(value) in TABLES:
        return False
    if not isinstance(value, Sequence) and np.ndim(value) < 2:
        return False
    if not all(isinstance(item, set | frozenset) or np.ndim(item) for item in value):
        return False
    return not (problems.batched and [len(item) for item in value] == problems.lengths.tolist())


def _row_sets(name: str, sets: Any, problems: Problems) -> list[np.ndarray]:
    if problems.ragged:
        raise ValueError(
            f"x is a list of {problems.count} problems of different lengths, so {name} "
            "must be a list with an array of ids for each, one id a row."
        )
    if len(sets) > 1 and all(len(rows) == 1 for rows in sets):
        raise ValueError(
            f"{name} holds sets of one row each, which link nothing. "
            "If it is a column of ids, pass it with one axis."
        )
    found, n = [], problems.n
    for members in sets:
        rows = np.asarray(list(members))
        if not rows.size:
            continue
        if rows.ndim != 1 or rows.dtype.kind not in "iu" or rows.min() < 0 or rows.max() >= n:
            raise ValueError(f"{name} holds {members!r}, but rows are numbered 0 to {n - 1}.")
        found.append(rows.astype(np.int64))
    return found


def _components(sets: list[np.ndarray], n: int) -> np.ndarray:
    """An id for each row. Sets that overlap merge."""
    from scipy.sparse import coo_array, csgraph

    edges = [np.empty((2, 0), np.int64), *(np.stack([rows[:-1], rows[1:]]) for rows in sets)]
    first, second = np.concatenate(edges, axis=1)
    graph = coo_array((np.ones(len(first), bool), (first, second)), shape=(n, n))
    return csgraph.connected_components(graph, directed=False)[1]


def check_links(k: int, kind: str, params: Params) -> None:
    """Raise if the blocks of a lone concrete problem plainly cannot be placed."""
    leader = params["leader"].value[0]
    n, masses = len(leader), np.bincount(leader)
    if (units := np.count_nonzero(masses)) < k:
        raise ValueError(f"must_link leaves {units} sets of rows, too few for k={k} groups.")
    most = int(params["upper"].max()) if "upper" in params else -(-n // k) if kind == "equal" else n
    if masses.max() > most:
        raise ValueError(
            f"must_link ties {masses.max()} rows to row {masses.argmax()}, itself included, but "
            f"sizes allows at most {most} in a group. Loosen sizes with {{'min': ..., 'max': ...}}."
        )


def check_separations(k: int, reach: int, params: Params, n: int) -> None:
    """Raise if the rows of a lone concrete problem plainly cannot be kept apart.

    That is so if two of them are linked, or if more than k must all be apart from one another.
    Such a clique is sought greedily, from the rows that are in most pairs.
    """
    from scipy.sparse import coo_array

    leader = params["leader"].value[0] if "leader" in params else np.arange(n)
    pairs = params["apart"]
    if reach:
        ids = pairs.value[0]
        order = np.argsort(ids, kind="stable")
        pairs = np.hstack([[order[:-step], order[step:]] for step in range(1, reach + 1)]).T
        pairs = pairs[ids[pairs[:, 0]] == ids[pairs[:, 1]]]
    pairs = pairs[pairs[:, 0] >= 0]
    first, second = leader[pairs].T
    if (first == second).any():
        i, j = pairs[np.argmax(first == second)]
        raise ValueError(f"cannot_link parts rows {i} and {j}, but must_link ties them together.")
    edges = np.r_[first, second], np.r_[second, first]
    graph = coo_array((np.ones(len(edges[0]), bool), edges), shape=(n, n)).tocsr()
    degrees, masses = np.diff(graph.indptr), np.bincount(leader, minlength=n)
    for start in np.argsort(-degrees, kind="stable")[:_CLIQUE_STARTS]:
        clique: list[int] = []
        candidates = np.array([start])
        while len(candidates) and len(clique) <= k:
            clique.append(row := candidates[degrees[candidates].argmax()])
            rivals = graph.indices[graph.indptr[row] : graph.indptr[row + 1]]
            candidates = rivals if row == start else np.intersect1d(candidates, rivals)
        note = ", with those that must_link ties to them," if masses[clique].max() > 1 else ""
        _check_crowd(np.sort(clique), k, note)


def _check_crowd(rows: np.ndarray, k: int, note: str = "") -> None:
    if len(rows) > k:
        shown = ", ".join(map(str, rows[:_SHOWN_ROWS])) + ", ..." * (len(rows) > _SHOWN_ROWS)
        raise ValueError(
            f"cannot_link keeps the {len(rows)} rows {shown}{note} apart from one another, but "
            f"k={k} groups are too few for that. Raise k, or keep fewer rows apart."
        )

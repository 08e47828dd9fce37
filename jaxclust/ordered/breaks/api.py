"""Natural breaks: the best classes of one variable."""

from typing import Any

from jaxclust.core.arrays import namespace, to_host
from jaxclust.core.checks import check_choice, check_count, check_memory, is_traced
from jaxclust.core.inputs import Each, Problems, load
from jaxclust.core.results import replace
from jaxclust.core.status import warn
from jaxclust.ordered.breaks.kernel import POWERS, Breaks
from jaxclust.ordered.breaks.results import Classes
from jaxclust.runtime.solve import compute, deliver

_DEFAULT_MAX_K = 12
_NUMBERS_A_ROW = 20


def natural_breaks(
    x: Any,
    k: int | None = None,
    *,
    cost: str = "l2",
    max_k: int | None = None,
    weights: Any = None,
    missing: str = "raise",
    batched: bool = False,
) -> Classes:
    """Divide one variable into the `k` classes of least total deviation from their centres.

    These are Jenks's natural breaks, and optimal k-means or k-medians in one dimension: Fisher's
    (1958) recurrence on the sorted values (Hartigan 1975, section 6.6.2). Exact, in at most
    O(k n log n) steps. Equal values always share a class.

    Args:
        x: The values `(n,)`, in any order.
        k: The number of classes. Static. If there are fewer distinct values, each is a class, and
            a warning says so. If None, the number is chosen by the BIC of a mixture model.
        cost: "l2" for squared deviations from the mean, "l1" for absolute ones from the median.
        max_k: The most classes to choose among, 12 by default. Needed to choose under tracing.
        weights: How many times each row counts. A row of weight zero is only labelled.
        missing: "skip" leaves out NaN, and labels it -1.
        batched: Whether the first axis counts problems.

    Returns:
        A `Classes`, with each row's class in `labels`, and the classes' `edges` and `centers`.

    Examples:
        >>> import jaxclust
        >>> classes = jaxclust.natural_breaks([21, 1, 12, 0, 10, 22, 2, 20, 11], 3)
        >>> classes.labels.tolist(), classes.edges.tolist()
        ([2, 0, 1, 0, 1, 2, 0, 2, 1], [0.0, 2.0, 12.0, 22.0])
        >>> classes.predict([1.5, 15]).tolist()
        [0, 2]
    """
    cost = check_choice("cost", cost, POWERS)
    problems = load(x, batched=batched, weights=weights, missing=missing)
    check_one_variable("natural_breaks", problems)
    most = _most_classes(k, max_k, problems)
    needed = problems.n * _NUMBERS_A_ROW * problems.dtype.itemsize
    check_memory(f"{problems.n:,} values", needed, "Round them, and pass the counts as weights.")
    weighted = weights is not None
    kernel = Breaks(cost, most, k is None, weighted)
    params = {"gaps": _gaps(problems)} if weighted and problems.skip else {}
    result = compute(kernel, problems, params)
    if not is_traced(result):
        _warn_of_k(result, k, max_k, problems)
        if not problems.batched and 0 < (found := int(result.k[0])) < most:
            result = replace(
                result,
                edges=result.edges[:, : found + 1],
                centers=result.centers[:, :found],
                sizes=result.sizes[:, :found],
            )
    return deliver(result, problems, kernel)


def check_one_variable(function: str, problems: Problems) -> None:
    """Refuse a table of several columns."""
    if problems.d != 1:
        hint = "" if problems.batched else ", or batched=True if each row is a problem of its own"
        raise ValueError(
            f"{function} takes one variable, but x has {problems.d} columns. Pass one column{hint}."
        )


def _most_classes(k: Any, max_k: Any, problems: Problems) -> int:
    if k is not None:
        k = check_count("k", k)
        if max_k is not None:
            raise ValueError(f"k={k} and max_k={max_k} are both given. Pass one of them.")
        if k > problems.n:
            raise ValueError(f"k={k} classes need at least {k} values, but x has {problems.n}.")
        return k
    if max_k is None and problems.traced:
        raise ValueError("Choosing k under tracing needs max_k, which sets the size of the result.")
    return min(_DEFAULT_MAX_K if max_k is None else check_count("max_k", max_k), problems.n)


def _gaps(problems: Problems) -> Each:
    """Which rows are missing. The kernel could not tell them from rows of weight zero."""

    def of(x: Any) -> Any:
        return namespace(x).isnan(x).any(axis=-1)

    listed = problems.ragged or not problems.batched  # a list is padded along with x
    return Each([of(x) for x in problems.x] if listed else of(problems.x))


def _warn_of_k(result: Classes, k: int | None, max_k: int | None, problems: Problems) -> None:
    found = to_host(result.k)
    if k is not None and (short := (found > 0) & (found < k)).any():
        if problems.batched:
            warn(
                f"{short.sum()} of {len(found)} problems have fewer than k={k} distinct values, "
                f"and so fewer classes; see .k (first problem {short.argmax()})."
            )
        else:
            warn(
                f"x has only {found[0]} distinct values, so there are {found[0]} classes, not {k}."
            )
    elif k is None and max_k is None and (full := found == _DEFAULT_MAX_K).any():
        which = f" for {full.sum()} of {len(found)} problems" if problems.batched else ""
        warn(
            f"The chosen k is the default max_k={_DEFAULT_MAX_K}{which}, and more classes may fit "
            "better. Pass k, or a max_k of your own."
        )

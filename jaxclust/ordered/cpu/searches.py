"""Which tuned search is quickest on a CPU. None leaves the problem to the plain one."""

from collections.abc import Callable
from typing import Any

from jaxclust.costs.huber import Huber
from jaxclust.costs.moments import L2
from jaxclust.ordered.cpu.dense import DensePath, DensePenalty, fits_densely
from jaxclust.ordered.cpu.pruned.functional import FunctionalPath, FunctionalPenalty
from jaxclust.ordered.cpu.pruned.inequality import InequalityPath, InequalityPenalty
from jaxclust.ordered.cpu.pruned.tiles import compiles_natively
from jaxclust.ordered.search import PathSearch, PenaltySearch, Series, Spec
from jaxclust.runtime.cpu.compiler import native

# The rows beyond which each pruned search beats the dense one.
_FUNCTIONAL_PENALTY = 1024
_FUNCTIONAL_PATH = 2048
_INEQUALITY_PENALTY = 1024
_INEQUALITY_PATH = 4096


def path_search(spec: Spec, n: int, d: int, max_k: int, prefixes: bool) -> PathSearch | None:
    """The search for every k up to `max_k`, and with `prefixes` for every prefix too."""
    if _is_functional(spec, d) and n > _FUNCTIONAL_PATH:
        return FunctionalPath(max_k, spec, prefixes)
    if _prunes(spec) and n > _INEQUALITY_PATH:
        return InequalityPath(max_k, spec, prefixes)
    return DensePath(max_k, spec) if fits_densely(spec, n) else None


def penalty_search(spec: Spec, n: int, d: int) -> PenaltySearch | None:
    """The search under a penalty."""
    if _is_functional(spec, d) and n > _FUNCTIONAL_PENALTY:
        return FunctionalPenalty(spec)
    if _prunes(spec) and n > _INEQUALITY_PENALTY:
        return InequalityPenalty(spec)
    return DensePenalty(spec) if fits_densely(spec, n) else None


def as_one_function(function: Callable[..., Any], series: Series) -> Callable[..., Any]:
    """`native`, if the series' search is tuned and its cost allows it."""
    suits = series.spec.tuned and compiles_natively(series.cost, series.rows.x.shape[1])
    return native(function) if suits else function


def _is_functional(spec: Spec, d: int) -> bool:
    return spec.kind is L2 and d == 1 and spec.max_size is None


def _prunes(spec: Spec) -> bool:
    """Huber's tables are quadratic already, so pruning would not repay them."""
    return spec.kind.superadditive and spec.kind is not Huber

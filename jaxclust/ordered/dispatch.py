"""Which search serves a problem of a given cost and size."""

from jaxclust.costs.moments import L2
from jaxclust.ordered.cpu.pruned.searches import (
    FunctionalPath,
    FunctionalPenalty,
    InequalityPath,
    InequalityPenalty,
)
from jaxclust.ordered.dense import DensePath, DensePenalty
from jaxclust.ordered.search import PathSearch, PenaltySearch, Spec
from jaxclust.ordered.splitting import SplitPath, SplitPenalty
from jaxclust.ordered.squares import SquaresPath, suits
from jaxclust.runtime import devices

# The rows beyond which each pruned search beats the dense one on a CPU.
_FUNCTIONAL_PENALTY = 512
_FUNCTIONAL_PATH = 2048
_INEQUALITY_PENALTY = 1024
_INEQUALITY_PATH = 4096

# Pruning takes many small steps, which an accelerator does slowly.
_ACCELERATOR_FACTOR = 16


def path_search(spec: Spec, n: int, d: int, max_k: int, prefixes: bool = False) -> PathSearch:
    """The search for every k up to `max_k`, and with `prefixes` for every prefix too."""
    if _splits(spec):
        if prefixes:
            raise ValueError("method='split' never solves the prefixes. Use method='exact'.")
        return SplitPath(max_k, spec)
    if _is_functional(spec, d) and n > _FUNCTIONAL_PATH:
        return FunctionalPath(max_k, spec, prefixes)
    if spec.kind is L2 and _on_cpu() and suits(n, d, max_k):
        return SquaresPath(max_k, spec)
    if _prunes(spec, n, _INEQUALITY_PATH):
        return InequalityPath(max_k, spec, prefixes)
    return DensePath(max_k, spec, prefixes)


def penalty_search(spec: Spec, n: int, d: int) -> PenaltySearch:
    """The search under a penalty."""
    if _splits(spec):
        return SplitPenalty(spec)
    if _is_functional(spec, d) and n > _FUNCTIONAL_PENALTY:
        return FunctionalPenalty(spec)
    if _prunes(spec, n, _INEQUALITY_PENALTY):
        return InequalityPenalty(spec)
    return DensePenalty(spec)


def _splits(spec: Spec) -> bool:
    if spec.method == "split" and spec.max_size is not None:
        raise ValueError(
            f"method='split' cannot keep to max_size={spec.max_size}, since its first segments "
            "are the longest. Use method='exact'."
        )
    return spec.method == "split"


def _on_cpu() -> bool:
    return devices.default_device().platform == "cpu"


def _is_functional(spec: Spec, d: int) -> bool:
    return spec.kind is L2 and d == 1 and spec.max_size is None and _on_cpu()


def _prunes(spec: Spec, n: int, rows: int) -> bool:
    return spec.kind.superadditive and n > rows * (1 if _on_cpu() else _ACCELERATOR_FACTOR)

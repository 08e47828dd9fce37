"""Which search serves a problem of a given cost and size."""

from jaxclust.ordered.cpu import searches as cpu
from jaxclust.ordered.fisher import FisherPath, FisherPenalty
from jaxclust.ordered.search import PathSearch, PenaltySearch, Spec
from jaxclust.ordered.splitting import SplitPath, SplitPenalty


def path_search(spec: Spec, n: int, d: int, max_k: int, prefixes: bool = False) -> PathSearch:
    """The search for every k up to `max_k`, and with `prefixes` for every prefix too."""
    if spec.method == "split":
        if prefixes:
            raise ValueError("method='split' never solves the prefixes. Use method='exact'.")
        return SplitPath(max_k, spec)
    tuned = cpu.path_search(spec, n, d, max_k, prefixes) if spec.tuned else None
    return tuned or FisherPath(max_k, spec, prefixes)


def penalty_search(spec: Spec, n: int, d: int) -> PenaltySearch:
    """The search under a penalty."""
    if spec.method == "split":
        return SplitPenalty(spec)
    return (cpu.penalty_search(spec, n, d) if spec.tuned else None) or FisherPenalty(spec)

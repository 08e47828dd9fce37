"""What the pruned searches tell the runtime of their size."""

from jaxclust.ordered.search import Search, Spec
from jaxclust.runtime.cpu.lanes import NO_LANES
from jaxclust.runtime.staging import LONG_WORK


class PrunedSearch(Search):
    """A scalar search, whose time depends on the data. Under a penalty it has one layer."""

    spec: Spec
    prefixes = False

    @property
    def layers(self) -> int:
        return getattr(self, "max_k", 1)

    def usual_work(self, n: int, d: int) -> float:
        raise NotImplementedError

    def work(self, n: int, d: int) -> float:
        """Raised so that a job shows progress if it would be long without pruning."""
        unpruned = (
            n * min(n / 2, self.spec.max_size or n) * (self.layers + self.spec.kind.effort * d)
        )
        return self.usual_work(n, d) + 2 * LONG_WORK * (unpruned > 40 * LONG_WORK)

    def footprint(self, n: int, d: int) -> float:
        return max(self.memory(n, d), NO_LANES)

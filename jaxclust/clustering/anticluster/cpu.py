"""What anticlustering does differently on a CPU, besides taking its restarts one at a time."""

import dataclasses

from jaxclust.clustering.anticluster.layout import Layout
from jaxclust.runtime.cpu.compiler import materialize


def tuned(layout: Layout) -> Layout:
    """The layout whose `once` writes its result to memory.

    Left to itself, XLA computes such an array afresh for each pair of units that reads it, and
    transposes one only by changing its strides. A step then takes several times as long.
    """
    return dataclasses.replace(layout, once=materialize)

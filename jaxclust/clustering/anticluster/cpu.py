"""What anticlustering does differently on a CPU, besides taking its restarts one at a time."""

from jax import Array

from jaxclust.runtime.cpu.compiler import materialize


def stored_transpose(array: Array) -> Array:
    """The transpose, laid out in memory as such.

    Left to itself, XLA only changes the strides, and computes the array afresh for each pair of
    units that reads it. A step then takes up to six times as long.
    """
    return materialize(lambda: array.T.ravel()).reshape(array.shape[::-1])

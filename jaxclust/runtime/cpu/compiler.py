"""Two requests to XLA's CPU compiler, made through attributes that it does not document.

XLA's CPU runtime dispatches each fused operation of a loop body separately, at 20 to 100 ns
apiece. It can instead emit a whole call, loops and branches included, as one LLVM function, but
does so by itself only for tiny bodies. Scalar code then runs at about the speed of C.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import lax

from jaxclust.runtime import compat, devices


def native(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function` as one compiled unit on the CPU, and unchanged on other devices.

    Arguments and results are pytrees of arrays. The body may hold loops, `cond`, elementwise
    operations, slices, slice updates and small reductions, but no sort, scatter, matrix product
    or anything else that calls into XLA's runtime. It runs on one thread. Under `vmap` the
    problems run one after another, since lanes would turn each update into a copy.

    XLA hands a float reduction over a few thousand numbers to a library, and compilation then
    fails. Integer reductions, and `lax.reduce` of two arrays at once, are safe at any size.
    """
    call = jax.jit(function)

    @jax.jit
    def shell(*args: Any) -> Any:
        # jax 0.10 aborts on a tagged call with an argument that nothing reads. Passing every
        # argument on to an inner call reads them all.
        return compat.with_xla_attributes(call(*args), inlineable="false")

    def tagged(*args: Any) -> Any:
        # XLA would move a constant argument into the call, and so leave it unread after all.
        hidden = lax.optimization_barrier(args)
        return compat.with_xla_attributes(
            shell(*hidden), xla_cpu_small_call="true", inlineable="false"
        )

    @functools.wraps(function)
    @jax.custom_batching.sequential_vmap
    def run(*args: Any) -> Any:
        return lax.platform_dependent(*args, cpu=tagged, default=call)

    return run


def materialize(compute: Callable[[], Any]) -> Any:
    """The result of `compute`, written to memory once. Not differentiable.

    On the CPU `lax.optimization_barrier` is dropped before operations are fused. A small array
    that is broadcast into a large one is then recomputed for every entry, and a read that is
    repeated after a write makes the write copy its whole array. A call that may not be inlined
    prevents both.
    """
    return compat.with_xla_attributes(jax.jit(compute)(), inlineable="false")


def probe() -> None:
    """Raise unless this JAX compiles both requests, and gets the right answer from them."""

    def doubled(x: Any) -> Any:
        return lax.fori_loop(0, 3, lambda _, x: materialize(lambda: x + x), x)

    with jax.core.eval_context(), devices.without_mesh(), jax.transfer_guard("allow"):
        if np.asarray(jax.jit(native(doubled))(np.float32(1))) != 8:
            raise ArithmeticError("a tuned loop gave a wrong result")

"""`log` and `expm1` in vector instructions. XLA calls the C library for each float64."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Literal

_ROOT_HALF = int(np.float64(math.sqrt(0.5)).view(np.int64))


def _log(value: Array, less_one: Array | None = None) -> Array:
    """Within a few units in the last place, for a positive, normal and finite value."""
    bits = lax.bitcast_convert_type(value, jnp.int64)
    exponent = (bits - _ROOT_HALF) >> 52
    near = lax.bitcast_convert_type(bits - (exponent << 52), jnp.float64) - 1  # within 0.42 of 0
    power = exponent.astype(jnp.int32).astype(jnp.float64)
    if less_one is not None:
        near = jnp.where(power == 0, less_one, near)
    s = near / (2 + near)  # log(1 + near) is 2 artanh(s)
    series = jnp.zeros_like(s)
    for odd in range(19, 1, -2):
        series = (series + 2 / odd) * (s * s)
    return power * math.log(2) + (2 * s + s * series)


def negative_expm1(value: Array) -> Array:
    """`expm1` of a value that is at most 0, within a few units in the last place."""
    if value.dtype != np.float64:
        return jnp.expm1(value)
    value = jnp.where(value > -40, value, -40)
    power = jnp.floor(value / math.log(2) + 0.5)
    near, series = value - power * math.log(2), jnp.zeros_like(value)
    for term in range(13, 0, -1):
        series = (series + 1 / math.factorial(term)) * near
    exponent = lax.bitcast_convert_type(power + (2.0**52 + 1023), jnp.int64)
    scale = lax.bitcast_convert_type(exponent << 52, jnp.float64)
    return scale * series + (scale - 1)


_REPLACED: dict[str, Any] = {"log": _log, "log1p": lambda less_one: _log(1 + less_one, less_one)}


def with_vector_logs(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function` with its own calls of `log` and `log1p` replaced. Not those inside its loops."""

    def run(*args: Any) -> Any:
        traced, shapes = jax.make_jaxpr(lambda: function(*args), return_shape=True)()
        values = dict(zip(traced.jaxpr.constvars, traced.consts, strict=True))

        def read(atoms: Any) -> list[Any]:
            return [atom.val if isinstance(atom, Literal) else values[atom] for atom in atoms]

        for eqn in traced.jaxpr.eqns:
            name, inputs = eqn.primitive.name, read(eqn.invars)
            if name in _REPLACED and inputs[0].dtype == np.float64:
                out = _REPLACED[name](*inputs)
            else:
                out = eqn.primitive.bind(*inputs, **eqn.params)
            outs = out if eqn.primitive.multiple_results else [out]
            values.update(zip(eqn.outvars, outs, strict=True))
        return jax.tree.unflatten(jax.tree.structure(shapes), read(traced.jaxpr.outvars))

    return run

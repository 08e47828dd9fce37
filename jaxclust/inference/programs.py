"""What a traced function computes, as a digest that processes can compare, and what it costs."""

import dataclasses
import hashlib
import math
import re
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal, jaxprs_in_params

_ADDRESS = re.compile(r"0x[0-9a-f]+")
_ASSUMED_TRIPS = 100  # of a while loop, whose true count is not known before it runs


def is_key(value: Any) -> bool:
    """Whether an array, or the description of one, holds typed random keys."""
    return jnp.issubdtype(value.dtype, jax.dtypes.prng_key)


def raw_bytes(value: Any) -> np.ndarray:
    """The bytes of a concrete array in C order. A contiguous NumPy array is not copied."""
    if isinstance(value, jax.Array) and is_key(value):
        with jax.core.eval_context():
            value = jax.random.key_data(value)
    return np.ascontiguousarray(value).reshape(-1).view(np.uint8)


def digest(*parts: Any) -> str:
    """The SHA-256 of jaxprs, arrays, plain values and containers of these.

    It is the same in every process that runs the same versions of the same libraries. Python
    functions inside a jaxpr (derivative rules, callbacks) do not count.
    """
    total = hashlib.sha256()
    for token in _tokens(parts):
        total.update(token.encode() if isinstance(token, str) else token.data)
        total.update(b"\0")
    return total.hexdigest()


def _tokens(value: Any) -> Iterator[str | np.ndarray]:
    if hasattr(value, "eqns"):
        yield from _jaxpr_tokens(value)
    elif isinstance(value, jax.Array | np.ndarray | np.generic):
        yield f"{value.dtype}{value.shape}"
        yield raw_bytes(value)
    elif isinstance(value, Mapping):
        yield from _tokens(sorted(value.items(), key=lambda item: str(item[0])))
    elif isinstance(value, set | frozenset):
        yield from sorted(map(digest, value))
    elif isinstance(value, list | tuple):
        yield f"({len(value)}"
        for item in value:
            yield from _tokens(item)
    elif isinstance(value, str):
        yield value
    elif isinstance(value, type) or not (callable(value) or hasattr(value, "call_wrapped")):
        yield _ADDRESS.sub("", repr(value))


def _jaxpr_tokens(closed: Any) -> Iterator[str | np.ndarray]:
    yield from _tokens([_value(const) for const in getattr(closed, "consts", ())])
    yield from _equation_tokens(getattr(closed, "jaxpr", closed))


def _equation_tokens(jaxpr: Any) -> Iterator[str | np.ndarray]:
    numbers: dict[Any, int] = {}

    def named(atoms: Any) -> list[Any]:
        return [
            _value(atom.val)
            if isinstance(atom, Literal)
            else f"{numbers.setdefault(atom, len(numbers))}:{atom.aval}"
            for atom in atoms
        ]

    yield from _tokens(named([*jaxpr.constvars, *jaxpr.invars]))
    for eqn in jaxpr.eqns:
        params = {name: value for name, value in eqn.params.items() if name != "name"}
        yield from _tokens((eqn.primitive.name, named(eqn.invars), named(eqn.outvars), params))
    yield from _tokens(named(jaxpr.outvars))


def _value(constant: Any) -> Any:
    return constant if isinstance(constant, jax.Array) else np.asarray(constant)


def _equations(jaxpr: Any, trips: float = 1.0) -> Iterator[tuple[Any, float]]:
    """Every equation, nested ones included, with a guess at how often it runs."""
    for eqn in jaxpr.eqns:
        yield eqn, trips
        loops = {"scan": eqn.params.get("length"), "while": _ASSUMED_TRIPS}
        for inner in jaxprs_in_params(eqn.params):
            yield from _equations(inner, trips * loops.get(eqn.primitive.name, 1))


@dataclasses.dataclass(frozen=True)
class Program:
    """A traced function without the arrays that it closes over. Equal ones share compiled code.

    Attributes:
        name: A digest of the operations.
        outputs: The result's pytree, with a `jax.ShapeDtypeStruct` for each array.
        work: Roughly the arithmetic operations of one call.
        footprint: Roughly the bytes that one call keeps in use.
        own: None, or a token that sets apart a program with callbacks, which no digest can see.
        opaque: Whether a callback has a say in the result.
    """

    name: str
    own: object
    jaxpr: Any = dataclasses.field(compare=False)
    outputs: Any = dataclasses.field(compare=False)
    work: float = dataclasses.field(compare=False)
    footprint: float = dataclasses.field(compare=False)
    opaque: bool = dataclasses.field(compare=False)

    def __call__(self, constants: list[Any], *args: Any) -> list[Any]:
        """The leaves of the result."""
        return jax.core.eval_jaxpr(self.jaxpr, constants, *jax.tree.leaves(args))


def trace(function: Callable[..., Any], *args: Any) -> tuple[Program, list[Any]]:
    """The function's program and the arrays that it closes over, both as they are now."""
    # JAX keeps a trace for each function object, and would miss a changed global.
    closed, outputs = jax.make_jaxpr(lambda *a: function(*a), return_shape=True)(*args)
    # Some versions of JAX keep the constants in the jaxpr, and reuse the float32 copy of an array
    # for as long as it lives. A cached program must not hold one, or later edits would go unseen.
    jaxpr = closed.jaxpr.replace(constvars=closed.jaxpr.constvars)
    work, largest, opaque = 1.0, 1.0, False
    for eqn, trips in _equations(jaxpr):
        sizes = [math.prod(getattr(v.aval, "shape", ())) for v in (*eqn.invars, *eqn.outvars)]
        made = max(sizes[len(eqn.invars) :], default=0)
        name = eqn.primitive.name
        if name == "dot_general":
            work += trips * math.sqrt(math.prod(sizes))
        elif name != "dynamic_update_slice":  # which works in place
            work += trips * made
        largest = max(largest, made)
        opaque |= "callback" in name and bool(eqn.outvars)
    name = digest(list(_equation_tokens(jaxpr)), jax.threefry_partitionable.value)
    own = object() if opaque or jaxpr.effects else None
    constants = [
        c if isinstance(c, jax.core.Tracer | jax.Array) else np.array(c) for c in closed.consts
    ]
    return Program(name, own, jaxpr, outputs, work, 16.0 * largest, opaque), constants

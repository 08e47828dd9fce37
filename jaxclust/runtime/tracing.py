"""Running one function over a traced batch, a few lanes at a time as in a concrete call."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
from jax import lax
from jax.custom_derivatives import SymbolicZero

from jaxclust.core.checks import default_settings
from jaxclust.core.results import replace
from jaxclust.runtime import compat
from jaxclust.runtime.batching import Task, lane_count, map_lanes


def _varying(tree: Any) -> frozenset[Any]:
    """The `shard_map` axes along which any leaf varies."""
    kinds = (getattr(jax.typeof(leaf), "mat", None) for leaf in jax.tree.leaves(tree))
    return frozenset().union(*(kind.varying for kind in kinds if kind is not None))


def varying_like(tree: Any, *others: Any) -> Any:
    """The arrays, declared to vary between the shards of a `shard_map` as the others do.

    A loop that a derivative runs needs this for its first state. See `call_per_shard`.
    """
    if not (axes := _varying(others)):
        return tree
    return jax.tree.map(lambda a: lax.pcast(a, tuple(axes - _varying(a)), to="varying"), tree)


def call_per_shard(function: Callable[..., Any], *args: Any) -> Any:
    """Call a function that does not communicate, inside `shard_map` or outside it.

    `shard_map` rejects a loop whose state starts as a constant and then depends on the shard,
    which is nearly every loop here. JAX has no public switch for one call, so its internal one
    is used, and the outputs are declared to vary as the inputs do. No derivative may pass
    through the call: it would be summed over the shards.
    """
    if not _varying(args):
        return function(*args)
    with compat.unchecked_shard_variance():
        out = function(*args)
    return varying_like(out, args)


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def _in_lanes(task: Task, footprint: float, platform: str, each: Any, shared: Any) -> Any:
    lanes = lane_count(len(jax.tree.leaves(each)[0]), footprint, platform)
    with default_settings():  # a rule for `vmap` runs after the call that made it has returned
        return map_lanes(task, each, shared, lanes)


@dataclasses.dataclass(frozen=True)
class _WholeBatch:
    """A task over a whole batch, as one problem of an outer batch that varies shared arguments."""

    task: Task
    footprint: float
    platform: str
    structure: Any

    def __call__(self, own: Any, common: Any) -> Any:
        leaves = [c if o is None else o for o, c in zip(own, common, strict=True)]
        return _in_lanes(
            self.task, self.footprint, self.platform, *self.structure.unflatten(leaves)
        )


def map_traced(task: Task, each: Any, shared: Any, footprint: float, platform: str) -> Any:
    """`task` over the leading axis of `each`. An enclosing `jax.vmap` gets lanes too.

    Left alone, `vmap` would vectorise thousands of problems at once and fall out of cache.
    """

    @jax.custom_batching.custom_vmap
    def run(each: Any, shared: Any) -> Any:
        return call_per_shard(functools.partial(_in_lanes, task, footprint, platform), each, shared)

    @run.def_vmap
    def _(size: int, mapped: Any, each: Any, shared: Any) -> Any:
        leaves, structure = jax.tree.flatten((each, shared))
        pairs = list(zip(leaves, jax.tree.leaves(mapped), strict=True))
        own = [leaf if is_mapped else None for leaf, is_mapped in pairs]
        common = [None if is_mapped else leaf for leaf, is_mapped in pairs]
        count = leaves[0].shape[int(pairs[0][1])]
        nested = _WholeBatch(task, footprint, platform, structure)
        out = map_traced(nested, own, common, footprint * count, platform)
        return out, jax.tree.map(lambda _: True, out)

    return run(each, shared)


def with_gradient(
    search: Callable[[Any, Any], Any],
    rescore: Callable[[Any, Any, Any], dict[str, Any]],
    each: Any,
    shared: Any,
) -> Any:
    """The result of `search`, differentiated as `rescore` is with the partition held fixed."""
    function: Any = jax.custom_jvp(search)

    def still(leaf: Any) -> Any:
        # An array of zeros could not say along which axes of a `shard_map` it varies.
        return SymbolicZero(jax.typeof(leaf).to_tangent_aval())

    @default_settings()
    def rule(primals: Any, tangents: Any) -> Any:
        result = function(*primals)
        moved = _jvp(lambda own, common: rescore(own, common, result), primals, tangents)[1]
        return result, replace(jax.tree.map(still, result), **varying_like(moved, result))

    function.defjvp(rule, symbolic_zeros=True)
    return function(each, shared)


def map_plain(task: Task, each: Any, shared: Any) -> Any:
    """`task` over the leading axis of `each`, as JAX itself batches and differentiates it."""
    mapped = jax.vmap(task, (0, None))
    if not _varying((each, shared)):
        return mapped(each, shared)
    function: Any = jax.custom_jvp(functools.partial(call_per_shard, mapped))
    function.defjvp(functools.partial(_jvp, mapped), symbolic_zeros=True)
    return function(each, shared)


@default_settings()
def _jvp(function: Callable[..., Any], primals: Any, tangents: Any) -> tuple[Any, Any]:
    """`jax.jvp` for tangents of which some are a `SymbolicZero`."""
    structure: Any
    leaves, structure = jax.tree.flatten(primals)
    given = enumerate(structure.flatten_up_to(tangents))
    moving = {i: t for i, t in given if not isinstance(t, SymbolicZero)}

    def of_moving(own: dict[int, Any]) -> Any:
        return function(*structure.unflatten([own.get(i, a) for i, a in enumerate(leaves)]))

    return jax.jvp(of_moving, ({i: leaves[i] for i in moving},), (moving,))

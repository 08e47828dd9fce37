"""The base of all results: a pytree of named arrays with a short `repr`."""

import dataclasses
import inspect
from typing import Any, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxclust.core.checks import default_settings
from jaxclust.core.status import Status, is_fatal

R = TypeVar("R", bound="Result")


@dataclass_transform(frozen_default=True, field_specifiers=(dataclasses.field,))
class Result:
    """Subclasses become frozen dataclasses and pytrees. Each declares a `status` field.

    A result that a public function returns for concrete input also remembers that input, for
    `to_frame` and the plots. The memory is no part of the pytree: `jax.tree.map` drops it.
    """

    def __init_subclass__(cls) -> None:
        for name, member in list(vars(cls).items()):  # methods run under JAX's default settings
            if isinstance(member, property) and member.fget:
                setattr(cls, name, property(default_settings()(member.fget)))
            elif inspect.isfunction(member) and not name.startswith("__"):
                setattr(cls, name, default_settings()(member))
        jax.tree_util.register_dataclass(
            dataclasses.dataclass(frozen=True, repr=False, eq=False)(cls)
        )

    @default_settings()
    def __repr__(self) -> str:
        public = {name: v for name, v in fields(self).items() if v is not None and name[0] != "_"}
        shown = (f"{name}={_brief(name, value)}" for name, value in public.items())
        return f"{type(self).__name__}({', '.join(shown)})"


class Values(Result):
    """The result of a kernel whose public function returns a bare array."""

    values: Array
    status: Array


def fields(result: Any) -> dict[str, Any]:
    """The fields of a result by name."""
    return {field.name: getattr(result, field.name) for field in dataclasses.fields(result)}


def replace(result: R, **changes: Any) -> R:
    """A copy with some fields changed, which remembers the same input."""
    return remember(type(result)(**fields(result) | changes), source_of(result))


def remember(result: R, source: Any) -> R:
    """Attach the input (a `Problems`) to a result and to the results inside it."""
    if source is not None:
        object.__setattr__(result, "_source", source)
        for value in fields(result).values():
            if isinstance(value, Result):
                remember(value, source)
    return result


def source_of(result: Result) -> Any:
    """The `Problems` that a result came from, or None after tracing or `jax.tree.map`."""
    return getattr(result, "_source", None)


def blank(dtype: Any) -> Any:
    """What stands in a spoiled or padded entry: NaN, -1 or False."""
    if jnp.issubdtype(dtype, jnp.floating):
        return np.nan
    return False if dtype == np.bool_ else -1


def spoil(result: R, status: Array) -> R:
    """Give one problem's result this status, and blank its other fields if the status is fatal."""

    def mark(value: Any) -> Any:
        if isinstance(value, Result):
            return spoil(value, status)
        value = jnp.asarray(value)
        return jnp.where(is_fatal(status), blank(value.dtype), value)

    kept = {name: v for name, v in fields(result).items() if name != "status" and v is not None}
    return replace(result, status=status, **{name: mark(v) for name, v in kept.items()})


def _brief(name: str, value: Any) -> str:
    if isinstance(value, Result):
        return f"{type(value).__name__}(...)"
    if not isinstance(value, np.ndarray | np.generic | jax.Array):
        return repr(value)
    if isinstance(value, jax.core.Tracer) or not getattr(value, "is_fully_addressable", True):
        return f"{value.dtype}{list(value.shape)}"
    if name == "status" and value.dtype.kind == "i":
        codes, counts = np.unique(np.asarray(value), return_counts=True)
        if set(codes.tolist()) <= set(Status):
            names = [Status(code).name for code in codes]
            tally = ", ".join(f"{count} {name}" for count, name in zip(counts, names, strict=True))
            return names[0] if len(names) == 1 else f"({tally})"
    if value.size > 12 or value.ndim > 1:
        return f"{value.dtype}{list(value.shape)}"
    items = [f"{v:.6g}" if isinstance(v, float) else str(v) for v in np.ravel(value).tolist()]
    return f"[{', '.join(items)}]" if value.ndim else items[0]

"""The user's `x` and `weights` as a batch of problems of known shape."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxclust.core.arrays import (
    Packed,
    as_numbers,
    is_on_device,
    joint_dtype,
    library_of,
    square_form,
    to_host,
)
from jaxclust.core.checks import check_choice, is_traced
from jaxclust.core.status import warn


@dataclasses.dataclass(frozen=True)
class Each:
    """Marks a param that differs between problems.

    `value` has a leading batch axis. For per-row values of a ragged batch it is a list of
    arrays, which are padded with `fill`.
    """

    value: Any
    fill: Any = 0


@dataclasses.dataclass(frozen=True)
class Problems:
    """A batch of problems. A lone problem is a batch of one with `batched` false.

    Attributes:
        x: `(count, n, d)` as NumPy, a tracer, or a JAX array if `on_device`. For a ragged
            batch, a list of `(n_i, d)`.
        weights: `(count, n)`, a list to match `x`, or None.
        flat: Whether the user's problems had no column axis.
        square: Whether each problem is an `(n, n)` matrix, to be padded on both axes.
        skip: Whether rows with NaN get weight zero.
        sharding: Where the user's concrete JAX array lives; None for other input.
        index: The pandas row labels: one index, or a list with an entry for each problem.
        columns: The column names of a table, if there were any.
        owned: Whether `x` is our own copy, which the caller cannot overwrite.
    """

    x: Any
    weights: Any
    batched: bool
    flat: bool
    square: bool = False
    skip: bool = False
    sharding: Any = None
    index: Any = None
    columns: Any = None
    owned: bool = False

    @property
    def ragged(self) -> bool:
        """Whether the problems differ in length."""
        return isinstance(self.x, list)

    @property
    def arrays(self) -> list[Any]:
        """The fewest arrays that hold all the values."""
        if isinstance(self.x, Packed):
            return [self.x.rows]
        return self.x if self.ragged else [self.x]

    @property
    def on_device(self) -> bool:
        """Whether `x` is a concrete batch on an accelerator or on several devices."""
        return isinstance(self.x, jax.Array) and not isinstance(self.x, jax.core.Tracer)

    @functools.cached_property
    def traced(self) -> bool:
        """Whether the values cannot be read."""
        return is_traced(self.arrays, self.weights)

    @property
    def count(self) -> int:
        """The number of problems."""
        return len(self.x)

    @functools.cached_property
    def lengths(self) -> np.ndarray:
        """The row count of each problem."""
        if isinstance(self.x, Packed):
            return self.x.lengths
        if self.ragged:
            return np.array([len(problem) for problem in self.x], np.int32)
        return np.broadcast_to(np.int32(self.x.shape[1]), (self.count,))

    @property
    def n(self) -> int:
        """The row count of the longest problem."""
        return int(self.lengths.max()) if self.ragged else self.x.shape[1]

    @property
    def d(self) -> int:
        """The column count."""
        if self.square:
            return self.n
        return self.x[0].shape[1] if self.ragged else self.x.shape[2]

    @functools.cached_property
    def dtype(self) -> np.dtype:
        """The precision that the data asks for: float32 for narrow floats, else float64."""
        dtypes = {array.dtype for array in self.arrays}
        narrow = all(jnp.issubdtype(t, jnp.floating) and t.itemsize <= 4 for t in dtypes)
        return np.dtype(np.float32 if narrow else np.float64)

    def on_host(self) -> "Problems":
        """A batch that is `on_device`, copied to NumPy."""
        weights = self.weights if self.weights is None or self.traced else to_host(self.weights)
        return dataclasses.replace(self, x=to_host(self.x), weights=weights)

    def _stays(self, value: Any, ndim: int) -> bool:
        """Whether a param with `ndim` axes after its batch axis stays on the device beside `x`."""
        return self.on_device and is_on_device(value) and value.ndim == ndim + 1

    def per_problem(self, name: str, value: Any, ndim: int = 0) -> Any:
        """A param of `ndim` axes that all share or, with a batch axis before them, an `Each`."""
        array = value if self._stays(value, ndim) else as_numbers(name, value)
        if array.ndim == ndim:
            return array
        if self.batched and array.ndim == ndim + 1 and len(array) == self.count:
            return Each(array)
        each = f", or one more of length {self.count} for the batch" if self.batched else ""
        raise ValueError(f"{name} has shape {array.shape}, but must have {ndim} axes{each}.")

    def per_row(
        self,
        name: str,
        value: Any,
        *,
        ndim: int = 1,
        fill: Any = 0,
        convert: Callable[[str, Any], Any] = as_numbers,
    ) -> Each:
        """A param of `ndim` axes with an entry for each row, shared or given for each problem."""
        if self.ragged:
            listed = isinstance(value, Sequence) and len(value) == self.count
            arrays = [convert(name, item) for item in value] if listed else []
            if not listed or any(
                array.ndim != ndim or len(array) != n
                for array, n in zip(arrays, self.lengths, strict=True)
            ):
                raise ValueError(
                    f"x is a list of {self.count} problems of different lengths, "
                    f"so {name} must be a list of {self.count} arrays of those lengths."
                )
            return Each(arrays, fill)
        array = value if self._stays(value, ndim) else convert(name, value)
        if array.ndim == ndim and len(array) == self.n:
            xp = jnp if is_traced(array) else np
            return Each(xp.broadcast_to(array, (self.count, *array.shape)))
        if self.batched and array.ndim == ndim + 1 and array.shape[:2] == (self.count, self.n):
            return Each(array)
        each = f", or {self.count} x {self.n} for the batch" if self.batched else ""
        raise ValueError(
            f"{name} has shape {array.shape}, but needs an entry for each of {self.n} rows{each}."
        )


def load(
    x: Any,
    *,
    batched: bool = False,
    weights: Any = None,
    missing: str = "raise",
    square: bool = False,
    wide: bool = False,
) -> Problems:
    """Check shapes and dtypes. Values are checked later, by `solve`.

    Args:
        x: One problem, or with `batched` an array or list of them. A list of arrays of
            different lengths is a batch whatever `batched` says.
        square: `x` holds square or condensed dissimilarity matrices.
        wide: Few rows of many columns are usual here, and no sign of a forgotten `batched`.
    """
    skip = check_choice("missing", missing, ("raise", "skip")) == "skip"
    if not isinstance(batched, bool | np.bool_):
        raise TypeError(f"batched={batched!r} must be True or False, and static under jit.")
    listed = isinstance(x, list | tuple) and len(x) > 0
    first = x[0] if listed else x
    if isinstance(x, Packed):  # jaxclust.tables has checked its shapes
        problems = Problems(x, None, True, x.rows.shape[1] == 1, skip=skip)
    else:
        if listed and _differ_in_length(x):
            batched, (data, flat) = True, _ragged(x, square)
        else:
            data, flat = _with_columns("x", x, int(batched), square)
            data = data if batched else data.reshape(1, *data.shape)
        sharding = first.sharding if isinstance(first, jax.Array) and not is_traced(first) else None
        labels = _labels(x, bool(batched))
        problems = Problems(data, None, bool(batched), flat, square, skip, sharding, *labels)
        _check_size(problems, wide)
    if weights is None:
        return problems
    return dataclasses.replace(problems, weights=problems.per_row("weights", weights).value)


def _differ_in_length(problems: Any) -> bool:
    try:
        return len(set(map(len, problems))) > 1
    except TypeError:  # a list of numbers
        return False


def _ragged(x: Any, square: bool) -> tuple[list[Any], bool]:
    """The problems of a list with a column axis, and whether they all lacked one."""
    lengths = np.fromiter(map(len, x), np.int64, len(x))
    plain = not square and set(map(type, x)) == {np.ndarray}
    if plain and all(p.ndim == 1 and p.dtype.kind in "biuf" for p in x):
        return Packed(np.concatenate(x, dtype=joint_dtype(x))[:, None], lengths), True
    parts = [_with_columns(f"x[{i}]", p, 0, square) for i, p in enumerate(x)]
    data, flat = [array for array, _ in parts], all(flat for _, flat in parts)
    if not square and len(widths := {p.shape[1] for p in data}) > 1:
        raise ValueError(f"The problems in x differ in column count: {sorted(widths)}.")
    if square or is_traced(data):
        return data, flat
    return Packed(np.concatenate(data, dtype=joint_dtype(data)), lengths), flat


def _with_columns(name: str, value: Any, lead: int, square: bool) -> tuple[Any, bool]:
    """The array with a column axis, and whether it lacked one. `lead` counts batch axes."""
    stays = lead and is_on_device(value) and not (square and value.ndim == 2)
    array = value if stays else as_numbers(name, value)
    if array.ndim - lead not in (1, 2):
        wanted = "(B, n) or (B, n, d) with batched=True" if lead else "(n,) or (n, d)"
        hint = " For many problems pass batched=True." if not lead and array.ndim == 3 else ""
        raise ValueError(f"{name} has shape {array.shape}, but must be {wanted}.{hint}")
    flat = array.ndim - lead == 1
    if flat and stays:
        with jax.enable_x64():
            return jax.lax.expand_dims(array, [2]), True
    if not square:
        return (array.reshape(*array.shape, 1) if flat else array), flat
    if not flat and array.shape[-1] != array.shape[-2]:
        raise ValueError(
            f"{name} has shape {array.shape}, but a precomputed matrix must be square or condensed."
        )
    return (square_form(name, array) if flat else array), False


def row_labels(table: Any) -> Any:
    """The index of a pandas table, or None."""
    return getattr(table, "index", None) if library_of(table) == "pandas" else None


def _labels(x: Any, batched: bool) -> tuple[Any, Any]:
    """The row labels and the column names that tables carry."""

    def columns(table: Any) -> Any:
        if library_of(table) not in ("pandas", "polars"):
            return None
        return list(table.columns) if hasattr(table, "columns") else [table.name]

    if not batched:
        return row_labels(x), columns(x)
    if isinstance(x, list | tuple):
        if set(map(type, x)) == {np.ndarray}:
            return None, None
        names = [columns(p) for p in x]  # those of one table must not label another's columns
        shared = names[0] if names and all(own == names[0] for own in names) else None
        return [row_labels(p) for p in x] or None, shared
    # Each row of a batched table is a series, so its columns label the positions.
    return (x.columns if library_of(x) == "pandas" else None), None


def _check_size(problems: Problems, wide: bool) -> None:
    if problems.count == 0:
        raise ValueError("x is an empty batch. Pass at least one problem.")
    n, d = problems.n, problems.d
    if n == 0 or d == 0:
        raise ValueError(f"x is empty: it has {n} rows and {d} columns.")
    if not (problems.batched or problems.square or wide) and d >= 20 and d > 4 * n:
        warn(
            f"x has {n} rows and {d} columns, and is taken as one problem of {n} observations. "
            f"If it holds {n} series, pass batched=True."
        )

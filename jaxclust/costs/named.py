"""From the user's `x`, `cost` and `weights` to a cost and the problems that it will see."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxclust.core.arrays import as_numbers, has_large_integers, pad_to
from jaxclust.core.checks import check_choice, is_traced
from jaxclust.core.guard import check_values
from jaxclust.core.inputs import Each, Problems, load
from jaxclust.costs.base import Adapted, BaseCost
from jaxclust.costs.factors import Linear, Normal, Regression
from jaxclust.costs.huber import Huber
from jaxclust.costs.input_warnings import warn_of_time_order
from jaxclust.costs.median import L1
from jaxclust.costs.moments import L2
from jaxclust.costs.precomputed import Precomputed
from jaxclust.costs.protocol import Cost
from jaxclust.costs.rates import Bernoulli, Exponential, NegativeBinomial, Poisson, Rate
from jaxclust.costs.rbf import RBF

NAMES: dict[str, type[BaseCost]] = {
    "l2": L2,
    "l1": L1,
    "huber": Huber,
    "normal": Normal,
    "poisson": Poisson,
    "negative-binomial": NegativeBinomial,
    "exponential": Exponential,
    "bernoulli": Bernoulli,
    "linear": Linear,
    "rbf": RBF,
    "precomputed": Precomputed,
}


@dataclasses.dataclass(frozen=True)
class Costed:
    """Problems under a cost.

    Attributes:
        given: The problems as the user gave them.
        problems: The problems for the kernel, with any covariates among their columns.
        param: The cost as a param of the kernel.
    """

    given: Problems
    problems: Problems
    cost: BaseCost
    param: Any


def resolve_cost(cost: Any) -> BaseCost:
    """The cost that a name or an instance stands for."""
    if isinstance(cost, type) and issubclass(cost, Cost):
        raise TypeError(f"cost={cost.__name__} is a class. Pass an instance: {cost.__name__}().")
    if not isinstance(cost, str | Cost):
        raise TypeError(f"cost={cost!r} must be a name or an instance of jaxclust.costs.Cost.")
    if isinstance(cost, Cost):
        return (
            cost if isinstance(cost, BaseCost) and type(cost) in NAMES.values() else Adapted(cost)
        )
    name = check_choice("cost", cost, NAMES)
    return Precomputed(None) if name == "precomputed" else NAMES[name]()


def cost_of_data(cost: Any) -> BaseCost:
    """`resolve_cost` for a method that draws new series."""
    if isinstance(resolved := resolve_cost(cost), Precomputed):
        raise ValueError("A precomputed cost has no data to simulate or resample. Pass a series.")
    return resolved


def load_costed(x: Any, cost: Any, *, batched: bool, weights: Any, missing: str) -> Costed:
    """Check the shapes of the data and of the cost's own arrays."""
    if isinstance(cost, str) and cost == "precomputed":
        x, cost = _stand_in(x, batched), Precomputed(x)
    cost = resolve_cost(cost)
    given = load(x, batched=batched, weights=weights, missing=missing)
    warn_of_time_order(given)
    if isinstance(cost, Precomputed):
        return _with_matrix(given, cost)
    if isinstance(cost, Linear) and cost.covariates is not None:
        problems = _with_covariates(given, cost.covariates)
        cost = Regression(None, problems.d - given.d)
        return Costed(given, problems, cost, cost)
    cost = with_checked_fields(cost, given.d)
    if isinstance(cost, Rate) and not (given.batched or given.traced or is_traced(cost)):
        _check_domain(given, cost)
    return Costed(given, given, cost, cost)


def with_checked_fields(cost: BaseCost, d: int) -> BaseCost:
    """The cost with its numbers as arrays of the right shape."""
    by_column = [(), (d,)]
    for kind, name, shapes in (
        (Normal, "resolution", by_column),
        (Huber, "threshold", by_column),
        (NegativeBinomial, "size", by_column),
        (RBF, "gamma", [()]),
    ):
        if isinstance(cost, kind) and (given := getattr(cost, name)) is not None:
            value = as_numbers(name, given) * 1.0
            if value.shape not in shapes or not (is_traced(value) or np.all(value > 0)):
                each = ", or one for each column" if len(shapes) > 1 else ""
                raise ValueError(f"{name}={given!r} must be a positive number{each}.")
            return kind(value)
    return cost


def _check_domain(problems: Problems, cost: Rate) -> None:
    check_values(problems)
    x = problems.x[0]
    outside = ~cost.accepts(x) & ~np.isnan(x).any(axis=1, keepdims=True)
    if problems.weights is not None:
        outside &= problems.weights[0][:, None] > 0
    if outside.any():
        row, column = np.argwhere(outside)[0]
        name = next(name for name, kind in NAMES.items() if kind is type(cost))
        raise ValueError(
            f"x has {x[row, column]:g} in row {row}, but cost={name!r} needs {cost.domain}."
        )


def _stand_in(matrices: Any, batched: bool) -> Any:
    """Zeros of the length and the array type that diameter matrices imply."""
    if isinstance(matrices, list | tuple) and matrices and np.ndim(matrices[0]) == 2:
        return [_stand_in(matrix, False) for matrix in matrices]
    array = matrices if isinstance(matrices, jnp.ndarray) else as_numbers("x", matrices)
    if array.ndim != 2 + batched or not 2 <= array.shape[-1] == array.shape[-2]:
        wanted = "(B, n + 1, n + 1)" if batched else "(n + 1, n + 1)"
        raise ValueError(f"x has shape {array.shape}, but cost='precomputed' needs {wanted}.")
    return (jnp if isinstance(array, jnp.ndarray) else np).zeros_like(array[..., 0, 1:])


def _with_matrix(given: Problems, cost: Precomputed) -> Costed:
    if given.weights is not None or given.skip:
        raise ValueError("A precomputed cost takes no weights or gaps. Give them to diameters().")
    matrices, side = cost.diameters, given.n + 1
    if given.ragged:
        parts = [as_numbers("diameters", matrix) for matrix in matrices]
        if [part.shape for part in parts] != [(n + 1, n + 1) for n in given.lengths]:
            raise ValueError("diameters must list an (n + 1, n + 1) matrix for each problem.")
        stack = jnp.stack if is_traced(parts) else np.stack
        matrices = stack([pad_to(part, (side, side)) for part in parts])
    matrix = given.per_problem("diameters", matrices, 2)
    array = matrix.value if isinstance(matrix, Each) else matrix
    if array.shape[-2:] != (side, side):
        raise ValueError(
            f"diameters has shape {array.shape}, but {given.n} rows need ({side}, {side})."
        )
    cost = Precomputed(array if array.dtype.kind == "f" else array * 1.0)
    return Costed(given, given, cost, Each(cost) if isinstance(matrix, Each) else cost)


def _with_covariates(given: Problems, covariates: Any) -> Problems:
    def as_columns(name: str, value: Any) -> Any:
        array = as_numbers(name, value)
        return array[:, None] if array.ndim == 1 else array

    def join(columns: Any, x: Any) -> Any:
        xp = jnp if is_traced(columns, x) else np
        if given.dtype != columns.dtype and columns.dtype.kind in "fiu":
            first = columns[..., :1, :]  # the intercept absorbs it, and narrowing loses less
            columns = columns - xp.where(xp.isfinite(first), first, 0) * 1.0
        dtype = xp.result_type(x.dtype if x.dtype.kind == "f" else float)
        dtype = np.longdouble if xp is np and has_large_integers(x) else dtype
        return xp.concatenate([columns.astype(dtype), x.astype(dtype)], axis=-1)

    columns = given.per_row("covariates", covariates, ndim=2, convert=as_columns).value
    if not (given.batched or is_traced(given.x, given.weights, columns)):
        check_values(given)
        check_values(dataclasses.replace(given, x=columns, flat=False), "covariates")
    if given.ragged:
        return dataclasses.replace(given, x=list(map(join, columns, given.x)), flat=False)
    return dataclasses.replace(given, x=join(columns, given.x), flat=False)

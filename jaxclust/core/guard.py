"""Checks of a problem's values: by raising on the host, and by status inside compiled code."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxclust.core.inputs import Problems
from jaxclust.core.kernel import Kernel, Params, Rows
from jaxclust.core.results import spoil
from jaxclust.core.status import Status, first_status, is_fatal


class Problem(NamedTuple):
    """What belongs to one problem of a batch."""

    x: Any
    w: Any
    n: Any  # None unless padded
    index: Any  # its place in the batch; None if it uses the key as it is
    params: Params


def check_values(problems: Problems, name: str = "x") -> None:
    """Raise for a lone concrete problem with bad values, naming the first bad row."""
    x = problems.x[0]
    # One pass that allocates nothing settles the usual case.
    with np.errstate(all="ignore"):
        suspect = x.dtype.kind not in "biu" and not np.isfinite(x.sum())
    if suspect and (bad := np.isinf(x) if problems.skip else ~np.isfinite(x)).any():
        row, column = np.argwhere(bad)[0]
        place = f"row {row}" if problems.flat else f"row {row}, column {column}"
        value = "NaN" if np.isnan(x[row, column]) else "an infinite value"
        hint = " (or pass missing='skip', where the function has it)" if value == "NaN" else ""
        raise ValueError(f"{name} has {value} in {place}. Remove or fill it{hint}.")
    counted = ~np.isnan(x).any(axis=1) if suspect else np.True_
    if not counted.any():
        raise ValueError(f"Every row of {name} has a missing value, so nothing is left.")
    if problems.weights is not None:
        w = problems.weights[0]
        if (bad := ~np.isfinite(w) | (w < 0)).any():
            row = int(np.argmax(bad))
            raise ValueError(f"weights has {w[row]} in row {row}. Weights must be finite and >= 0.")
        if not ((w > 0) & counted).any():
            raise ValueError("weights is zero on every observed row. Give some row a weight.")


@dataclasses.dataclass(frozen=True)
class Guarded:
    """A kernel as a task: bad values set the status and never reach it.

    Attributes:
        skip: Rows with NaN get weight zero.
        checked: `check_values` has passed, so there is nothing to look for.
    """

    kernel: Kernel
    skip: bool
    checked: bool

    def for_cpu(self) -> "Guarded":
        """The same guard around `Kernel.for_cpu`."""
        return dataclasses.replace(self, kernel=self.kernel.for_cpu())

    def check(self, problem: Problem, shared: Params) -> tuple[Rows, Params, Array]:
        """The kernel's arguments, and the status of the input."""
        x, w = problem.x, problem.w
        n = len(x) if problem.n is None else problem.n
        params = shared | problem.params
        if problem.index is not None:
            params["key"] = jax.random.fold_in(params["key"], problem.index)
        given, observed = w, jnp.asarray(n > 0)
        if self.skip:
            gaps = jnp.isnan(x).any(axis=1)
            observed = (Rows(x, None, n).mask & ~gaps).any()
            x = jnp.where(gaps[:, None] & ~jnp.isinf(x), 0, x)
            w = jnp.where(gaps, 0, Rows(x, w, n).weights)
        if self.checked:
            return Rows(x, w, n), params, jnp.int32(Status.OK)
        cases = [
            (n == 0, Status.INFEASIBLE),
            (~(observed & jnp.isfinite(x).all()), Status.NONFINITE),
        ]
        if given is not None:
            sound = (jnp.isfinite(given) & (given >= 0)).all() & (w > 0).any()
            cases.append((~sound, Status.BAD_WEIGHTS))
        status = first_status(*cases)
        x = jnp.where(status == 0, x, 0)
        if w is not None:
            w = jnp.where(status == 0, w, Rows(x, None, n).weights)
        return Rows(x, w, n), params, status

    def mark(self, result: Any, status: Array) -> Any:
        """The kernel's result under the first status that is not `OK`."""
        return spoil(result, jnp.where(status == 0, result.status, status).astype(jnp.int32))

    def __call__(self, problem: Problem, shared: Params) -> Any:
        rows, params, status = self.check(problem, shared)
        return self.mark(self.kernel(rows, params), status)

    def rescore(self, batch: Problem, shared: Params, results: Any) -> dict[str, Array]:
        """`Kernel.rescore` for a batch. A spoiled problem has NaN derivatives."""

        def one(problem: Problem, result: Any) -> dict[str, Array]:
            factor = jnp.where(is_fatal(result.status), jnp.nan, 1).astype(problem.x.dtype)
            rows, params, _ = self.check(problem._replace(x=problem.x * factor), shared)
            return self.kernel.rescore(rows, params, result)

        return jax.vmap(one)(batch, results)

"""Putting columns on a common scale."""

from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np

from jaxclust.core.checks import check_choice
from jaxclust.core.guard import check_values
from jaxclust.core.inputs import load
from jaxclust.core.kernel import Kernel, Params, Rows
from jaxclust.core.precision import Units
from jaxclust.core.results import Values
from jaxclust.core.status import Status, first_status
from jaxclust.geometry import moments
from jaxclust.geometry.pairwise import ratio
from jaxclust.runtime.solve import solve

METHODS = ("standard", "center", "range", "minmax", "log")
_SPELLINGS = {"centre": "center", "min-max": "minmax"}


class Scale(Kernel):
    """One of `METHODS`, column by column."""

    plain: ClassVar[bool] = True
    method: str
    flat: bool

    def __call__(self, rows: Rows, params: Params) -> Values:
        x, real = rows.x, rows.mask[:, None]
        if self.method == "log":
            values = jnp.log(jnp.where(x > 0, x, 1))
            status = first_status((((x <= 0) & real).any(), Status.OUT_OF_DOMAIN))
        else:
            unit = moments.safe_unit(jnp.abs(x).max(axis=0, keepdims=True))
            x = x / unit
            low, high = (bound[None] for bound in moments.bounds(x, rows.mask))
            if self.method == "standard":
                values = moments.standardized(x, rows.mask)
            elif self.method == "minmax":
                # A compiler may multiply by the inverse, which can miss 1 by a digit.
                share = ratio(x - low, high - low)
                values = jnp.where((x == high) & (high > low), 1, share)
            else:
                centred = moments.deviations(x, rows.weights)
                values = centred * unit if self.method == "center" else ratio(centred, high - low)
            status = first_status(((jnp.isinf(values) & real).any(), Status.OVERFLOW))
        values = jnp.where(real, values, jnp.nan)
        return Values(values[:, 0] if self.flat else values, status)

    def units(self) -> Units | None:
        return None if self.method == "log" else {"values": int(self.method == "center")}

    def explain(self, status: Status) -> str:
        return {
            Status.OUT_OF_DOMAIN: "method='log' needs values above 0",
            Status.OVERFLOW: "the centred values overflow the floating-point range",
        }.get(status) or super().explain(status)


def scale(x: Any, method: str = "standard", *, batched: bool = False) -> Any:
    """Transform each column, so that its units do not decide a clustering.

    A constant column becomes zeros under every method but "log".

    Args:
        x: Rows `(n, d)` or values `(n,)`.
        method: "center" subtracts the mean. "standard" then divides by the sample standard
            deviation (with n - 1), and "range" by the range. "minmax" maps the range onto [0, 1].
            "log" takes natural logarithms of positive values.
        batched: The first axis of `x` counts problems, which are scaled separately.

    Returns:
        An array of the shape of `x`. In a batch or under tracing, a bad problem is all NaN.

    Examples:
        >>> from jaxclust import scale
        >>> scale([[1, 5], [2, 5], [3, 5]]).round(6).tolist()
        [[-1.0, 0.0], [0.0, 0.0], [1.0, 0.0]]
    """
    method = check_choice("method", method, (*METHODS, *_SPELLINGS))
    problems = load(x, batched=batched)
    if method == "log" and not (problems.batched or problems.traced):
        check_values(problems)
        if (bad := problems.x[0] <= 0).any():
            row, column = np.argwhere(bad)[0]
            raise ValueError(
                f"x has {problems.x[0, row, column]:g} in row {row}, column {column}, "
                "but method='log' needs values above 0."
            )
    return solve(Scale(_SPELLINGS.get(method, method), problems.flat), problems).values

"""The contract between an algorithm and the code that runs it."""

import dataclasses
from typing import Any, ClassVar, Self, dataclass_transform

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxclust.core.status import MEANINGS, Status

Params = dict[str, Any]

LOCATION = "location"
"""The unit of a point in the data's space, such as a centre. See `Kernel.units`."""


@dataclasses.dataclass(frozen=True)
class Rows:
    """One problem as a kernel sees it. All values are finite.

    Attributes:
        x: The data, `(size, d)`. Padding and skipped rows hold zeros.
        w: Weights `(size,)`, zero on padding and skipped rows; None if every real row weighs 1.
        n: The count of real rows, which come first. A Python integer unless the rows are padded.
    """

    x: Array
    w: Array | None
    n: Any

    @property
    def size(self) -> int:
        """The static row count, padding included."""
        return self.x.shape[0]

    @property
    def padded(self) -> bool:
        """Whether `n` is traced and may fall short of `size`."""
        return not isinstance(self.n, int)

    @property
    def mask(self) -> Array:
        """True on real rows."""
        return jnp.arange(self.size, dtype=jnp.int32) < self.n

    @property
    def weights(self) -> Array:
        """The weights as an array, whether or not the user gave any."""
        return self.mask.astype(self.x.dtype) if self.w is None else self.w


@dataclass_transform(frozen_default=True)
class Kernel:
    """A pure function of one problem. Subclasses become frozen dataclasses of static options.

    Equal kernels share compiled code. The caller checks the input, batches, and blanks the
    fields of a result whose status is fatal. Per-row outputs hold -1 or NaN on padding.
    """

    plain: ClassVar[bool] = False
    """True for a kernel that JAX may batch and differentiate as it stands, such as `scale`."""

    def __init_subclass__(cls) -> None:
        dataclasses.dataclass(frozen=True)(cls)

    def __call__(self, rows: Rows, params: Params) -> Any:
        """Solve one problem and return a `Result`. `params` holds the traced arguments."""
        raise NotImplementedError

    def for_cpu(self) -> Self:
        """This kernel tuned for a CPU. One that has tuning declares `tuned: bool = False`.

        As built, a kernel is plain: it takes few steps, each over much data, and uses nothing
        from a `cpu` module. `runtime.selection` alone decides which form runs.
        """
        kernel: Any = self
        return dataclasses.replace(kernel, tuned=True) if hasattr(self, "tuned") else self

    def work(self, n: int, d: int) -> float:
        """Roughly the arithmetic operations of one problem. Sizes the calls of a batch."""
        return 20.0 * n * d

    def footprint(self, n: int, d: int) -> float:
        """Roughly the numbers that one problem keeps in use. Sizes the lanes of a batch."""
        return 4.0 * n * d

    def least_rows(self) -> int:
        """The least `Rows.size` that the kernel can be traced with. Short problems are padded."""
        return 1

    def row_axes(self) -> dict[str, int] | None:
        """The result fields that have an axis of rows, and which axis it is.

        A kernel that names them has its lone problems padded, so that similar lengths share a
        program. The padding is cut off those fields again.
        """
        return None

    def units(self) -> dict[str, float | str | None] | None:
        """How params and result fields follow the data's units, for data that must be centred.

        None if shifting the data would change the answer. Otherwise a map from names to
        `LOCATION`, or to the power of the scale that they carry (2 for a sum of squares).
        A power of None allows the shift but forbids rescaling.
        """
        return None

    def host_params(self, x: np.ndarray, w: np.ndarray | None, n: np.ndarray | None) -> Params:
        """Further params from host NumPy (a sort order, say) for a block of concrete problems.

        Arguments and results have a leading batch axis, and `x` still holds its NaNs. Traced
        calls skip this, so the kernel must manage without.
        """
        return {}

    def rescore(self, rows: Rows, params: Params, result: Any) -> dict[str, Array]:
        """Result fields recomputed differentiably from the partition. Gives `jax.grad` its path."""
        raise TypeError(
            "This function has no derivative. Wrap its input in jax.lax.stop_gradient, and "
            "compute the quantity to differentiate from the labels that it returns."
        )

    def explain(self, status: Status) -> str:
        """The cause of a status that this kernel set, and its remedy, without a full stop."""
        return MEANINGS[status]


class StagedKernel(Kernel):
    """A kernel whose outer loop can be driven from the host, to show progress and allow Ctrl-C."""

    def stages(self, n: int, d: int) -> int:
        """The passes of the outer loop for `n` rows, padding included."""
        raise NotImplementedError

    def start(self, rows: Rows, params: Params) -> Any:
        """The loop's first state."""
        raise NotImplementedError

    def advance(self, rows: Rows, params: Params, state: Any, stage: Array) -> Any:
        """The state after pass number `stage`."""
        raise NotImplementedError

    def finish(self, rows: Rows, params: Params, state: Any) -> Any:
        """The result, from the last state."""
        raise NotImplementedError

    def __call__(self, rows: Rows, params: Params) -> Any:
        def step(state: Any, stage: Array) -> tuple[Any, None]:
            return self.advance(rows, params, state, stage), None

        stages = jnp.arange(self.stages(*rows.x.shape), dtype=jnp.int32)
        state = lax.scan(step, self.start(rows, params), stages)[0]
        return self.finish(rows, params, state)

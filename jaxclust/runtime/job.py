"""The arguments of one call as compiled code takes them: padded, and in the working precision."""

from typing import Any

import jax
import numpy as np

from jaxclust.core.arrays import as_numbers, has_large_integers, namespace
from jaxclust.core.checks import is_traced
from jaxclust.core.guard import Guarded, Problem
from jaxclust.core.inputs import Each, Problems
from jaxclust.core.kernel import LOCATION, Kernel, Params
from jaxclust.core.precision import Rescaling, beyond_float32, cast, cast_params
from jaxclust.runtime import devices, ragged, selection


class Job:
    """A kernel with its problems and params, to be computed in `wanted` if the device has it.

    Attributes:
        task: The kernel behind its guard. Unless the job is traced, in the form for `device`.
        own: The params that differ between problems.
        shared: The other params.
        units: The kernel's units, if the data loses digits unless it is centred and scaled.
        extreme: The float32 problems that `arguments` has found too large or small to square.
    """

    def __init__(
        self, kernel: Kernel, problems: Problems, params: Params, wanted: np.dtype, traced: bool
    ) -> None:
        self.problems, self.traced = problems, traced
        self.device = None if traced else devices.home_of(problems.sharding)
        self.dtype = devices.working_dtype(wanted, traced, self.device)
        self.x64, self.keyed = self.dtype == np.float64, problems.batched and "key" in params
        self.readable = not (problems.on_device or (problems.traced and is_traced(problems.x)))
        skip, self.units = problems.skip, None
        if self.readable:
            # Without gaps, keep the unweighted fast path.
            skip = skip and any(a.size and np.isnan(a.min()) for a in problems.arrays)
            lossy = self.dtype != wanted or any(map(has_large_integers, problems.arrays))
            self.units = kernel.units() if lossy and not problems.square else None
        task = Guarded(kernel, skip, not (problems.batched or traced) and self.dtype == wanted)
        self.task = task if traced else selection.for_device(task, self.device)
        self.own = {
            name: p
            for name, p in params.items()
            if isinstance(p, Each) or (p is not None and name in (self.units or ()))
        }
        self.shared = cast_params({n: params[n] for n in params if n not in self.own}, self.dtype)
        self.extreme = np.zeros(problems.count * (self.readable and wanted == np.float32), bool)
        self._rescalings: dict[int, Rescaling] = {}

    def effort(self, task: Guarded, size: int) -> tuple[float, float]:
        """The operations and the bytes that one problem of `size` rows takes."""
        d = size if self.problems.square else self.problems.d
        return task.kernel.work(size, d), task.kernel.footprint(size, d) * self.dtype.itemsize

    def arguments(self, chosen: np.ndarray, size: int, first: int = 0) -> Problem:
        """The chosen problems at `size` rows. `first` is the place of their results."""
        problems, units = self.problems, self.units

        def own(value: Any) -> Any:
            if isinstance(value, Each):
                return ragged.take(value.value, chosen, size, value.fill)
            value = as_numbers("params", value)
            return namespace(value).broadcast_to(value, (len(chosen), *value.shape))

        x = ragged.take(problems.x, chosen, size, axes=2 if problems.square else 1)
        w = ragged.take(problems.weights, chosen, size)
        n = problems.lengths[chosen] if problems.ragged else None
        params = {name: own(value) for name, value in self.own.items()}
        if units is not None:
            real = np.arange(size) < problems.lengths[chosen, None]
            used = real if w is None or is_traced(w) else w > 0
            rescaling = self._rescalings[first] = Rescaling.of(x, used, units)
            x = np.where(real[..., None], rescaling.apply(x, LOCATION), 0.0)
            for name in params.keys() & units.keys():
                params[name] = rescaling.apply(params[name], units[name])
        x, w = cast(x, self.dtype), None if w is None else cast(w, self.dtype)
        if self.readable and not self.traced:
            params |= self.task.kernel.host_params(x, w, n)
            if len(self.extreme):
                self.extreme[chosen] = beyond_float32(x)
        index = chosen.astype(np.uint32) if self.keyed else None
        return Problem(x, w, n, index, cast_params(params, self.dtype))

    def restore_units(self, result: Any) -> Any:
        """The results of all `arguments` since the last such call, in the data's units."""
        parts = [self._rescalings.pop(first) for first in sorted(self._rescalings)]
        if self.units is None:
            return result
        shift, scale = jax.tree.map(lambda *a: np.concatenate(a), *(part[:2] for part in parts))
        return Rescaling(shift, scale, self.units).undo(result)

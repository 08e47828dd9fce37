"""The arguments of one call as compiled code takes them: padded, and in the working precision."""

from collections.abc import Callable
from typing import Any

import numpy as np

from jaxclust.core.arrays import as_numbers, has_large_integers, namespace
from jaxclust.core.checks import is_traced
from jaxclust.core.guard import Guarded, Problem
from jaxclust.core.inputs import Each, Problems
from jaxclust.core.kernel import LOCATION, Kernel, Params
from jaxclust.core.precision import Rescaling, Units, beyond_float32, cast, cast_params
from jaxclust.core.status import warn
from jaxclust.runtime import devices, ragged, selection
from jaxclust.runtime.progress import progress_bar


def _units_to_rescale(kernel: Kernel, problems: Problems, narrowed: bool) -> Units | None:
    """The kernel's units, if host data would lose digits as it stands and may be centred."""
    large = any(map(has_large_integers, problems.arrays))
    units = kernel.units() if (large or narrowed) and not problems.square else None
    if large and units is None and problems.arrays[0].dtype.kind != "f":
        warn("x has integers beyond 2**53, which this method rounds. Subtract an offset first.")
    return units if narrowed or units is None else units | {"scale": None}  # shift, but no more


class Job:
    """A kernel with its problems and params. `widened` takes float32 data as float64.

    Attributes:
        task: The kernel behind its guard. Unless the job is traced, in the form for `device`.
        own: The params that differ between problems. The others are `shared`.
        rescaling: What `arguments` took out of each problem, if the data would lose digits.
        extreme: The float32 problems that `arguments` found too large or small to square.
    """

    def __init__(
        self,
        kernel: Kernel,
        problems: Problems,
        params: Params,
        traced: bool = False,
        widened: bool = False,
    ) -> None:
        wanted = np.dtype(np.float64) if widened else problems.dtype
        self.problems, self.traced = problems, traced
        self.device = None if traced else devices.home_of(problems.sharding)
        self.dtype = devices.working_dtype(wanted, traced, self.device)
        self.x64, self.keyed = self.dtype == np.float64, problems.batched and "key" in params
        skip, units = problems.skip, None
        if not (problems.on_device or is_traced(problems.arrays)):
            # Without gaps, keep the unweighted fast path.
            skip = skip and any(a.size and np.isnan(a.min()) for a in problems.arrays)
            units = _units_to_rescale(kernel, problems, narrowed=self.dtype != wanted)
        task = Guarded(kernel, skip, not (problems.batched or traced) and self.dtype == wanted)
        self.task = task if traced else selection.for_device(task, self.device)
        self.lone_size = None if traced else ragged.lone_size(self.task.kernel, problems, params)
        self.own = {
            name: p
            for name, p in params.items()
            if isinstance(p, Each) or (p is not None and name in (units or ()))
        }
        self.shared = cast_params({n: params[n] for n in params if n not in self.own}, self.dtype)
        self.extreme, self.single = np.zeros(problems.count, bool), wanted == np.float32
        self.rescaling = None
        if units is not None:
            shape = problems.count, problems.d
            self.rescaling = Rescaling(np.zeros(shape), np.ones(problems.count), units)

    def by_length(self, run: Callable[..., Any], chosen: np.ndarray) -> Any:
        """The results of `run(job, chosen, size, advance)` for each padded length, as one."""
        problems, kernel = self.problems, self.task.kernel
        if problems.ragged:
            groups = ragged.buckets(problems.lengths[chosen], kernel.least_rows(), problems.n)
            with progress_bar(len(chosen), "problems") as bar:
                parts = [run(self, chosen[members], size, bar.update) for size, members in groups]
            result = ragged.merge(parts, [members for _, members in groups])
        else:
            result = run(self, chosen, self.lone_size or problems.n, None)
        if self.lone_size:
            result = ragged.unpad(result, kernel, self.lone_size - problems.n)
        return result if self.rescaling is None else self.rescaling.select(chosen).undo(result)

    def effort(self, task: Guarded, size: int) -> tuple[float, float]:
        """The operations and the bytes that one problem of `size` rows takes."""
        d = size if self.problems.square else self.problems.d
        return task.kernel.work(size, d), task.kernel.footprint(size, d) * self.dtype.itemsize

    def arguments(self, chosen: np.ndarray, size: int) -> Problem:
        """The chosen problems at `size` rows."""
        problems, x, w = self.problems, self.problems.x, self.problems.weights
        if self.lone_size:  # only lists are padded
            x, w = list(x), None if w is None else list(w)

        def own(value: Any) -> Any:
            if isinstance(value, Each):
                return ragged.take(value.value, chosen, size, value.fill)
            value = as_numbers("params", value)
            return namespace(value).broadcast_to(value, (len(chosen), *value.shape))

        n = problems.lengths[chosen] if isinstance(x, list) else None
        x, w = ragged.take(x, chosen, size, axes=1 + problems.square), ragged.take(w, chosen, size)
        params = {name: own(value) for name, value in self.own.items()}
        if self.rescaling is not None:
            real, units = np.arange(size) < problems.lengths[chosen, None], self.rescaling.units
            part = Rescaling.of(x, real if w is None or is_traced(w) else w > 0, units)
            self.rescaling.shift[chosen], self.rescaling.scale[chosen] = part.shift, part.scale
            x = np.where(real[..., None], part.apply(x, LOCATION), 0.0)
            for name in params.keys() & units.keys():
                params[name] = part.apply(params[name], units[name])
        x, w = cast(x, self.dtype), None if w is None else cast(w, self.dtype)
        if not (self.traced or problems.on_device):
            params |= self.task.kernel.host_params(x, w, n)
            self.extreme[chosen] = self.single and beyond_float32(x)
        index = chosen.astype(np.uint32) if self.keyed else None
        return Problem(x, w, n, index, cast_params(params, self.dtype))

"""One kernel on problems of one padded length: assembling its arguments and choosing a runner."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxclust.core.arrays import Packed
from jaxclust.core.checks import is_traced
from jaxclust.core.guard import Guarded, Item
from jaxclust.core.inputs import Each, Problems
from jaxclust.core.kernel import LOCATION, Kernel, Params, StagedKernel
from jaxclust.core.precision import Frame, Units, cast, cast_params
from jaxclust.runtime import devices, ragged, selection, staging
from jaxclust.runtime.batching import Plan, map_blocks
from jaxclust.runtime.tracing import map_plain, map_traced, with_gradient


@dataclasses.dataclass
class Job:
    """A kernel with its problems and params. `traced` says whether any of them is a tracer."""

    kernel: Kernel
    problems: Problems
    params: Params
    traced: bool

    @functools.cached_property
    def device(self) -> Any:
        """Where a concrete job runs."""
        return None if self.traced else devices.home_of(self.problems.sharding)

    @functools.cached_property
    def lengths(self) -> np.ndarray:
        """The row count of each problem."""
        return self.problems.lengths

    @functools.cached_property
    def dtype(self) -> np.dtype:
        """The working precision."""
        return devices.working_dtype(self.problems.dtype, self.traced, self.device)

    @functools.cached_property
    def units(self) -> Units | None:
        """The kernel's units if the data must be centred and scaled before narrowing."""
        narrowed = self.dtype != self.problems.dtype and not is_traced(self.problems.x)
        return self.kernel.units() if narrowed and not self.problems.square else None

    @functools.cached_property
    def task(self) -> Guarded:
        """The kernel behind its guard."""
        problems = self.problems
        skip = problems.skip
        if skip and not is_traced(problems.x):  # without gaps, keep the unweighted fast path
            skip = any(part.size and np.isnan(part.min()) for part in problems.arrays)
        checked = not (problems.batched or self.traced) and self.dtype == problems.dtype
        return Guarded(self.kernel, skip, checked)

    def run(self, chosen: np.ndarray, size: int, advance: Callable[[int], Any] | None) -> Any:
        """The batched result for the chosen problems, padded to `size` rows."""
        task = self.task if self.traced else selection.for_device(self.task, self.device)
        kernel, x64 = task.kernel, self.dtype == np.float64
        d = size if self.problems.square else self.problems.d
        work, footprint = kernel.work(size, d), kernel.footprint(size, d) * self.dtype.itemsize
        common = {name: p for name, p in self.params.items() if not self._is_own(name)}
        shared = cast_params(common, self.dtype)
        frames: dict[int, Frame] = {}

        def fetch(span: slice) -> Item:
            items, frame = self._items(chosen[span], size)
            if frame is not None:
                frames[span.start] = frame
            return items

        def tiled(task: Guarded, platform: str, items: Item, shared: Params) -> Any:
            footprint = task.kernel.footprint(size, d) * self.dtype.itemsize
            return map_traced(task, items, shared, footprint, platform)

        everything = slice(0, len(chosen))
        if self.traced and kernel.plain:
            result = map_plain(task, fetch(everything), shared)
        elif self.traced:
            search = functools.partial(selection.for_platform, tiled, task)
            result = with_gradient(search, task.rescore, fetch(everything), shared)
        elif len(chosen) == 1 and isinstance(kernel, StagedKernel) and work > staging.LONG_WORK:
            stages, items = kernel.stages(size, d), fetch(everything)
            result = staging.run_staged(task, stages, items, shared, x64=x64, device=self.device)
        else:
            plan = Plan.of(len(chosen), work, footprint, self.device)
            result = map_blocks(task, len(chosen), fetch, shared, plan, x64=x64, advance=advance)
        if self.units is None:
            return result
        ordered = [frames[start] for start in sorted(frames)]
        shift = np.concatenate([frame.shift for frame in ordered])
        scale = np.concatenate([frame.scale for frame in ordered])
        return Frame(shift, scale, self.units).leave(result)

    def _is_own(self, name: str) -> bool:
        """Whether a param differs between problems, by nature or through their frames."""
        value = self.params[name]
        return isinstance(value, Each) or (value is not None and name in (self.units or ()))

    def _items(self, chosen: np.ndarray, size: int) -> tuple[Item, Frame | None]:
        problems = self.problems
        in_order = len(chosen) == chosen[-1] - chosen[0] + 1 and (np.diff(chosen) == 1).all()
        picked = slice(chosen[0], chosen[-1] + 1) if in_order else chosen  # a slice copies nothing

        def take(value: Any, fill: Any = 0, axes: int = 1) -> Any:
            if isinstance(value, Packed):
                return value.padded(chosen, size, fill)
            if isinstance(value, list):
                return ragged.stack([value[i] for i in chosen], size, fill, axes)
            return jax.tree.map(lambda a: a[picked], value)

        def own(value: Any) -> Any:
            if isinstance(value, Each):
                return take(value.value, value.fill)
            return np.ones((len(chosen), *[1] * np.ndim(value))) * value

        x, w = take(problems.x, axes=2 if problems.square else 1), take(problems.weights)
        n = self.lengths[chosen] if problems.ragged else None
        params = {name: own(p) for name, p in self.params.items() if self._is_own(name)}
        frame = None
        if self.units is not None:
            real = np.arange(size) < (np.full(len(chosen), size) if n is None else n)[:, None]
            frame = Frame.of(x, real if w is None or is_traced(w) else w > 0, self.units)
            x = np.where(real[..., None], frame.enter(x, LOCATION), 0.0)
            for name in params.keys() & self.units.keys():
                params[name] = frame.enter(params[name], self.units[name])
        x, w = cast(x, self.dtype), None if w is None else cast(w, self.dtype)
        if not self.traced:
            params |= selection.for_device(self.kernel, self.device).host_params(x, w, n)
        index = chosen.astype(np.uint32) if problems.batched and "key" in self.params else None
        return Item(x, w, n, index, cast_params(params, self.dtype)), frame

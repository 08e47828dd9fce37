"""Simulation studies: one function of a key, many times."""

import contextlib
import os
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxclust.core.checks import check_count, check_memory, default_settings, is_traced
from jaxclust.core.keys import as_key
from jaxclust.core.status import warn
from jaxclust.inference import hosts, programs
from jaxclust.inference.checkpoint import Checkpoint
from jaxclust.inference.identity import describe, resume, runs_of
from jaxclust.inference.settings import settings_of
from jaxclust.inference.trials import Replicates, Tiles, result_bytes, stored_leaves
from jaxclust.runtime import devices, selection
from jaxclust.runtime.batching import map_lanes
from jaxclust.runtime.progress import progress_bar

_CHUNKS = 100  # by default
_CHUNKS_A_PROCESS = 8  # at least, so that the shares are nearly equal
_CHUNK_BYTES = 2**26


def simulate(
    trial: Callable[[jax.Array], Any],
    reps: int,
    *,
    key: Any,
    chunk: int | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
) -> Any:
    """Run a random trial `reps` times, on all cores, devices and processes.

    Replicate i is `trial(jax.random.fold_in(key, i))`, whatever the chunk size and the number
    of devices or processes.

    Args:
        trial: A function of one key that `jax.jit` can compile. It returns arrays or any pytree
            of them, and may close over data and call any function of this package.
        reps: The number of replicates. Static.
        key: An integer or a JAX key.
        chunk: The replicates in one checkpoint file, and in one unit of a process's share. By
            default about a hundredth of the study.
        checkpoint: A directory in which to keep each finished chunk. The same call resumes from
            it, also with another `chunk` or more `reps`.
        progress: Whether to show a bar. By default it appears after a few seconds.

    Returns:
        What `trial` returns, each array with a new first axis of length `reps`. The arrays are
        NumPy's, unless the call is traced.

    Raises:
        ValueError: If the results cannot fit in memory, or if `checkpoint` holds anything but
            this study. The directory is then left as it is.
        OSError: If a chunk cannot be written. Those written before are kept.

    Examples:
        >>> import jax
        >>> import jaxclust
        >>> def trial(key):
        ...     x = jax.random.normal(key, (25,))
        ...     return {"mean": x.mean(), "largest": x.max()}
        >>> study = jaxclust.simulate(trial, 10_000, key=0)
        >>> study["mean"].shape, f"{study['mean'].std():.1f}"
        ((10000,), '0.2')
    """
    if not callable(trial):
        raise TypeError(f"trial must be a function of one key, not {type(trial).__name__}.")
    reps, key = check_count("reps", reps), as_key(key)
    if reps > 2**31:
        raise ValueError(f"reps={reps} must be at most 2**31. Run several studies, a key each.")
    chunk = None if chunk is None else check_count("chunk", chunk)
    if not isinstance(progress, bool | np.bool_ | None):
        raise TypeError(f"progress={progress!r} must be True, False or None.")
    platform = devices.default_device().platform
    with selection.kernels(selection.choose(platform)):
        program, constants = _trace(trial, key)
    if is_traced(key, constants):
        if checkpoint is not None:
            raise TypeError("A traced study cannot write a checkpoint. Call it outside jit.")
        return _simulate_traced(*_trace(trial, key), key, reps)  # for any platform this time
    traces = [] if devices.mesh_is_set() else [(program, constants)]

    def run() -> Any:
        # Without the caller's mesh, which would pin the trial to its devices.
        choice = selection.kernels(selection.choose(platform))
        with jax.core.eval_context(), devices.without_mesh(), default_settings(), choice:
            traced = traces.pop() if traces else _trace(trial, key)
            return _study(trial, *traced, key, reps, chunk, checkpoint, progress)

    return selection.with_fallback(platform, run)


def _trace(trial: Callable[[jax.Array], Any], key: Any) -> tuple[programs.Program, list[Any]]:
    try:
        program, constants = programs.trace(trial, jax.ShapeDtypeStruct((), key.dtype))
    except TypeError as error:
        if "Tracer" in repr(error):
            error.add_note(
                "simulate compiles the trial with jax.jit. Draw from its key with jax.random, "
                "compute with jax.numpy, and use jnp.where in place of if."
            )
        raise
    if not jax.tree.leaves(program.outputs):
        raise ValueError(f"trial returned {program.outputs!r}, which holds no array to collect.")
    return program, constants


def _study(
    trial: Callable[[jax.Array], Any],
    program: programs.Program,
    constants: list[Any],
    key: Any,
    reps: int,
    chunk: int | None,
    checkpoint: str | os.PathLike[str] | None,
    progress: bool | None,
) -> Any:
    size = result_bytes(program)
    check_memory(f"{reps:,} results", reps * size, "Return less from the trial, such as a score.")
    replicates = Replicates(program, constants, key)
    chunk = chunk or _default_chunk(reps, size, replicates.tiles.lanes)
    chunks = [slice(at, min(at + chunk, reps)) for at in range(0, reps, chunk)]
    arrays = [np.empty((reps, *a.shape), a.dtype) for a in stored_leaves(program.outputs)]
    store, done = None, np.zeros(reps, bool)
    if checkpoint is not None:
        store = Checkpoint(checkpoint, describe(trial, program, constants, key))
        done = resume(store, arrays, replicates)
    if reps > 1 and _ignores_key(program):
        warn(
            "trial does not use its key, so all replicates are the same. It is compiled, and "
            "NumPy's random numbers are drawn only once: draw with jax.random and the key."
        )
    shared = hosts.process_count() > 1 and len(chunks) > 1
    own = chunks[jax.process_index() :: jax.process_count()] if shared else chunks
    with progress_bar(sum(c.stop - c.start for c in own), "trials", progress) as bar:

        def compute(share: Sequence[slice]) -> None:
            if share != own:  # the other processes have not come
                bar.total = (bar.total or 0) + sum(c.stop - c.start for c in share)
            _fill(share, done, replicates, arrays, store, bar.update)

        if shared:
            hidden = settings_of(trial) if program.opaque else None
            name = programs.digest(program.name, constants, hidden, key, reps, chunk)
            hosts.cooperate(name, chunks, compute, arrays)
        else:
            compute(chunks)
    if store is not None:
        store.tidy()
    return _as_returned(program.outputs, arrays)


def _ignores_key(program: programs.Program) -> bool:
    jaxpr = program.jaxpr
    read = [*jaxpr.outvars, *(value for eqn in jaxpr.eqns for value in eqn.invars)]
    return not program.opaque and not any(value is jaxpr.invars[-1] for value in read)


def _fill(
    chunks: Sequence[slice],
    done: np.ndarray,
    replicates: Replicates,
    arrays: list[np.ndarray],
    store: Checkpoint | None,
    advance: Callable[[int], Any],
) -> None:
    """Compute and save what the chunks lack."""
    advance(sum(int(done[chunk].sum()) for chunk in chunks))
    missing = [span for chunk in chunks for span in runs_of(~done[chunk], chunk.start)]
    ending_at = {span.stop: span for span in missing}
    with contextlib.closing(replicates(missing)) as results:
        for piece, parts in results:
            for array, part in zip(arrays, parts, strict=True):
                array[piece] = part
            if store is not None and piece.stop in ending_at:
                store.save(ending_at[piece.stop], arrays)
            advance(piece.stop - piece.start)


def _default_chunk(reps: int, size: int, lanes: int) -> int:
    wanted = max(_CHUNKS, _CHUNKS_A_PROCESS * hosts.process_count())
    return lanes * max(min(reps // wanted, _CHUNK_BYTES // max(size, 1)) // lanes, 1)


@default_settings()
def _simulate_traced(program: programs.Program, constants: list[Any], key: Any, reps: int) -> Any:
    def task(index: jax.Array, key: jax.Array) -> list[Any]:
        return list(map(jnp.asarray, program(constants, jax.random.fold_in(key, index))))

    leaves = map_lanes(task, jnp.arange(reps, dtype=jnp.uint32), key, Tiles.of(program).lanes)
    return jax.tree.unflatten(jax.tree.structure(program.outputs), leaves)


def _as_returned(outputs: Any, arrays: list[Any]) -> Any:
    """The arrays in the trial's own pytree, with keys as keys again."""
    leaves, structure = jax.tree.flatten(outputs)
    return jax.tree.unflatten(
        structure,
        [
            jax.random.wrap_key_data(array, dtype=leaf.dtype) if programs.is_key(leaf) else array
            for leaf, array in zip(leaves, arrays, strict=True)
        ],
    )

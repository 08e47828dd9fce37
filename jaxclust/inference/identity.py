"""Whether a checkpoint belongs to the study at hand.

Under the same software a trial is known by the digest of its traced program, which misses nothing
but does not survive an upgrade. Under other software it is known by the settings of its Python
code, and by giving the stored results again.
"""

import functools
import hashlib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxclust
from jaxclust.inference import programs
from jaxclust.inference.checkpoint import Checkpoint, Record
from jaxclust.inference.settings import first_change, settings_of
from jaxclust.inference.trials import Replicates, stored_leaves
from jaxclust.runtime import devices, selection

_LEAST_REPLAYS = 32
_MOST_REPLAYS = 1000


@functools.cache
def _source_digest() -> str:
    """Sets apart builds of one version, whose kernels may trace differently."""
    total = hashlib.sha256()
    for path in sorted(Path(jaxclust.__file__).parent.rglob("*.py")):
        total.update(path.read_bytes())
    return total.hexdigest()[:12]


def environment() -> dict[str, str]:
    """What, beside the trial, decides its traced program."""
    platform = devices.default_device().platform
    return {
        "jaxclust": f"{jaxclust.__version__}+{_source_digest()}",
        "jax": jax.__version__,
        "numpy": np.__version__,
        "platform": platform,
        "kernels": selection.choose(platform),
    }


def describe(trial: Any, program: programs.Program, constants: list[Any], key: Any) -> Record:
    """The fields of a record that identify a study."""
    paths = [path for path, _ in jax.tree.flatten_with_path(program.outputs)[0]]
    outputs = [
        {
            "path": jax.tree_util.keystr(path, simple=True, separator="/"),
            "dtype": leaf.dtype.name,
            "shape": list(leaf.shape),
        }
        for path, leaf in zip(paths, stored_leaves(program.outputs), strict=True)
    ]
    with jax.core.eval_context():
        words, settings = np.asarray(jax.random.key_data(key)).tolist(), settings_of(trial)
    return {
        "key": {"impl": str(jax.random.key_impl(key)), "data": words},
        "outputs": outputs,
        "trial": {
            "program": programs.digest(program.name, constants),
            "environment": environment(),
            "settings": settings,
        },
    }


def resume(store: Checkpoint, arrays: Sequence[np.ndarray], replicates: Replicates) -> np.ndarray:
    """Fill the arrays from the checkpoint and say which replicates are there, or refuse it."""
    mine = store.record["trial"]

    def check(record: Record) -> None:
        if record["key"] != store.record["key"]:
            raise store.refusal(f"belongs to another key, {record['key'].get('data')}")
        if record["outputs"] != store.record["outputs"]:
            raise store.refusal(
                f"belongs to a trial with another output shape, {_outline(record['outputs'])}, "
                f"where this one returns {_outline(store.record['outputs'])}"
            )
        theirs = record["trial"]
        if theirs["program"] != mine["program"]:
            change = first_change(theirs["settings"], mine["settings"])
            if change or theirs["environment"] == mine["environment"]:
                change = change or "its operations, or the data that it closes over, have changed"
                raise store.refusal(f"belongs to another trial: {change}")

    done, records = store.load(arrays, check)
    proven = any(record["trial"]["program"] == mine["program"] for record in records)
    if done.any() and (replicates.tiles.program.opaque or not proven):
        _replay(store, arrays, done, replicates, records[0])
    if not done.all():
        check(store.claim())
    return done


def _outline(outputs: list[Any]) -> str:
    def one(leaf: Any) -> str:
        if not isinstance(leaf, dict):
            return repr(leaf)
        return f"{leaf.get('path')} {leaf.get('dtype')}{leaf.get('shape')}".strip()

    return f"({', '.join(map(one, outputs))})"


def runs_of(wanted: np.ndarray, offset: int = 0) -> list[slice]:
    """The stretches where a boolean array is true, shifted by `offset`."""
    turns = np.flatnonzero(np.diff(wanted, prepend=False, append=False)) + offset
    return [slice(*pair) for pair in turns.reshape(-1, 2).tolist()]


def _replay(
    store: Checkpoint,
    arrays: Sequence[np.ndarray],
    done: np.ndarray,
    replicates: Replicates,
    record: Record,
) -> None:
    """Compute some stored replicates again. Rounding may tip a rare tie, so 1% may differ."""
    chosen = np.flatnonzero(done)[: np.clip(len(done) // 20, _LEAST_REPLAYS, _MOST_REPLAYS)]
    scales = [_typical(array[chosen]) for array in arrays]
    differing = 0
    for span, parts in replicates(runs_of(done[: chosen[-1] + 1])):
        triples = zip(arrays, parts, scales, strict=True)
        agree = [_agree(array[span], part, scale) for array, part, scale in triples]
        differing += int((~np.all(agree, axis=0)).sum())
    if differing > len(chosen) // 100:
        software = ", ".join(f"{n} {v}" for n, v in record["trial"]["environment"].items())
        raise store.refusal(
            f"belongs to another trial, or to this one under software that gives other results "
            f"({software}): {differing} of {len(chosen)} replicates come out differently now"
        )


def _typical(values: np.ndarray) -> np.ndarray | None:
    """The median size of each entry over the replicates; None for whole numbers."""
    if not jnp.issubdtype(values.dtype, jnp.inexact):
        return None
    return np.median(np.nan_to_num(np.abs(values).astype(float), posinf=0), axis=0)


def _agree(stored: np.ndarray, fresh: np.ndarray, scale: np.ndarray | None) -> np.ndarray:
    """For each replicate, whether two results differ by no more than rounding."""
    if scale is None:
        same = stored == fresh
    else:
        tolerance = max(float(jnp.finfo(stored.dtype).eps) ** 0.5, 1e-6)
        stored, fresh = stored.astype(complex), fresh.astype(complex)
        same = np.isclose(stored, fresh, rtol=tolerance, atol=tolerance * scale, equal_nan=True)
    return same.all(axis=tuple(range(1, same.ndim)))

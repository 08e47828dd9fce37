"""What the clustering and geometry functions hand to a GPU or TPU."""

import re
from pathlib import Path

import jax
import numpy as np
import pytest
from jax.extend.core import jaxprs_in_params

import jaxclust

X = np.zeros((3, 9, 2), np.float32)
WIDE = np.zeros((3, 200, 40), np.float32)  # enough for strips
TREES = np.zeros((3, 8, 4), np.float32)
THIRDS = np.arange(9, dtype=np.int32) % 3
CPU_ATTRIBUTES = "inlineable|xla_cpu"

CALLS = {
    "kmeans": lambda x: jaxclust.kmeans(x, 3, key=0).predict(x),
    "kmeans_path": lambda x: jaxclust.kmeans_path(x, 3, init="density", method="lloyd"),
    "macqueen": lambda x: jaxclust.macqueen(x, 1, merge_below=1, split_above=3, max_k=3),
    "kmedoids": lambda x: jaxclust.kmedoids(x, 3, method="fasterpam", key=0),
    "kmedoids, pam": lambda x: jaxclust.kmedoids(x @ x.T, 3, metric="precomputed"),
    "linkage": jaxclust.linkage,
    "linkage, centroid": lambda x: jaxclust.linkage(x.repeat(60, axis=0), "centroid"),
    "cut_tree": lambda z: jaxclust.cut_tree(z, height=1.0),
    "is_monotone": jaxclust.is_monotone,
    "tree_r_squared": lambda z: jaxclust.tree_r_squared(X[0], z),
    "is_class": lambda x: jaxclust.is_class(x, 1, rule="connected"),
    "exact_clusters": lambda x: jaxclust.exact_clusters(x, 4),
    "anticluster": lambda x: jaxclust.anticluster(x, 2, key=0, objective="kplus", sizes="free"),
    "anticluster, dispersion": lambda x: jaxclust.anticluster(
        x, 2, key=0, objective="dispersion", sizes=[4, 5], categories=THIRDS
    ),
    "anticluster, links": lambda x: jaxclust.anticluster(
        x, 3, key=0, objective="diversity", must_link=[[0, 1]], cannot_link=THIRDS
    ),
    "certify": lambda x: jaxclust.certify(x, 3, labels=THIRDS),
    "certify, medoids": lambda x: jaxclust.certify(x, 3, labels=THIRDS, objective="medoids"),
    "string_clusters": lambda x: jaxclust.string_clusters(x, 3),
    "scale": jaxclust.scale,
    "distances": jaxclust.distances,
    "similarities": lambda x: jaxclust.similarities(x, measure="contingency"),
    "cluster_indices": lambda x: jaxclust.cluster_indices(x, np.arange(len(x)) % 3),
}
INPUTS = dict.fromkeys(["cut_tree", "is_monotone", "tree_r_squared"], TREES)
INPUTS |= dict.fromkeys(["distances", "similarities", "cluster_indices"], WIDE)


def exported(name, platforms):
    """x64 is on, so that a stray float64 constant shows."""
    with jax.enable_x64():
        export = jax.export.export(jax.jit(CALLS[name]), platforms=platforms)
        return export(INPUTS.get(name, X)[0]).mlir_module()


@pytest.mark.parametrize("name", CALLS)
def test_exports_hold_nothing_for_a_cpu(name):
    text = exported(name, ["cuda", "tpu"])
    assert not re.search(f"{CPU_ATTRIBUTES}|xf64>|callback", text)
    # JAX itself tags its eigendecompositions so.
    assert set(re.findall(r"frontend_attributes = \{(\w+)", text)) <= {"num_batch_dims"}


def test_an_export_for_a_cpu_is_tuned():
    assert set(re.findall(CPU_ATTRIBUTES, exported("is_class", ["cpu"]))) == {
        *CPU_ATTRIBUTES.split("|")
    }


def equations_in_loops(jaxpr, inside=False):
    for eqn in jaxpr.eqns:
        if inside:
            yield eqn
        for inner in jaxprs_in_params(eqn.params):
            yield from equations_in_loops(inner, inside or eqn.primitive.name in ("scan", "while"))


@pytest.mark.parametrize("method", ["average", "centroid"])
def test_a_wide_merge_reads_a_row_of_every_problem_and_copies_no_matrix(method):
    with jaxclust.kernels("wide"):
        jaxpr = jax.make_jaxpr(lambda x: jaxclust.linkage(x, method, batched=True))(X).jaxpr
    steps = {(e.primitive.name, v.aval.shape) for e in equations_in_loops(jaxpr) for v in e.outvars}
    assert ("reduce_min", (3,)) in steps
    assert {name for name, shape in steps if shape == (3, 9, 9)} == {"scatter"}


def test_only_cpu_modules_import_the_tuning():
    root = Path(jaxclust.__file__).parent
    for path in [*(root / "clustering").rglob("*.py"), *(root / "geometry").rglob("*.py")]:
        text, parts = path.read_text(), path.relative_to(root).with_suffix("").parts
        assert "default_backend" not in text, path
        assert "cpu" in parts or "runtime.cpu" not in text, path

"""Write the pickles of a release, with what that release itself says of each object.

Run this file with the release's package first on the path, and name a new directory:

    PYTHONPATH=path/to/release python tests/released/record.py tests/released/48898aa
"""

import dataclasses
import functools
import json
import pickle
import sys
from pathlib import Path

import jax
import numpy as np
import pandas as pd

import jaxclust
from jaxclust import costs, sklearn

SERIES = np.array([1.0, 2, 1, 3, 2, 1, 9, 8, 11, 9, 8, 10])
POINTS = np.c_[SERIES, np.arange(12) % 3]
METHODS = {
    "to_frame": (),
    "summary": (),
    "at": (2,),
    "pdf": (SERIES,),
    "predict": (POINTS,),
    "transform": (POINTS,),
    "get_params": (),
    "get_n_splits": (),
}


def objects():
    years = pd.Index(range(2001, 2013), name="year")
    series, table = pd.Series(SERIES, years), pd.DataFrame(POINTS, years, ["a", "b"])
    tree = jaxclust.linkage(POINTS)
    with_gap = np.where(np.arange(12) == 3, np.nan, SERIES)
    return {
        "segment": jaxclust.segment(series, 2),
        "segment-weighted": jaxclust.segment(with_gap, 2, weights=SERIES, missing="skip"),
        "segment-ragged": jaxclust.segment([series, series[:9]], 2),
        "segment_path": jaxclust.segment_path(table, 3, prefixes=True),
        "significance": jaxclust.significance(series, 3, key=0, draws=99),
        "null_distribution": jaxclust.null_distribution(12, 3, key=0, draws=19),
        "cut_intervals": jaxclust.cut_intervals(series, 2, key=0, draws=99),
        "natural_breaks": jaxclust.natural_breaks(series, 2),
        "modal_density": jaxclust.modal_density(SERIES, 2),
        "kmeans": jaxclust.kmeans(table, 2, key=0),
        "kmeans_path": jaxclust.kmeans_path(table, 3, key=0),
        "macqueen": jaxclust.macqueen(POINTS, 2, merge_below=1.0, split_above=5.0),
        "kmedoids": jaxclust.kmedoids(table, 2),
        "anticluster": jaxclust.anticluster(table, 2, key=0),
        "exact_clusters": jaxclust.exact_clusters(table, 2),
        "string_clusters": jaxclust.string_clusters(POINTS, 2),
        "cluster_indices": jaxclust.cluster_indices(POINTS, np.arange(12) // 6),
        "tree_r_squared": jaxclust.tree_r_squared(POINTS, tree),
        "piecewise": jaxclust.datasets.piecewise(12, 2, key=0),
        "Status": jaxclust.Status.INFEASIBLE,
        "L1": costs.L1(),
        "L2": costs.L2(),
        "Bernoulli": costs.Bernoulli(),
        "Exponential": costs.Exponential(),
        "Poisson": costs.Poisson(),
        "Normal": costs.Normal(0.5),
        "Linear": costs.Linear(POINTS[:, 1]),
        "RBF": costs.RBF(0.1),
        "Precomputed": costs.Precomputed(jaxclust.diameters(SERIES)),
        "KMeans": sklearn.KMeans(2, random_state=0).fit(POINTS),
        "KMedoids": sklearn.KMedoids(2).fit(POINTS),
        "NaturalBreaks": sklearn.NaturalBreaks(2).fit(POINTS),
        "Agglomerative": sklearn.Agglomerative(2).fit(POINTS),
        "AnticlusterKFold": sklearn.AnticlusterKFold(2, random_state=0),
    }


def describe(value):
    """All that a user can read from an object, in the types of JSON."""
    if isinstance(value, pd.DataFrame):
        return describe(value.reset_index().to_dict("list"))
    if isinstance(value, dict):
        return {str(name): describe(item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [describe(item) for item in value]
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        return np.asarray(value).tolist()
    if value is None or isinstance(value, str | int | float):
        return value
    names = [f.name for f in dataclasses.fields(value)] if dataclasses.is_dataclass(value) else []
    said = {name: getattr(value, name) for name in [*names, *vars(value)] if name[0] != "_"}
    for name, args in METHODS.items():
        if hasattr(value, name):
            one_variable = isinstance(value, jaxclust.Classes) and args
            said[f"{name}()"] = getattr(value, name)(*([SERIES] if one_variable else args))
    if isinstance(value, costs.Cost):
        x = SERIES > 2 if isinstance(value, costs.Bernoulli) else SERIES
        said["diameters()"] = jaxclust.diameters(x, cost=value)[0, 4:]
    return describe(said | {"class": type(value).__name__, "repr": repr(value)})


class Pickler(pickle.Pickler):
    """Stores an index as a call of pandas' public constructor, which any version can make."""

    def reducer_override(self, value):
        if isinstance(value, pd.Index):
            return functools.partial(pd.Index, name=value.name), (value.tolist(),)
        return NotImplemented


if __name__ == "__main__":
    folder, stored = Path(sys.argv[1]), objects()
    folder.mkdir()
    for name, value in stored.items():
        with (folder / f"{name}.pickle").open("wb") as file:
            Pickler(file, protocol=4).dump(value)
    lines = [f'"{name}": {json.dumps(describe(value))}' for name, value in stored.items()]
    (folder / "described.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")

"""Exact segmentation with p-values, and optimal clustering, for many problems at once.

The names below and the submodules `costs`, `datasets`, `plot` and `sklearn` are public. All other
modules are internal. Names load on first use, so that importing the package is instant.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

_HOMES = {
    "anticluster": "clustering.anticluster.api",
    "Anticlustering": "clustering.anticluster.kernel",
    "certify": "clustering.certificates.api",
    "Certificate": "clustering.certificates.result",
    "is_class": "clustering.hierarchy.classes",
    "linkage": "clustering.hierarchy.linkage",
    "TreeRSquared": "clustering.hierarchy.r_squared",
    "tree_r_squared": "clustering.hierarchy.r_squared",
    "cut_tree": "clustering.hierarchy.trees",
    "is_monotone": "clustering.hierarchy.trees",
    "Clustering": "clustering.kmeans",
    "ClusterPath": "clustering.kmeans",
    "kmeans": "clustering.kmeans",
    "kmeans_path": "clustering.kmeans",
    "macqueen": "clustering.kmeans",
    "Medoids": "clustering.medoids.kmedoids",
    "kmedoids": "clustering.medoids.kmedoids",
    "string_clusters": "clustering.strings.api",
    "exact_clusters": "clustering.subsets.exact",
    "Partition": "clustering.subsets.partition",
    "JaxclustWarning": "core.status",
    "Status": "core.status",
    "detect": "detection.api",
    "Changes": "detection.results",
    "Model": "detection.results",
    "distances": "geometry.distances",
    "ClusterIndices": "geometry.indices",
    "cluster_indices": "geometry.indices",
    "scale": "geometry.scaling",
    "similarities": "geometry.similarities",
    "cut_intervals": "inference.intervals",
    "CutIntervals": "inference.results",
    "NullDistribution": "inference.results",
    "Significance": "inference.results",
    "significance": "inference.significance",
    "simulate": "inference.simulate",
    "null_distribution": "inference.tables",
    "natural_breaks": "ordered.breaks.api",
    "Classes": "ordered.breaks.results",
    "modal_density": "ordered.density.api",
    "Density": "ordered.density.results",
    "diameters": "ordered.diameters",
    "PenaltyPath": "ordered.penalty_path",
    "penalty_path": "ordered.penalty_path",
    "Segmentation": "ordered.results",
    "SegmentPath": "ordered.results",
    "segment": "ordered.segment",
    "segment_path": "ordered.segment",
    "threads": "runtime.devices",
    "kernels": "runtime.selection",
}
_SUBMODULES = ("costs", "datasets", "plot", "sklearn", "tables", "xarray")

__all__ = sorted(_HOMES)

if TYPE_CHECKING:
    from jaxclust.clustering.anticluster.api import anticluster as anticluster
    from jaxclust.clustering.anticluster.kernel import Anticlustering as Anticlustering
    from jaxclust.clustering.certificates.api import certify as certify
    from jaxclust.clustering.certificates.result import Certificate as Certificate
    from jaxclust.clustering.hierarchy.classes import is_class as is_class
    from jaxclust.clustering.hierarchy.linkage import linkage as linkage
    from jaxclust.clustering.hierarchy.r_squared import TreeRSquared as TreeRSquared
    from jaxclust.clustering.hierarchy.r_squared import tree_r_squared as tree_r_squared
    from jaxclust.clustering.hierarchy.trees import cut_tree as cut_tree
    from jaxclust.clustering.hierarchy.trees import is_monotone as is_monotone
    from jaxclust.clustering.kmeans import Clustering as Clustering
    from jaxclust.clustering.kmeans import ClusterPath as ClusterPath
    from jaxclust.clustering.kmeans import kmeans as kmeans
    from jaxclust.clustering.kmeans import kmeans_path as kmeans_path
    from jaxclust.clustering.kmeans import macqueen as macqueen
    from jaxclust.clustering.medoids.kmedoids import Medoids as Medoids
    from jaxclust.clustering.medoids.kmedoids import kmedoids as kmedoids
    from jaxclust.clustering.strings.api import string_clusters as string_clusters
    from jaxclust.clustering.subsets.exact import exact_clusters as exact_clusters
    from jaxclust.clustering.subsets.partition import Partition as Partition
    from jaxclust.core.status import JaxclustWarning as JaxclustWarning
    from jaxclust.core.status import Status as Status
    from jaxclust.detection.api import detect as detect
    from jaxclust.detection.results import Changes as Changes
    from jaxclust.detection.results import Model as Model
    from jaxclust.geometry.distances import distances as distances
    from jaxclust.geometry.indices import ClusterIndices as ClusterIndices
    from jaxclust.geometry.indices import cluster_indices as cluster_indices
    from jaxclust.geometry.scaling import scale as scale
    from jaxclust.geometry.similarities import similarities as similarities
    from jaxclust.inference.intervals import cut_intervals as cut_intervals
    from jaxclust.inference.results import CutIntervals as CutIntervals
    from jaxclust.inference.results import NullDistribution as NullDistribution
    from jaxclust.inference.results import Significance as Significance
    from jaxclust.inference.significance import significance as significance
    from jaxclust.inference.simulate import simulate as simulate
    from jaxclust.inference.tables import null_distribution as null_distribution
    from jaxclust.ordered.breaks.api import natural_breaks as natural_breaks
    from jaxclust.ordered.breaks.results import Classes as Classes
    from jaxclust.ordered.density.api import modal_density as modal_density
    from jaxclust.ordered.density.results import Density as Density
    from jaxclust.ordered.diameters import diameters as diameters
    from jaxclust.ordered.penalty_path import PenaltyPath as PenaltyPath
    from jaxclust.ordered.penalty_path import penalty_path as penalty_path
    from jaxclust.ordered.results import Segmentation as Segmentation
    from jaxclust.ordered.results import SegmentPath as SegmentPath
    from jaxclust.ordered.segment import segment as segment
    from jaxclust.ordered.segment import segment_path as segment_path
    from jaxclust.runtime.devices import threads as threads
    from jaxclust.runtime.selection import kernels as kernels


def __getattr__(name: str) -> Any:
    if name in _SUBMODULES:
        return import_module(f"{__name__}.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    value = globals()[name] = getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
    return value


def __dir__() -> list[str]:
    return [*__all__, *_SUBMODULES, "__version__"]

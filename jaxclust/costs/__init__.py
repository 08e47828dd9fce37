"""Segment costs: the protocol that users can implement, and the built-in ones.

Wherever a function takes `cost=`, it takes a name such as `"l2"` or an instance of `Cost`.
"""

from jaxclust.costs.factors import Linear, Normal
from jaxclust.costs.huber import Huber
from jaxclust.costs.median import L1
from jaxclust.costs.moments import L2
from jaxclust.costs.precomputed import Precomputed
from jaxclust.costs.protocol import Cost
from jaxclust.costs.rates import Bernoulli, Exponential, NegativeBinomial, Poisson
from jaxclust.costs.rbf import RBF

__all__ = [
    "L1",
    "L2",
    "RBF",
    "Bernoulli",
    "Cost",
    "Exponential",
    "Huber",
    "Linear",
    "NegativeBinomial",
    "Normal",
    "Poisson",
    "Precomputed",
]

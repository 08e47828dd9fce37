"""A kernel that compiles quickly, has both forms, and says which of them ran."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxclust.core.inputs import load
from jaxclust.core.kernel import LOCATION, StagedKernel
from jaxclust.core.results import Result
from jaxclust.runtime.cpu.compiler import materialize
from jaxclust.runtime.solve import solve


class Spread(Result):
    center: Array
    loss: Array
    labels: Array
    noise: Array
    tuned: Array
    status: Array


class SpreadKernel(StagedKernel):
    shares: bool = False
    tuned: bool = False

    def stages(self, n, d):
        return n

    def start(self, rows, params):
        return jnp.zeros(rows.x.shape[1], rows.x.dtype)

    def advance(self, rows, params, total, row):
        def added():
            return total + rows.weights[row] * rows.x[row]

        return materialize(added) if self.tuned else added()

    def finish(self, rows, params, total):
        center = total / rows.weights.sum()
        labels = jnp.where(rows.mask, rows.x[:, 0] > center[0], -1).astype(jnp.int32)
        noise = jax.random.uniform(params["key"], dtype=jnp.float32)
        loss = self.rescore(rows, params, None)["loss"]
        return Spread(center, loss, labels, noise, self.tuned, 0)

    def rescore(self, rows, params, result):
        w = rows.weights[:, None]
        center = (w * rows.x).sum(axis=0, keepdims=True) / w.sum()
        return {"loss": (w * (rows.x - center) ** 2).sum() + params["extra"]}

    def row_axes(self):
        return {"labels": 0} if self.shares else None

    def units(self):
        return {"center": LOCATION, "loss": 2, "extra": 2}


def spread(x, key=0, extra=0.0, shares=False, **options):
    problems = load(x, **options)
    params = {"key": key, "extra": problems.per_problem("extra", extra)}
    return solve(SpreadKernel(shares), problems, params)


X = np.random.default_rng(0).normal(size=(37, 9))
LOSSES = 9 * X.var(axis=1)

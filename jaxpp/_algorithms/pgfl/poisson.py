"""The p.g.fl. of a Poisson process, G[z] = exp ∫ rate · (z − 1)."""

import math
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Inexact

from ..._data.interval import Interval
from ..._data.windows import Window
from ..._numerics.scaled import Scaled
from ..._parts.rates.baseline import Baseline
from .mesh import Mesh
from .test_function import Discretisation


def poisson_pgfl(baseline: Baseline, z: Any, window: Window, grid: Discretisation) -> Scaled:
    """`z` is a `TestFunction` on an interval, and a `SpatialTestFunction` on a region."""
    if not isinstance(window, Interval):
        each = baseline.by_type_in_space(
            window.dimension, lambda rate: z.integral(rate, grid.resolution).ravel()
        )
        return Scaled.exp(jnp.sum(each))
    mesh = Mesh.of(z, window, grid)
    return poisson_pgfl_on(baseline, mesh, mesh.sample(z, math.prod(baseline.type_shape)).excess)


def poisson_pgfl_on(
    baseline: Baseline, mesh: Mesh, excess: Inexact[Array, "panels nodes types"]
) -> Scaled:
    """The p.g.fl. in time, given `excess`, the values of z − 1 at the nodes of a mesh."""
    if not baseline.varying:
        return Scaled.exp(jnp.sum(baseline.constant.astype(excess.dtype) * mesh.integral(excess)))
    each = [mesh.integral_against(x, excess[..., kind]) for kind, x in enumerate(baseline.varying)]
    return Scaled.exp(jnp.sum(jnp.stack(each)))

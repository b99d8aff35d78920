"""The mean over an event's mark in a family's equation, g = E z(mark) · exp(impact(mark) · y)."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact

from ..._data.interval import Interval
from ..._numerics.arrays import float_dtype
from ..._numerics.extended import Extended
from ..._parts.marking import Marking
from .marks import MarkRule, on_time_mark_grid
from .test_function import Discretisation, Factor, Marks, TestFunction

_PROBED_TIMES = 5


class MarkQuadrature(NamedTuple):
    """Nodes and weights for that mean. There are none unless marks scale the offspring.

    Attributes:
        types: the number of event types.
        columns: the size of z's last axis, which is types × nodes if z depends on such marks.
        weights: the probability of each node.
        impacts: the multiple of the kernel's offspring that an event has at each node.
    """

    types: int
    columns: int
    weights: Float[Array, " marks"] | None = None
    impacts: Float[Array, " marks"] | None = None

    @classmethod
    def of(
        cls,
        marking: Marking | None,
        z: TestFunction,
        window: Interval,
        grid: Discretisation,
        types: int,
    ) -> tuple[Self, TestFunction]:
        """The quadrature, and z as a function of time alone, with `columns` values at each time."""
        if marking is None or marking.law is None:
            return cls(types, types), z
        z = _shifted(z, marking) if z.reads_marks else z
        if marking.impact is None:
            averaged = MarkRule.of(marking.law, grid).averaged(z) if z.reads_marks else z
            return cls(types, types), averaged

        def impacts_at(x: Array) -> Array:
            return jnp.minimum(marking.impacts(marking.marks_from(x)), _largest_impact())

        def features(x: Array) -> Array:
            if not z.reads_marks:
                return impacts_at(x)[:, None]
            fractions = (np.arange(_PROBED_TIMES, dtype=x.dtype) + 0.5) / _PROBED_TIMES
            t = window.exact_start + Extended.of(window.measure * fractions)
            values = on_time_mark_grid(z.probe, t, jnp.broadcast_to(x, (_PROBED_TIMES, len(x))))
            return jnp.hstack([impacts_at(x)[:, None], *values])

        rule = MarkRule.far_reaching(marking.law, grid)
        marks, weights = rule.common_nodes(features)
        if not z.reads_marks:
            return cls(types, types, weights, impacts_at(marks)), z

        def at(t: Extended, _: Marks) -> Factor:
            values = on_time_mark_grid(z.at, t, jnp.broadcast_to(marks, (*t.shape, len(marks))))
            shape = (*t.shape, len(marks), types)
            return values.map(lambda x: jnp.broadcast_to(x, shape).mT.reshape(*t.shape, -1))

        by_mark = rule.averaged(z)._replace(at=at)
        return cls(types, types * len(marks), weights, impacts_at(marks)), by_mark

    @property
    def mean_impact(self) -> Float[Array, ""]:
        if self.weights is None or self.impacts is None:
            return jnp.ones((), float_dtype())
        return jnp.sum(self.weights * self.impacts)

    def family_pgfl(self, z: Factor, y: Inexact[Array, "*nodes types"]) -> Factor:
        """The p.g.fl. g of a family, from its founder's z and its descendants' log p.g.fl. y."""
        if self.weights is None or self.impacts is None:
            return z.times(Factor(jnp.exp(y), jnp.expm1(y)))
        weights, impacts = (
            x.astype(y.dtype).reshape((1,) * y.ndim + (-1,)) for x in (self.weights, self.impacts)
        )
        exponent = jnp.where(weights == 0, 0, impacts * y[..., None])
        z = z.map(lambda x: x.reshape(*y.shape, -1))
        each = z.times(Factor(jnp.exp(exponent), jnp.expm1(exponent)))
        return jax.tree.map(lambda x: jnp.sum(weights * x, axis=-1), each)


def _largest_impact() -> float:
    return float(np.finfo(float_dtype()).max) ** 0.45


def _shifted(z: TestFunction, marking: Marking) -> TestFunction:
    """z as a function of marks that are measured from the marking's origin."""
    return z._replace(
        at=lambda t, marks: z.at(t, marking.marks_from(marks)),
        probes=tuple(lambda t, marks, f=f: f(t, marking.marks_from(marks)) for f in z.probes),
    )

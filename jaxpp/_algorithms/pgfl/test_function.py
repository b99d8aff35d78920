"""The test function z of a p.g.fl. G[z] = E Π z(t), and how finely a solver should resolve it."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Inexact

from ..._data.interval import Interval, in_any
from ..._numerics.extended import Extended
from ..._numerics.scaled import Scaled
from ..._numerics.variates import child_seed

Marks = Float[Array, " times"] | None
Probe = Callable[[Extended, Marks], Float[Array, "times features"]]


class Factor(NamedTuple):
    """One factor of the product, as its `value` z and its `excess` z − 1.

    Both are kept, so that neither loses digits when z is near 0 or near 1.
    """

    value: Inexact[Array, "... #types"]
    excess: Inexact[Array, "... #types"]

    @classmethod
    def of(cls, scaled: Scaled) -> "Factor":
        return cls(scaled.value(), scaled.less_one())

    def times(self, other: "Factor") -> "Factor":
        return Factor(self.value * other.value, self.excess + self.value * other.excess)

    def only_where(self, counted: Bool[Array, "..."]) -> "Factor":
        """This factor where `counted`, and 1 elsewhere."""
        return Factor(jnp.where(counted, self.value, 1), jnp.where(counted, self.excess, 0))

    def map(self, function: Callable[[Array], Array]) -> "Factor":
        """Apply an operation that selects or averages, and so treats z and z − 1 alike."""
        return jax.tree.map(function, self)


class TestFunction(NamedTuple):
    """The factor z(t, mark) that each event contributes, and where it is not smooth.

    Attributes:
        at: evaluates z for each type, at times with these marks. They are `None` unless
            `reads_marks`.
        breaks: the known times at which z is not smooth, in any order.
        probes: real functions that jump or vary quickly wherever z does, which are searched for
            further breaks. Unlike `at`, they are the same throughout a batch of test functions,
            which can then share a mesh.
        reads_marks: whether z depends on the mark.
        layer: the width of the thinnest boundary layer: the shortest distance over which z may
            change just before a break.
    """

    at: Callable[[Extended, Marks], Factor]
    breaks: Extended
    probes: tuple[Probe, ...] = ()
    reads_marks: bool = False
    layer: Float[Array, ""] | float = jnp.inf

    def at_instant(self, t: Extended) -> Factor:
        return self.at(t[None], None).map(lambda x: x[0])

    def probe(self, t: Extended, marks: Marks) -> Float[Array, "times features"]:
        """All the probes' values, side by side."""
        return jnp.concatenate([probe(t, marks) for probe in self.probes], axis=1)

    def with_breaks(self, *breaks: Extended) -> "TestFunction":
        return self._replace(breaks=self.breaks.map(lambda *parts: jnp.hstack(parts), *breaks))

    def times(self, other: "TestFunction") -> "TestFunction":
        return TestFunction(
            lambda t, marks: self.at(t, marks).times(other.at(t, marks)),
            self.with_breaks(other.breaks).breaks,
            self.probes + other.probes,
            self.reads_marks or other.reads_marks,
            jnp.minimum(self.layer, other.layer),
        )

    def within(self, first: Interval, *others: Interval) -> "TestFunction":
        """z in the union of some closed regions, and 1 outside it."""

        def clipped(t: Extended) -> Extended:
            """A time in the union, where z is defined, which is `t` itself if that is inside."""
            inside = t.clip(first.exact_start, first.exact_end)
            return t.where(in_any(others, t), inside) if others else inside

        def at(t: Extended, marks: Marks) -> Factor:
            return self.at(clipped(t), marks).only_where(in_any((first, *others), t)[:, None])

        probes = tuple(lambda t, marks, f=f: f(clipped(t), marks) for f in self.probes)
        ends = (end for x in (first, *others) for end in (x.exact_start, x.exact_end))
        return self._replace(at=at, probes=probes).with_breaks(*ends)

    def after(self, move: Callable[[Extended], Extended], breaks: Extended) -> "TestFunction":
        """The composition t ↦ z(move(t)), whose own breaks the caller gives."""
        return self._replace(
            at=lambda t, marks: self.at(move(t), marks),
            breaks=breaks,
            probes=tuple(lambda t, marks, f=f: f(move(t), marks) for f in self.probes),
        )


class Draws(NamedTuple):
    """The realisations of a random field to average over, and a weight for each."""

    seed: Array
    weights: Float[Array, " draws"]


class Discretisation(NamedTuple):
    """The discretisation for one solve. Comparing a fine with a coarse one estimates the error.

    Attributes:
        resolution: about how many panels the fine mesh has.
        fine: if false, the panels are merged in pairs. In space it is always true.
        draws: for a model with a random field. Without them, its p.g.fl. need only be right to
            second order in z − 1.
    """

    resolution: int
    fine: Bool[Array, ""]
    draws: Draws | None = None

    def for_part(self, index: int) -> "Discretisation":
        """The grid for one component of a model, whose draws are independent of the others'."""
        draws = self.draws and self.draws._replace(seed=child_seed(self.draws.seed, 2**22 + index))
        return self._replace(draws=draws)

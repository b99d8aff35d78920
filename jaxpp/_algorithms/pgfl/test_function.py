"""The argument z of a p.g.fl., with what a solver needs to know of its shape."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Inexact

from ..._data.interval import Interval
from ..._numerics.extended import Extended
from ..._numerics.scaled import Scaled
from ..._numerics.variates import child_seed

Marks = Float[Array, " times"] | None
Probe = Callable[[Extended, Marks], Float[Array, "times features"]]


class Factor(NamedTuple):
    """z and z − 1, each right to its own last digit."""

    value: Inexact[Array, "... #types"]
    excess: Inexact[Array, "... #types"]

    @classmethod
    def of(cls, scaled: Scaled) -> "Factor":
        return cls(scaled.value(), scaled.less_one())

    def times(self, other: "Factor") -> "Factor":
        return Factor(self.value * other.value, self.excess + self.value * other.excess)

    def only_where(self, counted: Bool[Array, "..."]) -> "Factor":
        return Factor(jnp.where(counted, self.value, 1), jnp.where(counted, self.excess, 0))

    def map(self, function: Callable[[Array], Array]) -> "Factor":
        """Apply an operation that selects or averages."""
        return jax.tree.map(function, self)


class TestFunction(NamedTuple):
    """What each event contributes to the product.

    Attributes:
        at: z for each type, at times with these marks, or with `None` unless it `reads_marks`.
        breaks: the known times at which it is not smooth, in any order.
        probes: real functions that have all its other jumps and wiggles. Unlike `at`, they are
            the same throughout a batch of arguments, which can then share a mesh.
        layer: the shortest distance over which it may change just before a break.
    """

    at: Callable[[Extended, Marks], Factor]
    breaks: Extended
    probes: tuple[Probe, ...] = ()
    reads_marks: bool = False
    layer: Float[Array, ""] | float = jnp.inf

    def at_instant(self, t: Extended) -> Factor:
        return self.at(t[None], None).map(lambda x: x[0])

    def probe(self, t: Extended, marks: Marks) -> Float[Array, "times features"]:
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

    def within(self, region: Interval) -> "TestFunction":
        """z in a closed region, and 1 outside it."""

        def clipped(t: Extended) -> Extended:
            return t.clip(region.exact_start, region.exact_end)

        def at(t: Extended, marks: Marks) -> Factor:
            return self.at(clipped(t), marks).only_where(region.indicator(t)[:, None])

        probes = tuple(lambda t, marks, f=f: f(clipped(t), marks) for f in self.probes)
        return self._replace(at=at, probes=probes).with_breaks(region.exact_start, region.exact_end)

    def after(self, move: Callable[[Extended], Extended], breaks: Extended) -> "TestFunction":
        """z ∘ move, given the times that are moved to the breaks."""
        return self._replace(
            at=lambda t, marks: self.at(move(t), marks),
            breaks=breaks,
            probes=tuple(lambda t, marks, f=f: f(move(t), marks) for f in self.probes),
        )


class Draws(NamedTuple):
    """The realisations of a random field to average over, and a weight for each."""

    seed: Array
    weights: Float[Array, " draws"]


class Grid(NamedTuple):
    """About `resolution` panels if `fine`, and otherwise the same merged in pairs.

    In space it is always `fine`. Without `draws`, a model with a random field need only be right to
    second order in z − 1.
    """

    resolution: int
    fine: Bool[Array, ""]
    draws: Draws | None = None

    def for_part(self, index: int) -> "Grid":
        """With draws that are independent of another part's."""
        draws = self.draws and self.draws._replace(seed=child_seed(self.draws.seed, 2**22 + index))
        return self._replace(draws=draws)

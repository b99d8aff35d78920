"""What the earlier events add to the intensity at a time and a place."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..._numerics.arrays import nonzero
from ..._numerics.extended import Extended
from ..._numerics.loops import map_in_batches
from ..._numerics.variates import categorical
from ..._parts.edge_mass import masses_within
from ..._parts.kernels.internals import KernelInternals
from ..._parts.step_laws import IsotropicSteps
from ..._summation.tiles import sum_over_earlier
from ..._summation.timeline import Timeline
from .background import Background

_PAIRS_AT_ONCE = 2**16


class Sites(NamedTuple):
    """Times, places and types. Each axis is a column of its own, so that it vectorises."""

    t: Extended
    x: Extended
    y: Extended
    codes: Int[Array, " sites"]

    def since(self, sources: "Sites") -> tuple[Array, Array, Array]:
        """The lag and the two offsets from each source (column) to each of these (row)."""
        lag, dx, dy = (a[:, None] - b[None] for a, b in zip(self[:3], sources[:3], strict=True))
        return lag, dx, dy


class Triggering(NamedTuple):
    """Σ impactₙ · h(t − tₙ) · s((x − xₙ) / stretchₙ) / stretchₙ², over the events before t.

    The timeline's padding is clean, and so is that of the places.
    """

    kernel: KernelInternals
    steps: IsotropicSteps
    timeline: Timeline
    places: Extended
    stretches: Float[Array, " slots"]

    @property
    def sites(self) -> Sites:
        return Sites(self.timeline.times, self.places[:, 0], self.places[:, 1], self.timeline.codes)

    def at(self, targets: Sites, wanted: Bool[Array, " targets"]) -> Float[Array, " targets"]:
        def tile(targets: Sites, sources: Any) -> Array:
            return jnp.sum(self._terms(targets, sources), axis=1)

        arguments = (self.timeline, self._sources, targets.t, targets, wanted)
        return sum_over_earlier(tile, *arguments, self.kernel.horizon)

    def parents(self, uniforms: Float[Array, " slots"]) -> Int[Array, " slots"]:
        """For each event, the slot of an earlier one, drawn by its share of the sum."""

        def draw(row: tuple[Array, Sites]) -> Array:
            target = jax.tree.map(lambda x: x[None], row[1])
            return categorical(row[0], self._terms(target, self._sources)[0])

        rows = (uniforms, self.sites)
        return map_in_batches(draw, rows, max(1, _PAIRS_AT_ONCE // self.timeline.size))

    def masses(self, background: Background) -> Float[Array, " slots"]:
        """The share of each event's children that fall within the region."""
        centres, count = background.local(self.places), self.timeline.count
        return masses_within(self.steps, background.region, centres, self.stretches, count)

    def in_time(self, masses: Float[Array, " slots"]) -> Timeline:
        """The timeline of the process in time alone, which is a Hawkes process too."""
        return replace(self.timeline, impacts=self.timeline.weights * masses)

    @property
    def _sources(self) -> tuple[Sites, Array, Array]:
        return self.sites, self.timeline.weights / self.stretches**2, 1 / self.stretches

    def _terms(self, targets: Sites, sources: tuple[Sites, Array, Array]) -> Array:
        sites, weights, shrinks = sources
        lag, dx, dy = targets.since(sites)
        acts = (lag > 0) & (shrinks > 0)[None]
        # A density may be infinite at zero, which is each event's distance from itself.
        squares = dx**2 + dy**2
        distances = jnp.where(squares > 0, jnp.sqrt(nonzero(squares)), 0) * shrinks[None]
        distances = jnp.where(acts, distances, self.steps.typical_lengths()[0])
        in_time = self.kernel.value(lag, targets.codes[:, None], sites.codes[None])
        return jnp.where(acts, weights[None] * in_time * self.steps.density(distances, 2), 0)

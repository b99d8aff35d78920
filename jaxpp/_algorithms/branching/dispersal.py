"""Where the cluster sampler puts each child, if events have places."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..._data.regions.base import AbstractRegion
from ..._numerics.extended import Extended
from ..._numerics.variates import Seed
from ..._parts.step_laws import StepLaw

# The column of x, and that of y.
Places = tuple[Extended, Extended]


class Dispersal(NamedTuple):
    """A child is at its parent's place + stretch · step. Outside the region it is never born.

    The region is measured from `origin`, and `stretches` gives the stretch for each mark.
    """

    steps: StepLaw
    stretches: Callable[[Any, int], Float[Array, " marks"]]
    region: AbstractRegion
    origin: Extended

    def children(
        self, seed: Seed, births: Int[Array, " n"], parents: Places, stretches: Float[Array, " n"]
    ) -> tuple[Places, Bool[Array, " n"]]:
        """The place of a child of each parent, and whether it is inside."""
        steps = self.steps.draw(seed, births, 2) * stretches[:, None]
        x, y = (own + Extended.of(step) for own, step in zip(parents, steps.T, strict=True))
        return (x, y), self.region.indicator(as_coords((x, y)) - self.origin[None])


def as_places(coords: Extended) -> Places:
    return coords[:, 0], coords[:, 1]


def as_coords(places: Places) -> Extended:
    return places[0].map(lambda *words: jnp.stack(words, axis=1), places[1])

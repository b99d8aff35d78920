"""One region or a list of them, within which events count once."""

import functools
from collections.abc import Sequence
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from .._numerics.extended import to_working_precision
from .._runtime.tracing import is_traced
from .interval import Interval
from .regions.area import AbstractArea
from .regions.base import host_bounds
from .regions.overlap import overlap, united
from .regions.polygon import is_region
from .windows import Window, as_part_of

Regions = Window | Sequence[Window]


class Union(eqx.Module):
    """Intervals, or regions in space, which may overlap."""

    parts: tuple[Any, ...]
    # For each part in space, the earlier ones that it may overlap.
    neighbours: tuple[tuple[int, ...], ...] = eqx.field(static=True)

    @classmethod
    def of(cls, regions: Any, window: Window, name: str = "region") -> Self:
        """Checked, of the window's kind, and in the working precision."""
        is_list = isinstance(regions, list | tuple)
        if is_list and not regions:
            raise ValueError(f"`{name}` is an empty list. Give at least one region.")
        # Two numbers are the ends of one interval.
        is_list = is_list and (
            is_region(regions[0]) or isinstance(regions[0], Window | list | tuple)
        )
        parts = [as_part_of(x, window, name) for x in (regions if is_list else [regions])]
        neighbours = tuple(
            tuple(k for k, other in enumerate(parts[:index]) if _may_overlap(part, other))
            for index, part in enumerate(parts)
        )
        return cls(to_working_precision(tuple(parts)), neighbours)

    def is_valid(self) -> Bool[Array, ""]:
        return functools.reduce(jnp.logical_and, (x.is_valid() for x in self.parts))

    def signed_areas(self, window: AbstractArea) -> list[tuple[int, AbstractArea]]:
        """Areas whose indicators, with these signs, add up to that of the union in the window.

        Each part stays whole, so that a box keeps its closed forms.
        """
        terms = []
        for part, neighbours in zip(self.parts, self.neighbours, strict=True):
            terms.append((1, own := overlap(part, window)))
            if neighbours:
                terms.append((-1, overlap(own, united([self.parts[k] for k in neighbours]))))
        return terms


def _may_overlap(first: Any, second: Any) -> bool:
    if isinstance(first, Interval):
        return False
    if is_traced((first, second)):
        return True
    lowers, uppers = zip(host_bounds(first), host_bounds(second), strict=True)
    return bool(np.all(np.maximum(*lowers) < np.minimum(*uppers)))

"""Which events a count takes in, and the test function that generates it."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from ..._algorithms.pgfl.spatial_test_function import Patch, SpatialTestFunction
from ..._algorithms.pgfl.test_function import Factor, Marks, TestFunction
from ..._data.checks import type_count
from ..._data.interval import Interval
from ..._data.union import Union
from ..._data.windows import Window
from ..._numerics.extended import Extended
from .problem import FunctionalProblem

Types = int | Sequence[int] | None


class Count(NamedTuple):
    """Which events count: those of the flagged types in `region`, or anywhere if that is `None`."""

    region: Union | None
    types: Bool[Array, " #types"]

    @classmethod
    def of(cls, problem: FunctionalProblem, region: Any, types: Types) -> Self:
        region = None if region is None else Union.of(region, problem.window)
        known = np.arange(type_count(problem.model))
        chosen = known if types is None else np.asarray(types)
        if chosen.dtype.kind not in "iu" or not np.isin(chosen, known).all():
            raise ValueError(f"`types` must be numbers from 0 to {known[-1]}; got {types!r}.")
        return cls(region, jax.device_put(np.isin(known, chosen)))

    def test_function(self, s: Factor, window: Window) -> Any:
        """The z that is s for an event that counts and 1 for any other, so that G[z] = E sᴺ."""
        if not isinstance(window, Interval):
            excess = jnp.where(self.types.squeeze(), s.excess, 0)
            return SpatialTestFunction.within(self.region, Patch(window, excess))

        def at(t: Extended, marks: Marks) -> Factor:
            return s.only_where(jnp.broadcast_to(self.types, (*t.shape, len(self.types))))

        z = TestFunction(at, Extended.of(np.zeros(0)))
        return z if self.region is None else z.within(*self.region.parts)


def product_of(counts: list[Count], factors: list[Factor], problem: FunctionalProblem) -> Any:
    """The z for which G[z] = E Π sᵢ^Nᵢ."""
    each = (x.test_function(s, problem.window) for x, s in zip(counts, factors, strict=True))
    return functools.reduce(lambda z, other: z.times(other), each)


def pose_counts(
    verb: str, model: Any, window: Any, given: Any, *counts: Any
) -> tuple[FunctionalProblem, list[Count]]:
    """The problem, and a `Count` for each pair of a region and its types."""
    problem = FunctionalProblem.of(verb, model, window, given, *(region for region, _ in counts))
    return problem, [Count.of(problem, *x) for x in counts]

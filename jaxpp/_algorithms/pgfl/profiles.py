"""Multiply z − 1 in space by a user's quantity, which may differ between the types."""

from collections.abc import Callable

import jax
import numpy as np
from jaxtyping import Array

from ..._numerics.arrays import float_dtype
from ..._parts.profile import Profile
from .spatial_test_function import Patch, SpatialTestFunction, multiply


def scaled_by_profile(
    z: SpatialTestFunction, profile: Profile, transform: Callable[[Array], Array]
) -> SpatialTestFunction:
    """1 + (z − 1) · transform(the profile's values), for an elementwise `transform`."""

    def by_type(patch: Patch, factors: Array | np.ndarray) -> Patch:
        return patch._replace(coefficient=multiply(patch.coefficient, factors.squeeze()))

    place = np.zeros((1, z.parts[0].area.dimension), float_dtype())
    if not profile.varies:
        factors = transform(profile.at(place, None))  # pyright: ignore
        return z.map(lambda patch: by_type(patch, factors))
    columns = jax.eval_shape(lambda x: profile.at(x, x[:, 0]), place).shape[1]

    def for_column(patch: Patch, column: int) -> Patch:
        own = by_type(patch, np.arange(columns) == column)
        return own.scaled_by(lambda *x: transform(profile.at(*x)[:, column]), profile.reads_marks)

    # A shape is one number for a point, so each type's column needs a patch of its own.
    return SpatialTestFunction(tuple(for_column(x, k) for x in z.parts for k in range(columns)))

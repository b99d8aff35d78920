"""Models whose pairs of points have a known correlation, which depends on distance alone."""

import abc
from typing import Any, NamedTuple, final

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from .._data.regions.sections import Coords
from .._numerics import limits
from .._numerics.arrays import float_dtype
from .._numerics.cubature import unit_ball_volume
from .._numerics.extended import to_working_precision
from .._numerics.failure import nan_unless
from .._numerics.limits import whole_number
from .._parts.parameters import is_in_domain
from .._runtime.programs import program
from .._runtime.sharding import shardable
from .base import AbstractProcess

Distances = Float[Array, " distances"]


class Trend(NamedTuple):
    """A model whose mean rate varies, taken apart for a fit in two steps."""

    # Where the model keeps the rate that varies, and the Poisson process with that rate.
    path: str
    poisson: Any
    # A stationary model that clusters in the same way, and what comes before its parameters' paths.
    stationary: Any
    prefix: str
    # If it is the parents' rate that varies, the `StepLaw` that smooths it.
    steps: Any = None


class AbstractSecondOrderProcess(AbstractProcess):
    """A process with a known pair correlation, which can be fitted by minimum contrast."""

    @final
    @shardable
    def pair_correlation(self, r: ArrayLike, dimension: int = 2) -> Float[Array, "..."]:
        """g(r): the density of pairs at distance r, over the product of the mean rates.

        Args:
            r: distances, in any shape.
            dimension: the dimension of the space, which is 1 for time.

        Returns:
            g at each distance. It is 1 for a Poisson process, and NaN for a negative distance.
        """
        return self._at_distances(r, dimension, False)

    @final
    @shardable
    def ripley_k(self, r: ArrayLike, dimension: int = 2) -> Float[Array, "..."]:
        """Ripley's K(r) = ∫ g over a ball of radius r, where g is the pair correlation.

        Args:
            r: distances, in any shape.
            dimension: the dimension of the space, which is 1 for time.

        Returns:
            K at each distance. For a Poisson process it is the ball's volume.
        """
        return self._at_distances(r, dimension, True)

    def _at_distances(self, r: ArrayLike, dimension: int, cumulative: bool) -> Array:
        r = jnp.asarray(r, float_dtype())
        dimension = whole_number(dimension, "dimension", limits.DIMENSION)
        return _evaluate(to_working_precision(self), r, dimension, cumulative)

    @abc.abstractmethod
    def mean_rate(self, x: Coords) -> Float[Array, " points"]:
        """The mean number of points per unit volume.

        Args:
            x: places, with a row of coordinates for each.

        Returns:
            The mean rate at each place.
        """

    @abc.abstractmethod
    def excess_pairs(self, r: Distances, dimension: int, cumulative: bool) -> Distances:
        """How far pairs exceed those of a Poisson process. This checks none of its arguments.

        Args:
            r: a vector of distances.
            dimension: the dimension of the space.
            cumulative: whether to integrate over the ball of radius r.

        Returns:
            g(r) − 1, or its integral, which is K(r) less the ball's volume.
        """

    @property
    def _trend(self) -> Trend | None:
        return None


def trend_of(model: AbstractSecondOrderProcess) -> Trend | None:
    """What a fit needs to know of a mean rate that varies, or `None` if it is constant."""
    return model._trend  # noqa: SLF001


@program("dimension", "cumulative")
def _evaluate(
    model: AbstractSecondOrderProcess, r: Array, dimension: int, cumulative: bool
) -> Array:
    excess = model.excess_pairs(r.ravel(), dimension, cumulative).reshape(r.shape)
    poisson = unit_ball_volume(dimension) * r**dimension if cumulative else 1
    return nan_unless(is_in_domain(model) & (r >= 0), poisson + excess)

"""Neyman-Scott and shot-noise Cox processes."""

from collections.abc import Callable
from typing import Any, final

import equinox as eqx
from jaxtyping import Array, ArrayLike, Float

from ..._parts import displacements, sizes
from ..._parts.functions import UserFunction
from ..._parts.laws.base import AbstractLaw
from ..._parts.parameters import Domain, as_scalar, unchecked
from ..._parts.rates.spatial import AbstractSpatialRate
from .clustered import AbstractNeymanScott

ParentRate = ArrayLike | AbstractSpatialRate


@final
class NeymanScott(AbstractNeymanScott):
    """Each Poisson parent has a random number of children, at independent steps from it.

    Parents outside the window count. Parents are not among the points.

    Args:
        parent_rate: a number, or a `rates` object in space.
        sizes: one of `sizes`, or a number for Poisson sizes with that mean.
        displacement: one of `displacements`.
    """

    parent_rate: Any = eqx.field(metadata=Domain.NON_NEGATIVE.tag)
    sizes: Any
    displacement: displacements.AbstractDisplacement

    def __init__(self, parent_rate: ParentRate, sizes: Any, displacement: Any) -> None:
        self.parent_rate, self.sizes = _as_parent_rate(parent_rate), _as_sizes(sizes)
        self.displacement = _require_displacement(displacement)

    @property
    def _parts(self) -> tuple[Any, Any, Any]:
        return self.sizes, self.displacement, None


@final
class Thomas(AbstractNeymanScott):
    """Poisson(`mean_size`) children, at normal steps with the deviation `scale` along each axis.

    In the plane K(r) = π r² + (1 − exp(−r² / (4 scale²))) / parent_rate.
    """

    parent_rate: Any = eqx.field(metadata=Domain.NON_NEGATIVE.tag)
    mean_size: Float[Array, ""] = eqx.field(metadata=Domain.NON_NEGATIVE.tag)
    scale: Float[Array, ""] = eqx.field(metadata=Domain.POSITIVE.tag)

    def __init__(self, parent_rate: ParentRate, mean_size: ArrayLike, scale: ArrayLike) -> None:
        self.parent_rate = _as_parent_rate(parent_rate)
        self.mean_size = as_scalar(mean_size, "mean_size", Domain.NON_NEGATIVE)
        self.scale = as_scalar(scale, "scale", Domain.POSITIVE)

    @property
    def _parts(self) -> tuple[Any, Any, Any]:
        steps = unchecked(displacements.Gaussian, scale=self.scale)
        return unchecked(sizes.Poisson, mean=self.mean_size), steps, None


@final
class MaternCluster(AbstractNeymanScott):
    """Poisson(`mean_size`) children, uniform within `radius` of their parent."""

    parent_rate: Any = eqx.field(metadata=Domain.NON_NEGATIVE.tag)
    mean_size: Float[Array, ""] = eqx.field(metadata=Domain.NON_NEGATIVE.tag)
    radius: Float[Array, ""] = eqx.field(metadata=Domain.POSITIVE.tag)

    def __init__(self, parent_rate: ParentRate, mean_size: ArrayLike, radius: ArrayLike) -> None:
        self.parent_rate = _as_parent_rate(parent_rate)
        self.mean_size = as_scalar(mean_size, "mean_size", Domain.NON_NEGATIVE)
        self.radius = as_scalar(radius, "radius", Domain.POSITIVE)

    @property
    def _parts(self) -> tuple[Any, Any, Any]:
        steps = unchecked(displacements.UniformBall, radius=self.radius)
        return unchecked(sizes.Poisson, mean=self.mean_size), steps, None


@final
class ShotNoiseCox(AbstractNeymanScott):
    """Poisson given the rate Z(x) = Σ γ k(c, x), over Poisson centres c with random weights γ.

    Args:
        parent_rate: of the centres, a number or a `rates` object in space.
        weights: one of `laws`, or `sizes.GammaProcess` for infinitely many small ones.
        displacement: one of `displacements`, whose density about c is k.
        stretch: a JAX function from c to a number in (0, 1] that scales that centre's steps.
    """

    parent_rate: Any = eqx.field(metadata=Domain.NON_NEGATIVE.tag)
    weights: Any
    displacement: displacements.AbstractDisplacement
    _stretch: UserFunction | None

    def __init__(
        self,
        parent_rate: ParentRate,
        weights: AbstractLaw | sizes.GammaProcess,
        displacement: Any,
        *,
        stretch: Callable[[Array], ArrayLike] | None = None,
    ) -> None:
        if not isinstance(weights, AbstractLaw | sizes.GammaProcess):
            raise TypeError(
                f"`weights` must be a law or a `sizes.GammaProcess`; got {weights!r:.60}."
            )
        self.parent_rate, self.weights = _as_parent_rate(parent_rate), weights
        self.displacement = _require_displacement(displacement)
        self._stretch = None if stretch is None else UserFunction(stretch, "stretch")

    @property
    def stretch(self) -> Any:
        return None if self._stretch is None else self._stretch.original

    @property
    def _parts(self) -> tuple[Any, Any, Any]:
        is_law = isinstance(self.weights, AbstractLaw)
        return (
            sizes.Mixed(self.weights) if is_law else self.weights,
            self.displacement,
            self._stretch,
        )


def _as_parent_rate(rate: Any) -> Any:
    if isinstance(rate, AbstractSpatialRate):
        return rate
    return as_scalar(rate, "parent_rate", Domain.NON_NEGATIVE)


def _as_sizes(given: Any) -> sizes.AbstractSizes:
    if isinstance(given, AbstractLaw):
        raise TypeError("`sizes` must be of whole numbers. Wrap a law as `sizes.Mixed(law)`.")
    return given if isinstance(given, sizes.AbstractSizes) else sizes.Poisson(given)


def _require_displacement(displacement: Any) -> displacements.AbstractDisplacement:
    if not isinstance(displacement, displacements.AbstractDisplacement):
        raise TypeError(
            f"`displacement` must be one of `displacements`; got {displacement!r:.60}. Wrap a law "
            "of distances in `Radial`, or a function of a key in `Sampled`."
        )
    return displacement
